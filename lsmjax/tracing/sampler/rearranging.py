"""Following the rows through operations that move them, such as joining and reshaping.

Such an operation computes nothing. So each row of its result is an entry of an operand, and the
walk back from the rows only has to work out which. A *slice* is a node at the fitted rows.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.precision import float64
from lsmjax.tracing.graph import Node, apply_jaxpr, fitted_value
from lsmjax.tracing.sampler.look_ups import is_distinct
from lsmjax.tracing.sampler.slices import Branch, NodeSlice, RowPositions
from lsmjax.tracing.sampler.slicing import (
    ProgramInputs,
    ProgramStep,
    Slicer,
    step_one_row_at_a_time,
)


def step_for_moved_rows(slicer: Slicer, target: NodeSlice) -> ProgramStep | None:
    """Return the step for an operation that only moves the rows, or None for any other."""
    node = target.node
    assert node.operation is not None
    params = node.operation.params
    match node.kind:
        case "concatenate" if params["dimension"] in target.positions:
            return _join_step(slicer, target, _concatenated_parts(node, params["dimension"]))
        case "stack" if params["axis"] in target.positions:
            parts = _Parts(params["axis"], node.inputs, np.arange(len(node.inputs)), None)
            return _join_step(slicer, target, parts)
        case "scatter" | "scatter-add":
            return _scatter_step(slicer, target)
        case "reshape" if params["dimensions"] is None:
            positions = _positions_before_reshape(slicer, target)
        case "tile" | "rev":
            positions = _positions_before_tiling_or_reversal(slicer, target)
        case _:
            return None
    if positions is None:
        return None
    operand = NodeSlice.at(node.inputs[0], positions)
    return step_one_row_at_a_time(target, [operand], lambda value: value)


class _Parts(NamedTuple):
    """How an array is put together from others, along one axis.

    Attributes:
        axis: That axis.
        nodes: The arrays that it takes its entries from.
        part_of_entry: For each of its entries along the axis, which of those it comes from.
        position_of_entry: Each entry's position there, or None if the parts lack the axis.
    """

    axis: int
    nodes: Sequence[Node]
    part_of_entry: np.ndarray
    position_of_entry: np.ndarray | None


def _concatenated_parts(node: Node, axis: int) -> _Parts:
    lengths = [operand.shape[axis] for operand in node.inputs]
    part_of_entry = np.repeat(np.arange(len(lengths)), lengths)
    return _Parts(axis, node.inputs, part_of_entry, np.concatenate(list(map(np.arange, lengths))))


def _scatter_step(slicer: Slicer, target: NodeSlice) -> ProgramStep | None:
    """Return the step for `x.at[rows].set(y)` or `.add(y)`, if x is a vector and rows differ."""
    node = target.node
    original, indices, updates = node.inputs
    is_of_vectors = len(node.shape) == 1 and indices.shape == (*updates.shape, 1)
    if indices.latents or not is_of_vectors or len(updates.shape) != 1:
        return None
    updated = fitted_value(indices)[:, 0]
    if not is_distinct(updated) or updated.max() >= node.shape[0]:
        return None
    part_of_entry = np.zeros(node.shape, dtype=int)
    part_of_entry[updated] = 1
    position_of_entry = np.arange(node.shape[0])
    position_of_entry[updated] = np.arange(len(updated))
    parts = _Parts(0, (original, updates), part_of_entry, position_of_entry)
    if node.kind == "scatter":
        return _join_step(slicer, target, parts)

    with float64():  # The node may be in float64, though the user's JAX is not.
        making_zeros = jax.make_jaxpr(lambda: jnp.zeros(node.shape, node.dtype))()
    (zeros,) = apply_jaxpr(making_zeros, [])
    increments = _join_step(slicer, target, parts._replace(nodes=(zeros, updates)))

    def add(inputs: ProgramInputs, original_rows: Array, *values: Array) -> Array:
        return original_rows + increments.function(inputs, *values)

    return ProgramStep(add, [target._replace(node=original), *increments.operands], index_count=1)


def _join_step(slicer: Slicer, target: NodeSlice, parts: _Parts) -> ProgramStep:
    """Return the step for an array whose rows come from several others.

    On a grid, each of those is computed in every row, and an index then chooses among them. The
    data's columns must explain that index, as `arm` does if each arm has its own likelihood.
    """
    rows = target.positions[parts.axis]
    part_of_row = parts.part_of_entry[rows.values]
    selector = slicer.index_slice(
        (target.node, parts.axis),
        parts.part_of_entry,
        rows,
        label="choice among joined arrays",
        refusal=(
            "The model has a separate array, or a separate observed site, for each of "
            f"{len(parts.nodes)} sets of rows, and no column of the data says which set a row is "
            "in. Add such a column, or record one deterministic for all the rows and name that."
        ),
    )

    numbers = np.unique(part_of_row).tolist()
    slices = []
    for number in numbers:
        in_part = part_of_row == number
        branch = Branch(rows.data_rows[in_part], selector, number)
        positions = {}
        for axis, row_positions in target.positions.items():
            values = row_positions.values[in_part]
            if axis == parts.axis and parts.position_of_entry is not None:
                values = parts.position_of_entry[values]
            positions[axis] = slicer.row_positions(values, branch, row_positions.group_index)
        if parts.position_of_entry is None:
            positions = _without_axis(positions, parts.axis)
        slices.append(NodeSlice.at(parts.nodes[number], positions))

    def apply(inputs: ProgramInputs, *values: Array) -> Array:
        *part_values, chosen_numbers = values
        shape = (inputs.row_count, *target.shape_in_a_row)
        chosen_numbers = chosen_numbers.reshape(-1, *[1] * len(target.shape_in_a_row))
        result = jnp.zeros(shape, jnp.result_type(*part_values))
        for number, part, value in zip(numbers, slices, part_values, strict=True):
            if part.axis is not None:
                value = part.with_rows_first(value)
            result = jnp.where(chosen_numbers == number, value, result)
        return target.from_rows_first(result)

    return ProgramStep(apply, [*slices, selector], index_count=1)


def _without_axis(positions: dict[int, RowPositions], removed: int) -> dict[int, RowPositions]:
    """Return the positions by axis, for an array that lacks one of the axes."""
    return {axis - (axis > removed): rows for axis, rows in positions.items() if axis != removed}


def _positions_before_reshape(slicer: Slicer, target: NodeSlice) -> dict[int, RowPositions] | None:
    """Return where the rows were before a reshape, or None if it mixes them with other axes.

    A reshape regroups runs of neighbouring axes: (12, 3, 2) becomes (36, 2) by merging a run of
    two. Each run of the result must have the rows on all of its axes, or on none.
    """
    old_shape = target.node.inputs[0].shape
    new_shape = target.node.shape
    new_positions = target.positions
    boundaries = sorted(_sizes_before_axes(old_shape) & _sizes_before_axes(new_shape))
    old_positions = {}
    for start, end in itertools.pairwise(boundaries):
        new_axes = _axes_between(new_shape, start, end)
        row_axes = [axis for axis in new_axes if axis in new_positions]
        if not row_axes:
            continue
        if row_axes != new_axes:
            return None
        subscripts = [new_positions[axis].values for axis in new_axes]
        flat = np.ravel_multi_index(subscripts, [new_shape[axis] for axis in new_axes])
        old_axes = _axes_between(old_shape, start, end)
        old_subscripts = np.unravel_index(flat, [old_shape[axis] for axis in old_axes])
        for axis, values in zip(old_axes, old_subscripts, strict=True):
            old_positions[axis] = slicer.moved(new_positions[new_axes[0]], values)
    return old_positions


def _sizes_before_axes(shape: tuple[int, ...]) -> set[int]:
    """Return the running products of a shape, from 1 to the array's size."""
    return {math.prod(shape[:axis]) for axis in range(len(shape) + 1)}


def _axes_between(shape: tuple[int, ...], start: int, end: int) -> list[int]:
    """Return the axes over which a shape's running product rises from `start` to `end`."""
    return [
        axis
        for axis, length in enumerate(shape)
        if length > 1 and start <= math.prod(shape[:axis]) < end
    ]


def _positions_before_tiling_or_reversal(
    slicer: Slicer, target: NodeSlice
) -> dict[int, RowPositions] | None:
    """Return where the rows were before a `tile` or a `rev`, or None if it changes other axes."""
    node = target.node
    assert node.operation is not None
    old_shape = node.inputs[0].shape
    reversed_axes = node.operation.params.get("dimensions", ())
    positions = target.positions
    for axis, length in enumerate(old_shape):
        if axis not in positions:
            if axis in reversed_axes or length != node.shape[axis]:
                return None
            continue
        values = positions[axis].values % length
        if axis in reversed_axes:
            values = length - 1 - values
        positions[axis] = slicer.moved(positions[axis], values)
    return positions
