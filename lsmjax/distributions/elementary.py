"""Small elementwise functions that keep their values and derivatives where plain formulas fail.

Where `where` chooses between two formulas, each gets a harmless input at the entries that it does
not serve. Otherwise its NaN there would spoil JAX's derivative of the other.
"""

import math
from collections.abc import Sequence

import numpy as np

from lsmjax.engine.arrays import Array, Numbers, namespace
from lsmjax.engine.operations import erfc

# Below this size of x, log(1 + x) / x comes from its Taylor series.
_MAX_LOG1P_SERIES_INPUT = 0.01
# Below this size of x, (exp(x) - 1) / x comes from its Taylor series.
_MAX_EXPM1_SERIES_INPUT = 0.1
# Stirling's series is accurate only at a large x, so it is evaluated at x plus this.
_STIRLING_SHIFT = 8
# The coefficients of 1/x, 1/x^3, 1/x^5, ... in Stirling's series for log Gamma(x).
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def positive_or_nan(df: Array) -> Array:
    """Return degrees of freedom, with NaN in place of any that are not positive."""
    xp = namespace(df)
    return xp.where(df > 0, df, xp.nan)


def at_most(x: Array, limit: Numbers) -> Array:
    """Return min(x, limit). At a tie this keeps the whole derivative of x, which JAX's halves."""
    xp = namespace(x, limit)
    if xp is np:
        return np.minimum(x, limit)
    return xp.where(x > limit, limit, x)


def at_least(x: Array, limit: float) -> Array:
    """Return max(x, limit). At a tie this keeps the whole derivative of x, which JAX's halves."""
    return -at_most(-x, -limit)


def count_sides(two_sided: bool) -> int:
    """Return the number of tails that a test has."""
    if two_sided:
        return 2
    return 1


def polynomial(coefficients: Sequence[Numbers], x: Array) -> Array:
    """Evaluate c[0] + c[1] x + c[2] x^2 + ... by Horner's rule, for two or more coefficients."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def log1p_ratio(x: Array) -> Array:
    """Return log(1 + x) / x, which is 1 at x = 0."""
    xp = namespace(x)
    is_small = xp.abs(x) < _MAX_LOG1P_SERIES_INPUT
    small_x = xp.where(is_small, x, 0)
    large_x = xp.where(is_small, 1, x)
    series = polynomial([(-1) ** n / (n + 1) for n in range(7)], small_x)
    return xp.where(is_small, series, xp.log1p(large_x) / large_x)


def expm1_ratio(x: Array) -> Array:
    """Return (exp(x) - 1) / x, which is 1 at x = 0."""
    xp = namespace(x)
    is_small = xp.abs(x) < _MAX_EXPM1_SERIES_INPUT
    small_x = xp.where(is_small, x, 0)
    large_x = xp.where(is_small, 1, x)
    # A longer series and `exp` are quicker than `expm1`.
    series = polynomial([1 / math.factorial(n + 1) for n in range(9)], small_x)
    return xp.where(is_small, series, (xp.exp(large_x) - 1) / large_x)


def stirling_error(inverse_x: Array) -> Array:
    """Return the error of Stirling's formula, from 1 / x so that x may be infinite.

    The error is e(x) = log Gamma(x) - ((x - 1/2) log x - x + log(2 pi) / 2). Stirling's series
    gives e(x + n), and Gamma(x + 1) = x Gamma(x) brings it back down:

        e(x) = e(x + n) + (x + n - 1/2) log(1 + n/x) - n - sum(log(1 + j/x) for j = 1, ..., n - 1)
    """
    xp = namespace(inverse_x)
    n = _STIRLING_SHIFT
    inverse_shifted = inverse_x / (1 + n * inverse_x)
    rising_product = math.prod(1 + j * inverse_x for j in range(1, n))
    log_power = (n + (n - 0.5) * n * inverse_x) * log1p_ratio(n * inverse_x)
    series = inverse_shifted * polynomial(_STIRLING_SERIES, inverse_shifted * inverse_shifted)
    return series + (log_power - n) - xp.log(rising_product)


def normal_sf(x: Array) -> Array:
    """Return the upper tail of the standard normal distribution, P(Z > x)."""
    return erfc(x * math.sqrt(0.5)) / 2


def correlation_rounding(corr: Array) -> float:
    """Return the size below which a correlation, or its distance from 1, is put down to rounding.

    It depends only on the dtype of `corr`.
    """
    if corr.dtype.itemsize < 8:
        return 1e-6
    return 1e-13
