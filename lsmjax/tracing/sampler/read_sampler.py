"""Making a `Model` from a sampler's model, its draws and its data: what the adapters call."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import pandas as pd

from lsmjax.engine.errors import LsmjaxError
from lsmjax.model.model import Model
from lsmjax.readers.draw_matrices import Chains, copy_unless_lazy
from lsmjax.readers.sampler_notes import convergence_notes
from lsmjax.tracing.graph import Node
from lsmjax.tracing.sampler import fit_checks
from lsmjax.tracing.sampler.coordinates import order_draws_by_levels
from lsmjax.tracing.sampler.fitted_rows import FittedRowsSearch
from lsmjax.tracing.sampler.population import TracedPopulation
from lsmjax.tracing.sampler.posterior import posterior_model
from lsmjax.tracing.sampler.response import (
    DeclaredAxis,
    add_likelihood,
    add_outcomes,
)
from lsmjax.tracing.sampler.row_notes import notes_on_rows, warn_of_assumed_codings
from lsmjax.tracing.sampler.sites import InputsFunction, Sampler, Sites
from lsmjax.transforms.transform import Transform
from lsmjax.uncertainty.draws import Draws


def model_from_sampler(
    sampler: Sampler,
    fit: Any,
    draws: Mapping[str, Chains],
    frame: pd.DataFrame,
    link: Transform | None,
    inputs_function: InputsFunction | None,
    outcome_axis: DeclaredAxis | None = None,
) -> Model:
    """Trace a sampler's model, check it against its draws, and return it as a `Model`.

    Args:
        sampler: The library's model, with the inputs of its fit.
        fit: The user's own object that holds the draws, for the notes on convergence.
        draws: Each variable's draws, of shape (chain, draw, ...).
        frame: The rows that were fitted, and perhaps others with missing values.
        link: The scale of a deterministic, or the scale to put an observed site's mean on.
        inputs_function: The user's `inputs=`.
        outcome_axis: The name and labels of a second axis of the value, if the model has them.
    """
    if inputs_function is not None and not callable(inputs_function):
        raise LsmjaxError(
            "inputs= must be a function from the rows to the model's inputs, such as "
            "lambda rows: {'x': rows['dose']}."
        )
    fitted = FittedRowsSearch(sampler, draws, link, inputs_function).find(frame)
    prediction = fitted.prediction
    frame = fitted.frame
    traced = prediction.sliced.traced
    fit_checks.check_indices(prediction, frame)
    draws = order_draws_by_levels(prediction, draws)
    fit_checks.check_stored_deterministics(traced, draws, len(frame))

    warn_of_assumed_codings(prediction)

    first_draw = traced.read_draw(draws, traced.sites.value.latents, 0)
    model = posterior_model(prediction, draws)
    assert isinstance(model.uncertainty, Draws)
    fit_checks.check_predictions(prediction, model.uncertainty, first_draw)

    needed = _latents_for_integration(traced.sites)
    copied_draws = {name: copy_unless_lazy(draws[name]) for name in draws if name in needed}
    population = TracedPopulation(prediction, copied_draws, frame.copy(), fitted.observed)
    model = dataclasses.replace(model, population=population, link=link)
    model = add_outcomes(model, prediction, frame, outcome_axis)
    model = add_likelihood(model, prediction, draws)

    latent_draws = {name: draws[name] for name in traced.sites.priors if name in draws}
    notes = (*model.notes, *notes_on_rows(fitted), *convergence_notes(fit, latent_draws))
    return dataclasses.replace(model, notes=notes)


def _latents_for_integration(sites: Sites[Node]) -> set[str]:
    """Return the latents that `integrate=` may need: those of the value, priors and residual SD."""
    names = set(sites.value.latents)
    for prior in sites.priors.values():
        for parameter in prior.parameters:
            names |= parameter.latents
    if sites.likelihood is not None and sites.likelihood.scale is not None:
        names |= sites.likelihood.scale.latents
    return names
