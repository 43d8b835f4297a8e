"""Describing a response or a prior from its `Distribution`, whichever library declared it."""

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError
from lsmjax.tracing.likelihoods.distribution import Distribution, UnknownMeanError
from lsmjax.tracing.likelihoods.means import mean_of, simplified
from lsmjax.tracing.likelihoods.named_families import SYMMETRIC_FAMILIES
from lsmjax.tracing.likelihoods.quantities import (
    has_trials,
    quantities_by_mode,
    trials_of,
    uncensored,
)
from lsmjax.tracing.sampler.new_groups import EFFECT_FAMILIES
from lsmjax.tracing.sampler.sites import ResponseSite

# The kinds of distribution that are also families of responses.
_RESPONSE_FAMILIES = ("normal", "log-normal", "Bernoulli", "categorical", "Dirichlet")
# Notes for the kinds of distribution whose mean is not what a reader would assume.
_MEAN_NOTES = {
    "censored": "Predictions are means of the response before censoring",
    "truncated": "Predictions are means of the truncated distribution",
    "circular": "Predictions are mean directions, but are averaged as ordinary numbers",
    "categorical": "Predictions are the probabilities of the classes",
}
_COUNT_NOTE = "Predictions are expected counts: the trials times the probability"


def make_response(
    name: str, distribution: Distribution[Array], observed: Array | None
) -> ResponseSite[Array]:
    """Describe a response. If it is censored, the description is of its uncensored distribution.

    Args:
        name: The name of its site.
        distribution: Its distribution.
        observed: The observations, if the model was given them.
    """
    recorded = simplified(distribution)
    distribution = uncensored(recorded)
    modes = quantities_by_mode(recorded)
    mean = None
    unknown_mean_cause = ""
    try:
        mean = modes["prob"] if distribution.kind == "categorical" else mean_of(distribution)
    except UnknownMeanError as error:
        (unknown_mean_cause,) = error.args

    location = None
    scale = None
    if distribution.kind in (*SYMMETRIC_FAMILIES, "log-normal"):
        location = distribution.parameters[0]
    if distribution.kind in ("normal", "log-normal"):
        scale = distribution.parameters[1]
    kinds = dict.fromkeys((recorded.kind, distribution.kind))
    notes = [_MEAN_NOTES[kind] for kind in kinds if kind in _MEAN_NOTES]
    if has_trials(distribution) and "prob" in modes:
        notes.append(_COUNT_NOTE)
    return ResponseSite(
        name,
        _response_family(distribution),
        observed,
        location,
        scale,
        mean=mean,
        modes=modes,
        trials=trials_of(distribution),
        mean_notes=tuple(notes),
        unknown_mean_cause=unknown_mean_cause,
    )


def _response_family(distribution: Distribution[Array]) -> str:
    if distribution.kind in _RESPONSE_FAMILIES:
        return distribution.kind
    if _has_classes(distribution):
        return "multinomial"
    if has_trials(distribution):
        return "binomial"
    return "discrete" if distribution.is_discrete else "continuous"


def _has_classes(distribution: Distribution[Array]) -> bool:
    return distribution.kind.endswith("multinomial") or any(map(_has_classes, distribution.parts))


def predicted_mean(response: ResponseSite[Array], advice: str) -> Array:
    """Return a response's mean, or raise an error that ends with some advice if it is not known."""
    if response.mean is None:
        raise LsmjaxError(
            f"There is no mean to predict for {response.name!r}: {response.unknown_mean_cause}. "
            f"{advice}"
        )
    return response.mean


def prior_family(distribution: Distribution[Array]) -> tuple[str, tuple[Array, ...] | None]:
    """Return the family of a prior and its parameters, if a new group can be drawn from it.

    Otherwise return the library's name for it, and None.
    """
    label = distribution.label
    distribution = simplified(distribution)
    if distribution.kind in EFFECT_FAMILIES:
        return distribution.kind, distribution.parameters
    if label in EFFECT_FAMILIES:
        # A user's class must not pass for the family that has its name.
        label = f"the model's own {label}"
    return label, None
