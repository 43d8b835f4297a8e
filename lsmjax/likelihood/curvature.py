"""First and second derivatives of an analytic function, along given directions.

Compiled, they come from autodiff. Tracing those takes longer than a small job should, so NumPy
evaluates the same function at complex points instead. A tiny imaginary step gives a first
derivative, and two opposite steps at 45 degrees a second. The value itself stays in the real part,
so nothing is lost to subtracting it.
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

# A step this far towards a singularity gives a second derivative to about 1e-12, as rounding does.
RADIUS = 1e-3
# The same step, shortened by this factor, shows its error.
_SHORTER = 0.7
_OPPOSITE = np.array([1 + 1j, -1 - 1j]) / np.sqrt(2)
TINY_STEP = 1e-30
# The most relative error that a Hessian may have, and the multiple of it that is taken for zero.
_ACCURACY, _MARGIN = 1e-9, 20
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


class _Terms(NamedTuple):
    """Taylor terms of order 2, by output and step.

    Attributes:
        scales: The root of the scalars' largest term along each direction's own step.
        error: That of any entry of a Hessian, in these scales.
    """

    terms: list[np.ndarray]
    scales: np.ndarray
    error: float


class _Unweighted(NamedTuple):
    """An `Expansion` of each scalar. The Hessians are along steps of about unit curvature."""

    outputs: tuple[np.ndarray, ...]
    slopes: tuple[np.ndarray, ...]
    gradients: np.ndarray
    hessians: np.ndarray
    from_steps: np.ndarray
    error: float


class Curvature:
    """The derivatives of a function at `x`, along the rows of `directions`."""

    def __init__(self, function: Analytic, x: np.ndarray, directions: np.ndarray) -> None:
        self._function, self._x, self._directions = function, x, directions

    def expansion(self, weights: np.ndarray) -> Expansion:
        """The expansion of one weighted sum of the scalars."""
        if (each := self._unweighted) is not None:
            noise = _MARGIN * each.error * np.abs(weights).sum()
            hessian = _above_noise(each.hessians @ weights, noise, each.from_steps)
            return Expansion(each.outputs, each.slopes, each.gradients @ weights, hessian)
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
        if not self._compiles(4 * len(self._directions)):
            radii = self._function.radii(self._x, self._directions)
            if along := self._terms(self._directions * radii[:, None]):
                return tuple(np.tensordot(2 / radii**2, terms, 1) for terms in along.terms)
        with float64(), outside_traces():
            found = [to_host(_bend(*block)) for block in self._blocks()]
        return jax.tree.map(lambda *each: sum(each), *found)

    def _compiles(self, points: int) -> bool:
        work = points * (10 * CALL + 5 * self._function.work)
        return compiles(Curvature, (self._function, self._directions), work, 3 * COMPILATION)

    def _blocks(self) -> Iterator[tuple[Analytic, np.ndarray, np.ndarray]]:
        size = bucket(len(self._x), 4)
        function, directions = self._function.padded(size), self._directions
        length = block_length(min(bucket(len(directions), 4), _MOST_DIRECTIONS), function.work)
        for span in spans(len(directions), length):
            yield function, pad(self._x, size), pad(directions[span], length, size)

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
    def _unweighted(self) -> _Unweighted | None:
        """What serves any weights; None if the job is to be compiled."""
        count = len(self._directions)
        if self._compiles(count * (count + 3) + len(self._x)):
            return None
        (steps, from_steps), (one, other) = self._frame(), np.triu_indices(count, 1)
        if not (found := self._terms(np.concatenate([steps, (steps[one] + steps[other]) / 2]), 1)):
            return None
        own, halfway = np.split(2 * found.terms[0], [count])
        hessians = np.empty((count, count, own.shape[1]))
        hessians[range(count), range(count)] = own
        hessians[one, other] = hessians[other, one] = 2 * halfway - (own[one] + own[other]) / 2
        hessians /= np.outer(found.scales, found.scales)[..., None]
        outputs, full = with_slopes(self._function, self._x, np.eye(len(self._x)))
        slopes = tuple(np.tensordot(self._directions, each, 1) for each in full)
        from_steps = from_steps * found.scales
        return _Unweighted(outputs, slopes, full[0], hessians, from_steps, found.error)

    def _terms(self, steps: np.ndarray, outputs: int | None = None) -> _Terms | None:
        """The leading outputs' terms, if accurate. The first steps are the directions' own."""
        count, whole = len(self._directions), len(steps)
        points = diagonal_points(self._x, np.concatenate([steps, _SHORTER * steps[:count]]))
        values = _at(self._function, points.reshape(-1, len(self._x)), outputs)
        values = [each.reshape(2, -1, *each.shape[1:]) for each in values]
        terms = [second_terms(each) for each in values]
        own, again = terms[0][:count], terms[0][whole:] / _SHORTER**2
        errors = abs(own - again) + np.finfo(float).eps * abs(values[0][0, :count].imag)
        scales = np.sqrt(abs(own).max(axis=1))
        scales[scales == 0] = scales.max() or 1
        # A step's error enters its mixed term with each other step.
        error = float((errors.max(axis=1) / scales).max() / scales.min())
        accurate = error <= _ACCURACY or current().compile == "never"
        return _Terms([each[:whole] for each in terms], scales, error) if accurate else None


def diagonal_points(x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The two points for each row of `steps`, along a new first axis."""
    return x + _OPPOSITE[:, None, None] * steps


def second_terms(values: Array) -> np.ndarray:
    """The Taylor terms of order 2, from a real function's values at `diagonal_points`.

    Odd orders cancel, and those of orders 0 and 4 are real, which leaves an error of order 6.
    """
    return np.asarray(values).imag.mean(axis=0)


def with_slopes(function: Analytic, x: Array, directions: Array) -> tuple[tuple, tuple]:
    """The outputs, and their derivatives along each row of `directions`; traceable."""
    if namespace(function, x, directions) is not np:
        return jax.vmap(lambda way: jax.jvp(function, (x,), (way,)), out_axes=(None, 0))(directions)
    moved = _at(function, x + 1j * TINY_STEP * np.asarray(directions, float))
    slopes = tuple((output.imag / TINY_STEP).astype(x.dtype) for output in moved)
    return tuple(output[0].real.astype(x.dtype) for output in moved), slopes


def _at(function: Analytic, points: Array, outputs: int | None = None) -> list[np.ndarray]:
    length = 8 * CACHED // function.work + 1
    found = (function(points[span])[:outputs] for span in spans(len(points), length))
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
