"""Grouping and joining rows by integer codes."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array
from lsmjax.engine.options import check_entries


def group(columns: Iterable[np.ndarray], count: int) -> np.ndarray:
    """Number the distinct rows of some columns, codes or numbers, by first appearance."""
    coded = (pd.factorize(column)[0] if column.dtype.kind == "f" else column for column in columns)
    if (first := next(coded, None)) is None:
        return np.zeros(count, dtype=np.int64)
    key = first.astype(np.int64)
    for codes in coded:
        width = int(codes.max(initial=0)) + 1
        if (int(key.max(initial=0)) + 1) * width > 2**62:
            key = pd.factorize(key)[0]
        key = key * width + codes
    # Mostly they are so numbered already, which is far quicker to see than to redo.
    highest = np.maximum.accumulate(key)
    numbered = not count or (key[0] == 0 and (key[1:] - highest[:-1]).max(initial=0) <= 1)
    return key if numbered else pd.factorize(key)[0]


def firsts(key: np.ndarray) -> np.ndarray:
    """The first row of each group that `group` numbered."""
    highest = np.maximum.accumulate(key)
    return highest.searchsorted(np.arange(highest.max(initial=-1) + 1))


def expand(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these sizes laid end to end: each entry's run, and its place in the run."""
    check_entries(int(sizes.sum()), "The cells to average", "Fix some variables with at=")
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return owner, np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]


def join(left: Sequence[Array], right: Sequence[Array]) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a left and a right row whose codes agree, in the order of the left."""
    count = len(left[0])
    key = group(map(np.concatenate, zip(left, right, strict=True)), count + len(right[0]))
    order = np.argsort(key[count:], kind="stable")
    sizes = np.bincount(key[count:], minlength=len(key))
    row, place = expand(sizes[key[:count]])
    return row, order[(np.cumsum(sizes) - sizes)[key[row]] + place]


def members(key: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each group as a rectangle, and the groups' sizes.

    A short group repeats its last row. Every group must have a row.
    """
    sizes = np.bincount(key)
    check_entries(len(sizes) * (largest := int(sizes.max())), "Groups of such unequal sizes")
    order = key.argsort(kind="stable")
    if len(sizes) * largest == len(key):
        return order.reshape(len(sizes), largest), sizes
    place = np.minimum(np.arange(largest), sizes[:, None] - 1)
    return order[(np.cumsum(sizes) - sizes)[:, None] + place], sizes
