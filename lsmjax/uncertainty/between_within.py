"""The between-within degrees of freedom of Schluchter and Elashoff (1990)."""

import dataclasses
from typing import ClassVar, Self

import numpy as np

from lsmjax.engine.arrays import Array, namespace, pytree, static
from lsmjax.engine.buckets import pad
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.lapack import qr_triangle
from lsmjax.uncertainty.df import DfRule
from lsmjax.uncertainty.functions import Variance

# A column with less than this share of its sum of squares within subjects is constant in them.
_CONSTANT = 1e-12


@pytree
class BetweenWithinDf(DfRule):
    """The residual df, split between subjects and within them.

    A function gets the within-subject df if it owes nothing to the combinations of the design's
    columns that are constant within each subject. That does not depend on how factors are coded.

    Attributes:
        whole: inv(X' X).
        constant: The part of it that comes from those combinations.
        df: The df between subjects, and within.
        unstructured: Whether SAS would give every function the first.
    """

    label: ClassVar[str] = "between-within"
    _needs_jax: ClassVar[bool] = False
    _of_design: ClassVar[bool] = True
    whole: Array
    constant: Array
    df: Array
    unstructured: bool = static()

    @classmethod
    def of(
        cls, design: np.ndarray, to_coef: np.ndarray, subject: np.ndarray, unstructured: bool
    ) -> Self:
        """The rule of a design. The columns of `design @ to_coef` are a basis of it."""
        basis, counts = design @ to_coef, np.bincount(subject)
        whiten = np.linalg.inv(qr_triangle(basis))
        means = np.column_stack([np.bincount(subject, column) / counts for column in basis.T])
        centred = (basis - means[subject]) @ whiten
        shares, axes = np.linalg.eigh(centred.T @ centred)
        to_coef, is_constant = to_coef @ whiten @ axes, shares < _CONSTANT
        between = len(counts) - is_constant.sum()
        df = np.array([between, len(design) - len(shares) - between], dtype=float)
        constant = to_coef[:, is_constant]
        return cls(to_coef @ to_coef.T, constant @ constant.T, df, unstructured)

    def check(self) -> None:
        """Refuse a design that leaves some of its columns no df."""
        used = (self.constant.any(), self._varies)
        for where, df, needed in zip(("between", "within"), self.df, used, strict=True):
            if needed and df <= 0:
                raise LsmjaxError(
                    f"The fixed effects leave no degrees of freedom {where} subjects, so there "
                    "are no between-within df. Give df= as a number, or use another method."
                )

    @property
    def remarks(self) -> list[str]:
        between, within = (f"{df:.0f}" for df in self.df)
        remark = f"A row has {between} df if it involves a between-subject effect, else {within}"
        in_sas = (
            f"SAS gives all rows {between} under an unstructured covariance, as df={between} does"
        )
        return [remark, *[in_sas] * self.unstructured] * self._varies

    @property
    def _varies(self) -> bool:
        """Whether any column varies within a subject."""
        return not np.allclose(self.constant.diagonal(), self.whole.diagonal(), 1e-10, 0)

    def rows(self, variance: Variance) -> Array:
        whole, constant = variance(self.whole), variance(self.constant)
        xp = namespace(self, whole)
        return xp.where(constant > _rounding(whole) * whole, self.df[0], self.df[1])

    def joint(self, matrix: np.ndarray) -> tuple[float, float]:
        leading = matrix[:, : len(self.whole)]
        df = self.rows(lambda vcov: (leading @ vcov * leading).sum(axis=1))
        return float(self.df[0] if (df == self.df[0]).any() else self.df[1]), 1.0

    def padded(self, width: int) -> Self:
        whole, constant = (pad(matrix, width, width) for matrix in (self.whole, self.constant))
        return dataclasses.replace(self, whole=whole, constant=constant)


def _rounding(values: Array) -> float:
    """A share that rounding does not reach, even in the difference of two close means."""
    return float(np.finfo(values.dtype).eps) ** 0.5
