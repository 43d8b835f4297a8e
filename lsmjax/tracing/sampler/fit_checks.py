"""Checks that the data, the draws and the sliced model are those of the fit.

A *leaf* is an array of data that the sliced model needs row by row. Most samplers run in float32,
so values are compared only to that precision.
"""

from collections.abc import Collection, Mapping

import jax
import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, listing, warn
from lsmjax.model.rows import Factor
from lsmjax.readers.draw_matrices import Chains
from lsmjax.tracing.graph import Node, call_in_float64, fitted_value, fitted_values, source_names
from lsmjax.tracing.messages import describe_row
from lsmjax.tracing.sampler.prediction import SlicedModel, TracedPrediction
from lsmjax.tracing.sampler.sites import ABSENT
from lsmjax.tracing.sampler.traced import TracedModel
from lsmjax.tracing.uses import ArrayUse
from lsmjax.uncertainty.draws import Draws

_FLOAT32_EPSILON = float(np.finfo(np.float32).eps)
# The number of float32 rounding errors that a model's value may gather.
_ROUNDINGS = 32
# The share of its range by which a value may change when its data are rebuilt from recipes, whose
# constants were themselves fitted to rounded data.
_RECIPE_TOLERANCE = 1e-4
# The number of draws that are read at once, which bounds memory.
_DRAWS_AT_ONCE = 1000
# A last level with this many rows or fewer, that the model does not look up, is taken for a stray.
_MOST_STRAY_ROWS = 2


def agree_in_float32(values: Array, reference: Array, slack: Array | float = 0.0) -> bool:
    """Return whether two arrays are equal but for the rounding of a fit in float32.

    Args:
        values: One array.
        reference: The other, whose largest finite entry sets the tolerance. It may be reshaped.
        slack: An absolute tolerance to add.
    """
    values = np.asarray(values, dtype=float)
    reference = np.asarray(reference, dtype=float)
    if values.size != reference.size:
        return False
    magnitude = np.abs(reference[np.isfinite(reference)]).max(initial=0)
    tolerance = _ROUNDINGS * _FLOAT32_EPSILON * magnitude + slack
    reference = reference.reshape(values.shape)
    return bool(np.isclose(values, reference, rtol=0, atol=tolerance, equal_nan=True).all())


def _value_and_rounding(node: Node, draw: Mapping[str, np.ndarray]) -> tuple[np.ndarray, float]:
    """Evaluate a node, and see how far it moves when the draw is disturbed as float32 would.

    Returns:
        The node's value, and the error that float32 could give it where large terms cancel.
    """
    random = np.random.default_rng(0)
    value = fitted_value(node, draw)
    disturbed = dict(draw)
    for name, latent in draw.items():
        if latent.dtype.kind == "f":
            disturbed[name] = latent * (1 + _FLOAT32_EPSILON * random.normal(size=latent.shape))
    changes = np.abs(fitted_value(node, disturbed) * 1.0 - value)
    return value, _ROUNDINGS * float(np.nan_to_num(changes, posinf=0).max(initial=0))


def check_user_inputs(traced: TracedModel) -> None:
    """Check that what `inputs=` makes from the rows is what the model was fitted with."""
    sampler = traced.sampler
    fitted = {name: value for name, value in sampler.fitted.items() if name not in sampler.unfitted}
    comparable = {
        name: node
        for name, node in traced.user_inputs.items()
        if np.ndim(fitted.get(name, 0)) and node.shape
    }
    for name, remade in zip(comparable, fitted_values(list(comparable.values())), strict=True):
        original = np.asarray(fitted[name])
        if remade.dtype.kind == "f" or original.dtype.kind == "f":
            is_same = agree_in_float32(remade, original)
        else:
            is_same = np.array_equal(remade.ravel(), original.ravel())
        if not is_same:
            raise LsmjaxError(
                f"What inputs= makes is not the same on these data as in the fit. They differ in "
                f"{name!r}. Pass the fitted rows in their order, and repeat exactly what was done "
                f"to the columns; or leave {name!r} out of inputs=, to have that worked out."
            )


def checked_deterministics(traced: TracedModel, row_count: int) -> dict[str, Node]:
    """Return, by name, the deterministics that are to be compared with those in the draws.

    The quantity to predict always is. Others that have the rows are if the sampler kept no record
    of its inputs.
    """
    checked = {}
    for name, node in traced.sites.stored_deterministics.items():
        vouches_for_inputs = not traced.sampler.is_recorded and row_count in node.shape
        is_comparable = ABSENT not in node.latents and traced.shapes[name].shape == node.shape
        if (name == traced.sites.name or vouches_for_inputs) and is_comparable:
            checked[name] = node
    return checked


def check_stored_deterministics(
    traced: TracedModel, draws: Mapping[str, Chains], row_count: int
) -> None:
    """Check that the model on these data gives the stored deterministics, at two of the draws."""
    for name, node in checked_deterministics(traced, row_count).items():
        for position in (0, -1):
            draw = traced.read_draw(draws, node.latents, position)
            computed, rounding = _value_and_rounding(node, draw)
            stored = np.asarray(draws[name][position, position])
            if not agree_in_float32(computed, stored, rounding):
                raise LsmjaxError(
                    f"The model's {name!r} is not the same on these data as in the fit. Pass the "
                    "fitted rows in their order, with each factor's levels in the order of its "
                    "codes, and draws whose entries are in the order in which they were sampled. "
                    f"{traced.sampler.advice}"
                )


def other_rows_error(row_count: int, fitted_count: int, consequence: str = "") -> LsmjaxError:
    """Return the error for data that are not the fit's rows. `consequence` ends its first part."""
    return LsmjaxError(
        f"The data have {row_count} rows but the model was fitted to {fitted_count}, and dropping "
        f"missing values does not leave those{consequence}. Pass the rows that were fitted, with "
        "any lag as a column."
    )


def check_placeholders_unused(
    sliced: SlicedModel, placeholders: Collection[str], row_count: int, fitted_count: int
) -> None:
    """Check that, on rows other than the fit's, no leaf is made from an input that has no column.

    Args:
        sliced: The model, traced on those rows.
        placeholders: The names of the inputs that have no column.
        row_count: The number of rows in the data.
        fitted_count: The number of rows in the fit.
    """
    for leaf in sliced.slicer.leaves:
        for name in source_names(leaf.node):
            if name in placeholders:
                consequence = f", so the model's {name!r} cannot be explained"
                raise other_rows_error(row_count, fitted_count, consequence)


def check_levels_on_other_rows(prediction: TracedPrediction, fitted_count: int) -> None:
    """Check that factors taken by name from other rows have the fit's levels, and warn of more."""
    traced = prediction.sliced.traced
    rows = prediction.explanation.rows
    for name, factor in rows.predictors.items():
        fitted_input = traced.sampler.fitted.get(name, 0)
        if not isinstance(factor, Factor) or np.shape(fitted_input) != (fitted_count,):
            continue
        fitted_levels = np.unique(np.asarray(fitted_input))
        passed_input = np.asarray(traced.inputs[name])
        unseen_codes = np.unique(factor.values[~np.isin(passed_input, fitted_levels)])
        if len(unseen_codes):
            raise LsmjaxError(
                f"The data have levels of {name!r} that the model never saw: "
                f"{listing(factor.levels[code] for code in unseen_codes)}. Pass the rows that were "
                "fitted."
            )
        was_coded_here = list(factor.levels) != np.unique(passed_input).tolist()
        if was_coded_here and len(factor.levels) < len(fitted_levels):
            raise LsmjaxError(
                f"The model was fitted to {len(fitted_levels)} levels of {name!r}, but the data "
                f"have {len(factor.levels)}, so their codes may differ. Make the column a "
                "categorical with all the fitted levels, in the fitted order."
            )
    warn(
        f"The data have {rows.count} rows but the model was fitted to {fitted_count}, so lsmjax "
        "cannot check that the columns are coded and scaled as they were in the fit."
    )


def check_indices(prediction: TracedPrediction, frame: pd.DataFrame) -> None:
    """Refuse the uses of codes to which JAX gives a wrong value without a word.

    Those are an index beyond its table, a negative index, and `~` of a Boolean column's codes.
    """
    sliced = prediction.sliced
    predictors = prediction.explanation.rows.predictors
    factors = {name: factor for name, factor in predictors.items() if isinstance(factor, Factor)}
    overrun = sliced.slicer.overrun
    if overrun is not None:
        raise LsmjaxError(
            "The data have a level that the model never saw, among "
            f"{describe_row(factors, overrun.row)}: it looks up entry {overrun.entry} of "
            f"{overrun.table_length}. Pass the rows that were fitted, with each "
            "factor's levels as they were then; codes start at 0."
        )
    for leaf in sliced.slicer.leaves:
        name = leaf.node.name or ""
        uses = sliced.uses[leaf]
        if ArrayUse.INVERTED in uses and name in frame and frame[name].dtype.kind == "b":
            raise LsmjaxError(
                f"{sliced.subject} applies ~ to {name!r}, which arrives as the integer codes 0 and "
                "1. Write `column == 0` instead."
            )
        if uses & (ArrayUse.INDEX | ArrayUse.CODE) and name in factors and not leaf.node.latents:
            _check_no_stray_level(name, factors[name], leaf.take_rows(fitted_value(leaf.node)))
        is_taken_by_name = name in sliced.traced.sampler.unfitted
        if ArrayUse.INDEX in uses and is_taken_by_name and fitted_value(leaf.node).min() < 0:
            raise LsmjaxError(
                f"{sliced.subject} uses {name!r} as an index, but it holds a negative number, "
                "which would count from the end. Drop the rows where it is missing."
            )


def _check_no_stray_level(name: str, factor: Factor, index: np.ndarray) -> None:
    """Refuse an index that is a text column's own codes, but for a last level with a row or two.

    Such rows were edited after the fit, and would otherwise pass for a merging of two levels.
    """
    if index.shape != factor.values.shape or not isinstance(factor.levels[0], str):
        return
    is_stray = factor.values > index.max()
    if 0 < is_stray.sum() <= _MOST_STRAY_ROWS and (index == factor.values)[~is_stray].all():
        raise LsmjaxError(
            "The data have a level that the model never saw, among "
            f"{describe_row({name: factor}, int(is_stray.argmax()))}. Pass the rows as they were "
            "fitted."
        )


def check_predictions(
    prediction: TracedPrediction, draws: Draws, first_draw: Mapping[str, np.ndarray]
) -> None:
    """Check that the sliced model exists at every draw and row, and reproduces the whole one.

    Args:
        prediction: The sliced model.
        draws: The flat draws of its parameters.
        first_draw: The first draw, by name, of each latent that the whole model's value needs.
    """
    sliced = prediction.sliced
    first_theta = next(draws.blocks(1))[0]
    undefined_count, draws_vary = _survey_draws(prediction, draws, first_theta)
    if undefined_count:
        raise LsmjaxError(
            f"{sliced.subject} does not exist at {undefined_count} of the {draws.count} draws, or "
            "lies outside the link's domain. Record the location as a deterministic, and name that."
        )
    predicted = call_in_float64(prediction.__call__, first_theta, prediction.fitted_columns)
    if not np.isfinite(predicted).all():
        row = int(np.argwhere(~np.isfinite(predicted))[0, 0])
        raise LsmjaxError(
            f"{sliced.subject} is NaN or infinite at "
            f"{describe_row(prediction.explanation.rows.predictors, row)}. Choose a quantity that "
            "exists at every row, and a link whose domain holds it."
        )
    original, rounding = _value_and_rounding(sliced.output.node, first_draw)
    if prediction.link is not None:
        predicted = call_in_float64(prediction.link.inverse, predicted)
    slack = rounding + _RECIPE_TOLERANCE * np.ptp(original * 1.0)
    assert sliced.output.rows is not None
    rows = sliced.output.rows.data_rows
    # A grid has no imputed values, so the rows that have some are not compared.
    is_compared = ~np.isin(rows, sliced.slicer.imputed_rows)
    expected = sliced.output.take_rows(original)[is_compared]
    if not agree_in_float32(predicted[rows[is_compared]], expected, slack):
        raise LsmjaxError(
            f"{sliced.subject} changes when its data are rebuilt from the columns, so it would be "
            f"wrong on a grid. {sliced.traced.sampler.advice}"
        )
    if not draws_vary:
        warn(
            "All the draws are the same, so every interval has zero width. They come from a point "
            "estimate, such as an AutoDelta guide; use a guide with a spread, or MCMC."
        )


def _survey_draws(
    prediction: TracedPrediction, draws: Draws, first_theta: np.ndarray
) -> tuple[int, bool]:
    """Read all the draws once, since they may be on disk.

    Returns:
        The number of draws at which a likelihood's mean does not exist in the first row, as that of
        a t with 1 df does not; and whether any draw differs from the first.
    """
    first_row = {name: column[:1] for name, column in prediction.fitted_columns.items()}
    predict_each_draw = jax.vmap(prediction, in_axes=(0, None))
    undefined_count = 0
    draws_vary = False
    for block in draws.blocks(_DRAWS_AT_ONCE):
        draws_vary = draws_vary or bool((block != first_theta).any())
        if prediction.sliced.traced.sites.is_mean:
            means = call_in_float64(predict_each_draw, block, first_row).reshape(len(block), -1)
            undefined_count += int((~np.isfinite(means).all(axis=1)).sum())
    return undefined_count, draws_vary
