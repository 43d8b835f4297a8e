"""Operations that NumPy and JAX spell differently. Each works on the arrays of either."""

import math

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from lsmjax.engine.arrays import Array, Namespace, Numbers, Tree, namespace

# Below this many multiplications BLAS stays in the calling thread. On a busy machine its own
# threads make many small products ten times as slow.
ONE_THREAD = 2**18


def floats(*values: Numbers) -> list[Array]:
    """The values as arrays of one namespace, in their common floating-point dtype."""
    xp = namespace(values)
    dtype = xp.result_type(1.0, *values)
    return [xp.asarray(value, dtype) for value in values]


def special(xp: Namespace) -> Namespace:
    """The special functions of a namespace."""
    return scipy.special if xp is np else jax.scipy.special


def erfc(x: Array) -> Array:
    """The complementary error function."""
    return scipy.special.erfc(x) if namespace(x) is np else jax.lax.erfc(x)


def expit(x: Array) -> Array:
    """The logistic function. NumPy's exponential is vectorised, and SciPy's `expit` is not."""
    if namespace(x) is not np:
        return jax.lax.logistic(x)
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-x))


def central_normal_quantile(x: Array) -> Array:
    """The normal quantile at (1 + x) / 2."""
    if namespace(x) is np:
        return scipy.special.ndtri((1 + x) / 2)
    return math.sqrt(2) * jax.lax.erf_inv(x)


def running_max(values: Array, reverse: bool = False) -> Array:
    """The largest so far, along the last axis."""
    if namespace(values) is not np:
        return jax.lax.cummax(jnp.asarray(values), values.ndim - 1, reverse=reverse)
    step = -1 if reverse else 1
    return np.maximum.accumulate(values[..., ::step], axis=-1)[..., ::step]


def look_up(table: Array, index: Array) -> Array:
    """Entries of a vector, at positions known to lie within it."""
    if namespace(table, index) is np:
        return np.asarray(table).take(index, mode="clip")
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def gather(values: Array, index: Array, axis: int = -1) -> Array:
    """Entries along an axis. A position past its end takes the last."""
    xp = namespace(values, index)
    return xp.take(xp.asarray(values), index, axis=axis, mode="clip")


def scatter(into: Array, index: Array, values: Array) -> Array:
    """A copy with `values` at positions along the last axis. Those past its end are dropped."""
    if namespace(into, index, values) is not np:
        return jnp.asarray(into).at[..., index].set(values, mode="drop")
    copy, inside = np.array(into), np.asarray(index < into.shape[-1])
    copy[..., index[inside]] = values[..., inside]
    return copy


def totals(index: Array, weights: Array | None, count: int) -> Array:
    """The sum of the weights, which are 1 by default, at each of `count` positions."""
    dtype = np.int32 if weights is None else weights.dtype
    if namespace(index, weights) is not np:
        return jnp.zeros(count, dtype).at[index].add(1 if weights is None else weights)
    if weights is None:
        return np.bincount(index.ravel(), minlength=count)
    return np.bincount(index.ravel(), weights.ravel(), count).astype(dtype)


def remainder(values: Array, divisors: Array) -> Array:
    """Of integers. NumPy is five times as quick to divide by one number."""
    if namespace(values, divisors) is np and (divisors == divisors[0]).all():
        return values - values // divisors[0] * divisors[0]
    return values % divisors


def group_max(values: Array, group: Array, count: int) -> Array:
    """The largest row, or 0, in each of `count` groups along the first axis. Others are dropped."""
    if namespace(values, group) is not np:
        return jnp.maximum(jax.ops.segment_max(values, group, count), 0)
    largest = np.zeros((count + 1, *values.shape[1:]), values.dtype)
    for row, own in zip(values, np.minimum(group, count), strict=True):
        np.maximum(largest[own], row, out=largest[own])
    return largest[:count]


def product(matrix: Array, columns: Array) -> Array:
    """`matrix @ columns`. In NumPy a flat, wide one keeps clear of BLAS's threads.

    Those spin after each call, and would halve the speed of our own.
    """
    if columns.ndim != 2 or namespace(matrix, columns) is not np:
        return matrix @ columns
    run, count = ONE_THREAD // max(1, matrix.size), columns.shape[1]
    if not 32 <= run < count:
        return matrix @ columns
    result = np.empty((len(matrix), count), np.result_type(matrix, columns))
    whole = count - count % run

    def in_runs(array: Array) -> np.ndarray:
        return np.asarray(array)[:, :whole].reshape(len(array), -1, run).swapaxes(0, 1)

    np.matmul(matrix, in_runs(columns), out=in_runs(result))
    result[:, whole:] = matrix @ columns[:, whole:]
    return result


def kept_whole(arrays: Tree) -> Tree:
    """Floating-point arrays, which a compiler is not to recompute inside each of their uses."""
    if namespace(arrays) is np:
        return arrays
    # XLA's CPU compiler drops a barrier, but fuses nothing across a branch. Both are the identity.
    first = jax.tree.leaves(arrays)[0]
    return jax.lax.cond(
        jnp.isnan(first[(0,) * first.ndim]),
        lambda: jax.tree.map(lambda array: jnp.where(jnp.isnan(array), jnp.nan, array), arrays),
        lambda: arrays,
    )
