"""Summaries of bootstrap refits and simulations: the fit's estimate, percentiles and p-values."""

import dataclasses
from typing import Self

import numpy as np
import scipy.special

from lsmjax.engine.arrays import Array, namespace, pytree, static_field
from lsmjax.engine.blocks import block_length, block_slices
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.operations import special_functions
from lsmjax.engine.precision import cast_floats, float64
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.posterior.description import Description
from lsmjax.inference.posterior.sorting import sort
from lsmjax.uncertainty.draws import Draws
from lsmjax.uncertainty.replicates import Replicates


def describe(analysis: Analysis, draws: Draws) -> Description:
    """What the settings ask of a result's own draws."""
    kind = Percentiles if draws.is_replicated else Description
    return kind.of(analysis, draws.count)


@pytree
class Percentiles(Description):
    """What to report of each row's replicates. A p-value is the level whose limit is the null.

    Attributes:
        corrected: Whether the percentiles are bias-corrected and accelerated (BCa).
        side: -1, 0 or 1: the alternative is less, different (or equivalent), or greater.
        p_values: Whether to report them.
    """

    corrected: bool = static_field(default=False)
    side: int = static_field(default=0)
    p_values: bool = static_field(default=False)

    @classmethod
    def of(cls, analysis: Analysis, count: int) -> Self:
        settings, replicates = analysis.settings, replicates_of(analysis)
        corrected, side = settings.interval == "bca", settings.side or 0
        if settings.point or settings.diagnostics or settings.interval == "hdi":
            raise LsmjaxError(
                f"point=, diagnostics= and interval='hdi' have no meaning for {replicates.noun}. "
                "The estimate is the fit's own, and intervals are 'percentile' or 'bca'."
            )
        if corrected and replicates.resampling is None:
            raise LsmjaxError("interval='bca' needs the refits of one lsm.bootstrap. Leave it out.")
        if analysis.adjust == "simultaneous" and (corrected or side):
            raise LsmjaxError(
                "A simultaneous band stretches two-sided percentile limits. Leave out side= and "
                "interval='bca', or choose another adjustment."
            )
        interval = "prediction" if settings.interval == "prediction" else None
        plain = analysis.replace(settings=settings.replace(side=None, interval=interval))
        common = Description.of(plain, count)
        own: dict = {"interval": common.interval and "eti", "tests": False}
        return cls(**vars(common) | own, corrected=corrected, side=side, p_values=common.tests)

    def by_row(self, analysis: Analysis) -> np.ndarray:
        """The null; then the estimate and its acceleration, on the linear scale and as shown."""
        replicates, chain = replicates_of(analysis), analysis.estimand.chain
        anchors = replicates.anchors[: None if self.corrected else 1]
        failed = np.isnan(anchors).any(axis=1)
        anchors = np.where(failed[:, None], anchors[0], anchors)
        back, sigma, parts = self.back, analysis.estimates.sigma, []
        if back.sigma is not None and sigma is not None:
            back = back.with_sigma(np.asarray(replicates.own_sigma(sigma).value))
        for span in block_slices(chain.size, block_length(chain.size, 8 * len(anchors))):
            block = chain.restrict(np.arange(span.start, span.stop))
            with float64(), np.errstate(all="ignore"):
                if self.corrected:
                    linear = Draws(anchors).values(block).astype(float)
                else:
                    linear = replicates.typical(block)[:, None]
                scales = linear, np.asarray(cast_floats(back, np.float64)(linear))
                parts.append(np.hstack([_anchored(values, replicates) for values in scales]))
        return np.column_stack([super().by_row(analysis), np.vstack(parts)])

    def __call__(self, values: Array, null: Array) -> tuple[dict[str, Array], Array, Array]:
        null, linear, acceleration, estimate, shown_acceleration = null.T
        columns, shown, ordered = super().__call__(values, null)
        columns["estimate"] = estimate
        if self.interval is not None and (self.corrected or self.side):
            correction = _Correction.of(shown, estimate, shown_acceleration, self.corrected)
            columns["lower"], columns["upper"] = self._corrected_limits(shown, correction)
        if self.p_values:
            correction = _Correction.of(values, linear, acceleration, self.corrected)
            p = self._p_values(values, null, correction)
            # A row that is the same in every replicate, but for rounding, has nothing to test.
            xp = namespace(values)
            rounding = 1e3 * xp.finfo(values.dtype).eps * abs(linear)
            columns["p_value"] = xp.where(xp.ptp(values, axis=-1) > rounding, p, xp.nan)
        return columns, shown, ordered

    def _corrected_limits(self, shown: Array, correction: "_Correction") -> tuple[Array, Array]:
        xp, ordered, tail = (
            namespace(shown),
            sort(shown),
            (1 - self.level) / (1 if self.side else 2),
        )
        lower, upper = (_quantiles(ordered, correction.moved(p)) for p in (tail, 1 - tail))
        if not self.side:
            return lower, upper
        # The side is that of the linear scale, and its open end is the edge of the range.
        far = self.back.with_sigma(None)(xp.full(1, self.side * np.inf, shown.dtype))
        near = self.back.with_sigma(None)(xp.asarray([0.5, 0.6], shown.dtype))
        upwards = (near[1] > near[0]) == (self.side > 0)
        return xp.where(upwards, lower, far), xp.where(upwards, far, upper)

    def _p_values(self, values: Array, null: Array, correction: "_Correction") -> Array:
        xp, count = namespace(values), values.shape[-1]

        def tail(side: int, margin: Array | float) -> Array:
            """Against the alternative on that side. The data count as one more replicate."""
            beyond = (side * (values - (null - side * margin)[:, None]) <= 0).sum(axis=-1)
            share = ((beyond + 1) / (count + 1)).astype(values.dtype)
            nominal = correction.nominal(share if side > 0 else 1 - share)
            return nominal if side > 0 else 1 - nominal

        if self.side:
            return tail(self.side, 0.0 if self.delta is None else self.delta)
        if self.delta is not None:
            return xp.maximum(tail(1, self.delta), tail(-1, self.delta))
        return xp.minimum(2 * xp.minimum(tail(1, 0.0), tail(-1, 0.0)), 1)


@dataclasses.dataclass(frozen=True)
class _Correction:
    """Efron's (1987) bias correction and acceleration of each row; both 0 for plain percentiles."""

    bias: Array
    acceleration: Array

    @classmethod
    def of(cls, values: Array, estimate: Array, acceleration: Array, wanted: bool) -> Self:
        xp, count = namespace(values), values.shape[-1]
        if not wanted:
            return cls(xp.zeros_like(estimate), xp.zeros_like(estimate))
        # A statistic of counts often ties with the estimate, but for the refits' rounding.
        distance, tie = values - estimate[:, None], 1e-7 * values.std(axis=-1, keepdims=True)
        below = ((distance < -tie).sum(axis=-1) + (distance <= tie).sum(axis=-1)) / (2 * count)
        share = xp.clip(below, 0.5 / count, 1 - 0.5 / count).astype(values.dtype)
        return cls(special_functions(namespace(values)).ndtri(share), acceleration)

    def moved(self, nominal: float) -> Array:
        """The percentile that takes the place of a nominal one."""
        xp, z = namespace(self.bias), self.bias + float(scipy.special.ndtri(nominal))
        return special_functions(xp).ndtr(
            self.bias + z / xp.maximum(1 - self.acceleration * z, 1e-9)
        )

    def nominal(self, share: Array) -> Array:
        """The inverse of `moved`."""
        xp = namespace(share)
        z = xp.clip(special_functions(xp).ndtri(share), -8, 8) - self.bias
        return special_functions(xp).ndtr(
            z / xp.maximum(1 + self.acceleration * z, 1e-9) - self.bias
        )


def _quantiles(ordered: Array, probability: Array) -> Array:
    """As `quantile`, at a probability for each row."""
    xp, last = namespace(ordered, probability), ordered.shape[-1] - 1
    position = probability[:, None] * last
    below = xp.clip(xp.nan_to_num(position).astype(np.int32), 0, last - 1)
    low, high = (xp.take_along_axis(ordered, index, axis=-1) for index in (below, below + 1))
    return (low + (position - below).astype(ordered.dtype) * (high - low))[:, 0]


def _anchored(values: np.ndarray, replicates: Replicates) -> np.ndarray:
    """Each row's estimate and acceleration, from its values at the anchors."""
    acceleration = np.zeros(len(values))
    if values.shape[1] > 1 and replicates.resampling is not None:
        parts = replicates.resampling.fold_influences(values[:, 1:] - values[:, :1])
        acceleration = np.nan_to_num((parts**3).sum(axis=1) / (6 * (parts**2).sum(axis=1) ** 1.5))
    return np.column_stack([values[:, 0], acceleration])


def replicates_of(analysis: Analysis) -> Replicates:
    """The draws of an analysis that has `Percentiles`."""
    replicates = analysis.estimates.uncertainty
    assert isinstance(replicates, Replicates)
    return replicates
