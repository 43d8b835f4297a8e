"""Eigenvalues of a covariance or information matrix that do not depend on its parameters' units.

One parameter may be in millions and another in thousandths. The small eigenvalues of their raw
covariance are then lost to rounding, and no threshold can tell whether it is singular. So the
matrix A is first scaled to S^-1 A S^-1, where the diagonal matrix S holds the square roots of A's
diagonal. For a covariance, that is the correlation matrix.
"""

from typing import NamedTuple

import numpy as np


class ScaledSpectrum(NamedTuple):
    """The decomposition A = S V diag(eigenvalues) V' S, where S = diag(scale).

    Attributes:
        eigenvalues: Those of the scaled matrix, in increasing order, of shape (..., order).
        eigenvectors: The columns of V, of shape (..., order, order).
        scale: The positive number that each row and column was divided by, of shape (..., order).
    """

    eigenvalues: np.ndarray
    eigenvectors: np.ndarray
    scale: np.ndarray


def diagonal_scale(matrix: np.ndarray) -> np.ndarray:
    """Return the square root of the size of each diagonal entry, or 1 where the entry is 0."""
    roots = np.sqrt(np.abs(matrix.diagonal(axis1=-2, axis2=-1)))
    return np.where(roots > 0, roots, 1)


def scaled_eigh(matrix: np.ndarray) -> ScaledSpectrum:
    """Decompose symmetric matrices of shape (..., order, order), scaled to a unit diagonal."""
    scale = diagonal_scale(matrix)
    eigenvalues, eigenvectors = np.linalg.eigh(_scaled(matrix, scale))
    return ScaledSpectrum(eigenvalues, eigenvectors, scale)


def scaled_eigenvalues(matrix: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
    """Return the increasing eigenvalues of a symmetric matrix once scaled to a unit diagonal.

    Args:
        matrix: Of shape (..., order, order).
        scale: What to divide each row and column by, in place of the root of its diagonal entry.
    """
    if scale is None:
        scale = diagonal_scale(matrix)
    return np.linalg.eigvalsh(_scaled(matrix, scale))


def _scaled(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return matrix / (scale[..., :, None] * scale[..., None, :])
