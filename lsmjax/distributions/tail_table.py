"""Storing a log tail, log P(W > w), that falls like the normal one, as piecewise polynomials.

The axis of w is cut into *cells*. In each, a polynomial interpolates the tail at Chebyshev's
points. To make a table, evaluate the log tail at `table_points`, and pass both to `tabulate`.
"""

import functools

import numpy as np

from lsmjax.distributions.elementary import at_most, polynomial
from lsmjax.distributions.student import MAX_DEVIATE
from lsmjax.engine.arrays import Array, Numbers, namespace, pytree, static_field
from lsmjax.engine.operations import look_up

# Cells widen in proportion to w between a table's finest scale and this, and faster beyond it.
_COARSE_SCALE = 5.0
# The cells of a uniform table. They are many, so that each needs few coefficients.
_UNIFORM_CELLS = 4096
# The coefficients in each of those cells.
_UNIFORM_TERMS = 4


@pytree
class TailTable:
    """A log tail up to `MAX_DEVIATE`, in cells that are narrowest near w = 0.

    The polynomials hold log P(W > w) + max(w, 0)^2 / 2, which varies slowly.

    Attributes:
        coefficients: (terms, cells) coefficients of the powers of the position in a cell, which
            runs from -1 to 1. The constant comes first.
        finest_scale: The scale of the tail's finest feature near zero. It is below 5.
        signed: Whether the first half of the cells covers negative w.
    """

    coefficients: Array
    finest_scale: Array
    signed: bool = static_field(default=False)

    def log_tail(self, w: Array) -> Array:
        """Return log P(W > w), shaped like `w`. A table that is not signed needs w >= 0."""
        xp = namespace(w, self)
        if not self.signed:
            return _evaluate_cells(self.coefficients, self._scale_to_cells(w)) - w * w / 2

        cell_count = self.coefficients.shape[1]
        distance = self._scale_to_cells(xp.where(w < 0, -w, w))
        position = (cell_count + xp.where(w < 0, -distance, distance)) / 2
        positive_w = xp.maximum(w, 0)
        return _evaluate_cells(self.coefficients, position) - positive_w * positive_w / 2

    def to_uniform(self, max_w: float) -> "UniformTailTable":
        """Return the tail from 0 to `max_w` in a table that is three times as quick to read."""
        position = _node_positions(np.arange(_UNIFORM_CELLS), _UNIFORM_TERMS)
        log_tails = self.log_tail(position * max_w / _UNIFORM_CELLS)
        return UniformTailTable(_fit_polynomials(log_tails), max_w)

    def _scale_to_cells(self, size: Array) -> Array:
        """Map sizes of w, from 0 to `MAX_DEVIATE`, onto 0 to the number of cells."""
        cell_count = self.coefficients.shape[1]
        size = at_most(size, MAX_DEVIATE)
        return _warp(size, self.finest_scale) * (cell_count / _warp(MAX_DEVIATE, self.finest_scale))


@pytree
class UniformTailTable:
    """A log tail, log P(W > w), in many cells of one width.

    Attributes:
        coefficients: (terms, cells) coefficients of the powers of the position in a cell, which
            runs from -1 to 1. The constant comes first.
        max_w: Where the last cell ends. The first starts at 0.
    """

    coefficients: Array
    max_w: float = static_field()

    def log_tail(self, w: Array) -> Array:
        """Return log P(W > w), shaped like `w`, for w from 0 to `max_w`."""
        return _evaluate_cells(self.coefficients, w * (_UNIFORM_CELLS / self.max_w))


def table_points(cells: int, terms: int, finest_scale: Array, signed: bool = False) -> Array:
    """Return the values of w at which `tabulate` needs the log tail.

    Args:
        cells: The number of cells from 0 to `MAX_DEVIATE`.
        terms: The number of coefficients in a cell.
        finest_scale: The scale of the tail's finest feature near zero, as a scalar array.
        signed: Whether as many cells again cover negative w.

    Returns:
        An array of shape (terms, cells), or (terms, 2 cells) if signed.
    """
    first_cell = -cells if signed else 0
    position = _node_positions(np.arange(first_cell, cells), terms).astype(finest_scale.dtype)
    # The rest inverts `_warp`.
    growth = (1 + np.abs(position) / cells * _warp(MAX_DEVIATE, finest_scale)) ** 8 - 1
    denominator = _COARSE_SCALE - finest_scale - growth * finest_scale
    return np.sign(position) * growth * finest_scale * _COARSE_SCALE / denominator


def tabulate(
    points: Array, log_tails: Array, finest_scale: Array, signed: bool = False
) -> TailTable:
    """Make the table that interpolates a log tail.

    Args:
        points: The values of w that `table_points` returned.
        log_tails: log P(W > w) at each of them.
        finest_scale: As it was given to `table_points`.
        signed: As it was given to `table_points`.
    """
    xp = namespace(points, log_tails)
    coefficients = _fit_polynomials(log_tails + xp.maximum(points, 0) ** 2 / 2)
    return TailTable(coefficients, finest_scale, signed)


def _warp(size: Numbers, finest_scale: Array) -> Array:
    """Map a size of w to a scale, starting at 0, on which the cells have equal widths.

    It is an eighth root, which grades the cells as a log would, at a fraction of its cost.
    """
    sqrt = namespace(size, finest_scale).sqrt
    ratio = (size + finest_scale) * _COARSE_SCALE / ((size + _COARSE_SCALE) * finest_scale)
    return sqrt(sqrt(sqrt(ratio))) - 1


def _evaluate_cells(coefficients: Array, position: Array) -> Array:
    """Evaluate piecewise polynomials, whose cell j covers the positions from j to j + 1."""
    xp = namespace(coefficients, position)
    last_cell = coefficients.shape[1] - 1
    cell = xp.minimum(xp.maximum(position.astype(np.int32), 0), last_cell)
    # XLA runs single look-ups twice as fast as one look-up of a column.
    cell_coefficients = [look_up(row, cell) for row in coefficients]
    return polynomial(cell_coefficients, 2 * (position - cell) - 1)


def _fit_polynomials(values: Array) -> Array:
    """Return the (terms, cells) power coefficients through values at Chebyshev's points."""
    to_chebyshev, to_powers = _interpolation_matrices(len(values))
    # One step would be ill-conditioned. Chebyshev coefficients decay, which tames the second.
    chebyshev_coefficients = to_chebyshev.astype(values.dtype) @ values
    return to_powers.astype(values.dtype) @ chebyshev_coefficients


def _node_positions(cells: np.ndarray, terms: int) -> np.ndarray:
    """Return the (terms, cells) Chebyshev points, where cell j runs from j to j + 1."""
    return cells + (_chebyshev_points(terms)[:, None] + 1) / 2


def _chebyshev_points(terms: int) -> np.ndarray:
    """Return Chebyshev's points from -1 to 1. With both ends, neighbouring cells join."""
    return -np.cos(np.linspace(0, np.pi, terms))


@functools.cache
def _interpolation_matrices(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the two (terms, terms) matrices that interpolate at Chebyshev's points.

    Returns:
        The one from values to Chebyshev coefficients, and the one from those to power coefficients.
    """
    chebyshev = np.polynomial.chebyshev
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(_chebyshev_points(terms), terms - 1))
    power_coefficients = []
    for degree in range(terms):
        coefficients = chebyshev.cheb2poly([0] * degree + [1])
        power_coefficients.append(np.pad(coefficients, (0, terms - 1 - degree)))
    return to_chebyshev, np.transpose(power_coefficients)
