"""Log-determinants, inverses and solutions, for matrices of any order."""

import jax
import numpy as np
import scipy.linalg

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.flow import frozen
from lsmjax.engine.lapack import of_matrices

# Up to this order NumPy factors twice in less time than SciPy does once, as their threads contend.
_SMALL = 256
# For so many matrices of so low an order, passes across them all take a third of LAPACK's time.
_MANY, _TINY = 50, 6


def inverted(matrices: Array) -> tuple[Array, Array]:
    """log det A and A^-1, for matrices that are positive definite, or complex and nearly so."""
    if namespace(matrices) is not np:
        return _factored(matrices, matrices[..., :0])[::2]
    return _swept(matrices) if _are_tiny(matrices) else _inverted(matrices)


def inverse_of(matrices: Array) -> Array:
    """A^-1 alone."""
    by_lapack = namespace(matrices) is np and not _are_tiny(matrices)
    return np.linalg.inv(matrices) if by_lapack else inverted(matrices)[1]


def all_definite(matrices: Array) -> Array:
    """Whether every one of some symmetric matrices is positive definite."""
    xp = namespace(matrices)
    try:
        return xp.isfinite(of_matrices(xp.linalg.cholesky, frozen(matrices))).all()
    except np.linalg.LinAlgError:
        return np.asarray(False)


def factored(matrices: Array, right: Array) -> tuple[Array, Array]:
    """log det A and A^-1 B. The eigenvalues of A are positive, or complex and nearly so."""
    if namespace(matrices, right) is not np:
        return _factored(matrices, right)[:2]
    if matrices.shape[-1] <= _SMALL:
        return _log_determinant(matrices), np.linalg.solve(matrices, right)
    log_det, solved = np.empty(matrices.shape[:-2], matrices.dtype), np.empty_like(right)
    for i in np.ndindex(log_det.shape):
        factors = scipy.linalg.lu_factor(matrices[i].T, check_finite=False)
        # Each pivot turns only a little, whatever its sign, but their product may go right round.
        log_det[i] = np.log(factors[0].diagonal() ** 2).sum() / 2
        solved[i] = scipy.linalg.lu_solve(factors, right[i], trans=1, check_finite=False)
    return log_det, solved


def _log_determinant(matrices: Array) -> Array:
    xp = namespace(matrices)
    sign, size = xp.linalg.slogdet(matrices)
    return size + 1j * xp.angle(sign) if xp.iscomplexobj(matrices) else size


def _inverted(matrices: Array) -> tuple[Array, Array]:
    return _log_determinant(matrices), namespace(matrices).linalg.inv(matrices)


def _are_tiny(matrices: Array) -> bool:
    return (order := matrices.shape[-1]) <= _TINY and matrices.size >= _MANY * max(order, 1) ** 2


def _swept(matrices: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination, with the matrices along the last axis. None needs pivoting."""
    order = matrices.shape[-1]
    entries = np.array(matrices.reshape(-1, order, order).transpose(1, 2, 0), order="C")
    determinant = np.ones_like(entries[0, 0])
    for k in range(order):
        column = entries[:, k].copy()
        determinant *= column[k]
        entries[:, k], entries[k, k] = 0, 1
        entries[k] *= 1 / column[k]
        column[k] = 0
        entries -= column[:, None] * entries[k]
    log_det = np.log(abs(determinant))
    log_det = log_det + 1j * np.angle(determinant) if np.iscomplexobj(matrices) else log_det
    return log_det.reshape(matrices.shape[:-2]), entries.transpose(2, 0, 1).reshape(matrices.shape)


@jax.custom_jvp
def _factored(matrices: Array, right: Array) -> tuple[Array, Array, Array]:
    log_det, inverse = of_matrices(_inverted, matrices)
    return log_det, inverse @ right, inverse


@_factored.defjvp
def _slopes(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple, tuple]:
    """From the one inverse. JAX's own rules would solve again in each direction."""
    (_, solved, inverse), (change, moved) = (found := _factored(*primals)), tangents
    trace = (inverse.mT * change).sum(axis=(-2, -1))
    return found, (trace, inverse @ (moved - change @ solved), -inverse @ change @ inverse)
