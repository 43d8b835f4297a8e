"""Running a NumPyro model at one draw, with no random seed, and reading its sites."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.primitives import Messenger

from lsmjax.extend import Array, LsmjaxError
from lsmjax.tracing.sampler.sites import ABSENT, Likelihood, Prior, prior_of

Site = dict[str, Any]
_LIKELIHOODS = {
    dist.Normal: "normal",
    dist.LogNormal: "log-normal",
    **dict.fromkeys((dist.BinomialProbs, dist.BinomialLogits), "binomial"),
    **dict.fromkeys((dist.BernoulliProbs, dist.BernoulliLogits), "Bernoulli"),
    **dict.fromkeys((dist.CategoricalProbs, dist.CategoricalLogits), "categorical"),
    dist.OrderedLogistic: "categorical",
}
_PRIORS: dict[type, tuple[str, Callable[[Any], tuple[Array, ...]]]] = {
    dist.Normal: ("normal", lambda d: (d.loc, d.scale)),
    dist.MultivariateNormal: ("multivariate normal", lambda d: (d.loc, d.scale_tril)),
    dist.LogNormal: ("log-normal", lambda d: (d.loc, d.scale)),
    dist.StudentT: ("Student t", lambda d: (d.loc, d.scale, d.df)),
    dist.Laplace: ("Laplace", lambda d: (d.loc, d.scale)),
    dist.Logistic: ("logistic", lambda d: (d.loc, d.scale)),
    dist.HalfNormal: ("half-normal", lambda d: (d.scale,)),
    dist.Exponential: ("exponential", lambda d: (1 / d.rate,)),
    dist.Gamma: ("gamma", lambda d: (d.concentration, 1 / d.rate)),
    dist.Beta: ("beta", lambda d: (d.concentration1, d.concentration0)),
}
_LINKED = ("GaussianRandomWalk", "GaussianStateSpace", "CAR", "EulerMaruyama", "CirculantNormal")


class _AtDraw(Messenger):
    """Gives each latent its value in a draw, and records the sites.

    `numpyro.handlers.substitute` would also overwrite deterministics with their fitted values,
    and a seed would draw a missing latent from its prior.
    """

    def __init__(self, draw: Mapping[str, Array]) -> None:
        super().__init__()
        self.draw = draw
        self.sites: dict[str, Site] = {}

    def process_message(self, msg: Site) -> None:
        name, kind = msg.get("name", ""), msg["type"]
        if kind == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            # A plate that subsampled in the fit now takes every row.
            msg["args"], msg["value"] = (msg["args"][0], None), jnp.arange(msg["args"][0])
        if kind not in ("sample", "param") or msg["value"] is not None:
            return
        if name in self.draw:
            msg["value"] = self.draw[name]
            if kind == "sample":
                _check_shape(msg)
            return
        msg["missing"] = True
        if kind == "sample":
            like = self.draw[ABSENT] + jnp.zeros(_shape(msg))
            msg["value"] = like.astype(int) if _is_discrete(msg["fn"]) else like
        elif msg["args"] and not callable(msg["args"][0]):
            msg["value"] = jax.tree.map(lambda start: self.draw[ABSENT] + start, msg["args"][0])

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] in ("sample", "param", "deterministic"):
            self.sites[msg["name"]] = dict(msg)


def _shape(site: Site) -> tuple[int, ...]:
    shape = tuple(site["fn"].shape(site["kwargs"].get("sample_shape", ())))
    if None in shape:
        raise TypeError(f"the size of {site['name']!r} is None")
    return shape


def _check_shape(site: Site) -> None:
    wanted, found = _shape(site), site["value"].shape
    if found != wanted:
        raise LsmjaxError(
            f"The latent {site['name']!r} has shape {wanted} in the model on these data, but "
            f"{found} in each draw. Pass the rows that were fitted, and a dict of draws with one "
            "leading axis, not grouped by chain."
        )


def run(call: Callable[[], Any], draw: Mapping[str, Array]) -> dict[str, Site]:
    """The sites, with `missing` set on those that the draw lacks."""
    handler = _AtDraw(draw)
    # Blocking keeps these sites out of any model that we are called from.
    with numpyro.validation_enabled(False), numpyro.handlers.block(), handler:
        call()
    return handler.sites


def _core_of(distribution: Any) -> Any:
    """A distribution without the wrappers that plates, masks and `to_event` add."""
    wrappers = dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution
    while isinstance(distribution, wrappers):
        distribution = distribution.base_dist
    return distribution


def _is_discrete(distribution: Any) -> bool:
    return bool(getattr(_core_of(distribution).support, "is_discrete", False))


def is_factor(site: Site) -> bool:
    """`numpyro.factor` is an observed site too."""
    return site["type"] == "sample" and isinstance(_core_of(site["fn"]), dist.Unit)


def depends_on(site: Site) -> tuple[Array, ...]:
    """The traced arrays in a site's distribution."""
    return tuple(leaf for leaf in jax.tree.leaves(site["fn"]) if isinstance(leaf, jax.core.Tracer))


def _family(distribution: Any) -> str:
    classes = isinstance(distribution, dist.CategoricalProbs | dist.CategoricalLogits)
    other = "categorical" if classes else "discrete" if _is_discrete(distribution) else "continuous"
    return _LIKELIHOODS.get(type(distribution), other)


def mean_of(site: Site) -> Array:
    """The mean of a sample site's distribution in each row, or the chance of each class."""
    distribution = _core_of(site["fn"])
    shape = np.broadcast_shapes(site["fn"].shape(), np.shape(site["value"]))
    if _family(distribution) == "categorical":
        return jnp.broadcast_to(distribution.probs, (*shape, distribution.probs.shape[-1]))
    try:
        return jnp.broadcast_to(distribution.mean, shape)
    except NotImplementedError as error:
        raise LsmjaxError(
            f"NumPyro knows no mean for the {type(distribution).__name__} at {site['name']!r}. "
            "Record the quantity that you want with numpyro.deterministic, and name it in site=."
        ) from error


def likelihood_of(site: Site) -> Likelihood[Array]:
    """An observed site, or one that would be."""
    distribution = _core_of(site["fn"])
    family, location = _family(distribution), getattr(distribution, "loc", None)
    observed = np.asarray(site["value"]) if hasattr(site["value"], "iloc") else site["value"]
    return Likelihood(
        site["name"],
        family,
        jnp.asarray(observed) if site["is_observed"] else None,
        None if location is None else jnp.asarray(location),
        jnp.asarray(distribution.scale) if family in ("normal", "log-normal") else None,
    )


def prior_at(site: Site) -> Prior[Array]:
    """A latent's distribution."""
    distribution, shape = _core_of(site["fn"]), site["value"].shape
    family, support = type(distribution).__name__, distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    bounded = hasattr(support, "lower_bound") or "Cholesky" in type(support).__name__
    family, read = _PRIORS.get(type(distribution), (family, lambda _: ()))
    return prior_of(family, shape, read(distribution), depends_on(site), bounded, family in _LINKED)
