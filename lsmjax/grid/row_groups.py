"""Grouping and joining rows by integer codes.

These do what pandas' groupby and merge do, on bare arrays. pandas' overhead on each call would be
most of the time of a small table.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array
from lsmjax.engine.options import check_entries

# Combined codes stay below this, so that they fit in an int64.
_LARGEST_CODE = 2**62


def number_groups(columns: Iterable[np.ndarray], count: int) -> np.ndarray:
    """Number the distinct rows of some columns from 0, in order of first appearance.

    Args:
        columns: Arrays of integer codes or of floats. With none, all rows are in group 0.
        count: The number of rows.
    """
    combined: np.ndarray | None = None
    for column in columns:
        codes = pd.factorize(column)[0] if column.dtype.kind == "f" else column
        if combined is None:
            combined = codes.astype(np.int64)
            continue
        code_count = int(codes.max(initial=0)) + 1
        if (int(combined.max(initial=0)) + 1) * code_count > _LARGEST_CODE:
            combined = pd.factorize(combined)[0]
        combined = combined * code_count + codes
    if combined is None or not count:
        return np.zeros(count, dtype=np.int64)
    # Mostly the rows are so numbered already, which is far quicker to see than to redo.
    highest_so_far = np.maximum.accumulate(combined)
    if combined[0] == 0 and (combined[1:] - highest_so_far[:-1]).max(initial=0) <= 1:
        return combined
    return pd.factorize(combined)[0]


def first_rows_of_groups(group_of_row: np.ndarray) -> np.ndarray:
    """Return the first row of each group, for groups numbered in order of first appearance."""
    highest_so_far = np.maximum.accumulate(group_of_row)
    group_count = highest_so_far.max(initial=-1) + 1
    return highest_so_far.searchsorted(np.arange(group_count))


def run_starts(sizes: np.ndarray) -> np.ndarray:
    """Return where each run starts, for runs of these sizes that lie end to end."""
    return np.cumsum(sizes) - sizes


def expand_runs(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lay runs of some sizes end to end, and return each entry's run and its place in that run.

    The sizes [2, 3] give the runs [0, 0, 1, 1, 1] and the places [0, 1, 0, 1, 2].
    """
    check_entries(int(sizes.sum()), "The cells to average", "Fix some variables with at=")
    run_of_entry = np.repeat(np.arange(len(sizes)), sizes)
    return run_of_entry, np.arange(len(run_of_entry)) - run_starts(sizes)[run_of_entry]


def join_rows(left: Sequence[Array], right: Sequence[Array]) -> tuple[np.ndarray, np.ndarray]:
    """Find every pair of a left and a right row that agree in all their columns.

    Args:
        left: The columns of one table, as codes or numbers.
        right: The same columns of another table.

    Returns:
        The left row of each pair, in increasing order, and the right row of each pair.
    """
    left_count = len(left[0])
    stacked_columns = map(np.concatenate, zip(left, right, strict=True))
    groups = number_groups(stacked_columns, left_count + len(right[0]))
    left_groups = groups[:left_count]
    right_groups = groups[left_count:]
    right_rows_by_group = np.argsort(right_groups, kind="stable")
    right_sizes = np.bincount(right_groups, minlength=len(groups))
    left_rows, places = expand_runs(right_sizes[left_groups])
    return left_rows, right_rows_by_group[run_starts(right_sizes)[left_groups[left_rows]] + places]


def rows_of_groups(group_of_row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the rows of each group. Groups are numbered from 0, and each must have a row.

    Returns:
        The rows' positions, of shape (groups, size of the largest), in which a smaller group
        repeats its last row; and each group's size.
    """
    sizes = np.bincount(group_of_row)
    largest_size = int(sizes.max())
    check_entries(len(sizes) * largest_size, "Groups of such unequal sizes")
    rows_by_group = group_of_row.argsort(kind="stable")
    sizes_are_equal = len(sizes) * largest_size == len(group_of_row)
    if sizes_are_equal:
        return rows_by_group.reshape(len(sizes), largest_size), sizes
    places = np.minimum(np.arange(largest_size), sizes[:, None] - 1)
    return rows_by_group[run_starts(sizes)[:, None] + places], sizes
