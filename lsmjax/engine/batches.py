"""Applying one function to every item of a batch, such as thousands of fits, in bounded memory.

The *batch* is the broadcast of the inputs' leading axes, and an *item* is one position in it. The
items are laid along one flat axis, and worked on in *blocks* of consecutive items. The *plan* is a
pytree of everything else that the function needs, which is the same for every item. *Work* is
counted in NumPy's operations on single numbers, of about a nanosecond each.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from lsmjax.engine.arrays import Array, Tree, is_traced, namespace, pytree, static_field
from lsmjax.engine.backend import has_accelerator
from lsmjax.engine.blocks import block_length, block_slices, keep_freed_memory
from lsmjax.engine.chunks import apply_block_by_block
from lsmjax.engine.control_flow import map_vectorized, scan
from lsmjax.engine.devices import apply_on_each_device, mesh_of, requested_devices, shard_first_axis
from lsmjax.engine.dispatch import (
    CALL_WORK,
    COMPILATION_WORK,
    MAX_CALLS_TO_PAY,
    jit_full_precision,
    should_compile,
    to_host,
)
from lsmjax.engine.inputs import BatchInputs, batch_shape, leading_shape
from lsmjax.engine.padding import pad_edge, stack_padded
from lsmjax.engine.progress import progress_bar

# Takes the plan, and the inputs by name. Each input's first axis is the block, or has length 1 if
# the items share that input. Each output's first axis is the block.
BlockFunction = Callable[[Tree, dict[str, Array]], Tree]

# NumPy takes the items one at a time, and makes about this many calls for each.
_CALLS_PER_ITEM = 50
# The most bytes in a block on the host. The allocator reuses the arrays of a block this large,
# while larger ones get fresh pages, which is slow.
_MAX_HOST_BLOCK_BYTES = 96 * 2**20
# JAX takes a NumPy array without a copy if its address is a multiple of this many bytes.
_ALIGNMENT_BYTES = 64


@pytree
class _BatchJob:
    """A block function, bound to everything that is the same for all blocks.

    Attributes:
        plan: The function's first argument.
        shared_inputs: The inputs that do not vary over the batch, each with a first axis of 1.
        indexed_inputs: The inputs that vary along only some of the batch's axes, which are
            flattened into one. A block holds positions in these, and not copies.
        function: The block function.
    """

    plan: Tree
    shared_inputs: dict[str, Array]
    indexed_inputs: dict[str, Array]
    function: BlockFunction = static_field()

    def __call__(self, block: dict[str, Array]) -> Tree:
        """Return the function's outputs for one block of items."""
        looked_up = {name: array[block[name]] for name, array in self.indexed_inputs.items()}
        return self.function(self.plan, self.shared_inputs | block | looked_up)


def run_batch(
    function: BlockFunction,
    plan: Tree,
    inputs: BatchInputs,
    numbers_each: int,
    description: str = "Fits",
    compilation: float = COMPILATION_WORK,
    work_each: float | None = None,
) -> Tree:
    """Apply a function to every item of a batch, a block at a time, compiling it if that pays.

    Args:
        function: Takes the plan and a dict of inputs, whose first axis is the block or has length
            1. Returns a pytree of arrays whose first axis is the block.
        plan: A pytree that every item shares.
        inputs: Each array by name, with the number of its trailing axes that belong to one item.
        numbers_each: About how many floats the function holds for one item.
        description: What the progress bar calls the items.
        compilation: The work of compiling the function.
        work_each: What one item costs NumPy, if the function works on a whole block at once. By
            default it is taken to loop over the items.

    Returns:
        The function's outputs, each with the batch's axes in place of the block's.
    """
    shape = batch_shape(inputs)
    count = math.prod(shape)
    arrays = {name: array for name, (array, _) in inputs.items()}
    on_host = namespace(plan, arrays) is np
    if requested_devices():
        return _run_on_devices(function, plan, inputs, numbers_each, description)

    # The kernels that a single item calls decide for themselves, and serve other shapes too.
    is_single_host_item = count == 1 and on_host
    max_calls: float = MAX_CALLS_TO_PAY
    if work_each is None:
        work_each = _CALLS_PER_ITEM * CALL_WORK + 4 * numbers_each
        # Compiled, a loop over items is tens of times as fast, so even a short one gains in time.
        max_calls = math.inf
    use_jit = not is_single_host_item and should_compile(
        function, (plan, arrays), count * work_each, compilation, max_calls
    )
    if use_jit and (not on_host or has_accelerator()):
        return _run_on_devices(function, plan, inputs, numbers_each, description)

    if not on_host:
        inputs = to_host(inputs)
    job, items = _flatten_batch(function, plan, inputs, shape)
    length = block_length(count, numbers_each, _MAX_HOST_BLOCK_BYTES)
    if count > 1:
        keep_freed_memory()
    if not use_jit:
        run_block = functools.partial(_run_numpy_block, job, items)
    elif length == count:
        return _run_compiled(job, items, length, shape)
    else:
        run_block = functools.partial(_run_padded_block, jax.device_put(job), items, length)
    outputs = _collect_blocks(run_block, count, length, description)
    return _restore_batch_axes(outputs, shape)


def map_over_block(function: Callable[[dict[str, Array]], Tree], block: dict[str, Array]) -> Tree:
    """Apply a function of one item's inputs to each item of a block, and stack the outputs.

    An input whose first axis has length 1 is shared by the items. It is not mapped over, so that
    compiled work on it is done once.
    """
    shared = {name: array[0] for name, array in block.items() if len(array) == 1}
    varying = {name: array for name, array in block.items() if len(array) > 1}
    if not varying:
        return jax.tree.map(lambda output: output[None], function(shared))
    return map_vectorized(namespace(block), lambda item: function(shared | item), varying)


def scan_blocks(
    step: Callable[[Tree, Tree], tuple[Tree, Tree]],
    carry: Tree,
    blocks: Sequence[Tree],
    operands: Tree,
) -> Tree:
    """Scan over a list of blocks that may differ in structure and length, and stack the outputs.

    In JAX, neighbouring blocks of one structure are padded to one shape, and share a compilation.

    Args:
        step: Takes the carry and a block, and returns the new carry and an output. The outputs
            of all blocks have one shape.
        carry: The value that the first step receives.
        blocks: Pytrees of NumPy arrays.
        operands: The arrays that `step` closes over. If they are traced, the loop becomes a
            `lax.scan`, so that a caller's `jit` holds one block at a time.

    Returns:
        The outputs, along a new first axis.
    """
    xp = namespace(operands)
    stacked_outputs = []
    for _, neighbours in itertools.groupby(blocks, jax.tree.structure):
        similar_blocks = list(neighbours)
        if is_traced(operands) and len(similar_blocks) > 1:
            carry, outputs = scan(xp, step, carry, stack_padded(similar_blocks))
            stacked_outputs.append(outputs)
            continue
        if xp is not np and len(similar_blocks) > 1:
            similar_blocks = _pad_to_one_shape(similar_blocks)
        for block in similar_blocks:
            carry, output = jax.block_until_ready(step(carry, block))
            stacked_outputs.append(jax.tree.map(lambda array: array[None], output))
    return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), *stacked_outputs)


def apply_in_device_blocks(function: Partial, items: Tree, length: int) -> Tree:
    """Inside a kernel, have each device work through its share of the items, a block at a time.

    Args:
        function: Takes a block of items, and returns outputs whose first axis is the block.
        items: A pytree whose arrays have the items along their first axis.
        length: The number of items in a block.
    """
    block_by_block = Partial(functools.partial(apply_block_by_block, length), function)
    return apply_on_each_device(block_by_block, items)


def _pad_to_one_shape(blocks: list[Tree]) -> list[Tree]:
    stack = stack_padded(blocks)
    return [jax.tree.map(operator.itemgetter(index), stack) for index in range(len(blocks))]


def _flatten_batch(
    function: BlockFunction, plan: Tree, inputs: BatchInputs, shape: tuple[int, ...]
) -> tuple[_BatchJob, dict[str, Array]]:
    """Separate what the items share from what varies among them.

    Args:
        function: The block function.
        plan: Its first argument.
        inputs: Each array by name, with the number of its trailing axes that belong to one item.
        shape: The shape of the batch.

    Returns:
        The job, and the inputs that vary, with the batch flattened into their first axis. An input
        that varies along only some of the batch's axes stays in the job's `indexed_inputs`, and
        each item gets its position in that array.
    """
    shared_inputs = {}
    indexed_inputs = {}
    items = {}
    for name, (array, item_ndim) in inputs.items():
        leading = leading_shape(array, item_ndim)
        flat = array.reshape(math.prod(leading), *array.shape[len(leading) :])
        if len(flat) == 1:
            shared_inputs[name] = flat
        elif len(flat) == math.prod(shape):
            items[name] = flat
        else:
            indexed_inputs[name] = flat
            positions = np.arange(len(flat), dtype=np.int32).reshape(leading)
            items[name] = np.broadcast_to(positions, shape).ravel()
    return _BatchJob(plan, shared_inputs, indexed_inputs, function), items


def _restore_batch_axes(outputs: Tree, shape: tuple[int, ...]) -> Tree:
    """Drop any padding from each output's first axis, and reshape that axis to the batch's."""
    count = math.prod(shape)
    return jax.tree.map(lambda output: output[:count].reshape(shape + output.shape[1:]), outputs)


@functools.partial(jit_full_precision, static_argnums=(2, 3))
def _run_compiled(
    job: _BatchJob, items: dict[str, Array], length: int, shape: tuple[int, ...]
) -> Tree:
    """Run a job in one compiled call.

    Args:
        job: The function, and what the items share.
        items: The inputs that vary, with the items along their first axis.
        length: The number of items that a device works on at once.
        shape: The leading axes of the outputs.
    """
    if not items:
        return _restore_batch_axes(job({}), shape)
    outputs = apply_in_device_blocks(Partial(_BatchJob.__call__, job), items, length)
    return _restore_batch_axes(outputs, shape)


def _select_items(items: dict[str, Array], index: slice | np.ndarray) -> dict[str, Array]:
    return {name: array[index] for name, array in items.items()}


def _run_numpy_block(job: _BatchJob, items: dict[str, Array], span: slice) -> Tree:
    with np.errstate(all="ignore"):
        return job(_select_items(items, span))


def _run_padded_block(job: _BatchJob, items: dict[str, Array], length: int, span: slice) -> Tree:
    # The last block is padded, so that it shares the others' compilation.
    block = {name: pad_edge(array[span], length) for name, array in items.items()}
    return _run_compiled(job, block, length, (length,))


def _collect_blocks(
    run_block: Callable[[slice], Tree], count: int, length: int, description: str
) -> Tree:
    """Run each block, and write its outputs into NumPy arrays for all the items.

    No block's outputs are kept, so their memory serves a later block.

    Args:
        run_block: Returns the outputs of a slice of the items, perhaps with padding at the end.
        count: The number of items.
        length: The number of items in a block.
        description: What the progress bar calls the items.
    """
    if length == count:
        return run_block(slice(None))

    def allocate(output: Array) -> np.ndarray:
        return _empty_aligned((count, *output.shape[1:]), output.dtype)

    outputs: Tree = None
    with progress_bar(count, description) as advance:
        for span in block_slices(count, length):
            block_outputs = run_block(span)
            if outputs is None:
                outputs = jax.tree.map(allocate, block_outputs)
            item_count = span.stop - span.start
            pairs = zip(jax.tree.leaves(outputs), jax.tree.leaves(block_outputs), strict=True)
            for output, block_output in pairs:
                output[span] = np.asarray(block_output)[:item_count]
            advance(item_count)
    return outputs


def _empty_aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an uninitialised array that is aligned, so that JAX can take it without a copy."""
    byte_count = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(byte_count + _ALIGNMENT_BYTES, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT_BYTES
    return buffer[start : start + byte_count].view(dtype).reshape(shape)


def _run_on_devices(
    function: BlockFunction, plan: Tree, inputs: BatchInputs, numbers_each: int, description: str
) -> Tree:
    """Run a batch compiled, and leave its outputs on the devices.

    A batch is many items, such as fits, with one set of arrays each. If all fit the memory budget
    they take one call. Otherwise each call takes a block of them from every device's share.

    The devices are those that the arrays already lie on, or else those of the option `devices`.

    Args:
        function: It computes the outputs of a block of items, from `plan` and their arrays.
        plan: What all the items share.
        inputs: Each array by name, with the number of its trailing axes that belong to one item.
        numbers_each: About how many floats the function holds for one item.
        description: What the progress bar calls the items.
    """
    shape = batch_shape(inputs)
    count = math.prod(shape)
    mesh = mesh_of(plan, inputs)
    job, items = _flatten_batch(function, plan, inputs, shape)

    needs_sharding = mesh is None and bool(items) and bool(requested_devices())
    if needs_sharding:
        device_count = len(requested_devices())
    elif mesh_of(inputs) is None:
        device_count = 1
    else:
        device_count = mesh.size
    items_per_device = math.ceil(count / device_count)
    length = block_length(items_per_device, numbers_each)

    def place(block: dict[str, Array]) -> dict[str, Array]:
        if needs_sharding:
            return jax.tree.map(shard_first_axis, block)
        return block

    if length == items_per_device or mesh is not None or is_traced(inputs):
        return _run_compiled(job, place(items), length, shape)

    job = jax.device_put(job)
    blocks = []
    with progress_bar(count, description) as advance:
        for start in range(0, items_per_device, length):
            index = _device_block_index(slice(start, start + length), device_count, count)
            block = place(_select_items(items, index))
            outputs = _run_compiled(job, block, length, (device_count, length))
            blocks.append(jax.block_until_ready(outputs))
            advance(device_count * length)
    return _join_device_blocks(blocks, items_per_device, shape)


def _device_block_index(span: slice, device_count: int, count: int) -> slice | np.ndarray:
    """Return the positions of the items in `span` of every device's share of `count` items.

    Each device works through its own consecutive items, so that outputs never change device.
    Positions past the end repeat the last item.
    """
    if device_count == 1 and span.stop <= count:
        return span
    first_items = math.ceil(count / device_count) * np.arange(device_count)
    positions = first_items[:, None] + np.arange(span.start, span.stop)
    return positions.ravel().clip(0, count - 1)


@functools.partial(jit_full_precision, static_argnums=(1, 2))
def _join_device_blocks(blocks: list[Tree], items_per_device: int, shape: tuple[int, ...]) -> Tree:
    """Join the blocks' (devices, length, ...) outputs into outputs with the batch's axes."""

    def join(*outputs: Array) -> Array:
        by_device = jnp.concatenate(outputs, axis=1)[:, :items_per_device]
        return by_device.reshape(-1, *by_device.shape[2:])

    return _restore_batch_axes(jax.tree.map(join, *blocks), shape)
