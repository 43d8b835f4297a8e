"""What the distributions of NumPyro's sites say of themselves: families, parameters and means.

A *site* is NumPyro's record of one named statement, such as `sample` or `deterministic`. It is a
dict, with the distribution under "fn" and the value under "value".
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from lsmjax.extend import Array, LsmjaxError
from lsmjax.tracing.sampler.sites import LatentPrior, ResponseSite, make_prior

Site: TypeAlias = dict[str, Any]

# Our name for each family of responses that needs more than "discrete" or "continuous".
_RESPONSE_FAMILIES = {
    dist.Normal: "normal",
    dist.LogNormal: "log-normal",
    **dict.fromkeys((dist.BinomialProbs, dist.BinomialLogits), "binomial"),
    **dict.fromkeys((dist.BernoulliProbs, dist.BernoulliLogits), "Bernoulli"),
    **dict.fromkeys((dist.CategoricalProbs, dist.CategoricalLogits), "categorical"),
    dist.OrderedLogistic: "categorical",
}
# The priors from which a new group can be drawn: our name for each, and how to read its parameters.
_PRIOR_FAMILIES: dict[type, tuple[str, Callable[[Any], tuple[Array, ...]]]] = {
    dist.Normal: ("normal", lambda prior: (prior.loc, prior.scale)),
    dist.MultivariateNormal: ("multivariate normal", lambda prior: (prior.loc, prior.scale_tril)),
    dist.LogNormal: ("log-normal", lambda prior: (prior.loc, prior.scale)),
    dist.StudentT: ("Student t", lambda prior: (prior.loc, prior.scale, prior.df)),
    dist.Laplace: ("Laplace", lambda prior: (prior.loc, prior.scale)),
    dist.Logistic: ("logistic", lambda prior: (prior.loc, prior.scale)),
    dist.HalfNormal: ("half-normal", lambda prior: (prior.scale,)),
    dist.Exponential: ("exponential", lambda prior: (1 / prior.rate,)),
    dist.Gamma: ("gamma", lambda prior: (prior.concentration, 1 / prior.rate)),
    dist.Beta: ("beta", lambda prior: (prior.concentration1, prior.concentration0)),
}
# The priors that tie each entry to its neighbours.
_LINKING_PRIORS = (
    *("GaussianRandomWalk", "GaussianStateSpace", "CAR", "EulerMaruyama", "CirculantNormal"),
)


def _unwrap(distribution: Any) -> Any:
    """Return a distribution without the wrappers that plates, masks and `to_event` add."""
    wrappers = (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)
    while isinstance(distribution, wrappers):
        distribution = distribution.base_dist
    return distribution


def is_discrete(distribution: Any) -> bool:
    return bool(getattr(_unwrap(distribution).support, "is_discrete", False))


def is_factor_statement(site: Site) -> bool:
    """Return whether a site is a `numpyro.factor`, which NumPyro records as an observed site."""
    return site["type"] == "sample" and isinstance(_unwrap(site["fn"]), dist.Unit)


def traced_parameters(site: Site) -> tuple[Array, ...]:
    """Return the arrays in a site's distribution that JAX is tracing."""
    return tuple(leaf for leaf in jax.tree.leaves(site["fn"]) if isinstance(leaf, jax.core.Tracer))


def _response_family(distribution: Any) -> str:
    """Return our name for the family of an unwrapped distribution, as that of a response."""
    if type(distribution) in _RESPONSE_FAMILIES:
        return _RESPONSE_FAMILIES[type(distribution)]
    if isinstance(distribution, dist.CategoricalProbs | dist.CategoricalLogits):
        return "categorical"
    if is_discrete(distribution):
        return "discrete"
    return "continuous"


def site_mean(site: Site) -> Array:
    """Return the mean of a sample site in each row, or the probability of each of its classes."""
    distribution = _unwrap(site["fn"])
    shape = np.broadcast_shapes(site["fn"].shape(), np.shape(site["value"]))
    if _response_family(distribution) == "categorical":
        return jnp.broadcast_to(distribution.probs, (*shape, distribution.probs.shape[-1]))
    try:
        return jnp.broadcast_to(distribution.mean, shape)
    except NotImplementedError as error:
        raise LsmjaxError(
            f"NumPyro knows no mean for the {type(distribution).__name__} at {site['name']!r}. "
            "Record the quantity that you want with numpyro.deterministic, and name it in site=."
        ) from error


def describe_response(site: Site) -> ResponseSite[Array]:
    """Describe an observed site, or one that would be observed if the model had its response."""
    distribution = _unwrap(site["fn"])
    family = _response_family(distribution)
    location = getattr(distribution, "loc", None)
    observed = None
    if site["is_observed"]:
        is_pandas = hasattr(site["value"], "iloc")
        observed = jnp.asarray(np.asarray(site["value"]) if is_pandas else site["value"])
    if location is not None:
        location = jnp.asarray(location)
    scale = None
    if family in ("normal", "log-normal"):
        scale = jnp.asarray(distribution.scale)
    return ResponseSite(site["name"], family, observed, location, scale)


def describe_prior(site: Site) -> LatentPrior[Array]:
    """Describe the distribution of a latent's site."""
    distribution = _unwrap(site["fn"])
    support = distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    is_bounded = hasattr(support, "lower_bound") or "Cholesky" in type(support).__name__
    family = type(distribution).__name__
    parameters = None
    if type(distribution) in _PRIOR_FAMILIES:
        family, read_parameters = _PRIOR_FAMILIES[type(distribution)]
        parameters = read_parameters(distribution)
    return make_prior(
        family,
        site["value"].shape,
        parameters,
        traced_parameters(site),
        is_bounded=is_bounded,
        links_entries=family in _LINKING_PRIORS,
    )
