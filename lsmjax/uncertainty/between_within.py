"""The between-within degrees of freedom of Schluchter and Elashoff (1990)."""

import dataclasses
from typing import ClassVar, Self

import numpy as np

from lsmjax.engine.arrays import Array, namespace, pytree, static_field
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.lapack import qr_triangle
from lsmjax.engine.padding import pad
from lsmjax.uncertainty.df import DfRule
from lsmjax.uncertainty.parameter_functions import VarianceMap

# A column with less than this share of its sum of squares within subjects is constant in them.
_MIN_WITHIN_SHARE = 1e-12


@pytree
class BetweenWithinDf(DfRule):
    """The rule that splits the residual df into those between subjects and those within them.

    The between-subject effects are the combinations of the design's columns that are constant
    within each subject. An estimate gets the within-subject df if it owes nothing to them, and
    else the between-subject df. That does not depend on how the factors are coded.

    Attributes:
        unscaled_vcov: inv(X' X), for the design X.
        between_vcov: The part of that matrix which comes from the between-subject effects.
        df: The df between subjects, and the df within them.
        unstructured: Whether the errors have an unstructured covariance, under which SAS gives
            every estimate the between-subject df.
    """

    label: ClassVar[str] = "between-within"
    _needs_jax: ClassVar[bool] = False
    _holds_for_any_covariance: ClassVar[bool] = True
    unscaled_vcov: Array
    between_vcov: Array
    df: Array
    unstructured: bool = static_field()

    @classmethod
    def of(
        cls, design: np.ndarray, to_coef: np.ndarray, subject: np.ndarray, unstructured: bool
    ) -> Self:
        """Find the between-subject effects of a design, and count the df.

        Args:
            design: The design matrix, of shape (rows, coefficients).
            to_coef: A matrix of shape (coefficients, rank), such that the columns of
                `design @ to_coef` are a basis of the design.
            subject: Each row's subject, as a code from 0.
            unstructured: Whether the errors have an unstructured covariance.
        """
        basis = design @ to_coef
        visit_counts = np.bincount(subject)
        whiten = np.linalg.inv(qr_triangle(basis))
        subject_means = np.column_stack(
            [np.bincount(subject, weights=column) / visit_counts for column in basis.T]
        )
        within_subjects = (basis - subject_means[subject]) @ whiten
        within_shares, axes = np.linalg.eigh(within_subjects.T @ within_subjects)
        is_between = within_shares < _MIN_WITHIN_SHARE

        between_df = len(visit_counts) - is_between.sum()
        within_df = len(design) - len(within_shares) - between_df
        df = np.array([between_df, within_df], dtype=float)
        root = to_coef @ whiten @ axes
        between_root = root[:, is_between]
        return cls(root @ root.T, between_root @ between_root.T, df, unstructured)

    def check(self) -> None:
        """Refuse a design that has effects between subjects, or within, but no df for them."""
        has_effects = (self.between_vcov.any(), self._has_within_effects)
        for where, df, is_needed in zip(("between", "within"), self.df, has_effects, strict=True):
            if is_needed and df <= 0:
                raise LsmjaxError(
                    f"The fixed effects leave no degrees of freedom {where} subjects, so there "
                    "are no between-within df. Give df= as a number, or use another method."
                )

    @property
    def remarks(self) -> list[str]:
        """Notes on which rows get which df, unless all get the between-subject df."""
        if not self._has_within_effects:
            return []
        between = f"{self.df[0]:.0f}"
        within = f"{self.df[1]:.0f}"
        remarks = [f"A row has {between} df if it involves a between-subject effect, else {within}"]
        if self.unstructured:
            remarks.append(
                f"SAS gives all rows {between} under an unstructured covariance, as df={between} "
                "does"
            )
        return remarks

    @property
    def _has_within_effects(self) -> bool:
        """Whether any column of the design varies within a subject."""
        return not np.allclose(
            self.between_vcov.diagonal(), self.unscaled_vcov.diagonal(), rtol=1e-10, atol=0
        )

    def rows(self, variance: VarianceMap) -> Array:
        """Return each estimate's df, by whether it involves a between-subject effect."""
        total = variance(self.unscaled_vcov)
        between_part = variance(self.between_vcov)
        # Rounding does not reach this share, even in the difference of two close means.
        min_share = float(np.finfo(total.dtype).eps) ** 0.5
        involves_between = between_part > min_share * total
        return namespace(self, total).where(involves_between, self.df[0], self.df[1])

    def joint(self, matrix: np.ndarray) -> tuple[float, float]:
        """Return the between-subject df if any row has them, else the within; and a factor of 1."""
        leading_columns = matrix[:, : len(self.unscaled_vcov)]
        row_df = self.rows(lambda vcov: (leading_columns @ vcov * leading_columns).sum(axis=1))
        between_df, within_df = self.df
        if (row_df == between_df).any():
            return float(between_df), 1.0
        return float(within_df), 1.0

    def transformed(self, change: np.ndarray) -> Self:
        """Return the rule for the parameters `change @ coef`."""
        return dataclasses.replace(
            self,
            unscaled_vcov=change @ self.unscaled_vcov @ change.T,
            between_vcov=change @ self.between_vcov @ change.T,
        )

    def padded(self, width: int) -> Self:
        """Return the rule with both matrices padded with zeros to `width` coefficients."""
        return dataclasses.replace(
            self,
            unscaled_vcov=pad(self.unscaled_vcov, width, width),
            between_vcov=pad(self.between_vcov, width, width),
        )
