"""Cutting work on many items into chunks that stay in the CPU's cache, and in one thread.

Chunks are there for speed, and are much smaller than the blocks that bound memory. Matrix products
are chunked too, to keep clear of BLAS's own threads. On a busy machine those make many small
products ten times as slow. They also spin after each call, which would halve the speed of ours.
"""

import operator
from collections.abc import Callable

import jax
import numpy as np

from lsmjax.engine.arrays import Array, Namespace, Tree, namespace
from lsmjax.engine.blocks import block_slices
from lsmjax.engine.control_flow import map_sequentially
from lsmjax.engine.devices import pad_to_multiple
from lsmjax.engine.threads import map_in_threads

# Below this many multiplications, BLAS stays in the calling thread.
_MAX_ONE_THREAD_MULTIPLICATIONS = 2**18
# The numbers in a chunk of NumPy's work. With fewer, the threads would wait for Python, and more
# would leave the cache.
_NUMPY_CHUNK_NUMBERS = 2**16
# The numbers in a chunk of compiled work, which has no Python to wait for.
_COMPILED_CHUNK_NUMBERS = 2**21
# A product is left whole if a chunk would have fewer rows of its tall matrix than this,
_MIN_CHUNK_ROWS = 16
# or fewer columns of its wide matrix than this.
_MIN_CHUNK_COLUMNS = 32


def apply_in_chunks(
    xp: Namespace, function: Callable[[Tree], Tree], items: Tree, length: int = 1, width: int = 1
) -> Tree:
    """Return `function(items)`, computed in chunks that fit the cache, and with NumPy in threads.

    Args:
        xp: `numpy` or `jax.numpy`.
        function: Treats each item alone, and returns outputs with the items along their first axis.
        items: A pytree whose arrays have the items along their first axis.
        length: How many numbers one item has in the arrays that the function passes over.
        width: The short side of the matrices in the function's calls of `chunked_matmul`. Where it
            is large, the items are not cut up, since such products are best left whole.
    """
    count = len(jax.tree.leaves(items)[0])
    if xp is not np:
        if length <= 1:
            # The compiler fuses an elementwise function, which then holds no intermediate arrays.
            return function(items)
        return apply_block_by_block(_COMPILED_CHUNK_NUMBERS // length + 1, function, items)

    chunk_length = _NUMPY_CHUNK_NUMBERS // length + 1
    if count <= chunk_length:
        return function(items)
    has_large_products = (
        _MAX_ONE_THREAD_MULTIPLICATIONS // (chunk_length * width) < _MIN_CHUNK_ROWS and width > 1
    )
    if has_large_products:
        return function(items)
    chunks = [
        jax.tree.map(operator.itemgetter(span), items) for span in block_slices(count, chunk_length)
    ]
    outputs = map_in_threads(function, chunks)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *outputs)


def apply_block_by_block(length: int, function: Callable[[Tree], Tree], items: Tree) -> Tree:
    """Return `function(items)`, computed on one block of items after another.

    Args:
        length: The number of items in a block. The last block is padded to this length.
        function: Treats each item alone, and returns outputs with the items along their first axis.
        items: A pytree whose arrays have the items along their first axis.
    """
    count = len(jax.tree.leaves(items)[0])
    if count <= length:
        return function(items)

    def split_into_blocks(array: Array) -> Array:
        return pad_to_multiple(array, length).reshape(-1, length, *array.shape[1:])

    def join_blocks(output: Array) -> Array:
        return output.reshape(-1, *output.shape[2:])[:count]

    blocks = jax.tree.map(split_into_blocks, items)
    outputs = map_sequentially(namespace(function, items), function, blocks)
    return jax.tree.map(join_blocks, outputs)


def wide_matmul(left: Array, right: Array) -> Array:
    """Return `left @ right`. NumPy takes a wide `right` in chunks of columns, in one thread."""
    if right.ndim != 2 or namespace(left, right) is not np:
        return left @ right
    column_count = right.shape[1]
    chunk_columns = _MAX_ONE_THREAD_MULTIPLICATIONS // max(1, left.size)
    if not _MIN_CHUNK_COLUMNS <= chunk_columns < column_count:
        return left @ right

    chunked_end = column_count - column_count % chunk_columns

    def view_as_chunks(matrix: Array) -> np.ndarray:
        """View a matrix's whole chunks as an array of shape (chunks, rows, chunk_columns)."""
        columns = np.asarray(matrix)[:, :chunked_end]
        return columns.reshape(len(matrix), -1, chunk_columns).swapaxes(0, 1)

    result = np.empty((len(left), column_count), np.result_type(left, right))
    np.matmul(left, view_as_chunks(right), out=view_as_chunks(result))
    result[:, chunked_end:] = left @ right[:, chunked_end:]
    return result


def chunked_matmul(left: Array, right: Array) -> Array:
    """Return `left @ right` for two matrices. NumPy takes a tall or wide `right` in chunks.

    The chunks are small enough to stay in one thread. Those of a tall matrix are chunks of rows,
    whose partial products are added up.
    """
    row_count, column_count = right.shape
    chunk_rows = _MAX_ONE_THREAD_MULTIPLICATIONS // (len(left) * column_count)
    is_tall = row_count > column_count
    can_chunk_rows = is_tall and _MIN_CHUNK_ROWS <= chunk_rows < row_count
    if namespace(left, right) is not np or not can_chunk_rows:
        return wide_matmul(left, right)

    chunked_end = row_count - row_count % chunk_rows
    left_chunks = left[:, :chunked_end].reshape(len(left), -1, chunk_rows).swapaxes(0, 1)
    partial_products = left_chunks @ right[:chunked_end].reshape(-1, chunk_rows, column_count)
    return partial_products.sum(axis=0) + left[:, chunked_end:] @ right[chunked_end:]
