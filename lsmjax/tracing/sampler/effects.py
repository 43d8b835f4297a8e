"""A new group's effect, as a smooth function of standard normal numbers and its prior's own."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import log_ndtr, ndtr, ndtri

from lsmjax.engine.arrays import Array


def _student(z: Array, other: Array, loc: Array, scale: Array, df: Array) -> Array:
    """Bailey's polar method, with the radius and the angle of two normal numbers."""
    square = z**2 + other**2
    return loc + scale * z * jnp.sqrt(df * jnp.expm1(square / df) / square)


def _by_tails(
    lower: Callable[..., np.ndarray], upper: Callable[..., np.ndarray]
) -> Callable[..., Array]:
    """A quantile that JAX lacks: SciPy's, from the smaller tail, with difference quotients."""

    def value(z: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
        tail = scipy.special.ndtr(-np.abs(z))
        return np.where(z < 0, lower(*shapes, tail), upper(*shapes, tail))

    def slope(place: int, *arguments: np.ndarray) -> np.ndarray:
        step = 1e-6 * (arguments[place] if place else 1.0)
        before, x, after = arguments[:place], arguments[place], arguments[place + 1 :]
        return (value(*before, x + step, *after) - value(*before, x - step, *after)) / (2 * step)

    def on_host(function: Callable[..., np.ndarray], arguments: Sequence[Array]) -> Array:
        like = jax.ShapeDtypeStruct(arguments[0].shape, arguments[0].dtype)

        def call(*arrays: Array) -> np.ndarray:
            return function(*(np.asarray(array, float) for array in arrays)).astype(like.dtype)

        return jax.pure_callback(call, like, *arguments, vmap_method="broadcast_all")

    @jax.custom_jvp
    def quantile(*arguments: Array) -> Array:
        return on_host(value, arguments)

    @quantile.defjvp
    def with_slopes(arguments: Sequence[Array], changes: Sequence[Array]) -> tuple[Array, Array]:
        slopes = (on_host(functools.partial(slope, i), arguments) for i in range(len(arguments)))
        return quantile(*arguments), functools.reduce(jnp.add, map(jnp.multiply, slopes, changes))

    return quantile


_gamma = _by_tails(scipy.special.gammaincinv, scipy.special.gammainccinv)

# For each family, how many normal numbers an effect takes, and its function of them.
EFFECTS: dict[str, tuple[int, Callable[..., Array]]] = {
    "normal": (1, lambda z, loc, scale: loc + scale * z),
    "multivariate normal": (1, lambda z, loc, root: loc + (root * z[..., None, :]).sum(axis=-1)),
    "log-normal": (1, lambda z, loc, scale: jnp.exp(loc + scale * z)),
    "Student t": (2, _student),
    "Laplace": (2, lambda z, w, loc, scale: loc + scale * (log_ndtr(z) - log_ndtr(w))),
    "logistic": (1, lambda z, loc, scale: loc + scale * (log_ndtr(z) - log_ndtr(-z))),
    "half-normal": (1, lambda z, scale: -scale * ndtri(ndtr(-z) / 2)),
    "exponential": (1, lambda z, scale: -scale * log_ndtr(-z)),
    "gamma": (1, lambda z, shape, scale: scale * _gamma(z, shape)),
    "beta": (1, _by_tails(scipy.special.betaincinv, scipy.special.betainccinv)),
}
