"""Degrees of freedom after multiple imputation."""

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

    Attributes:
        within: The mean of the fits' covariances.
        between: The covariance of their estimates, times 1 + 1/m for m imputations.
        complete: Each fit's own rule. The complete-data df is their harmonic mean.
    """

    label: ClassVar[str] = "barnard-rubin"
    joint_label: ClassVar[str] = "D1 of Li, Raghunathan and Rubin"
    within: Array
    between: Array
    complete: tuple[DfRule, ...]

    def rows(self, variance: Callable[[Array], Array]) -> Array:
        within, between = variance(self.within), variance(self.between)
        total = within + between
        missing = between / jnp.where(total == 0, 1, total)
        imputed = missing**2 / (len(self.complete) - 1)
        return 1 / (imputed + _inverse_observed_df(self._inverse_complete_df(variance), missing))

    def _inverse_complete_df(self, variance: Callable[[Array], Array]) -> Array:
        # Rules of one shape share one loop, so the kernel does not grow with their number.
        alike = collections.defaultdict(list)
        for rule in self.complete:
            leaves, structure = jax.tree.flatten(rule)
            alike[structure, tuple(map(jnp.shape, leaves))].append(rule)
        stacks = (jax.tree.map(lambda *x: jnp.stack(x), *rules) for rules in alike.values())
        each = (jax.lax.map(lambda rule: 1 / rule.rows(variance), stack) for stack in stacks)
        return jnp.asarray(sum(values.sum(axis=0) for values in each)) / len(self.complete)

    def joint(self, matrix: np.ndarray) -> tuple[float, float]:
        """The df of the D1 test, with Reiter's (2007) form if the complete-data df are finite."""
        df, scale = np.array([rule.joint(matrix) for rule in self.complete]).T
        sizes = len(matrix), len(self.complete), float(np.mean(1 / df))
        return _d1_df(self._relative_increase(matrix), *sizes), float(scale.mean())

    def joint_covariance(self, matrix: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """Li, Raghunathan and Rubin (1991) take the between part as a multiple of the within.

        Its own estimate, from a few imputations, is too noisy to invert.
        """
        within, between = self._parts(matrix)
        return cov - between + self._relative_increase(matrix) * within

    def _parts(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        leading = matrix[:, : len(self.within)]
        return leading @ self.within @ leading.T, leading @ self.between @ leading.T

    def _relative_increase(self, matrix: np.ndarray) -> float:
        """The mean rise in the rows' variance that the missing values cause."""
        within, between = self._parts(matrix)
        sd = np.sqrt(np.abs(np.diag(within)))
        units = np.outer(sd, sd) + (np.outer(sd, sd) == 0)
        shares = np.linalg.lstsq(within / units, between / units, rcond=None)[0]
        return max(float(np.trace(shares)) / len(matrix), 0.0)

    def padded(self, width: int) -> Self:
        extra = (0, width - len(self.within))
        return dataclasses.replace(
            self,
            within=np.pad(self.within, extra),
            between=np.pad(self.between, extra),
            complete=tuple(rule.padded(width) for rule in self.complete),
        )


def _inverse_observed_df(inverse_complete: Array | float, missing: Array | float) -> Array | float:
    """The reciprocal of v (v + 1) / (v + 3) * (1 - missing), which is finite when v is not."""
    corrected = inverse_complete * (1 + 3 * inverse_complete) / (1 + inverse_complete)
    return corrected / (1 - missing + (missing == 1))


def _d1_df(increase: float, rows: int, imputations: int, inverse_complete: float) -> float:
    """The denominator df, in the papers' notation: t df between imputations, and v observed."""
    t, missing = rows * (imputations - 1), increase / (1 + increase)
    observed = float(_inverse_observed_df(inverse_complete, 0.0))
    if t <= 4:
        inverse = 2 * missing**2 / (t * (1 + 1 / rows))
    else:
        a = increase * t / (t - 2)
        share = a**2 / (1 + a) ** 2 / (t - 4)
        if observed and (c4 := 1 / observed - 4 * (1 + a)) > 0:
            c2, b = c4 + 2 * (1 + a), 1 + a
            terms = c2 / c4 + 8 * b * c2 / c4**2 + 4 * b / c4
            terms += b**2 * (4 / (c4 * c2) + 16 * c2 / c4**3 + 8 / c4**2)
            return 4 + 1 / (1 / c4 + share * terms)
        inverse = share / (1 + 4 * share)
    # Where Reiter's form does not exist, the observed-data df enter as they do for one row.
    inverse += observed / (1 - missing)
    return 1 / inverse if inverse else np.inf
