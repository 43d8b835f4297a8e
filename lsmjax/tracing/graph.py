"""A traced function as a flat graph of operations, which can be evaluated in part."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lsmjax.engine.arrays import Array
from lsmjax.engine.interpreter import jax_function
from lsmjax.engine.precision import float64

Draw: TypeAlias = Mapping[str, Array]
Shapes: TypeAlias = Mapping[str, jax.ShapeDtypeStruct]
Named: TypeAlias = Sequence[tuple[str, Array]]
# Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_TYPES = ("new_dtype", "dtype", "index_dtype", "preferred_element_type")
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """An array in the graph: a constant, a latent, or output `index` of an operation.

    Attributes:
        latents: Those that it depends on; none for data.
        name: What the user calls a constant, if that is known.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    latents: frozenset[str] = frozenset()
    value: np.ndarray | None = None
    operation: "Operation | None" = None
    index: int = 0
    name: str | None = None

    @property
    def inputs(self) -> tuple["Node", ...]:
        """The operands of its operation."""
        return () if self.operation is None else self.operation.inputs

    @property
    def kind(self) -> str:
        """The name of its primitive; empty for a constant or a latent."""
        return "" if self.operation is None else self.operation.primitive.name


@dataclasses.dataclass(frozen=True, eq=False)
class Operation:
    """One equation of a jaxpr."""

    primitive: core.Primitive
    params: Mapping[str, Any]
    inputs: tuple[Node, ...]
    result_shapes: tuple[tuple[int, ...], ...]

    def __call__(self, *operands: Array, **changes: object) -> Sequence[Array]:
        """Apply it in the precision in force, to operands that may have become floats."""
        params = {**self.params, **changes}
        if any(True for _ in core.jaxprs_in_params(params)):
            return self._with_traced_types(operands, params)
        operands = self._promoted(operands)
        floating = any(jnp.issubdtype(operand.dtype, jnp.floating) for operand in operands)
        was_whole = all(node.dtype.kind in "iu" for node in self.inputs)
        for name in (name for name in _TYPES if params.get(name) is not None):
            kind = np.dtype(params[name]).kind
            stays = floating and was_whole and kind in "iu" and name != "index_dtype"
            wanted = float if stays or kind == "f" else params[name]
            params[name] = np.dtype(jax.dtypes.canonicalize_dtype(wanted))
        return self._bind(operands, params)

    def _bind(self, operands: Sequence[Array], params: dict[str, Any]) -> Sequence[Array]:
        results = self.primitive.bind(*operands, **self.primitive.get_bind_params(params))
        return results if self.primitive.multiple_results else [results]

    def _promoted(self, operands: Sequence[Array]) -> tuple[Array, ...]:
        """Operands that were traced with one type get one type again."""
        types = []
        for node in self.inputs:
            pairs = zip(operands, self.inputs, strict=True)
            alike = [operand.dtype for operand, other in pairs if other.dtype == node.dtype]
            # A threshold was rounded to the traced type, so what it is compared with must be too.
            rounds = self.primitive.name in COMPARISONS and node.dtype.kind == "f"
            types.append(node.dtype if rounds else jnp.result_type(*alike))
        return tuple(typed(operand, kind) for operand, kind in zip(operands, types, strict=True))

    def _with_traced_types(self, operands: Sequence[Array], params: dict[str, Any]) -> list[Array]:
        """A loop's own jaxpr takes only the types that it was traced with."""
        with float64():
            pairs = zip(operands, self.inputs, strict=True)
            results = self._bind([typed(operand, node.dtype) for operand, node in pairs], params)
        return [typed(result, result.dtype) for result in results]


def typed(array: Array, dtype: np.dtype | type) -> Array:
    """An array in a type, narrowed to the precision in force.

    NumPy's arrays are always copied: JAX remembers the width that it first gave each one.
    """
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if isinstance(array, jax.Array):
        return array if array.dtype == dtype else array.astype(dtype)
    return np.array(array, dtype=dtype)


def trace(
    function: Callable[[Draw], Any], shapes: Shapes, named: Named = (), inline: bool = False
) -> Any:
    """The pytree that a function returns, with a `Node` for each array.

    Args:
        function: It is traced in the precision in force.
        shapes: Those of the latents.
        named: Arrays that the function may use as constants.
        inline: Whether functions that have a derivative rule of their own lose it.
    """
    narrow = jax.dtypes.canonicalize_dtype
    draw = {name: jax.ShapeDtypeStruct(s.shape, narrow(s.dtype)) for name, s in shapes.items()}
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(draw)
    avals = zip(sorted(shapes), closed.in_avals, strict=True)
    latents = [Node(aval.shape, aval.dtype, frozenset([name])) for name, aval in avals]
    calls = _CALLS | ({"custom_jvp_call": "call_jaxpr"} if inline else {})
    nodes = _flatten(
        closed, latents, calls, lambda value, aval: _constant(value, aval.dtype, named)
    )
    return jax.tree.unflatten(jax.tree.structure(outputs), nodes)


def outline(jaxpr: Any) -> tuple[list[Node], list[Node]]:
    """Return the arguments and the results of a jaxpr, as a graph without its constants' values."""
    variables = getattr(jaxpr, "jaxpr", jaxpr).invars
    arguments = [Node(variable.aval.shape, variable.aval.dtype) for variable in variables]
    return arguments, _flatten(
        jaxpr, arguments, _CALLS, lambda _, aval: Node(aval.shape, aval.dtype)
    )


def _constant(given: Array, dtype: np.dtype, named: Named) -> Node:
    value = np.array(given, dtype)
    alike = [pair for pair in named if value.ndim and pair[1].shape == value.shape]
    for name, array in [pair for pair in alike if pair[1] is given] or alike:
        original = np.asarray(array)
        traced = dtype if dtype.kind == "f" else original.dtype
        if all(
            np.array_equal(original[rows].astype(traced), value[rows], equal_nan=True)
            for rows in (slice(32), slice(None))
        ):
            # The original has all its digits, and shows if the data were ever in float32.
            exact = dtype.kind == original.dtype.kind == "f" and array is not given
            return Node(value.shape, dtype, value=original.copy() if exact else value, name=name)
    return Node(value.shape, dtype, value=value)


def _flatten(
    closed: Any, inputs: Sequence[Node], calls: Mapping[str, str], as_node: Callable[..., Node]
) -> list[Node]:
    jaxpr = getattr(closed, "jaxpr", closed)

    def constant(value: Array, var: Any) -> Node:
        return as_node(value, var.aval)

    def read(var: Any) -> Node:
        return constant(var.val, var) if isinstance(var, core.Literal) else nodes[var]

    values = getattr(closed, "consts", None) or [None] * len(jaxpr.constvars)
    consts = zip(jaxpr.constvars, values, strict=True)
    nodes = {var: constant(value, var) for var, value in consts}
    nodes.update(zip(jaxpr.invars, inputs, strict=True))
    for equation in jaxpr.eqns:
        operands, name = tuple(map(read, equation.invars)), equation.primitive.name
        if name in calls:
            results = _flatten(equation.params[calls[name]], operands, calls, as_node)
        else:
            shapes = tuple(var.aval.shape for var in equation.outvars)
            operation = Operation(equation.primitive, equation.params, operands, shapes)
            latents = frozenset[str]().union(*(node.latents for node in operands))
            results = [
                Node(var.aval.shape, var.aval.dtype, latents, None, operation, index)
                for index, var in enumerate(equation.outvars)
            ]
        nodes.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def ancestors(nodes: Iterable[Node]) -> list[Node]:
    """Some nodes and all that they depend on, each after its operands."""
    done: dict[Node, None] = {}
    pending = list(nodes)
    while pending:
        waiting = [node for node in pending[-1].inputs if node not in done]
        pending.extend(waiting)
        if not waiting:
            done[pending.pop()] = None
    return list(done)


def compute(nodes: Sequence[Node], draw: Draw, data: Mapping[Node, Array]) -> list[Array]:
    """Some nodes as JAX computes them, with `data` in place of some constants."""
    values: dict[Node, Array] = {}
    for node in ancestors(nodes):
        if node.operation is not None:
            values[node] = node.operation(*(values[n] for n in node.inputs))[node.index]
        elif node.value is None:
            values[node] = draw[min(node.latents)]
        else:
            values[node] = data[node] if node in data else typed(node.value, node.dtype)
    return [values[node] for node in nodes]


def evaluate(nodes: Sequence[Node], draw: Draw | None = None) -> list[np.ndarray]:
    """The values that some nodes had in the fit, at one draw."""
    if all(node.value is not None for node in nodes):
        return [np.asarray(node.value) for node in nodes]
    # As arguments, long arrays are not copied into the trace.
    long = [node for node in ancestors(nodes) if node.value is not None and node.value.size > 1]
    needed = {name: draw[name] for node in nodes for name in node.latents} if draw else {}

    def values(draw: Draw, data: list[Array]) -> list[Array]:
        return compute(nodes, draw, dict(zip(long, data, strict=True)))

    return run(values, needed, [node.value for node in long])


def run(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a JAX function on NumPy arrays in float64, without compiling it if it is small."""
    with float64():
        return jax_function(function)(*arguments)
