"""The rows that a fit kept, when some were dropped for their missing values."""

import collections
from collections.abc import Iterator

import numpy as np
import pandas as pd

_MOST_TRIED = 2000


def complete_rows(frame: pd.DataFrame, count: int) -> Iterator[np.ndarray]:
    """Each set of `count` rows that `dropna` leaves, on all the columns or on some of them."""
    missing = frame.isna().to_numpy()
    patterns, pattern, sizes = np.unique(
        np.packbits(missing[:, missing.any(axis=0)], axis=1),
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    columns = np.unpackbits(patterns, axis=1).astype(bool).T
    queue = collections.deque([np.zeros(len(sizes), dtype=bool), np.asarray(columns.any(axis=0))])
    seen: set[bytes] = set()
    while queue and len(seen) < _MOST_TRIED:
        dropped = queue.popleft()
        if dropped.tobytes() in seen:
            continue
        seen.add(dropped.tobytes())
        left = sizes[~dropped].sum()
        if left == count:
            yield np.flatnonzero(~dropped[pattern.ravel()])
        elif left > count:
            queue.extend(dropped | column for column in columns)
