"""Zero-inflated count models. The inflation coefficients come first, then the counts'."""

import dataclasses
from typing import Any

import numpy as np
import scipy.linalg
from statsmodels.discrete.count_model import (
    ZeroInflatedGeneralizedPoisson,
    ZeroInflatedNegativeBinomialP,
    ZeroInflatedPoisson,
)

from lsmjax.extend import (
    Design,
    FormulaLike,
    LinearPredictor,
    Model,
    Parameters,
    TableLike,
    Wald,
    choose,
    make_tran,
    register_adapter,
    warn,
)
from lsmjax.families.convergence import Progress, check_progress, row_variances
from lsmjax.families.counts import ZeroInflatedMean
from lsmjax_adapters.statsmodels.covariance import gaps_of, parameters_of
from lsmjax_adapters.statsmodels.fitted import frame_of, offset_of, read_design, results_of
from lsmjax_adapters.statsmodels.information import covariance_from_scores, numerical_covariance
from lsmjax_adapters.statsmodels.likelihood import check_maximum, require_full_rank, response_bounds
from lsmjax_adapters.statsmodels.second_design import read_second_design

_MODELS = (ZeroInflatedPoisson, ZeroInflatedNegativeBinomialP, ZeroInflatedGeneralizedPoisson)
_NOTES = {
    "response": "Predictions are means of the response, excess zeros included",
    "count": "The response is the mean of the count part, which leaves out the excess zeros",
    "zero": "The response is the probability of an excess zero; the count part gives more zeros",
}
# Beyond this variance of its logit or probit, a probability is anywhere from 0 to 1.
_BOUNDLESS = 100.0


@register_adapter(*_MODELS, via="model")
def zero_inflated(
    fit: Any,
    data: TableLike | None = None,
    mode: str | None = None,
    inflation: FormulaLike | None = None,
) -> Model:
    """Adapt a zero-inflated fit.

    `mode` is `response` (the default), `count` or `zero`. `inflation` is the formula behind
    `exog_infl`, for when its columns cannot be recognised; the mode `count` does without it.
    """
    results = results_of(fit, *_MODELS)
    model = results.model
    mode = choose("mode", "response" if mode is None else mode, _NOTES)
    design = read_design(model, data, response=False)
    require_full_rank(results, design.null_space)
    first, columns = model.k_inflate, len(design.terms.names)
    own = slice(first + columns)
    coef = parameters_of(results, (own.stop + (not isinstance(model, ZeroInflatedPoisson)),))
    sound = check_maximum(
        results, design, lambda: response_bounds(model.exog, model.endog, False), own, [first]
    )
    if isinstance(model, ZeroInflatedPoisson) and model.inflation == "logit":
        vcov, corrections = covariance_from_scores(results)
    else:
        vcov, corrections = numerical_covariance(results, model.exog_infl, model.exog)
    gaps = gaps_of(results, design, own.stop, starts=[first])
    uncertainty = Wald(coef[own], vcov[own, own], gaps=gaps)
    names = (*model.exog_names[:first], *design.terms.names)
    notes = (_NOTES[mode], *corrections)
    offset, count = offset_of(model), np.eye(own.stop)[first:]
    if mode == "count":
        return design.model(
            uncertainty, link="log", offset=offset, names=names, loadings=count[None], notes=notes
        )

    given = model.model_infl.data.orig_exog
    if not np.array_equal(np.asarray(given, dtype=float), model.exog_infl):  # Edited since.
        given = model.exog_infl
    second = read_second_design(design, frame_of(model, data), given, inflation, "inflation")
    link, zero = make_tran(model.inflation), second.loadings @ np.eye(own.stop)[:first]
    if mode == "zero":
        if sound:
            _check_inflation(results, dataclasses.replace(design, rows=second.rows))
        predictor = LinearPredictor(second.terms, zero[None], offset_weights=np.zeros(1))
        return Model(second.rows, predictor, Parameters(names), uncertainty, link, notes=notes)
    predictor = LinearPredictor(
        second.terms.beside(design.terms),
        scipy.linalg.block_diag(zero, count).reshape(-1, 2, own.stop).swapaxes(0, 1),
        offset_weights=np.array([0.0, 1.0]),
        head=ZeroInflatedMean(link),
    )
    rows = dataclasses.replace(second.rows, offset=offset)
    return Model(rows, predictor, Parameters(names), uncertainty, notes=notes)


def _check_inflation(results: Any, design: Design) -> None:
    """Warn where the probability of an excess zero has gone to 0 or 1."""
    model, first = results.model, results.model.k_inflate
    variance = row_variances(model.exog_infl, results.normalized_cov_params[:first, :first])
    bounds = response_bounds(model.exog_infl, 1.0 * (model.endog == 0), True)
    bounds = bounds._replace(what="no response is 0, or all are,")
    sound = check_progress(type(model).__name__, design, Progress(0, variance), lambda: bounds)
    if sound and (count := int((variance > _BOUNDLESS).sum())):
        warn(
            f"The probability of an excess zero is at the edge of its range in {count} rows, so "
            "its SEs and tests there mean nothing. Fit a simpler inflation part, or none."
        )
