"""Generalized linear models."""

import math
from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from lsmjax.extend import (
    Design,
    LsmjaxError,
    Model,
    Sigma,
    TableLike,
    null_space,
    register_adapter,
)
from lsmjax.families.convergence import NEAR, check_progress
from lsmjax_adapters.statsmodels.covariance import (
    check_rank,
    check_sandwich_kind,
    check_zero_weights,
    exact_fit,
    inference_df,
    is_robust,
    solved,
    wald,
)
from lsmjax_adapters.statsmodels.fitted import (
    offset_of,
    read_design,
    results_of,
    success_notes,
    unless_ones,
)
from lsmjax_adapters.statsmodels.leverage import KINDS, weighted_sandwich
from lsmjax_adapters.statsmodels.likelihood import family_bounds, scoring_progress
from lsmjax_adapters.statsmodels.links import read_link
from lsmjax_adapters.statsmodels.named_sandwich import with_sandwich

_RECOUNTED = (
    "The clusters' small-sample factor counts the frequencies; statsmodels' counts the rows"
)


@register_adapter(GLM, via="model")
def generalized(fit: Any, data: TableLike | None = None, vcov: str | None = None) -> Model:
    """Adapt a GLM. Rows of zero weight are not observations, as in R."""
    results = results_of(fit, GLM)
    model, family = results.model, results.model.family
    frequency = np.asarray(model.freq_weights, dtype=float)
    weights = frequency * model.var_weights * model.n_trials
    keep = weights > 0
    design = read_design(model, data, keep=keep)
    # statsmodels takes the rank over all rows, whatever their weight.
    lost_rank = 0 if keep.all() else design.null_space.nullity - null_space(model.exog).nullity
    check_rank(design, round(model.df_model) + 1 - lost_rank)
    residual = float(results.df_resid - frequency[~keep].sum() + lost_rank)
    if frequency[~keep].any():
        check_zero_weights(results)
    inner = solved(results)
    scale, estimated = _scale(inner, residual)
    if estimated and residual <= 0 and (frequency != 1).any():
        raise LsmjaxError(
            f"The freq_weights count {frequency.sum():.4g} observations, which leaves no residual "
            "degrees of freedom. If they are not counts, give them as var_weights."
        )
    uses_t = estimated and isinstance(family, families.Gaussian | families.Gamma)
    df = inference_df(results, residual) if uses_t else np.inf
    exact = exact_fit(results, design, keep) if estimated else None
    rescale = 1.0 if is_robust(results) or scale == inner.scale else scale / inner.scale
    scale, notes = 0.0 if exact else scale, []
    if (recount := _recount(inner, frequency)) != 1:
        rescale, notes = recount, [_RECOUNTED]
    _check_convergence(inner, design, weights, scale)
    own, kind = None, inner.cov_type.upper()
    if inner is not results:
        check_sandwich_kind(inner)
    # statsmodels gives HC0 for each, and NaN if a frequency is 0.
    if kind in KINDS and inner is results and not exact and (kind != "HC0" or not frequency.all()):
        own = _sandwich(results, kind, np.where(keep, frequency, 0))
        notes += [f"{kind} is computed afresh, as statsmodels gives a GLM HC0"] * (kind != "HC0")
    df = 0 if estimated and residual <= 0 else df
    uncertainty = wald(
        results, design, df, rescale=rescale, keep=keep, vcov=own, gaps=exact, family=family
    )
    link, sigma = read_link(family.link), None
    if isinstance(family, families.Gaussian) and link is None:
        sigma = Sigma(math.sqrt(scale), residual if estimated else np.inf)
    adapted = design.model(
        uncertainty,
        link=link,
        sigma=sigma,
        offset=offset_of(model, keep),
        weights=unless_ones(weights, keep),
        frequency=unless_ones(frequency, keep),
        notes=[*notes, *(success_notes(model) if isinstance(family, families.Binomial) else ())],
    )
    return with_sandwich(adapted, vcov, results, design, family, keep=keep, df=residual)


def _check_convergence(results: Any, design: Design, weights: np.ndarray, scale: float) -> None:
    model, keep = results.model, weights > 0
    matrix = model.exog if keep.all() else model.exog[keep]
    progress = scoring_progress(results, matrix, weights, scale)
    bounds = family_bounds(model.family, matrix, model.endog[keep])
    if design.null_space.nullity and progress.distance > NEAR:
        raise LsmjaxError(
            "This GLM did not converge, and its design is rank-deficient. Refit with "
            "fit(wls_method='pinv') and more iterations, or without the redundant terms."
        )
    check_progress("GLM", design, progress, bounds)


def _sandwich(results: Any, kind: str, frequency: np.ndarray) -> np.ndarray:
    """HC0 to HC3. The bread is the observed information, as in statsmodels' HC0."""
    model, coef, used = results.model, results.params, frequency > 0
    matrix, counts = model.exog[used], frequency[used]
    with np.errstate(all="ignore"):
        score = model.score_factor(coef, 1.0)[used]
        expected, observed = (model.hessian_factor(coef, 1.0, o)[used] for o in (False, True))
    return weighted_sandwich(kind, matrix, score, expected, observed, counts)


def _recount(results: Any, frequency: np.ndarray) -> float:
    """The factor that makes a cluster sandwich's correction count observations, and not rows."""
    corrected = results.cov_type.lower() == "cluster" and results.cov_kwds["use_correction"]
    rows, total, width = len(frequency), frequency.sum(), results.model.exog.shape[1]
    if not corrected or total == rows or total <= width:
        return 1.0
    return float((total - 1) / (total - width) * (rows - width) / (rows - 1))


def _scale(results: Any, residual: float) -> tuple[float, bool]:
    """The dispersion on `residual` df, and whether it was estimated.

    A later fit overwrites the model's record of the method, so it is recognised by its value.
    """
    model, scale = results.model, float(results.scale)
    if residual <= 0:
        return scale, scale != 1
    total = scale * results.df_resid
    squares = model.iweights * (model.endog - results.mu) ** 2 / model.family.variance(results.mu)
    if scale != 1 or isinstance(model.family, families.Gaussian | families.Gamma):
        if math.isclose(total, squares.sum(), rel_tol=1e-6, abs_tol=1e-20):
            # statsmodels leaves a binomial's trials out of this sum.
            trials = (squares * model.n_trials).sum() / squares.sum() if squares.any() else 1.0
            return float(scale * trials * (results.df_resid / residual)), True
        if math.isclose(total, results.deviance, rel_tol=1e-6):
            return scale * (results.df_resid / residual), True
    return scale, False
