"""Padding arrays to a few shapes, so that problems of similar size share one compilation.

JAX compiles a function anew for each shape of its arguments. A *bucket* is one of the few lengths
to which an axis is rounded up.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from lsmjax.engine.arrays import Array, Tree

A = TypeVar("A", bound=Array)

# Buckets double up to this length. Beyond it, doubling would waste too much work on padding.
_MAX_DOUBLED_LENGTH = 256


def bucket_length(size: int, smallest: int = 32) -> int:
    """Round a length up: to `smallest`, to a power of two when small, or by at most a quarter."""
    if size <= smallest:
        return smallest
    power_of_two = 1 << (size - 1).bit_length()
    if power_of_two <= _MAX_DOUBLED_LENGTH:
        return power_of_two
    step = power_of_two // 8
    return -(-size // step) * step


def pad(array: Array, *lengths: int, fill: float = 0) -> np.ndarray:
    """Extend an array's leading axes to `lengths` with the value `fill`, as a NumPy array."""
    array = np.asarray(array)
    shape = lengths + array.shape[len(lengths) :]
    if shape == array.shape:
        return array
    # Unlike `full`, `zeros` need not write to the memory.
    padded = np.full(shape, fill, array.dtype) if fill else np.zeros(shape, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def pad_edge(array: A, length: int, axis: int = 0) -> A:
    """Extend one axis to `length` by repeating its last entry.

    Unlike a constant, that entry is sure to lie inside the domain of any function of the array.
    """
    size = array.shape[axis]
    if size == length:
        return array
    positions = np.minimum(np.arange(length), size - 1)
    return array.take(positions, axis=axis)  # type: ignore[return-value]


def stack_padded(trees: Sequence[Tree]) -> Tree:
    """Stack pytrees of one structure along a new first axis.

    Corresponding arrays may differ in length: the shorter ones repeat their last entry.
    """

    def stack(*arrays: np.ndarray) -> np.ndarray:
        if np.ndim(arrays[0]) == 0:
            return np.stack(arrays)
        longest = max(map(len, arrays))
        return np.stack([pad_edge(array, longest) for array in arrays])

    return jax.tree.map(stack, *trees)
