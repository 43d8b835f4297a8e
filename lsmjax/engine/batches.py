"""Running one function over the leading axes of arrays that broadcast, in bounded memory."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from lsmjax.engine.arrays import Array, Tree, is_traced, namespace, pytree, static
from lsmjax.engine.blocks import block_length, keep_freed_memory, progress, spans
from lsmjax.engine.buckets import pad_edge, stacked
from lsmjax.engine.devices import chosen_devices, mesh_of, over_devices, spread
from lsmjax.engine.flow import at_once, scan
from lsmjax.engine.inputs import Inputs, batch_shape
from lsmjax.engine.running import CALL, COMPILATION, compiled, compiles, to_host
from lsmjax.engine.runs import in_turn

# Takes a plan, and arrays whose leading axis is the block or has length 1.
OfBlock = Callable[[Tree, dict[str, Array]], Tree]
# NumPy takes the items one at a time, in about this many calls.
_CALLS_EACH = 50
# The allocator reuses the arrays of a block this large. Larger ones get fresh pages, which is slow.
_REUSED_MEMORY = 96 * 2**20
_ALIGNMENT = 64


@pytree
class _Job:
    """What every block shares.

    Attributes:
        fixed: The inputs that have no batch axes.
        tables: Those that have only some. A block holds positions in them, not copies.
    """

    plan: Tree
    fixed: dict[str, Array]
    tables: dict[str, Array]
    function: OfBlock = static()

    def __call__(self, block: dict[str, Array]) -> Tree:
        looked_up = {name: table[block[name]] for name, table in self.tables.items()}
        return self.function(self.plan, self.fixed | block | looked_up)


def run_batch(
    function: OfBlock,
    plan: Tree,
    inputs: Inputs,
    numbers_each: int,
    description: str = "Fits",
    compilation: float = COMPILATION,
) -> Tree:
    """Apply a function to every item. Each output leads with the batch's axes.

    Args:
        numbers_each: About how many floats the function holds for one item.
        description: What the progress bar calls the items.
        compilation: The work of compiling the function.
    """
    shape = batch_shape(inputs)
    count, work = math.prod(shape), _CALLS_EACH * CALL + 4 * numbers_each
    arrays = {name: array for name, (array, _) in inputs.items()}
    on_host = namespace(plan, arrays) is np
    # The kernels that one item calls decide for themselves, and serve jobs of other shapes too.
    alone = count == 1 and on_host
    compile = bool(chosen_devices()) or (
        not alone and compiles(function, (plan, arrays), count * work, compilation)
    )
    if compile and (chosen_devices() or not on_host or jax.default_backend() != "cpu"):
        return _on_devices(function, plan, inputs, numbers_each, description)
    job, items = _divided(function, plan, inputs if on_host else to_host(inputs), shape)
    length = block_length(count, numbers_each, _REUSED_MEMORY)
    if count > 1:
        keep_freed_memory()
    if compile and length == count:
        return _run(job, items, length, shape)
    placed = jax.device_put(job) if compile else job

    def at(span: slice) -> Tree:
        block = {name: array[span] for name, array in items.items()}
        if compile:
            block = {name: pad_edge(array, length) for name, array in block.items()}
            return _run(placed, block, length, (length,))
        with np.errstate(all="ignore"):
            return job(block)

    outputs = at(slice(None)) if length == count else _collected(at, count, length, description)
    return jax.tree.map(functools.partial(_shaped, shape=shape), outputs)


def _collected(at: Callable[[slice], Tree], count: int, length: int, description: str) -> Tree:
    """Write each block's outputs into arrays for them all, so that its memory serves the next."""
    outputs: Tree = None
    with progress(count, description) as advance:
        for span in spans(count, length):
            block = at(span)
            if outputs is None:
                outputs = jax.tree.map(lambda a: _aligned((count, *a.shape[1:]), a.dtype), block)
            for whole, own in zip(*map(jax.tree.leaves, (outputs, block)), strict=True):
                whole[span] = np.asarray(own)[: span.stop - span.start]
            advance(span.stop - span.start)
    return outputs


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX can take without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.empty(size + _ALIGNMENT, np.uint8)
    return spare[-spare.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def map_block(function: Callable[[dict[str, Array]], Tree], block: dict[str, Array]) -> Tree:
    """Map over the inputs that vary, so that work on the shared ones is done once."""
    shared = {name: array[0] for name, array in block.items() if len(array) == 1}
    varying = {name: array for name, array in block.items() if len(array) > 1}
    if not varying:
        return jax.tree.map(lambda output: output[None], function(shared))
    return at_once(namespace(block), lambda item: function(shared | item), varying)


def scan_alike(
    step: Callable[[Tree, Tree], tuple[Tree, Tree]], carry: Tree, blocks: Sequence[Tree], on: Tree
) -> Tree:
    """Stack the outputs, all of one shape, of `step(carry, block)` over pytrees of NumPy arrays.

    Args:
        on: The arrays that the steps work on. If they are traced the loop is staged, so that a
            caller's `jit` holds one block at a time.
    """
    xp, stacks = namespace(on), []
    for _, alike in itertools.groupby(blocks, jax.tree.structure):
        run = list(alike)
        if is_traced(on) and len(run) > 1:
            carry, outputs = scan(xp, step, carry, stacked(run))
            stacks.append(outputs)
            continue
        # In one shape, the blocks share a compilation.
        stack = None if xp is np or len(run) == 1 else stacked(run)
        for i, block in enumerate(run):
            block = block if stack is None else jax.tree.map(operator.itemgetter(i), stack)
            carry, output = jax.block_until_ready(step(carry, block))
            stacks.append(jax.tree.map(lambda array: array[None], output))
    return jax.tree.map(lambda *own: namespace(own).concatenate(own), *stacks)


def in_blocks(function: Partial, items: Tree, length: int) -> Tree:
    """Inside a kernel, have each device apply a function to blocks of its share of the items."""
    return over_devices(Partial(functools.partial(in_turn, length), function), items)


def _on_devices(
    function: OfBlock, plan: Tree, inputs: Inputs, numbers_each: int, description: str
) -> Tree:
    shape = batch_shape(inputs)
    count, mesh = math.prod(shape), mesh_of(plan, inputs)
    job, items = _divided(function, plan, inputs, shape)
    spreading = mesh is None and bool(items) and bool(chosen_devices())
    devices = len(chosen_devices()) if spreading else 1 if mesh_of(inputs) is None else mesh.size
    share = -(-count // devices)
    length = block_length(share, numbers_each)
    place = functools.partial(jax.tree.map, spread if spreading else lambda array: array)
    if length == share or mesh is not None or is_traced(inputs):
        return _run(job, place(items), length, shape)
    job, blocks = jax.device_put(job), []
    with progress(count, description) as advance:
        for start in range(0, share, length):
            # Each device works through a stretch of its own, so outputs never change device.
            index = share * np.arange(devices)[:, None] + np.arange(start, start + length)
            whole = devices == 1 and start + length <= count
            index = slice(start, start + length) if whole else index.ravel().clip(0, count - 1)
            block = place({name: array[index] for name, array in items.items()})
            blocks.append(jax.block_until_ready(_run(job, block, length, (devices, length))))
            advance(devices * length)
    return _joined(blocks, share, shape)


def _divided(
    function: OfBlock, plan: Tree, inputs: Inputs, shape: tuple[int, ...]
) -> tuple[_Job, dict[str, Array]]:
    """What the items share, and what they do not, along one flat axis."""
    fixed, tables, items = {}, {}, {}
    for name, (array, own) in inputs.items():
        leading = array.shape[: array.ndim - own]
        flat = array.reshape(math.prod(leading), *array.shape[len(leading) :])
        if len(flat) == 1:
            fixed[name] = flat
        elif len(flat) == math.prod(shape):
            items[name] = flat
        else:
            positions = np.arange(len(flat), dtype=np.int32).reshape(leading)
            tables[name], items[name] = flat, np.broadcast_to(positions, shape).ravel()
    return _Job(plan, fixed, tables, function), items


@functools.partial(compiled, static_argnums=(2, 3))
def _run(job: _Job, items: dict[str, Array], length: int, shape: tuple[int, ...]) -> Tree:
    outputs = in_blocks(Partial(_Job.__call__, job), items, length) if items else job({})
    return jax.tree.map(functools.partial(_shaped, shape=shape), outputs)


@functools.partial(compiled, static_argnums=(1, 2))
def _joined(blocks: list[Tree], share: int, shape: tuple[int, ...]) -> Tree:
    def join(*outputs: Array) -> Array:
        by_device = jnp.concatenate(outputs, axis=1)[:, :share]
        return _shaped(by_device.reshape(-1, *by_device.shape[2:]), shape)

    return jax.tree.map(join, *blocks)


def _shaped(output: Array, shape: tuple[int, ...]) -> Array:
    return output[: math.prod(shape)].reshape(shape + output.shape[1:])
