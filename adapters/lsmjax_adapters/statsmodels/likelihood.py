"""Checks on fits that climb a likelihood and invert its Hessian.

An optimiser's own flag errs in both directions. So convergence is judged by the length of one more
Newton step, in standard errors, which a `FitProgress` holds. If a fit stopped short, its
`SeparationConditions` say in which directions the likelihood could rise for ever, so that
separation can be told from a lack of iterations. They can be large, so they are passed as a
function that makes them on demand.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from statsmodels.genmod import families

from lsmjax.extend import Design, LsmjaxError, NullSpace, Wald
from lsmjax.families.convergence import (
    FitProgress,
    check_progress,
    is_covariance,
    newton_step_length,
    row_variances,
)
from lsmjax.families.separation import SeparationConditions, response_bounds
from lsmjax_adapters.statsmodels.covariance import (
    check_fit_conditioning,
    read_wald,
    warn_of_uncorrected_sandwich,
)
from lsmjax_adapters.statsmodels.results import is_robust, read_parameters, underlying_results

_REFIT_ADVICE = "Refit with more iterations, as with fit(method='bfgs', maxiter=1000, gtol=1e-8)."
# After this many of Newton's steps, a fit that is at the maximum has only missed a tolerance.
_ENOUGH_NEWTON_STEPS = 20
# A linear predictor of this size stands for infinity, and a mean within its reciprocal of 0 or 1
# has reached that limit.
_HUGE_PREDICTOR = 1e3


def read_likelihood_wald(
    results: Any,
    design: Design,
    bounds: Callable[[], SeparationConditions] | None = None,
    *,
    extra_count: int = 0,
    family: Any = None,
) -> Wald:
    """Return the coefficients and covariance of an asymptotic fit, once it has been checked.

    A rank-deficient design is an error, and a fit that is not at its maximum gets a warning.

    Args:
        results: The unwrapped results.
        design: The fit's design.
        bounds: Makes the directions in which the likelihood could rise for ever, if it has any.
        extra_count: How many other parameters follow, such as a dispersion. They are left out.
        family: The statsmodels family, if the fit solves a GLM's estimating equations.
    """
    require_full_rank(results, design.null_space)
    read_parameters(results, (len(design.terms.names) + extra_count,))  # Refuses any other count.
    free_coefficients = slice(underlying_results(results).model.exog.shape[1])
    check_maximum(results, design, bounds, free_coefficients)
    return read_wald(results, design, extra_count=extra_count, family=family)


def require_full_rank(results: Any, null_space: NullSpace) -> None:
    """Refuse a rank-deficient design, for which these models have no generalized inverse."""
    # Constraints may fix what the design leaves undetermined.
    if null_space.nullity and not hasattr(results, "constraints"):
        raise LsmjaxError(
            f"The design is rank-deficient, so this {type(results.model).__name__} fit's "
            "covariance is unusable: it inverts a singular matrix. Remove the redundant terms, "
            "empty cells or unused categories, and refit. OLS and GLM allow for them."
        )


def check_maximum(
    results: Any,
    design: Design,
    bounds: Callable[[], SeparationConditions] | None,
    checked: slice = slice(None),
    starts: Sequence[int] = (0,),
) -> bool:
    """Warn unless a fit is at the maximum of its likelihood, and return whether it is.

    Args:
        results: The unwrapped results.
        design: The fit's design.
        bounds: Makes the directions in which the likelihood could rise for ever, if it has any.
        checked: The parameters that must be at their maximum. By default, all.
        starts: Where the design's coefficients begin among the parameters, for each equation.
    """
    check_fit_conditioning(results, design)
    results = underlying_results(results)
    warn_of_uncorrected_sandwich(results)
    progress = _likelihood_progress(results, checked, starts)
    return check_progress(type(results.model).__name__, design, progress, bounds, _REFIT_ADVICE)


def _likelihood_progress(results: Any, checked: slice, starts: Sequence[int]) -> FitProgress:
    """Measure how far the `checked` parameters are from their maximum, by the model's own score.

    Each row's variance is the largest among its equations, whose coefficients begin at `starts`.
    """
    if results.normalized_cov_params is None:
        return FitProgress(np.nan, usable=False)
    model = results.model
    # A Newton step needs the model-based covariance.
    if is_robust(results):
        vcov = np.asarray(results.normalized_cov_params)
    else:
        vcov = np.asarray(results.cov_params())
    width = model.exog.shape[1]
    with np.errstate(all="ignore"):
        score = np.ravel(model.score(np.array(results.params).ravel("F")))
        blocks = (vcov[start : start + width, start : start + width] for start in starts)
        variance = np.max([row_variances(model.exog, block) for block in blocks], axis=0)
        distance = newton_step_length(score[checked], vcov[checked, checked])
    return FitProgress(distance, variance, was_interrupted(results), is_covariance(vcov))


def glm_progress(
    results: Any,
    matrix: np.ndarray,
    weights: np.ndarray,
    scale: float,
    penalty_gradient: np.ndarray | float = 0.0,
) -> FitProgress:
    """Measure how far a GLM is from the solution of its estimating equations.

    Args:
        results: The unwrapped results.
        matrix: The design matrix of the rows that count.
        weights: The prior weight of each of the fit's rows, with trials and frequencies.
        scale: The dispersion. An exact fit has 0, and counts as converged.
        penalty_gradient: That of any penalty at the estimates, which the score must balance.
    """
    unscaled_vcov = results.normalized_cov_params
    if unscaled_vcov is None:
        return FitProgress(np.nan, usable=False)
    model = results.model
    link = model.family.link
    mean = results.mu
    with np.errstate(all="ignore"):
        residuals = model.endog - mean
        row_scores = weights * residuals / (model.family.variance(mean) * link.deriv(mean))
        score = np.where(weights > 0, row_scores, 0) @ model.exog - penalty_gradient
        distance = 0.0
        if scale:
            distance = newton_step_length(score, unscaled_vcov) / np.sqrt(scale)
        # The variances serve to find separation, which the identity link cannot have.
        is_identity = isinstance(link, families.links.Identity)
        variance = 0.0 if is_identity else row_variances(matrix, unscaled_vcov)
    return FitProgress(distance, variance, was_interrupted(results))


def was_interrupted(results: Any) -> bool:
    """Tell whether IRLS or Newton's method was stopped after a few steps. Other flags mislead."""
    # A GLM and the other likelihood models keep these three facts in different places.
    method = getattr(results, "method", None)
    if not method:
        method = getattr(results, "mle_settings", {}).get("optimizer")
    record = getattr(results, "mle_retvals", None) or {}
    step_count = record.get("iterations", getattr(results, "fit_history", {}).get("iteration", 0))
    has_converged = record.get("converged", getattr(results, "converged", True))
    is_newton = str(method).lower() in ("newton", "irls", "pirls")
    return is_newton and not has_converged and step_count < _ENOUGH_NEWTON_STEPS


def family_bounds(
    family: Any, matrix: np.ndarray, response: np.ndarray
) -> Callable[[], SeparationConditions] | None:
    """Return a maker of a GLM's `SeparationConditions`, or None if its link is finite at 0."""
    with np.errstate(all="ignore"):
        lowest, highest = family.link.inverse(np.array([-_HUGE_PREDICTOR, _HUGE_PREDICTOR]))
    if not 0 <= lowest < 1 / _HUGE_PREDICTOR:
        return None
    is_binary = bool(abs(highest - 1) < 1 / _HUGE_PREDICTOR)
    return lambda: response_bounds(matrix, response, is_binary=is_binary)
