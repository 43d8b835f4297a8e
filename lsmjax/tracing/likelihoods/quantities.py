"""What a distribution can predict besides its mean, by the names that `mode=` gives them.

| Distribution | Mode | Quantity |
|---|---|---|
| With trials, or with classes | `prob` | The probability of a success, or of each class |
| Zero-inflated | `count` | The mean of the part that is not an excess zero |
| Zero-inflated, hurdle | `zero` | The probability of an excess zero, or of any zero |
| Hurdle | `positive` | The mean of the values above zero |
| Truncated, or a hurdle for counts | `count`, or `latent` if continuous | The untruncated mean |
| Censored | `censored` | The mean of the recorded values |
| Beta | `precision` | The sum of its two shapes |
"""

import contextlib
import dataclasses

import jax.numpy as jnp

from lsmjax.engine.arrays import Array
from lsmjax.tracing.likelihoods.distribution import Distribution, UnknownMeanError
from lsmjax.tracing.likelihoods.means import mean_of
from lsmjax.tracing.likelihoods.named_families import FAMILIES_WITH_TRIALS

_TRUNCATIONS = ("truncated", "zero-truncated")
# The kinds whose mean is linear in those of their parts, and so proportional to any trials.
_MIXTURES = ("zero-inflated", "mixture", "stacked mixture")


def uncensored(distribution: Distribution[Array]) -> Distribution[Array]:
    """Return the distribution that a response had before any censoring."""
    while distribution.kind == "censored":
        distribution = distribution.part
    return distribution


def has_trials(distribution: Distribution[Array]) -> bool:
    """Return whether a distribution, or any that it is built from, has a number of trials."""
    return distribution.kind in FAMILIES_WITH_TRIALS or any(map(has_trials, distribution.parts))


def trials_of(distribution: Distribution[Array]) -> Array | None:
    """Return the number of trials of a binomial or the like, which may be zero-inflated.

    It broadcasts against the counts. It is None for any other distribution.
    """
    if distribution.kind == "zero-inflated":
        return trials_of(distribution.part)
    if distribution.kind not in FAMILIES_WITH_TRIALS:
        return None
    trials = distribution.parameters[0]
    if distribution.kind.endswith("multinomial"):
        return trials[..., None]
    return trials


def quantities_by_mode(recorded: Distribution[Array]) -> dict[str, Array]:
    """Return the quantities of a simplified distribution, apart from those that are not known."""
    distribution = uncensored(recorded)
    kind = distribution.kind
    quantities = {}
    # The distributions whose means are quantities.
    averaged = {}
    if recorded.kind == "censored":
        averaged["censored"] = recorded
    if has_trials(distribution):
        with contextlib.suppress(UnknownMeanError):
            averaged["prob"] = _with_one_trial(distribution)

    if kind == "categorical":
        quantities["prob"] = distribution.parameters[0]
    elif kind == "beta":
        first_shape, second_shape = distribution.parameters
        quantities["precision"] = first_shape + second_shape
    elif kind == "zero-inflated":
        quantities["zero"] = distribution.parameters[0]
        averaged["count"] = distribution.part
    elif kind == "hurdle":
        quantities["zero"] = distribution.parameters[0]
        averaged["positive"] = distribution.part
        if distribution.part.kind in _TRUNCATIONS:
            averaged["count"] = distribution.part.part
    elif kind in _TRUNCATIONS:
        averaged["count" if distribution.is_discrete else "latent"] = distribution.part

    for mode, averaged_distribution in averaged.items():
        with contextlib.suppress(UnknownMeanError):
            quantities[mode] = mean_of(averaged_distribution)
    return quantities


def _with_one_trial(distribution: Distribution[Array]) -> Distribution[Array]:
    """Return a distribution with 1 for its trials, so that its mean is the chance of a success.

    Raises:
        UnknownMeanError: If its mean is not proportional to its trials, as a truncated one is not.
    """
    if distribution.kind in FAMILIES_WITH_TRIALS:
        parameters = (jnp.ones(()), *distribution.parameters[1:])
        return dataclasses.replace(distribution, parameters=parameters)
    if distribution.kind not in _MIXTURES:
        raise UnknownMeanError(f"the mean of the {distribution.label} is no multiple of its trials")
    return dataclasses.replace(distribution, parts=tuple(map(_with_one_trial, distribution.parts)))
