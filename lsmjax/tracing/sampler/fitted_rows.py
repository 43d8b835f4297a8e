"""Finding which rows of the user's data a model was fitted to, and its prediction on them.

A model's arrays are explained by the data's columns row for row, so the two must line up. Each
likely *placement* of the rows in the model's value is tried, until one explains the response too.
Failing all, a model whose inputs are named like columns is traced on the frame's own rows, with a
warning.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.explain.inputs import Input
from lsmjax.readers.draw_matrices import Chains
from lsmjax.tracing.columns import numeric_arrays
from lsmjax.tracing.graph import shapes_of_one_draw
from lsmjax.tracing.sampler import fit_checks
from lsmjax.tracing.sampler.imputed import fill_gaps, find_gaps, find_imputed_columns
from lsmjax.tracing.sampler.new_groups import Renewal
from lsmjax.tracing.sampler.observations import Observations
from lsmjax.tracing.sampler.placements import Placement, only_observed_rows, propose_placements
from lsmjax.tracing.sampler.prediction import SlicedModel, TracedPrediction
from lsmjax.tracing.sampler.selection import Selection
from lsmjax.tracing.sampler.sites import InputsFunction, Sampler
from lsmjax.tracing.sampler.traced import TracedModel

# Each placement of the rows takes a full search, so no more than this many are tried.
_MOST_PLACEMENTS = 200


class FittedRows(NamedTuple):
    """The rows that a model was fitted to.

    Attributes:
        prediction: The model as a function of their columns.
        frame: The rows, in the model's order, with stand-ins for any values that it imputes.
        observed: The response in those rows, if the model was given it.
        imputed_names: The columns that have such stand-ins.
    """

    prediction: TracedPrediction
    frame: pd.DataFrame
    observed: Input | None
    imputed_names: Sequence[str] = ()


class _FailedPlacement(NamedTuple):
    placement: Placement
    error: LsmjaxError


@dataclasses.dataclass(frozen=True)
class FittedRowsSearch:
    """Traces, slices and explains a model on each set of rows that may have been fitted.

    Attributes:
        sampler: The library's model, with the inputs of its fit.
        draws: Each variable's draws, of shape (chain, draw, ...).
        selection: The user's link, and the other options that change what is predicted.
        inputs_function: The user's `inputs=`.
    """

    sampler: Sampler
    draws: Mapping[str, Chains]
    selection: Selection
    inputs_function: InputsFunction | None

    def find(self, frame: pd.DataFrame) -> FittedRows:
        """Return the rows of a frame that explain the model's inputs, with its prediction."""
        frame = frame.reset_index(drop=True)
        # If the fit's inputs are all known, they alone must say how many rows it had.
        knows_fit = bool(self.sampler.fitted) and not self.sampler.unfitted
        traced = self._trace(frame, {}, None if knows_fit else self.inputs_function)
        shape = traced.sites.value.shape
        observations = Observations.read(traced, self.draws)

        without_response = []
        failures = []
        for placement in _distinct(propose_placements(frame, shape, observations)):
            try:
                fitted = self._explain_placement(traced, placement, observations)
            except LsmjaxError as error:
                failures.append(_FailedPlacement(placement, error))
                continue
            if fitted.prediction.explanation.response is not None:
                # Rows that explain the response too are surely the fitted ones.
                return fitted
            without_response.append(fitted)

        if observations is not None:
            for failure in failures:
                if observations.is_explained(*failure.placement):
                    # The rows are the right ones, so the fault is in something else.
                    raise failure.error
            is_unmatched = not without_response or observations.are_in_some_order(frame)
            if _is_rearranged(observations, frame) and is_unmatched:
                raise _unmatched_error(observations, frame)
        if without_response:
            return without_response[0]
        if not shape or len(frame) in shape[:2]:
            raise failures[0].error if failures else _wrong_shape_error(traced, frame)
        try:
            return self._explain_other_rows(traced, frame)
        except LsmjaxError:
            if failures:
                raise failures[0].error from None
            raise

    def _trace(
        self,
        frame: pd.DataFrame,
        replacements: Mapping[str, Any],
        inputs_function: InputsFunction | None,
    ) -> TracedModel:
        """Trace the model on its fitted inputs, and on the columns named like any unknown ones.

        Args:
            frame: The rows that supply those columns.
            replacements: Inputs to use in place of either.
            inputs_function: The user's `inputs=`, if it is to be applied to the frame.
        """
        sampler = self.sampler
        from_columns = numeric_arrays(frame[[name for name in sampler.unfitted if name in frame]])
        columns = {}
        if inputs_function is not None:
            columns = numeric_arrays(frame)
        inputs = {**sampler.fitted, **from_columns, **replacements}
        shapes = shapes_of_one_draw(dict(self.draws))
        return TracedModel(
            sampler, shapes, inputs, inputs_function, columns, selection=self.selection
        )

    def _explain_placement(
        self, traced: TracedModel, placement: Placement, observations: Observations | None
    ) -> FittedRows:
        """Explain the model on some rows, or else on those of them whose response was observed."""
        if traced.inputs_function is not self.inputs_function:
            traced = self._trace(placement.frame, {}, self.inputs_function)
        fit_checks.check_user_inputs(traced)
        if observations is None:
            return self._explain_rows(traced, placement, None)
        layout, observed = observations.place(*placement)
        placement = placement._replace(layout=layout)
        try:
            return self._explain_rows(traced, placement, observed)
        except LsmjaxError:
            row_count = traced.sites.value.shape[placement.row_axis]
            fewer_rows = only_observed_rows(placement, row_count)
            if fewer_rows is None:
                raise
        layout, observed = observations.place(*fewer_rows)
        return self._explain_rows(traced, fewer_rows._replace(layout=layout), observed)

    def _explain_rows(
        self, traced: TracedModel, placement: Placement, observed: Input | None
    ) -> FittedRows:
        """Explain the model on some rows, with any arrays that it has by group as predictors."""
        frame = placement.frame
        layout = dataclasses.replace(
            placement.layout, gaps=find_gaps(frame), has_group_predictors=True
        )
        sliced = self._slice(traced, placement._replace(layout=layout))
        imputed_names = find_imputed_columns(frame, sliced.slicer.imputed_entries)
        if imputed_names:
            frame = fill_gaps(frame, imputed_names)
        prediction = TracedPrediction.from_fitted_rows(
            sliced, frame, observed, self.selection.link_to_apply
        )
        return FittedRows(prediction, frame, observed, imputed_names)

    def _explain_other_rows(self, fit: TracedModel, frame: pd.DataFrame) -> FittedRows:
        """Return the prediction on rows that are not the fit's, taking inputs from columns by name.

        An input that has no column gets a placeholder, and the prediction must not depend on it.
        """
        fitted_count = fit.sites.value.shape[0]
        observations = Observations.read(fit, self.draws)
        if observations is not None and observations.values.shape[:1] not in ((fitted_count,), ()):
            raise _wrong_shape_error(fit, frame)
        row_inputs = {
            name: np.asarray(value)
            for name, value in self.sampler.fitted.items()
            if hasattr(value, "dtype") and value.shape[:1] == (fitted_count,)
        }
        names = [name for name, array in row_inputs.items() if name in frame and array.ndim == 1]
        from_columns = numeric_arrays(frame[names])
        if not from_columns and self.inputs_function is None:
            raise fit_checks.other_rows_error(len(frame), fitted_count)
        placeholders = {
            name: _placeholder(array, len(frame))
            for name, array in row_inputs.items()
            if name not in from_columns
        }
        try:
            traced = self._trace(frame, from_columns | placeholders, self.inputs_function)
        except LsmjaxError as error:
            raise fit_checks.other_rows_error(len(frame), fitted_count) from error
        shape = traced.sites.value.shape
        if len(frame) not in shape[:2]:
            raise fit_checks.other_rows_error(len(frame), fitted_count)

        placement = Placement(frame, shape.index(len(frame)))
        sliced = self._slice(traced, placement)
        fit_checks.check_placeholders_unused(sliced, placeholders, len(frame), fitted_count)
        observations = Observations.read(traced, self.draws)
        observed = None if observations is None else observations.place(*placement)[1]
        prediction = TracedPrediction.from_fitted_rows(
            sliced, frame, observed, self.selection.link_to_apply
        )
        fit_checks.check_levels_on_other_rows(prediction, fitted_count)
        return FittedRows(prediction, frame, observed)

    def _slice(self, traced: TracedModel, placement: Placement) -> SlicedModel:
        """Slice a model at some rows, if its value has no more than one other axis."""
        sites = traced.sites
        frame, row_axis, layout = placement
        if len(sites.value.shape) > len(layout.positions or [row_axis]) + 1:
            raise _wrong_shape_error(traced, frame)
        prior_parameters = (node for prior in sites.priors.values() for node in prior.parameters)
        latents = sites.value.latents.union(*(node.latents for node in prior_parameters))
        draw = traced.read_draw(self.draws, latents, 0)
        return SlicedModel(traced, row_axis, draw, list(frame.columns), Renewal(), layout)


def _distinct(placements: Iterable[Placement]) -> Iterator[Placement]:
    """Yield each placement that differs from those before it, up to a limit."""
    tried: list[list[np.ndarray]] = []
    for placement in placements:
        positions = placement.layout.positions or {0: np.arange(len(placement.frame))}
        key = [placement.frame.index.to_numpy(), *positions.values()]
        if not any(len(key) == len(old) and all(map(np.array_equal, key, old)) for old in tried):
            tried.append(key)
            yield placement
        if len(tried) == _MOST_PLACEMENTS:
            return


def _is_rearranged(observations: Observations, frame: pd.DataFrame) -> bool:
    """Tell whether a frame can only be the long form of several sites, or of a matrix."""
    shape = observations.values.shape
    if observations.site_sizes:
        return len(frame) != shape[0] or len(shape) == 1
    return math.prod(shape[1:]) > 1 and len(frame) > max(shape)


def _unmatched_error(observations: Observations, frame: pd.DataFrame) -> LsmjaxError:
    """Return the error for a matrix of observations, or several sites, that no column holds."""
    name = observations.traced.sites.name
    count = np.count_nonzero(observations.weights)
    if observations.site_sizes:
        return LsmjaxError(
            f"The model has {len(observations.site_sizes)} observed sites, {name}, with {count} "
            f"observations, and no column holds just those in the data's {len(frame)} rows. If "
            "they are one response, pass a frame with a row for each observation. Otherwise name "
            "the one to predict with site= (NumPyro) or var= (PyMC)."
        )
    return LsmjaxError(
        f"The model's {name!r} has {count} observations in an array of shape "
        f"{observations.values.shape}, and they cannot be matched with the data's {len(frame)} "
        "rows. Pass a frame with a row for each observation, and with the response and a column for"
        " each axis, such as the subject and the visit. If its levels are in no usual order, sort "
        "its rows as the array is."
    )


def _placeholder(fitted_input: np.ndarray, row_count: int) -> np.ndarray:
    """Return an input for other rows: NaN if it holds floats, and else its first row, repeated."""
    multiplier = np.nan if fitted_input.dtype.kind == "f" else 1
    return np.repeat(fitted_input[:1] * multiplier, row_count, axis=0)


def _wrong_shape_error(traced: TracedModel, frame: pd.DataFrame) -> LsmjaxError:
    sites = traced.sites
    return LsmjaxError(
        f"The model's {sites.name!r} has shape {sites.value.shape} for {len(frame)} rows, "
        "so its length does not follow the rows. It must hold one value for each row, or have "
        "shape (rows, outcomes)."
    )
