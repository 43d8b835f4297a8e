"""Keeping a baseline that the fit does not estimate, such as a Cox model's, out of comparisons.

A Cox model's predictions are hazards relative to a baseline at which every design column is 0. Move
a covariate's origin, or choose another reference level, and they are all multiplied by one number,
which has a standard error of its own. Such rows are called *relative* here. The baseline cancels in
their ratios, but not in their differences, their slopes or most other functions of them. So
relative rows may be averaged as logs or as hazards, but are always compared as logs.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, listing
from lsmjax.engine.precision import float64
from lsmjax.estimand.estimand import Estimand
from lsmjax.estimand.labels import Labels
from lsmjax.estimand.rescale import change_scale
from lsmjax.model.model import LinearPredictor, Model

_RATIO_REMARK = (
    "Differences of relative hazards would depend on the baseline, so they are compared as logs"
)
# Up to this log, a hazard's variance is well within the range of a float.
_MAX_LOG_HAZARD = 200
# A function of relative rows is tried with these numbers added to the log of the baseline.
_TRIAL_SHIFTS = (0.7, -1.9)
# It is free of the baseline if it moves by less than this share of its size, or of 1.
_INVARIANCE_TOLERANCE = 1e-8


def are_relative_hazards(estimand: Estimand) -> bool:
    """Tell whether some rows are on the response scale, and multiplied by an unknown baseline."""
    is_on_response_scale = estimand.scale.kind == "means" and not estimand.scale.transforms
    return is_on_response_scale and estimand.estimability.has_relative_rows


def with_finite_hazards(model: Model) -> Model:
    """Move the baseline of a relative model, if its hazards would overflow or underflow.

    That happens when a covariate is far from 0, as a calendar year is. A note gives the shift.
    """
    predictor = model.predictor
    if not isinstance(predictor, LinearPredictor) or model.uncertainty is None:
        return model
    if predictor.loadings is not None or predictor.constants is not None:
        return model
    first_row = {name: values[:1] for name, values in model.rows.columns.items()}
    coef = model.uncertainty.representative_parameters()
    log_hazard = np.round(np.asarray(predictor.terms.matrix(first_row, 1)) @ coef)
    if abs(log_hazard.item()) <= _MAX_LOG_HAZARD:
        return model
    note = f"The hazards are divided by exp({log_hazard.item():.0f}), to keep them within range"
    predictor = dataclasses.replace(predictor, constants=-log_hazard)
    return dataclasses.replace(model, predictor=predictor, notes=(*model.notes, note))


def on_scale_for_contrasts(estimand: Estimand) -> Estimand:
    """Take relative hazards to the log scale, where a contrast cancels their baseline.

    Any other estimand is returned as it is.
    """
    if not are_relative_hazards(estimand):
        return estimand
    logs = change_scale(estimand, "log")
    return logs.replace(remarks=(*logs.remarks, _RATIO_REMARK))


def check_free_of_baseline(
    inputs: Estimand, values: np.ndarray, function: Callable[[Array], Array], labels: Labels
) -> None:
    """Refuse a user's function of relative rows, if its value depends on their baseline.

    Args:
        inputs: The rows that the function takes.
        values: A typical value of each of them.
        function: It maps all those values to all the quantities.
        labels: The labels of the quantities.
    """
    if not inputs.estimability.has_relative_rows:
        return
    # A linear combination of logs holds the baseline as often as its coefficients add up to.
    multiples = inputs.estimability.baseline_multiples
    is_moved = np.zeros(labels.count, dtype=bool)
    with float64(), np.errstate(all="ignore"):
        quantities = np.asarray(function(values))
        tolerance = _INVARIANCE_TOLERANCE * np.maximum(np.abs(quantities), 1)
        for shift in _TRIAL_SHIFTS:
            if are_relative_hazards(inputs):
                # Hazards may be so small that no change in their difference would show.
                size = np.nanmax(np.abs(values[multiples != 0]))
                shifted_values = values * (np.exp(shift) / size) ** multiples
            else:
                shifted_values = values + shift * multiples
            is_moved |= np.abs(np.asarray(function(shifted_values)) - quantities) > tolerance
    if is_moved.any():
        label = labels.take(np.flatnonzero(is_moved)[:1]).texts()
        raise LsmjaxError(
            f"The quantity {listing(label)} depends on the model's unspecified baseline hazard, so "
            "it would change with a covariate's origin or a reference level. Use only differences "
            "of the log hazards or, with type='response', ratios of the hazards."
        )
