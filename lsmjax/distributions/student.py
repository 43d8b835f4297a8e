"""Student's t distribution, for any positive df up to infinity.

The *deviate* of t is the w for which w^2 = df log(1 + t^2 / df). It is nearly standard normal: with
c the density of t at zero, and u = w^2 / df, the density of w is

    c exp(-w^2 / 2) sqrt(u / (1 - exp(-u)))

The last factor is smooth in 1 / df, so one short quadrature serves every df, and autodiff gives the
derivative in df. The functions take 1 / df, which is 0 for the normal distribution.
"""

import math

import numpy as np

from lsmjax.distributions.elementary import (
    at_most,
    expm1_ratio,
    log1p_ratio,
    polynomial,
    positive_or_nan,
)
from lsmjax.distributions.quadrature import laguerre_rule, legendre_rule, sum_over_rule
from lsmjax.distributions.roots import (
    RootSearch,
    fill_support_ends,
    find_root,
    interior_probability,
)
from lsmjax.engine.arrays import Array, Numbers, namespace
from lsmjax.engine.constants import cache_constants
from lsmjax.engine.operations import as_float_arrays

# No float holds the tail beyond this deviate.
MAX_DEVIATE = 40.0

# The quadrature nodes for one tail.
_NODE_COUNT = 16
# The series below is accurate only at a large x, so it is evaluated at x = df / 2 plus this.
_GAMMA_SHIFT = 8
# The coefficients of 1/x, 1/x^3, 1/x^5, ... in log(Gamma(x + 1/2) / (Gamma(x) sqrt(x))).
_GAMMA_RATIO_SERIES = (-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432, 691 / 180224)


def t_sf(t: Numbers, df: Numbers) -> Array:
    """Return the upper tail, P(T > t). The arguments broadcast, and invalid df give NaN."""
    t, df = as_float_arrays(t, df)
    xp = namespace(t)
    inverse_df = 1 / positive_or_nan(df)
    is_negative = t < 0
    deviate = to_deviate(xp.where(is_negative, -t, t), inverse_df)
    tail = xp.exp(_log_tail(deviate, inverse_df, _log_density_at_zero(inverse_df)))
    return xp.where(is_negative, 1 - tail, tail)


@cache_constants
def t_isf(p: Numbers, df: Numbers) -> Array:
    """Return the t at which P(T > t) = p. The arguments broadcast."""
    p, df = as_float_arrays(p, df)
    xp = namespace(p)
    inverse_df = 1 / positive_or_nan(df)
    interior_p = interior_probability(p)
    is_negative = p > 0.5
    tail = xp.where(is_negative, 1 - interior_p, interior_p)
    log_tail = xp.log(tail)

    # The tail at the deviate w is at most exp(-w^2 / 2) / 2, which bounds w.
    bound = xp.sqrt(xp.abs(2 * xp.log(2 * tail)))
    # Adding 0 * inverse_df gives the guess the shape of the result.
    start = bound * bound / (bound + 0.9) + 0 * inverse_df
    search = RootSearch(start, slope=-0.8 - start, lower=0 * start, upper=bound + 1)
    parameters = (log_tail, inverse_df, _log_density_at_zero(inverse_df))
    deviate = find_root(_quantile_residual, parameters, search)

    t = from_deviate(deviate, inverse_df)
    return fill_support_ends(xp.where(is_negative, -t, t), p, lowest=-xp.inf)


def to_deviate(t: Array, inverse_df: Array) -> Array:
    """Return the deviate sqrt(df log(1 + t^2 / df)) of a t >= 0, capped at `MAX_DEVIATE`."""
    xp = namespace(t, inverse_df)
    capped_t, log_excess = split_huge(t)
    # This is (deviate / capped_t)^2. Past the cap, log(1 + t^2 / df) grows by 2 log_excess.
    squared_ratio = log1p_ratio(capped_t * capped_t * inverse_df)
    squared_ratio = squared_ratio + 2 * log_excess / xp.maximum(capped_t * capped_t * inverse_df, 1)
    deviate = at_most(capped_t * xp.sqrt(squared_ratio), MAX_DEVIATE)
    # Adding 0 * deviate keeps the NaN of invalid df.
    return xp.where(xp.isinf(t), MAX_DEVIATE + 0 * deviate, deviate)


def from_deviate(deviate: Array, inverse_df: Array) -> Array:
    """Return the t of a deviate w of either sign: w sqrt((exp(u) - 1) / u), with u = w^2 / df."""
    xp = namespace(deviate, inverse_df)
    u = deviate * deviate * inverse_df
    # With exp(u / 2) outside the root, nothing overflows before t itself does.
    return deviate * xp.sqrt(expm1_ratio(-u)) * xp.exp(u / 2)


def split_huge(t: Array) -> tuple[Array, Array]:
    """Factor a finite t as capped_t * exp(log_excess), where powers of capped_t do not overflow.

    Returns:
        capped_t, and log_excess, which is 0 unless t is huge and finite.
    """
    xp = namespace(t)
    cap = float(xp.finfo(t.dtype).max) ** 0.2
    is_huge = (t > cap) & (t < xp.inf)
    return at_most(t, cap), xp.log(xp.where(is_huge, t / cap, 1))


def _quantile_residual(deviate: Array, parameters: tuple[Array, Array, Array]) -> Array:
    target_log_tail, inverse_df, log_density_at_zero = parameters
    return _log_tail(deviate, inverse_df, log_density_at_zero) - target_log_tail


def _log_density_at_zero(inverse_df: Array) -> Array:
    """Return the log of t's density at zero, Gamma((df + 1) / 2) / (Gamma(df / 2) sqrt(pi df)).

    An asymptotic series gives it at a larger df, and Gamma(x + 1) = x Gamma(x) brings it back down.
    With m as `_GAMMA_SHIFT`, the series is taken at x = df / 2 + m, and the density is

        exp(series) * recurrence * sqrt(df_ratio / (2 pi)),

    where df_ratio is (df + 2 m) / df, and recurrence is the product over j < m of
    (df + 2 j) / (df + 2 j + 1).
    """
    xp = namespace(inverse_df)
    df_ratio = 1 + 2 * _GAMMA_SHIFT * inverse_df
    inverse_x = 2 * inverse_df / df_ratio
    factors = [1 + step * inverse_df for step in range(1, 2 * _GAMMA_SHIFT)]
    recurrence = math.prod(factors[1::2]) / math.prod(factors[::2])
    series = inverse_x * polynomial(_GAMMA_RATIO_SERIES, inverse_x * inverse_x)
    return series + xp.log(recurrence * recurrence * df_ratio / (2 * math.pi)) / 2


def _log_tail(deviate: Array, inverse_df: Array, log_density_at_zero: Array) -> Array:
    """Return the log of the upper tail at a deviate w >= 0.

    For a small w, the tail is 1/2 less the Gauss-Legendre integral of the density from 0 to w.
    Otherwise it is a Gauss-Laguerre integral in x, where the squared deviate is w^2 + 2 x.
    """
    xp = namespace(deviate)
    # Subtracting from one half costs digits that float32 cannot spare.
    max_central_deviate = 2.5 if deviate.dtype == np.float64 else 1.5
    is_central = deviate < max_central_deviate
    square = deviate * deviate

    def term(node: Array, weight: Array, tail_node: Array, tail_weight: Array) -> Array:
        node_square = xp.where(is_central, square * node * node, square + 2 * tail_node)
        weight = xp.where(is_central, weight * xp.exp(-node_square / 2), tail_weight)
        return weight / xp.sqrt(
            expm1_ratio(-node_square * inverse_df) * xp.where(is_central, 1, node_square)
        )

    both_rules = np.column_stack([legendre_rule(_NODE_COUNT), laguerre_rule(_NODE_COUNT)])
    integral = xp.exp(log_density_at_zero) * sum_over_rule(both_rules, term, like=deviate)
    log_tail = xp.log(xp.where(is_central, 0.5 - deviate * integral, integral))
    # The Gauss-Laguerre sum leaves out the factor exp(-w^2 / 2), which could underflow.
    return log_tail - xp.where(is_central, 0, square / 2)
