"""Order statistics of draws, which lie along the last axis. They take most of a summary's time."""

import math

import numpy as np

from lsmjax.engine.arrays import Array, namespace

# With fewer draws than this, or longer tails, a whole sort is as quick as a partial one.
_MIN_DRAWS_FOR_PARTIAL_SORT = 256
_MAX_TAIL_FOR_PARTIAL_SORT = 0.2


def sort_tails(values: Array, tail: float = 0.5, in_place: bool = False) -> Array:
    """Sort along the last axis, at least far enough to give the median and the two tails.

    Args:
        values: The draws, of shape (..., draws).
        tail: The share of the draws at each end that must come out in order. The two in the middle
            always do, and the rest may not. The default is a whole sort.
        in_place: Whether a NumPy array may be rearranged where it lies, which spares a copy.
    """
    xp = namespace(values)
    count = values.shape[-1]
    if xp is not np or count < _MIN_DRAWS_FOR_PARTIAL_SORT or tail > _MAX_TAIL_FOR_PARTIAL_SORT:
        return xp.sort(values, axis=-1)
    may_overwrite = in_place and np.asarray(values).flags.writeable
    ordered = np.array(values, order="C", copy=None if may_overwrite else True)
    rows = ordered.reshape(-1, count)
    # Two more allow for rounding, and for interpolating between order statistics.
    tail_length = math.ceil(tail * count) + 2
    middle = (count + 1) // 2

    # NumPy vectorises a partition at one rank, and not at several. So each gets its own call.
    rows.partition(middle)
    _move_largest_last(rows[:, :middle])
    lower_half = rows[:, : middle - 1]
    upper_half = rows[:, middle + 1 :]
    lower_half.partition(tail_length)
    upper_half.partition(upper_half.shape[1] - tail_length)
    lower_half[:, :tail_length].sort()
    upper_half[:, -tail_length:].sort()
    return ordered


def _move_largest_last(rows: np.ndarray) -> None:
    """Swap each row's largest value with its last, in place."""
    # A partition has nearly always done this already, and `argmax` would copy every row.
    unfinished = np.flatnonzero(rows.max(axis=1) != rows[:, -1])
    if not len(unfinished):
        return
    largest_positions = rows[unfinished].argmax(axis=1)
    last_values = rows[unfinished, -1]
    rows[unfinished, -1] = rows[unfinished, largest_positions]
    rows[unfinished, largest_positions] = last_values


def quantile(ordered: Array, probability: float) -> Array:
    """Return a quantile of draws that are sorted along the last axis.

    It interpolates between two order statistics, as R and NumPy do by default.
    """
    count = ordered.shape[-1]
    position = probability * (count - 1)
    index = min(int(position), count - 2)
    below = ordered[..., index]
    above = ordered[..., index + 1]
    return below + (position - index) * (above - below)


def quantile_of_each_row(ordered: Array, probabilities: Array) -> Array:
    """Return a different quantile of each row of sorted draws, interpolated as in `quantile`.

    Args:
        ordered: The sorted draws, of shape (rows, draws).
        probabilities: The probability for each row, of shape (rows,). NaN gives NaN.
    """
    xp = namespace(ordered, probabilities)
    count = ordered.shape[-1]
    positions = probabilities[:, None] * (count - 1)
    indices = xp.clip(xp.nan_to_num(positions).astype(np.int32), 0, count - 2)
    below = xp.take_along_axis(ordered, indices, axis=-1)
    above = xp.take_along_axis(ordered, indices + 1, axis=-1)
    fractions = (positions - indices).astype(ordered.dtype)
    return (below + fractions * (above - below))[:, 0]
