"""Minimizing a loss whose gradient is known, and measuring its curvature at the minimum.

SciPy's BFGS is not used, since its line search fails where the loss is infinite, and it cannot
limit a step. Both matter here: a long step on a log scale overflows, or leaves a model without a
mode.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

# The search ends when a step would gain less log-likelihood than this.
_GAIN_TOLERANCE = 1e-9
_MOST_STEPS = 150
_MOST_HALVINGS = 25
# How often the search may start again from the measured Hessian.
_MOST_RESTARTS = 5
# A step is accepted if it gains this share of what the slope promises (Armijo's rule).
_SUFFICIENT_SHARE = 1e-4
# The step, in rough standard errors, over which the gradient is differenced.
_DIFFERENCE_STEP = 2e-5
# In those units, a curvature below this is lost in the error of the differences.
FLAT_CURVATURE = 1e-4
# The least eigenvalue that a rough Hessian is given, once it has a unit diagonal.
_LEAST_EIGENVALUE = 1e-12


class Loss(Protocol):
    """A function to minimize."""

    def evaluate(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Return its value, which may be infinite, and its gradient."""

    def curvature(self, parameters: np.ndarray) -> np.ndarray:
        """Return its Hessian, or a rough guess at it."""


class Point(NamedTuple):
    """Some parameters, with the loss and its gradient there."""

    parameters: np.ndarray
    value: float
    gradient: np.ndarray


class Minimum(NamedTuple):
    """Where a search ended, with the Hessian there in diagonal form.

    Attributes:
        point: The parameters.
        directions: A matrix whose columns are each about one standard error long.
        curvatures: The second derivative along each. Those between two of them are zero.
    """

    point: Point
    directions: np.ndarray
    curvatures: np.ndarray

    @property
    def is_flat(self) -> np.ndarray:
        """A mask of the directions in which the loss does not curve upwards."""
        return self.curvatures < FLAT_CURVATURE

    @property
    def vcov(self) -> np.ndarray:
        """The inverse of the Hessian, with the flat directions held fixed."""
        directions = self.directions[:, ~self.is_flat]
        return directions / self.curvatures[~self.is_flat] @ directions.T

    @property
    def distance(self) -> float:
        """The length of the next Newton step, in standard errors."""
        slopes = self.point.gradient @ self.directions
        return float(np.sqrt(slopes**2 @ (1 / np.maximum(abs(self.curvatures), FLAT_CURVATURE))))


def inverse_root(hessian: np.ndarray) -> np.ndarray:
    """Return R, with R R' the inverse of a Hessian whose eigenvalues have been made positive."""
    sizes = np.sqrt(np.maximum(abs(hessian.diagonal()), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(hessian / np.outer(sizes, sizes))
    return vectors / np.sqrt(np.maximum(abs(values), _LEAST_EIGENVALUE)) / sizes[:, None]


def newton_search(loss: Loss, start: np.ndarray, limits: np.ndarray) -> Minimum:
    """Minimize a loss whose `curvature` is exact, by Newton's method.

    Args:
        loss: The loss, which must be finite at the start.
        start: The first parameters.
        limits: The most that each parameter may change in one step.
    """
    point = Point(start, *loss.evaluate(start))
    for _ in range(_MOST_STEPS):
        root = inverse_root(loss.curvature(point.parameters))
        step = -root @ (root.T @ point.gradient)
        # Near the minimum each step squares the error, so one more is nearly free.
        is_last = -point.gradient @ step / 2 < _GAIN_TOLERANCE
        better = _line_search(loss, point, step, limits)
        point = better or point
        if is_last or better is None:
            break
    hessian = loss.curvature(point.parameters)
    root = inverse_root(hessian)
    return _diagonalize(point, root, root.T @ hessian @ root)


def quasi_newton_search(
    loss: Loss, start: np.ndarray, limits: np.ndarray, advance: Callable[[int], None]
) -> Minimum:
    """Minimize a loss by BFGS, and go on from the measured Hessian until that confirms a minimum.

    Args:
        loss: The loss, which must be finite at the start. Its `curvature` may be rough.
        start: The first parameters.
        limits: The most that each parameter may change in one step.
        advance: It is called with 1 after each step, to show progress.
    """
    point = Point(start, *loss.evaluate(start))
    root = inverse_root(loss.curvature(start))
    for _ in range(_MOST_RESTARTS):
        point = _run_bfgs(loss, point, root @ root.T, limits, advance)
        minimum = _measure_curvature(loss, point, advance)
        sizes = np.sqrt(np.maximum(abs(minimum.curvatures), FLAT_CURVATURE))
        root = minimum.directions / sizes
        if minimum.curvatures.min(initial=0) < -FLAT_CURVATURE:
            # This is a saddle, as where a variance is 0 but should not be, and has no slope.
            downhill = root[:, 0] * (-1 if point.gradient @ root[:, 0] > 0 else 1)
            better = _line_search(loss, point, downhill, limits)
            if better is not None and better.value < point.value - _GAIN_TOLERANCE:
                point = better
                continue
        if minimum.distance**2 / 2 < 100 * _GAIN_TOLERANCE:
            break
    return minimum


def _run_bfgs(
    loss: Loss,
    point: Point,
    inverse_hessian: np.ndarray,
    limits: np.ndarray,
    advance: Callable[[int], None],
) -> Point:
    """Take quasi-Newton steps from a point and a guess at the inverse Hessian, until they stall."""
    for _ in range(_MOST_STEPS):
        step = -inverse_hessian @ point.gradient
        if -point.gradient @ step / 2 < _GAIN_TOLERANCE:
            break
        better = _line_search(loss, point, step, limits)
        advance(1)
        if better is None:
            break
        move = better.parameters - point.parameters
        change = better.gradient - point.gradient
        point = better
        if move @ change > 0:
            projection = np.eye(len(move)) - np.outer(move, change) / (move @ change)
            inverse_hessian = projection @ inverse_hessian @ projection.T
            inverse_hessian += np.outer(move, move) / (move @ change)
        else:
            # The loss is concave here, so the steps have been too short.
            inverse_hessian = inverse_hessian + np.outer(move, move) / -(point.gradient @ move)
    return point


def _line_search(loss: Loss, point: Point, step: np.ndarray, limits: np.ndarray) -> Point | None:
    """Return the first point along a step, halved as need be, that is clearly lower, if any."""
    step = step / max(1.0, float((abs(step) / limits).max(initial=0)))
    for _ in range(_MOST_HALVINGS):
        parameters = point.parameters + step
        with np.errstate(all="ignore"):
            value, gradient = loss.evaluate(parameters)
        is_lower = value <= point.value + _SUFFICIENT_SHARE * (point.gradient @ step)
        if is_lower and np.isfinite(value) and np.isfinite(gradient).all():
            return Point(parameters, value, gradient)
        if abs(point.gradient @ step) < _GAIN_TOLERANCE and np.isfinite(value):
            # The gain is lost in the rounding of the loss.
            return None
        step = step / 2
    return None


def _measure_curvature(loss: Loss, point: Point, advance: Callable[[int], None]) -> Minimum:
    """Find the Hessian at a point from differences of the gradient, one for each parameter."""
    root = inverse_root(loss.curvature(point.parameters))
    columns = []
    for direction in root.T:
        _, gradient = loss.evaluate(point.parameters + _DIFFERENCE_STEP * direction)
        columns.append((gradient - point.gradient) @ root / _DIFFERENCE_STEP)
        advance(1)
    return _diagonalize(point, root, np.reshape(columns, root.shape))


def _diagonalize(point: Point, root: np.ndarray, hessian: np.ndarray) -> Minimum:
    """Return the minimum, given the Hessian in the coordinates of the columns of `root`."""
    curvatures, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return Minimum(point, root @ vectors, curvatures)
