"""The distributions that `fit_mixed` can give a response.

To add one, write its log density, with all its constants, and list it in `FAMILIES`. Each function
takes the response y, its mean mu, and the dispersion. A family with a probability in place of a
mean gets a `Probability`. Everything else, the derivatives included, follows. Use `gammaln`
for the data alone, and the functions of `log_gamma.py` for whatever depends on a parameter.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from lsmjax.engine.arrays import Array
from lsmjax.fitting.mixed.log_gamma import log_gamma, log_rising_factorial


class Probability(NamedTuple):
    """A probability p with q = 1 - p, which is computed apart so that it keeps its digits.

    Attributes:
        p: The probability of a success.
        q: That of a failure.
        trials: The number of trials.
    """

    p: Array
    q: Array
    trials: Array


def gaussian(y: Array, mu: Array, sd: Array) -> Array:
    """The normal distribution."""
    return -(((y - mu) / sd) ** 2) / 2 - jnp.log(sd) - np.log(2 * np.pi) / 2


def poisson(y: Array, mu: Array, _: None) -> Array:
    """Counts whose variance is mu."""
    return y * jnp.log(mu) - mu - gammaln(y + 1)


def nbinom2(y: Array, mu: Array, theta: Array) -> Array:
    """Negative binomial counts whose variance is mu + mu^2 / theta."""
    arrangements = log_rising_factorial(theta, y) - gammaln(y + 1)
    return arrangements + y * jnp.log(mu / theta) - (y + theta) * jnp.log1p(mu / theta)


def nbinom1(y: Array, mu: Array, phi: Array) -> Array:
    """Negative binomial counts whose variance is mu (1 + phi)."""
    return nbinom2(y, mu, mu / phi)


def gamma(y: Array, mu: Array, shape: Array) -> Array:
    """Positive numbers whose variance is mu^2 / shape."""
    rate = shape / mu
    return shape * jnp.log(rate) + (shape - 1) * jnp.log(y) - rate * y - log_gamma(shape)


def binomial(y: Array, chance: Probability, _: None) -> Array:
    """The number of successes in independent trials."""
    failures = chance.trials - y
    return _log_choose(chance.trials, y) + y * jnp.log(chance.p) + failures * jnp.log(chance.q)


def beta_binomial(y: Array, chance: Probability, precision: Array) -> Array:
    """The number of successes in trials whose probability is Beta(a, b), with a + b = precision."""
    a = chance.p * precision
    b = chance.q * precision
    failures = chance.trials - y
    # This is log B(a + y, b + failures) - log B(a, b).
    log_beta_ratio = (
        log_rising_factorial(a, y)
        + log_rising_factorial(b, failures)
        - log_rising_factorial(precision, chance.trials)
    )
    return _log_choose(chance.trials, y) + log_beta_ratio


def beta(y: Array, mean: Probability, precision: Array) -> Array:
    """Proportions that are Beta(a, b), with a + b = precision."""
    a = mean.p * precision
    b = mean.q * precision
    return (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y) - _log_beta(a, b)


def _log_beta(a: Array, b: Array) -> Array:
    return log_gamma(a) + log_gamma(b) - log_gamma(a + b)


def _log_choose(n: Array, k: Array) -> Array:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


class Support(NamedTuple):
    """The responses that a family can have.

    Attributes:
        description: What they are, as a plural for messages.
        contains: From the responses and the numbers of trials to a mask of those that are allowed.
        typical: One that is allowed.
    """

    description: str
    contains: Callable[[np.ndarray, np.ndarray], np.ndarray]
    typical: float = 1.0


REAL = Support("finite numbers", lambda y, trials: np.isfinite(y))
POSITIVE = Support("positive numbers", lambda y, trials: np.isfinite(y) & (y > 0))
COUNTS = Support("whole numbers from 0 up", lambda y, trials: (y >= 0) & (y % 1 == 0))
POSITIVE_COUNTS = Support("whole numbers from 1 up", lambda y, trials: (y > 0) & (y % 1 == 0))
SUCCESSES = Support(
    "whole numbers from 0 to the number of trials",
    lambda y, trials: (y >= 0) & (y <= trials) & (y % 1 == 0),
)
PROPORTIONS = Support("strictly between 0 and 1", lambda y, trials: (y > 0) & (y < 1), 0.5)


@dataclasses.dataclass(frozen=True)
class Family:
    """A distribution of the response.

    Attributes:
        log_density: From the response, the mean and the dispersion to each row's log density.
        link: The default link.
        support: The responses that it can have.
        dispersion: What its dispersion is called, if it has one. That is modelled on the log scale.
        start: From the responses and rough fitted means to a starting value of the dispersion.
        weight_power: If a prior weight divides the variance, the power of the weight that
            multiplies the dispersion. Otherwise a weight multiplies the log density.
    """

    log_density: Callable[[Array, Any, Any], Array]
    link: str
    support: Support
    dispersion: str | None = None
    start: Callable[[np.ndarray, np.ndarray], float] = lambda y, mu: 2.0
    weight_power: float | None = None

    @property
    def has_probability(self) -> bool:
        """Whether its mean is a probability."""
        return self.support in (SUCCESSES, PROPORTIONS)

    @property
    def is_discrete(self) -> bool:
        """Whether it is a distribution of counts."""
        return self.support in (COUNTS, POSITIVE_COUNTS, SUCCESSES)

    @property
    def is_truncated(self) -> bool:
        """Whether it is `log_density` given that the count is not 0."""
        return self.support is POSITIVE_COUNTS


def _root_mean_square(y: np.ndarray, mu: np.ndarray) -> float:
    return float(np.sqrt(np.mean((y - mu) ** 2)))


FAMILIES = {
    "gaussian": Family(gaussian, "identity", REAL, "residual SD", _root_mean_square, -0.5),
    "binomial": Family(binomial, "logit", SUCCESSES),
    "beta-binomial": Family(beta_binomial, "logit", SUCCESSES, "precision", lambda y, mu: 10.0),
    "poisson": Family(poisson, "log", COUNTS),
    "truncated-poisson": Family(poisson, "log", POSITIVE_COUNTS),
    "nbinom2": Family(nbinom2, "log", COUNTS, "theta"),
    "truncated-nbinom2": Family(nbinom2, "log", POSITIVE_COUNTS, "theta"),
    "nbinom1": Family(nbinom1, "log", COUNTS, "phi"),
    "gamma": Family(gamma, "log", POSITIVE, "shape", weight_power=1.0),
    "beta": Family(beta, "logit", PROPORTIONS, "precision", lambda y, mu: 5.0),
}
