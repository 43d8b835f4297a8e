"""JAX's primitive operations in NumPy, for evaluating a trace without compiling it.

`RULES` maps each primitive's name to its *rule*: a NumPy function that takes the operands by
position and the primitive's parameters by keyword, under JAX's names for them. The functions of the
same names in `jax.lax` document what each must do. The interpreter casts every result to the dtype
that the trace expects, so no rule needs to.
"""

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


def _divide(x: ndarray, y: ndarray) -> ndarray:
    """Divide as XLA does, which rounds a quotient of integers towards zero."""
    if x.dtype.kind in "fc":
        return x / y
    return (x - np.fmod(x, y)) // y


def _polynomial(x: ndarray, *coefficients: ndarray) -> ndarray:
    """Evaluate a polynomial by Horner's rule. Its constant term comes first."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


# The elementwise primitives that have the same name in NumPy.
_NUMPY_NAMES = (
    "add abs sign floor ceil exp exp2 expm1 log log2 log1p sqrt cbrt square pow sin cos tan asin "
    "acos atan atan2 sinh cosh tanh asinh acosh atanh nextafter"
)
# The primitives whose results depend on their operands alone, and on none of their parameters.
_ELEMENTWISE: dict[str, Rule] = {
    **{name: getattr(np, name) for name in _NUMPY_NAMES.split()},
    **dict.fromkeys(("stop_gradient", "copy", "convert_element_type"), lambda x: x),
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": np.fmod,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fmuladd": lambda x, y, z: x * y + z,
    "polynomial": _polynomial,
    "logistic": expit,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "erf_inv": scipy.special.erfinv,
    "lgamma": scipy.special.gammaln,
    "digamma": scipy.special.digamma,
    "igamma": scipy.special.gammainc,
    "igammac": scipy.special.gammaincc,
    "regularized_incomplete_beta": scipy.special.betainc,
    "bessel_i0e": scipy.special.i0e,
    "bessel_i1e": scipy.special.i1e,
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
# Each of these gives two rules, such as `reduce_sum` and `cumsum`.
_REDUCTIONS: dict[str, np.ufunc] = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}


def _ignoring_parameters(function: Rule) -> Rule:
    return lambda *operands, **_: function(*operands)


def _reduce(ufunc: np.ufunc, x: ndarray, *, axes: Sequence[int], **_: object) -> ndarray:
    return ufunc.reduce(x, tuple(axes))


def _accumulate(ufunc: np.ufunc, x: ndarray, *, axis: int, reverse: bool) -> ndarray:
    if reverse:
        return np.flip(ufunc.accumulate(np.flip(x, axis), axis), axis)
    return ufunc.accumulate(x, axis)


def _select(which: ndarray, *cases: ndarray) -> ndarray:
    """Take each entry from the case that `which` numbers, where False is 0 and True is 1."""
    if which.dtype == bool and len(cases) == 2:
        return np.where(which, cases[1], cases[0])
    return np.choose(which, cases, mode="clip")


def _round(x: ndarray, *, rounding_method: int) -> ndarray:
    """Round to whole numbers. Halves go away from zero by method 0, and otherwise to even."""
    is_halfway = np.abs(x - np.trunc(x)) == 0.5
    goes_away_from_zero = is_halfway & (rounding_method == 0)
    return np.where(goes_away_from_zero, np.trunc(x) + np.sign(x), np.rint(x))


def _broadcast(
    x: ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object
) -> ndarray:
    """Broadcast to `shape`, with axis i of `x` becoming axis `broadcast_dimensions[i]`."""
    length_by_axis = dict(zip(broadcast_dimensions, x.shape, strict=True))
    if x.ndim > 1:
        x = x.transpose(np.argsort(broadcast_dimensions))
    x = x.reshape([length_by_axis.get(axis, 1) for axis in range(len(shape))])
    if x.shape == shape:
        return x
    return np.broadcast_to(x, shape)


def _reshape(
    x: ndarray, *, new_sizes: Sequence[int], dimensions: Sequence[int] | None, **_: object
) -> ndarray:
    if dimensions is not None:
        x = x.transpose(dimensions)
    return x.reshape(new_sizes)


def _arange_along(axis: int, length: int, ndim: int) -> ndarray:
    """Return 0, 1, ..., length - 1 along one of `ndim` axes. The others have length 1."""
    shape = [1] * ndim
    shape[axis] = length
    return np.arange(length).reshape(shape)


def _iota(*, shape: Sequence[int], dimension: int, **_: object) -> ndarray:
    """Return an array of `shape` whose entries are their own positions along one axis."""
    return np.broadcast_to(_arange_along(dimension, shape[dimension], len(shape)), shape)


def _slice(
    x: ndarray,
    *,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> ndarray:
    if not strides:
        strides = [1] * x.ndim
    return x[tuple(map(slice, start_indices, limit_indices, strides))]


def _clamped_window(
    x: ndarray, starts: Sequence[ndarray], sizes: Sequence[int]
) -> tuple[slice, ...]:
    """Return a window's slices, moved as little as it takes for it to lie within `x`."""
    slices = []
    for start, length, size in zip(starts, x.shape, sizes, strict=True):
        clamped_start = min(max(int(start), 0), length - size)
        slices.append(slice(clamped_start, clamped_start + size))
    return tuple(slices)


def _update_slice(x: ndarray, update: ndarray, *starts: ndarray) -> ndarray:
    result = x.copy()
    result[_clamped_window(x, starts, update.shape)] = update
    return result


def _pad(x: ndarray, value: ndarray, *, padding_config: Sequence[Sequence[int]]) -> ndarray:
    """Pad each axis with `value`, by its counts (before, after, between entries).

    A negative count before or after cuts entries off.
    """
    padded_shape = []
    entry_slices = []
    crop_slices = []
    for length, (before, after, between) in zip(x.shape, padding_config, strict=True):
        start = max(before, 0)
        stop = start + length + max(length - 1, 0) * between
        padded_length = stop + max(after, 0)
        padded_shape.append(padded_length)
        entry_slices.append(slice(start, stop, between + 1))
        crop_slices.append(slice(max(-before, 0), padded_length + min(after, 0)))
    padded = np.full(padded_shape, value, x.dtype)
    padded[tuple(entry_slices)] = x
    return padded[tuple(crop_slices)]


def _dot_general(x: ndarray, y: ndarray, *, dimension_numbers: Any, **_: object) -> ndarray:
    """Contract two arrays by one batched matrix product.

    The result has the batch axes, then the free axes of `x`, and then those of `y`.
    """
    (x_summed_axes, y_summed_axes), (x_batch_axes, y_batch_axes) = dimension_numbers
    left, x_free_shape = _as_matrices(x, x_summed_axes, x_batch_axes)
    right, y_free_shape = _as_matrices(y, y_summed_axes, y_batch_axes)
    batch_shape = [x.shape[axis] for axis in x_batch_axes]
    return (left @ right.swapaxes(1, 2)).reshape(batch_shape + x_free_shape + y_free_shape)


def _as_matrices(
    x: ndarray, summed_axes: Sequence[int], batch_axes: Sequence[int]
) -> tuple[ndarray, list[int]]:
    """Merge the axes of one operand of a contraction into three.

    Returns:
        An array of shape (batch, free, summed), and the lengths of the free axes.
    """
    free_axes = [axis for axis in range(x.ndim) if axis not in (*summed_axes, *batch_axes)]

    def lengths(axes: Sequence[int]) -> list[int]:
        return [x.shape[axis] for axis in axes]

    merged_shape = [math.prod(lengths(axes)) for axes in (batch_axes, free_axes, summed_axes)]
    matrices = x.transpose(*batch_axes, *free_axes, *summed_axes).reshape(merged_shape)
    return matrices, lengths(free_axes)


def _window_positions(
    x: ndarray,
    indices: ndarray,
    dimension_numbers: Sequence[Sequence[int]],
    window_sizes: Sequence[int],
) -> tuple[tuple[ndarray, ...], ndarray]:
    """Find where in `x` each entry of a gather's result, or of a scatter's updates, lies.

    Args:
        x: The array that windows are read from or written to.
        indices: The start of each window, along the last axis.
        dimension_numbers: Five lists of axes, which mean the same for a gather and a scatter. They
            are the result's axes that run within a window; the axes of `x` whose window of length
            1 is dropped; the axes of `x` that the starts refer to; the batch axes of `x`; and the
            axes of `indices` that match those.
        window_sizes: The window's length along each axis of `x`.

    Returns:
        An index array for each axis of `x`, and whether each entry's window was within `x` before
        it was moved inside. All of them broadcast to the result's shape.
    """
    window_axes, collapsed_axes, indexed_axes, x_batch_axes, index_batch_axes = dimension_numbers
    result_ndim = len(window_axes) + indices.ndim - 1
    between_window_axes = [axis for axis in range(result_ndim) if axis not in window_axes]
    positions = [np.zeros((1,) * result_ndim, int)] * x.ndim
    in_bounds = np.ones((1,) * result_ndim, bool)

    for column, axis in enumerate(indexed_axes):
        starts = np.expand_dims(indices[..., column], tuple(window_axes)).astype(int)
        positions[axis] = starts.clip(0, x.shape[axis] - window_sizes[axis])
        in_bounds = in_bounds & (positions[axis] == starts)

    for axis, index_axis in zip(x_batch_axes, index_batch_axes, strict=True):
        positions[axis] = _arange_along(between_window_axes[index_axis], x.shape[axis], result_ndim)

    spanned_axes = (axis for axis in range(x.ndim) if axis not in (*collapsed_axes, *x_batch_axes))
    for axis, result_axis in zip(spanned_axes, window_axes, strict=True):
        offsets = _arange_along(result_axis, window_sizes[axis], result_ndim)
        positions[axis] = positions[axis] + offsets
    return tuple(positions), in_bounds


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
    """Read windows of an array, as `jax.lax.gather` does.

    Args:
        x: The array.
        indices: The start of each window, along the last axis.
        dimension_numbers: How the axes correspond, as `_window_positions` describes.
        slice_sizes: The window's length along each axis of `x`.
        mode: Whether a window that is out of bounds is filled, or else moved inside.
        fill_value: What it is filled with.
    """
    positions, in_bounds = _window_positions(x, indices, dimension_numbers, slice_sizes)
    if mode != GatherScatterMode.FILL_OR_DROP or in_bounds.all():
        return x[positions]
    return np.where(in_bounds, x[positions], fill_value)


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
    """Return a copy of an array with some windows updated, as `jax.lax.scatter` does.

    Args:
        combine: Combines an entry with its update. If None, the update replaces the entry.
        x: The array.
        indices: The start of each window, along the last axis.
        updates: The values for the windows.
        dimension_numbers: How the axes correspond, as `_window_positions` describes.
        mode: Whether a window that is out of bounds is moved inside, or else dropped.
    """
    window_axes, collapsed_axes, _indexed_axes, x_batch_axes, _index_batch_axes = dimension_numbers
    spanned_axes = (axis for axis in range(x.ndim) if axis not in (*collapsed_axes, *x_batch_axes))
    window_sizes = [1] * x.ndim
    for axis, update_axis in zip(spanned_axes, window_axes, strict=True):
        window_sizes[axis] = updates.shape[update_axis]

    positions, in_bounds = _window_positions(x, indices, dimension_numbers, window_sizes)
    is_written = np.broadcast_to(in_bounds | (mode == GatherScatterMode.CLIP), updates.shape)
    targets = tuple(np.broadcast_to(index, updates.shape)[is_written] for index in positions)
    result = x.copy()
    if combine is None:
        result[targets] = updates[is_written]
    else:
        combine.at(result, targets, updates[is_written])
    return result


RULES: dict[str, Rule] = {
    **{name: _ignoring_parameters(function) for name, function in _ELEMENTWISE.items()},
    **{f"reduce_{name}": functools.partial(_reduce, ufunc) for name, ufunc in _REDUCTIONS.items()},
    **{f"cum{name}": functools.partial(_accumulate, ufunc) for name, ufunc in _REDUCTIONS.items()},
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
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_clamped_window(x, starts, slice_sizes)],
    "dynamic_update_slice": _update_slice,
    "pad": _pad,
    "dot_general": _dot_general,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    "scatter-add": functools.partial(_scatter, np.add),
    **dict.fromkeys(("device_put", "optimization_barrier"), lambda *arrays, **_: arrays),
}
