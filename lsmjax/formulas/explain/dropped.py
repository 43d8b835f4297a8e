"""Guessing which rows a fit kept, when some were dropped for their missing values."""

import collections
from collections.abc import Iterator

import numpy as np
import pandas as pd

# The sets of columns are too many to try all, so the search stops after this many sets of rows.
_MAX_ROW_SETS = 2000


def complete_rows(frame: pd.DataFrame, count: int) -> Iterator[np.ndarray]:
    """Yield each set of `count` rows that `dropna` leaves, on all the columns or on some of them.

    Args:
        frame: The data.
        count: The number of rows that a fit used.

    Yields:
        The rows' positions. Dropping on all the columns is tried first, and then on ever more.

    Examples:
        >>> frame = pd.DataFrame({"x": [1.0, None, 3.0], "z": [1.0, 2.0, None]})
        >>> [rows.tolist() for rows in complete_rows(frame, 2)]
        [[0, 2], [0, 1]]
    """
    # Rows that lack the same columns are dropped together, so the search is over such patterns.
    is_missing = frame.isna().to_numpy()
    packed_patterns, pattern_of_row, pattern_sizes = np.unique(
        np.packbits(is_missing[:, is_missing.any(axis=0)], axis=1),
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    # For each column, this marks the patterns that lack it.
    dropped_by_column = np.unpackbits(packed_patterns, axis=1).astype(bool).T
    dropped_by_none = np.zeros(len(pattern_sizes), dtype=bool)
    dropped_by_all = np.asarray(dropped_by_column.any(axis=0))

    queue = collections.deque([dropped_by_none, dropped_by_all])
    tried: set[bytes] = set()
    while queue and len(tried) < _MAX_ROW_SETS:
        is_dropped = queue.popleft()
        if is_dropped.tobytes() in tried:
            continue
        tried.add(is_dropped.tobytes())
        remaining_count = pattern_sizes[~is_dropped].sum()
        if remaining_count == count:
            yield np.flatnonzero(~is_dropped[pattern_of_row.ravel()])
        elif remaining_count > count:
            queue.extend(is_dropped | lacks_column for lacks_column in dropped_by_column)
