"""Well-conditioned parameters for a design whose columns are nearly collinear.

The columns 1, year and year^2 are all but parallel, and so are 1 and a covariate near 1e8. The
coefficients b of such a design X have huge variances, which cancel in the variance k'Vk of a mean
and take its digits with them. So lsmjax computes with *working parameters* u instead, where

    b = B u,

and the columns of X B are centred and scaled. It is the same model. Users give and get the
coefficients b, which are converted on the way in and out. An ordinary design has no such basis.
"""

import dataclasses
from typing import Self, TypeVar, cast

import numpy as np

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.errors import LsmjaxError
from lsmjax.model.nullspace import NullSpace

_AnyArray = TypeVar("_AnyArray", bound=Array)

# A variance loses digits as the square of the design's condition number, and a sandwich's as its
# cube. Up to this one, even the sandwich's keeps four.
_MAX_CONDITION = 1e4
# Past this much cancellation in k'Vk, a standard error keeps fewer than four digits.
MAX_CANCELLATION = 1e12
# A column is replaced if the earlier columns leave less than this share of its length unexplained.
_MIN_NEW_SHARE = 1e-2
# Multiplying by 2^27 + 1 splits a float into two halves whose products are exact (Dekker, 1971).
_SPLITTER = 2.0**27 + 1
# A sum within this many machine epsilons of the size of its terms is only rounding error.
_ROUNDING_EPSILONS = 64


@dataclasses.dataclass(frozen=True, eq=False)
class WorkingBasis:
    """The change from a model's coefficients b to working parameters u.

    It covers a model's leading parameters. Any that follow, such as a sigma, are left as they are.

    Attributes:
        to_coef: The upper triangular matrix B, with b = B u.
        from_coef: Its inverse.
    """

    to_coef: np.ndarray
    from_coef: np.ndarray

    @classmethod
    def for_design(cls, matrix: np.ndarray) -> Self:
        """Find the basis of a design matrix whose columns are independent, or else all zero.

        Each column that the earlier ones nearly explain gives way to what they leave of it. Those
        that explain little are kept out of that regression, so that exact zeros stay exact.
        """
        row_count, width = matrix.shape
        sizes = np.linalg.norm(matrix, axis=0) / np.sqrt(row_count)
        filled = np.flatnonzero(sizes)
        # Dividing by a power of 2 changes no digit.
        scales = 2.0 ** np.round(np.log2(sizes[filled]))
        # The triangular factor has the same inner products as the columns, in far fewer rows.
        triangle = np.linalg.qr(matrix[:, filled] / scales, mode="r") / np.sqrt(row_count)
        combinations = np.eye(len(filled))
        for column in np.flatnonzero(np.abs(triangle.diagonal()) < _MIN_NEW_SHARE):
            residual_size = abs(triangle[column, column])
            earlier = triangle[:column, :column] @ combinations[:column, :column]
            slopes = np.linalg.solve(earlier, triangle[:column, column] / residual_size)
            slopes[np.abs(slopes) < 1] = 0
            combinations[:column, column] = -combinations[:column, :column] @ slopes
            combinations[column, column] = 1 / residual_size
        to_coef = np.eye(width)
        to_coef[np.ix_(filled, filled)] = combinations / scales[:, None]
        return cls(to_coef, np.linalg.inv(to_coef))

    @property
    def rounding_error(self) -> float:
        """About how far, as a share, plain arithmetic on the coefficients' side can be out."""
        amplification = (np.abs(self.from_coef) @ np.abs(self.to_coef)).max()
        return float(_ROUNDING_EPSILONS * np.finfo(float).eps * amplification)

    def repeated(self, count: int) -> Self:
        """Return the change for several equations, each with its own coefficients in turn."""
        identity = np.eye(count)
        return type(self)(np.kron(identity, self.to_coef), np.kron(identity, self.from_coef))

    def padded(self, width: int) -> Self:
        """Return the same change for `width` parameters, which leaves the further ones alone."""
        size = len(self.to_coef)
        to_coef, from_coef = np.eye(width), np.eye(width)
        to_coef[:size, :size] = self.to_coef
        from_coef[:size, :size] = self.from_coef
        return type(self)(to_coef, from_coef)

    def working_parameters(self, coef: _AnyArray) -> _AnyArray:
        """Convert coefficients, of shape (..., parameters), to working parameters."""
        from_coef = self.padded(coef.shape[-1]).from_coef
        return cast(_AnyArray, coef @ namespace(coef).asarray(from_coef.T, dtype=coef.dtype))

    def working_covariance(self, vcov: Array) -> Array:
        """Convert covariances of the coefficients, of shape (..., parameters, parameters).

        One whose digits cancel on the way is refused, unless JAX is tracing it.
        """
        converted = self.working_parameters(self.working_parameters(vcov).mT)
        if isinstance(vcov, np.ndarray):
            sizes = np.abs(self.padded(vcov.shape[-1]).from_coef)
            term_sizes = ((sizes @ np.abs(vcov)) * sizes).sum(axis=-1)
            variances = np.abs(converted.diagonal(axis1=-2, axis2=-1))
            if (term_sizes.sum(axis=-1) > MAX_CANCELLATION * variances.sum(axis=-1)).any():
                raise LsmjaxError(
                    "The design's columns are so nearly collinear that a covariance matrix of "
                    "their coefficients has too few digits for a mean's variance. Centre and scale "
                    "the covariates, as with center(x), and refit."
                )
        return (converted + converted.mT) / 2

    def working_functions(self, matrix: np.ndarray) -> np.ndarray:
        """Restate rows that multiply the coefficients, as a design's do, for working parameters."""
        return accurate_product(matrix, self.padded(matrix.shape[1]).to_coef)

    def coefficient_functions(self, matrix: np.ndarray) -> np.ndarray:
        """Undo `working_functions`, with 0 in place of what is only rounding error."""
        from_coef = self.padded(matrix.shape[1]).from_coef
        functions = matrix @ from_coef
        rounding = _ROUNDING_EPSILONS * np.finfo(float).eps * (np.abs(matrix) @ np.abs(from_coef))
        return np.where(np.abs(functions) <= rounding, 0.0, functions)


def needs_working_basis(space: NullSpace) -> bool:
    """Tell whether a design with this null space is ill-conditioned, and can be given a basis.

    One with redundant columns cannot, as the change would blur their exact dependence.
    """
    return space.condition > _MAX_CONDITION and not space.basis.shape[1]


def accurate_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return `left @ right` as if it were computed in twice the precision, and then rounded.

    This is the compensated dot product of Ogita, Rump and Oishi (2005). Its cost follows the number
    of entries of `right` that are not zero, in the columns that have several.
    """
    product = left @ right
    for column in np.flatnonzero(np.count_nonzero(right, axis=0) > 1):
        total = np.zeros(len(left))
        error = np.zeros(len(left))
        for row in np.flatnonzero(right[:, column]):
            term, product_error = _exact_product(left[:, row], right[row, column])
            new_total = total + term
            absorbed = new_total - total
            error += product_error + ((total - (new_total - absorbed)) + (term - absorbed))
            total = new_total
        product[:, column] = total + error
    return product


def _exact_product(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rounded product of two arrays, and the error of that rounding."""
    product = a * b
    a_high, a_low = _split(a)
    b_high, b_low = _split(b)
    error = a_low * b_low - (((product - a_high * b_high) - a_low * b_high) - a_high * b_low)
    return product, error


def _split(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading half of each float's digits, and the rest."""
    scaled = _SPLITTER * values
    high = scaled - (scaled - values)
    return high, values - high
