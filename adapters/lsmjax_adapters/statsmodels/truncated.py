"""Truncated and hurdle count models. Each part has its coefficients, then any dispersion."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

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
    Term,
    Terms,
    Wald,
    choose,
    register_adapter,
    warn,
)
from lsmjax.families.convergence import Progress, check_progress, row_variances, step_length
from lsmjax.families.counts import Counts, HurdleMean, TruncatedMean
from lsmjax_adapters.statsmodels.covariance import (
    check_sandwich_kind,
    covariance_of,
    gaps_of,
    parameters_of,
)
from lsmjax_adapters.statsmodels.fitted import offset_of, read_design, results_of
from lsmjax_adapters.statsmodels.likelihood import interrupted, require_full_rank

_TRUNCATED = (TruncatedLFPoisson, TruncatedLFNegativeBinomialP)
_BEFORE_TRUNCATION = "The response is the mean of the count distribution before its truncation"
_HURDLE_NOTES = {
    "response": "Predictions are means of the response, zeros included",
    "count": _BEFORE_TRUNCATION,
    "positive": "Predictions are means of the counts above zero",
    "zero": "Predictions are probabilities of a zero",
}
_REFIT = "Refit with more iterations; for a negative binomial with p=1, by method='nm'."
# A log mean with more variance than this is, in truth, infinite.
_VAGUE = 100.0
_CONSTANT = Terms((Term((), np.array(0)),), ("(dispersion)",))


@register_adapter(*_TRUNCATED, via="model")
def truncated(fit: Any, data: TableLike | None = None, mode: str | None = None) -> Model:
    """Adapt a truncated count fit. `mode` is `response` (the default) or `count`."""
    results = results_of(fit, *_TRUNCATED)
    model = results.model
    mode = choose("mode", "response" if mode is None else mode, ("response", "count"))
    exposure = getattr(model, "exposure", None)
    if exposure is not None and not np.allclose(model.model_main.exposure, exposure):
        raise LsmjaxError(
            "statsmodels takes the log of a truncated model's exposure twice, so this fit is "
            "wrong. Refit with offset=np.log(exposure)."
        )
    # The model has dropped the rows at or below the truncation, but its data have not.
    keep = np.asarray(model.data.endog) > model.truncation
    design = read_design(model, data, keep=keep, matrix=model.data.exog, response=False)
    counts, uncertainty = _part(results, design)
    names, offset = _names(design, counts, ""), offset_of(model)
    if mode == "count" or model.truncation < 0:
        loadings = np.eye(len(design.terms.names), len(names))[None]
        return design.model(
            uncertainty,
            link="log",
            offset=offset,
            names=names,
            loadings=loadings,
            notes=[_BEFORE_TRUNCATION],
        )
    head = TruncatedMean(counts, int(model.truncation))
    note = f"Predictions are means of the counts above {model.truncation}"
    return _with_head(design, uncertainty, names, [counts], head, note, offset)


@register_adapter(HurdleCountModel, via="model")
def hurdle(fit: Any, data: TableLike | None = None, mode: str | None = None) -> Model:
    """Adapt a hurdle fit. `mode` is `response` (the default), `count`, `positive` or `zero`."""
    results = results_of(fit, HurdleCountModel)
    mode = choose("mode", "response" if mode is None else mode, _HURDLE_NOTES)
    design = read_design(results.model, data, response=False)
    # The two parts are fitted apart, so a mode needs only its own to be sound.
    used = {"zero": ["zero"], "response": ["zero", "count"]}.get(mode, ["count"])
    parts = {"zero": results.results_zero, "count": results.results_count}
    counts, walds = zip(*(_part(results_of(parts[name]), design) for name in used), strict=True)
    prefixes = ("zm_" if name == "zero" else "" for name in used)
    names = [n for own, p in zip(counts, prefixes, strict=True) for n in _names(design, own, p)]
    uncertainty = Wald(
        np.concatenate([wald.coef for wald in walds]),
        scipy.linalg.block_diag(*(wald.vcov for wald in walds)),
    )
    note = _HURDLE_NOTES[mode]
    if mode == "count":
        loadings = np.eye(len(design.terms.names), len(names))[None]
        return design.model(uncertainty, link="log", names=names, loadings=loadings, notes=[note])
    positive = None if mode == "zero" else TruncatedMean(counts[-1])
    head = TruncatedMean(counts[0]) if mode == "positive" else HurdleMean(counts[0], positive)
    return _with_head(design, uncertainty, names, counts, head, note, None)


def _part(results: Any, design: Design) -> tuple[Counts, Wald]:
    """The distribution of one part, and its estimates."""
    model = results.model
    require_full_rank(results, design.null_space)
    check_sandwich_kind(results)
    power = getattr(model.model_main, "parameterization", None)
    coef = parameters_of(results, (len(design.terms.names) + (power is not None),))
    vcov, unscaled = covariance_of(results), np.asarray(results.normalized_cov_params)
    # statsmodels' own score of a truncated negative binomial takes p to be 2.
    with np.errstate(all="ignore"):
        distance = step_length(approx_fprime(coef, model.loglike, centered=True), unscaled)
    progress = Progress(distance, interrupted=interrupted(results))
    name = "truncated count" if hasattr(model, "truncation") else "hurdle"
    check_progress(name, design, progress, None, _REFIT)
    variances = row_variances(model.exog, unscaled[: design.rank, : design.rank])
    if not variances.max() < _VAGUE:
        warn(
            f"This fit's {name} part is all but undetermined for some rows, as when a group has no "
            "zeros, or only the lowest count. Merge or drop that group, or fit fewer terms."
        )
    uncertainty = Wald(coef, vcov, gaps=gaps_of(results, design, len(coef)))
    return Counts(None if power is None else float(power)), uncertainty


def _names(design: Design, counts: Counts, prefix: str) -> list[str]:
    return [prefix + name for name in (*design.terms.names, *["alpha"] * bool(counts.power))]


def _with_head(
    design: Design,
    uncertainty: Wald,
    names: Sequence[str],
    parts: Sequence[Counts],
    head: Callable[[Array], Array],
    note: str,
    offset: np.ndarray | None,
) -> Model:
    """Each part has two linear predictors: its log mean, and its dispersion as a constant."""
    width, start = len(design.terms.names), 0
    loadings = np.zeros((len(parts), 2, width + 1, len(names)))
    for own, counts in zip(loadings, parts, strict=True):
        own[0, :width, start : start + width] = np.eye(width)
        start += width
        if counts.power is not None:
            own[1, width, start], start = 1, start + 1
    return dataclasses.replace(design, terms=design.terms.beside(_CONSTANT)).model(
        uncertainty,
        offset=offset,
        names=names,
        loadings=loadings.reshape(-1, width + 1, len(names)),
        offset_weights=np.tile([1.0, 0.0], len(parts)),
        head=head,
        notes=[note],
    )
