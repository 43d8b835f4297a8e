"""Variance parameters that must form positive semidefinite matrices, and may lie on that bound."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from lsmjax.likelihood.information import inverse_root

# Stands in for a variance of exactly zero, in units of its standard error.
_TINY = 1e-14


@dataclasses.dataclass(frozen=True, eq=False)
class Cone:
    """`psi` as the lower triangles of covariance matrices, diagonal at the estimate.

    Writing each matrix as L L' removes the bound. `psi` is then a quadratic form in the entries
    of L, which are laid out like `psi` itself.

    Attributes:
        sizes: The order of each matrix.
    """

    sizes: Sequence[int]

    @functools.cached_property
    def _triangles(self) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        triangles, start = [], 0
        for size in self.sizes:
            rows, columns = np.tri(size).nonzero()
            triangles.append((slice(start, start := start + len(rows)), rows, columns))
        return triangles

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        """Which parameters are variances."""
        return np.concatenate([rows == columns for _, rows, columns in self._triangles])

    @functools.cached_property
    def _form(self) -> np.ndarray:
        form = np.zeros((len(self.diagonal),) * 3)
        for span, rows, columns in self._triangles:
            left, right = rows[:, None] == rows, columns[:, None] == rows
            same_column = columns[:, None] == columns
            form[span, span, span] = left[:, :, None] & right[:, None, :] & same_column
        return form + form.mT

    def _multipliers(self, gradient: np.ndarray) -> np.ndarray:
        """The part of the loss's gradient that presses against the bound."""
        pressing = np.zeros_like(gradient)
        for span, rows, columns in self._triangles:
            twice = np.where(rows == columns, 1, 2)
            matrix = np.zeros((rows[-1] + 1,) * 2)
            matrix[rows, columns] = gradient[span] / twice
            values, vectors = np.linalg.eigh(matrix)
            pressing[span] = ((vectors * values.clip(0)) @ vectors.T)[rows, columns] * twice
        return pressing

    def covariance(
        self, psi: np.ndarray, gradient: np.ndarray, information: np.ndarray, se: np.ndarray
    ) -> np.ndarray | None:
        """The covariance of `psi`, from the information in L; None if that is not definite.

        At an interior optimum this is the inverse of `information`. A variance that the
        gradient holds at zero drops out, with no threshold to choose.
        """
        factor = np.sqrt(np.maximum(psi, _TINY * se)) * self.diagonal
        jacobian = self._form @ factor
        held = np.tensordot(self._multipliers(gradient), self._form, axes=1)
        root = inverse_root(jacobian.T @ information @ jacobian + held)
        return None if root is None else jacobian @ root.T @ root @ jacobian.T

    def touches(self, psi: np.ndarray, gradient: np.ndarray, se: np.ndarray) -> bool:
        """Whether a variance is zero, or so near that a step of the optimiser would pass zero."""
        return bool((self.diagonal & (psi < gradient * se**2 / 2)).any())

    def shortfall(
        self, psi: np.ndarray, gradient: np.ndarray, root: np.ndarray, enough: float
    ) -> float:
        """The log-likelihood that a scoring step within the bound would gain.

        Args:
            psi: The estimate.
            gradient: The gradient of the loss there.
            root: The `inverse_root` of the expected information.
            enough: A gain below this needs only to be bounded from above.
        """
        pull = root @ gradient
        unbounded = float(pull @ pull / 2)
        # Any multipliers of the bound limit the gain, and at an optimum these limit it to zero.
        pressing = self._multipliers(gradient)
        free = pull - root @ pressing
        if (most := min(unbounded, float(pressing @ psi + free @ free / 2))) < enough:
            return most
        from scipy.optimize import least_squares

        whiten, se = np.linalg.inv(root.T), np.linalg.norm(root, axis=0)
        start = np.sqrt(psi.clip(0) + se / 100) * self.diagonal
        nearest = least_squares(
            lambda factor: whiten @ (self._form @ factor @ factor / 2 - psi) + pull,
            start,
            x_scale="jac",
            ftol=1e-12,
        )
        return unbounded - float(nearest.cost)
