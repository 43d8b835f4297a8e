"""Checks on fits that climb a likelihood and invert its Hessian."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from statsmodels.genmod import families

from lsmjax.extend import Design, LsmjaxError, NullSpace, UnsupportedError, Wald, as_transform
from lsmjax.families.convergence import (
    Progress,
    check_progress,
    is_covariance,
    row_variances,
    step_length,
)
from lsmjax.families.separation import Bounds
from lsmjax_adapters.statsmodels.covariance import (
    check_sandwich_kind,
    is_robust,
    parameters_of,
    solved,
    wald,
)

_REFIT = "Refit with more iterations, as with fit(method='bfgs', maxiter=1000, gtol=1e-8)."
# After this many of Newton's steps, a fit that is at the maximum has only missed a tolerance.
_PATIENCE = 20


def likelihood_wald(
    results: Any,
    design: Design,
    bounds: Callable[[], Bounds] | None = None,
    *,
    extra: int = 0,
    family: Any = None,
) -> Wald:
    """As `wald`, for an asymptotic fit that needs a design of full rank and must have converged."""
    require_full_rank(results, design.null_space)
    width = len(design.terms.names)
    parameters_of(results, (width + extra,))
    check_maximum(results, design, bounds, slice(solved(results).model.exog.shape[1]))
    return wald(results, design, extra=extra, family=family)


def require_full_rank(results: Any, space: NullSpace | None) -> None:
    """Refuse a rank-deficient design, for which these models have no generalized inverse."""
    if space is not None and space.nullity and not hasattr(results, "constraints"):
        raise LsmjaxError(
            f"The design is rank-deficient, so this {type(results.model).__name__} fit's "
            "covariance is unusable: it inverts a singular matrix. Remove the redundant terms, "
            "empty cells or unused categories, and refit. OLS and GLM allow for them."
        )


def check_maximum(
    results: Any,
    design: Design,
    bounds: Callable[[], Bounds] | None,
    own: slice = slice(None),
    starts: Sequence[int] = (0,),
) -> bool:
    """Warn unless the parameters in `own` are at a maximum, and return whether they are.

    Args:
        starts: Where the design's coefficients begin among the parameters, for each equation.
    """
    results = solved(results)
    model, progress = results.model, Progress(np.nan, usable=False)
    check_sandwich_kind(results)
    if results.normalized_cov_params is not None:
        vcov = np.asarray(
            results.normalized_cov_params if is_robust(results) else results.cov_params()
        )
        width = model.exog.shape[1]
        with np.errstate(all="ignore"):
            score = np.ravel(model.score(np.array(results.params).ravel("F")))[own]
            blocks = (vcov[start : start + width, start : start + width] for start in starts)
            variance = np.max([row_variances(model.exog, block) for block in blocks], axis=0)
            distance = step_length(score, vcov[own, own])
        progress = Progress(distance, variance, interrupted(results), is_covariance(vcov))
    return check_progress(type(model).__name__, design, progress, bounds, _REFIT)


def interrupted(results: Any) -> bool:
    """Whether IRLS or Newton's method was stopped after a few steps. Other flags mislead."""
    record = getattr(results, "mle_retvals", None) or {}
    method = getattr(results, "method", None) or getattr(results, "mle_settings", {}).get(
        "optimizer"
    )
    steps = record.get("iterations", getattr(results, "fit_history", {}).get("iteration", 0))
    converged = record.get("converged", getattr(results, "converged", True))
    return (
        str(method).lower() in ("newton", "irls", "pirls") and not converged and steps < _PATIENCE
    )


def response_bounds(matrix: np.ndarray, response: np.ndarray, top: bool) -> Bounds:
    """A response of 0 is fitted best at minus infinity and, with `top`, one of 1 at infinity."""
    side = 1.0 * (top & (response == 1)) - (response == 0)
    what = "the responses are all 0, or all 1," if top else "the responses are all 0"
    return Bounds(matrix, side, None, what)


def family_bounds(
    family: Any, matrix: np.ndarray, response: np.ndarray
) -> Callable[[], Bounds] | None:
    """As `response_bounds`, if the family's link takes a possible response to infinity."""
    with np.errstate(all="ignore"):
        low, high = family.link.inverse(np.array([-1e3, 1e3]))
    if not 0 <= low < 1e-3:
        return None
    return lambda: response_bounds(matrix, response, bool(abs(high - 1) < 1e-3))


def scoring_progress(
    results: Any, matrix: np.ndarray, weights: np.ndarray, scale: float, pull: Any = 0.0
) -> Progress:
    """The progress of a GLM whose rows have these weights, against a penalty's gradient `pull`."""
    model, mean, unscaled = results.model, results.mu, results.normalized_cov_params
    if unscaled is None:
        return Progress(np.nan, usable=False)
    family = model.family
    with np.errstate(all="ignore"):
        working = weights * (model.endog - mean) / (family.variance(mean) * family.link.deriv(mean))
        score = np.where(weights > 0, working, 0) @ model.exog - pull
        distance = step_length(score, unscaled) / np.sqrt(scale) if scale else 0.0
        linear = isinstance(family.link, families.links.Identity)
        variance = 0.0 if linear else row_variances(matrix, unscaled)
    return Progress(distance, variance, interrupted(results))


def check_subclass(results: Any, coef: np.ndarray, link: str) -> None:
    """Refuse a user's subclass whose mean is no longer that of the class it inherits from."""
    model, transform = results.model, as_transform(link)
    if type(model).__module__.startswith("statsmodels.") or transform is None:
        return
    linear = model.exog @ coef
    central = np.argsort(np.abs(linear))[:32]  # The far tails round to 0 or 1.
    means = model.predict(results.params, model.exog[central])
    if not np.allclose(transform(means), linear[central], rtol=1e-6, atol=1e-6):
        raise UnsupportedError(
            f"The predictions of this {type(model).__name__} do not follow the {link} link of its "
            "base class. Pass its coefficients and link to lsm.from_coefs, or its prediction "
            "function to lsm.from_function."
        )
