"""A log tail that falls like the normal one, stored as piecewise polynomials."""

import functools

import numpy as np

from lsmjax.distributions.elementary import at_most, polynomial
from lsmjax.distributions.student import LARGEST_DEVIATE
from lsmjax.engine.arrays import Array, Numbers, namespace, pytree, static
from lsmjax.engine.operations import look_up

# Cells widen in proportion to w between a table's `detail` and this, and faster beyond it.
_COARSE = 5.0
_EVEN_CELLS, _EVEN_TERMS = 4096, 4


@pytree
class TailTable:
    """log P(W > w) + max(w, 0)^2 / 2, in cells that are narrowest near w = 0.

    Attributes:
        coefficients: (terms, cells) powers of the position in a cell, which runs from -1 to 1.
        detail: The scale, below 5, of the finest feature near zero.
        signed: Whether the first half of the cells covers negative w.
    """

    coefficients: Array
    detail: Array
    signed: bool = static(default=False)

    def log_tail(self, w: Array) -> Array:
        """log P(W > w). An unsigned table needs w >= 0."""
        xp = namespace(w, self)
        cells = self.coefficients.shape[1]
        size = at_most(xp.where(w < 0, -w, w) if self.signed else w, LARGEST_DEVIATE)
        position = _warp(size, self.detail) * (cells / _warp(LARGEST_DEVIATE, self.detail))
        if self.signed:
            position = (cells + xp.where(w < 0, -position, position)) / 2
            w = xp.maximum(w, 0)
        return _in_cell(self.coefficients, position) - w * w / 2

    def evened(self, reach: float) -> "EvenTable":
        """The same from 0 to `reach`, in a form that is three times as quick to read."""
        position = np.arange(_EVEN_CELLS) + (_chebyshev(_EVEN_TERMS)[:, None] + 1) / 2
        return EvenTable(_powers(self.log_tail(position * reach / _EVEN_CELLS)), reach)


@pytree
class EvenTable:
    """log P(W > w) from w = 0 to `reach`, in many cells of one width."""

    coefficients: Array
    reach: float = static()

    def log_tail(self, w: Array) -> Array:
        """log P(W > w)."""
        return _in_cell(self.coefficients, w * (_EVEN_CELLS / self.reach))


def _in_cell(coefficients: Array, position: Array) -> Array:
    xp = namespace(coefficients, position)
    cell = xp.minimum(xp.maximum(position.astype(np.int32), 0), coefficients.shape[1] - 1)
    # XLA runs single look-ups twice as fast as one look-up of a column.
    return polynomial([look_up(own, cell) for own in coefficients], 2 * (position - cell) - 1)


def table_points(cells: int, terms: int, detail: Array, signed: bool = False) -> Array:
    """The (terms, cells) values of w at which `tabulate` needs the tail. A sign doubles cells."""
    position = np.arange(-cells if signed else 0, cells) + (_chebyshev(terms)[:, None] + 1) / 2
    position = position.astype(detail.dtype)
    growth = (1 + np.abs(position) / cells * _warp(LARGEST_DEVIATE, detail)) ** 8 - 1
    return np.sign(position) * growth * detail * _COARSE / (_COARSE - detail - growth * detail)


def tabulate(points: Array, log_tails: Array, detail: Array, signed: bool = False) -> TailTable:
    """Interpolate the log tails at `table_points`."""
    xp = namespace(points, log_tails)
    return TailTable(_powers(log_tails + xp.maximum(points, 0) ** 2 / 2), detail, signed)


def _powers(values: Array) -> Array:
    """The polynomials through values at Chebyshev's points, which lie along the first axis."""
    # One step would be ill-conditioned; Chebyshev coefficients decay, which tames the second.
    to_chebyshev, to_powers = (matrix.astype(values.dtype) for matrix in _bases(len(values)))
    return to_powers @ (to_chebyshev @ values)


def _warp(size: Numbers, detail: Array) -> Array:
    """An eighth root, which grades the cells as a log would at a fraction of its cost."""
    sqrt = namespace(size, detail).sqrt
    return sqrt(sqrt(sqrt((size + detail) * _COARSE / ((size + _COARSE) * detail)))) - 1


def _chebyshev(terms: int) -> np.ndarray:
    """Chebyshev's points with both ends, so that neighbouring cells join."""
    return -np.cos(np.linspace(0, np.pi, terms))


@functools.cache
def _bases(terms: int) -> tuple[np.ndarray, np.ndarray]:
    chebyshev = np.polynomial.chebyshev
    powers = [np.pad(chebyshev.cheb2poly([0] * n + [1]), (0, terms - 1 - n)) for n in range(terms)]
    return np.linalg.inv(chebyshev.chebvander(_chebyshev(terms), terms - 1)), np.transpose(powers)
