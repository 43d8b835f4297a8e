"""A traced function as a flat graph of operations, which can be evaluated in part.

JAX records a traced function as a *jaxpr*: a list of equations, each of which applies one
*primitive*, such as `add` or `gather`. Here each array becomes a `Node` that points to the
operation that made it, so that one can walk back from any result. Calls such as `jit` are opened
up, while a loop or a `cond` stays one operation.

The function's arguments are the *latents*: a model's unknown parameters, by name. A *draw* is one
value of each. The data are constants of the graph.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.interpreter import jax_function
from lsmjax.engine.precision import float64

Draw: TypeAlias = Mapping[str, Array]
DrawShapes: TypeAlias = Mapping[str, jax.ShapeDtypeStruct]
# Arrays with the user's names for them. A name may occur twice.
NamedArrays: TypeAlias = Sequence[tuple[str, Array]]
Rewrite: TypeAlias = Callable[[list["Node"]], list["Node"]]

COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
# Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
# The parameters in which a primitive records a dtype.
_DTYPE_PARAMS = ("new_dtype", "dtype", "index_dtype", "preferred_element_type")
# Two long arrays are compared on this many rows first, which settles most comparisons.
_ROWS_COMPARED_FIRST = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """An array in the graph: a constant, a latent, or a result of an operation.

    Attributes:
        shape: Its shape when it was traced.
        dtype: Its dtype when it was traced.
        latents: The names of the latents that it depends on. It is empty for data.
        value: Its value, if it is a constant.
        operation: The operation that made it, unless it is a constant or a latent.
        index: Its position among the results of that operation.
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
        """The operands of its operation. A constant or a latent has none."""
        if self.operation is None:
            return ()
        return self.operation.inputs

    @property
    def kind(self) -> str:
        """The name of its primitive, which is empty for a constant or a latent."""
        if self.operation is None:
            return ""
        return self.operation.primitive.name

    @property
    def is_latent(self) -> bool:
        """Whether it is a latent itself, rather than data or something computed."""
        return self.operation is None and bool(self.latents)

    @property
    def latent_name(self) -> str:
        """The name of a node that is a latent."""
        return min(self.latents)


@dataclasses.dataclass(frozen=True, eq=False)
class Operation:
    """One equation of a jaxpr, which can be applied again to other operands.

    Attributes:
        primitive: JAX's primitive.
        params: The primitive's static parameters, such as the axes of a sum.
        inputs: The operands that it was traced with.
        result_shapes: The shape of each result when it was traced.
    """

    primitive: core.Primitive
    params: Mapping[str, Any]
    inputs: tuple[Node, ...]
    result_shapes: tuple[tuple[int, ...], ...]

    def __call__(self, *operands: Array, **changed_params: object) -> Sequence[Array]:
        """Apply the operation in the precision in force, and return all its results.

        An operand that was traced as integers may now hold floats, as the mean of a covariate does.
        """
        params = {**self.params, **changed_params}
        has_body = any(True for _ in core.jaxprs_in_params(params))
        if has_body and self._has_new_floats(operands):
            return self._apply_to_new_floats(operands)
        if has_body:
            return self._apply_in_traced_dtypes(operands, params)
        operands = self._promote(operands)
        return self._bind(operands, self._update_dtype_params(operands, params))

    @property
    def scan_carries(self) -> range:
        """The places of a `scan`'s carry among its operands: after the constants."""
        body = self.params["jaxpr"]
        # Versions of JAX record the counts differently, but a sequence always has one more axis
        # outside the body than inside it.
        operands = zip(self.inputs, body.in_avals, strict=True)
        unscanned_count = sum(len(outer.shape) == inner.ndim for outer, inner in operands)
        results = zip(self.result_shapes, body.out_avals, strict=True)
        carry_count = sum(len(shape) == inner.ndim for shape, inner in results)
        return range(unscanned_count - carry_count, unscanned_count)

    def _bind(self, operands: Sequence[Array], params: dict[str, Any]) -> Sequence[Array]:
        results = self.primitive.bind(*operands, **self.primitive.get_bind_params(params))
        if self.primitive.multiple_results:
            return results
        return [results]

    def _promote(self, operands: Sequence[Array]) -> tuple[Array, ...]:
        """Give one dtype again to the operands that were traced with one."""
        pairs = list(zip(operands, self.inputs, strict=True))
        promoted = []
        for operand, node in pairs:
            if self.primitive.name in COMPARISONS and node.dtype.kind == "f":
                # A threshold was rounded to the traced dtype, so what it is compared with must be.
                dtype = node.dtype
            else:
                partners = [array.dtype for array, traced in pairs if traced.dtype == node.dtype]
                dtype = jnp.result_type(*partners)
            promoted.append(as_dtype(operand, dtype))
        return tuple(promoted)

    def _update_dtype_params(
        self, operands: Sequence[Array], params: dict[str, Any]
    ) -> dict[str, Any]:
        """Return the parameters, with each dtype among them suited to the present operands.

        Floats take the precision in force. A cast between integer dtypes must not truncate
        operands that have become floats.
        """
        has_floats = any(jnp.issubdtype(operand.dtype, jnp.floating) for operand in operands)
        became_floats = has_floats and all(node.dtype.kind in "iu" for node in self.inputs)
        updated = dict(params)
        for name in _DTYPE_PARAMS:
            dtype = params.get(name)
            if dtype is None:
                continue
            kind = np.dtype(dtype).kind
            would_truncate = became_floats and kind in "iu" and name != "index_dtype"
            if kind == "f" or would_truncate:
                dtype = float
            updated[name] = np.dtype(jax.dtypes.canonicalize_dtype(dtype))
        return updated

    def _apply_in_traced_dtypes(
        self, operands: Sequence[Array], params: dict[str, Any]
    ) -> list[Array]:
        """Apply a loop or the like, whose body takes only the dtypes that it was traced with."""
        with float64():
            pairs = zip(operands, self.inputs, strict=True)
            results = self._bind([as_dtype(operand, node.dtype) for operand, node in pairs], params)
        return [as_dtype(result, result.dtype) for result in results]

    def _has_new_floats(self, operands: Sequence[Array]) -> bool:
        pairs = zip(operands, self.inputs, strict=True)
        return any(array.dtype.kind == "f" and node.dtype.kind in "iu" for array, node in pairs)

    def _apply_to_new_floats(self, operands: Sequence[Array]) -> Sequence[Array]:
        """Apply a `cond` or the like to floats in place of integers, by running its body afresh.

        Casting them back would cut the mean of an integer covariate to a whole number.
        """
        params = self.params
        kind = self.primitive.name
        if "call_jaxpr" in params:
            return run_jaxpr(params["call_jaxpr"], *operands)
        if kind == "cond":
            index, *arguments = operands
            outcomes = [run_jaxpr(branch, *arguments) for branch in params["branches"]]
            choices = zip(*outcomes, strict=True)
            return [jnp.stack(jnp.broadcast_arrays(*choice))[index] for choice in choices]
        if kind == "scan":
            return self._scan_afresh(operands)
        raise LsmjaxError(
            f"The model passes a covariate to the operation {kind} as integers, so it cannot take "
            "values between them. Give it to the model as floats, as in column.astype(float)."
        )

    def _scan_afresh(self, operands: Sequence[Array]) -> list[Array]:
        carries = self.scan_carries
        constants = operands[: carries.start]
        sequences = list(operands[carries.stop :])

        def step(carry: list[Array], entries: list[Array]) -> tuple[list[Array], list[Array]]:
            results = run_jaxpr(self.params["jaxpr"], *constants, *carry, *entries)
            return results[: len(carries)], results[len(carries) :]

        # A carry becomes floats if a step adds floats to it, perhaps by way of another carry.
        carry: list[Array] = [jnp.asarray(operands[place]) for place in carries]
        for _ in carries:
            stepped, _ = jax.eval_shape(step, carry, [sequence[0] for sequence in sequences])
            carry = [old.astype(new.dtype) for old, new in zip(carry, stepped, strict=True)]
        length = self.params["length"]
        carry, outputs = jax.lax.scan(step, carry, sequences, length, self.params["reverse"])
        return [*carry, *outputs]


def run_jaxpr(jaxpr: Any, *arguments: Array) -> list[Array]:
    """Run a jaxpr one operation at a time, with its calls opened up, on arrays of any dtype."""
    draw = {str(place): argument for place, argument in enumerate(arguments)}
    variables = getattr(jaxpr, "jaxpr", jaxpr).invars
    nodes = [
        Node(variable.aval.shape, variable.aval.dtype, frozenset([name]))
        for name, variable in zip(draw, variables, strict=True)
    ]
    return [jnp.asarray(result) for result in compute_in_jax(apply_jaxpr(jaxpr, nodes), draw, {})]


def as_dtype(array: Array, dtype: np.dtype | type) -> Array:
    """Cast an array to a dtype, narrowed to the precision in force.

    NumPy's arrays are always copied, because JAX remembers the width that it first gave each one.
    """
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if not isinstance(array, jax.Array):
        return np.array(array, dtype=dtype)
    if array.dtype == dtype:
        return array
    return array.astype(dtype)


def discrete_type(dtype: Any) -> Any:
    """Return `int` or `bool` for a dtype of that kind, and None for floats."""
    return {"i": int, "u": int, "b": bool}.get(np.dtype(dtype).kind)


def shapes_of_one_draw(draws: Any) -> Any:
    """Return the shape and dtype of one draw of each (chain, draw, ...) array in a pytree.

    No values are read, so draws that were opened lazily stay on disk.
    """

    def shape_of(chains: Any) -> jax.ShapeDtypeStruct:
        dtype = np.dtype(discrete_type(chains.dtype) or float)
        return jax.ShapeDtypeStruct(chains.shape[2:], dtype)

    return jax.tree.map(shape_of, draws)


def trace(
    function: Callable[[Draw], Any],
    shapes: DrawShapes,
    named_arrays: NamedArrays = (),
    open_custom_derivatives: bool = False,
    rewrite: Rewrite = list,
) -> Any:
    """Trace a function of a draw, and return its result with a `Node` in place of each array.

    Args:
        function: It returns any pytree, and is traced in the precision in force.
        shapes: The shape and dtype of each latent.
        named_arrays: Arrays that the function may use. A constant that equals one gets its name.
        open_custom_derivatives: Whether to open up the functions that have a derivative rule of
            their own, which thereby lose that rule.
        rewrite: From the results of each operation to the nodes that are to stand for them.
    """
    draw = {
        name: jax.ShapeDtypeStruct(latent.shape, jax.dtypes.canonicalize_dtype(latent.dtype))
        for name, latent in shapes.items()
    }
    jaxpr, result_shapes = jax.make_jaxpr(function, return_shape=True)(draw)
    # JAX flattens a dict in the order of its sorted keys.
    arguments = zip(sorted(shapes), jaxpr.in_avals, strict=True)
    latents = [Node(aval.shape, aval.dtype, frozenset([name])) for name, aval in arguments]
    calls = dict(_CALLS)
    if open_custom_derivatives:
        calls["custom_jvp_call"] = "call_jaxpr"

    def make_constant(value: Array, aval: Any) -> Node:
        return _named_constant(value, aval.dtype, named_arrays)

    results = _flatten(jaxpr, latents, calls, make_constant, rewrite)
    return jax.tree.unflatten(jax.tree.structure(result_shapes), results)


def outline(jaxpr: Any) -> tuple[list[Node], list[Node]]:
    """Turn a jaxpr into a graph that can be walked, but not evaluated: its constants are blank.

    Returns:
        The nodes of its arguments, and the nodes of its results.
    """

    def make_blank(value: Array, aval: Any) -> Node:
        return Node(aval.shape, aval.dtype)

    variables = getattr(jaxpr, "jaxpr", jaxpr).invars
    arguments = [Node(variable.aval.shape, variable.aval.dtype) for variable in variables]
    return arguments, _flatten(jaxpr, arguments, _CALLS, make_blank)


def apply_jaxpr(jaxpr: Any, arguments: Sequence[Node]) -> list[Node]:
    """Add a jaxpr's operations to a graph, applied to some of its nodes, and return the results."""

    def make_constant(value: Array, aval: Any) -> Node:
        return _named_constant(value, aval.dtype, ())

    return _flatten(jaxpr, arguments, _CALLS, make_constant)


def _flatten(
    closed_jaxpr: Any,
    arguments: Sequence[Node],
    calls: Mapping[str, str],
    make_constant: Callable[[Any, Any], Node],
    rewrite: Rewrite = list,
) -> list[Node]:
    """Turn the equations of a jaxpr into nodes, and return the nodes of its results.

    Args:
        closed_jaxpr: A jaxpr, with or without the values of its constants.
        arguments: The nodes that it is applied to.
        calls: The primitives to open up, each with the parameter that holds its body.
        make_constant: Makes a node from a constant's value and its shape and dtype.
        rewrite: From the results of each operation to the nodes that are to stand for them.
    """
    jaxpr = getattr(closed_jaxpr, "jaxpr", closed_jaxpr)
    values = getattr(closed_jaxpr, "consts", None) or [None] * len(jaxpr.constvars)
    constants = zip(jaxpr.constvars, values, strict=True)
    nodes = {variable: make_constant(value, variable.aval) for variable, value in constants}
    nodes.update(zip(jaxpr.invars, arguments, strict=True))

    def node_of(variable: Any) -> Node:
        if isinstance(variable, core.Literal):
            return make_constant(variable.val, variable.aval)
        return nodes[variable]

    for equation in jaxpr.eqns:
        operands = tuple(node_of(variable) for variable in equation.invars)
        if equation.primitive.name in calls:
            body = equation.params[calls[equation.primitive.name]]
            results = _flatten(body, operands, calls, make_constant, rewrite)
        else:
            results = rewrite(_result_nodes(equation, operands))
        nodes.update(zip(equation.outvars, results, strict=True))
    return [node_of(variable) for variable in jaxpr.outvars]


def _result_nodes(equation: Any, operands: tuple[Node, ...]) -> list[Node]:
    avals = [variable.aval for variable in equation.outvars]
    shapes = tuple(aval.shape for aval in avals)
    operation = Operation(equation.primitive, equation.params, operands, shapes)
    latents = frozenset[str]().union(*(operand.latents for operand in operands))
    return [
        Node(aval.shape, aval.dtype, latents, operation=operation, index=index)
        for index, aval in enumerate(avals)
    ]


def _named_constant(constant: Array, dtype: np.dtype, named_arrays: NamedArrays) -> Node:
    """Return the node of a constant, under the name of the first array that has its values."""
    value = np.array(constant, dtype)
    same_shape = [pair for pair in named_arrays if value.ndim and pair[1].shape == value.shape]
    same_object = [pair for pair in same_shape if pair[1] is constant]
    for name, array in same_object or same_shape:
        original = np.asarray(array)
        if not _was_traced_as(original, value):
            continue
        if dtype.kind == original.dtype.kind == "f" and array is not constant:
            # The original has all its digits, and shows if the data were ever in float32.
            value = original.copy()
        return Node(value.shape, dtype, value=value, name=name)
    return Node(value.shape, dtype, value=value)


def _was_traced_as(original: np.ndarray, traced: np.ndarray) -> bool:
    """Return whether an array equals a constant of the trace, once rounded as JAX would."""
    dtype = traced.dtype if traced.dtype.kind == "f" else original.dtype
    return all(
        np.array_equal(original[rows].astype(dtype), traced[rows], equal_nan=True)
        for rows in (slice(_ROWS_COMPARED_FIRST), slice(None))
    )


def ancestors(nodes: Iterable[Node]) -> list[Node]:
    """Return some nodes and all that they depend on, each after its operands."""
    ordered: dict[Node, None] = {}
    pending = list(nodes)
    while pending:
        unvisited_operands = [node for node in pending[-1].inputs if node not in ordered]
        if unvisited_operands:
            pending.extend(unvisited_operands)
        else:
            ordered[pending.pop()] = None
    return list(ordered)


def source_names(node: Node) -> list[str]:
    """Return the user's names for the arrays that a node is made from, each once."""
    return list(dict.fromkeys(source.name for source in ancestors([node]) if source.name))


def compute_in_jax(nodes: Sequence[Node], draw: Draw, data: Mapping[Node, Array]) -> list[Array]:
    """Compute some nodes with JAX's operations, which may themselves be under a trace.

    Args:
        nodes: The nodes to compute.
        draw: The value of each latent that they depend on.
        data: Arrays to use in place of some constants.
    """
    values: dict[Node, Array] = {}
    for node in ancestors(nodes):
        if node.operation is not None:
            operands = [values[operand] for operand in node.inputs]
            values[node] = node.operation(*operands)[node.index]
        elif node.value is None:
            values[node] = draw[node.latent_name]
        elif node in data:
            values[node] = data[node]
        else:
            values[node] = as_dtype(node.value, node.dtype)
    return [values[node] for node in nodes]


def fitted_values(nodes: Sequence[Node], draw: Draw | None = None) -> list[np.ndarray]:
    """Return the values that some nodes had in the fit. Those with latents need a `draw`."""
    if all(node.value is not None for node in nodes):
        return [np.asarray(node.value) for node in nodes]
    # As arguments, long arrays are not copied into the trace.
    arrays = [node for node in ancestors(nodes) if node.value is not None and node.value.size > 1]
    latents = {}
    if draw:
        latents = {name: draw[name] for node in nodes for name in node.latents}

    def compute(latents: Draw, values: list[Array]) -> list[Array]:
        return compute_in_jax(nodes, latents, dict(zip(arrays, values, strict=True)))

    return call_in_float64(compute, latents, [node.value for node in arrays])


def fitted_value(node: Node, draw: Draw | None = None) -> np.ndarray:
    """Return the value that one node had in the fit. If it has latents, it needs a `draw`."""
    return fitted_values([node], draw)[0]


def call_in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a JAX function on NumPy arrays in float64, without compiling it if it is small."""
    with float64():
        return jax_function(function)(*arguments)
