"""From the tail of a maximum W of standard normals to that of W / S, with S^2 ~ chi-square / df.

    P(W / S > t) = E[P(W > t S)]

The mean is an integral over log S. With z = 2 log S, the density of log S is proportional to
exp(-df g(z) / 2), where g(z) = exp(z) - 1 - z.

The integral is taken over two adjoining intervals, or *panels*. They are placed in closed form,
from a rough model of the tail of W: it is 1 up to a *corner* at the median of W, and falls like a
normal tail from there.
"""

import functools
import math

import jax
import numpy as np

from lsmjax.distributions.elementary import (
    at_least,
    at_most,
    polynomial,
    positive_or_nan,
    stirling_error,
)
from lsmjax.distributions.quadrature import graded_rule, legendre_rule, sum_over_rule
from lsmjax.distributions.roots import (
    RootSearch,
    fill_support_ends,
    find_root,
    interior_probability,
)
from lsmjax.distributions.student import from_deviate, split_huge
from lsmjax.distributions.tail_table import TailTable
from lsmjax.engine.arrays import Array, Numbers, namespace, pytree
from lsmjax.engine.control_flow import stop_gradient

# The quadrature nodes of the left panel, where small values of S make a long tail.
_LEFT_NODE_COUNT = 48
# The quadrature nodes of the right panel.
_RIGHT_NODE_COUNT = 32
# At this df, the left panel's nodes are crowded half as much as they can be.
_HALF_CROWDING_DF = 8.0
# The panels end where the log integrand has fallen by this much, to about 1e-12 of its peak.
_NEGLIGIBLE_LOG_DROP = 28.0
# From this df on, no tail differs from its limit by more than a part in a billion.
_MAX_DF = 1e15


@pytree
class NormalMaximum:
    """The distribution of the largest of several standard normals, or of their absolute values.

    Attributes:
        table: Its log upper tail.
        median: Its median, roughly.
        count: The number of normals.
    """

    table: TailTable
    median: Array
    count: Array


def studentized_log_sf(t: Array, maximum: NormalMaximum, df: Array) -> Array:
    """Return log P(W / S > t), which may pass zero by a rounding error. `t` and `df` broadcast."""
    xp = namespace(t, maximum, df)
    df = at_most(positive_or_nan(df), _MAX_DF)
    capped_t, log_excess = split_huge(t)
    lowest_t = -1e30 if maximum.table.signed else 0
    capped_t = at_least(capped_t, lowest_t)

    panels = _place_panels(*stop_gradient((capped_t, maximum.median, df)))
    # With few df the left panel is long and flat, so its nodes crowd more towards the split.
    left_crowding = stop_gradient(_HALF_CROWDING_DF / (_HALF_CROWDING_DF + df))

    def term(node: Array, weight: Array) -> Array:
        split, left_length, right_length, log_peak = panels
        is_left = node < 0
        crowding = xp.where(is_left, left_crowding, 0)
        length = xp.where(is_left, left_length, right_length)
        # Crowding c moves the node x to (1 - c) x + c x^3.
        cubic_part = crowding * node * node
        log_s = split + length * (node * (1 - crowding + cubic_part))
        weight = length * (weight * (1 - crowding + 3 * cubic_part))
        s = xp.exp(log_s)
        log_integrand = maximum.table.log_tail(capped_t * s) - df / 2 * _exp_remainder(
            2 * log_s, s * s
        )
        return weight * xp.exp(at_most(log_integrand - log_peak, _NEGLIGIBLE_LOG_DROP))

    log_peak = panels[3]
    density_at_mode = xp.sqrt(xp.exp(-2 * stirling_error(2 / df)) * df / math.pi)
    integral = density_at_mode * sum_over_rule(_two_panel_rule(), term, like=log_peak)
    # Beyond the cap on t, the tail falls like t^-df.
    log_sf = log_peak + xp.log(xp.maximum(integral, 1e-15)) - df * log_excess
    # Subtracting infinity keeps the NaN of invalid df.
    return xp.where(t == xp.inf, log_sf - xp.inf, log_sf)


def studentized_isf(p: Array, maximum: NormalMaximum, df: Array) -> Array:
    """Return the t at which P(W / S > t) = p. `p` and `df` broadcast.

    The search is over the deviate w of t, where w^2 = df log(1 + t^2 / df). In that, the tail is
    nearly normal whatever the df.
    """
    xp = namespace(p, maximum, df)
    interior_p = interior_probability(p)
    inverse_df = 1 / positive_or_nan(df)
    log_p = xp.log(interior_p)

    # A t tail is below exp(-w^2 / 2) at the deviate w, so Bonferroni's inequality bounds the root.
    upper = xp.sqrt(2 * (xp.log(maximum.count) - log_p)) + 0.1
    if maximum.table.signed:
        lower = -xp.sqrt(-2 * xp.log1p(-interior_p))
        lowest_t = -xp.inf
    else:
        lower = 0 * upper
        lowest_t = 0

    # The first guess has the tail fall like exp(-w^2 / 2) from the median's deviate.
    median_deviate = xp.sqrt(xp.log1p(maximum.median**2 * inverse_df + 1e-6) / (inverse_df + 1e-6))
    start = xp.minimum(xp.sqrt(median_deviate * median_deviate - 2 * log_p), upper)
    search = RootSearch(start, slope=-start, lower=lower, upper=upper)
    deviate = find_root(_quantile_residual, (log_p, maximum, df), search)
    return fill_support_ends(from_deviate(deviate, inverse_df), p, lowest_t)


def _quantile_residual(deviate: Array, parameters: tuple[Array, NormalMaximum, Array]) -> Array:
    xp = namespace(deviate)
    log_p, maximum, df = parameters
    t = at_most(from_deviate(deviate, 1 / df), xp.finfo(deviate.dtype).max)
    return studentized_log_sf(t, maximum, df) - log_p


@functools.cache
def _two_panel_rule() -> np.ndarray:
    """Return rows of (node, weight): the left panel's on (-1, 0), then the right's on (0, 1)."""
    left_rule = graded_rule(_LEFT_NODE_COUNT) * [-1, 1]
    return np.vstack([left_rule, legendre_rule(_RIGHT_NODE_COUNT)])


def _exp_remainder(z: Array, exp_z: Array) -> Array:
    """Return g(z) = exp(z) - 1 - z, from a series near zero, where that formula cancels."""
    xp = namespace(z)
    is_small = xp.abs(z) < 0.03
    series = z * z * polynomial([1 / math.factorial(n) for n in range(2, 8)], z)
    return xp.where(is_small, series, exp_z - 1 - z)


def _place_panels(t: Array, median: Array, df: Array) -> Array:
    """Place the two panels of the integral over log S, from a rough model of the integrand.

    The model's tail of W at w is min(1, exp((median^2 - w^2) / 2)). In z = 2 log S its log
    integrand is then the lower of two curves of one shape, which cross at the corner:

        -df g(z) / 2                     the density of S alone
        height - df g(z - shift) / 2     that density times the normal tail

    Returns:
        Four arrays, stacked: the log S at which the panels meet, the lengths in log S of the left
        and the right panel, and the peak of the log integrand.
    """
    xp = namespace(t, median, df)
    t_squared = xp.maximum(t, 0) ** 2
    median_squared = median * median
    shift = -xp.log1p(t_squared / df)
    height = (df * shift + median_squared) / 2
    corner = xp.log(median_squared / t_squared)

    # The integrand peaks at the corner, unless one curve peaks on its own side of it.
    mode = xp.minimum(xp.maximum(corner, shift), 0)
    exp_mode = xp.exp(mode)
    log_peak = (
        -(
            df * _exp_remainder(mode, exp_mode)
            + xp.maximum(t_squared * exp_mode - median_squared, 0)
        )
        / 2
    )

    def negligible_beyond(curve_height: Numbers) -> tuple[Array, Array]:
        """Return the distances left and right of a curve's top beyond which it is negligible.

        They are bounds on the two solutions of g(z) = depth.
        """
        depth = 2 * (xp.maximum(curve_height - log_peak, 0) + _NEGLIGIBLE_LOG_DROP) / df
        root = xp.sqrt(2 * depth)
        return -depth - root / (1 + root), xp.log1p(depth + root)

    density_low, density_high = negligible_beyond(0)
    shifted_low, shifted_high = negligible_beyond(height)
    low = xp.maximum(density_low, shift + shifted_low)
    high = xp.minimum(density_high, shift + shifted_high)
    # For many normals the corner is the sharpest feature, even where it lies past the peak.
    split = xp.minimum(xp.maximum(corner, mode), mode + 0.75 * (high - mode))

    panels = xp.stack([split / 2, xp.abs(split - low) / 2, xp.abs(high - split) / 2, log_peak])
    if xp is np:
        return panels
    # Stacked and behind a barrier, this compiles as one kernel and not as ten.
    return jax.lax.optimization_barrier(panels)
