"""The F distribution, for any positive df. An infinite `df2` gives chi-square over `df1`.

The density of log F is log-concave, with its mode at zero. The *outer tail* of a value f is the one
that leads away from the mode: the lower tail if f < 1, and otherwise the upper. It is integrated
as far as it matters, so both tails keep their relative accuracy.

The formulas use a = 2 / df1 and b = 2 / df2, which are finite even when a df is not.
"""

import math

import numpy as np

from lsmjax.distributions.elementary import at_most, log1p_ratio, positive_or_nan, stirling_error
from lsmjax.distributions.quadrature import graded_rule, sum_over_rule
from lsmjax.distributions.roots import (
    RootSearch,
    fill_support_ends,
    find_root,
    interior_probability,
)
from lsmjax.engine.arrays import Array, Numbers, namespace
from lsmjax.engine.control_flow import fold, stop_gradient
from lsmjax.engine.operations import as_float_arrays

# The quadrature nodes along a tail.
_NODE_COUNT = 64
# The integral ends where the log density has fallen by this much, to about 2e-15 of its start.
_NEGLIGIBLE_LOG_DROP = 34.0
# The least and the greatest log of the distance, in log f, at which that end is sought.
_LOG_LENGTH_RANGE = (-16.0, 10.0)
# This many bisections find that distance to about 10%, which is all that the quadrature needs.
_BISECTION_COUNT = 8


def f_sf(f: Numbers, df1: Numbers, df2: Numbers) -> Array:
    """Return the upper tail, P(F > f). The arguments broadcast, and invalid df give NaN."""
    f, df1, df2 = as_float_arrays(f, df1, df2)
    xp = namespace(f)
    is_at_end = (f <= 0) | (f == xp.inf)
    log_f = xp.log(xp.where(is_at_end, 1, f))
    outer_tail = xp.exp(_log_outer_tail(log_f, 2 / positive_or_nan(df1), 2 / positive_or_nan(df2)))
    # Adding 0 * outer_tail keeps the NaN of invalid df.
    tail_at_end = (f <= 0) + 0 * outer_tail
    return xp.where(is_at_end, tail_at_end, xp.where(log_f < 0, 1 - outer_tail, outer_tail))


def f_isf(p: Numbers, df1: Numbers, df2: Numbers) -> Array:
    """Return the f at which P(F > f) = p. The arguments broadcast."""
    p, df1, df2 = as_float_arrays(p, df1, df2)
    xp = namespace(p)
    interior_p = interior_probability(p)
    a = 2 / positive_or_nan(df1)
    b = 2 / positive_or_nan(df2)
    target = xp.arcsinh(xp.log(interior_p) - xp.log1p(-interior_p))

    # The search is in log f. It starts at the mode, and may go some way past the largest float.
    rough_sd = xp.sqrt(a + b)
    bound = xp.full_like(rough_sd, math.log(xp.finfo(p.dtype).max) + 50)
    search = RootSearch(start=0 * target * rough_sd, slope=-1 / rough_sd, lower=-bound, upper=bound)
    log_f = find_root(_quantile_residual, (target, a, b), search)
    return fill_support_ends(xp.exp(log_f), p, lowest=0)


def _quantile_residual(log_f: Array, parameters: tuple[Array, Array, Array]) -> Array:
    """Return arcsinh(log odds of the upper tail) less its target, given (target, a, b).

    The arcsinh straightens chi-square's steep tail.
    """
    xp = namespace(log_f)
    target, a, b = parameters
    log_outer_tail = _log_outer_tail(log_f, a, b)
    outer_log_odds = log_outer_tail - xp.log1p(-xp.exp(log_outer_tail))
    return xp.arcsinh(xp.where(log_f < 0, -outer_log_odds, outer_log_odds)) - target


def _log_outer_tail(log_f: Array, a: Array, b: Array) -> Array:
    """Return log P(F < f) if f < 1, and otherwise log P(F > f), for a = 2/df1 and b = 2/df2."""
    xp = namespace(log_f, a, b)
    log_f, a, b = xp.broadcast_arrays(log_f, a, b)
    outward_sign = xp.where(log_f < 0, -1, 1)
    log_density_at_f = _log_relative_density(log_f, a, b)

    def log_density_change(distance: Array) -> Array:
        return _log_relative_density(log_f + outward_sign * distance, a, b) - log_density_at_f

    def shorten_if_negligible(log_length: Array, step: Array) -> Array:
        shorter = log_length - step
        is_negligible = log_density_change(xp.exp(shorter)) < -_NEGLIGIBLE_LOG_DROP
        return xp.where(is_negligible, shorter, log_length)

    # Bisect for the distance beyond which the density is negligible.
    longest = xp.full_like(log_density_at_f, _LOG_LENGTH_RANGE[1])
    steps = np.ptp(_LOG_LENGTH_RANGE) / (2 << np.arange(_BISECTION_COUNT))
    log_length = fold(xp, shorten_if_negligible, longest, steps.astype(longest.dtype))
    length = xp.exp(stop_gradient(log_length))

    def term(node: Array, weight: Array) -> Array:
        return weight * xp.exp(at_most(log_density_change(length * node), 1))

    integral = sum_over_rule(graded_rule(_NODE_COUNT), term, like=log_density_at_f)
    # Far beyond underflow every node can vanish.
    integral = xp.maximum(integral, 1e-9)
    return _log_density_at_mode(a, b) + log_density_at_f + xp.log(length * integral)


def _log_density_at_mode(a: Array, b: Array) -> Array:
    """Return the log density of log F at zero, for a = 2/df1 and b = 2/df2 of one shape.

    With e the error of Stirling's formula for log Gamma, it is

        e((df1 + df2) / 2) - e(df1 / 2) - e(df2 / 2) - log(2 pi (a + b)) / 2
    """
    xp = namespace(a, b)
    total = a + b
    errors = stirling_error(xp.stack([a * b / total, a, b]))
    return errors[0] - errors[1] - errors[2] - xp.log(2 * math.pi * total) / 2


def _log_relative_density(log_f: Array, a: Array, b: Array) -> Array:
    """Return the log density of y = log F, less its value at the mode, for a = 2/df1 and b = 2/df2.

    With r = b / (a + b), it is (y - log(1 + r (exp(y) - 1)) / r) / a.
    """
    xp = namespace(log_f)
    # 1 / F has the df swapped. With the smaller df first, nothing cancels.
    swap = a < b
    y = xp.where(swap, -log_f, log_f)
    larger = xp.where(swap, b, a)
    smaller = xp.where(swap, a, b)
    # Before exp overflows, the log density has become a straight line.
    capped_y = at_most(y, math.log(xp.finfo(y.dtype).max) / 4)
    growth = xp.expm1(capped_y)
    curve = (capped_y - growth * log1p_ratio(growth * smaller / (larger + smaller))) / larger
    return curve - (y - capped_y) / xp.maximum(smaller, 1e-9)
