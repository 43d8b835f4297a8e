"""Factoring and solving matrices, where one plain call of LAPACK would hang or be slow.

In older JAX on a CPU, a large batch of matrices waits for the threads that it is shared among. Two
such batches at once, on two cores, leave no thread to do the work. A short batch is not shared, so
long ones are cut up here.
"""

from collections.abc import Callable

import jax
import numpy as np

from lsmjax.engine.arrays import Array, Tree, namespace
from lsmjax.engine.padding import pad

# The hang was seen in JAX 0.10.2, and not in 0.12.1.
_JAX_CAN_DEADLOCK = jax.__version_info__ < (0, 12, 1)
# JAX keeps a batch in one thread if its work, count * rows^2 * columns, is about this or less.
_MAX_UNSHARED_WORK = 2**14
# For at least this many matrices, passes across them all are quicker than a LAPACK call for each,
_MIN_VECTORIZED_COUNT = 200
# provided that their order is at most this.
_MAX_VECTORIZED_ORDER = 24
# A QR decomposition of this many rows stays in the CPU's cache, and in one thread.
_QR_SLAB_ROWS = 256


def call_lapack(function: Callable[[Array], Tree], matrices: Array) -> Tree:
    """Return `function(matrices)`, in batches too short to hang. It must not be differentiated.

    Args:
        function: Calls LAPACK on each matrix of a batch, as `xp.linalg.cholesky` does.
        matrices: Of shape (..., rows, columns).
    """
    can_deadlock = (
        _JAX_CAN_DEADLOCK and namespace(matrices) is jax.numpy and jax.default_backend() == "cpu"
    )
    if not can_deadlock:
        return function(matrices)

    @jax.custom_batching.custom_vmap
    def in_short_batches(matrices: Array) -> Tree:
        *leading, rows, columns = matrices.shape
        flat = matrices.reshape(-1, rows, columns)
        batch_size = _MAX_UNSHARED_WORK // (rows**2 * columns) + 1
        if len(flat) <= batch_size:
            return function(matrices)
        outputs = jax.lax.map(function, flat, batch_size=batch_size)
        return jax.tree.map(lambda output: output.reshape((*leading, *output.shape[1:])), outputs)

    # A caller's `vmap` would make the batches long again, so its axis is cut up with the others.
    @in_short_batches.def_vmap
    def under_vmap(axis_size: int, in_batched: Tree, matrices: Array) -> tuple[Tree, Tree]:
        outputs = in_short_batches(matrices)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return in_short_batches(matrices)


def solve_batch(matrices: Array, right_sides: Array) -> Array:
    """Return A^-1 B for each of a batch of matrices A and right-hand sides B.

    A matrix that is singular or not finite gives a huge or NaN solution, and spoils no other.

    Args:
        matrices: (count, order, order) positive semi-definite matrices, of about unit scale.
        right_sides: Of shape (count, order, columns), as the solutions are.
    """
    xp = namespace(matrices, right_sides)
    count, order = matrices.shape[:2]
    # Without a ridge, NumPy would fail the whole batch for one matrix that is exactly singular.
    ridge = 1e-13 * (1 + xp.trace(matrices, axis1=1, axis2=2))
    if xp is np and count >= _MIN_VECTORIZED_COUNT and order <= _MAX_VECTORIZED_ORDER:
        return _solve_by_vectorized_cholesky(matrices, ridge, right_sides)

    ridged = matrices + ridge[:, None, None] * xp.eye(order)
    is_finite = xp.isfinite(ridged).all(axis=(1, 2), keepdims=True)
    augmented = xp.concatenate(
        [xp.where(is_finite, ridged, xp.eye(order)), xp.where(is_finite, right_sides, xp.nan)],
        axis=2,
    )

    def solve(systems: Array) -> Array:
        return xp.linalg.solve(systems[..., :order], systems[..., order:])

    return call_lapack(solve, augmented)


def _solve_by_vectorized_cholesky(matrices: Array, ridge: Array, right_sides: Array) -> Array:
    """Solve (A + ridge I) X = B by Cholesky's method, a row at a time for all the matrices at once.

    With A + ridge I = R'R, the first pass turns the rows of [A | B] into those of [R | R'^-1 B].
    The second pass is the back substitution.

    Args:
        matrices: A, of shape (count, order, order).
        ridge: Of shape (count,).
        right_sides: B, of shape (count, order, columns).
    """
    count, order, columns = right_sides.shape
    # The matrices lie along the last axis, so that each operation runs over contiguous memory.
    rows = np.empty((order, order + columns, count), matrices.dtype)
    rows[:, order:] = right_sides.transpose(1, 2, 0)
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
    """Return the upper triangular R of a matrix's QR decomposition.

    A tall, narrow matrix is cut into slabs of rows. Their triangles, stacked, have the same R up to
    the signs of its rows.
    """
    row_count, column_count = matrix.shape
    is_tall_and_narrow = row_count > _QR_SLAB_ROWS > 4 * column_count
    if not is_tall_and_narrow:
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    slab_count = -(-row_count // _QR_SLAB_ROWS)
    slabs = pad(matrix, slab_count * _QR_SLAB_ROWS).reshape(-1, _QR_SLAB_ROWS, column_count)
    return qr_triangle(np.concatenate(np.linalg.qr(slabs, mode="r")))
