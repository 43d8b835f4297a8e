"""Derivatives of a real analytic function, from its values at complex points.

These need only NumPy, and so do not wait for JAX to trace anything. For a real step s, and with
g and H the gradient and the Hessian of f at x:

    Im f(x + i s) = g's + terms of order 3
    Im (f(x + w s) + f(x - w s)) / 2 = s'Hs / 2 + terms of order 6,  where w = exp(i pi / 4)

The value f(x) stays in the real part, so nothing is lost to subtracting it, as it would be in a
finite difference.
"""

from typing import Protocol, Self

import jax
import numpy as np

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.blocks import block_slices
from lsmjax.engine.control_flow import CPU_CACHE_NUMBERS

# The step for a first derivative. Nothing is subtracted, so it can be far below rounding.
TINY_STEP = 1e-30
# The step for a second derivative, as a share of the distance to the nearest singularity. It leaves
# a relative error of about 1e-12, as rounding does.
RELATIVE_STEP = 1e-3
# The factors w and -w: two opposite steps at 45 degrees to the real axis.
_DIAGONAL_STEPS = np.array([1 + 1j, -1 - 1j]) / np.sqrt(2)


class AnalyticFunction(Protocol):
    """A pytree that maps a vector x, real or complex and with any leading axes, to some arrays."""

    def __call__(self, x: Array, /) -> tuple[Array, ...]:
        """Return the outputs. The first is a vector of scalars, whose Hessians may be asked for."""

    @property
    def work(self) -> int:
        """About how many floats one evaluation holds at once."""

    def step_lengths(self, x: np.ndarray, directions: np.ndarray, /) -> np.ndarray:
        """Return a safe multiple of each of k directions, of shape (k,).

        Such a step from `x` goes at most `RELATIVE_STEP` of the way to a singularity.
        """

    def overlaps(self, x: np.ndarray, directions: np.ndarray, /) -> np.ndarray:
        """Return (k, k) inner products, large between directions with much the same effect."""

    def padded(self, length: int) -> Self:
        """Pad the function to standard shapes, and x to `length`. Its outputs may grow too."""


def diagonal_points(x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return x + w s and x - w s for each row s of `steps`, of shape (2, steps, len(x))."""
    return x + _DIAGONAL_STEPS[:, None, None] * steps


def second_order_terms(values: Array) -> np.ndarray:
    """Return s'Hs / 2 for each step s, from a function's values at its two `diagonal_points`.

    The Taylor terms of odd order cancel, and those of orders 0 and 4 are real, which leaves an
    error of order 6.

    Args:
        values: Of shape (2, steps, ...). The result lacks the first axis.
    """
    return np.asarray(values).imag.mean(axis=0)


def outputs_and_slopes(
    function: AnalyticFunction, x: Array, directions: Array
) -> tuple[tuple, tuple]:
    """Evaluate a function and its first derivatives. Given JAX's arrays, this uses autodiff.

    Args:
        function: The function to differentiate.
        x: The point at which to do so.
        directions: The vectors to differentiate along, of shape (k, len(x)).

    Returns:
        The outputs; and their derivatives, each with a new first axis of length k.
    """
    if namespace(function, x, directions) is not np:

        def along(direction: Array) -> tuple[tuple, tuple]:
            return jax.jvp(function, (x,), (direction,))

        return jax.vmap(along, out_axes=(None, 0))(directions)

    points = x + 1j * TINY_STEP * np.asarray(directions, float)
    complex_outputs = evaluate_in_blocks(function, points)
    outputs = tuple(output[0].real.astype(x.dtype) for output in complex_outputs)
    slopes = tuple((output.imag / TINY_STEP).astype(x.dtype) for output in complex_outputs)
    return outputs, slopes


def evaluate_in_blocks(
    function: AnalyticFunction, points: Array, output_count: int | None = None
) -> list[np.ndarray]:
    """Evaluate a function at many points, a few at a time so that its arrays stay in the cache.

    Args:
        function: The function to evaluate.
        points: One in each row.
        output_count: How many of the leading outputs to keep; None keeps all.

    Returns:
        Each output, with a first axis for the points.
    """
    length = 8 * CPU_CACHE_NUMBERS // function.work + 1
    blocks = (function(points[span])[:output_count] for span in block_slices(len(points), length))
    return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]
