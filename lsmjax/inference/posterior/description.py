"""Summaries of draws, which lie along the last axis."""

import dataclasses
from typing import Self

import numpy as np
from scipy.special import ndtri

from lsmjax.engine.arrays import Array, namespace, pytree, static_field
from lsmjax.engine.control_flow import cond
from lsmjax.engine.errors import LsmjaxError
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.back_transform import BackTransform
from lsmjax.inference.posterior.sorting import quantile, sort

# The relative error that a variance may have.
_ROUNDING = 2e-13


@pytree
class Description:
    """What to report of each row's draws.

    Attributes:
        noise: For prediction intervals, a residual to add to each draw.
        delta: The half-width around the null for `prob_within`, if that is wanted.
        interval: `"hdi"`, `"eti"`, or None for no interval.
        simultaneous: Whether the limits are a joint band for each family.
        tests: Whether to report probabilities.
        reuse: Whether the values may be sorted where they lie.
    """

    back: BackTransform
    noise: Array | None
    delta: Array | None
    level: float = static_field()
    point: str = static_field()
    interval: str | None = static_field()
    simultaneous: bool = static_field()
    tests: bool = static_field()
    reuse: bool = static_field(default=False)

    @classmethod
    def of(cls, analysis: Analysis, count: int) -> Self:
        """What the settings ask of `count` draws."""
        settings, adjust, (intervals, tests) = analysis.settings, analysis.adjust, analysis.infer
        if adjust not in (None, "none", "simultaneous"):
            raise LsmjaxError(
                f"adjust={adjust!r} has no meaning for posterior draws. Use "
                "adjust='simultaneous' for a joint band, or wald() for a normal approximation."
            )
        if settings.side or settings.interval == "confidence":
            raise LsmjaxError(
                "side= and interval='confidence' have no meaning for posterior draws. test() gives "
                "prob_greater, and with delta= prob_within; intervals are 'hdi' or 'eti'."
            )
        if settings.interval in ("percentile", "bca"):
            raise LsmjaxError(f"interval={settings.interval!r} is for lsm.bootstrap. Use 'eti'.")
        sigma, back = analysis.prediction_sd, analysis.back_transform
        for spread in (sigma, back.sigma):
            if spread is not None and spread.size not in (1, count):
                raise LsmjaxError(
                    f"sigma has {spread.size} draws, not {count}. Pass its own as sigma=."
                )
        return cls(
            back,
            None if sigma is None else sigma * _residuals(count),
            np.asarray(settings.delta) if settings.delta else None,
            analysis.level,
            settings.point or "median",
            ("eti" if settings.interval == "eti" else "hdi") if intervals else None,
            adjust == "simultaneous" and intervals,
            tests,
        )

    def by_row(self, analysis: Analysis) -> np.ndarray:
        """What a call needs of each row, besides its draws: the null."""
        return np.broadcast_to(analysis.null, analysis.estimand.chain.size)

    def with_sigma(self, sigma: Array) -> Self:
        """With each draw's own residual SD, in place of 1."""
        noise = None if self.noise is None else self.noise * sigma
        return dataclasses.replace(self, back=self.back.with_sigma(sigma), noise=noise)

    def shown(self, values: Array) -> Array:
        """Each draw on the scale shown."""
        return self.back(values if self.noise is None else values + self.noise)

    def __call__(self, values: Array, null: Array) -> tuple[dict[str, Array], Array, Array]:
        """The table's columns; then the draws on the scale shown, as they come and by `sort`.

        With `reuse`, each row's values may be left in another order.
        """
        shown = self.shown(values)
        mean, se = _moments(shown)
        ordered = sort(shown, 1 - self.level, self.reuse)
        columns = {"estimate": mean if self.point == "mean" else quantile(ordered, 0.5), "se": se}
        if self.interval is not None:
            columns["lower"], columns["upper"] = self._limits(ordered)
        if self.tests:
            distance = values - null[:, None]
            columns["prob_greater"] = (distance > 0).mean(axis=-1, dtype=values.dtype)
            if self.delta is not None:
                within = namespace(distance).abs(distance) < self.delta
                columns["prob_within"] = within.mean(axis=-1, dtype=values.dtype)
        return columns, shown, ordered

    def _limits(self, ordered: Array) -> tuple[Array, Array]:
        xp, count = namespace(ordered), ordered.shape[-1]
        if self.interval == "eti":
            return quantile(ordered, (1 - self.level) / 2), quantile(ordered, (1 + self.level) / 2)
        steps = min(max(round(count * self.level), 1), count - 1)
        lows, highs = ordered[..., : count - steps], ordered[..., steps:]
        start = xp.argmin(highs - lows, axis=-1)[..., None]
        lower, upper = (xp.take_along_axis(end, start, axis=-1)[..., 0] for end in (lows, highs))
        return lower, upper


def _moments(draws: Array) -> tuple[Array, Array]:
    """The mean and the SD. A second pass, about the mean, is made if the first lost digits."""
    xp, count = namespace(draws), draws.shape[-1]

    def one_pass(values: Array, origin: Array | float) -> tuple[Array, Array]:
        shift = xp.einsum("...i->...", values) / count
        return origin + shift, (xp.vecdot(values, values) - count * shift**2) / (count - 1)

    rough, spread = first = one_pass(draws, 0.0)
    kept = (xp.finfo(draws.dtype).eps * (rough**2 + spread) < _ROUNDING * spread).all()
    mean, variance = cond(
        xp, kept, lambda: first, lambda: one_pass(draws - rough[..., None], rough)
    )
    return mean, xp.where(variance <= 0, 0, xp.sqrt(xp.where(variance <= 0, 1, variance)))


def _residuals(count: int) -> np.ndarray:
    """Normal quantiles in a fixed random order, so that a table always prints the same."""
    return ndtri((np.random.default_rng(0).permutation(count) + 0.5) / count)
