"""Degrees of freedom after multiple imputation, for single estimates and for joint tests.

The "complete-data df" are those that a fit would have had with nothing missing. They may be
infinite, so the code works with reciprocals of df throughout.
"""

import collections
import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.uncertainty.df import DfRule


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class BarnardRubinDf(DfRule):
    """The df of Barnard and Rubin (1999), from each estimand's own share of missing information.

    With M imputations, complete-data df v, and a share lambda of the estimand's variance that
    lies between imputations,

        1 / df = lambda^2 / (M - 1) + (v + 3) / (v (v + 1) (1 - lambda)).

    Attributes:
        within: The mean of the fits' covariances, of shape (parameters, parameters).
        between: The covariance of their estimates, times 1 + 1/M, of the same shape.
        complete_rules: Each fit's own rule. The complete-data df are the harmonic mean of theirs.
    """

    label: ClassVar[str] = "barnard-rubin"
    joint_label: ClassVar[str] = "D1 of Li, Raghunathan and Rubin"
    within: Array
    between: Array
    complete_rules: tuple[DfRule, ...]

    def rows(self, variance: Callable[[Array], Array]) -> Array:
        """Return each estimand's df. `variance` maps a covariance to the estimands' variances."""
        within = variance(self.within)
        between = variance(self.between)
        total = within + between
        missing_share = between / jnp.where(total == 0, 1, total)
        inverse_imputation_df = missing_share**2 / (len(self.complete_rules) - 1)
        inverse_complete_df = self._inverse_complete_df(variance)
        inverse_observed_df = _inverse_observed_df(inverse_complete_df, missing_share)
        return 1 / (inverse_imputation_df + inverse_observed_df)

    def _inverse_complete_df(self, variance: Callable[[Array], Array]) -> Array:
        """Return the mean, over the fits, of the reciprocal of each estimand's df."""
        # Rules of one shape share one loop, so the kernel does not grow with their number.
        rules_by_shape = collections.defaultdict(list)
        for rule in self.complete_rules:
            leaves, structure = jax.tree.flatten(rule)
            rules_by_shape[structure, tuple(map(jnp.shape, leaves))].append(rule)

        sums = []
        for rules in rules_by_shape.values():
            stacked_rules = jax.tree.map(lambda *leaves: jnp.stack(leaves), *rules)
            inverse_df = jax.lax.map(lambda rule: 1 / rule.rows(variance), stacked_rules)
            sums.append(inverse_df.sum(axis=0))
        return jnp.asarray(sum(sums)) / len(self.complete_rules)

    def joint(self, matrix: np.ndarray) -> tuple[float, float]:
        """Work out the D1 test of the rows of a matrix of shape (rows, parameters).

        Returns:
            The denominator df, and the mean of the factors by which the fits' rules scale F.
        """
        complete_df, f_scales = np.array([rule.joint(matrix) for rule in self.complete_rules]).T
        df = _d1_df(
            increase=self._relative_increase(matrix),
            row_count=len(matrix),
            imputation_count=len(self.complete_rules),
            inverse_complete_df=float(np.mean(1 / complete_df)),
        )
        return df, float(f_scales.mean())

    def joint_covariance(self, matrix: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """Return the covariance that the D1 test divides by, given the rows' own, `cov`.

        Li, Raghunathan and Rubin (1991) take the between part as a multiple of the within. Its own
        estimate, from a few imputations, is too noisy to invert.
        """
        within, between = self._covariances_of_rows(matrix)
        return cov - between + self._relative_increase(matrix) * within

    def _covariances_of_rows(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariance of a matrix's rows within imputations, and that between them."""
        # Further columns belong to parameters that were appended later, such as sigma.
        leading = matrix[:, : len(self.within)]
        return leading @ self.within @ leading.T, leading @ self.between @ leading.T

    def _relative_increase(self, matrix: np.ndarray) -> float:
        """Return the mean relative rise in the rows' variance that the missing values cause.

        For k rows with covariances W within and B between imputations, that is trace(W^-1 B) / k.
        """
        within, between = self._covariances_of_rows(matrix)
        sd = np.sqrt(np.abs(np.diag(within)))
        units = np.outer(sd, sd)
        units[units == 0] = 1
        ratio = np.linalg.lstsq(within / units, between / units, rcond=None)[0]
        return max(float(np.trace(ratio)) / len(matrix), 0.0)

    def padded(self, width: int) -> Self:
        """Return the rule for `width` parameters, of which the extra ones have no variance."""
        padding = (0, width - len(self.within))
        return dataclasses.replace(
            self,
            within=np.pad(self.within, padding),
            between=np.pad(self.between, padding),
            complete_rules=tuple(rule.padded(width) for rule in self.complete_rules),
        )


def _inverse_observed_df(
    inverse_complete_df: Array | float, missing_share: Array | float
) -> Array | float:
    """Return the reciprocal of the observed-data df, v (v + 1) / (v + 3) * (1 - lambda).

    Args:
        inverse_complete_df: 1 / v, which is 0 for an asymptotic fit.
        missing_share: lambda, the share of the variance that lies between imputations.
    """
    corrected = inverse_complete_df * (1 + 3 * inverse_complete_df) / (1 + inverse_complete_df)
    # The last term avoids a division by 0, for floats and for traced arrays alike.
    return corrected / (1 - missing_share + (missing_share == 1))


def _d1_df(
    increase: float, row_count: int, imputation_count: int, inverse_complete_df: float
) -> float:
    """Return the denominator df of the D1 test, in Reiter's (2007) form where that exists.

    Otherwise they start from those of Li, Raghunathan and Rubin (1991). With t = k (M - 1) and
    a = r t / (t - 2), these are 4 + (t - 4) (1 + 1/a)^2 if t > 4, and else
    t (1 + 1/k) (1 + 1/r)^2 / 2.

    Args:
        increase: r, the mean relative rise in variance that the missing values cause.
        row_count: k, the number of rows tested.
        imputation_count: M.
        inverse_complete_df: The reciprocal of the complete-data df.
    """
    t = row_count * (imputation_count - 1)
    missing_share = increase / (1 + increase)
    inverse_observed_df = float(_inverse_observed_df(inverse_complete_df, 0.0))
    if t <= 4:
        inverse_df = 2 * missing_share**2 / (t * (1 + 1 / row_count))
    else:
        a = increase * t / (t - 2)
        inverse_excess_df = a**2 / (1 + a) ** 2 / (t - 4)  # The reciprocal of df - 4.
        if inverse_observed_df and 1 / inverse_observed_df > 4 * (1 + a):
            return _reiter_df(1 / inverse_observed_df, 1 + a, inverse_excess_df)
        inverse_df = inverse_excess_df / (1 + 4 * inverse_excess_df)
    # Where Reiter's form does not exist, the observed-data df enter as they do for one row.
    inverse_df += inverse_observed_df / (1 - missing_share)
    return 1 / inverse_df if inverse_df else np.inf


def _reiter_df(observed_df: float, b: float, inverse_excess_df: float) -> float:
    """Return Reiter's (2007) small-sample df for the D1 test, 4 + 1 / z.

    z is 1 / c4, plus a series in b, c2 and c4 over the large-sample df less 4. Here
    c2 = observed_df - 2 b and c4 = observed_df - 4 b, which must be positive.

    Args:
        observed_df: v (v + 1) / (v + 3), for complete-data df v.
        b: 1 + r t / (t - 2), for a relative rise r in variance, and t df between imputations.
        inverse_excess_df: The reciprocal of the large-sample df less 4.
    """
    c4 = observed_df - 4 * b
    c2 = c4 + 2 * b
    series = c2 / c4 + 8 * b * c2 / c4**2 + 4 * b / c4
    series += b**2 * (4 / (c4 * c2) + 16 * c2 / c4**3 + 8 / c4**2)
    return 4 + 1 / (1 / c4 + inverse_excess_df * series)
