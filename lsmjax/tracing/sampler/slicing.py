"""From a graph on the fitted rows to a program on any rows.

The walk starts from the rows of the result and goes backwards. It asks for each node either *row by
row*, along one of its axes, or *whole*; a `NodeSlice` is such a request. What is needed row by row
is computed anew on a grid. Data that are needed whole, such as a mean over the rows, keep their
fitted value.

A *program* has one step for each slice that the walk met. Its *leaves* are the slices that it
cannot compute, and that whoever runs it must supply: as a rule, the data that it needs row by row.
"""

import dataclasses
import graphlib
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.precision import float64
from lsmjax.tracing.graph import Draw, Node, as_dtype, fitted_values, trace
from lsmjax.tracing.sampler.row_rules import find_row_source

# Begins the name of an operand's tangent, in the trace of a derivative rule.
_TANGENT_PREFIX = "d"


@dataclasses.dataclass(frozen=True, eq=False)
class RowPositions:
    """Where each fitted row lies along an axis of a node.

    A slicer makes one object for each distinct set of positions, so they compare by identity.

    Attributes:
        values: The positions, of shape (fitted rows,).
    """

    values: np.ndarray


class NodeSlice(NamedTuple):
    """A node of the graph, as a program needs it: whole, or row by row.

    Attributes:
        node: The node.
        axis: The axis along which it has the rows, or None if it is needed whole.
        rows: Each fitted row's position along that axis, or None if it is needed whole.
    """

    node: Node
    axis: int | None = None
    rows: RowPositions | None = None

    def take_rows(self, fitted_value: np.ndarray) -> np.ndarray:
        """Return the node's fitted value at each fitted row, with the rows as the first axis."""
        assert self.axis is not None and self.rows is not None
        return np.moveaxis(fitted_value, self.axis, 0)[self.rows.values]


@dataclasses.dataclass(frozen=True, eq=False)
class ProgramInputs:
    """What a program is run on.

    Attributes:
        row_count: The number of rows.
        draw: The value of each latent.
        leaves: The value of each leaf on these rows.
        deviates: Standard normal numbers for the effects of new groups, of shape (rows, any).
    """

    row_count: int
    draw: Draw
    leaves: Mapping[NodeSlice, Array]
    deviates: Array | None = None


class ProgramStep(NamedTuple):
    """How to compute one slice.

    Attributes:
        function: It takes the `ProgramInputs`, and then the value of each operand.
        operands: The slices that it is computed from.
        looks_up: Whether those are a table and an index, though the node has no such operation.
    """

    function: Callable[..., Array]
    operands: Sequence[NodeSlice] = ()
    looks_up: bool = False


# The step of each slice, listed after those of its operands.
Program: TypeAlias = dict[NodeSlice, ProgramStep]


class MixedRowsError(Exception):
    """An operation's result in one row depends on other rows. The argument names its primitive."""


def execute(program: Program, inputs: ProgramInputs) -> dict[NodeSlice, Array]:
    """Run a program, and return the value of every slice in it."""
    values: dict[NodeSlice, Array] = {}
    for target, step in program.items():
        values[target] = step.function(inputs, *(values[operand] for operand in step.operands))
    return values


def slices_along(
    nodes: Sequence[Node], axes: Sequence[int | None], rows: RowPositions
) -> list[NodeSlice]:
    """Return the slice of each node at some rows along its axis, or whole if that is None."""
    slices = []
    for node, axis in zip(nodes, axes, strict=True):
        if axis is None:
            slices.append(NodeSlice(node))
        else:
            slices.append(NodeSlice(node, axis, rows))
    return slices


class Slicer:
    """Makes programs from the operations whose rows follow from their shapes alone.

    Attributes:
        leaves: The slices that `ProgramInputs.leaves` must supply, in the order that they were met.
    """

    def __init__(self) -> None:
        self.leaves: list[NodeSlice] = []
        self._positions: dict[bytes, RowPositions] = {}

    def row_positions(self, values: np.ndarray) -> RowPositions:
        """Return this slicer's one object for these positions."""
        values = np.asarray(values, dtype=np.int64)
        return self._positions.setdefault(values.tobytes(), RowPositions(values))

    def make_program(self, output: NodeSlice) -> Program:
        """Walk back from a slice, and return the steps that compute it.

        Raises:
            MixedRowsError: If an operation on the way cannot be run on other rows.
        """
        steps: Program = {}
        pending = [output]
        whole_data = []
        while pending:
            target = pending.pop()
            if target in steps:
                continue
            if target.axis is not None:
                steps[target] = self.step_by_row(target)
            elif target.node.latents:
                steps[target] = self.step_for_whole(target)
            else:
                # This holds its place until all such data are evaluated together, below.
                steps[target] = ProgramStep(np.asarray)
                whole_data.append(target)
            pending.extend(reversed(steps[target].operands))

        values = fitted_values([target.node for target in whole_data])
        for target, value in zip(whole_data, values, strict=True):
            steps[target] = _constant_step(value)
        operands = {target: step.operands for target, step in steps.items()}
        order = graphlib.TopologicalSorter(operands).static_order()
        return {target: steps[target] for target in order}

    def add_leaf(self, target: NodeSlice) -> ProgramStep:
        """Leave a slice to whoever runs the program, and return the step that reads it."""
        self.leaves.append(target)
        return ProgramStep(lambda inputs: inputs.leaves[target])

    def step_for_whole(self, target: NodeSlice) -> ProgramStep:
        """Return the step for the whole of a node that depends on latents, at its fitted size."""
        node = target.node
        operation = node.operation
        if operation is None:
            return self.add_leaf(target)

        def apply(inputs: ProgramInputs, *operands: Array) -> Array:
            return operation(*operands)[node.index]

        return ProgramStep(apply, [NodeSlice(operand) for operand in node.inputs])

    def step_by_row(self, target: NodeSlice) -> ProgramStep:
        """Return the step for the rows of a node, by the rule of its operation."""
        node, axis, rows = target
        assert axis is not None and rows is not None
        operation = node.operation
        if operation is None:
            return self.add_leaf(target)
        if node.kind == "custom_jvp_call":
            return _step_with_derivative_rule(target)
        source = find_row_source(node, axis)
        if source is None:
            raise MixedRowsError(node.kind)
        if node.kind == "slice":
            # Row i of x[start::stride] is row start + stride * i of x.
            start = operation.params["start_indices"][axis]
            strides = operation.params["strides"] or [1] * len(node.shape)
            rows = self.row_positions(start + strides[axis] * rows.values)

        def apply(inputs: ProgramInputs, *operands: Array) -> Array:
            return operation(*operands, **source.resized_params(inputs.row_count))[node.index]

        return ProgramStep(apply, slices_along(node.inputs, source.axes, rows))


def _constant_step(value: np.ndarray) -> ProgramStep:
    """Return a step that gives a fixed array, in the precision in force when it is run."""
    return ProgramStep(lambda inputs: as_dtype(value, value.dtype))


def _step_with_derivative_rule(target: NodeSlice) -> ProgramStep:
    """Return the step for the rows of a function that has its own derivative rule, as softplus has.

    Differentiating its body would be wrong at kinks. So the function and its rule are traced
    together, each is sliced into a program of its own, and the two make a new such function.
    """
    node, axis, rows = target
    assert node.operation is not None and axis is not None and rows is not None
    all_floats = all(array.dtype.kind == "f" for array in (node, *node.inputs))
    if node.operation.params["num_consts"] or not all_floats:
        raise MixedRowsError(node.kind)

    operand_names = [f"x{position:03}" for position in range(len(node.inputs))]
    tangent_names = [_TANGENT_PREFIX + name for name in operand_names]
    slicer = Slicer()
    all_rows = slicer.row_positions(np.arange(node.shape[axis]))
    value_node, tangent_node = _trace_with_tangent(node, operand_names, tangent_names)
    value_slice = NodeSlice(value_node, axis, all_rows)
    tangent_slice = NodeSlice(tangent_node, axis, all_rows)
    programs = {output: slicer.make_program(output) for output in (value_slice, tangent_slice)}
    operand_axes = _axes_of_operands(slicer.leaves, all_rows, node.kind)

    def apply(inputs: ProgramInputs, *operands: Array) -> Array:
        def compute(output: NodeSlice, *arrays: Array) -> Array:
            program = programs[output]
            by_name = dict(zip([*operand_names, *tangent_names], arrays, strict=False))
            leaves = {
                leaf: by_name[leaf.node.latent_name] for leaf in slicer.leaves if leaf in program
            }
            return execute(program, ProgramInputs(inputs.row_count, {}, leaves))[output]

        @jax.custom_jvp
        def function(*primals: Array) -> Array:
            return compute(value_slice, *primals)

        @function.defjvp
        def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
            return function(*primals), compute(tangent_slice, *primals, *tangents)

        dtype = jnp.result_type(float, *operands)
        return function(*(jnp.asarray(operand, dtype) for operand in operands))

    axes = [operand_axes.get(name) for name in operand_names]
    return ProgramStep(apply, slices_along(node.inputs, axes, rows))


def _trace_with_tangent(
    node: Node, operand_names: Sequence[str], tangent_names: Sequence[str]
) -> tuple[Node, Node]:
    """Trace one operation and its derivative, with its operands and their tangents as latents.

    Returns:
        The node of the result, and the node of its tangent.
    """
    operation = node.operation
    assert operation is not None
    shapes = {}
    for names in (operand_names, tangent_names):
        for name, operand in zip(names, node.inputs, strict=True):
            shapes[name] = jax.ShapeDtypeStruct(operand.shape, operand.dtype)

    def value_and_tangent(arrays: Draw) -> tuple[Array, Array]:
        primals = [arrays[name] for name in operand_names]
        tangents = [arrays[name] for name in tangent_names]
        return jax.jvp(lambda *operands: operation(*operands)[node.index], primals, tangents)

    with float64():
        return trace(value_and_tangent, shapes, open_custom_derivatives=True)


def _axes_of_operands(
    leaves: Sequence[NodeSlice], all_rows: RowPositions, kind: str
) -> dict[str, int | None]:
    """Return the axis along which a function and its derivative rule read each operand's rows.

    Args:
        leaves: The leaves of the two programs.
        all_rows: The positions 0, 1, 2, ..., at which the programs were asked for their results.
        kind: The function's primitive, for the error.

    Raises:
        MixedRowsError: If they read rows of a constant, reorder rows, or read an operand two ways.
    """
    axes: dict[str, int | None] = {}
    for leaf in leaves:
        if not leaf.node.latents or leaf.rows not in (None, all_rows):
            raise MixedRowsError(kind)
        name = leaf.node.latent_name.removeprefix(_TANGENT_PREFIX)
        if axes.setdefault(name, leaf.axis) != leaf.axis:
            raise MixedRowsError(kind)
    return axes
