"""The directions in which a design matrix leaves its coefficients undetermined.

If X v = 0, the coefficients b and b + v fit the data equally well. A linear function k'b is then
estimable only if k'v = 0 for every such v. Empty cells and collinear columns give such directions.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from lsmjax.engine.eigen import scaled_eigenvalues

_EPSILON = float(np.finfo(float).eps)
# Above this ratio of its extreme eigenvalues, X'X has full rank beyond doubt, and needs no SVD.
_CLEARLY_FULL_RANK = 1e-9
# A smaller singular value than this share of the largest may be the rounding of the data
# themselves.
_MIN_REAL_SINGULAR_VALUE = 1e-12


@dataclasses.dataclass(frozen=True, eq=False)
class NullSpace:
    """The null space of a design whose columns are scaled to length 1, so that units drop out.

    A column of zeros, such as that of an empty cell, cannot be scaled. It is a null direction of
    its own, and is left out of `basis`.

    Attributes:
        lengths: The Euclidean length of each column, which is 0 for an empty one.
        basis: Orthonormal null vectors of the scaled columns that are not empty, of shape
            (columns, vectors).
        condition: The condition number of the scaled design, outside its null space.
        stand_ins: The length that each empty column would have if rows had filled it. It scales
            that column in place of its length of 0.
    """

    lengths: np.ndarray
    basis: np.ndarray
    condition: float
    stand_ins: np.ndarray | float = 1.0

    @property
    def nullity(self) -> int:
        """The number of coefficients less the design's rank."""
        empty_count = len(self.lengths) - int(np.count_nonzero(self.lengths))
        return self.basis.shape[1] + empty_count

    def components(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Measure how far some linear functions reach into the null space.

        Args:
            matrix: One function in each row. Any columns beyond the design's are ignored.

        Returns:
            The coordinates of each scaled row in the null space, of shape (rows, nullity), and the
            length of each scaled row. A row is estimable if the first is negligible beside the
            second.
        """
        is_empty = self.lengths == 0
        scaled_rows = matrix[:, : len(is_empty)] / np.where(is_empty, self.stand_ins, self.lengths)
        coordinates = np.hstack([scaled_rows @ self.basis, scaled_rows[:, is_empty]])
        return coordinates, np.linalg.norm(scaled_rows, axis=1)

    def with_stand_ins(self, lengths: Callable[[], np.ndarray]) -> "NullSpace":
        """Return a copy that knows what lengths to give the empty columns.

        Args:
            lengths: It computes a length for every column, and is called only if one is empty.
        """
        if np.count_nonzero(self.lengths) == len(self.lengths):
            return self
        full_lengths = lengths()[: len(self.lengths)]
        return dataclasses.replace(self, stand_ins=np.where(full_lengths > 0, full_lengths, 1))

    def tolerance(self, asked: float) -> float:
        """Return the tolerance for estimability, raised to the basis's own error if need be."""
        return max(asked, 100 * _EPSILON * self.condition)


def null_space(design: ArrayLike, loadings: np.ndarray | None = None) -> NullSpace:
    """Find the directions in which a design matrix leaves the parameters undetermined.

    Args:
        design: The matrix X of the rows that the fit used, of shape (rows, columns).
        loadings: If the parameters are not the columns' coefficients, an array of shape
            (linear predictors, columns, parameters). Linear predictor j is then
            `X @ loadings[j] @ parameters`.
    """
    design = np.asarray(design, dtype=float)
    row_count = len(design)
    if loadings is not None:
        # X's triangular factor has the same null space as X, and far fewer rows.
        design = np.concatenate(np.linalg.qr(design, mode="r") @ loadings)
    gram = design.T @ design
    lengths = np.sqrt(np.diag(gram))
    nonempty = np.flatnonzero(lengths)
    no_vectors = np.zeros((len(lengths), 0))
    if not len(nonempty):
        return NullSpace(lengths, no_vectors, 1.0)

    eigenvalues = scaled_eigenvalues(gram[np.ix_(nonempty, nonempty)], lengths[nonempty])
    if eigenvalues[0] > _CLEARLY_FULL_RANK * eigenvalues[-1]:
        return NullSpace(lengths, no_vectors, float(np.sqrt(eigenvalues[-1] / eigenvalues[0])))

    scaled_design = design[:, nonempty] / lengths[nonempty]
    triangle = np.linalg.qr(scaled_design, mode="r")
    _, singular_values, directions = np.linalg.svd(triangle)
    rounding_error = singular_values[0] * _EPSILON * 10 * max(row_count, len(nonempty))
    rank = int((singular_values > rounding_error).sum())
    # That bound grows with the rows, and would pass over a cubic in the calendar year.
    smallest_real = singular_values[0] * _MIN_REAL_SINGULAR_VALUE
    while rank < len(singular_values) and singular_values[rank] > smallest_real:
        if _unexplained_length(scaled_design, directions, singular_values, rank) <= smallest_real:
            break
        rank += 1
    basis = np.zeros((len(lengths), len(nonempty) - rank))
    basis[nonempty] = directions[rank:].T
    return NullSpace(lengths, basis, float(singular_values[0] / singular_values[rank - 1]))


def _unexplained_length(
    design: np.ndarray, directions: np.ndarray, singular_values: np.ndarray, position: int
) -> float:
    """Measure a singular value again from the rows, without the error that long sums gave it.

    It is the length of the design along one right singular vector, less the part that the design
    along the earlier ones explains.
    """
    earlier = design @ directions[:position].T / singular_values[:position]
    column = design @ directions[position]
    return float(np.linalg.norm(column - earlier @ (column @ earlier)))
