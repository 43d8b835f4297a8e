"""Finding which rows of the user's data a model was fitted to, and its prediction on them.

A model's arrays are explained by the data's columns row for row, so the two must line up. The frame
may be the fitted rows themselves, or those and others with missing values. Failing both, a model
whose inputs are named like columns is traced on the frame's own rows, with a warning.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.explain.dropped import complete_rows
from lsmjax.readers.draw_matrices import Chains
from lsmjax.tracing.columns import numeric_arrays
from lsmjax.tracing.graph import shapes_of_one_draw
from lsmjax.tracing.sampler import fit_checks
from lsmjax.tracing.sampler.new_groups import Renewal
from lsmjax.tracing.sampler.prediction import SlicedModel, TracedPrediction
from lsmjax.tracing.sampler.response import observed_response
from lsmjax.tracing.sampler.sites import InputsFunction, Sampler
from lsmjax.tracing.sampler.traced import TracedModel
from lsmjax.transforms.transform import Transform


@dataclasses.dataclass(frozen=True)
class FittedRowsSearch:
    """Traces, slices and explains a model on each set of rows that may have been fitted.

    Attributes:
        sampler: The library's model, with the inputs of its fit.
        draws: Each variable's draws, of shape (chain, draw, ...).
        link: The user's link.
        inputs_function: The user's `inputs=`.
    """

    sampler: Sampler
    draws: Mapping[str, Chains]
    link: Transform | None
    inputs_function: InputsFunction | None

    def find(self, frame: pd.DataFrame) -> tuple[TracedPrediction, pd.DataFrame]:
        """Return the model's prediction, and the rows of the frame that explain its inputs."""
        # If the fit's inputs are all known, they alone must say how many rows it had.
        knows_fit = bool(self.sampler.fitted) and not self.sampler.unfitted
        traced = self._trace(frame, {}, None if knows_fit else self.inputs_function)
        shape = traced.sites.value.shape
        if not shape or len(frame) in shape[:2]:
            return self._explain_fitted_rows(traced, frame), frame

        candidates = []
        errors = []
        for positions in complete_rows(frame, shape[0]):
            rows = frame.iloc[positions]
            try:
                prediction = self._explain_fitted_rows(traced, rows)
            except LsmjaxError as error:
                errors.append(error)
                continue
            if prediction.explanation.response is not None:
                # Rows that explain the response too are surely the fitted ones.
                return prediction, rows
            candidates.append((prediction, rows))
        if candidates:
            return candidates[0]

        try:
            return self._explain_other_rows(traced, frame), frame
        except LsmjaxError:
            if errors:
                raise errors[0] from None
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
        return TracedModel(sampler, shapes, inputs, inputs_function, columns)

    def _explain_fitted_rows(self, traced: TracedModel, frame: pd.DataFrame) -> TracedPrediction:
        """Return the prediction, taking a frame for the rows that the model was traced on."""
        if traced.inputs_function is not self.inputs_function:
            traced = self._trace(frame, {}, self.inputs_function)
        fit_checks.check_user_inputs(traced)
        sliced = self._slice(traced, frame)
        return TracedPrediction.from_fitted_rows(
            sliced, frame, observed_response(traced), self.link
        )

    def _explain_other_rows(self, fit: TracedModel, frame: pd.DataFrame) -> TracedPrediction:
        """Return the prediction on rows that are not the fit's, taking inputs from columns by name.

        An input that has no column gets a placeholder, and the prediction must not depend on it.
        """
        fitted_count = fit.sites.value.shape[0]
        observed = observed_response(fit)
        if observed is not None and observed.values.shape[:1] not in ((fitted_count,), ()):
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
        if len(frame) not in traced.sites.value.shape[:2]:
            raise fit_checks.other_rows_error(len(frame), fitted_count)

        sliced = self._slice(traced, frame)
        fit_checks.check_placeholders_unused(sliced, placeholders, len(frame), fitted_count)
        observed = observed_response(traced)
        prediction = TracedPrediction.from_fitted_rows(sliced, frame, observed, self.link)
        fit_checks.check_levels_on_other_rows(prediction, fitted_count)
        return prediction

    def _slice(self, traced: TracedModel, frame: pd.DataFrame) -> SlicedModel:
        """Slice a model along the first axis of its value that is as long as the frame."""
        value = traced.sites.value
        if len(frame) not in value.shape or len(value.shape) > 2:
            raise _wrong_shape_error(traced, frame)
        row_axis = value.shape.index(len(frame))
        draw = traced.read_draw(self.draws, value.latents, 0)
        return SlicedModel(traced, row_axis, draw, list(frame.columns), Renewal())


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
