"""For each of JAX's primitives, where the rows along one axis of its result come from.

The rows of `X @ beta` come from axis 0 of `X`, and need the whole of `beta`. Knowing that, the same
operation can be run on other rows. A cumulative sum along the rows has no such rule, as each row of
its result depends on others. These rules read only shapes and static parameters, never values.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from lsmjax.tracing.graph import COMPARISONS, Node

Params: TypeAlias = Mapping[str, Any]

_ELEMENTWISE = frozenset(
    {
        *COMPARISONS,
        *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "pow"),
        *("integer_pow", "square", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p"),
        *("logistic", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
        *("asinh", "acosh", "atanh", "erf", "erfc", "erf_inv", "lgamma", "digamma", "polygamma"),
        *("igamma", "igammac", "regularized_incomplete_beta", "bessel_i0e", "bessel_i1e", "zeta"),
        *("floor", "ceil", "round", "clamp", "select_n", "and", "or", "xor", "not", "is_finite"),
        *("convert_element_type", "copy", "stop_gradient", "nextafter", "one_minus_square"),
        *("polynomial", "fma", "fmuladd", "log2", "igamma_grad_a", "reduce_precision", "stage"),
        *("shift_left", "shift_right_arithmetic", "shift_right_logical", "population_count", "clz"),
        *("eq_to", "le_to", "lt_to", "mulhi", "real", "imag", "complex", "conj"),
        *("sinpi", "cospi", "tanpi", "asinpi", "acospi", "atanpi", "atan2pi", "exp2m1", "log2p1"),
    }
)
# Primitives that remove the axes in their parameter `axes`.
_REDUCTIONS = (
    *("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"),
    *("argmax", "argmin"),
)
# Primitives that mix entries along one axis and leave the others alone, with the parameter that
# names that axis.
_ALONG_ONE_AXIS = {
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp", "split"), "axis"),
    **dict.fromkeys(("concatenate", "sort"), "dimension"),
}


class RowSource(NamedTuple):
    """How to run an operation on other rows.

    Attributes:
        axes: The axis of each operand that holds the rows, or None for one that is needed whole.
        resized_params: From the static parameters and a number of rows to those that change.
    """

    axes: Sequence[int | None]
    resized_params: Callable[[Params, int], Params] = lambda params, row_count: {}


def find_row_source(node: Node, axis: int) -> RowSource | None:
    """Return where the rows along an axis of an operation's result come from.

    Returns None if the operation mixes those rows, or is not one that has a rule here.
    """
    assert node.operation is not None
    kind = node.kind
    params = node.operation.params
    operands = node.inputs
    length = node.shape[axis]
    first_shape = operands[0].shape if operands else ()

    def skipping(removed_axes: Sequence[int]) -> RowSource:
        remaining_axes = [place for place in range(len(first_shape)) if place not in removed_axes]
        return RowSource([remaining_axes[axis]])

    if kind in _ELEMENTWISE:
        return _elementwise_source(operands, axis, length)
    if kind in _REDUCTIONS:
        return skipping(params["axes"])
    if kind in _ALONG_ONE_AXIS and params[_ALONG_ONE_AXIS[kind]] != axis:
        return RowSource([axis] * len(operands))
    match kind:
        case "bitcast_convert_type" if first_shape == node.shape:
            return RowSource([axis])
        case "squeeze":
            return skipping(params["dimensions"])
        case "unstack":
            return skipping([params["axis"]])
        case "stack" if axis < params["axis"]:
            return RowSource([axis] * len(operands))
        case "stack" if axis > params["axis"]:
            return RowSource([axis - 1] * len(operands))
        case "transpose":
            return RowSource([params["permutation"][axis]])
        case "rev" if axis not in params["dimensions"]:
            return RowSource([axis])
        case "tile" if params["reps"][axis] == 1:
            return RowSource([axis])
        case "pad" if not any(params["padding_config"][axis]):
            return RowSource([axis, None])
        case "iota" if params["dimension"] != axis:
            return RowSource([], _resizing("shape", axis))
        case "broadcast_in_dim":
            return RowSource([_axis_before_broadcast(node, params, axis)], _resizing("shape", axis))
        case "reshape" if params["dimensions"] is None:
            operand_axis = _axis_before_reshape(node, axis)
            if operand_axis is not None:
                return RowSource([operand_axis], _resizing("new_sizes", axis))
        case "slice":
            return RowSource([axis], functools.partial(_slice_of_all_rows, axis))
        case "dynamic_slice" if first_shape[axis] == length:
            start_indices = [None] * len(first_shape)
            return RowSource([axis, *start_indices], _resizing("slice_sizes", axis))
        case "dot_general":
            return _product_source(node, params, axis)
        case "gather":
            return _gather_source(node, params, axis)
    return None


def with_entry(shape: Sequence[int], position: int, value: int) -> tuple[int, ...]:
    """Return a shape with the entry at one position replaced."""
    return (*shape[:position], value, *shape[position + 1 :])


def _resizing(name: str, axis: int) -> Callable[[Params, int], Params]:
    """Return what sets one axis of the shape in the parameter `name` to a number of rows."""
    return lambda params, row_count: {name: with_entry(params[name], axis, row_count)}


def _elementwise_source(operands: Sequence[Node], axis: int, length: int) -> RowSource:
    """Take rows from each operand that has them. One that is broadcast is needed whole."""
    axes: list[int | None] = []
    for operand in operands:
        has_rows = operand.shape[axis : axis + 1] == (length,)
        axes.append(axis if has_rows else None)
    return RowSource(axes)


def _axis_before_broadcast(node: Node, params: Params, axis: int) -> int | None:
    """Return the operand's axis that became `axis`, or None if it is repeated along that one."""
    operand_shape = node.inputs[0].shape
    for operand_axis, result_axis in enumerate(params["broadcast_dimensions"]):
        if result_axis == axis and operand_shape[operand_axis] == node.shape[axis]:
            return operand_axis
    return None


def _axis_before_reshape(node: Node, axis: int) -> int | None:
    """Return the operand's axis that became `axis`, or None if axes were split or merged for it."""
    operand_shape = node.inputs[0].shape
    size_before = math.prod(node.shape[:axis])
    for operand_axis, length in enumerate(operand_shape):
        if length == node.shape[axis] and math.prod(operand_shape[:operand_axis]) == size_before:
            return operand_axis
    return None


def _slice_of_all_rows(axis: int, params: Params, row_count: int) -> Params:
    """Return a slice's parameters, changed to keep every row: its rows are chosen before it."""
    strides = params["strides"]
    if strides:
        strides = with_entry(strides, axis, 1)
    return {
        "start_indices": with_entry(params["start_indices"], axis, 0),
        "limit_indices": with_entry(params["limit_indices"], axis, row_count),
        "strides": strides,
    }


def _product_source(node: Node, params: Params, axis: int) -> RowSource:
    """Return the source of an axis of a matrix product.

    The result has the batch axes of both operands, then the left's free axes, then the right's.
    """
    summed_axes, batch_axes = params["dimension_numbers"]

    def free_axes(side: int) -> list[int]:
        taken = (*summed_axes[side], *batch_axes[side])
        return [place for place in range(len(node.inputs[side].shape)) if place not in taken]

    sources: list[tuple[int | None, int | None]] = list(zip(*batch_axes, strict=True))
    sources += [(left_axis, None) for left_axis in free_axes(0)]
    sources += [(None, right_axis) for right_axis in free_axes(1)]
    return RowSource(sources[axis])


def _gather_source(node: Node, params: Params, axis: int) -> RowSource | None:
    """Return the source of an axis of a look-up, whose operands are a table and its indices.

    An axis of the result is either an axis of the table (one of JAX's `offset_dims`), as in
    `X[:, columns]`, or an axis of the indices, as in `effect[group]`.
    """
    dimensions = params["dimension_numbers"]
    table = node.inputs[0]
    if axis in dimensions.offset_dims:
        dropped_axes = (*dimensions.collapsed_slice_dims, *dimensions.operand_batching_dims)
        kept_axes = [place for place in range(len(table.shape)) if place not in dropped_axes]
        table_axis = kept_axes[dimensions.offset_dims.index(axis)]
        if table.shape[table_axis] != node.shape[axis]:
            return None
        return RowSource([table_axis, None], _resizing("slice_sizes", table_axis))

    indices_axis = axis_of_indices(dimensions, axis)
    # Under `vmap`, each row may have a table of its own.
    batch_pairs = zip(
        dimensions.start_indices_batching_dims, dimensions.operand_batching_dims, strict=True
    )
    return RowSource([dict(batch_pairs).get(indices_axis), indices_axis])


def axis_of_indices(dimensions: Any, axis: int) -> int:
    """Return the axis of a look-up's indices that gives an axis of its result.

    Args:
        dimensions: The `dimension_numbers` of the `gather`.
        axis: An axis of the result that does not come from the table.
    """
    return axis - sum(table_axis < axis for table_axis in dimensions.offset_dims)
