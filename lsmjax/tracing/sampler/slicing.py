"""From a graph on the fitted rows to a program on any rows.

The walk starts from the rows of the result and goes backwards. What it needs row by row is
recomputed on a grid. What it needs whole, such as a mean over the rows, keeps its fitted value.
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
from lsmjax.tracing.graph import Draw, Node, evaluate, trace, typed
from lsmjax.tracing.sampler import rules


@dataclasses.dataclass(frozen=True, eq=False)
class Positions:
    """Where each fitted row lies along an axis. Equal positions are one object."""

    values: np.ndarray


class Need(NamedTuple):
    """A node: whole if `axis` is None, else with its entries along that axis taken for the rows."""

    node: Node
    axis: int | None = None
    rows: Positions | None = None

    def fitted(self, value: np.ndarray) -> np.ndarray:
        """The node's fitted value at the rows, which come first."""
        assert self.axis is not None and self.rows is not None
        return np.moveaxis(value, self.axis, 0)[self.rows.values]


@dataclasses.dataclass(frozen=True, eq=False)
class Given:
    """What a program is run on.

    Attributes:
        arrays: The data that it needs row by row, on these rows.
        deviates: Standard normal numbers for the effects of new groups, of shape (rows, any).
    """

    count: int
    draw: Draw
    arrays: Mapping[Need, Array]
    deviates: Array | None = None


class Step(NamedTuple):
    """How to meet one need, from what is given and from other needs.

    Attributes:
        looks_up: Whether its inputs are a table and an index, whatever the node's own operation.
    """

    function: Callable[..., Array]
    inputs: Sequence[Need] = ()
    looks_up: bool = False


Program: TypeAlias = dict[Need, Step]


class MixedRowsError(Exception):
    """An operation whose result in one row depends on other rows."""


def execute(program: Program, given: Given) -> dict[Need, Array]:
    """Meet every need of a program, which lists them in order."""
    values: dict[Need, Array] = {}
    for need, step in program.items():
        values[need] = step.function(given, *(values[other] for other in step.inputs))
    return values


class Slicer:
    """Walks the operations whose rows follow from their shapes alone.

    Attributes:
        leaves: The needs that are met by `Given.arrays`.
    """

    def __init__(self) -> None:
        self.leaves: list[Need] = []
        self._positions: dict[bytes, Positions] = {}

    def positions(self, values: np.ndarray) -> Positions:
        """The one object for these positions."""
        values = np.asarray(values, dtype=np.int64)
        return self._positions.setdefault(values.tobytes(), Positions(values))

    def program(self, outputs: Sequence[Need]) -> Program:
        """The steps that lead to some needs."""
        steps: Program = {}
        pending, frozen = list(outputs), []
        while pending:
            if (need := pending.pop()) in steps:
                continue
            if need.axis is None and not need.node.latents:
                steps[need] = Step(np.asarray)
                frozen.append(need)
            else:
                steps[need] = self.whole(need) if need.axis is None else self.by_row(need)
                pending.extend(reversed(steps[need].inputs))
        for need, value in zip(frozen, evaluate([need.node for need in frozen]), strict=True):
            steps[need] = Step(lambda given, value=value: typed(value, value.dtype))
        order = graphlib.TopologicalSorter({need: step.inputs for need, step in steps.items()})
        return {need: steps[need] for need in order.static_order()}

    def leaf(self, need: Need) -> Step:
        """Leave a need to whoever runs the program."""
        self.leaves.append(need)
        return Step(lambda given: given.arrays[need])

    def whole(self, need: Need) -> Step:
        """The step for a node that depends on latents, as it was fitted."""
        node, operation = need.node, need.node.operation
        if operation is None:
            return self.leaf(need)
        inputs = [Need(operand) for operand in node.inputs]
        return Step(lambda given, *operands: operation(*operands)[node.index], inputs)

    def by_row(self, need: Need) -> Step:
        """The step for the rows of a node."""
        node, axis, rows = need
        assert axis is not None and rows is not None
        if node.operation is None:
            return self.leaf(need)
        if node.kind == "custom_jvp_call":
            return _with_own_derivative(need)
        if (source := rules.source_of(node, axis)) is None:
            raise MixedRowsError(node.kind)
        operation = node.operation
        if node.kind == "slice":
            stride = (operation.params["strides"] or [1] * len(node.shape))[axis]
            rows = self.positions(operation.params["start_indices"][axis] + stride * rows.values)

        def apply(given: Given, *operands: Array) -> Array:
            return operation(*operands, **source.resized(given.count))[node.index]

        return Step(apply, needs_of(node.inputs, source.axes, rows))


def needs_of(nodes: Sequence[Node], axes: Sequence[int | None], rows: Positions) -> list[Need]:
    """Each node along its axis, or whole."""
    pairs = zip(nodes, axes, strict=True)
    return [Need(node) if axis is None else Need(node, axis, rows) for node, axis in pairs]


def _with_own_derivative(need: Need) -> Step:
    """Slice a function and its derivative rule alike; the plain derivative is wrong at kinks."""
    node, operation = need.node, need.node.operation
    assert operation is not None and need.rows is not None
    names = [f"x{i:03}" for i in range(len(node.inputs))]
    shapes = {
        kind + name: jax.ShapeDtypeStruct(operand.shape, operand.dtype)
        for name, operand in zip(names, node.inputs, strict=True)
        for kind in ("", "d")
    }
    if operation.params["num_consts"] or any(n.dtype.kind != "f" for n in (node, *node.inputs)):
        raise MixedRowsError(node.kind)

    def both(x: Draw) -> tuple[Array, Array]:
        primals, tangents = ([x[kind + name] for name in names] for kind in ("", "d"))
        return jax.jvp(lambda *operands: operation(*operands)[node.index], primals, tangents)

    slicer = Slicer()
    rows = slicer.positions(np.arange(node.shape[need.axis or 0]))
    with float64():
        outputs = [Need(output, need.axis, rows) for output in trace(both, shapes, inline=True)]
    value, slope = slicer.program(outputs[:1]), slicer.program(outputs[1:])
    axes: dict[str, int | None] = {}
    for leaf in slicer.leaves:
        name = min(leaf.node.latents, default="").removeprefix("d")
        if (
            not name
            or leaf.rows not in (None, rows)
            or axes.setdefault(name, leaf.axis) != leaf.axis
        ):
            raise MixedRowsError(node.kind)

    def apply(given: Given, *operands: Array) -> Array:
        def result(program: Program, output: Need, *arrays: Array) -> Array:
            named = dict(zip([*names, *(f"d{name}" for name in names)], arrays, strict=False))
            leaves = {
                leaf: named[min(leaf.node.latents)] for leaf in slicer.leaves if leaf in program
            }
            return execute(program, Given(given.count, {}, leaves))[output]

        function = jax.custom_jvp(lambda *x: result(value, outputs[0], *x))
        function.defjvp(lambda x, dx: (function(*x), result(slope, outputs[1], *x, *dx)))
        common = jnp.result_type(float, *operands)
        return function(*(jnp.asarray(operand, common) for operand in operands))

    return Step(apply, needs_of(node.inputs, [axes.get(name) for name in names], need.rows))
