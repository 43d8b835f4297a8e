"""The mean of any `Distribution`, through its mixtures, truncations and transformations."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from lsmjax.engine.arrays import Array
from lsmjax.tracing.likelihoods.distribution import Distribution, UnknownMeanError
from lsmjax.tracing.likelihoods.named_families import (
    FAMILIES_WITHOUT_MEAN,
    FAMILY_MEANS,
    SYMMETRIC_FAMILIES,
)
from lsmjax.tracing.likelihoods.tails import between, tail_at

# The nodes of a trapezoid rule for a standard normal variate. With the step h, its error for the
# sigmoid of a normal with the SD s is about exp(-2 pi^2 / (h s)): below 1e-8 up to s = 8.
_NORMAL_NODES = np.arange(-7.5, 7.501, 0.125)
_NORMAL_WEIGHTS = np.exp(-(_NORMAL_NODES**2) / 2) / np.exp(-(_NORMAL_NODES**2) / 2).sum()
_SMOOTH_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "sigmoid": jax.nn.sigmoid,
    "softplus": jax.nn.softplus,
}


def simplified(distribution: Distribution[Array]) -> Distribution[Array]:
    """Return a distribution with float parameters, as a named family wherever it is one.

    An affine function of a symmetric family is in that family, and exp(normal) is log-normal.
    """
    parameters = tuple(jnp.asarray(parameter, float) for parameter in distribution.parameters)
    parts = tuple(simplified(part) for part in distribution.parts)
    distribution = dataclasses.replace(distribution, parameters=parameters, parts=parts)
    if distribution.kind == "affine" and distribution.part.kind in SYMMETRIC_FAMILIES:
        shift, multiplier = parameters
        loc, scale, *shapes = distribution.part.parameters
        moved = (shift + multiplier * loc, jnp.abs(multiplier) * scale, *shapes)
        mean = None if distribution.part.mean is None else moved[0]
        return dataclasses.replace(distribution.part, parameters=moved, mean=mean)
    if distribution.kind == "exp" and distribution.part.kind == "normal":
        return dataclasses.replace(distribution.part, kind="log-normal")
    return distribution


def mean_of(distribution: Distribution[Array]) -> Array:
    """Return the mean of a simplified distribution. It is NaN where it does not exist.

    It has only the axes of the parameters that it depends on.

    Raises:
        UnknownMeanError: If the distribution has no mean, or none that is known.
    """
    kind = distribution.kind
    parameters = distribution.parameters
    if distribution.mean is not None:
        return jnp.asarray(distribution.mean, float)
    if kind in FAMILY_MEANS:
        return FAMILY_MEANS[kind](*parameters)
    if kind in FAMILIES_WITHOUT_MEAN:
        raise UnknownMeanError(f"the mean of the {distribution.label} does not exist")
    if kind in _SMOOTH_FUNCTIONS:
        return _mean_of_smooth_function(distribution)
    match kind:
        case "affine":
            shift, multiplier = parameters
            return shift + multiplier * mean_of(distribution.part)
        case "exp":
            return _moment_generating_function(distribution.part, jnp.ones(()))
        case "absolute":
            above = tail_at(distribution.part, jnp.zeros(()), is_upper=True)
            return 2 * above.partial_mean - mean_of(distribution.part)
        case "truncated":
            return _truncated_mean(distribution.part, *parameters)
        case "zero-truncated":
            return mean_of(distribution.part) / parameters[0]
        case "censored" if parameters:
            return _censored_mean(distribution.part, *parameters)
        case "censored":
            raise UnknownMeanError(f"the {distribution.label} does not say where its limits are")
        case "zero-inflated" | "hurdle":
            return (1 - parameters[0]) * mean_of(distribution.part)
        case "mixture" | "stacked mixture":
            return _mixture_mean(distribution)
    raise UnknownMeanError(distribution.cause or f"lsmjax knows none for the {distribution.label}")


def _truncated_mean(distribution: Distribution[Array], lower: Array, upper: Array) -> Array:
    """Return E(Y | lower <= Y <= upper)."""
    if distribution.is_discrete:
        lower = jnp.ceil(lower) - 1
        upper = jnp.floor(upper)
    kept = between(distribution, lower, upper)
    return kept.partial_mean / kept.probability


def _censored_mean(distribution: Distribution[Array], lower: Array, upper: Array) -> Array:
    """Return the mean of Y once it is clipped to lie between two limits, which may be infinite."""
    at_lower = tail_at(distribution, lower, is_upper=False).probability
    at_upper = tail_at(distribution, upper, is_upper=True).probability
    from_lower = jnp.where(lower > -math.inf, lower, 0) * at_lower
    from_upper = jnp.where(upper < math.inf, upper, 0) * at_upper
    return from_lower + between(distribution, lower, upper).partial_mean + from_upper


def _mixture_mean(mixture: Distribution[Array]) -> Array:
    """Return the weighted sum of the components' means."""
    (weights,) = mixture.parameters
    event_axes = (None,) * mixture.event_ndim
    if mixture.kind == "stacked mixture":
        weighted_means = weights[..., *event_axes] * mean_of(mixture.part)
        return weighted_means.sum(axis=-1 - mixture.event_ndim)
    weights = jnp.broadcast_to(weights, (*weights.shape[:-1], len(mixture.parts)))
    total: Array = jnp.zeros(())
    for position, component in enumerate(mixture.parts):
        total = total + weights[..., position, *event_axes] * mean_of(component)
    return total


def _mean_of_smooth_function(distribution: Distribution[Array]) -> Array:
    """Return the mean of the sigmoid or the softplus of a normal variate, by quadrature."""
    if distribution.part.kind != "normal":
        raise UnknownMeanError(
            f"lsmjax knows the mean of the {distribution.kind} of a normal variate, but not of a "
            f"{distribution.part.label}"
        )
    loc, scale = jnp.broadcast_arrays(*distribution.part.parameters)
    variates = loc[..., None] + scale[..., None] * _NORMAL_NODES.copy()
    return (_SMOOTH_FUNCTIONS[distribution.kind](variates) * _NORMAL_WEIGHTS.copy()).sum(axis=-1)


def _moment_generating_function(distribution: Distribution[Array], t: Array) -> Array:
    """Return E(exp(t Y)), or NaN where that is infinite."""
    if distribution.kind == "affine":
        shift, multiplier = distribution.parameters
        return jnp.exp(t * shift) * _moment_generating_function(distribution.part, t * multiplier)
    if distribution.kind in ("Student t", "Cauchy"):
        raise UnknownMeanError(f"the mean of the exponential of a {distribution.label} is infinite")
    if distribution.kind not in ("Laplace", "logistic", "Gumbel"):
        raise UnknownMeanError(f"lsmjax knows none for the exponential of a {distribution.label}")

    loc, scale = distribution.parameters
    s = t * scale
    if distribution.kind == "Laplace":
        standard = jnp.where(jnp.abs(s) < 1, 1 / (1 - s**2), jnp.nan)
    elif distribution.kind == "logistic":
        standard = jnp.where(jnp.abs(s) < 1, math.pi * s / jnp.sin(math.pi * s), jnp.nan)
    else:
        standard = jnp.where(s < 1, jnp.exp(gammaln(1 - s)), jnp.nan)
    return jnp.exp(t * loc) * standard
