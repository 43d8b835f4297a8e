"""What a model's likelihood says of its predictions: their classes, scale and residual SD."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence

import jax
import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import warn
from lsmjax.formulas.explain.explanation import Input
from lsmjax.model.model import Model
from lsmjax.readers.containers import Chains, side_by_side
from lsmjax.tracing.function.columns import levels_of
from lsmjax.tracing.graph import Node, compute, evaluate, run, typed
from lsmjax.tracing.sampler.checks import agrees, draw_at
from lsmjax.tracing.sampler.prediction import Prediction, names_behind
from lsmjax.tracing.sampler.roles import pooling
from lsmjax.tracing.sampler.run import Run
from lsmjax.tracing.sampler.sites import ABSENT
from lsmjax.transforms.transform import Transform
from lsmjax.uncertainty.draws import Draws
from lsmjax.uncertainty.sigma import Sigma

# For the likelihoods whose mean is not what a reader would assume.
_MEAN_NOTES = {
    "binomial": ("Predictions are expected counts: the trials times the probability",),
    "categorical": ("Predictions are the probabilities of the classes",),
}
_CONTINUOUS = ("normal", "log-normal", "continuous")
_AT_ONCE = 4_000_000


def observed_input(run: Run) -> Input | None:
    """The observed values, if the run had them."""
    likelihood = run.sites.likelihood
    if likelihood is None or likelihood.observed is None or likelihood.observed.latents:
        return None
    (values,), names = evaluate([likelihood.observed]), names_behind(likelihood.observed)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    name = names[0] if len(names) == 1 else likelihood.name
    return Input(likelihood.name, values, name, likelihood.family in ("categorical", "Bernoulli"))


def described(
    model: Model,
    prediction: Prediction,
    draws: Mapping[str, Chains],
    frame: pd.DataFrame,
    link: Transform | None,
    axis: tuple[str, Sequence[Hashable] | None] | None,
) -> Model:
    """The model with its link, outcomes, transformation, sigma and notes.

    `axis` is the name and the labels of the value's second axis, if the model declares them.
    """
    sites, response = prediction.sliced.run.sites, prediction.explanation.response
    likelihood = sites.likelihood
    model = _with_outcomes(dataclasses.replace(model, link=link), prediction, frame, axis)
    if likelihood is None:
        return model
    notes: tuple[str, ...] = _MEAN_NOTES.get(likelihood.family, ()) if sites.is_mean else ()
    classes = response.classes(2) if response and likelihood.family == "Bernoulli" else None
    if response is not None and classes not in (None, (0, 1)):
        notes += (f"The probability modelled is that {response.name} is {(classes or ())[1]!r}",)
    is_response, sigma = sites.is_mean, None
    if likelihood.location is not None and ABSENT not in likelihood.location.latents:
        needed = likelihood.location.latents | sites.value.latents
        draw = draw_at(prediction.sliced.run, draws, needed, -1)
        location, value = evaluate([likelihood.location, sites.value], draw)
        location = np.resize(location, value.shape) if location.size == 1 else location
        linear = value if prediction.link is None else prediction.link(value)
        with np.errstate(all="ignore"):
            centre = np.exp(location) if likelihood.family == "log-normal" else location
        is_response |= agrees(value if link is None else run(link.inverse, value), centre)
        if likelihood.scale is not None and agrees(linear, location):
            sigma = _sigma(prediction.sliced.run, likelihood.scale, draws)
    if sigma is not None and pooling(sites.value, model.rows.count, sites.priors)[0]:
        sigma = dataclasses.replace(sigma, within_groups=True)
    has_tran = response is not None and is_response and likelihood.family in _CONTINUOUS
    tran = response.tran if response is not None and has_tran else None
    return dataclasses.replace(model, tran=tran, sigma=sigma, notes=(*model.notes, *notes))


def _with_outcomes(
    model: Model,
    prediction: Prediction,
    frame: pd.DataFrame,
    axis: tuple[str, Sequence[Hashable] | None] | None,
) -> Model:
    run, response = prediction.sliced.run, prediction.explanation.response
    sites, observed = run.sites, observed_input(run)
    width = math.prod(sites.value.shape) // model.rows.count
    if width == 1:
        return model
    own = observed.name if observed and observed.name and sites.is_mean else sites.name
    name, levels = axis or (own, None)
    is_classes = sites.is_mean and sites.likelihood and sites.likelihood.family == "categorical"
    others = {}
    if is_classes and response is not None and (classes := response.classes(width)):
        others = dict.fromkeys((own, sites.name), classes)
        name, levels = response.name, classes
    elif is_classes and observed is None and name in frame:
        levels = levels_of(frame[name])
    is_assumed = observed is None or observed.name in run.sampler.unfitted
    if is_classes and is_assumed and name in frame and frame[name].dtype.name in ("object", "str"):
        warn(
            f"The fit's codes for {name!r} are unknown, so its classes are taken in sorted order. "
            "Make the column a categorical, with its levels in the order of their codes."
        )
    while name in model.rows.predictors:
        name += "_"
    labels = tuple(levels if levels is not None and len(levels) == width else range(width))
    assert model.origins is not None
    origins = dataclasses.replace(model.origins, outcomes=others)
    return dataclasses.replace(model, outcomes={name: labels}, origins=origins)


def _sigma(fit: Run, scale: Node, draws: Mapping[str, Chains]) -> Sigma | None:
    """The draws of a normal likelihood's scale, if it is the same in every row."""
    if ABSENT in scale.latents:
        return None
    (first,) = evaluate([scale], draw_at(fit, draws, scale.latents, 0))
    if np.ptp(first) != 0:
        return None
    names = sorted(scale.latents)
    if not names:
        count = math.prod(next(iter(draws.values())).shape[:2])
        return Sigma(np.full(count, float(first.flat[0]))) if first.flat[0] > 0 else None
    flat: Draws = side_by_side({name: draws[name] for name in names})
    ends = np.cumsum([math.prod(fit.shapes[name].shape) for name in names])

    @jax.vmap
    def extremes(theta: Array) -> tuple[Array, Array]:
        parts = zip(names, jax.numpy.split(theta, ends[:-1]), strict=True)
        draw = {n: typed(x.reshape(fit.shapes[n].shape), fit.shapes[n].dtype) for n, x in parts}
        (values,) = compute([scale], draw, {})
        return values.min(), values.max()

    blocks = [run(extremes, block) for block in flat.blocks(max(1, _AT_ONCE // first.size))]
    low, high = np.concatenate(blocks, axis=1)
    return Sigma(low) if (low == high).all() and (low > 0).all() else None
