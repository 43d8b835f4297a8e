"""Intervals and tests from estimates and standard errors: the kernel behind tables and batches."""

import dataclasses

from lsmjax.engine.arrays import Array, namespace, pytree, static_field
from lsmjax.engine.dispatch import CALL_WORK, COMPILATION_WORK, Kernel
from lsmjax.engine.operations import gather
from lsmjax.engine.padding import bucket_length, pad_edge
from lsmjax.estimand.stages import ROW_BUCKET
from lsmjax.inference.adjustments.adjusted import (
    adjusted_p,
    adjustment_cost,
    critical_values,
    p_values,
)
from lsmjax.inference.adjustments.multiplicity import Families
from lsmjax.uncertainty.wald import Moments


@pytree
class Inference:
    """What to infer, on the linear scale. Arrays by row may have length 1.

    Attributes:
        alpha: One less the level.
        delta: The threshold of equivalence or non-inferiority; 0 for ordinary tests.
        sigma: The SD of a new observation, for prediction intervals only.
        intervals: The adjustment of the intervals, or None for no intervals.
        tests: The adjustment of the tests, or None for no tests.
        side: -1, 0 or 1: the alternative is less, different (or equivalent), or greater.
    """

    alpha: Array
    null: Array
    delta: Array
    sigma: Array | None
    families: Families
    intervals: str | None = static_field()
    tests: str | None = static_field()
    side: int = static_field()
    equivalence: bool = static_field()

    @property
    def needs_covariance(self) -> bool:
        """Whether an adjustment uses the correlations within each family."""
        return bool({self.intervals, self.tests} & {"mvt", "westfall"})

    def __call__(self, moments: Moments, cov: Array | None) -> tuple[dict[str, Array], Array]:
        """The table's columns, over any leading axes, and the integration error, if any."""
        xp, (estimate, se, df) = namespace(moments), moments
        if self.sigma is not None:
            se = xp.sqrt(se**2 + self.sigma**2)
            if cov is not None:
                own = xp.atleast_1d(self.sigma)
                own = (
                    gather(own, self.families.slots, axis=-1)
                    if own.shape[-1] > 1
                    else own[..., None]
                )
                cov = cov + own[..., None] ** 2 * xp.eye(cov.shape[-1], dtype=cov.dtype)
        columns = {"estimate": estimate, "se": se}
        error = xp.zeros((), estimate.dtype)
        # A row without variance has no df to speak of, and must not upset the others.
        df = xp.where(df > 0, df, 1)
        # NumPy works on a scalar ten times as fast as on an array of one.
        df = df.reshape(()) if df.size == 1 else df
        if self.intervals is not None:
            setting = self.alpha, df, self.families, cov, self.side == 0
            critical, error = critical_values(self.intervals, *setting, estimate.shape[-1])
            critical = xp.where(se > 0, critical, 0)
            unbounded = xp.full_like(estimate, xp.inf)
            columns["lower"] = -unbounded if self.side < 0 else estimate - critical * se
            columns["upper"] = unbounded if self.side > 0 else estimate + critical * se
        if self.tests is not None:
            testable = se > 0
            statistic, score = self._statistic(estimate - self.null, xp.where(testable, se, 1))
            two_sided = self.side == 0 and not self.equivalence
            score = xp.where(testable, score, 0)
            p, test_error = p_values(self.tests, score, df, self.families, cov, two_sided)
            if self.families.across is not None:
                p = adjusted_p(self.families.cross_adjust, p, self.families.across)
            columns["statistic"] = xp.where(testable, statistic, xp.nan)
            columns["p_value"] = xp.where(testable, p, xp.nan)
            error = xp.maximum(error, test_error)
        return columns, error

    def _statistic(self, distance: Array, se: Array) -> tuple[Array, Array]:
        """The t ratio, and the same oriented so that large is significant."""
        if self.equivalence:
            statistic = (namespace(distance).abs(distance) - self.delta) / se
            return statistic, -statistic
        statistic = (distance + self.side * self.delta) / se
        return statistic, self.side * statistic if self.side else abs(statistic)


def padded_rows(column: Array, count: int) -> Array:
    """A column of `count` rows along its last axis, in a bucketed length; one for all stays so."""
    by_row = column.shape[-1] > 1 or count == 1
    return pad_edge(column, bucket_length(count, ROW_BUCKET), axis=-1) if by_row else column


def _padded(
    inference: Inference, moments: Moments, cov: Array | None, /
) -> tuple[Inference, Moments, Array | None]:
    count = moments.estimate.shape[-1]
    families = inference.families.padded(bucket_length(count, ROW_BUCKET))
    null, df = (padded_rows(column, max(count, 2)) for column in (inference.null, moments.df))
    moments = Moments(padded_rows(moments.estimate, count), padded_rows(moments.se, count), df)
    sigma = inference.sigma
    sigma = sigma if sigma is None or not sigma.ndim else padded_rows(sigma, max(count, 2))
    return dataclasses.replace(inference, null=null, sigma=sigma, families=families), moments, cov


def _costs(inference: Inference, moments: Moments, cov: Array | None, /) -> tuple[float, float]:
    """The work of running in NumPy, and that of compiling."""
    work, compilation = 30 * (CALL_WORK + moments.estimate.size), COMPILATION_WORK
    # A quantile takes several tails, but only for each distinct df.
    for method, count, passes in (
        (inference.tests, moments.estimate.size, 1),
        (inference.intervals, max(moments.df.size, inference.families.size.size), 5),
    ):
        if method is not None:
            own = adjustment_cost(method, count, passes, moments.df, inference.families, cov)
            work, compilation = work + own[0], compilation + own[1]
    return work, compilation


def _infer(
    inference: Inference, moments: Moments, cov: Array | None, /
) -> tuple[dict[str, Array], Array]:
    return inference(moments, cov)


infer = Kernel(_infer, _costs, _padded)
