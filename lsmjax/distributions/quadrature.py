"""Gaussian quadrature rules, and sums over them.

A *rule* is an array with a row (node, weight) for each node. The integral of f is approximated by
the sum of weight * f(node). The nodes are fixed, so JAX can differentiate that sum.
"""

import functools
from collections.abc import Callable

import numpy as np

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.control_flow import CPU_CACHE_NUMBERS, fold


@functools.cache
def legendre_rule(count: int) -> np.ndarray:
    """Return the (count, 2) Gauss-Legendre rule, for the integral of f(x) from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return np.column_stack([(nodes + 1) / 2, weights / 2])


@functools.cache
def graded_rule(count: int) -> np.ndarray:
    """Return a (count, 2) rule for the integral of f(x) from 0 to 1, with more nodes near 0.

    It is the Gauss-Legendre rule in u, where x = u^2. That suits an integrand that turns quickly
    near 0 and then decays slowly.
    """
    nodes, weights = legendre_rule(count).T
    return np.column_stack([nodes**2, 2 * nodes * weights])


@functools.cache
def laguerre_rule(count: int) -> np.ndarray:
    """Return the (count, 2) Gauss-Laguerre rule, for the integral of exp(-x) f(x) over x > 0."""
    return np.column_stack(np.polynomial.laguerre.laggauss(count))


def sum_over_rule(rule: np.ndarray, term: Callable[..., Array], like: Array) -> Array:
    """Add up `term(*row)` over the rows of a rule, for a whole array of integrals at once.

    Args:
        rule: Of shape (nodes, columns). It may be several rules side by side.
        term: An elementwise function of one row's entries. It may be given several rows at once,
            along a first axis that comes before those of `like`.
        like: An array with the shape, dtype and library of the result.
    """
    xp = namespace(like)
    columns = rule.T.astype(like.dtype)
    # Compiled, a loop needs no array of values by nodes, also under `vmap`. But for a single value
    # its steps would cost more than their arithmetic.
    if xp is not np and like.size > 1:
        return fold(xp, lambda total, row: total + term(*row), xp.zeros_like(like), tuple(columns))

    # NumPy takes as many nodes at once as fit in the CPU's cache.
    columns = columns.reshape(columns.shape + (1,) * like.ndim)
    chunk_length = CPU_CACHE_NUMBERS // like.size + 1
    starts = range(0, len(rule), chunk_length)
    chunks = (columns[:, start : start + chunk_length] for start in starts)
    return xp.asarray(sum(term(*chunk).sum(axis=0) for chunk in chunks))
