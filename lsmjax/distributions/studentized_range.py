"""The studentized range Q of k means, on which Tukey's adjustment rests (Miller, 1981).

Q is the range of k independent standard normals over S, where S^2 is chi-square over its df. So
t = Q / sqrt(2) is W / S, where W is the largest absolute value of the k (k - 1) / 2 standardised
differences. The tail of W is tabulated once for each k, in NumPy, which leaves one integral over S
for each value. Many values that share their df read a second table, of those integrals.

The *deviate* of t is sqrt(df log(1 + t^2 / df)). In it the tail falls like the normal's, at any df.
"""

import functools
import math

import numpy as np
from scipy.special import log_ndtr

from lsmjax.distributions.elementary import at_least, at_most, positive_or_nan
from lsmjax.distributions.student import from_deviate, to_deviate
from lsmjax.distributions.studentize import NormalMaximum, studentized_isf, studentized_log_sf
from lsmjax.distributions.tail_table import TailTable, UniformTailTable, table_points, tabulate
from lsmjax.engine.arrays import Array, Numbers, namespace, pytree
from lsmjax.engine.chunks import apply_in_chunks
from lsmjax.engine.control_flow import cond, stop_gradient
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.operations import as_float_arrays, prevent_fusion
from lsmjax.engine.precision import cast_floats

# The polynomial pieces in a table.
_TABLE_CELLS = 128
# The coefficients of each piece. The table needs the tail at this many points in each.
_TABLE_TERMS = 8
# The scale of the tail's finest feature near zero, which sets how narrow the first pieces are.
_FINEST_SCALE = 2.0
# This many values with one df, which is twice the points of a table, are read from a table.
MIN_VALUES_TO_TABULATE = 2 * _TABLE_CELLS * _TABLE_TERMS
# Below this, a table may be over t itself and not its deviate, which saves a logarithm.
_MAX_MODERATE_T = 20.0


@pytree
class RangeTable:
    """All that `range_sf` and `range_isf` need to know of the number of means, k.

    The arrays have one shape for every k, so one compilation serves them all.

    Attributes:
        maximum: The distribution of the range of k normals, over sqrt(2).
        fixed_df_table: The log tail at moderate values of Q / sqrt(2), if the df is known before
            any trace.
    """

    maximum: NormalMaximum
    fixed_df_table: UniformTailTable | None = None


@functools.lru_cache(maxsize=256)
def range_table(k: int, df: float | None = None) -> RangeTable:
    """Tabulate the range of k means. Given a df, the table is quicker, and serves that df alone."""
    if k < 2:
        raise LsmjaxError(f"The studentized range needs at least 2 means, not {k}.")
    finest_scale = np.array(_FINEST_SCALE)
    points = np.asarray(table_points(_TABLE_CELLS, _TABLE_TERMS, finest_scale))
    if df is None:
        log_tails = _log_normal_range_tail(points * math.sqrt(2), k)
        median = np.array(points[log_tails < -math.log(2)].min())
        pair_count = np.array(k * (k - 1) / 2)
        table = tabulate(points, log_tails, finest_scale)
        return RangeTable(NormalMaximum(table, median, pair_count))

    maximum = range_table(k, None).maximum
    with np.errstate(all="ignore"):
        studentized_log_tails = studentized_log_sf(points, maximum, np.array(df))
    table = tabulate(points, studentized_log_tails, finest_scale)
    return RangeTable(maximum, table.to_uniform(_MAX_MODERATE_T))


def range_sf(q: Numbers, table: RangeTable, df: Numbers) -> Array:
    """Return the upper tail P(Q > q), for the table of k means. `q` and `df` broadcast."""
    q, df = as_float_arrays(q, df)
    t = q / math.sqrt(2)
    result_shape = t.shape
    if df.ndim:
        result_shape = np.broadcast_shapes(t.shape, df.shape)
    many_share_df = df.size == 1 and t.size >= MIN_VALUES_TO_TABULATE
    if many_share_df:
        # XLA vectorises only along the last axis, which may be short.
        t = prevent_fusion(t).ravel()

    def by_integration() -> Array:
        maximum = cast_floats(table.maximum, t.dtype)
        if many_share_df:
            return _tail_from_new_table(t, maximum, df.reshape(()))
        return _tail_from_log(studentized_log_sf(t, maximum, df), t)

    table_for_df = table.fixed_df_table
    # In float32 that table's offset of t^2 / 2 would cost too many digits.
    if table_for_df is None or t.dtype != np.float64:
        return by_integration().reshape(result_shape)

    xp = namespace(t, table_for_df)
    all_moderate = xp.all(t < _MAX_MODERATE_T)
    tail = cond(xp, all_moderate, lambda: _read_tail(table_for_df, t), by_integration)
    return tail.reshape(result_shape)


def range_isf(p: Numbers, table: RangeTable, df: Numbers) -> Array:
    """Return the q at which P(Q > q) = p, for the table of k means. `p` and `df` broadcast."""
    p, df = as_float_arrays(p, df)
    return math.sqrt(2) * studentized_isf(p, cast_floats(table.maximum, p.dtype), df)


def _tail_from_log(log_tail: Array, t: Array) -> Array:
    """Exponentiate a log tail, so that rounding leaves it never above 1, and exactly 1 at t <= 0.

    The correction has no derivative of its own, so the tail keeps its derivative.
    """
    xp = namespace(log_tail)
    must_be_one = (t <= 0) | (log_tail > 0)
    return xp.exp(log_tail - stop_gradient(xp.where(must_be_one, log_tail, 0)))


def _read_tail(
    table: TailTable | UniformTailTable, t: Array, inverse_df: Array | None = None
) -> Array:
    """Read the tail at t from a table over t or, if 1 / df is given, over its deviate."""

    def read_chunk(t: Array) -> Array:
        position = at_least(t, 0)
        if inverse_df is not None:
            position = to_deviate(position, inverse_df)
        return _tail_from_log(table.log_tail(position), t)

    if t.ndim == 0:
        return read_chunk(t)
    return apply_in_chunks(namespace(table, t, inverse_df), read_chunk, t)


def _tail_from_new_table(t: Array, maximum: NormalMaximum, df: Array) -> Array:
    """Tabulate the tail for one df over the deviate, which holds for any t, and read it at t."""
    xp = namespace(t)
    finest_scale = np.array(_FINEST_SCALE, t.dtype)
    inverse_df = 1 / positive_or_nan(df)
    deviates = table_points(_TABLE_CELLS, _TABLE_TERMS, finest_scale)

    # With few df the last deviates stand for a t that overflows. Their tail falls like the normal.
    max_log_t_squared = 2 * math.log(xp.finfo(df.dtype).max) - 10
    max_safe_deviate = xp.sqrt(at_most(positive_or_nan(df), 1e4) * max_log_t_squared)
    safe_deviates = at_most(deviates, stop_gradient(max_safe_deviate))
    log_tails = studentized_log_sf(from_deviate(safe_deviates, inverse_df), maximum, df)
    log_tails = log_tails + (safe_deviates**2 - deviates**2) / 2
    return _read_tail(tabulate(deviates, log_tails, finest_scale), t, inverse_df)


def _log_normal_range_tail(w: np.ndarray, k: int) -> np.ndarray:
    """Return log P(range > w) for k independent standard normals, by the trapezoid rule.

    Given that the largest is z, the range passes w unless all the others lie above z - w:

        P(range > w) = k * integral of phi(z) Phi(z)^(k-1) (1 - (1 - Phi(z - w) / Phi(z))^(k-1)) dz
    """
    w = w[..., None]
    step = 0.4 / math.sqrt(1 + 2 * math.log(k))
    z = w / 2 + np.arange(-7.5, 8.5, step)
    log_below_z = log_ndtr(z)
    # The log probability that one of the others lies below z - w, and then that any does.
    log_one_far = np.minimum(log_ndtr(z - w) - log_below_z, -1e-16)
    # Below exp(-40) the chance of any is the sum of the chances, which cannot underflow in logs.
    floored = np.maximum(log_one_far, -40)
    log_any_far = np.log(-np.expm1((k - 1) * np.log1p(-np.exp(floored)))) + log_one_far - floored
    # The factor exp(w^2 / 4) keeps the terms from underflow, and is taken out of their sum again.
    terms = np.exp((k - 1) * log_below_z + log_any_far + w * w / 4 - z * z / 2)
    return np.log(terms.sum(-1) * step * k / math.sqrt(2 * math.pi)) - w[..., 0] ** 2 / 4
