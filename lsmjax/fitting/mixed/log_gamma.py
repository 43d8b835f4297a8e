"""The log of the gamma function, in the forms that a likelihood's third derivatives need.

JAX's `gammaln` falls short in two ways. A difference of two of its values loses all its digits as a
dispersion goes to infinity, which it does when counts are not overdispersed. And its second
derivative runs only compiled, which takes longer than the rest of a small fit.

So log Gamma(x) is split into Stirling's approximation, (x - 1/2) log x - x + log(2 pi) / 2, whose
differences can be taken by hand, and *Stirling's error*, which is about 1 / (12 x).
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array

# Stirling's error is the sum of these times 1 / x, 1 / x^3, 1 / x^5 and so on.
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
# From this x up, that series is right to 2e-14.
_LEAST_FOR_SERIES = 10


def log_gamma(x: Array) -> Array:
    """Return log Gamma(x), for positive x."""
    return _approximation(x, 0) + _stirling_error(x, 0)


def log_rising_factorial(x: Array, count: Array) -> Array:
    """Return log Gamma(x + count) - log Gamma(x), with its digits however large x is."""
    # The derivatives of count / x overflow at a tiny x, where two logs are accurate anyway.
    is_small = x < 1
    log_sum = jnp.log(x + count)
    log_ratio = jnp.where(
        is_small, log_sum - jnp.log(x), jnp.log1p(count / jnp.where(is_small, 1, x))
    )
    approximation = (x - 0.5) * log_ratio + count * (log_sum - 1)
    return approximation + (_stirling_error(x + count, 0) - _stirling_error(x, 0))


def _log_derivative(x: Array, order: int) -> Array:
    """Return a derivative of log x. That of order 0 is log x itself."""
    if order == 0:
        return jnp.log(x)
    return (-1) ** (order - 1) * math.factorial(order - 1) * (1 / x) ** order


def _approximation(x: Array, order: int) -> Array:
    """Return a derivative of Stirling's approximation. That of order 0 is its value."""
    if order == 0:
        return (x - 0.5) * jnp.log(x) - x + math.log(2 * math.pi) / 2
    return _log_derivative(x, order - 1) - _log_derivative(x, order) / 2


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@functools.partial(jax.jit, static_argnums=1)  # Each order is then traced only once.
def _stirling_error(x: Array, order: int) -> Array:
    """Return a derivative of Stirling's error. That of order 0 is its value.

    A small x is raised to where the series holds, by Gamma(x + n) = Gamma(x) x ... (x + n - 1).
    """
    is_small = x < _LEAST_FOR_SERIES
    raised = jnp.where(is_small, x + _LEAST_FOR_SERIES, x)
    inverse = 1 / raised
    inverse_square = inverse * inverse
    series = jnp.zeros_like(inverse)
    for term, coefficient in reversed(list(enumerate(_SERIES))):
        # Differentiating 1 / x^p brings down p, then p + 1, and so on, with alternating signs.
        factor = (-1) ** order * math.perm(2 * term + order, order)
        series = series * inverse_square + coefficient * factor
    series = series * inverse ** (order + 1)

    factors = x + np.arange(float(_LEAST_FOR_SERIES)).reshape(-1, *[1] * jnp.ndim(x))
    if order == 0:
        log_product: Array = jnp.log(factors.prod(axis=0))
    else:
        log_product = _log_derivative(factors, order).sum(axis=0)
    lowering = _approximation(raised, order) - _approximation(x, order) - log_product
    return series + jnp.where(is_small, lowering, 0)


@_stirling_error.defjvp
def _differentiate_stirling_error(
    order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (x,) = primals
    (tangent,) = tangents
    return _stirling_error(x, order), _stirling_error(x, order + 1) * tangent
