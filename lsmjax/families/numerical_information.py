"""The slope and the curvature of a likelihood that JAX cannot trace, by central differences.

They are taken along "unit steps", which are directions about one standard error long, so that they
do not depend on the parameters' units. A function's `steps` has one of them in each row.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lsmjax.engine.eigen import scaled_eigh

# The share of a unit step by which each difference moves.
STEP_FRACTION = 0.02
# A curvature below this, along a unit step, is that of a flat direction.
FLAT_CURVATURE = 1e-3
# A direction moves an estimate if it has more than this share of the length of its gradient.
_NEGLIGIBLE_SLOPE_SHARE = 0.05


def uncorrelated_unit_steps(vcov: np.ndarray) -> np.ndarray:
    """Return steps of one standard error, as rows, along which some estimates are uncorrelated."""
    eigenvalues, eigenvectors, se = scaled_eigh(vcov)
    return (eigenvectors * np.sqrt(eigenvalues.clip(0))).T * se


def delta_method_vcov(
    objective: Callable[[np.ndarray], float],
    function: Callable[[np.ndarray], np.ndarray],
    estimate: np.ndarray,
    steps: np.ndarray,
    *,
    allows_flat_directions: bool,
) -> np.ndarray:
    """Return the covariance of a function of the estimate, from the inverse observed information.

    Directions in which the likelihood is flat are left out. The result is NaN if the likelihood
    cannot be evaluated, or if such a direction moves the function and that is not allowed.

    Args:
        objective: The negative log-likelihood, as a function of the parameters.
        function: It takes the parameters to the vector whose covariance is wanted.
        estimate: The parameters' estimate.
        steps: Unit steps that span the parameters that are free.
        allows_flat_directions: Whether flat directions are expected, as they are in the square
            root of a singular covariance of random effects.
    """
    _, hessian = gradient_and_hessian(objective, estimate, steps)
    curvatures, directions = np.linalg.eigh(np.nan_to_num(hessian))
    step_slopes, _ = central_differences(function, estimate, steps)
    jacobian = step_slopes.T @ directions
    is_flat = curvatures <= FLAT_CURVATURE
    negligible_slope = _NEGLIGIBLE_SLOPE_SHARE * np.linalg.norm(jacobian, axis=1, keepdims=True)
    moves_when_flat = (abs(jacobian[:, is_flat]) > negligible_slope).any()
    is_undetermined = moves_when_flat and not allows_flat_directions
    if is_undetermined or not np.isfinite(hessian).all():
        return np.full((len(jacobian), len(jacobian)), np.nan)
    return jacobian[:, ~is_flat] / curvatures[~is_flat] @ jacobian[:, ~is_flat].T


def central_differences(
    function: Callable[[np.ndarray], Any], point: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a function's first and second derivatives at a point, along each row of `steps`."""
    ahead = np.array([function(point + STEP_FRACTION * step) for step in steps])
    behind = np.array([function(point - STEP_FRACTION * step) for step in steps])
    slopes = (ahead - behind) / (2 * STEP_FRACTION)
    curvatures = (ahead + behind - 2 * function(point)) / STEP_FRACTION**2
    return slopes, curvatures


def gradient_and_hessian(
    objective: Callable[[np.ndarray], float], point: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return an objective's gradient and Hessian H at a point, with the rows of `steps` as axes.

    The curvature along the sum of steps i and j is H_ii + 2 H_ij + H_jj, which gives H_ij.
    """
    count = len(steps)
    i, j = np.triu_indices(count, 1)
    all_steps = np.concatenate([steps, steps[i] + steps[j]])
    slopes, curvatures = central_differences(objective, point, all_steps)
    mixed_derivatives = (curvatures[count:] - curvatures[i] - curvatures[j]) / 2
    hessian = np.diag(curvatures[:count])
    hessian[i, j] = mixed_derivatives
    hessian[j, i] = mixed_derivatives
    return slopes[:count], hessian
