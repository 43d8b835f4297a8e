"""Factoring many matrices at once, where one plain call of LAPACK would stall.

In older JAX on a CPU, a large batch waits for the threads that it is shared among. Two such at
once, on two cores, leave no thread to do the work. A short batch is not shared.
"""

from collections.abc import Callable

import jax
import numpy as np

from lsmjax.engine.arrays import Array, Tree, namespace
from lsmjax.engine.buckets import pad

# Seen in 0.10.2, and not in 0.12.1.
_DEADLOCKS = jax.__version_info__ < (0, 12, 1)
_UNSHARED_WORK = 2**14
# For so many matrices of so low an order, passes across them all are quicker than LAPACK's calls.
_MANY, _LOW_ORDER = 200, 24
_SLAB = 256


def of_matrices(function: Callable[[Array], Tree], matrices: Array) -> Tree:
    """A function that calls LAPACK on each matrix. It must not be differentiated."""
    if not _DEADLOCKS or namespace(matrices) is not jax.numpy or jax.default_backend() != "cpu":
        return function(matrices)

    @jax.custom_batching.custom_vmap
    def in_short_runs(matrices: Array) -> Tree:
        leading, (rows, columns) = matrices.shape[:-2], matrices.shape[-2:]
        flat, run = matrices.reshape(-1, rows, columns), _UNSHARED_WORK // (rows**2 * columns) + 1
        if len(flat) <= run:
            return function(matrices)
        outputs = jax.lax.map(function, flat, batch_size=run)
        return jax.tree.map(lambda output: output.reshape(leading + output.shape[1:]), outputs)

    @in_short_runs.def_vmap
    def with_more_matrices(size: int, batched: Tree, matrices: Array) -> tuple[Tree, Tree]:
        outputs = in_short_runs(matrices)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return in_short_runs(matrices)


def solve_each(matrices: Array, right: Array) -> Array:
    """A^-1 B for positive semi-definite matrices of about unit scale, along one leading axis.

    One that is singular or not finite gives a huge or NaN solution, and spoils no other.
    """
    xp, (count, order) = namespace(matrices, right), matrices.shape[:2]
    # NumPy fails a whole batch for one matrix that is exactly singular.
    ridge = 1e-13 * (1 + xp.trace(matrices, axis1=1, axis2=2))
    if xp is np and count >= _MANY and order <= _LOW_ORDER:
        return _across(matrices, ridge, right)
    shifted = matrices + ridge[:, None, None] * xp.eye(order)
    finite = xp.isfinite(shifted).all(axis=(1, 2), keepdims=True)
    systems = xp.concatenate(
        [xp.where(finite, shifted, xp.eye(order)), xp.where(finite, right, xp.nan)], axis=2
    )
    return of_matrices(lambda s: xp.linalg.solve(s[..., :order], s[..., order:]), systems)


def _across(matrices: Array, ridge: Array, right: Array) -> Array:
    """Cholesky's method, a row at a time, with the matrices along the last axis."""
    count, order, columns = right.shape
    rows = np.empty((order, order + columns, count), matrices.dtype)
    rows[:, order:] = right.transpose(1, 2, 0)
    solution = rows[:, order:]
    for k in range(order):
        rows[k, k:order] = matrices[:, k, k:].T
        rows[k, k] += ridge
        rows[k, k:] -= np.einsum("in,ijn->jn", rows[:k, k], rows[:k, k:])
        rows[k, k:] /= np.sqrt(rows[k, k])
    for k in reversed(range(order)):
        solution[k] -= np.einsum("in,ijn->jn", rows[k, k + 1 : order], solution[k + 1 :])
        solution[k] /= rows[k, k]
    return solution.transpose(2, 0, 1)


def qr_triangle(matrix: np.ndarray) -> np.ndarray:
    """The R of a QR decomposition, by slabs of rows that stay in the cache and in one thread."""
    count, width = matrix.shape
    if count > _SLAB > 4 * width:
        slabs = pad(matrix, -(-count // _SLAB) * _SLAB).reshape(-1, _SLAB, width)
        return qr_triangle(np.concatenate(np.linalg.qr(slabs, mode="r")))
    return np.asarray(np.linalg.qr(matrix, mode="r"))
