"""Variance parameters that must form positive semidefinite matrices, and may lie on that bound.

`psi` holds the lower triangles of some covariance matrices, each row by row, in coordinates that
make them diagonal at the estimate. A matrix is then singular just when one of its variances is 0.
At such an estimate the gradient of the "loss", the negative log-likelihood, need not vanish, and
the usual inverse of the information is not the estimate's covariance.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lsmjax.likelihood.information import inverse_root

# Stands in for a variance of exactly zero, in units of its standard error.
_TINY_VARIANCE = 1e-14


class _Triangle(NamedTuple):
    """Where one matrix's lower triangle lies in `psi`.

    Attributes:
        span: Its run of `psi`.
        rows: The row in the matrix of each entry of that run.
        columns: The column of each entry.
    """

    span: slice
    rows: np.ndarray
    columns: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class CovarianceCone:
    """The values of `psi` at which every matrix is positive semidefinite.

    Writing each matrix as L L' removes the bound. `psi` is then a quadratic form in the vector l of
    the entries of the Cholesky factors L, which is laid out like `psi` itself.

    Attributes:
        orders: The order of each matrix.
    """

    orders: Sequence[int]

    @functools.cached_property
    def _triangles(self) -> list[_Triangle]:
        triangles = []
        start = 0
        for order in self.orders:
            rows, columns = np.tril_indices(order)
            triangles.append(_Triangle(slice(start, start + len(rows)), rows, columns))
            start += len(rows)
        return triangles

    @functools.cached_property
    def _is_variance(self) -> np.ndarray:
        """Whether each entry of `psi` lies on a diagonal."""
        return np.concatenate([rows == columns for _, rows, columns in self._triangles])

    @functools.cached_property
    def _quadratic_forms(self) -> np.ndarray:
        """The symmetric matrices F_i for which psi_i = l' F_i l / 2, along the first axis."""
        count = len(self._is_variance)
        forms = np.zeros((count, count, count))
        for span, rows, columns in self._triangles:
            # Entry (r, c) of L L' is the sum over j of L[r, j] L[c, j].
            in_row_r = rows[:, None] == rows
            in_row_c = columns[:, None] == rows
            same_column = columns[:, None] == columns
            forms[span, span, span] = in_row_r[:, :, None] & in_row_c[:, None, :] & same_column
        return forms + forms.mT

    def _lagrange_multipliers(self, gradient: np.ndarray) -> np.ndarray:
        """Return the part of the loss's gradient that presses against the bound.

        The gradient in each matrix is itself a symmetric matrix. This is its positive part.
        """
        multipliers = np.zeros_like(gradient)
        for span, rows, columns in self._triangles:
            # A covariance appears twice in its matrix.
            occurrences = np.where(rows == columns, 1, 2)
            order = rows[-1] + 1
            lower_triangle = np.zeros((order, order))
            lower_triangle[rows, columns] = gradient[span] / occurrences
            eigenvalues, eigenvectors = np.linalg.eigh(lower_triangle)
            positive_part = (eigenvectors * eigenvalues.clip(0)) @ eigenvectors.T
            multipliers[span] = positive_part[rows, columns] * occurrences
        return multipliers

    def covariance(
        self, psi: np.ndarray, gradient: np.ndarray, information: np.ndarray, se: np.ndarray
    ) -> np.ndarray | None:
        """Return the covariance of `psi`, from the observed information in the factors L.

        With J the Jacobian of `psi` in l, H the information in `psi`, and m the multipliers of the
        bound, that is J (J' H J + sum_i m_i F_i)^-1 J'. At an interior optimum it is the inverse
        of H. A variance that the gradient holds at zero drops out, with no threshold to choose.

        Args:
            psi: The estimate, of shape (k,).
            gradient: The gradient of the loss there, of shape (k,).
            information: The Hessian H of the loss there, of shape (k, k).
            se: The standard errors of `psi`, from the expected information.

        Returns:
            A matrix of shape (k, k), or None if the information in L is not positive definite.
        """
        factors = np.sqrt(np.maximum(psi, _TINY_VARIANCE * se)) * self._is_variance
        jacobian = self._quadratic_forms @ factors
        multipliers = self._lagrange_multipliers(gradient)
        bound_curvature = np.tensordot(multipliers, self._quadratic_forms, axes=1)
        root = inverse_root(jacobian.T @ information @ jacobian + bound_curvature)
        if root is None:
            return None
        return jacobian @ root.T @ root @ jacobian.T

    def is_on_boundary(self, psi: np.ndarray, gradient: np.ndarray, se: np.ndarray) -> bool:
        """Tell whether a variance is zero, or so near that an optimiser's step would pass zero.

        A Newton step on one variance lowers it by about gradient * se^2. At an interior optimum the
        gradient is nearly 0, so the step is tiny. A variance that is less than half its step is one
        that the optimiser stopped only because it may not be negative.

        Args:
            psi: The estimate.
            gradient: The gradient of the loss there.
            se: The standard errors of `psi`.
        """
        half_step = gradient * se**2 / 2
        return bool((self._is_variance & (psi < half_step)).any())

    def shortfall(
        self, psi: np.ndarray, gradient: np.ndarray, root: np.ndarray, negligible_gain: float
    ) -> float:
        """Return the log-likelihood that a step of Fisher scoring within the bound would gain.

        With g the gradient, a step d gains (|R g|^2 - |R'^-1 d + R g|^2) / 2. The best step within
        the bound thus solves a nonlinear least-squares problem in l.

        Args:
            psi: The estimate.
            gradient: The gradient of the loss there.
            root: The matrix R, for which R' R is the inverse of the expected information.
            negligible_gain: A gain below this needs only to be bounded from above.
        """
        scaled_gradient = root @ gradient
        unconstrained_gain = float(scaled_gradient @ scaled_gradient / 2)
        # Any multipliers of the bound limit the gain, and at an optimum these limit it to zero.
        multipliers = self._lagrange_multipliers(gradient)
        free_gradient = scaled_gradient - root @ multipliers
        dual_limit = float(multipliers @ psi + free_gradient @ free_gradient / 2)
        upper_limit = min(unconstrained_gain, dual_limit)
        if upper_limit < negligible_gain:
            return upper_limit

        from scipy.optimize import least_squares

        whiten = np.linalg.inv(root.T)

        def residuals(factors: np.ndarray) -> np.ndarray:
            step = self._quadratic_forms @ factors @ factors / 2 - psi
            return whiten @ step + scaled_gradient

        # The search starts inside the bound, since a factor of zero has no gradient.
        se = np.linalg.norm(root, axis=0)
        start = np.sqrt(psi.clip(0) + se / 100) * self._is_variance
        best_step = least_squares(residuals, start, x_scale="jac", ftol=1e-12)
        return unconstrained_gain - float(best_step.cost)
