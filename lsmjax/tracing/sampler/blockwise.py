"""Running on other rows an operation that has no row rule, such as a loop or a `cond`.

Such an operation only runs at the size at which it was traced. If a trial on the fitted values
shows that its rows are independent, it can serve any number of rows in blocks of that size.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.tracing.graph import Draw, Node, call_in_float64, fitted_values
from lsmjax.tracing.sampler.slices import NodeSlice
from lsmjax.tracing.sampler.slicing import ProgramInputs, ProgramStep


def step_in_blocks(target: NodeSlice, draw: Draw) -> ProgramStep | None:
    """Return a step that runs a node's operation in blocks, or None if its rows may be mixed.

    Args:
        target: The rows of the node.
        draw: A value of each latent, at which to try the operation.
    """
    node, axis, rows, crossed = target
    if crossed:
        return None
    operation = node.operation
    assert operation is not None and axis is not None and rows is not None
    block_length = node.shape[axis]
    operand_axes = [_first_axis_of_length(operand, block_length) for operand in node.inputs]
    if all(operand_axis is None for operand_axis in operand_axes):
        return None

    def apply_to_rows(positions: Array, *operands: Array) -> Array:
        taken = list(operands)
        for place, operand_axis in enumerate(operand_axes):
            if operand_axis is not None:
                taken[place] = jnp.take(operands[place], positions, operand_axis)
        return operation(*taken)[node.index]

    if not _has_independent_rows(apply_to_rows, node, axis, draw):
        return None

    def apply(inputs: ProgramInputs, *operands: Array) -> Array:
        def apply_to_block(positions: Array) -> Array:
            return jnp.moveaxis(apply_to_rows(positions, *operands), axis, 0)

        block_count = -(-inputs.row_count // block_length)
        # The last row is repeated to fill the last block.
        positions = np.minimum(np.arange(block_count * block_length), inputs.row_count - 1)
        blocks = jax.vmap(apply_to_block)(positions.reshape(block_count, -1))
        values = blocks.reshape(-1, *blocks.shape[2:])[: inputs.row_count]
        return jnp.moveaxis(values, 0, axis)

    slices = []
    for operand, operand_axis in zip(node.inputs, operand_axes, strict=True):
        slices.append(NodeSlice.at(operand, {} if operand_axis is None else {operand_axis: rows}))
    return ProgramStep(apply, slices)


def _first_axis_of_length(node: Node, length: int) -> int | None:
    if length not in node.shape:
        return None
    return node.shape.index(length)


def _has_independent_rows(
    apply_to_rows: Callable[..., Array], node: Node, axis: int, draw: Draw
) -> bool:
    """Return whether resampling the rows of an operation's operands just resamples its result.

    Args:
        apply_to_rows: Runs the operation on its operands, taken at some positions.
        node: The operation's result.
        axis: The result's axis of rows.
        draw: A value of each latent.
    """
    *operands, fitted = fitted_values([*node.inputs, node], draw)
    length = node.shape[axis]
    positions = np.random.default_rng(0).integers(0, length, length)
    expected = fitted.take(positions, axis)
    computed = call_in_float64(apply_to_rows, positions, *operands)
    # A result that is the same in every row, as a broadcast total is, would pass any such trial.
    is_informative = not np.array_equal(expected, fitted)
    return is_informative and np.allclose(computed, expected, rtol=1e-9, atol=0, equal_nan=True)
