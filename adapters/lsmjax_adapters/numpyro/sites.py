"""Running a NumPyro model at one draw, with no random seed, and reading its sites.

A *site* is NumPyro's record of one named statement, such as `sample` or `deterministic`. It is a
dict, with the distribution under "fn" and the value under "value".
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.primitives import Messenger

from lsmjax.extend import Array, LsmjaxError
from lsmjax.tracing.sampler.sites import ABSENT, LatentPrior, ResponseSite, make_prior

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


class _DrawHandler(Messenger):
    """A NumPyro handler that gives each latent its value in a draw, and records the sites.

    `numpyro.handlers.substitute` would also overwrite deterministics with their fitted values,
    and a seed would draw a missing latent from its prior.

    Attributes:
        draw: The value of each latent, and the stand-in `ABSENT` for those that have none.
        sites: The sites met so far, by name.
    """

    def __init__(self, draw: Mapping[str, Array]) -> None:
        super().__init__()
        self.draw = draw
        self.sites: dict[str, Site] = {}

    def process_message(self, msg: Site) -> None:
        """Fill in the value of a latent or a `param`, before NumPyro would sample it."""
        if msg["type"] == "plate":
            _take_every_row(msg)
        if msg["type"] not in ("sample", "param") or msg["value"] is not None:
            return
        name = msg.get("name", "")
        if name not in self.draw:
            self._fill_missing(msg)
            return
        msg["value"] = self.draw[name]
        if msg["type"] == "sample":
            _check_shape(msg)

    def _fill_missing(self, site: Site) -> None:
        """Give a site that has no draws a value that depends on `ABSENT`, to show in the graph."""
        site["missing"] = True
        if site["type"] == "sample":
            site["value"] = self.draw[ABSENT] + jnp.zeros(_sample_shape(site))
            if _is_discrete(site["fn"]):
                site["value"] = site["value"].astype(int)
        elif site["args"] and not callable(site["args"][0]):
            initial_value = site["args"][0]
            site["value"] = jax.tree.map(lambda leaf: self.draw[ABSENT] + leaf, initial_value)

    def postprocess_message(self, msg: Site) -> None:
        """Record a site once it has its value."""
        if msg["type"] in ("sample", "param", "deterministic"):
            self.sites[msg["name"]] = dict(msg)


def _take_every_row(plate: Site) -> None:
    """Make a plate that subsampled in the fit take every row."""
    size = plate["args"][0]
    subsample_size = plate["args"][1]
    if subsample_size not in (None, size):
        plate["args"] = (size, None)
        plate["value"] = jnp.arange(size)


def _sample_shape(site: Site) -> tuple[int, ...]:
    """Return the shape that a sample site's distribution gives its value."""
    shape = tuple(site["fn"].shape(site["kwargs"].get("sample_shape", ())))
    if None in shape:
        raise TypeError(f"the size of {site['name']!r} is None")
    return shape


def _check_shape(site: Site) -> None:
    model_shape = _sample_shape(site)
    draw_shape = site["value"].shape
    if draw_shape != model_shape:
        raise LsmjaxError(
            f"The latent {site['name']!r} has shape {model_shape} in the model on these data, but "
            f"{draw_shape} in each draw. Pass the rows that were fitted, and a dict of draws with "
            "one leading axis, not grouped by chain."
        )


def run_at_draw(model: Callable[[], Any], draw: Mapping[str, Array]) -> dict[str, Site]:
    """Run a model at one draw, and return its sites. Those that the draw lacks are "missing"."""
    handler = _DrawHandler(draw)
    # Blocking keeps these sites out of any model that we are called from.
    with numpyro.validation_enabled(False), numpyro.handlers.block(), handler:
        model()
    return handler.sites


def _unwrap(distribution: Any) -> Any:
    """Return a distribution without the wrappers that plates, masks and `to_event` add."""
    wrappers = (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)
    while isinstance(distribution, wrappers):
        distribution = distribution.base_dist
    return distribution


def _is_discrete(distribution: Any) -> bool:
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
    if _is_discrete(distribution):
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
