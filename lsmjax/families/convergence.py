"""Whether a fit reached the maximum of its likelihood, and whether that has a maximum at all.

Optimisers' flags of convergence err in both directions. So the judge here is the length of the
Newton step that would come next, measured in standard errors, which is 0 at a maximum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsmjax.engine.errors import LsmjaxError, warn
from lsmjax.families.separation import SeparationConditions, describe_separation
from lsmjax.formulas.design import Design

# How many standard errors the estimates may lie from the maximum, for the fit to have converged.
MAX_CONVERGED_DISTANCE = 0.02
# In a fit that passes for converged, a separated row's linear predictor has more variance than
# this. So rows with less need no search for separation.
_MIN_SEPARATED_VARIANCE = 10.0
# A column whose mean is this many of its SDs from 0, as a calendar year's is, can stall a fit.
_MAX_MEAN_IN_SDS = 20
# Beyond this condition number of the design, an inverse of the information keeps under four digits.
MAX_CONDITION = 1e6
# A sandwich loses digits as the cube of the condition number, and keeps under two beyond this.
MAX_SANDWICH_CONDITION = 4e4


class FitProgress(NamedTuple):
    """How close a fit came to the maximum of its likelihood.

    Attributes:
        distance: The length of the next Newton step, in standard errors. It is NaN if unknown.
        variance: The variance of each row's linear predictor, for a dispersion of 1. One number
            stands for all the rows.
        interrupted: Whether a trustworthy optimiser says that it ran out of iterations.
        usable: Whether the fit has a covariance with which a table could be made.
    """

    distance: float
    variance: np.ndarray | float = 0.0
    interrupted: bool = False
    usable: bool = True


def design_matrix_of(design: Design) -> np.ndarray:
    """Return the design matrix of the fitted rows, as a plain array, in any working basis."""
    return design.working_matrix()


def newton_step_length(score: np.ndarray, vcov: np.ndarray) -> float:
    """Return the length of a Newton step in standard errors, which is sqrt(score' vcov score).

    Args:
        score: The gradient of the log-likelihood at the estimate.
        vcov: The model-based covariance, which is the inverse of the information.
    """
    return float(np.sqrt(abs(score @ vcov @ score)))


def is_covariance(matrix: np.ndarray) -> bool:
    """Tell whether a matrix is finite, and has no negative variance on its diagonal."""
    return bool(np.isfinite(matrix).all() and (matrix.diagonal() >= 0).all())


def row_variances(matrix: np.ndarray, vcov: np.ndarray) -> np.ndarray:
    """Return the variance x' vcov x of the linear predictor in each row x of a design matrix."""
    return np.abs(np.einsum("ij,ij->i", matrix @ vcov, matrix))


def check_conditioning(design: Design, max_condition: float) -> None:
    """Refuse a library's fit if its design is so ill-conditioned that rounding has spoilt it.

    Args:
        design: The fit's design. One with a working basis is well-conditioned.
        max_condition: The largest condition number at which the library can be trusted, such as
            `MAX_CONDITION` or `MAX_SANDWICH_CONDITION`.
    """
    if design.null_space.condition > max_condition:
        raise LsmjaxError(
            "The design's columns are so nearly collinear that the fit's covariance has lost its "
            "precision. Centre and scale the covariates, as with center(x), and refit."
        )


def _is_badly_scaled(design: Design) -> bool:
    """Tell whether some column of a design is so far from 0, for its spread, as to stall a fit."""
    matrix = design_matrix_of(design)
    spreads = matrix.std(axis=0)
    is_far_from_zero = np.abs(matrix.mean(axis=0)) > _MAX_MEAN_IN_SDS * spreads
    return bool((is_far_from_zero & (np.ptp(matrix, axis=0) > 0)).any())


def check_progress(
    name: str,
    design: Design,
    progress: FitProgress,
    bounds: Callable[[], SeparationConditions] | None,
    refit: str = "Refit with more iterations.",
) -> bool:
    """Warn of separation, or else of an early stop, and return whether all is well.

    Separation is an error if it has left the fit without a usable covariance.

    Args:
        name: What messages call the model, such as its class's name.
        design: The fit's design.
        progress: How close the fit came to a maximum.
        bounds: A function that returns the conditions under which the likelihood rises without end,
            or None if it cannot. It is called only when the fit stopped short, or is very vague
            about some row.
        refit: The advice on how to get further.
    """
    # The comparisons are negated so that NaN counts against the fit.
    stopped_short = not progress.distance <= MAX_CONVERGED_DISTANCE
    variances = np.broadcast_to(progress.variance, design.rows.count)
    is_suspect = ~(variances <= _MIN_SEPARATED_VARIANCE) | stopped_short
    separation = ""
    if bounds is not None and is_suspect.any():
        separation = describe_separation(design, bounds(), is_suspect)
    if separation:
        message = (
            f"This {name} fit has no maximum, because of separation: {separation}. Estimates that "
            "involve those rows are infinite in truth, so their values, SEs and tests mean "
            "nothing. Merge or drop the level or term, or fit a model with a prior."
        )
        if not progress.usable:
            raise LsmjaxError(message)
        warn(message)
        return False
    if (stopped_short or progress.interrupted) and _is_badly_scaled(design):
        refit = f"Centre the covariates whose values are large, as with center(x). {refit}"
    if stopped_short and np.isfinite(progress.distance):
        warn(
            f"This {name} fit did not converge: it stopped about {progress.distance:.2g} standard "
            f"errors short of the maximum. {refit}"
        )
        return False
    if progress.interrupted:
        warn(f"This {name} fit did not converge: its optimiser ran out of iterations. {refit}")
        return False
    return not stopped_short
