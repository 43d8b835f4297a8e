"""Log-determinants, inverses and solutions for stacks of matrices, by the quickest route.

A stack has shape (..., order, order), and is NumPy's or JAX's. It may be complex: derivatives by
complex steps give real matrices a small imaginary part, and need the complex log-determinant.
"""

import jax
import numpy as np
import scipy.linalg

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.control_flow import stop_gradient
from lsmjax.engine.lapack import call_lapack

# Up to this order NumPy factors twice in less time than SciPy does once, as their threads contend.
_MAX_NUMPY_ORDER = 256
# Elimination that passes across a whole stack at once takes a third of LAPACK's time, if the stack
# has at least this many matrices...
_MIN_SWEPT_COUNT = 50
# ...and their order is at most this.
_MAX_SWEPT_ORDER = 6


def log_det_and_inverse(matrices: Array) -> tuple[Array, Array]:
    """Invert matrices that are positive definite, or complex and nearly so.

    Returns:
        log det A, of shape (...); and A^-1, of shape (..., order, order).
    """
    if namespace(matrices) is not np:
        no_right_sides = matrices[..., :0]
        log_det, _, inverse = _factor_in_jax(matrices, no_right_sides)
        return log_det, inverse
    if _are_many_and_tiny(matrices):
        return _invert_by_sweeping(matrices)
    return _invert_by_lapack(matrices)


def inverse_of(matrices: Array) -> Array:
    """Invert positive definite matrices, skipping the determinant where that saves time."""
    if namespace(matrices) is np and not _are_many_and_tiny(matrices):
        return np.linalg.inv(matrices)
    _, inverse = log_det_and_inverse(matrices)
    return inverse


def all_definite(matrices: Array) -> Array:
    """Tell whether all the symmetric matrices in a stack are positive definite."""
    xp = namespace(matrices)
    # Where there is no Cholesky factor, JAX gives NaN and NumPy raises.
    try:
        return xp.isfinite(call_lapack(xp.linalg.cholesky, stop_gradient(matrices))).all()
    except np.linalg.LinAlgError:
        return np.asarray(False)


def log_det_and_solve(matrices: Array, right_sides: Array) -> tuple[Array, Array]:
    """Solve A X = B, where the eigenvalues of A are positive, or complex and nearly so.

    Args:
        matrices: A, of shape (..., order, order). It need not be symmetric.
        right_sides: B, of shape (..., order, columns).

    Returns:
        log det A, of shape (...); and A^-1 B, shaped like B.
    """
    if namespace(matrices, right_sides) is not np:
        log_det, solution, _ = _factor_in_jax(matrices, right_sides)
        return log_det, solution
    if matrices.shape[-1] <= _MAX_NUMPY_ORDER:
        return _log_determinant(matrices), np.linalg.solve(matrices, right_sides)
    return _solve_by_scipy(matrices, right_sides)


def _solve_by_scipy(matrices: Array, right_sides: Array) -> tuple[Array, Array]:
    """Return log det A and A^-1 B from a single LU factorization of each matrix."""
    log_det = np.empty(matrices.shape[:-2], matrices.dtype)
    solution = np.empty_like(right_sides)
    for index in np.ndindex(log_det.shape):
        factors = scipy.linalg.lu_factor(matrices[index].T, check_finite=False)
        # Each complex pivot turns only a little, once squaring has removed its sign, but their
        # product may go right round. So the logarithms are taken first.
        log_det[index] = np.log(factors[0].diagonal() ** 2).sum() / 2
        solution[index] = scipy.linalg.lu_solve(
            factors, right_sides[index], trans=1, check_finite=False
        )
    return log_det, solution


def _log_determinant(matrices: Array) -> Array:
    xp = namespace(matrices)
    sign, log_modulus = xp.linalg.slogdet(matrices)
    if xp.iscomplexobj(matrices):
        return log_modulus + 1j * xp.angle(sign)
    return log_modulus


def _invert_by_lapack(matrices: Array) -> tuple[Array, Array]:
    return _log_determinant(matrices), namespace(matrices).linalg.inv(matrices)


def _are_many_and_tiny(matrices: Array) -> bool:
    order = matrices.shape[-1]
    return order <= _MAX_SWEPT_ORDER and matrices.size >= _MIN_SWEPT_COUNT * max(order, 1) ** 2


def _invert_by_sweeping(matrices: Array) -> tuple[Array, Array]:
    """Return log det A and A^-1 by Gauss-Jordan elimination of the whole stack at once.

    The matrices are positive definite, or nearly so, and thus need no pivoting.
    """
    order = matrices.shape[-1]
    # With the stack along the last axis, each step is one pass over contiguous memory.
    entries = np.array(matrices.reshape(-1, order, order).transpose(1, 2, 0), order="C")
    determinant = np.ones_like(entries[0, 0])
    for pivot in range(order):
        column = entries[:, pivot].copy()
        determinant *= column[pivot]
        entries[:, pivot] = 0
        entries[pivot, pivot] = 1
        entries[pivot] *= 1 / column[pivot]
        column[pivot] = 0
        entries -= column[:, None] * entries[pivot]
    log_det = np.log(abs(determinant))
    if np.iscomplexobj(matrices):
        log_det = log_det + 1j * np.angle(determinant)
    inverse = entries.transpose(2, 0, 1).reshape(matrices.shape)
    return log_det.reshape(matrices.shape[:-2]), inverse


@jax.custom_jvp
def _factor_in_jax(matrices: Array, right_sides: Array) -> tuple[Array, Array, Array]:
    """Return log det A, A^-1 B and A^-1."""
    log_det, inverse = call_lapack(_invert_by_lapack, matrices)
    return log_det, inverse @ right_sides, inverse


@_factor_in_jax.defjvp
def _factor_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple, tuple]:
    """Differentiate from the one inverse. JAX's own rules would solve again in each direction.

    The three derivatives are tr(A^-1 dA), A^-1 (dB - dA A^-1 B) and -A^-1 dA A^-1.
    """
    outputs = _factor_in_jax(*primals)
    _, solution, inverse = outputs
    matrix_change, right_side_change = tangents
    log_det_change = (inverse.mT * matrix_change).sum(axis=(-2, -1))
    solution_change = inverse @ (right_side_change - matrix_change @ solution)
    inverse_change = -inverse @ matrix_change @ inverse
    return outputs, (log_det_change, solution_change, inverse_change)
