"""Whether `offset=` may be added to a traced model in which no offset term was found.

A fit without an offset just adds the user's to its linear predictor. That is right here too, if the
predictions are a linear predictor, and if the model really has no exposure of its own.
"""

from collections.abc import Mapping

import numpy as np

from lsmjax.engine.errors import LsmjaxError, listing
from lsmjax.model.rows import Covariate
from lsmjax.tracing.graph import call_in_float64, fitted_value
from lsmjax.tracing.sampler.links import is_on_real_line, moves_by, on_link_scale, shrunken
from lsmjax.tracing.sampler.offsets import SUMS
from lsmjax.tracing.sampler.prediction import TracedPrediction
from lsmjax.transforms.transform import Transform

# The modes whose predictions, on the scale of their link, rise one for one with an offset.
_MODES_WITH_OFFSET = ("", "prob", "count")


def check_offset_can_be_added(
    prediction: TracedPrediction,
    link: Transform | None,
    draw: Mapping[str, np.ndarray],
    offset: float,
) -> None:
    """Refuse an offset that would be added beside a hidden exposure, or on a wrong scale.

    Args:
        prediction: The model's prediction.
        link: The link of its predictions, if it has one.
        draw: A value of each latent.
        offset: The user's offset.
    """
    sliced = prediction.sliced
    sites = sliced.traced.sites
    is_real = is_on_real_line(sites.likelihood)
    check_no_hidden_exposure(prediction, link, draw)
    if offset == 0:
        return

    selection = sliced.traced.selection
    mode = None if selection is None else selection.mode
    is_plain_latent = mode is not None and mode.ordinal_link and mode.rescale[1] == 1
    if is_plain_latent and sites.mode == "latent":
        return
    if sites.mode not in _MODES_WITH_OFFSET:
        raise LsmjaxError(
            f"The model has no offset term, and one cannot be added in mode={sites.mode!r}. Leave "
            "offset= out."
        )
    link_was_named = selection is not None and selection.link is not None
    if link is None and not (is_real or link_was_named):
        advice = "Give the link on whose scale to add it, such as link='log' for a count"
        if not sites.is_mean:
            advice = "Name the observed site instead, or the linear predictor with its link="
        raise LsmjaxError(
            f"{sliced.subject} has no offset term, and is not known to be on the scale of a link, "
            f"to which an offset could be added. {advice}."
        )


def check_no_hidden_exposure(
    prediction: TracedPrediction, link: Transform | None, draw: Mapping[str, np.ndarray]
) -> None:
    """Refuse a prediction that takes data without a coefficient, which `offset=` would not replace.

    Args:
        prediction: The model's prediction, with any offset terms already replaced.
        link: The link of its predictions, if it has one.
        draw: A value of each latent.
    """
    sliced = prediction.sliced
    sites = sliced.traced.sites
    likelihood = sites.likelihood
    scales = ["identity"]
    if link is None and not is_on_real_line(likelihood):
        scales.append("log")
    # The trials multiply an expected count, but are no exposure.
    predicts_counts = likelihood is not None and likelihood.family in ("binomial", "multinomial")
    exposures = []
    if not predicts_counts or sites.mode == "prob" or not sites.is_mean:
        exposures = _covariates_without_coefficient(prediction, draw, scales)
    was_replaced = (
        sliced.traced.selection is not None and sliced.traced.selection.offset is not None
    )
    if exposures or (not was_replaced and _adds_row_data(prediction)):
        which = f"the covariate {listing(exposures)}" if exposures else "some data"
        raise LsmjaxError(
            f"{sliced.subject} takes {which} without a coefficient, but not as a term of its "
            "linear predictor that offset= could replace. Set the exposure with at=."
        )


def _adds_row_data(prediction: TracedPrediction) -> bool:
    """Return whether data that differ by row are added to a function of latents."""
    for target, step in prediction.sliced.program.items():
        if target.axis is None or target.node.kind not in SUMS or not target.node.latents:
            continue
        for operand in step.operands:
            is_row_data = operand.axis is not None and not operand.node.latents
            if not is_row_data or operand.node.dtype.kind != "f":
                continue
            if np.ptp(operand.take_rows(fitted_value(operand.node)), axis=0).any():
                return True
    return False


def _covariates_without_coefficient(
    prediction: TracedPrediction, draw: Mapping[str, np.ndarray], scales: list[str]
) -> list[str]:
    """Return the covariates whose effect, on one of some named scales, no parameter changes."""
    latents = prediction.sliced.latents
    thetas = [
        np.concatenate([np.ravel(values[name]) for name in latents]).astype(float)
        for values in (draw, shrunken(draw, latents))
    ]
    columns = prediction.fitted_columns
    fitted, other_fitted = (call_in_float64(prediction.__call__, t, columns) for t in thetas)
    names = []
    for name, predictor in prediction.explanation.rows.predictors.items():
        if not isinstance(predictor, Covariate):
            continue
        shuffled = {**columns, name: np.random.default_rng(0).permutation(columns[name])}
        moved, other_moved = (call_in_float64(prediction.__call__, t, shuffled) for t in thetas)
        for scale in scales:
            effect = on_link_scale(scale, moved) - on_link_scale(scale, fitted)
            if moves_by(scale, other_fitted, other_moved, effect):
                names.append(name)
                break
    return names
