"""What a traced function does with its inputs: which it needs, and which it takes for labels."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import partial_eval

# Operations after which a whole number can still be a label, as in effect[3 * a + b - 1].
_KEEP_LABELS = frozenset(
    {
        *("convert_element_type", "copy", "broadcast_in_dim", "reshape", "squeeze", "transpose"),
        *("concatenate", "stack", "slice", "add", "sub", "mul", "round", "floor", "max", "min"),
        *("clamp", "select_n", "expand_dims", "split", "unstack"),
    }
)
_LOOK_UP = {"gather": slice(1, 2), "dynamic_slice": slice(1, None), "cond": slice(0, 1)}


@dataclasses.dataclass
class Usage:
    """The inputs that a function's value depends on.

    Attributes:
        parameters: For each leaf of the parameters, whether it is needed.
        columns: The columns that are needed, in the order of the data.
        indices: Those that index an array.
        compared: Those that are tested for equality.
        inverted: Those under a bitwise `~`.
    """

    parameters: list[bool]
    columns: list[str]
    indices: set[str] = dataclasses.field(default_factory=set)
    compared: set[str] = dataclasses.field(default_factory=set)
    inverted: set[str] = dataclasses.field(default_factory=set)


def usage(function: Callable[..., Any], parameters: Any, columns: Mapping[str, Any]) -> Usage:
    """Trace `function(parameters, columns)`. Only the arguments' shapes and types matter."""
    names = list(columns)

    def listed(parameters: Any, values: list[Any]) -> Any:
        return function(parameters, dict(zip(names, values, strict=True)))

    whole = jax.make_jaxpr(listed)(parameters, list(columns.values())).jaxpr
    graph, needed = partial_eval.dce_jaxpr(whole, [True] * len(whole.outvars))
    count = len(jax.tree.leaves(parameters))
    found = Usage(
        needed[:count], [n for n, used in zip(names, needed[count:], strict=True) if used]
    )
    carried = [frozenset[str]()] * sum(found.parameters) + [frozenset([n]) for n in found.columns]
    _follow(graph, carried, found)
    return found


def _follow(graph: Any, inputs: Sequence[frozenset[str]], found: Usage) -> list[frozenset[str]]:
    """Carry each column's name through the operations that keep labels, noting where it ends."""
    carried = dict(zip(graph.invars, inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[frozenset[str]]:
        none: frozenset[str] = frozenset()
        return [none if isinstance(v, core.Literal) else carried.get(v, none) for v in variables]

    for step in graph.eqns:
        name, arguments = step.primitive.name, read(step.invars)
        if name in _LOOK_UP:
            found.indices.update(*arguments[_LOOK_UP[name]])
        elif name in ("eq", "ne"):
            found.compared.update(*arguments)
        elif name == "not" and step.invars[0].aval.dtype != bool:
            found.inverted.update(*arguments)
        elif name == "select_n" and step.invars[0].aval.dtype != bool:
            found.indices.update(arguments[0])
        elif name in _KEEP_LABELS:
            kept = arguments[1:] if name == "select_n" else arguments
            carried.update(dict.fromkeys(step.outvars, frozenset().union(*kept)))
        for inner in core.jaxprs_in_params(step.params):
            # The branches of a `cond` take all but its first operand.
            if len(inner.invars) == len(arguments) - (name == "cond"):
                outputs = _follow(inner, arguments[name == "cond" :], found)
                carried.update(zip(step.outvars, outputs, strict=False))
    return read(graph.outvars)
