"""Functions of count models that results keep. They load without the library that made the fit."""

import dataclasses

import jax.numpy as jnp

from lsmjax.engine.arrays import Array
from lsmjax.transforms.transform import Transform


@dataclasses.dataclass(frozen=True)
class NegativeBinomialLink:
    """log(mu / (mu + 1 / alpha)), or its inverse."""

    alpha: float
    inverted: bool = False

    def __call__(self, values: Array) -> Array:
        if self.inverted:
            return 1 / (self.alpha * jnp.expm1(-values))
        return -jnp.log1p(1 / (self.alpha * values))


@dataclasses.dataclass(frozen=True)
class ZeroInflatedMean:
    """From the linear predictors of the inflation and of the counts to (1 - p) * mu."""

    link: Transform

    def __call__(self, linear: Array) -> Array:
        # The logit and the probit are symmetric, and 1 - p would lose the digits of a p near 1.
        return self.link.inverse(-linear[:, :1]) * jnp.exp(linear[:, 1:])


@dataclasses.dataclass(frozen=True)
class Counts:
    """A Poisson distribution or, with a `power` p, a negative binomial of variance mu + a mu^p."""

    power: float | None = None

    def low_tail(self, log_mean: Array, alpha: Array, last: int) -> tuple[Array, Array]:
        """The probability of a count above `last`, and the part of the mean up to `last`."""
        mean = jnp.exp(log_mean)
        # P(k + 1) / P(k) is (mean + k * excess) / ((k + 1) * (1 + excess)).
        excess = 0 * mean if self.power is None else alpha * mean ** (self.power - 1)
        log_zero = -mean if self.power is None else -mean * jnp.log1p(excess) / excess
        chance, above, part = jnp.exp(log_zero), -jnp.expm1(log_zero), 0 * mean
        for k in range(last):
            chance = chance * (mean + k * excess) / ((k + 1) * (1 + excess))
            above, part = above - chance, part + (k + 1) * chance
        return above, part


@dataclasses.dataclass(frozen=True)
class TruncatedMean:
    """The mean of the counts above `truncation`, from the last two linear predictors.

    Those are the log mean before truncation, and the dispersion.
    """

    counts: Counts
    truncation: int = 0

    def __call__(self, linear: Array) -> Array:
        above, part = self.counts.low_tail(linear[:, -2:-1], linear[:, -1:], self.truncation)
        return (jnp.exp(linear[:, -2:-1]) - part) / above


@dataclasses.dataclass(frozen=True)
class HurdleMean:
    """From the log mean and the dispersion of each part, to P(y > 0) times the mean of those y.

    Without `positive`, it gives the probability of a zero.
    """

    hurdle: Counts
    positive: TruncatedMean | None

    def __call__(self, linear: Array) -> Array:
        crossed = self.hurdle.low_tail(linear[:, :1], linear[:, 1:2], 0)[0]
        return 1 - crossed if self.positive is None else crossed * self.positive(linear)
