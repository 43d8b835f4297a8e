"""Work on many items, in runs that stay in the cache."""

import operator
from collections.abc import Callable

import jax
import numpy as np

from lsmjax.engine.arrays import Array, Namespace, Tree, namespace
from lsmjax.engine.blocks import in_threads, spans
from lsmjax.engine.devices import to_multiple
from lsmjax.engine.flow import each
from lsmjax.engine.operations import ONE_THREAD, product

# With shorter runs NumPy's threads would wait for Python, and longer ones leave the cache.
_RUN, _COMPILED_RUN = 2**16, 2**21
_SHORTEST = 16


def in_runs(
    xp: Namespace, function: Callable[[Tree], Tree], items: Tree, length: int = 1, width: int = 1
) -> Tree:
    """A function that treats each item alone, and whose outputs lead with the items' axis.

    Args:
        length: That, for one item, of the arrays that the function passes over.
        width: The short side of the matrices in its `row_product`s. Large ones are best left whole.
    """
    count = len(jax.tree.leaves(items)[0])
    if xp is not np:
        # A compiler fuses an elementwise function, which then holds nothing.
        return in_turn(_COMPILED_RUN // length + 1 if length > 1 else count, function, items)
    run = _RUN // length + 1
    if count <= run or (ONE_THREAD // (run * width) < _SHORTEST and width > 1):
        return function(items)
    parts = [jax.tree.map(operator.itemgetter(span), items) for span in spans(count, run)]
    runs = in_threads(function, parts)
    return jax.tree.map(lambda *own: np.concatenate(own), *runs)


def in_turn(length: int, function: Callable[[Tree], Tree], items: Tree) -> Tree:
    """Such a function of blocks of one length, one block at a time."""
    count = len(jax.tree.leaves(items)[0])
    if count <= length:
        return function(items)
    blocks = jax.tree.map(lambda a: to_multiple(a, length).reshape(-1, length, *a.shape[1:]), items)
    outputs = each(namespace(function, items), function, blocks)
    return jax.tree.map(lambda output: output.reshape(-1, *output.shape[2:])[:count], outputs)


def row_product(rows: Array, matrix: Array) -> Array:
    """As `product`, for a matrix that is either wide or tall."""
    (count, width), run = matrix.shape, ONE_THREAD // (len(rows) * matrix.shape[1])
    if namespace(rows, matrix) is not np or count <= width or not _SHORTEST <= run < count:
        return product(rows, matrix)
    whole = count - count % run
    left = rows[:, :whole].reshape(len(rows), -1, run).swapaxes(0, 1)
    parts = left @ matrix[:whole].reshape(-1, run, width)
    return parts.sum(axis=0) + rows[:, whole:] @ matrix[whole:]
