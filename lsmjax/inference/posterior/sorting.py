"""Order statistics of draws, which lie along the last axis. They are most of a summary's time."""

import math

import numpy as np

from lsmjax.engine.arrays import Array, namespace

# With fewer draws, or longer tails, a whole sort is as quick.
_FEWEST_DRAWS, _LONGEST_TAIL = 256, 0.2


def sort(values: Array, tail: float = 0.5, reuse: bool = False) -> Array:
    """Sort, where only the share `tail` at each end and the middle two need come out right.

    Args:
        reuse: Whether NumPy may rearrange the values where they lie.
    """
    xp, count = namespace(values), values.shape[-1]
    if xp is not np or count < _FEWEST_DRAWS or tail > _LONGEST_TAIL:
        return xp.sort(values, axis=-1)
    own = reuse and np.asarray(values).flags.writeable
    ordered = np.array(values, order="C", copy=None if own else True)
    rows = ordered.reshape(-1, count)
    reach, half = math.ceil(tail * count) + 2, (count + 1) // 2
    # NumPy vectorises a partition at one rank, and not at several.
    rows.partition(half)
    _largest_last(rows[:, :half])
    lower, upper = rows[:, : half - 1], rows[:, half + 1 :]
    lower.partition(reach)
    upper.partition(upper.shape[1] - reach)
    lower[:, :reach].sort()
    upper[:, -reach:].sort()
    return ordered


def _largest_last(rows: np.ndarray) -> None:
    """A partition has nearly always done this already, and `argmax` would copy every row."""
    astray = np.flatnonzero(rows.max(axis=1) != rows[:, -1])
    if len(astray):
        largest = rows[astray].argmax(axis=1)
        rows[astray, -1], rows[astray, largest] = rows[astray, largest], rows[astray, -1]


def quantile(ordered: Array, probability: float) -> Array:
    """Interpolate between order statistics, as R and NumPy do by default."""
    position = probability * (ordered.shape[-1] - 1)
    below = min(int(position), ordered.shape[-1] - 2)
    low, high = ordered[..., below], ordered[..., below + 1]
    return low + (position - below) * (high - low)
