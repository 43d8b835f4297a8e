"""The mean of each named family of distributions, as a JAX function of its parameters.

The formulas are those of Johnson, Kotz and Balakrishnan's volumes, unless another source is named.
A mean is NaN at parameters for which it does not exist.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, i0e, i1e

from lsmjax.engine.arrays import Array


def _where_it_exists(exists: Array, mean: Array) -> Array:
    return jnp.where(exists, mean, jnp.nan)


def _gamma_ratio(numerator: Array, denominator: Array) -> Array:
    """Return Gamma(numerator) / Gamma(denominator)."""
    return jnp.exp(gammaln(numerator) - gammaln(denominator))


def _half_student_mean(scale: Array, df: Array) -> Array:
    standard_mean = 2 * jnp.sqrt(df / math.pi) * _gamma_ratio((df + 1) / 2, df / 2) / (df - 1)
    return _where_it_exists(df > 1, scale * standard_mean)


def _skew_student_mean(loc: Array, scale: Array, a: Array, b: Array) -> Array:
    """Return the mean of the skew t of Jones and Faddy (2003), whose tails have 2a and 2b df."""
    ratios = _gamma_ratio(a - 0.5, a) * _gamma_ratio(b - 0.5, b)
    standard_mean = (a - b) * jnp.sqrt(a + b) * ratios / 2
    return _where_it_exists((a > 0.5) & (b > 0.5), loc + scale * standard_mean)


def _skew_normal_mean(loc: Array, scale: Array, slant: Array) -> Array:
    return loc + scale * math.sqrt(2 / math.pi) * slant / jnp.sqrt(1 + slant**2)


def _rice_mean(standardised_distance: Array, scale: Array) -> Array:
    """Return scale sqrt(pi / 2) L(-x), with L the Laguerre function of degree 1/2."""
    x = standardised_distance**2 / 2
    laguerre = (1 + x) * i0e(x / 2) + x * i1e(x / 2)
    return scale * math.sqrt(math.pi / 2) * laguerre


def _kumaraswamy_mean(a: Array, b: Array) -> Array:
    return jnp.exp(gammaln(1 + 1 / a)) * _gamma_ratio(1 + b, 1 + 1 / a + b)


def _shares(concentrations: Array) -> Array:
    return concentrations / concentrations.sum(axis=-1, keepdims=True)


# The arguments of each function are the family's parameters, in their order.
FAMILY_MEANS: dict[str, Callable[..., Array]] = {
    # On the real line.
    "normal": lambda loc, scale: loc,
    "Laplace": lambda loc, scale: loc,
    "logistic": lambda loc, scale: loc,
    "Student t": lambda loc, scale, df: _where_it_exists(df > 1, loc),
    "Gumbel": lambda loc, scale: loc + np.euler_gamma * scale,
    "Moyal": lambda loc, scale: loc + (np.euler_gamma + math.log(2)) * scale,
    "skew normal": _skew_normal_mean,
    "skew t": _skew_student_mean,
    "asymmetric Laplace": lambda loc, rate, kappa: loc + (1 / kappa - kappa) / rate,
    "ex-Gaussian": lambda loc, exponential_mean: loc + exponential_mean,
    # Positive.
    "log-normal": lambda loc, scale: jnp.exp(loc + scale**2 / 2),
    "half-normal": lambda scale: math.sqrt(2 / math.pi) * scale,
    "half t": _half_student_mean,
    "exponential": lambda scale: scale,
    "gamma": lambda shape, scale: shape * scale,
    "inverse gamma": lambda shape, scale: _where_it_exists(shape > 1, scale / (shape - 1)),
    "Weibull": lambda shape, scale: scale * jnp.exp(gammaln(1 + 1 / shape)),
    "Pareto": lambda shape, least: _where_it_exists(shape > 1, shape * least / (shape - 1)),
    "Wald": lambda unshifted_mean, shift: unshifted_mean + shift,
    "Rice": _rice_mean,
    # On an interval.
    "beta": lambda a, b: a / (a + b),
    "Kumaraswamy": _kumaraswamy_mean,
    "uniform": lambda lower, upper: (lower + upper) / 2,
    "triangular": lambda lower, mode, upper: (lower + mode + upper) / 3,
    "point mass": lambda value: value,
    # An angle has no ordinary mean, and this is its mean direction.
    "circular": lambda direction: direction,
    # Counts.
    "Bernoulli": lambda p: p,
    "binomial": lambda trials, p: trials * p,
    "beta-binomial": lambda trials, a, b: trials * (a / (a + b)),
    "Poisson": lambda mean: mean,
    "negative binomial": lambda mean, concentration: mean,
    "geometric": lambda p: 1 / p,  # The number of trials, with the first success.
    "hypergeometric": lambda good, bad, drawn: drawn * good / (good + bad),
    # Vectors, along the last axis.
    "multivariate normal": lambda loc, cholesky: loc,
    "multivariate t": lambda loc, df: _where_it_exists(df[..., None] > 1, loc),
    "Dirichlet": _shares,
    "multinomial": lambda trials, p: trials[..., None] * p,
    "Dirichlet-multinomial": lambda trials, a: trials[..., None] * _shares(a),
}
# The named families that have no mean at any parameters. A Cauchy has a location and a scale, and a
# categorical has the probabilities of its classes.
FAMILIES_WITHOUT_MEAN = ("Cauchy", "half-Cauchy", "Levy", "categorical")
# The families that are symmetric about their first parameter, and are scaled by their second.
SYMMETRIC_FAMILIES = ("normal", "Laplace", "logistic", "Student t", "Cauchy")
# The families whose first parameter is a number of trials.
FAMILIES_WITH_TRIALS = ("binomial", "beta-binomial", "multinomial", "Dirichlet-multinomial")
