"""Whether a likelihood's maximum was reached, and whether it has one, whichever library climbed it.

Optimisers' flags err in both directions, so the length of a Newton step decides.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsmjax.engine.errors import LsmjaxError, warn
from lsmjax.families.separation import Bounds, separation
from lsmjax.formulas.design import Design

#: How many standard errors the estimates may lie from the maximum.
NEAR = 0.02
# Within NEAR of its supremum, a separated row's linear predictor has more variance than this.
_VAGUE = 10.0


class Progress(NamedTuple):
    """How far a fit got.

    Attributes:
        distance: The length of the next Newton step, in standard errors.
        variance: That of each row's linear predictor, for a dispersion of 1.
        interrupted: Whether a trustworthy optimiser says that it ran out of iterations.
        usable: Whether the fit has a covariance with which a table could be made.
    """

    distance: float
    variance: np.ndarray | float = 0.0
    interrupted: bool = False
    usable: bool = True


def matrix_of(design: Design) -> np.ndarray:
    """The design matrix of the rows used."""
    return np.asarray(design.terms.matrix(design.rows.columns, design.rows.count))


def step_length(score: np.ndarray, vcov: np.ndarray) -> float:
    """The length of a Newton step, in the standard errors of a model-based covariance."""
    return float(np.sqrt(abs(score @ vcov @ score)))


def is_covariance(matrix: np.ndarray) -> bool:
    """Whether a matrix is finite, and has no negative variance."""
    return bool(np.isfinite(matrix).all() and (matrix.diagonal() >= 0).all())


def row_variances(matrix: np.ndarray, vcov: np.ndarray) -> np.ndarray:
    """The variance of each row's linear predictor."""
    return np.abs(np.einsum("ij,ij->i", matrix @ vcov, matrix))


def check_progress(
    name: str,
    design: Design,
    progress: Progress,
    bounds: Callable[[], Bounds] | None,
    refit: str = "Refit with more iterations.",
) -> bool:
    """Warn of separation or else of an early stop, and return whether all is well.

    Args:
        name: The model's class.
        bounds: The ways in which the likelihood could rise without end, if there are any. They are
            made only when the fit stopped short, or is very vague about some row.
        refit: How to get further.
    """
    short = not progress.distance <= NEAR
    suspect = ~(np.broadcast_to(progress.variance, design.rows.count) <= _VAGUE) | short
    if bounds is not None and suspect.any() and (found := separation(design, bounds(), suspect)):
        message = (
            f"This {name} fit has no maximum, because of separation: {found}. Estimates that "
            "involve those rows are infinite in truth, so their values, SEs and tests mean "
            "nothing. Merge or drop the level or term, or fit a model with a prior."
        )
        if not progress.usable:
            raise LsmjaxError(message)
        warn(message)
    elif short and np.isfinite(progress.distance):
        warn(
            f"This {name} fit did not converge: it stopped about {progress.distance:.2g} standard "
            f"errors short of the maximum. {refit}"
        )
    elif progress.interrupted:
        warn(f"This {name} fit did not converge: its optimiser ran out of iterations. {refit}")
    else:
        return not short
    return False
