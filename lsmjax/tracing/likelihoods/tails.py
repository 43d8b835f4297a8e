"""The tails of distributions, from which truncated, censored and folded means follow.

The upper tail of Y at t has the probability P(Y > t) and the *partial mean* E(Y; Y > t), which is
the integral of y dF(y) above t. The lower tail is the rest. Each is computed directly, so that a
small one keeps its digits.

For a positive Y the partial mean is E(Y) P(Y* > t), where Y* has the size-biased density
y f(y) / E(Y). In most families Y* is another member of the family.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc, erfc, gammainc, gammaincc, gammaln

from lsmjax.engine.arrays import Array
from lsmjax.tracing.likelihoods.distribution import Distribution, UnknownMeanError
from lsmjax.tracing.likelihoods.named_families import FAMILY_MEANS

# The relative step of a central difference in a shape parameter.
_DIFFERENCE_STEP = 1e-5


class Tail(NamedTuple):
    """One tail of a distribution.

    Attributes:
        probability: The chance of a value in it.
        partial_mean: Its share of the mean.
    """

    probability: Array
    partial_mean: Array


@jax.custom_jvp
def _incomplete_beta(a: Array, b: Array, x: Array) -> Array:
    """Return the beta distribution function. JAX's own has no derivative in a or b."""
    return betainc(a, b, x)


@_incomplete_beta.defjvp
def _incomplete_beta_rule(
    primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    a, b, x = primals
    a_tangent, b_tangent, x_tangent = tangents
    value, change = jax.jvp(functools.partial(betainc, a, b), (x,), (x_tangent,))
    up = 1 + _DIFFERENCE_STEP
    down = 1 - _DIFFERENCE_STEP
    a_slope = (betainc(a * up, b, x) - betainc(a * down, b, x)) / (2 * _DIFFERENCE_STEP * a)
    b_slope = (betainc(a, b * up, x) - betainc(a, b * down, x)) / (2 * _DIFFERENCE_STEP * b)
    return value, change + a_slope * a_tangent + b_slope * b_tangent


def _beta_probability(x: Array, is_upper: bool, a: Array, b: Array) -> Array:
    a, b, x = jnp.broadcast_arrays(a, b, x)
    if is_upper:
        return _incomplete_beta(b, a, 1 - x)
    return _incomplete_beta(a, b, x)


def _gamma_probability(x: Array, is_upper: bool, shape: Array | float) -> Array:
    if is_upper:
        return gammaincc(shape, x)
    return gammainc(shape, x)


def _normal_survival(z: Array) -> Array:
    return erfc(z / math.sqrt(2)) / 2


def _normal_upper_tail(z: Array) -> Tail:
    return Tail(_normal_survival(z), jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))


def _laplace_upper_tail(z: Array) -> Tail:
    distance = jnp.where(z >= 0, z, -z)
    outer_probability = jnp.exp(-distance) / 2
    probability = jnp.where(z >= 0, outer_probability, 1 - outer_probability)
    return Tail(probability, (distance + 1) * outer_probability)


def _logistic_upper_tail(z: Array) -> Tail:
    distance = jnp.abs(z)
    partial_mean = distance * jax.nn.sigmoid(-distance) + jnp.log1p(jnp.exp(-distance))
    return Tail(jax.nn.sigmoid(-z), partial_mean)


def _student_upper_tail(z: Array, df: Array) -> Tail:
    """Return the tail of Student's t. Below 1 df, only differences of partial means are finite."""
    log_peak = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(df * math.pi) / 2
    density = jnp.exp(log_peak - (df + 1) / 2 * jnp.log1p(z**2 / df))
    # At zero the beta function's argument is 1, where its slope is infinite.
    is_central = jnp.abs(z) < 1e-4
    outer_z = jnp.where(is_central, 1.0, z)
    two_sided = _beta_probability(df / (df + outer_z**2), False, df / 2, jnp.full_like(df, 0.5))
    probability = jnp.where(z > 0, two_sided / 2, 1 - two_sided / 2)
    probability = jnp.where(is_central, 0.5 - z * density, probability)
    return Tail(probability, density * (df + z**2) / (df - 1))


def _cauchy_upper_tail(z: Array) -> Tail:
    """Return the tail of a Cauchy. Only differences of its partial means have meaning."""
    return Tail(jnp.arctan2(1.0, z) / math.pi, -jnp.log1p(z**2) / (2 * math.pi))


def _symmetric_tail(
    standard_upper_tail: Callable[..., Tail],
    t: Array,
    is_upper: bool,
    loc: Array,
    scale: Array,
    *shapes: Array,
) -> Tail:
    """Return a tail of loc + scale * Z, for a Z that is symmetric about zero."""
    sign = 1 if is_upper else -1
    standard = standard_upper_tail(sign * (t - loc) / scale, *shapes)
    partial_mean = loc * standard.probability + sign * scale * standard.partial_mean
    return Tail(standard.probability, partial_mean)


def _log_normal_tail(t: Array, is_upper: bool, loc: Array, scale: Array) -> Tail:
    sign = 1 if is_upper else -1
    z = (jnp.log(t) - loc) / scale
    mean = FAMILY_MEANS["log-normal"](loc, scale)
    return Tail(_normal_survival(sign * z), mean * _normal_survival(sign * (z - scale)))


def _power_of_gamma_tail(
    t: Array, is_upper: bool, shape: Array | float, scale: Array, power: Array | float = 1.0
) -> Tail:
    """Return a tail of scale * G^(1 / power), for a standard gamma variate G and a power > 0."""
    x = (t / scale) ** power
    biased_shape = shape + 1 / power
    mean = scale * jnp.exp(gammaln(biased_shape) - gammaln(shape))
    probability = _gamma_probability(x, is_upper, shape)
    return Tail(probability, mean * _gamma_probability(x, is_upper, biased_shape))


def _inverse_gamma_tail(t: Array, is_upper: bool, shape: Array, scale: Array) -> Tail:
    mean = FAMILY_MEANS["inverse gamma"](shape, scale)
    probability = _gamma_probability(scale / t, not is_upper, shape)
    return Tail(probability, mean * _gamma_probability(scale / t, not is_upper, shape - 1))


def _beta_tail(t: Array, is_upper: bool, a: Array, b: Array) -> Tail:
    biased_probability = _beta_probability(t, is_upper, a + 1, b)
    return Tail(_beta_probability(t, is_upper, a, b), a / (a + b) * biased_probability)


def _count_tail(
    t: Array, is_upper: bool, mean: Array, probability_at: Callable[[Array, int], Array]
) -> Tail:
    """Return a tail of a count whose size-biased form, less 1, is a count of the same family.

    Args:
        t: Where the tail begins, which is not negative.
        is_upper: Whether it is the upper tail.
        mean: The mean of the count.
        probability_at: From a whole number k >= 0 to the tail's probability there. Its second
            argument is 0 for the count itself, and 1 for that other member of the family.
    """
    k = jnp.floor(t)
    biased_probability = probability_at(jnp.maximum(k - 1, 0), 1)
    biased_probability = jnp.where(k >= 1, biased_probability, float(is_upper))
    return Tail(probability_at(k, 0), mean * biased_probability)


def _poisson_tail(t: Array, is_upper: bool, mean: Array) -> Tail:
    def probability_at(k: Array, bias: int) -> Array:
        return _gamma_probability(mean, not is_upper, k + 1)

    return _count_tail(t, is_upper, mean, probability_at)


def _negative_binomial_tail(t: Array, is_upper: bool, mean: Array, concentration: Array) -> Tail:
    def probability_at(k: Array, bias: int) -> Array:
        failure = mean / (mean + concentration)
        return _beta_probability(failure, not is_upper, k + 1, concentration + bias)

    return _count_tail(t, is_upper, mean, probability_at)


def _binomial_tail(t: Array, is_upper: bool, trials: Array, p: Array) -> Tail:
    def probability_at(k: Array, bias: int) -> Array:
        remaining = trials - bias - k
        probability = _beta_probability(
            p, not is_upper, k + 1, jnp.where(remaining > 0, remaining, 1)
        )
        return jnp.where(remaining > 0, probability, float(not is_upper))

    return _count_tail(t, is_upper, trials * p, probability_at)


def _geometric_tail(t: Array, is_upper: bool, p: Array) -> Tail:
    k = jnp.floor(t)
    log_survival = k * jnp.log1p(-p)
    upper_partial_mean = (k + 1 / p) * jnp.exp(log_survival)
    if is_upper:
        return Tail(jnp.exp(log_survival), upper_partial_mean)
    return Tail(-jnp.expm1(log_survival), 1 / p - upper_partial_mean)


class _TailFormula(NamedTuple):
    """How to compute the tails of one family.

    Attributes:
        tail: From t, whether the tail is the upper one, and the family's parameters, to the tail.
        start: The lower tail is empty at this t and below, where the formula is not used.
        end: The upper tail is empty at this t and above.
    """

    tail: Callable[..., Tail]
    start: float = -math.inf
    end: float = math.inf


_TAIL_FORMULAS = {
    "normal": _TailFormula(functools.partial(_symmetric_tail, _normal_upper_tail)),
    "Laplace": _TailFormula(functools.partial(_symmetric_tail, _laplace_upper_tail)),
    "logistic": _TailFormula(functools.partial(_symmetric_tail, _logistic_upper_tail)),
    "Student t": _TailFormula(functools.partial(_symmetric_tail, _student_upper_tail)),
    "Cauchy": _TailFormula(functools.partial(_symmetric_tail, _cauchy_upper_tail)),
    "log-normal": _TailFormula(_log_normal_tail, 0),
    "gamma": _TailFormula(_power_of_gamma_tail, 0),
    "exponential": _TailFormula(
        lambda t, is_upper, scale: _power_of_gamma_tail(t, is_upper, 1.0, scale), 0
    ),
    "Weibull": _TailFormula(
        lambda t, is_upper, shape, scale: _power_of_gamma_tail(t, is_upper, 1.0, scale, shape), 0
    ),
    "half-normal": _TailFormula(
        lambda t, is_upper, scale: _power_of_gamma_tail(t, is_upper, 0.5, 2**0.5 * scale, 2.0), 0
    ),
    "inverse gamma": _TailFormula(_inverse_gamma_tail, 0),
    "beta": _TailFormula(_beta_tail, 0, 1),
    "Poisson": _TailFormula(_poisson_tail, -1),
    "negative binomial": _TailFormula(_negative_binomial_tail, -1),
    "binomial": _TailFormula(_binomial_tail, -1),
    "geometric": _TailFormula(_geometric_tail, -1),
}


def tail_at(distribution: Distribution[Array], t: Array, *, is_upper: bool) -> Tail:
    """Return the tail of a named family above t, or else the tail at and below t.

    The bound t may be infinite, and must be a whole number for a count. If the family has no mean,
    the partial mean is NaN at an infinite bound.

    Raises:
        UnknownMeanError: If there is no formula for the family's tails.
    """
    if distribution.kind not in _TAIL_FORMULAS:
        raise UnknownMeanError(
            f"lsmjax has no formula for the mean of a part of the {distribution.label}, as it has "
            f"for these families: {', '.join(_TAIL_FORMULAS)}"
        )
    formula = _TAIL_FORMULAS[distribution.kind]
    mean: Array = jnp.asarray(jnp.nan)
    if distribution.kind in FAMILY_MEANS:
        mean = FAMILY_MEANS[distribution.kind](*distribution.parameters)

    is_inside = (t > formula.start) & (t < formula.end)
    # A harmless bound stands in for one outside, or the derivatives would be NaN.
    inside = formula.tail(jnp.where(is_inside, t, 0.5), is_upper, *distribution.parameters)
    is_everything = t <= formula.start if is_upper else t >= formula.end
    probability_outside = jnp.where(is_everything, 1.0, 0.0)
    return Tail(
        jnp.where(is_inside, inside.probability, probability_outside),
        jnp.where(is_inside, inside.partial_mean, probability_outside * mean),
    )


def between(distribution: Distribution[Array], lower: Array, upper: Array) -> Tail:
    """Return the probability and the partial mean of the values with lower < Y <= upper."""
    above_lower = tail_at(distribution, lower, is_upper=True)
    above_upper = tail_at(distribution, upper, is_upper=True)
    below_lower = tail_at(distribution, lower, is_upper=False)
    below_upper = tail_at(distribution, upper, is_upper=False)
    # A difference of two tails keeps its digits only if they are the small ones.
    lies_high = above_lower.probability < 0.5
    return jax.tree.map(
        lambda high, higher, lowest, low: jnp.where(lies_high, high - higher, low - lowest),
        above_lower,
        above_upper,
        below_lower,
        below_upper,
    )
