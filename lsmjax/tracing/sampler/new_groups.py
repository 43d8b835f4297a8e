"""The effects of a new group: which they are, and how each is drawn from its prior.

A population mean averages over the effects of a group that was not in the data. To *renew* an
effect is to replace its posterior draws with a draw from its prior. That draw is written as a
smooth function of the prior's parameters and of *deviates*, which are standard normal numbers, so
that one quadrature rule serves every family.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import log_ndtr, ndtr, ndtri

from lsmjax.engine.arrays import Array
from lsmjax.engine.host_calls import call_on_host
from lsmjax.population.quadrature import is_nested_in

# The step of a central difference: absolute for a deviate, and relative for a shape parameter.
_DIFFERENCE_STEP = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Renewal:
    """A choice of the effects that belong to new groups. By default there are none.

    Attributes:
        group_codes: Each fitted row's code, for each grouping variable that was named.
        pooled: The latents whose distribution is estimated. If no group was named, all are renewed.
        keeps_draws: Whether the effects are only to be found, and keep their posterior draws.
    """

    group_codes: tuple[np.ndarray, ...] = ()
    pooled: frozenset[str] = frozenset()
    keeps_draws: bool = False

    @property
    def has_new_groups(self) -> bool:
        """Whether any effect might be renewed."""
        return bool(self.group_codes or self.pooled)

    def renews(self, latents: frozenset[str], index: np.ndarray) -> bool:
        """Return whether the entries of a table belong to a new group.

        They do if the index groups the rows just as a named variable does. A new group has new
        subgroups too, so pooled effects are also renewed if their index is nested in that variable.

        Args:
            latents: The latents that the table depends on.
            index: The entry that each fitted row looks up.
        """
        is_pooled = bool(latents & self.pooled)
        if not (self.group_codes and latents):
            return is_pooled
        return any(
            is_nested_in(index, codes) and (is_pooled or is_nested_in(codes, index))
            for codes in self.group_codes
        )


class EffectFamily(NamedTuple):
    """How to draw an effect from one family of priors.

    Attributes:
        deviate_count: The number of standard normal numbers that one effect takes.
        effect: From those numbers, and then the prior's parameters, to the effect.
    """

    deviate_count: int
    effect: Callable[..., Array]


def _student_effect(z: Array, w: Array, loc: Array, scale: Array, df: Array) -> Array:
    """Return a t variate by Bailey's polar method, with the radius and angle of deviates z and w.

    With r^2 = z^2 + w^2, the standard variate is (z / r) sqrt(df (exp(r^2 / df) - 1)).

    Args:
        z: A standard normal number.
        w: Another, independent of it.
        loc: The prior's location.
        scale: Its scale.
        df: Its degrees of freedom.
    """
    squared_radius = z**2 + w**2
    return loc + scale * z * jnp.sqrt(df * jnp.expm1(squared_radius / df) / squared_radius)


def _wrap_scipy_quantile(
    lower_quantile: Callable[..., np.ndarray], upper_quantile: Callable[..., np.ndarray]
) -> Callable[..., Array]:
    """Return the JAX function (z, *shapes) -> F^-1(Phi(z)), for a quantile F^-1 that JAX lacks.

    SciPy computes it from the smaller tail, which keeps its digits. Its derivatives are central
    differences.

    Args:
        lower_quantile: From the shape parameters and a lower tail's probability to the quantile.
        upper_quantile: From the shape parameters and an upper tail's probability to the quantile.
    """

    def value(z: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
        tail = scipy.special.ndtr(-np.abs(z))
        return np.where(z < 0, lower_quantile(*shapes, tail), upper_quantile(*shapes, tail))

    def partial_derivative(position: int, *arguments: np.ndarray) -> np.ndarray:
        before = arguments[:position]
        centre = arguments[position]
        after = arguments[position + 1 :]
        step = _DIFFERENCE_STEP * (centre if position else 1.0)
        rise = value(*before, centre + step, *after) - value(*before, centre - step, *after)
        return rise / (2 * step)

    @jax.custom_jvp
    def quantile(*arguments: Array) -> Array:
        return call_on_host(value, arguments)

    @quantile.defjvp
    def rule(arguments: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        result = quantile(*arguments)
        changes = []
        for position, tangent in enumerate(tangents):
            slope = call_on_host(functools.partial(partial_derivative, position), arguments)
            changes.append(jnp.multiply(slope, tangent))
        return result, functools.reduce(jnp.add, changes)

    return quantile


_gamma_quantile = _wrap_scipy_quantile(scipy.special.gammaincinv, scipy.special.gammainccinv)
_beta_quantile = _wrap_scipy_quantile(scipy.special.betaincinv, scipy.special.betainccinv)

# The priors from which a new group can be drawn. z and w are deviates. A family with one deviate
# takes its quantile at Phi(z), and a Laplace variate is the difference of two exponential ones.
EFFECT_FAMILIES = {
    "normal": EffectFamily(1, lambda z, loc, scale: loc + scale * z),
    "multivariate normal": EffectFamily(
        1, lambda z, loc, cholesky: loc + (cholesky * z[..., None, :]).sum(axis=-1)
    ),
    "log-normal": EffectFamily(1, lambda z, loc, scale: jnp.exp(loc + scale * z)),
    "Student t": EffectFamily(2, _student_effect),
    "Laplace": EffectFamily(2, lambda z, w, loc, scale: loc + scale * (log_ndtr(z) - log_ndtr(w))),
    "logistic": EffectFamily(1, lambda z, loc, scale: loc + scale * (log_ndtr(z) - log_ndtr(-z))),
    "half-normal": EffectFamily(1, lambda z, scale: -scale * ndtri(ndtr(-z) / 2)),
    "exponential": EffectFamily(1, lambda z, scale: -scale * log_ndtr(-z)),
    "gamma": EffectFamily(1, lambda z, shape, scale: scale * _gamma_quantile(z, shape)),
    "beta": EffectFamily(1, _beta_quantile),
}
