"""The studentized range of k means, on which Tukey's adjustment rests.

The range over sqrt(2) is the largest size of k (k - 1) / 2 standard normals. Its tail is
tabulated once for each k on the host, which leaves one integral over the scale for each value.
Values that share their df too share a second table, of those integrals.
"""

import functools
import math

import numpy as np
from scipy.special import log_ndtr

from lsmjax.distributions.elementary import at_most, positive
from lsmjax.distributions.student import from_deviate, to_deviate
from lsmjax.distributions.studentize import NormalMaximum, studentized_isf, studentized_log_sf
from lsmjax.distributions.tail_table import EvenTable, TailTable, table_points, tabulate
from lsmjax.engine.arrays import Array, Numbers, namespace, pytree
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.flow import cond, frozen
from lsmjax.engine.operations import floats, kept_whole
from lsmjax.engine.precision import cast
from lsmjax.engine.runs import in_runs

_CELLS, _TERMS, _DETAIL = 128, 8, 2.0
SHARE_FROM = 2 * _CELLS * _TERMS
# Below this a t may stand for its deviate, which saves its logarithm.
_MODERATE = 20.0


@pytree
class RangeTable:
    """What `range_sf` and `range_isf` need to know of k, in arrays of one shape for every k.

    Attributes:
        known: The tail of moderate values, if the df is known before any trace.
    """

    maximum: NormalMaximum
    known: EvenTable | None = None


@functools.lru_cache(maxsize=256)
def range_table(k: int, df: float | None = None) -> RangeTable:
    """The table of k means. One that is made for a df serves that df alone."""
    if k < 2:
        raise LsmjaxError(f"The studentized range needs at least 2 means, not {k}.")
    detail = np.array(_DETAIL)
    points = np.asarray(table_points(_CELLS, _TERMS, detail))
    if df is not None:
        maximum = range_table(k, None).maximum
        with np.errstate(all="ignore"):
            log_tails = studentized_log_sf(points, maximum, np.array(df))
        return RangeTable(maximum, tabulate(points, log_tails, detail).evened(_MODERATE))
    log_tails = _log_range_tail(points * math.sqrt(2), k)
    median = np.array(points[log_tails < -math.log(2)].min())
    count = np.array(k * (k - 1) / 2)
    return RangeTable(NormalMaximum(tabulate(points, log_tails, detail), median, count))


def range_sf(q: Numbers, table: RangeTable, df: Numbers) -> Array:
    """The upper tail, P(Q > q)."""
    q, df = floats(q, df)
    t, known = q / math.sqrt(2), table.known
    many = df.size == 1 and t.size >= SHARE_FROM
    # Flat, since XLA vectorises only along the last axis, which may be short.
    flat = kept_whole(t).ravel() if many else t

    def integrated() -> Array:
        maximum = cast(table.maximum, t.dtype)
        if many:
            return _shared_sf(flat, maximum, df.reshape(()))
        return _tail(studentized_log_sf(t, maximum, df), t)

    # In float32 the table's offset of t^2 / 2 would cost too many digits.
    if known is None or t.dtype != np.float64:
        tail = integrated()
    else:
        xp = namespace(t, known)
        tail = cond(xp, xp.all(flat < _MODERATE), lambda: _looked_up(known, flat), integrated)
    return tail.reshape(np.broadcast_shapes(t.shape, df.shape) if df.ndim else t.shape)


def range_isf(p: Numbers, table: RangeTable, df: Numbers) -> Array:
    """The q whose upper tail is `p`."""
    p, df = floats(p, df)
    return math.sqrt(2) * studentized_isf(p, cast(table.maximum, p.dtype), df)


def _tail(log_sf: Array, t: Array) -> Array:
    """Rounding must leave neither a tail above one, nor one below it at zero."""
    xp = namespace(log_sf)
    return xp.exp(log_sf - frozen(xp.where((t <= 0) | (log_sf > 0), log_sf, 0)))


def _looked_up(table: TailTable | EvenTable, t: Array, inverse_df: Array | None = None) -> Array:
    """From a table over t or, given the df, over its deviate."""

    def tail(t: Array) -> Array:
        size = -at_most(-t, 0)
        return _tail(
            table.log_tail(size if inverse_df is None else to_deviate(size, inverse_df)), t
        )

    return in_runs(namespace(table, t, inverse_df), tail, t) if t.ndim else tail(t)


def _shared_sf(t: Array, maximum: NormalMaximum, df: Array) -> Array:
    """Interpolate in a table over the deviate of t, which holds for any t."""
    xp, detail, inverse_df = namespace(t), np.array(_DETAIL, t.dtype), 1 / positive(df)
    points = table_points(_CELLS, _TERMS, detail)
    # With few df the last deviates stand for a t that overflows. Their tail falls like the normal.
    reach = xp.sqrt(at_most(positive(df), 1e4) * (2 * math.log(xp.finfo(df.dtype).max) - 10))
    reached = at_most(points, frozen(reach))
    log_tails = studentized_log_sf(from_deviate(reached, inverse_df), maximum, df)
    shared = tabulate(points, log_tails + (reached**2 - points**2) / 2, detail)
    return _looked_up(shared, t, inverse_df)


def _log_range_tail(w: np.ndarray, k: int) -> np.ndarray:
    """log P(range > w) for k standard normals, by the trapezoid rule over their largest, z.

    Given z, the range passes w unless all the others lie above z - w.
    """
    w = w[..., None]
    step = 0.4 / math.sqrt(1 + 2 * math.log(k))
    z = w / 2 + np.arange(-7.5, 8.5, step)
    log_below = log_ndtr(z)
    log_each = np.minimum(log_ndtr(z - w) - log_below, -1e-16)
    # Below exp(-40) the chance of any is the sum of the chances, which cannot underflow in logs.
    floor = np.maximum(log_each, -40)
    log_any = np.log(-np.expm1((k - 1) * np.log1p(-np.exp(floor)))) + log_each - floor
    terms = np.exp((k - 1) * log_below + log_any + w * w / 4 - z * z / 2)
    return np.log(terms.sum(-1) * step * k / math.sqrt(2 * math.pi)) - w[..., 0] ** 2 / 4
