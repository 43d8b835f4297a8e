"""The directions in which a design leaves its coefficients undetermined."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

_EPSILON = float(np.finfo(float).eps)
# Above this ratio of its eigenvalues, the Gram matrix has full rank beyond doubt.
_CLEARLY_FULL = 1e-9


@dataclasses.dataclass(frozen=True, eq=False)
class NullSpace:
    """The null space of a design whose columns are scaled to length 1, so that units drop out.

    Attributes:
        lengths: The length of each column; 0 for an empty one.
        basis: Orthonormal null vectors of the scaled columns that are not empty, as columns.
        condition: The condition number of the scaled design, outside its null space.
        stand_ins: The length that each empty column would have if rows had filled it.
    """

    lengths: np.ndarray
    basis: np.ndarray
    condition: float
    stand_ins: np.ndarray | float = 1.0

    @property
    def nullity(self) -> int:
        """The number of coefficients less the design's rank."""
        return self.basis.shape[1] + len(self.lengths) - int(np.count_nonzero(self.lengths))

    def components(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of each row in the null space, and each row's length, both scaled."""
        empty = self.lengths == 0
        scaled = matrix[:, : len(empty)] / np.where(empty, self.stand_ins, self.lengths)
        return np.hstack([scaled @ self.basis, scaled[:, empty]]), np.linalg.norm(scaled, axis=1)

    def with_stand_ins(self, lengths: Callable[[], np.ndarray]) -> "NullSpace":
        """With lengths for the empty columns, which are computed only if there are any."""
        if np.count_nonzero(self.lengths) == len(self.lengths):
            return self
        found = lengths()[: len(self.lengths)]
        return dataclasses.replace(self, stand_ins=np.where(found > 0, found, 1))

    def tolerance(self, asked: float) -> float:
        """The tolerance asked for, unless the basis itself is less accurate than that."""
        return max(asked, 100 * _EPSILON * self.condition)


def null_space(design: ArrayLike, loadings: np.ndarray | None = None) -> NullSpace:
    """Analyse the design matrix of the rows used.

    Args:
        design: The matrix, of shape (rows, columns).
        loadings: As in `LinearPredictor`, when the parameters are not the columns' coefficients.
    """
    design = np.asarray(design, dtype=float)
    rows = len(design)
    if loadings is not None:
        design = np.concatenate(np.linalg.qr(design, mode="r") @ loadings)
    gram = design.T @ design
    lengths = np.sqrt(np.diag(gram))
    used = np.flatnonzero(lengths)
    basis = np.zeros((len(lengths), 0))
    if not len(used):
        return NullSpace(lengths, basis, 1.0)
    scaled = gram[np.ix_(used, used)] / np.outer(lengths[used], lengths[used])
    eigenvalues = np.linalg.eigvalsh(scaled)
    if eigenvalues[0] > _CLEARLY_FULL * eigenvalues[-1]:
        return NullSpace(lengths, basis, float(np.sqrt(eigenvalues[-1] / eigenvalues[0])))
    triangle = np.linalg.qr(design[:, used] / lengths[used], mode="r")
    _, singular, directions = np.linalg.svd(triangle)
    rank = int((singular > singular[0] * _EPSILON * 10 * max(rows, len(used))).sum())
    basis = np.zeros((len(lengths), len(used) - rank))
    basis[used] = directions[rank:].T
    return NullSpace(lengths, basis, float(singular[0] / singular[rank - 1]))
