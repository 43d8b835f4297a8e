"""From a traced model's prediction and its draws to a `Model`."""

import dataclasses
import math
from collections.abc import Collection, Mapping

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.model.model import FunctionPredictor, Model
from lsmjax.model.rows import Rows
from lsmjax.readers.draw_matrices import Chains, side_by_side
from lsmjax.tracing.graph import Node, ancestors, fitted_value
from lsmjax.tracing.messages import labels_note
from lsmjax.tracing.sampler.density_terms import latents_with_plain_priors
from lsmjax.tracing.sampler.pooling import find_pooled_latents
from lsmjax.tracing.sampler.prediction import TracedPrediction
from lsmjax.tracing.sampler.support import CellSupport, PredictionGradients


def posterior_model(prediction: TracedPrediction, draws: Mapping[str, Chains]) -> Model:
    """Return the model of a prediction, with nothing yet said of its scale or its outcomes.

    Args:
        prediction: The function of the latents and the predictors.
        draws: Arrays of shape (chain, draw, ...). Only the latents that it reads are kept.
    """
    sliced = prediction.sliced
    if not sliced.latents:
        raise LsmjaxError(
            f"{sliced.subject} depends on no latent: it is a constant, or it does not exist, as "
            "with a Cauchy. Record the location as a deterministic, and name that."
        )
    uncertainty = side_by_side({name: draws[name] for name in sliced.latents})
    is_pooled = parameter_mask(prediction, _latents_informed_indirectly(prediction))
    support = CellSupport(PredictionGradients.at_last_draw(prediction, uncertainty), is_pooled)
    return Model(
        _weighted_rows(prediction),
        FunctionPredictor(prediction, support),
        prediction.parameters,
        uncertainty,
        notes=numeric_factors_note(prediction),
        origins=prediction.explanation.origins,
    )


def _weighted_rows(prediction: TracedPrediction) -> Rows:
    """Return the fitted rows with their weights. One whose response is masked has none.

    As in a fit, a row's weight is its prior weight times its trials.
    """
    weights = prediction.sliced.layout.weights
    frequency = None
    if weights is not None and not weights.all():
        frequency = weights > 0
    trials = _trials_as_weights(prediction)
    if trials is not None:
        weights = trials if weights is None else weights * trials
    return dataclasses.replace(prediction.explanation.rows, weights=weights, frequency=frequency)


def _trials_as_weights(prediction: TracedPrediction) -> np.ndarray | None:
    """Return each row's trials, if they differ and its prediction is for one trial, not a count."""
    sliced = prediction.sliced
    sites = sliced.traced.sites
    if sites.likelihood is None or sites.likelihood.trials is None:
        return None
    node = sites.likelihood.trials
    if sites.is_mean:
        predicts_counts = sites.mode in ("", "count")
    else:
        predicts_counts = _share_an_array(sites.value, node)
    if predicts_counts or node.latents:
        return None

    trials = fitted_value(node)
    if sites.likelihood.family == "multinomial":
        trials = trials[..., 0]
    row_axes = list(sliced.output.positions)
    row_shape = tuple(sites.value.shape[axis] for axis in row_axes)
    lengths = zip(reversed(trials.shape), reversed(row_shape), strict=False)
    if trials.ndim > len(row_shape) or any(length not in (1, rows) for length, rows in lengths):
        return None
    positions = tuple(rows.values for rows in sliced.output.positions.values())
    trials = np.broadcast_to(trials, row_shape)[positions]
    if len(trials) != prediction.explanation.count or not np.ptp(trials):
        return None
    return trials


def _share_an_array(first: Node, second: Node) -> bool:
    """Return whether two nodes are made from one array of data, which may have been copied."""
    first_arrays, second_arrays = (
        [node.value for node in ancestors([root]) if node.value is not None and node.value.size > 1]
        for root in (first, second)
    )
    return any(np.array_equal(one, other) for one in first_arrays for other in second_arrays)


def _latents_informed_indirectly(prediction: TracedPrediction) -> set[str]:
    """Return the latents that something informs besides the rows that read them.

    That is another likelihood, a prior that links neighbours, or a hierarchy.
    """
    sites = prediction.sliced.traced.sites
    names = {name for node in sites.other_evidence for name in node.latents}
    names -= latents_with_plain_priors(sites, prediction.explanation.count)
    names |= {name for name, prior in sites.priors.items() if prior.links_entries}
    names |= prediction.sliced.slicer.prior_coefficients
    pooled = find_pooled_latents(sites, prediction.explanation.count)
    return names | pooled.effects | pooled.scales


def numeric_factors_note(prediction: TracedPrediction) -> tuple[str, ...]:
    """Return the note that lists the numeric columns that the model takes for factors, if any."""
    variables = prediction.explanation.variables
    return labels_note([name for name in variables.level_numbers if name in variables.predictors])


def parameter_mask(prediction: TracedPrediction, latents: Collection[str]) -> np.ndarray:
    """Return a mask of the flat parameters that belong to some latents."""
    sizes = [math.prod(shape) for shape in prediction.parameters.shapes]
    return np.repeat([name in latents for name in prediction.sliced.latents], sizes)
