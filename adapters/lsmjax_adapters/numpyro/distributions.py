"""Translating the distributions of NumPyro's sites into lsmjax's, which know their means.

A *site* is NumPyro's record of one named statement, such as `sample` or `deterministic`. It is a
dict, with the distribution under "fn" and the value under "value".

A distribution is trusted only as far as it is known. A user's subclass that has its own `log_prob`
is no longer its parent's distribution, so it must have its own `mean` as well.
"""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from lsmjax.extend import Array
from lsmjax.tracing.likelihoods.distribution import Distribution
from lsmjax.tracing.sampler.site_distributions import make_response, predicted_mean, prior_family
from lsmjax.tracing.sampler.sites import DensityTerm, LatentPrior, ResponseSite, make_prior

Site: TypeAlias = dict[str, Any]

_ADVICE = (
    "Record the quantity that you want, such as the location, with numpyro.deterministic, and name "
    "it in site=."
)


def _attributes(*names: str) -> Callable[[Any], tuple[Array, ...]]:
    return lambda distribution: tuple(getattr(distribution, name) for name in names)


_LOCATION_AND_SCALE = _attributes("loc", "scale")
# By the name of NumPyro's class: our name for its family, and how to read our parameters from it.
_FAMILIES: dict[str, tuple[str, Callable[[Any], tuple[Array, ...]]]] = {
    "Normal": ("normal", _LOCATION_AND_SCALE),
    "Laplace": ("Laplace", _LOCATION_AND_SCALE),
    "Logistic": ("logistic", _LOCATION_AND_SCALE),
    "StudentT": ("Student t", _attributes("loc", "scale", "df")),
    "Cauchy": ("Cauchy", _LOCATION_AND_SCALE),
    "Gumbel": ("Gumbel", _LOCATION_AND_SCALE),
    "LogNormal": ("log-normal", _LOCATION_AND_SCALE),
    "HalfNormal": ("half-normal", _attributes("scale")),
    "HalfCauchy": ("half-Cauchy", _attributes()),
    "Levy": ("Levy", _attributes()),
    "Exponential": ("exponential", lambda d: (1 / d.rate,)),
    "Gamma": ("gamma", lambda d: (d.concentration, 1 / d.rate)),
    "InverseGamma": ("inverse gamma", _attributes("concentration", "rate")),
    "Weibull": ("Weibull", _attributes("concentration", "scale")),
    "Beta": ("beta", _attributes("concentration1", "concentration0")),
    "VonMises": ("circular", _attributes("mean")),
    "SineBivariateVonMises": ("circular", _attributes("mean")),
    "ProjectedNormal": ("circular", _attributes("mean")),
    "Delta": ("point mass", _attributes("v")),
    "BernoulliProbs": ("Bernoulli", _attributes("probs")),
    "BernoulliLogits": ("Bernoulli", _attributes("probs")),
    "BinomialProbs": ("binomial", _attributes("total_count", "probs")),
    "BinomialLogits": ("binomial", _attributes("total_count", "probs")),
    "BetaBinomial": (
        "beta-binomial",
        _attributes("total_count", "concentration1", "concentration0"),
    ),
    "Poisson": ("Poisson", _attributes("rate")),
    "GammaPoisson": ("negative binomial", _attributes("mean", "concentration")),
    "CategoricalProbs": ("categorical", _attributes("probs")),
    "CategoricalLogits": ("categorical", _attributes("probs")),
    "MultivariateNormal": ("multivariate normal", _attributes("loc", "scale_tril")),
    "Dirichlet": ("Dirichlet", _attributes("concentration")),
    "MultinomialProbs": ("multinomial", _attributes("total_count", "probs")),
    "MultinomialLogits": ("multinomial", _attributes("total_count", "probs")),
    "DirichletMultinomial": ("Dirichlet-multinomial", _attributes("total_count", "concentration")),
}
# The other classes whose own `mean` is right.
_CLASSES_WITH_RIGHT_MEANS = (
    *("AsymmetricLaplace", "AsymmetricLaplaceQuantile", "BetaNegativeBinomial", "CAR"),
    *("CirculantNormal", "Dagum", "DiscreteUniform", "GaussianRandomWalk", "GaussianStateSpace"),
    *("GeometricLogits", "GeometricProbs", "Gompertz", "Kumaraswamy", "LogUniform"),
    *("LowRankMultivariateNormal", "MatrixNormal", "MultivariateStudentT", "Pareto"),
    *("SoftLaplace", "Uniform", "ZeroSumNormal"),
)
_CENSORED_CLASSES = (
    *("LeftCensoredDistribution", "RightCensoredDistribution", "IntervalCensoredDistribution"),
)
_TRUNCATED_CLASSES = (
    *("LeftTruncatedDistribution", "RightTruncatedDistribution", "TwoSidedTruncatedDistribution"),
    *("LeftTruncatedGamma", "RightTruncatedGamma", "TwoSidedTruncatedGamma"),
)
# Our kind of distribution for each transform that has no parameters.
_TRANSFORM_KINDS: dict[type, str] = {
    transforms.ExpTransform: "exp",
    transforms.SigmoidTransform: "sigmoid",
    transforms.SoftplusTransform: "softplus",
    transforms.AbsTransform: "absolute",
}
# The priors that tie each entry to its neighbours.
_LINKING_PRIORS = (
    *("GaussianRandomWalk", "GaussianStateSpace", "CAR", "EulerMaruyama", "CirculantNormal"),
)
# The wrappers that plates, masks and `to_event` add.
_WRAPPERS = (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)


def _unwrap(distribution: Any) -> Any:
    """Return a distribution without the wrappers that plates, masks and `to_event` add."""
    while type(distribution) in _WRAPPERS:
        distribution = distribution.base_dist
    return distribution


def is_discrete(distribution: Any) -> bool:
    """Return whether a distribution's values are whole numbers."""
    return bool(getattr(_unwrap(distribution).support, "is_discrete", False))


def is_factor_statement(site: Site) -> bool:
    """Return whether a site is a `numpyro.factor`, which NumPyro records as an observed site."""
    return site["type"] == "sample" and isinstance(_unwrap(site["fn"]), dist.Unit)


def traced_parameters(site: Site) -> tuple[Array, ...]:
    """Return the arrays in a site's distribution that JAX is tracing."""
    return tuple(leaf for leaf in jax.tree.leaves(site["fn"]) if isinstance(leaf, jax.core.Tracer))


def translate(wrapped: Any) -> Distribution[Array]:
    """Return lsmjax's description of a NumPyro distribution. Its kind may be `unknown`."""
    distribution = _unwrap(wrapped)
    unknown: Distribution[Array] = Distribution(
        "unknown",
        label=type(distribution).__name__,
        is_discrete=is_discrete(distribution),
        event_ndim=len(wrapped.event_shape),
    )
    # The nearest class that says anything about the distribution decides.
    for cls in type(distribution).__mro__:
        if cls.__module__.startswith("numpyro.distributions."):
            known = _translate_as(cls.__name__, distribution, unknown)
            if known is not None:
                return known
            if "mean" in vars(cls):
                break
        elif "mean" in vars(cls):
            return _with_own_mean(distribution, unknown)
        elif "log_prob" in vars(cls):
            cause = (
                f"the class {cls.__name__} has its own log_prob, but no `mean` property to match"
            )
            return dataclasses.replace(unknown, cause=cause)
    return unknown


def _with_own_mean(distribution: Any, unknown: Distribution[Array]) -> Distribution[Array]:
    """Describe a distribution by its own `mean`. If that fails, it stays `unknown`."""
    try:
        mean = distribution.mean
    except NotImplementedError:
        return unknown
    except Exception as error:  # A user's class raises anything, and its mean may not be needed.
        return dataclasses.replace(unknown, cause=f"{unknown.label}.mean raises {error!r}")
    if callable(mean):
        return dataclasses.replace(unknown, cause=f"{unknown.label}.mean is not a property")
    return dataclasses.replace(unknown, mean=mean)


def _translate_as(
    class_name: str, distribution: Any, unknown: Distribution[Array]
) -> Distribution[Array] | None:
    """Describe a distribution as an instance of one of NumPyro's classes, if that class is known.

    Args:
        class_name: The name of its class, or of a base class.
        distribution: The distribution, unwrapped.
        unknown: A description with all filled in but the kind, the parameters and the parts.
    """

    def described(kind: str, parameters: tuple[Any, ...], *parts: Any) -> Distribution[Array]:
        translated_parts = tuple(map(translate, parts))
        return dataclasses.replace(
            unknown, kind=kind, parameters=parameters, parts=translated_parts
        )

    if class_name in _FAMILIES:
        family, read_parameters = _FAMILIES[class_name]
        return described(family, read_parameters(distribution))
    if class_name in _CLASSES_WITH_RIGHT_MEANS:
        return _with_own_mean(distribution, unknown)
    if class_name in _CENSORED_CLASSES:
        return described("censored", (), distribution.base_dist)
    if class_name in _TRUNCATED_CLASSES:
        bounds = (getattr(distribution, "low", -np.inf), getattr(distribution, "high", np.inf))
        return described("truncated", bounds, distribution.base_dist)
    match class_name:
        case "ZeroInflatedProbs":
            return described("zero-inflated", (distribution.gate,), distribution.base_dist)
        case "HurdleProbs":
            positive = translate(distribution.base_dist)
            if positive.is_discrete:
                log_prob_zero = _unwrap(distribution.base_dist).log_prob(jnp.zeros((), int))
                positive = described(
                    "zero-truncated", (-jnp.expm1(log_prob_zero),), distribution.base_dist
                )
            return dataclasses.replace(described("hurdle", (distribution.gate,)), parts=(positive,))
        case "MixtureSameFamily":
            weights = distribution.mixing_distribution.probs
            return described("stacked mixture", (weights,), distribution.component_distribution)
        case "MixtureGeneral":
            weights = distribution.mixing_distribution.probs
            return described("mixture", (weights,), *distribution.component_distributions)
        case "GaussianCopula":
            # A copula leaves each margin as it is.
            return dataclasses.replace(translate(distribution.marginal_dist), event_ndim=1)
        case "TransformedDistribution":
            return _transformed(translate(distribution.base_dist), distribution.transforms, unknown)
    return None


def _transformed(
    base: Distribution[Array], steps: list[Any], unknown: Distribution[Array]
) -> Distribution[Array]:
    """Describe a base distribution after some transforms, or return `unknown` with the cause."""
    result = base
    for transform in steps:
        step = dataclasses.replace(unknown, parts=(result,))
        if type(transform) is transforms.ComposeTransform:
            result = _transformed(result, transform.parts, unknown)
        elif type(transform) is transforms.AffineTransform:
            parameters = (transform.loc, transform.scale)
            result = dataclasses.replace(step, kind="affine", parameters=parameters)
        elif type(transform) in _TRANSFORM_KINDS:
            result = dataclasses.replace(step, kind=_TRANSFORM_KINDS[type(transform)])
        elif type(transform) is not transforms.IdentityTransform:
            name = type(transform).__name__
            cause = f"lsmjax knows none for the {name} of a {base.label}"
            return dataclasses.replace(unknown, label=f"{base.label} with the {name}", cause=cause)
    return result


def _variate_shape(site: Site) -> tuple[int, ...]:
    """Return the shape of a site's variates, which may be observed as the two ends of intervals."""
    shape = np.broadcast_shapes(site["fn"].shape(), np.shape(site["value"]))
    if _observes_intervals(site):
        return shape[:-1]
    return shape


def _observes_intervals(site: Site) -> bool:
    classes = type(_unwrap(site["fn"])).__mro__
    return any(cls.__name__ == "IntervalCensoredDistribution" for cls in classes)


def site_mean(site: Site, response: ResponseSite[Array] | None = None) -> Array:
    """Return the mean of a sample site in each row, or the probability of each of its classes.

    Args:
        site: The site.
        response: Its description, if that has been made already.
    """
    response = response or describe_response(site)
    mean = predicted_mean(response, _ADVICE)
    shape = _variate_shape(site)
    if response.family == "categorical":
        shape = (*shape, mean.shape[-1])
    return jnp.broadcast_to(mean, shape)


def describe_response(site: Site) -> ResponseSite[Array]:
    """Describe an observed site, or one that would be observed if the model had its response."""
    observed = None
    if site["is_observed"]:
        is_pandas = hasattr(site["value"], "iloc")
        observed = jnp.asarray(np.asarray(site["value"]) if is_pandas else site["value"])
        if _observes_intervals(site):
            observed = observed[..., 0]
    response = make_response(site["name"], translate(site["fn"]), observed)

    location = getattr(_unwrap(site["fn"]), "loc", None)
    if response.location is None and location is not None:
        response = dataclasses.replace(response, location=jnp.asarray(location))
    return dataclasses.replace(response, weights=_observation_weights(site))


def _observation_weights(site: Site) -> Array | None:
    """Return the product of a site's masks and its `handlers.scale`, or None if it has neither.

    Each multiplies the log density of whole events, so it gains the axes of an event here.
    """
    multipliers = []
    if getattr(site.get("scale"), "ndim", 0) > 0:
        multipliers.append((site["scale"], site["fn"].event_dim))
    distribution = site["fn"]
    while isinstance(distribution, _WRAPPERS):
        if isinstance(distribution, dist.MaskedDistribution) and distribution._mask is not True:
            multipliers.append((distribution._mask, distribution.event_dim))
        distribution = distribution.base_dist
    weights = None
    for multiplier, event_dim in multipliers:
        is_pandas = hasattr(multiplier, "iloc")
        array = jnp.asarray(np.asarray(multiplier) if is_pandas else multiplier, float)
        array = array.reshape(array.shape + (1,) * event_dim)
        weights = array if weights is None else weights * array
    return weights


def describe_prior(site: Site) -> LatentPrior[Array]:
    """Describe the distribution of a latent's site."""
    distribution = _unwrap(site["fn"])
    support = distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    is_bounded = hasattr(support, "lower_bound") or "Cholesky" in type(support).__name__
    family, parameters = prior_family(translate(distribution))
    links_entries = family in _LINKING_PRIORS
    parents = traced_parameters(site)

    masks = _masks(site["fn"])
    scale = site.get("scale")
    if any(mask is not True for mask in masks):
        family, parameters = f"a masked {type(distribution).__name__}", None
    elif scale is not None and not (isinstance(scale, int | float) and scale == 1):
        family, parameters = f"a {type(distribution).__name__} under handlers.scale", None
    if any(mask is False for mask in masks):
        # The prior counts for nothing, so it pools nothing.
        parents = ()
        links_entries = False
    return make_prior(
        family,
        site["value"].shape,
        parameters,
        parents,
        is_bounded=is_bounded,
        links_entries=links_entries,
    )


def _masks(distribution: Any) -> list[Any]:
    """Return the masks among a distribution's wrappers. Each is an array, True or False."""
    masks = []
    while type(distribution) in _WRAPPERS:
        if isinstance(distribution, dist.MaskedDistribution):
            masks.append(distribution._mask)
        distribution = distribution.base_dist
    return masks


def describe_density_terms(
    trace: Mapping[str, Site], responses: Collection[str | None]
) -> dict[str, DensityTerm[Array]]:
    """Describe a model's factors, and its observed sites other than some responses, by name."""
    terms = {}
    for name, site in trace.items():
        if site["type"] != "sample" or not site["is_observed"] or name in responses:
            continue
        if any(mask is False for mask in _masks(site["fn"])):
            continue
        observed = None
        if not is_factor_statement(site):
            is_pandas = hasattr(site["value"], "iloc")
            observed = jnp.asarray(np.asarray(site["value"]) if is_pandas else site["value"])
        terms[name] = DensityTerm(traced_parameters(site), observed)
    return terms
