"""The adapters for the truncated and hurdle count models.

A "part" is one count distribution with a log link. Its parameters are the coefficients of the
design, and then a dispersion if it is negative binomial. A truncated model has one part. A hurdle
model has two, fitted apart on one design: the zero part decides whether a count is above zero, and
the count part, truncated at zero, gives its size.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from statsmodels.discrete.truncated_model import (
    HurdleCountModel,
    TruncatedLFNegativeBinomialP,
    TruncatedLFPoisson,
)
from statsmodels.tools.numdiff import approx_fprime

from lsmjax.extend import (
    Array,
    Design,
    LsmjaxError,
    Model,
    TableLike,
    Wald,
    choose,
    intercept_terms,
    register_adapter,
    warn,
)
from lsmjax.families.convergence import (
    FitProgress,
    check_progress,
    design_matrix_of,
    newton_step_length,
    row_variances,
)
from lsmjax.families.counts import CountDistribution, HurdleMean, TruncatedMean
from lsmjax.families.separation import SeparationConditions
from lsmjax_adapters.statsmodels.covariance import warn_of_uncorrected_sandwich
from lsmjax_adapters.statsmodels.design import read_fit_design, read_offset
from lsmjax_adapters.statsmodels.gaps import find_gaps
from lsmjax_adapters.statsmodels.likelihood import require_full_rank, was_interrupted
from lsmjax_adapters.statsmodels.results import read_covariance, read_parameters, unwrap_results

_TRUNCATED_MODELS = (TruncatedLFPoisson, TruncatedLFNegativeBinomialP)
_BEFORE_TRUNCATION_NOTE = "The response is the mean of the count distribution before its truncation"
_HURDLE_NOTES_BY_MODE = {
    "response": "Predictions are means of the response, zeros included",
    "count": _BEFORE_TRUNCATION_NOTE,
    "positive": "Predictions are means of the counts above zero",
    "zero": "Predictions are probabilities of a zero",
}
_REFIT_ADVICE = "Refit with more iterations; for a negative binomial with p=1, by method='nm'."
# A log mean with more variance than this is, in truth, infinite.
_MAX_LOG_MEAN_VARIANCE = 100.0
# The column of ones that carries a dispersion to the mean function.
_DISPERSION_TERMS = intercept_terms("(dispersion)")


class _CountPart(NamedTuple):
    """One fitted count distribution.

    Attributes:
        distribution: Poisson or negative binomial.
        wald: Its coefficients and then any dispersion, with their covariance.
        names: The names of those parameters.
    """

    distribution: CountDistribution
    wald: Wald
    names: list[str]


@register_adapter(*_TRUNCATED_MODELS, via="model")
def adapt_truncated(fit: Any, data: TableLike | None = None, mode: str | None = None) -> Model:
    """Return the model of a truncated count fit.

    Args:
        fit: The user's results.
        data: The data, if the fit does not keep them.
        mode: What to predict: "response" (the default), the mean of the counts that are observed;
            or "count", the mean before truncation.
    """
    results = unwrap_results(fit, *_TRUNCATED_MODELS)
    model = results.model
    if mode is None:
        mode = "response"
    mode = choose("mode", mode, ("response", "count"))
    exposure = getattr(model, "exposure", None)
    if exposure is not None and not np.allclose(model.model_main.exposure, exposure):
        raise LsmjaxError(
            "statsmodels takes the log of a truncated model's exposure twice, so this fit is "
            "wrong. Refit with offset=np.log(exposure)."
        )
    # The model has dropped the rows at or below the truncation, but its data have not.
    row_mask = np.asarray(model.data.endog) > model.truncation
    design = read_fit_design(
        model, data, row_mask=row_mask, matrix=model.data.exog, with_response=False
    )
    part = _read_part(results, design, np.asarray(model.data.endog)[row_mask])
    offset = read_offset(model)

    is_untruncated = model.truncation < 0
    if mode == "count" or is_untruncated:
        return _log_mean_model(design, part.wald, part.names, offset)
    mean = TruncatedMean(part.distribution, int(model.truncation))
    note = f"Predictions are means of the counts above {model.truncation}"
    return _nonlinear_mean_model(design, part.wald, [part], mean, note, offset)


@register_adapter(HurdleCountModel, via="model")
def adapt_hurdle(fit: Any, data: TableLike | None = None, mode: str | None = None) -> Model:
    """Return the model of a hurdle fit.

    Args:
        fit: The user's results.
        data: The data, if the fit does not keep them.
        mode: What to predict: "response" (the default), the mean with zeros included; "count", the
            count part's mean before truncation; "positive", the mean of the counts above zero; or
            "zero", the probability of a zero.
    """
    results = unwrap_results(fit, HurdleCountModel)
    if mode is None:
        mode = "response"
    mode = choose("mode", mode, _HURDLE_NOTES_BY_MODE)
    design = read_fit_design(results.model, data, with_response=False)

    counts = np.asarray(results.model.endog)

    # The two parts are fitted apart, so a mode needs only its own to be sound.
    parts = []
    if mode in ("response", "zero"):
        parts.append(_read_part(unwrap_results(results.results_zero), design, counts, prefix="zm_"))
    if mode != "zero":
        parts.append(_read_part(unwrap_results(results.results_count), design, counts))
    uncertainty = Wald(
        np.concatenate([part.wald.coef for part in parts]),
        scipy.linalg.block_diag(*(part.wald.vcov for part in parts)),
    )

    if mode == "count":
        return _log_mean_model(design, uncertainty, parts[0].names, offset=None)
    mean: Callable[[Array], Array]
    if mode == "positive":
        mean = TruncatedMean(parts[0].distribution)
    elif mode == "zero":
        mean = HurdleMean(parts[0].distribution, None)
    else:
        zero_part, count_part = parts
        mean = HurdleMean(zero_part.distribution, TruncatedMean(count_part.distribution))
    note = _HURDLE_NOTES_BY_MODE[mode]
    return _nonlinear_mean_model(design, uncertainty, parts, mean, note, offset=None)


def _read_part(results: Any, design: Design, counts: np.ndarray, prefix: str = "") -> _CountPart:
    """Read and check the fit of one part.

    Args:
        results: The part's unwrapped results.
        design: The whole fit's design.
        counts: The response in each of the design's rows.
        prefix: What goes before the names of the part's parameters.
    """
    require_full_rank(results, design.null_space)
    warn_of_uncorrected_sandwich(results)
    # A negative binomial has the variance mu + alpha mu^power. A Poisson has no such power.
    power = getattr(results.model.model_main, "parameterization", None)
    width = len(design.terms.names)
    if power is not None:
        width += 1
    coef = read_parameters(results, (width,))
    _check_part(results, design, coef, counts)
    vcov = read_covariance(results)

    names = list(design.terms.names)
    if power:
        names.append("alpha")
    return _CountPart(
        distribution=CountDistribution(None if power is None else float(power)),
        wald=Wald(coef, vcov, gaps=find_gaps(results, design, width)),
        names=[prefix + name for name in names],
    )


def _separation_conditions(model: Any, design: Design, counts: np.ndarray) -> SeparationConditions:
    """Return the directions in which a part's likelihood never falls.

    The part for zeros is a binary model. In a truncated part, the lowest count that can be seen is
    fitted best by a log mean of minus infinity.
    """
    matrix = design_matrix_of(design)
    if not hasattr(model, "truncation"):
        signs = np.where(counts > 0, 1.0, -1.0)
        symptom = "the counts are all on one side of the hurdle, as when a group has no zeros,"
        return SeparationConditions(matrix, signs, symptom=symptom)
    rows = np.flatnonzero(counts > model.truncation)
    lowest = int(model.truncation) + 1
    signs = -1.0 * (counts[rows] == lowest)
    symptom = f"the counts above {model.truncation} are all {lowest}"
    return SeparationConditions(matrix[rows], signs, rows, symptom)


def _check_part(results: Any, design: Design, coef: np.ndarray, counts: np.ndarray) -> None:
    """Warn if a part's fit is separated, stopped short, or leaves some means undetermined."""
    model = results.model
    name = "truncated count" if hasattr(model, "truncation") else "hurdle"
    conditions = functools.partial(_separation_conditions, model, design, counts)
    if results.normalized_cov_params is None:
        check_progress(name, design, FitProgress(np.nan, usable=False), conditions, _REFIT_ADVICE)
        return
    model_based_vcov = np.asarray(results.normalized_cov_params)
    # statsmodels' own score of a truncated negative binomial takes p to be 2.
    with np.errstate(all="ignore"):
        score = approx_fprime(coef, model.loglike, centered=True)
        distance = newton_step_length(score, model_based_vcov)
    coef_vcov = model_based_vcov[: design.rank, : design.rank]
    variances = row_variances(design_matrix_of(design), coef_vcov)
    progress = FitProgress(distance, variances, was_interrupted(results))
    is_at_maximum = check_progress(name, design, progress, conditions, _REFIT_ADVICE)

    has_warned = not is_at_maximum and np.isfinite(distance)
    if not has_warned and not row_variances(model.exog, coef_vcov).max() < _MAX_LOG_MEAN_VARIANCE:
        warn(
            f"This fit's {name} part is all but undetermined for some rows, as when a group has no "
            "zeros, or only the lowest count. Merge or drop that group, or fit fewer terms."
        )


def _log_mean_model(
    design: Design, uncertainty: Wald, names: Sequence[str], offset: np.ndarray | None
) -> Model:
    """Return the model of one part's mean before truncation, in which a dispersion plays no role.

    Args:
        design: The fit's design.
        uncertainty: The part's coefficients and then any dispersion.
        names: The names of those parameters.
        offset: Each row's offset, if there is any.
    """
    return design.model(
        uncertainty,
        link="log",
        offset=offset,
        names=names,
        loadings=np.eye(len(design.terms.names), len(names))[None],
        notes=[_BEFORE_TRUNCATION_NOTE],
    )


def _nonlinear_mean_model(
    design: Design,
    uncertainty: Wald,
    parts: Sequence[_CountPart],
    mean: Callable[[Array], Array],
    note: str,
    offset: np.ndarray | None,
) -> Model:
    """Return a model whose prediction is a function of each part's log mean and dispersion.

    That function sees only linear predictors. So each part has two: its log mean, and its
    dispersion as the coefficient of an added column of ones. A Poisson part's second is 0.

    Args:
        design: The fit's design.
        uncertainty: The parameters of each part in turn.
        parts: The parts.
        mean: From those linear predictors, of shape (rows, 2 * parts), to the prediction.
        note: What the prediction is.
        offset: Each row's offset, if there is any. It enters the log means.
    """
    names = [name for part in parts for name in part.names]
    width = len(design.terms.names)
    loadings = np.zeros((len(parts), 2, width + 1, len(names)))
    start = 0
    for (log_mean_loadings, dispersion_loadings), part in zip(loadings, parts, strict=True):
        log_mean_loadings[:width, start : start + width] = np.eye(width)
        if part.distribution.power is not None:
            dispersion_loadings[width, start + width] = 1
        start += part.wald.width

    design = dataclasses.replace(design, terms=design.terms.beside(_DISPERSION_TERMS))
    return design.model(
        uncertainty,
        offset=offset,
        names=names,
        loadings=loadings.reshape(-1, width + 1, len(names)),
        offset_weights=np.tile([1.0, 0.0], len(parts)),
        head=mean,
        notes=[note],
    )
