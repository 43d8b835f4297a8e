"""The links and the mean functions of count models.

A mean function takes a model's linear predictors, of shape (rows, linear predictors), and returns
its predictions, of shape (rows, 1). Results keep these functions, so they are small classes that
can be stored, and that load without the library that made the fit.
"""

import dataclasses

import jax.numpy as jnp

from lsmjax.engine.arrays import Array
from lsmjax.transforms.transform import Transform


@dataclasses.dataclass(frozen=True)
class NegativeBinomialLink:
    """The negative binomial's canonical link, log(mu / (mu + 1 / alpha)), or its inverse.

    Attributes:
        alpha: The dispersion, in the variance mu + alpha mu^2.
        inverted: Whether this is the inverse, from the linear predictor to the mean mu.
    """

    alpha: float
    inverted: bool = False

    def __call__(self, values: Array) -> Array:
        """Apply the link, or its inverse, to each value."""
        if self.inverted:
            return 1 / (self.alpha * jnp.expm1(-values))
        return -jnp.log1p(1 / (self.alpha * values))


@dataclasses.dataclass(frozen=True)
class ZeroInflatedMean:
    """The mean (1 - p) mu of counts that have the mean mu, and extra zeros with probability p.

    Attributes:
        link: The link of p, which is the logit or the probit.
    """

    link: Transform

    def __call__(self, linear_predictors: Array) -> Array:
        """Return the mean, from the two columns link(p) and log(mu)."""
        linked_inflation = linear_predictors[:, :1]
        log_mean = linear_predictors[:, 1:]
        # The logit and the probit are symmetric, and 1 - p would lose the digits of a p near 1.
        return self.link.inverse(-linked_inflation) * jnp.exp(log_mean)


@dataclasses.dataclass(frozen=True)
class CountDistribution:
    """A Poisson distribution, or a negative binomial one of variance mu + alpha mu^power.

    Attributes:
        power: The negative binomial's power, or None for the Poisson.
    """

    power: float | None = None

    def split_at(self, log_mean: Array, alpha: Array, cutoff: int) -> tuple[Array, Array]:
        """Split the distribution of a count Y at a cutoff.

        With the excess e = variance / mu - 1, the probabilities follow the recursion
        P(k + 1) = P(k) (mu + k e) / ((k + 1) (1 + e)).

        Args:
            log_mean: The log of the mean mu, in each row.
            alpha: The dispersion in each row, which a Poisson distribution ignores.
            cutoff: The largest count of the lower part.

        Returns:
            P(Y > cutoff), and the lower part's share of the mean: the sum of k P(k) up to cutoff.
        """
        mean = jnp.exp(log_mean)
        excess: Array
        if self.power is None:
            excess = 0 * mean
            log_prob_zero = -mean
        else:
            excess = alpha * mean ** (self.power - 1)
            log_prob_zero = -mean * jnp.log1p(excess) / excess
        probability = jnp.exp(log_prob_zero)
        prob_above = -jnp.expm1(log_prob_zero)
        mean_below = 0 * mean
        for k in range(cutoff):
            probability = probability * (mean + k * excess) / ((k + 1) * (1 + excess))
            prob_above = prob_above - probability
            mean_below = mean_below + (k + 1) * probability
        return prob_above, mean_below


@dataclasses.dataclass(frozen=True)
class TruncatedMean:
    """The mean E(Y | Y > truncation) of counts that are seen only above some number.

    Attributes:
        counts: The distribution of Y before truncation.
        truncation: The largest count that cannot be seen.
    """

    counts: CountDistribution
    truncation: int = 0

    def __call__(self, linear_predictors: Array) -> Array:
        """Return the mean, from the last two columns: the untruncated log mean, and alpha."""
        log_mean = linear_predictors[:, -2:-1]
        alpha = linear_predictors[:, -1:]
        prob_above, mean_below = self.counts.split_at(log_mean, alpha, self.truncation)
        return (jnp.exp(log_mean) - mean_below) / prob_above


@dataclasses.dataclass(frozen=True)
class HurdleMean:
    """The mean P(Y > 0) E(Y | Y > 0) of a hurdle model, or else its probability of a zero.

    Attributes:
        hurdle: The distribution whose probability of a zero is the model's.
        positive: The mean of the positive counts, or None to predict the probability of a zero.
    """

    hurdle: CountDistribution
    positive: TruncatedMean | None

    def __call__(self, linear_predictors: Array) -> Array:
        """Predict from the hurdle's log mean and alpha, followed by the positive counts' two."""
        log_mean = linear_predictors[:, :1]
        alpha = linear_predictors[:, 1:2]
        prob_positive, _ = self.hurdle.split_at(log_mean, alpha, 0)
        if self.positive is None:
            return 1 - prob_positive
        return prob_positive * self.positive(linear_predictors)
