"""For each primitive, where the rows along one axis of its result come from."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from lsmjax.tracing.graph import COMPARISONS, Node

Params: TypeAlias = Mapping[str, Any]


class Source(NamedTuple):
    """How an operation runs on other rows.

    Attributes:
        axes: The axis of each operand that holds the rows; None for one that is needed whole.
        resized: The parameters that change with the number of rows.
    """

    axes: Sequence[int | None]
    resized: Callable[[int], Params] = lambda count: {}


ELEMENTWISE = frozenset(
    {
        *COMPARISONS,
        *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "pow"),
        *("integer_pow", "square", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p"),
        *("logistic", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
        *("asinh", "acosh", "atanh", "erf", "erfc", "erf_inv", "lgamma", "digamma", "polygamma"),
        *("igamma", "igammac", "regularized_incomplete_beta", "bessel_i0e", "bessel_i1e", "zeta"),
        *("floor", "ceil", "round", "clamp", "select_n", "and", "or", "xor", "not", "is_finite"),
        *("convert_element_type", "copy", "stop_gradient", "nextafter", "one_minus_square"),
    }
)
_REDUCTIONS = ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or")
_ALONG = {
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp", "split"), "axis"),
    **dict.fromkeys(("concatenate", "sort"), "dimension"),
}


def source_of(node: Node, axis: int) -> Source | None:
    """None if the operation mixes the rows, or is not one of those known here."""
    assert node.operation is not None
    kind, params, inputs = node.kind, node.operation.params, node.inputs
    length, shape = node.shape[axis], inputs[0].shape if inputs else ()

    def among_rest(removed: Sequence[int]) -> Source:
        return Source([[a for a in range(len(shape)) if a not in removed][axis]])

    def resizing(name: str) -> Callable[[int], Params]:
        return lambda count: {name: replaced(params[name], axis, count)}

    if kind in ELEMENTWISE:
        return Source([axis if n.shape[axis : axis + 1] == (length,) else None for n in inputs])
    if kind in _ALONG:
        return None if params[_ALONG[kind]] == axis else Source([axis] * len(inputs))
    match kind:
        case _ if kind in (*_REDUCTIONS, "argmax", "argmin"):
            return among_rest(params["axes"])
        case "squeeze":
            return among_rest(params["dimensions"])
        case "unstack":
            return among_rest([params["axis"]])
        case "stack" if params["axis"] != axis:
            return Source([axis - (axis > params["axis"])] * len(inputs))
        case "transpose":
            return Source([params["permutation"][axis]])
        case "rev" if axis not in params["dimensions"]:
            return Source([axis])
        case "tile" if params["reps"][axis] == 1:
            return Source([axis])
        case "pad" if not any(params["padding_config"][axis]):
            return Source([axis, None])
        case "iota" if params["dimension"] != axis:
            return Source([], resizing("shape"))
        case "broadcast_in_dim":
            places = enumerate(params["broadcast_dimensions"])
            own = next((a for a, place in places if place == axis and shape[a] == length), None)
            return Source([own], resizing("shape"))
        case "reshape" if params["dimensions"] is None:
            before = math.prod(node.shape[:axis])
            same = [a for a, n in enumerate(shape) if (math.prod(shape[:a]), n) == (before, length)]
            return Source(same[:1], resizing("new_sizes")) if same else None
        case "slice":
            return Source([axis], lambda count: _whole_slice(params, axis, count))
        case "dynamic_slice" if shape[axis] == length:
            return Source([axis, *[None] * len(shape)], resizing("slice_sizes"))
        case "dot_general":
            return _product(params, [len(n.shape) for n in inputs], axis)
        case "gather":
            return _gather(node, params, axis)
    return None


def replaced(values: Sequence[int], position: int, value: int) -> tuple[int, ...]:
    """A shape with one entry changed."""
    return (*values[:position], value, *values[position + 1 :])


def _whole_slice(params: Params, axis: int, count: int) -> Params:
    """The rows that a slice leaves are chosen before it."""
    return {
        "start_indices": replaced(params["start_indices"], axis, 0),
        "limit_indices": replaced(params["limit_indices"], axis, count),
        "strides": params["strides"] and replaced(params["strides"], axis, 1),
    }


def _product(params: Params, ranks: Sequence[int], axis: int) -> Source:
    summed, batched = params["dimension_numbers"]
    left, right = (
        [a for a in range(rank) if a not in (*summed[side], *batched[side])]
        for side, rank in enumerate(ranks)
    )
    sources = [*zip(*batched, strict=True), *((a, None) for a in left), *((None, a) for a in right)]
    return Source(sources[axis])


def _gather(node: Node, params: Params, axis: int) -> Source | None:
    numbers, table = params["dimension_numbers"], node.inputs[0]
    if axis in numbers.offset_dims:
        dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
        kept = [a for a in range(len(table.shape)) if a not in dropped]
        own = kept[numbers.offset_dims.index(axis)]
        if table.shape[own] != node.shape[axis]:
            return None
        sizes = params["slice_sizes"]
        return Source([own, None], lambda count: {"slice_sizes": replaced(sizes, own, count)})
    batch = axis - sum(offset < axis for offset in numbers.offset_dims)
    pairs = zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True)
    return Source([dict(pairs).get(batch), batch])
