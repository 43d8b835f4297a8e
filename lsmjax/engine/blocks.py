"""Cutting long work into blocks that fit the memory budget.

A *block* is a stretch of consecutive rows, draws or fits that is worked on at once.
"""

import functools
import math

import numpy as np

from lsmjax.engine.options import current_options

_BYTES_PER_FLOAT = 8


def block_length(total: int, numbers_each: int, memory: float = math.inf) -> int:
    """Return the length of the fewest equal blocks that each fit within the option `memory`.

    Args:
        total: The number of items.
        numbers_each: How many floats the work on one item holds.
        memory: A further limit on a block's bytes.
    """
    budget_bytes = int(min(current_options().memory, memory))
    item_bytes = _BYTES_PER_FLOAT * max(1, numbers_each)
    max_length = max(1, budget_bytes // item_bytes)
    block_count = max(1, -(-total // max_length))
    return max(1, -(-total // block_count))


def block_slices(total: int, length: int) -> list[slice]:
    """Return consecutive slices of `length` items that cover `total`. The last may be shorter."""
    return [slice(start, min(start + length, total)) for start in range(0, total, length)]


@functools.cache
def keep_freed_memory() -> None:
    """Make the C allocator keep the memory of freed arrays for reuse. Only the first call acts.

    That spares each array the page faults of fresh memory, which can cost as much as its
    arithmetic. glibc keeps freed memory up to twice the largest array yet freed, so this allocates
    and frees a large one, without ever touching its pages.
    """
    np.empty(30 * 2**20, np.uint8)
