"""Deciding, from what a traced model does with an array of whole numbers, whether they are labels.

In `effect[k % 2]` the column `k` is a factor, and averaging it would mean nothing. In `slope * k`
it is a covariate. To tell them apart, we start at the model's value, which is used as a number,
and walk back through its operations. Each operation turns the uses of its result into uses of its
operands, by the table below. `from_function`, `from_numpyro` and `from_pymc` all decide this way.
"""

import enum
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp

from lsmjax.tracing.graph import Node, Operation, ancestors, outline

Vertex = TypeVar("Vertex", bound=Hashable)


class ArrayUse(enum.Flag):
    """The ways in which a model uses an array. They combine with `|`.

    Attributes:
        NONE: It is unused, or is only compared with a threshold, as in `k > 2`.
        NUMBER: Its size enters the model's value, as in `slope * k`.
        INDEX: It is a position in a table, as in `effect[k]` or `effect[3 * k + j - 1]`.
        CODE: It goes through arithmetic that is meant for codes, as in `k % 2` or `one_hot(k, 3)`.
        BINNED: Some other function of it is a position, as in `effect[(k / 10).astype(int)]`.
        MATCHED: It, or a function of it, is tested for equality, as in `k == 0`.
        BITS: It goes through a bitwise operation, which JAX also makes of `2 ** k`.
        INVERTED: It is under a bitwise `~`, which does not turn the code 1 into 0.
    """

    NONE = 0
    NUMBER = enum.auto()
    INDEX = enum.auto()
    CODE = enum.auto()
    BINNED = enum.auto()
    MATCHED = enum.auto()
    BITS = enum.auto()
    INVERTED = enum.auto()


# The table of operations, by the names of JAX's primitives. Any that is not listed is taken for an
# arbitrary function of its operands.

# These move or convert entries, and leave their values alone.
RESHAPING = frozenset(
    {
        *("convert_element_type", "copy", "broadcast_in_dim", "reshape", "squeeze", "transpose"),
        *("concatenate", "stack", "slice", "split", "unstack", "tile"),
    }
)
# After these a whole number can still be a position, as in effect[3 * a + b - 1].
_KEEP_POSITIONS = RESHAPING | {"add", "sub", "mul", "round", "floor", "max", "min", "clamp"}
# The operands that are positions. The other operands are the values to choose among.
_POSITION_OPERANDS = {
    "gather": slice(1, None),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "select_n": slice(0, 1),
}
_EQUALITY_TESTS = ("eq", "ne")
# These only ask which side of a threshold a number is on, which makes sense for a covariate too.
_THRESHOLDS = ("lt", "le", "gt", "ge", "argmax", "argmin", "is_finite")
# `searchsorted` and `digitize` place a number among breakpoints with these.
_SORTING_COMPARISONS = ("SearchSorted", "lt_to", "le_to")
_INTEGER_DIVISIONS = ("div", "rem")
_BITWISE = (
    "and",
    "or",
    "xor",
    "not",
    "shift_left",
    "shift_right_arithmetic",
    "shift_right_logical",
)
# Functions with a derivative rule of their own. The parameter `call_jaxpr` holds the body.
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")


def are_labels(uses: ArrayUse) -> bool:
    """Return whether whole numbers that have these uses are labels, rather than quantities."""
    if uses & (ArrayUse.INDEX | ArrayUse.CODE | ArrayUse.BITS):
        return True
    # In `where(dose == 0, a, b * dose)`, or in an interpolation, a number is still a number.
    return bool(uses & (ArrayUse.BINNED | ArrayUse.MATCHED)) and ArrayUse.NUMBER not in uses


def follow_uses(
    operands: Mapping[Vertex, Sequence[Vertex]],
    node_of: Callable[[Vertex], Node],
    final_uses: Mapping[Vertex, ArrayUse],
    index_counts: Mapping[Vertex, int] | None = None,
) -> dict[Vertex, ArrayUse]:
    """Walk back through a computation, and return the uses of every array in it.

    Args:
        operands: The arrays that each array is computed from. Each is listed after its operands.
        node_of: Gives an array's node in the traced graph, which holds its operation.
        final_uses: The uses that are known from the start, such as that of the model's value.
        index_counts: For the arrays that are not computed by their node's operation, how many of
            their last operands are indices. The values of the others pass into the array.
    """
    uses = dict.fromkeys(operands, ArrayUse.NONE) | dict(final_uses)
    for result in reversed(list(operands)):
        if not operands[result]:
            continue
        nodes = [node_of(operand) for operand in operands[result]]
        if index_counts and result in index_counts:
            value_count = len(nodes) - index_counts[result]
            passed_back = [uses[result]] * value_count + [ArrayUse.INDEX] * index_counts[result]
        else:
            passed_back = _uses_of_operands(node_of(result), nodes, uses[result])
        for operand, use in zip(operands[result], passed_back, strict=True):
            uses[operand] |= use
    return uses


def uses_of_arguments(jaxpr: Any, result_uses: Mapping[int, ArrayUse]) -> list[ArrayUse]:
    """Return the uses of each argument of a jaxpr, given those of some results, by position."""
    arguments, results = outline(jaxpr)
    final_uses: dict[Node, ArrayUse] = {}
    for position, use in result_uses.items():
        final_uses[results[position]] = final_uses.get(results[position], ArrayUse.NONE) | use
    operands = {node: node.inputs for node in ancestors(final_uses)}
    uses = follow_uses(operands, lambda node: node, final_uses)
    return [uses.get(argument, ArrayUse.NONE) for argument in arguments]


def _uses_of_operands(result: Node, operands: Sequence[Node], uses: ArrayUse) -> list[ArrayUse]:
    """Return the use that one operation makes of each operand, given the `uses` of its result."""
    assert result.operation is not None
    if result.kind in _POSITION_OPERANDS:
        positions = range(len(operands))[_POSITION_OPERANDS[result.kind]]
        return [ArrayUse.INDEX if place in positions else uses for place in range(len(operands))]
    params = result.operation.params
    if result.kind in _CUSTOM_CALLS:
        return uses_of_arguments(params["call_jaxpr"], {result.index: uses})
    if result.kind == "cond":
        return _uses_in_branches(params["branches"], {result.index: uses})
    if result.kind == "scan":
        return _uses_in_scan(result.operation, {result.index: uses})
    if result.kind == "while":
        return _uses_in_while(params, {result.index: uses})
    return [_use_in_arithmetic(result, operands, uses)] * len(operands)


def _use_in_arithmetic(result: Node, operands: Sequence[Node], uses: ArrayUse) -> ArrayUse:
    """Return the use that an operation with no positions and no body makes of all its operands."""
    kind = _operation_name(result)
    if kind in _THRESHOLDS:
        return ArrayUse.NONE
    if kind in _SORTING_COMPARISONS:
        return ArrayUse.NUMBER
    if kind in _EQUALITY_TESTS:
        return _use_in_equality_test(*operands)
    if kind in _KEEP_POSITIONS:
        # A cast to Boolean tests for zero.
        return ArrayUse.MATCHED if result.dtype == bool else uses

    is_on_integers = all(jnp.issubdtype(node.dtype, jnp.integer) for node in (result, *operands))
    passed_back = uses & (ArrayUse.NUMBER | ArrayUse.BINNED | ArrayUse.MATCHED)
    if uses & (ArrayUse.INDEX | ArrayUse.CODE):
        passed_back |= ArrayUse.CODE if is_on_integers else ArrayUse.BINNED
    if not is_on_integers:
        return passed_back
    passed_back |= uses & ArrayUse.BITS
    if kind in _INTEGER_DIVISIONS:
        passed_back |= ArrayUse.CODE
    if kind == "div":
        # Unlike a remainder, the quotient of a negative code is negative too.
        passed_back |= uses & ArrayUse.INDEX
    if kind in _BITWISE:
        passed_back |= ArrayUse.BITS
    if kind == "not":
        passed_back |= ArrayUse.INVERTED
    return passed_back


def _operation_name(node: Node) -> str:
    """Return the name of a node's primitive, or of the operation that a generic one wraps."""
    if node.operation is not None and node.kind == "call_hi_primitive":
        # Newer versions of JAX trace some functions, such as `searchsorted`, as one operation.
        return type(node.operation.params.get("_prim")).__name__
    return node.kind


def _use_in_equality_test(left: Node, right: Node) -> ArrayUse:
    """Return the use that `left == right`, or `left != right`, makes of both its operands."""
    if left is right:
        # `x != x` looks for NaN.
        return ArrayUse.NONE
    if _is_range(left) or _is_range(right):
        # Matching against 0, 1, 2, ... is a one-hot coding.
        return ArrayUse.CODE
    return ArrayUse.MATCHED


def _is_range(node: Node) -> bool:
    """Return whether a node holds 0, 1, 2, ... along some axis."""
    while node.kind in RESHAPING:
        node = node.inputs[0]
    return node.kind == "iota"


def _uses_in_branches(
    branches: Sequence[Any], result_uses: Mapping[int, ArrayUse]
) -> list[ArrayUse]:
    """Return the uses of the operands of a `cond`. The first one picks the branch."""
    uses = uses_of_arguments(branches[0], result_uses)
    for branch in branches[1:]:
        pairs = zip(uses, uses_of_arguments(branch, result_uses), strict=True)
        uses = [so_far | in_branch for so_far, in_branch in pairs]
    return [ArrayUse.INDEX, *uses]


def _uses_in_scan(scan: Operation, result_uses: Mapping[int, ArrayUse]) -> list[ArrayUse]:
    """Return the uses of the operands of a `scan`: its constants, its carry and its sequences."""
    carries = scan.scan_carries
    return _uses_in_loop(scan.params["jaxpr"], carries.start, len(carries), result_uses)


def _uses_in_while(
    params: Mapping[str, Any], result_uses: Mapping[int, ArrayUse]
) -> list[ArrayUse]:
    """Return the uses of the operands of a `while`: the constants of its test, then its body's."""
    body = params["body_jaxpr"]
    uses = _uses_in_loop(body, params["body_nconsts"], len(body.out_avals), result_uses)
    # The test for stopping is a threshold.
    return [ArrayUse.NONE] * params["cond_nconsts"] + uses


def _uses_in_loop(
    body: Any, constant_count: int, carry_count: int, result_uses: Mapping[int, ArrayUse]
) -> list[ArrayUse]:
    """Return the uses of the arguments of a loop's body, over any number of passes.

    What one pass does with its carry, it does with the results of the pass before. So uses are
    handed back from the carry to the results until no new one appears.

    Args:
        body: A jaxpr that takes constants, then the carry, and returns the next carry first.
        constant_count: The number of constants.
        carry_count: The number of arrays in the carry.
        result_uses: The uses of some of the loop's results, by position.
    """
    while True:
        argument_uses = uses_of_arguments(body, result_uses)
        widened = dict(result_uses)
        for place in range(carry_count):
            if argument_uses[constant_count + place]:
                widened[place] = (
                    widened.get(place, ArrayUse.NONE) | argument_uses[constant_count + place]
                )
        if widened == result_uses:
            return argument_uses
        result_uses = widened
