"""From a graph on the fitted rows to a program on any rows.

The walk starts from the rows of the result and goes backwards. It asks for each node either *row by
row* or *whole*, and such a request is a *slice*. What is needed row by row
is computed anew on a grid. Data that are needed whole, such as a mean over the rows, keep their
fitted value.

A *program* has one step for each slice that the walk met. Its *leaves* are the slices that it
cannot compute, and that whoever runs it must supply: as a rule, the data that it needs row by row.
"""

import dataclasses
import functools
import graphlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.precision import float64
from lsmjax.tracing.graph import Draw, Node, as_dtype, fitted_values, trace
from lsmjax.tracing.sampler.row_rules import RowSource, find_row_source
from lsmjax.tracing.sampler.slices import Branch, NodeSlice, RowPositions

# Begins the name of an operand's tangent, in the trace of a derivative rule.
_TANGENT_PREFIX = "d"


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
        index_count: If the step does not apply the node's own operation, how many of its last
            operands are indices. The values of the others pass into its result.
    """

    function: Callable[..., Array]
    operands: Sequence[NodeSlice] = ()
    index_count: int | None = None


# The step of each slice, listed after those of its operands.
Program: TypeAlias = dict[NodeSlice, ProgramStep]


class AddedIndex(NamedTuple):
    """What messages say of an index that the model only implies, as `effect[0:5]` implies 0 to 4.

    Attributes:
        label: What they call it.
        refusal: The error's message if no column explains it, or "" for the usual one.
    """

    label: str
    refusal: str


class MixedRowsError(Exception):
    """An operation's result in one row depends on other rows. The argument names its primitive."""


def execute(program: Program, inputs: ProgramInputs) -> dict[NodeSlice, Array]:
    """Run a program, and return the value of every slice in it."""
    values: dict[NodeSlice, Array] = {}
    for target, step in program.items():
        values[target] = step.function(inputs, *(values[operand] for operand in step.operands))
    return values


def find_row_sources(target: NodeSlice) -> dict[int, RowSource]:
    """Return, for each axis that has a slice's rows, where its operation takes them from.

    Raises:
        MixedRowsError: If the operation has no rule for one of those axes.
    """
    sources = {}
    for axis in target.positions:
        source = find_row_source(target.node, axis)
        if source is None:
            raise MixedRowsError(target.node.kind)
        sources[axis] = source
    return sources


def operand_positions(
    sources: Mapping[int, RowSource], positions: Mapping[int, RowPositions], place: int
) -> dict[int, RowPositions]:
    """Return the rows' positions along the axes of one operand.

    Args:
        sources: Where the operation takes the rows along each axis of its result from.
        positions: The rows' positions along those axes.
        place: Which operand it is.
    """
    by_operand_axis = {}
    for axis, source in sources.items():
        operand_axis = source.axes[place]
        if operand_axis is not None:
            by_operand_axis[operand_axis] = positions[axis]
    return by_operand_axis


def params_for_rows(
    node: Node, sources: Mapping[int, RowSource], row_count: int
) -> dict[str, object]:
    """Return an operation's static parameters, with each axis of rows given a new length."""
    assert node.operation is not None
    params = dict(node.operation.params)
    for source in sources.values():
        params.update(source.resized_params(params, row_count))
    return params


def step_one_row_at_a_time(
    target: NodeSlice, operands: Sequence[NodeSlice], function: Callable[..., Array]
) -> ProgramStep:
    """Return a step that maps a function of one row over all the rows, with `jax.vmap`.

    This serves where the operands have the rows on axes that the operation does not line up.

    Args:
        target: The slice to compute.
        operands: The slices that it is computed from.
        function: From their values to the result. Every axis that has the rows has length 1.
    """
    mapped_axes = [operand.axis for operand in operands]

    def apply_to_row(*values: Array) -> Array:
        restored = []
        for value, axis in zip(values, mapped_axes, strict=True):
            restored.append(value if axis is None else jnp.expand_dims(value, axis))
        return function(*restored).reshape(target.shape_in_a_row)

    def apply(inputs: ProgramInputs, *values: Array) -> Array:
        mapped = jax.vmap(apply_to_row, in_axes=tuple(mapped_axes), axis_size=inputs.row_count)
        return target.from_rows_first(mapped(*values))

    return ProgramStep(apply, operands)


class Slicer:
    """Makes programs from the operations whose rows follow from their shapes alone.

    Attributes:
        leaves: The slices that `ProgramInputs.leaves` must supply, in the order that they were met.
        added_indices: The indices that the slicer made up, which are not in the model's graph.
    """

    def __init__(self) -> None:
        self.leaves: list[NodeSlice] = []
        self.added_indices: dict[Node, AddedIndex] = {}
        self._index_nodes: dict[Hashable, Node] = {}
        self._positions: dict[tuple[object, ...], RowPositions] = {}

    def row_positions(
        self, values: np.ndarray, branch: Branch | None = None, group_index: NodeSlice | None = None
    ) -> RowPositions:
        """Return this slicer's one `RowPositions` that has these attributes."""
        values = np.asarray(values, dtype=np.int64)
        key = (values.tobytes(), branch, group_index)
        return self._positions.setdefault(key, RowPositions(values, branch, group_index))

    def moved(self, rows: RowPositions, values: np.ndarray) -> RowPositions:
        """Return the same rows at other positions."""
        return self.row_positions(values, rows.branch, rows.group_index)

    def index_slice(
        self, key: Hashable, entries: np.ndarray, rows: RowPositions, label: str, refusal: str = ""
    ) -> NodeSlice:
        """Return the slice of an index that the model only implies, for the columns to explain.

        Args:
            key: What it is the index of. Calls with equal keys share one node.
            entries: The index's value at each position.
            rows: The rows' positions.
            label: What messages call the index.
            refusal: The error's message if no column explains it, unless the usual one serves.
        """
        if key not in self._index_nodes:
            node = Node(entries.shape, np.dtype(np.int32), value=entries)
            self._index_nodes[key] = node
            self.added_indices[node] = AddedIndex(label, refusal)
        return NodeSlice(self._index_nodes[key], 0, rows)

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
        """Return the step for the rows of a node. One that no operation made is a leaf."""
        if target.node.operation is None:
            return self.add_leaf(target)
        if target.node.kind == "custom_jvp_call":
            return _step_with_derivative_rule(target)
        return self.step_by_rule(target)

    def step_by_rule(self, target: NodeSlice, **changed_params: object) -> ProgramStep:
        """Return the step that applies a node's operation to its operands' rows.

        Raises:
            MixedRowsError: If the operation has no rule for where its rows come from.
        """
        node = target.node
        operation = node.operation
        assert operation is not None
        sources = find_row_sources(target)
        positions = target.positions
        if node.kind == "slice":
            # Row i of x[start::stride] is row start + stride * i of x.
            starts = operation.params["start_indices"]
            strides = operation.params["strides"] or [1] * len(node.shape)
            for axis, rows in positions.items():
                positions[axis] = self.moved(rows, starts[axis] + strides[axis] * rows.values)
        operands = [
            NodeSlice.at(operand, operand_positions(sources, positions, place))
            for place, operand in enumerate(node.inputs)
        ]

        def apply_to(row_count: int, *values: Array) -> Array:
            params = params_for_rows(node, sources, row_count) | changed_params
            return operation(*values, **params)[node.index]

        if target.crossed:
            return step_one_row_at_a_time(target, operands, functools.partial(apply_to, 1))
        return ProgramStep(lambda inputs, *values: apply_to(inputs.row_count, *values), operands)


def _constant_step(value: np.ndarray) -> ProgramStep:
    """Return a step that gives a fixed array, in the precision in force when it is run."""
    return ProgramStep(lambda inputs: as_dtype(value, value.dtype))


def _step_with_derivative_rule(target: NodeSlice) -> ProgramStep:
    """Return the step for the rows of a function that has its own derivative rule, as softplus has.

    Differentiating its body would be wrong at kinks. So the function and its rule are traced
    together, each is sliced into a program of its own, and the two make a new such function.
    """
    node = target.node
    assert node.operation is not None
    all_floats = all(array.dtype.kind == "f" for array in (node, *node.inputs))
    if node.operation.params["num_consts"] or not all_floats:
        raise MixedRowsError(node.kind)

    operand_names = [f"x{position:03}" for position in range(len(node.inputs))]
    tangent_names = [_TANGENT_PREFIX + name for name in operand_names]
    slicer = Slicer()
    value_node, tangent_node = _trace_with_tangent(node, operand_names, tangent_names)
    value_slice = target._replace(node=value_node)
    tangent_slice = target._replace(node=tangent_node)
    programs = {output: slicer.make_program(output) for output in (value_slice, tangent_slice)}
    positions = _positions_in_operands(slicer.leaves, node.kind)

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

    named_operands = zip(operand_names, node.inputs, strict=True)
    slices = [NodeSlice.at(operand, positions.get(name, {})) for name, operand in named_operands]
    return ProgramStep(apply, slices)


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


def _positions_in_operands(
    leaves: Sequence[NodeSlice], kind: str
) -> dict[str, dict[int, RowPositions]]:
    """Return the positions at which a function and its derivative rule read each operand, by name.

    Args:
        leaves: The leaves of the two programs.
        kind: The function's primitive, for the error.

    Raises:
        MixedRowsError: If they read rows of a constant, or read an operand in two ways.
    """
    positions: dict[str, dict[int, RowPositions]] = {}
    for leaf in leaves:
        if not leaf.node.latents:
            raise MixedRowsError(kind)
        name = leaf.node.latent_name.removeprefix(_TANGENT_PREFIX)
        if positions.setdefault(name, leaf.positions) != leaf.positions:
            raise MixedRowsError(kind)
    return positions
