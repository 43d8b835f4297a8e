"""What a model's likelihood says of its predictions: their classes, scale and residual SD."""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import warn
from lsmjax.families.events import sampled_event_note
from lsmjax.formulas.explain.inputs import Input
from lsmjax.model.model import Model
from lsmjax.readers.draw_matrices import Chains, side_by_side
from lsmjax.tracing.columns import levels_in_code_order
from lsmjax.tracing.graph import (
    Node,
    as_dtype,
    call_in_float64,
    compute_in_jax,
    fitted_value,
    fitted_values,
    source_names,
)
from lsmjax.tracing.sampler.fit_checks import agree_in_float32
from lsmjax.tracing.sampler.links import link_of_deterministic
from lsmjax.tracing.sampler.modes import CLASS_FAMILIES, CUT_MODES
from lsmjax.tracing.sampler.pooling import find_pooled_latents
from lsmjax.tracing.sampler.prediction import TracedPrediction
from lsmjax.tracing.sampler.selection import Selection
from lsmjax.tracing.sampler.sites import ABSENT
from lsmjax.tracing.sampler.traced import TracedModel
from lsmjax.transforms.named import as_transform
from lsmjax.transforms.transform import Transform
from lsmjax.uncertainty.sigma import Sigma

# The families whose response may be a transformed column, such as log(y).
_CONTINUOUS_FAMILIES = ("normal", "log-normal", "continuous")
# The number of values of a likelihood's scale that are computed at once, which bounds memory.
_SCALES_AT_ONCE = 4_000_000


class DeclaredAxis(NamedTuple):
    """The second axis of a model's value, as the model itself declares it.

    Attributes:
        name: The name of the dimension.
        labels: Its coordinates, if it has any.
    """

    name: str
    labels: Sequence[Hashable] | None


def observed_response(traced: TracedModel) -> Input | None:
    """Return the observations for the data's columns to explain, if the model was given any."""
    likelihood = traced.sites.likelihood
    if likelihood is None or likelihood.observed is None or likelihood.observed.latents:
        return None
    values = fitted_value(likelihood.observed)
    if values.shape[1:] == (1,):
        values = values[:, 0]
    names = source_names(likelihood.observed)
    name = names[0] if len(names) == 1 else likelihood.name
    as_labels = likelihood.family in ("categorical", "Bernoulli")
    return Input(likelihood.name, values, name, as_labels)


def add_link(model: Model, prediction: TracedPrediction, draws: Mapping[str, Chains]) -> Model:
    """Return the model with the link of its predictions.

    That is the mode's own link, or else the user's. If the user gave none for a deterministic, it
    is read from the likelihood, and a note says so if that fails.
    """
    traced = prediction.sliced.traced
    sites = traced.sites
    selection = traced.selection or Selection()
    link = as_transform(selection.link)
    notes = list(model.notes)
    if selection.mode is not None and selection.mode.link is not None:
        mode_link = as_transform(selection.mode.link)
        if link is not None and link != mode_link:
            notes.append(f"link=: no effect in mode={sites.mode!r}, which has its own scale")
        link = mode_link
    elif selection.link is None and not sites.is_mean:
        name = link_of_deterministic(sites, traced.read_draw(draws, draws, -1))
        link = as_transform(name)
        if name is None:
            notes.append(
                f"The scale of {sites.name!r} is not known, so type='response' leaves it as it is; "
                "link= names that scale"
            )
    return dataclasses.replace(model, link=link, notes=tuple(notes))


def add_outcomes(
    model: Model,
    prediction: TracedPrediction,
    frame: pd.DataFrame,
    declared_axis: DeclaredAxis | None,
) -> Model:
    """Return the model with a factor for the second axis of its value, if that has one.

    The probabilities of a categorical response are labelled by the classes in its column.

    Args:
        model: The model, as yet with no outcomes.
        prediction: Its prediction.
        frame: The fitted rows.
        declared_axis: The model's own name and labels for that axis, if it has any.
    """
    traced = prediction.sliced.traced
    sites = traced.sites
    outcome_count = prediction.sliced.outcome_count
    has_cuts = sites.mode in CUT_MODES
    if outcome_count == 1 and not has_cuts:
        return model
    # From here on, this counts the classes between which any cuts lie.
    outcome_count += has_cuts
    observed = observed_response(traced)
    default_name = sites.name
    if observed is not None and observed.name and sites.is_mean:
        default_name = observed.name
    name, levels = declared_axis or DeclaredAxis(default_name, None)

    aliases = {}
    if sites.is_mean and sites.likelihood is not None and sites.likelihood.family == "categorical":
        response = prediction.explanation.response
        classes = None if response is None else response.classes(outcome_count)
        if response is not None and classes:
            # The factor takes the column's name, and still answers to the model's names for it.
            aliases = dict.fromkeys((default_name, sites.name), classes)
            name = response.name
            levels = classes
        elif observed is None and name in frame:
            levels = levels_in_code_order(frame[name])
        codes_are_assumed = observed is None or observed.name in traced.sampler.unfitted
        if codes_are_assumed and name in frame and frame[name].dtype.name in ("object", "str"):
            warn(
                f"The fit's codes for {name!r} are unknown, so its classes are taken in sorted "
                "order. Make the column a categorical, with its levels in the order of their codes."
            )

    if levels is None or len(levels) != outcome_count:
        levels = range(outcome_count)
    if has_cuts:
        name = "threshold" if "cut" in model.rows.predictors else "cut"
        levels = [f"{lower}|{upper}" for lower, upper in itertools.pairwise(levels)]
        aliases = {}
    while name in model.rows.predictors:
        name += "_"
    assert model.origins is not None
    origins = dataclasses.replace(model.origins, outcomes=aliases)
    return dataclasses.replace(
        model,
        outcomes={name: tuple(levels)},
        origins=origins,
        constant_sum=_outcomes_have_constant_sum(prediction),
    )


def _outcomes_have_constant_sum(prediction: TracedPrediction) -> bool:
    """Return whether each row's outcomes add up to a constant, as classes' probabilities do."""
    sliced = prediction.sliced
    sites = sliced.traced.sites
    if prediction.link is not None or sites.mode in CUT_MODES:
        return False
    if sites.is_mean and sites.likelihood is not None:
        return sites.likelihood.family in (*CLASS_FAMILIES, "Dirichlet")
    totals = sliced.output.take_rows(fitted_value(sites.value, sliced.draw)).sum(axis=-1)
    return agree_in_float32(totals, np.ones_like(totals))


def add_likelihood(
    model: Model, prediction: TracedPrediction, draws: Mapping[str, Chains]
) -> Model:
    """Return the model with the transformation, residual SD and notes that its likelihood implies.

    A transformed response, such as log(y), counts only if the predictions are that response's
    centre. The residual SD counts only if they are on the scale of the likelihood's location.
    """
    traced = prediction.sliced.traced
    sites = traced.sites
    likelihood = sites.likelihood
    if likelihood is None:
        return model
    notes = (*model.notes, *_likelihood_notes(prediction))

    predicts_response = sites.is_mean and sites.mode not in ("zero", "precision")
    sigma = None
    if likelihood.location is not None and ABSENT not in likelihood.location.latents:
        draw = traced.read_draw(draws, likelihood.location.latents | sites.value.latents, -1)
        location, value = fitted_values([likelihood.location, sites.value], draw)
        if location.size == 1:
            location = np.resize(location, value.shape)
        linear_predictor = value if prediction.link is None else prediction.link(value)
        predicts_response |= _is_centre(value, model.link, location, likelihood.family)
        if likelihood.scale is not None and agree_in_float32(linear_predictor, location):
            sigma = _residual_sd(traced, likelihood.scale, draws)
    if sigma is not None and find_pooled_latents(sites, model.rows.count).effects:
        sigma = dataclasses.replace(sigma, within_groups=True)

    response = prediction.explanation.response
    tran = None
    if response is not None and predicts_response and likelihood.family in _CONTINUOUS_FAMILIES:
        tran = response.tran
    return dataclasses.replace(model, tran=tran, sigma=sigma, notes=notes)


def _is_centre(
    value: np.ndarray, link: Transform | None, location: np.ndarray, family: str
) -> bool:
    """Return whether a model's value, once its link is undone, is the centre of the response.

    Args:
        value: The quantity to predict, on the fitted rows at one draw.
        link: The user's link.
        location: The likelihood's location there. For a log-normal, that of the log.
        family: The likelihood's family.
    """
    centre = location
    if family == "log-normal":
        with np.errstate(all="ignore"):
            centre = np.exp(location)
    if link is not None:
        value = call_in_float64(link.inverse, value)
    return agree_in_float32(value, centre)


def _likelihood_notes(prediction: TracedPrediction) -> list[str]:
    """Return the notes that say what a count's mean is, or which class a probability is of."""
    sites = prediction.sliced.traced.sites
    assert sites.likelihood is not None
    family = sites.likelihood.family
    response = prediction.explanation.response
    notes: list[str] = []
    if sites.is_mean:
        notes.extend(sites.likelihood.mean_notes)
    if response is not None and family == "Bernoulli":
        classes = response.classes(2)
        if classes is not None and classes != (0, 1):
            notes.append(sampled_event_note(response.name, classes[1]))
    return notes


def _residual_sd(traced: TracedModel, scale: Node, draws: Mapping[str, Chains]) -> Sigma | None:
    """Return the draws of a normal likelihood's scale, if it is positive and alike in all rows."""
    if ABSENT in scale.latents:
        return None
    first_scales = fitted_value(scale, traced.read_draw(draws, scale.latents, 0))
    if np.ptp(first_scales) != 0:
        return None
    names = sorted(scale.latents)
    if not names:
        fixed_sd = float(first_scales.flat[0])
        draw_count = math.prod(next(iter(draws.values())).shape[:2])
        if fixed_sd > 0:
            return Sigma(np.full(draw_count, fixed_sd))
        return None

    shapes = [traced.shapes[name] for name in names]
    ends = np.cumsum([math.prod(latent.shape) for latent in shapes])

    @jax.vmap
    def range_over_rows(theta: Array) -> tuple[Array, Array]:
        draw = {}
        for name, latent, flat in zip(names, shapes, jnp.split(theta, ends[:-1]), strict=True):
            draw[name] = as_dtype(flat.reshape(latent.shape), latent.dtype)
        (scales,) = compute_in_jax([scale], draw, {})
        return scales.min(), scales.max()

    flat_draws = side_by_side({name: draws[name] for name in names})
    block_length = max(1, _SCALES_AT_ONCE // first_scales.size)
    ranges = [call_in_float64(range_over_rows, block) for block in flat_draws.blocks(block_length)]
    lowest, highest = np.concatenate(ranges, axis=1)
    if (lowest == highest).all() and (lowest > 0).all():
        return Sigma(lowest)
    return None
