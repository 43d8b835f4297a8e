"""JAX's primitive operations in NumPy, for evaluating a trace without compiling it.

`RULES` maps each primitive's name to its *rule*: a NumPy function that takes the operands by
position and the primitive's parameters by keyword, under JAX's names for them. The functions of the
same names in `jax.lax` document what each must do. The interpreter casts every result to the dtype
that the trace expects, so no rule needs to.

The rules agree with XLA at zeros of either sign, infinities, NaN and the ends of each integer type.
They differ in rounding, and in keeping the subnormal numbers that XLA on a CPU takes for 0.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.special
from jax.lax import GatherScatterMode
from numpy import ndarray

from lsmjax.engine.operations import expit

Rule = Callable[..., Any]

# A maximum is negative if all its operands are, and a minimum if any is.
_SIGN_RULES: dict[np.ufunc, np.ufunc] = {np.maximum: np.logical_and, np.minimum: np.logical_or}
# A few limits of the gamma functions are SciPy's in JAX 0.12.1, but were NaN in JAX 0.10.2.
_LACKS_GAMMA_LIMITS = jax.__version_info__ < (0, 12)


def _convert(x: ndarray, *, new_dtype: np.dtype, **_: object) -> ndarray:
    """Cast as XLA does, which takes a float beyond an integer type to its end, and NaN to 0."""
    if x.dtype.kind != "f" or new_dtype.kind not in "iu":
        return x.astype(new_dtype, copy=False)
    limits = np.iinfo(new_dtype)
    # Unlike the largest integer itself, the power of 2 after it is exact as a float.
    is_too_large = x >= float(limits.max + 1)
    within_limits = np.where(is_too_large | np.isnan(x), 0, np.maximum(x, float(limits.min)))
    return np.where(is_too_large, new_dtype.type(limits.max), within_limits.astype(new_dtype))


def _multiply(x: ndarray, y: ndarray, *, out_dtype: np.dtype | None = None) -> ndarray:
    if out_dtype is None:
        return x * y
    return _convert(x, new_dtype=out_dtype) * _convert(y, new_dtype=out_dtype)


def _divide(x: ndarray, y: ndarray) -> ndarray:
    """Divide as XLA does. A quotient of integers is cut towards 0, and x / 0 has all bits set."""
    if x.dtype.kind == "f":
        return x / y
    return np.where(y == 0, ~x.dtype.type(0), (x - np.fmod(x, y)) // y)


def _remainder(x: ndarray, y: ndarray) -> ndarray:
    """Return the remainder with the sign of x. For integers, XLA gives x where y is 0."""
    if x.dtype.kind == "f":
        return np.fmod(x, y)
    return np.where(y == 0, x, np.fmod(x, y))


def _sign(x: ndarray) -> ndarray:
    """Return -1, 0 or 1. A zero keeps its own sign."""
    if x.dtype.kind == "f":
        return np.copysign(np.sign(x), x)
    return np.sign(x)


def _extreme(ufunc: np.ufunc, x: ndarray, y: ndarray) -> ndarray:
    """Apply `np.maximum` or `np.minimum`, with -0 counting as less than 0."""
    result = ufunc(x, y)
    if x.dtype.kind != "f":
        return result
    # Zeros can tie only if both operands hold some. Most often one operand is a single number.
    smaller = x if x.size < y.size else y
    if smaller.ndim:
        if smaller.all():
            return result
    elif smaller:
        return result
    elif ufunc is np.maximum and math.copysign(1, smaller) > 0:
        # This is max(x, 0), which is never -0. Adding 0 turns that into 0.
        result += 0.0
        return result
    return _with_sign(result, _SIGN_RULES[ufunc](np.signbit(x), np.signbit(y)))


def _with_sign(x: ndarray, is_negative: ndarray) -> ndarray:
    return np.where(np.signbit(x) == is_negative, x, -x)


def _clamp(low: ndarray, x: ndarray, high: ndarray) -> ndarray:
    return _extreme(np.minimum, _extreme(np.maximum, x, low), high)


def _power(x: ndarray, y: ndarray) -> ndarray:
    """Raise to a power. XLA first rounds an integer exponent to the dtype of `x`."""
    return np.power(x, y.astype(x.dtype, copy=False))


def _integer_power(x: ndarray, *, y: int) -> ndarray:
    """Raise to a fixed whole power, which need not itself fit the dtype of an integer `x`."""
    if x.dtype.kind == "f":
        return x**y
    # Powers wrap around in any width, so the low bits of the widest are those of a narrower one.
    return x.astype(np.uint64) ** np.uint64(y)


def _log_gamma(x: ndarray) -> ndarray:
    """Return log |Gamma(x)|, which XLA takes to be infinite at minus infinity too."""
    return np.where(x == -np.inf, np.inf, scipy.special.gammaln(x))


def _digamma(x: ndarray) -> ndarray:
    if _LACKS_GAMMA_LIMITS:
        return np.where(x == 0, np.nan, scipy.special.digamma(x))
    return scipy.special.digamma(x)


def _incomplete_gamma(a: ndarray, x: ndarray, *, is_upper: bool = False) -> ndarray:
    """Return the regularised lower or upper incomplete gamma function, as JAX does at its edges."""
    if is_upper:
        result = scipy.special.gammaincc(a, x)
    else:
        result = np.where((a == 0) & (x > 0) & (x < 1), np.nan, scipy.special.gammainc(a, x))
    if _LACKS_GAMMA_LIMITS:
        result = np.where((a == np.inf) & (x >= 1), np.nan, result)
        result = np.where((a == np.inf) & (x == np.inf), float(not is_upper), result)
    return result


def _polynomial(x: ndarray, *coefficients: ndarray) -> ndarray:
    """Evaluate a polynomial by Horner's rule. Its constant term comes first."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


# The elementwise primitives that have the same name in NumPy.
_NUMPY_NAMES = (
    "add abs floor ceil exp exp2 expm1 log log2 log1p sqrt cbrt square sin cos tan asin "
    "acos atan atan2 sinh cosh tanh asinh acosh atanh nextafter"
)
# The primitives whose results depend on their operands alone, and on none of their parameters.
_ELEMENTWISE: dict[str, Rule] = {
    **{name: getattr(np, name) for name in _NUMPY_NAMES.split()},
    **dict.fromkeys(("stop_gradient", "copy"), lambda x: x),
    "add_any": np.add,
    "sub": np.subtract,
    "sign": _sign,
    "div": _divide,
    "rem": _remainder,
    "neg": np.negative,
    "max": functools.partial(_extreme, np.maximum),
    "min": functools.partial(_extreme, np.minimum),
    "clamp": _clamp,
    "pow": _power,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fmuladd": lambda x, y, z: x * y + z,
    "polynomial": _polynomial,
    "logistic": expit,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "erf_inv": lambda x: np.copysign(scipy.special.erfinv(x), x),
    "lgamma": _log_gamma,
    "digamma": _digamma,
    "igamma": _incomplete_gamma,
    "igammac": functools.partial(_incomplete_gamma, is_upper=True),
    "regularized_incomplete_beta": scipy.special.betainc,
    "bessel_i0e": scipy.special.i0e,
    "bessel_i1e": lambda x: np.copysign(scipy.special.i1e(x), x),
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
# Each of these gives a rule such as `reduce_sum`, and all but the last two one such as `cumsum`.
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
    if ufunc not in _SIGN_RULES:
        return ufunc.reduce(x, tuple(axes))
    if not x.size:
        lowest, highest = _limits(x.dtype)
        return ufunc.reduce(x, tuple(axes), initial=lowest if ufunc is np.maximum else highest)
    result = ufunc.reduce(x, tuple(axes))
    if x.dtype.kind != "f" or result.all():
        return result
    return _with_sign(result, _SIGN_RULES[ufunc].reduce(np.signbit(x), tuple(axes)))


def _limits(dtype: np.dtype) -> tuple[float, float]:
    """Return a dtype's lowest and highest values, which are the maximum and minimum of nothing."""
    if dtype.kind == "f":
        return -np.inf, np.inf
    if dtype.kind == "b":
        return False, True
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def _accumulate(ufunc: np.ufunc, x: ndarray, *, axis: int, reverse: bool) -> ndarray:
    if reverse:
        return np.flip(_accumulate(ufunc, np.flip(x, axis), axis=axis, reverse=False), axis)
    result = ufunc.accumulate(x, axis)
    if x.dtype.kind != "f":
        return result
    if ufunc is np.add:
        # XLA's sums start from 0, so none of them is -0.
        result += 0.0
    elif ufunc in _SIGN_RULES and not result.all():
        return _with_sign(result, _SIGN_RULES[ufunc].accumulate(np.signbit(x), axis))
    return result


def _select(which: ndarray, *cases: ndarray) -> ndarray:
    """Take each entry from the case that `which` numbers, where False is 0 and True is 1."""
    if which.dtype == bool and len(cases) == 2:
        return np.where(which, cases[1], cases[0])
    # A number that is out of range takes the nearest case.
    selected = cases[0]
    for number, case in enumerate(cases[1:], start=1):
        selected = np.where(which >= number, case, selected)
    return selected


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


def _dot_general(
    x: ndarray,
    y: ndarray,
    *,
    dimension_numbers: Any,
    preferred_element_type: np.dtype | None,
    **_: object,
) -> ndarray:
    """Contract two arrays by one batched matrix product.

    The result has the batch axes, then the free axes of `x`, and then those of `y`. The products
    are summed in any `preferred_element_type`.
    """
    if preferred_element_type is not None:
        x = _convert(x, new_dtype=preferred_element_type)
        y = _convert(y, new_dtype=preferred_element_type)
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

    if indices.dtype == np.uint64:
        # As signed integers, the largest would turn negative.
        indices = np.minimum(indices, np.iinfo(int).max)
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
    fills = mode == GatherScatterMode.FILL_OR_DROP
    if fills and max(x.shape, default=0) <= np.iinfo(np.int32).max:
        # JAX cuts the indices to 32 bits before it checks them.
        indices = indices.astype(np.int32, copy=False)
    positions, in_bounds = _window_positions(x, indices, dimension_numbers, slice_sizes)
    if not fills or in_bounds.all():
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

    def written_entries(array: ndarray) -> ndarray:
        # XLA writes one whole window after another, which decides what stays where they overlap.
        last_axes = range(updates.ndim - len(window_axes), updates.ndim)
        by_window = np.moveaxis(np.broadcast_to(array, updates.shape), window_axes, last_axes)
        return by_window[np.moveaxis(is_written, window_axes, last_axes)]

    targets = tuple(map(written_entries, positions))
    result = x.copy()
    if combine is None:
        result[targets] = written_entries(updates)
    else:
        combine.at(result, targets, written_entries(updates))
    return result


RULES: dict[str, Rule] = {
    **{name: _ignoring_parameters(function) for name, function in _ELEMENTWISE.items()},
    **{f"reduce_{name}": functools.partial(_reduce, ufunc) for name, ufunc in _REDUCTIONS.items()},
    **{
        f"cum{name}": functools.partial(_accumulate, _REDUCTIONS[name])
        for name in ("sum", "prod", "max", "min")
    },
    "argmax": lambda x, *, axes, **_: x.argmax(*axes),
    "argmin": lambda x, *, axes, **_: x.argmin(*axes),
    "convert_element_type": _convert,
    "mul": _multiply,
    "integer_pow": _integer_power,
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
