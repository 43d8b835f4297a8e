"""Satterthwaite's degrees of freedom: 2 v^2 / (g' A g), with the gradient g from autodiff."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array, is_traced, namespace, pytree
from lsmjax.engine.buckets import bucket, pad
from lsmjax.engine.devices import inside_trace
from lsmjax.engine.errors import LsmjaxError, UnsupportedError, suggests_keywords
from lsmjax.engine.flow import at_once, fold
from lsmjax.engine.interpreter import jax_function
from lsmjax.engine.precision import working_precision
from lsmjax.uncertainty.df import DfRule
from lsmjax.uncertainty.functions import Variance


def df_from_noise(noise: Array) -> Array:
    """The df of a variance estimate whose squared coefficient of variation is `noise`."""
    xp, known = namespace(noise), noise == 0
    return xp.where(known, xp.inf, 2 / xp.where(known, 1, noise))


def divisor(variance: Array) -> Array:
    """The variances, with 1 in place of 0, so that padding gives no NaN in a gradient."""
    return namespace(variance).where(variance == 0, 1, variance)


@suggests_keywords
def satterthwaite(variance: Callable[[Array], Array], phi: ArrayLike, phi_vcov: ArrayLike) -> Array:
    """Satterthwaite's degrees of freedom for any JAX function of the variance parameters.

    With v = `variance(phi)`, g its gradient and A = `phi_vcov`, the df is 2 v^2 / (g' A g).
    It works under `jit`, `vmap` and `grad`, in the caller's precision; otherwise in float64.

    Args:
        variance: From `phi` to the variance of an estimate, or to an array of such variances.
        phi: The estimated variance parameters: a number, or a vector of k of them.
        phi_vcov: Their covariance, of shape (k, k); for a single parameter, its variance.

    Returns:
        The df, in the shape of the variance: infinite where it has no sampling error, and NaN
        where it is not positive. It is a NumPy value, unless the caller is tracing.

    Examples:
        Welch's df for two samples of 10 and 15, whose variances are 4 and 9:

        >>> import numpy as np
        >>> import lsmjax as lsm
        >>> s2, n = np.array([4.0, 9.0]), np.array([10, 15])
        >>> df = lsm.satterthwaite(lambda s2: (s2 / n).sum(), s2, np.diag(2 * s2**2 / (n - 1)))
        >>> round(float(df), 3)
        22.993
    """
    if not callable(variance):
        raise UnsupportedError(
            f"variance must be a JAX function of phi, not a {type(variance).__name__}."
        )
    phi, phi_vcov = _checked(phi, phi_vcov)
    if not inside_trace():
        # A function that branches on its values cannot be traced, and runs step by step below.
        untraceable = LsmjaxError, jax.errors.JAXTypeError, jax.errors.JAXIndexError
        with contextlib.suppress(*untraceable), working_precision() as dtype:
            return jax_function(functools.partial(_df, variance, dtype))(phi, phi_vcov)[()]
    # A caller may be tracing only what `variance` closes over, which its value then shows.
    probe = None if is_traced(phi, phi_vcov) else variance(jnp.ones(phi.shape))
    with working_precision(phi, phi_vcov, probe) as dtype:
        df = _df(variance, dtype, phi, phi_vcov)
    return df if is_traced(df) else np.asarray(df)[()]


def _df(variance: Callable[[Array], Array], dtype: np.dtype, phi: Array, phi_vcov: Array) -> Array:
    phi, phi_vcov = jnp.asarray(phi, dtype), jnp.asarray(phi_vcov, dtype)
    value = jnp.asarray(variance(phi))
    gradient = _jacobian(variance, phi).reshape(*value.shape, phi.size)
    relative = gradient / divisor(value)[..., None]
    noise = ((relative @ phi_vcov) * relative).sum(axis=-1)
    return jnp.where((value > 0) & (noise >= 0), df_from_noise(noise), jnp.nan)


def _jacobian(variance: Callable[[Array], Array], phi: Array) -> Array:
    try:
        return jax.jacfwd(variance)(phi)
    except jax.errors.JAXTypeError as error:
        raise LsmjaxError(
            "JAX cannot differentiate the variance function. Write it with jax.numpy in place "
            "of numpy."
        ) from error


def _checked(phi: ArrayLike, phi_vcov: ArrayLike) -> tuple[Array, Array]:
    phi, phi_vcov = (
        jnp.asarray(x) if is_traced(x) else np.asarray(x, dtype=float) for x in (phi, phi_vcov)
    )
    square = (phi.size, phi.size)
    if phi.ndim > 1 or not (phi_vcov.shape == square or phi.size == phi_vcov.size == 1):
        raise LsmjaxError(
            f"phi has shape {phi.shape} and phi_vcov {phi_vcov.shape}. Give a vector of k "
            "variance parameters and their k-by-k covariance; use jax.vmap for a batch."
        )
    return phi, phi_vcov.reshape(square)


@pytree
class SatterthwaiteDf(DfRule):
    """The df of any estimand of a model whose covariance depends on variance parameters.

    Attributes:
        vcov: The coefficients' covariance, of shape (p, p).
        slopes: Its derivative in each variance parameter, of shape (k, p, p).
        phi_vcov: The covariance of the variance parameters, of shape (k, k).
    """

    label: ClassVar[str] = "satterthwaite"
    _needs_jax: ClassVar[bool] = False
    vcov: Array
    slopes: Array
    phi_vcov: Array

    def rows(self, variance: Variance) -> Array:
        value = divisor(variance(self.vcov))
        xp = namespace(value, self)
        weighted = xp.tensordot(self.phi_vcov, self.slopes, axes=1)

        # g' A g is summed one parameter at a time, so that no rows-by-k array is held.
        def add(noise: Array, pair: Array) -> Array:
            gradient, weighted_gradient = at_once(xp, variance, pair) / value
            return noise + gradient * weighted_gradient

        pairs = xp.stack([self.slopes, weighted], axis=1)
        return df_from_noise(fold(xp, add, xp.zeros_like(value), pairs))

    def joint(self, matrix: np.ndarray) -> tuple[float, float]:
        """Fai and Cornelius (1996): match the mean of F to that of independent t statistics."""
        vcov, slopes = self.restricted(matrix)
        values, vectors = np.linalg.eigh(vcov)
        relative = ((slopes @ vectors) * vectors).sum(axis=1) / values
        with np.errstate(divide="ignore"):
            inverse_df = (relative * (self.phi_vcov @ relative)).sum(axis=0) / 2
            if inverse_df.max() >= 1 / 2:
                # F has no mean, so nothing can be matched; 2 is the limit from above.
                return float(min(2, 1 / inverse_df.min())), 1.0
            means = 1 / (1 - 2 * inverse_df)
            return float(means.sum() / (means @ inverse_df)), 1.0

    def restricted(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of `matrix @ coef`, and its derivatives."""
        leading = pad(matrix[:, : len(self.vcov)], len(matrix), len(self.vcov))
        return leading @ self.vcov @ leading.T, leading @ self.slopes @ leading.T

    def padded(self, width: int) -> Self:
        count = bucket(len(self.slopes), 4)
        return dataclasses.replace(
            self,
            vcov=pad(self.vcov, width, width),
            slopes=pad(self.slopes, count, width, width),
            phi_vcov=pad(self.phi_vcov, count, count),
        )
