"""First and second derivatives of an analytic function, along given directions.

Compiled, they come from autodiff. Tracing those takes longer than a small job should, so NumPy
evaluates the same function at complex points instead. Its mean over a circle, by Cauchy's formula,
gives each Taylor coefficient with an error that falls geometrically in the number of points
(Lyness and Moler, 1967). No differences are taken, and the result is right to rounding.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple, Protocol, Self

import jax
import numpy as np

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.blocks import block_length, spans
from lsmjax.engine.buckets import bucket, pad
from lsmjax.engine.devices import outside_traces
from lsmjax.engine.flow import CACHED
from lsmjax.engine.options import current
from lsmjax.engine.precision import float64
from lsmjax.engine.running import CALL, COMPILATION, compiled, compiles, to_host

# On a circle a 24th of the way to a singularity, 12 points leave an error of 3e-17.
RADIUS, _POINTS = 1 / 24, 12
TINY_STEP = 1e-30
_ACCURACY = 1e-9
_MOST_DIRECTIONS = 16
# The least eigenvalue of the directions' correlations: below rounding, and small.
_COINCIDENT, _CROWDED = 1e-12, 0.05
# These kernels spend their time in library calls, so optimising the code between the calls
# doubles the time to compile and gains little.
_quickly_compiled = functools.partial(
    compiled, compiler_options={"xla_backend_optimization_level": 0}
)


class Analytic(Protocol):
    """A pytree that maps a vector, real or complex and with any leading axes, to some arrays."""

    def __call__(self, x: Array, /) -> tuple[Array, ...]:
        """The outputs. The first is a vector of scalars, whose Hessians may be asked for."""

    @property
    def work(self) -> int:
        """About how many floats one evaluation holds at once."""

    def radii(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """A step along each direction that goes at most `RADIUS` of the way to a singularity."""

    def overlaps(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Inner products of the directions, large between those that have much the same effect."""

    def padded(self, length: int) -> Self:
        """The function in bucketed shapes, of a vector this long. Its outputs may grow."""


class Expansion(NamedTuple):
    """A function around one point, along k directions. Outputs may be followed by padding.

    Attributes:
        outputs: The function's outputs.
        slopes: Their derivatives, each with a first axis of length k.
        gradient: That of a weighted sum of the scalars, in all of the vector.
        hessian: The sum's second derivatives, of shape (k, k).
    """

    outputs: tuple[np.ndarray, ...]
    slopes: tuple[np.ndarray, ...]
    gradient: np.ndarray
    hessian: np.ndarray


class Curvature:
    """The derivatives of a function at `x`, along the rows of `directions`."""

    def __init__(self, function: Analytic, x: np.ndarray, directions: np.ndarray) -> None:
        self._function, self._x, self._directions = function, x, directions

    def expansion(self, weights: np.ndarray) -> Expansion:
        """The expansion of one weighted sum of the scalars."""
        if self._contour is not None:
            outputs, slopes, gradients, hessians, noise = self._contour
            hessian = _above_noise(
                hessians @ weights, noise * np.abs(weights).sum(), self._frame[1]
            )
            return Expansion(outputs, slopes, gradients @ weights, hessian)
        count, size = self._directions.shape
        with float64(), outside_traces():
            found = [to_host(_expand(*block, weights)) for block in self._blocks()]
        (gradient, outputs), _ = found[0]
        along = (block[1] for block in found)
        curvature, slopes = jax.tree.map(lambda *each: np.concatenate(each)[:count], *along)
        hessian = curvature[:, :size] @ self._directions.T
        return Expansion(outputs, slopes, gradient[:size], (hessian + hessian.T) / 2)

    def bend(self) -> tuple[np.ndarray, ...]:
        """The second derivatives of every output, summed over the directions."""
        if not self._compiles(len(self._directions)):
            radii = self._function.radii(self._x, self._directions)
            series = self._series(self._directions * radii[:, None])
            if self._is_accurate(series[0]):
                return tuple(np.tensordot(2 / radii**2, s[:, 1], 1) for s in series)
        with float64(), outside_traces():
            found = [to_host(_bend(*block)) for block in self._blocks()]
        return jax.tree.map(lambda *each: sum(each), *found)

    def _compiles(self, circles: int) -> bool:
        work = (circles * _POINTS / 2 + len(self._x)) * (10 * CALL + 5 * self._function.work)
        return compiles(Curvature, (self._function, self._directions), work, 3 * COMPILATION)

    def _blocks(self) -> Iterator[tuple[Analytic, np.ndarray, np.ndarray]]:
        size = bucket(len(self._x), 4)
        function, directions = self._function.padded(size), self._directions
        length = block_length(min(bucket(len(directions), 4), _MOST_DIRECTIONS), function.work)
        for span in spans(len(directions), length):
            yield function, pad(self._x, size), pad(directions[span], length, size)

    @functools.cached_property
    def _frame(self) -> tuple[np.ndarray, np.ndarray]:
        """The steps to take, and each direction as a combination of them.

        Directions that nearly coincide would leave their differences to rounding, so the steps
        are then orthogonal mixtures of them.
        """
        overlaps = self._function.overlaps(self._x, self._directions)
        lengths = np.sqrt(np.where(overlaps.diagonal() > 0, overlaps.diagonal(), 1))
        values, vectors = np.linalg.eigh(overlaps / np.outer(lengths, lengths))
        mixing = vectors.T if _COINCIDENT < values[0] < _CROWDED else np.eye(len(values))
        steps = mixing / lengths @ self._directions
        radii = self._function.radii(self._x, steps)
        return steps * radii[:, None], lengths[:, None] * mixing.T / radii

    @functools.cached_property
    def _contour(self) -> tuple[tuple, tuple, np.ndarray, np.ndarray, float] | None:
        """Outputs, slopes, gradients, Hessians along the steps, and the noise in those."""
        count = len(self._directions)
        if self._compiles(count * (count + 1) // 2):
            return None
        (steps, from_steps), (one, other) = self._frame, np.triu_indices(count, 1)
        series = self._series(np.concatenate([steps, (steps[one] + steps[other]) / 2]))
        if not self._is_accurate(series[0]):
            return None
        own, halfway = np.split(2 * series[0][:, 1], [count])
        hessians = np.empty((count, count, own.shape[1]))
        hessians[range(count), range(count)] = own
        hessians[one, other] = hessians[other, one] = 2 * halfway - (own[one] + own[other]) / 2
        slopes = tuple(np.tensordot(from_steps, s[:count, 0], 1) for s in series)
        outputs, (gradients, *_) = with_slopes(self._function, self._x, np.eye(len(self._x)))
        noise = 20 * float(np.abs(series[0][:, 2]).max())
        return outputs, slopes, gradients, hessians, noise

    def _is_accurate(self, series: np.ndarray) -> bool:
        """Whether rounding is negligible beside the curvature in each direction that has any."""
        curvature = np.abs(series[: len(self._directions), 1]).max(axis=1)
        least = curvature.min(where=curvature > 0, initial=np.inf)
        return np.abs(series[:, 2]).max() <= _ACCURACY * least or current().compile == "never"

    def _series(self, steps: np.ndarray) -> list[np.ndarray]:
        """By output and step, the Taylor terms of orders 1 and 2, and one that is all error."""
        # The function is real, so the lower half of the circle mirrors the upper.
        circle = np.exp(2j * np.pi * (np.arange(_POINTS // 2) + 0.5) / _POINTS)
        means = circle ** -np.array([[1], [2], [_POINTS - 1]]) / len(circle)
        points = self._x + steps[:, None] * circle[:, None]
        series = []
        for output in _at(self._function, points.reshape(-1, len(self._x))):
            values = output.reshape(len(steps), len(circle), -1)
            terms = (means @ (values - values[:, :1].real)).real
            series.append(terms.reshape(len(steps), len(means), *output.shape[1:]))
        return series


def with_slopes(function: Analytic, x: Array, directions: Array) -> tuple[tuple, tuple]:
    """The outputs, and their derivatives along each row of `directions`; traceable."""
    if namespace(function, x, directions) is not np:
        return jax.vmap(lambda way: jax.jvp(function, (x,), (way,)), out_axes=(None, 0))(directions)
    # A circle so small that one point is enough, known as the complex step.
    moved = _at(function, x + 1j * TINY_STEP * np.asarray(directions, float))
    slopes = tuple((output.imag / TINY_STEP).astype(x.dtype) for output in moved)
    return tuple(output[0].real.astype(x.dtype) for output in moved), slopes


def _at(function: Analytic, points: Array) -> list[np.ndarray]:
    length = 8 * CACHED // function.work + 1
    found = (function(points[span]) for span in spans(len(points), length))
    return [np.concatenate(each) for each in zip(*found, strict=True)]


def _above_noise(hessian: np.ndarray, noise: float, from_steps: np.ndarray) -> np.ndarray:
    """The Hessian along the directions, less its rounding, so that a singular one stays so."""
    values, vectors = np.linalg.eigh(hessian)
    cleared = hessian - (vectors * values * (np.abs(values) <= noise)) @ vectors.T
    found, reach = from_steps @ cleared @ from_steps.T, np.abs(from_steps).sum(axis=1)
    curved = (np.abs(found) > noise * np.outer(reach, reach)).any(axis=0)
    return found * np.outer(curved, curved)


@_quickly_compiled
def _expand(function: Analytic, x: Array, directions: Array, weights: Array) -> tuple:
    def objective(x: Array) -> tuple[Array, tuple[Array, ...]]:
        outputs = tuple(function(x))
        return weights @ outputs[0], outputs

    def along(direction: Array) -> tuple:
        return jax.jvp(jax.grad(objective, has_aux=True), (x,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(directions)


@_quickly_compiled
def _bend(function: Analytic, x: Array, directions: Array) -> tuple[Array, ...]:
    def along(direction: Array) -> tuple[Array, ...]:
        def slope(x: Array) -> tuple[Array, ...]:
            return tuple(jax.jvp(function, (x,), (direction,))[1])

        return jax.jvp(slope, (x,), (direction,))[1]

    return tuple(output.sum(axis=0) for output in jax.vmap(along)(directions))
