"""JAX's primitive operations in NumPy, by name. Each takes the operands and the parameters."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special
from jax.lax import GatherScatterMode
from numpy import ndarray

from lsmjax.engine.operations import expit

Rule = Callable[..., Any]

_SAME_NAME = (
    "add abs sign floor ceil exp exp2 expm1 log log2 log1p sqrt cbrt square pow sin cos tan asin "
    "acos atan atan2 sinh cosh tanh asinh acosh atanh nextafter"
)
_ELEMENTWISE: dict[str, Rule] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **dict.fromkeys(("stop_gradient", "copy", "convert_element_type"), lambda x: x),
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": lambda x, y: x / y if x.dtype.kind in "fc" else (x - np.fmod(x, y)) // y,
    "rem": np.fmod,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fmuladd": lambda x, y, z: x * y + z,
    "polynomial": lambda x, *terms: functools.reduce(lambda sum, c: sum * x + c, terms[::-1]),
    "logistic": expit,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "erf_inv": scipy.special.erfinv,
    "lgamma": scipy.special.gammaln,
    "digamma": scipy.special.digamma,
    "is_finite": np.isfinite,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
}
_REDUCTIONS: dict[str, np.ufunc] = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}


def _plain(function: Rule) -> Rule:
    return lambda *operands, **_: function(*operands)


def _reduce(ufunc: np.ufunc, x: ndarray, *, axes: Sequence[int], **_: object) -> ndarray:
    return ufunc.reduce(x, tuple(axes))


def _accumulate(ufunc: np.ufunc, x: ndarray, *, axis: int, reverse: bool) -> ndarray:
    flipped = (axis,) if reverse else ()
    return np.flip(ufunc.accumulate(np.flip(x, flipped), axis), flipped)


def _select(which: ndarray, *cases: ndarray) -> ndarray:
    if which.dtype == bool and len(cases) == 2:
        return np.where(which, cases[1], cases[0])
    return np.choose(which, cases, mode="clip")


def _round(x: ndarray, *, rounding_method: int) -> ndarray:
    halfway = np.abs(x - np.trunc(x)) == 0.5
    return np.where(halfway & (rounding_method == 0), np.trunc(x) + np.sign(x), np.rint(x))


def _broadcast(
    x: ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object
) -> ndarray:
    own = dict(zip(broadcast_dimensions, x.shape, strict=True))
    order = np.argsort(broadcast_dimensions) if x.ndim > 1 else None
    x = x.transpose(order).reshape([own.get(axis, 1) for axis in range(len(shape))])
    return x if x.shape == shape else np.broadcast_to(x, shape)


def _reshape(
    x: ndarray, *, new_sizes: Sequence[int], dimensions: Sequence[int] | None, **_: object
) -> ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _along(axis: int, length: int, axes: int) -> ndarray:
    """0, 1, 2 and so on, along one of several axes."""
    return np.arange(length).reshape([length if i == axis else 1 for i in range(axes)])


def _iota(*, shape: Sequence[int], dimension: int, **_: object) -> ndarray:
    return np.broadcast_to(_along(dimension, shape[dimension], len(shape)), shape)


def _slice(
    x: ndarray,
    *,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _window(x: ndarray, starts: Sequence[ndarray], sizes: Sequence[int]) -> tuple[slice, ...]:
    """A window, moved as little as it takes to lie within the array."""
    room = zip(starts, x.shape, sizes, strict=True)
    inside = (min(max(int(start), 0), length - size) for start, length, size in room)
    return tuple(slice(start, start + size) for start, size in zip(inside, sizes, strict=True))


def _update_slice(x: ndarray, update: ndarray, *starts: ndarray) -> ndarray:
    copy = x.copy()
    copy[_window(x, starts, update.shape)] = update
    return copy


def _pad(x: ndarray, value: ndarray, *, padding_config: Sequence[Sequence[int]]) -> ndarray:
    shape, filled, kept = [], [], []
    for length, (low, high, gap) in zip(x.shape, padding_config, strict=True):
        start, inner = max(low, 0), length + max(length - 1, 0) * gap
        shape.append(start + inner + max(high, 0))
        filled.append(slice(start, start + inner, gap + 1))
        kept.append(slice(max(-low, 0), shape[-1] + min(high, 0)))
    padded = np.full(shape, value, x.dtype)
    padded[tuple(filled)] = x
    return padded[tuple(kept)]


def _dot(x: ndarray, y: ndarray, *, dimension_numbers: Any, **_: object) -> ndarray:
    def arranged(a: ndarray, summed: Any, batch: Any) -> tuple[ndarray, list[int]]:
        free = [axis for axis in range(a.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(a.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return a.transpose(*batch, *free, *summed).reshape(sizes), [a.shape[i] for i in free]

    summed, batch = dimension_numbers
    (left, rows), (right, columns) = map(arranged, (x, y), summed, batch)
    return (left @ right.swapaxes(1, 2)).reshape([x.shape[i] for i in batch[0]] + rows + columns)


def _positions(
    x: ndarray, indices: ndarray, numbers: Sequence[Sequence[int]], sizes: Sequence[int]
) -> tuple[tuple[ndarray, ...], ndarray]:
    """Where each entry of a gather's result lies in `x`, and whether its window was inside it.

    The dimension numbers of a scatter have the same meanings, in the same order.
    """
    window_axes, collapsed, indexed, own_batch, index_batch = numbers
    axes = len(window_axes) + indices.ndim - 1
    batch_axes = [axis for axis in range(axes) if axis not in window_axes]
    positions, inside = [np.zeros((1,) * axes, int)] * x.ndim, np.ones((1,) * axes, bool)
    for column, axis in enumerate(indexed):
        start = np.expand_dims(indices[..., column], tuple(window_axes)).astype(int)
        positions[axis] = start.clip(0, x.shape[axis] - sizes[axis])
        inside = inside & (positions[axis] == start)
    for axis, partner in zip(own_batch, index_batch, strict=True):
        positions[axis] = _along(batch_axes[partner], x.shape[axis], axes)
    open_axes = (axis for axis in range(x.ndim) if axis not in (*collapsed, *own_batch))
    for axis, place in zip(open_axes, window_axes, strict=True):
        positions[axis] = positions[axis] + _along(place, sizes[axis], axes)
    return tuple(positions), inside


def _gather(
    x: ndarray,
    indices: ndarray,
    *,
    dimension_numbers: Sequence[Sequence[int]],
    slice_sizes: Sequence[int],
    mode: GatherScatterMode,
    fill_value: float,
    **_: object,
) -> ndarray:
    positions, inside = _positions(x, indices, dimension_numbers, slice_sizes)
    if mode != GatherScatterMode.FILL_OR_DROP or inside.all():
        return x[positions]
    return np.where(inside, x[positions], fill_value)


def _scatter(
    combine: np.ufunc | None,
    x: ndarray,
    indices: ndarray,
    updates: ndarray,
    *,
    dimension_numbers: Sequence[Sequence[int]],
    mode: GatherScatterMode,
    **_: object,
) -> ndarray:
    window_axes, inserted, _indexed, own_batch, _partners = dimension_numbers
    lengths = (updates.shape[axis] for axis in window_axes)
    sizes = [1 if axis in (*inserted, *own_batch) else next(lengths) for axis in range(x.ndim)]
    positions, inside = _positions(x, indices, dimension_numbers, sizes)
    kept = np.broadcast_to(inside | (mode == GatherScatterMode.CLIP), updates.shape)
    copy, where = x.copy(), tuple(np.broadcast_to(p, updates.shape)[kept] for p in positions)
    if combine is None:
        copy[where] = updates[kept]
    else:
        combine.at(copy, where, updates[kept])
    return copy


RULES: dict[str, Rule] = {
    **{name: _plain(function) for name, function in _ELEMENTWISE.items()},
    **{f"reduce_{name}": functools.partial(_reduce, f) for name, f in _REDUCTIONS.items()},
    **{f"cum{name}": functools.partial(_accumulate, f) for name, f in _REDUCTIONS.items()},
    "argmax": lambda x, *, axes, **_: x.argmax(*axes),
    "argmin": lambda x, *, axes, **_: x.argmin(*axes),
    "integer_pow": lambda x, *, y: x**y,
    "round": _round,
    "select_n": _select,
    "bitcast_convert_type": lambda x, *, new_dtype: x.copy().view(new_dtype),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "rev": lambda x, *, dimensions: np.flip(x, tuple(dimensions)),
    "tile": lambda x, *, reps: np.tile(x, reps),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "iota": _iota,
    "pure_callback": lambda *arrays, callback, **_: callback(*arrays),
    "slice": _slice,
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(x, starts, slice_sizes)],
    "dynamic_update_slice": _update_slice,
    "pad": _pad,
    "dot_general": _dot,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    "scatter-add": functools.partial(_scatter, np.add),
    **dict.fromkeys(("device_put", "optimization_barrier"), lambda *arrays, **_: arrays),
}
