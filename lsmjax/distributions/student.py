"""Student's t distribution, for any positive df up to infinity.

In the deviate w, where w^2 = df log(1 + t^2 / df), the density is the normal one times
sqrt(u / (1 - exp(-u))) with u = w^2 / df. That factor is smooth in 1 / df, so one short
quadrature serves every df, and autodiff gives the derivative in df.
"""

import math

import numpy as np

from lsmjax.distributions.elementary import at_most, expm1_ratio, log1p_ratio, polynomial, positive
from lsmjax.distributions.quadrature import laguerre, legendre
from lsmjax.distributions.roots import Search, find_root, interior, with_ends
from lsmjax.engine.arrays import Array, Numbers, namespace
from lsmjax.engine.constants import remembered
from lsmjax.engine.flow import sum_over
from lsmjax.engine.operations import floats

# No float holds the tail beyond this deviate.
LARGEST_DEVIATE = 40.0

_NODES = 16
_GAMMA_SHIFT = 8
_GAMMA_SERIES = (-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432, 691 / 180224)


def t_sf(t: Numbers, df: Numbers) -> Array:
    """The upper tail, P(T > t)."""
    t, df = floats(t, df)
    xp = namespace(t)
    inverse_df = 1 / positive(df)
    negative = t < 0
    deviate = to_deviate(xp.where(negative, -t, t), inverse_df)
    tail = xp.exp(_log_tail(deviate, inverse_df, _log_constant(inverse_df)))
    return xp.where(negative, 1 - tail, tail)


@remembered
def t_isf(p: Numbers, df: Numbers) -> Array:
    """The t whose upper tail is `p`."""
    p, df = floats(p, df)
    xp = namespace(p)
    inverse_df = 1 / positive(df)
    inner, negative = interior(p), p > 0.5
    tail = xp.where(negative, 1 - inner, inner)
    log_tail = xp.log(tail)
    bound = xp.sqrt(xp.abs(2 * xp.log(2 * tail)))
    start = bound * bound / (bound + 0.9) + 0 * inverse_df
    search = Search(start, -0.8 - start, 0 * start, bound + 1)
    deviate = find_root(_excess, (log_tail, inverse_df, _log_constant(inverse_df)), search)
    t = from_deviate(deviate, inverse_df)
    return with_ends(xp.where(negative, -t, t), p, -xp.inf)


def to_deviate(t: Array, inverse_df: Array) -> Array:
    """sqrt(df log(1 + t^2 / df)) for t >= 0, capped at `LARGEST_DEVIATE`."""
    xp = namespace(t, inverse_df)
    moderate, log_rest = split_huge(t)
    ratio = log1p_ratio(moderate * moderate * inverse_df)
    ratio = ratio + 2 * log_rest / xp.maximum(moderate * moderate * inverse_df, 1)
    deviate = at_most(moderate * xp.sqrt(ratio), LARGEST_DEVIATE)
    return xp.where(xp.isinf(t), LARGEST_DEVIATE + 0 * deviate, deviate)


def from_deviate(deviate: Array, inverse_df: Array) -> Array:
    """The inverse of `to_deviate`, for either sign."""
    xp = namespace(deviate, inverse_df)
    u = deviate * deviate * inverse_df
    return deviate * xp.sqrt(expm1_ratio(-u)) * xp.exp(u / 2)


def split_huge(t: Array) -> tuple[Array, Array]:
    """A finite t as a factor whose powers do not overflow, and the log of the other factor."""
    xp = namespace(t)
    huge = float(xp.finfo(t.dtype).max) ** 0.2
    beyond = (t > huge) & (t < xp.inf)
    return at_most(t, huge), xp.log(xp.where(beyond, t / huge, 1))


def _excess(deviate: Array, parameters: tuple[Array, Array, Array]) -> Array:
    log_tail, inverse_df, log_constant = parameters
    return _log_tail(deviate, inverse_df, log_constant) - log_tail


def _log_constant(inverse_df: Array) -> Array:
    """The log density at zero: an asymptotic series at a larger df, and a recurrence down."""
    xp = namespace(inverse_df)
    growth = 1 + 2 * _GAMMA_SHIFT * inverse_df
    shifted = 2 * inverse_df / growth
    factors = [1 + step * inverse_df for step in range(1, 2 * _GAMMA_SHIFT)]
    ratio = math.prod(factors[1::2]) / math.prod(factors[::2])
    series = shifted * polynomial(_GAMMA_SERIES, shifted * shifted)
    return series + xp.log(ratio * ratio * growth / (2 * math.pi)) / 2


def _log_tail(deviate: Array, inverse_df: Array, log_constant: Array) -> Array:
    """Gauss-Legendre from the centre for a small deviate, else Gauss-Laguerre along the tail."""
    xp = namespace(deviate)
    # Subtracting from one half costs digits that float32 cannot spare.
    central = deviate < (2.5 if deviate.dtype == np.float64 else 1.5)
    square = deviate * deviate

    def term(node: Array, weight: Array, tail_node: Array, tail_weight: Array) -> Array:
        at = xp.where(central, square * node * node, square + 2 * tail_node)
        weight = xp.where(central, weight * xp.exp(-at / 2), tail_weight)
        return weight / xp.sqrt(expm1_ratio(-at * inverse_df) * xp.where(central, 1, at))

    rule = np.column_stack([legendre(_NODES), laguerre(_NODES)])
    integral = xp.exp(log_constant) * sum_over(rule, term, deviate)
    log_tail = xp.log(xp.where(central, 0.5 - deviate * integral, integral))
    return log_tail - xp.where(central, 0, square / 2)
