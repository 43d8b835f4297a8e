"""Finding the fitted rows among the data, and making the model on them."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.explain.dropped import complete_rows
from lsmjax.model.model import Model
from lsmjax.model.rows import Factor
from lsmjax.readers.containers import Chains, copied
from lsmjax.readers.sampler_notes import convergence_notes
from lsmjax.tracing.function.binding import shapes_of
from lsmjax.tracing.function.columns import arrays_of
from lsmjax.tracing.sampler import checks
from lsmjax.tracing.sampler.fitted_slicer import Renewal
from lsmjax.tracing.sampler.posterior import NewGroups, model_of
from lsmjax.tracing.sampler.prediction import Prediction, Sliced
from lsmjax.tracing.sampler.response import described, observed_input
from lsmjax.tracing.sampler.run import Run
from lsmjax.tracing.sampler.sites import Inputs, Sampler
from lsmjax.transforms.transform import Transform
from lsmjax.uncertainty.draws import Draws


def traced_model(
    sampler: Sampler,
    fit: Any,
    draws: Mapping[str, Chains],
    frame: pd.DataFrame,
    link: Transform | None,
    inputs: Inputs | None,
    axis: tuple[str, Sequence[Hashable] | None] | None = None,
) -> Model:
    """The model of a sampler's draws. `axis` names and labels a second axis of its value."""
    if inputs is not None and not callable(inputs):
        raise LsmjaxError(
            "inputs= must be a function from the rows to the model's inputs, such as "
            "lambda rows: {'x': rows['dose']}."
        )
    prediction, frame = _Finder(sampler, draws, link, inputs).find(frame)
    checks.codes(prediction, frame)
    run, draws = prediction.sliced.run, _by_labels(prediction, draws)
    checks.stored_values(run, draws, len(frame))
    first = checks.draw_at(run, draws, run.sites.value.latents, 0)
    model = model_of(prediction, draws)
    assert isinstance(model.uncertainty, Draws)
    checks.values(prediction, model.uncertainty, first)
    behind = {
        name
        for prior in run.sites.priors.values()
        for node in prior.parameters
        for name in node.latents
    }
    if (likelihood := run.sites.likelihood) is not None and likelihood.scale is not None:
        behind |= likelihood.scale.latents
    kept = {name: copied(draws[name]) for name in draws if name in behind or name in first}
    population = NewGroups(prediction, kept, frame.copy(), observed_input(run))
    model = dataclasses.replace(model, population=population)
    model = described(model, prediction, draws, frame, link, axis)
    latents = {name: draws[name] for name in run.sites.priors if name in draws}
    return dataclasses.replace(model, notes=(*model.notes, *convergence_notes(fit, latents)))


@dataclasses.dataclass(frozen=True)
class _Finder:
    sampler: Sampler
    draws: Mapping[str, Chains]
    link: Transform | None
    inputs: Inputs | None

    def find(self, frame: pd.DataFrame) -> tuple[Prediction, pd.DataFrame]:
        """The prediction on the fitted rows, or on other rows if the inputs are named columns."""
        is_known = bool(self.sampler.fitted) and not self.sampler.unfitted
        run = self._run(frame, {}, None if is_known else self.inputs)
        shape = run.sites.value.shape
        if not shape or len(frame) in shape[:2]:
            return self._on_fitted(run, frame), frame
        found, errors = [], []
        for rows in complete_rows(frame, shape[0]):
            try:
                found.append((self._on_fitted(run, kept := frame.iloc[rows]), kept))
            except LsmjaxError as error:
                errors.append(error)
            if found and found[-1][0].explanation.response is not None:
                return found[-1]
        if found:
            return found[0]
        try:
            return self._on_others(run, frame), frame
        except LsmjaxError:
            if errors:
                raise errors[0] from None
            raise

    def _run(self, frame: pd.DataFrame, given: Mapping[str, Any], inputs: Inputs | None) -> Run:
        sampler = self.sampler
        named = arrays_of(frame[[name for name in sampler.unfitted if name in frame]])
        columns = {} if inputs is None else arrays_of(frame)
        values = {**sampler.fitted, **named, **given}
        return Run(sampler, shapes_of(dict(self.draws)), values, inputs, columns)

    def _on_fitted(self, run: Run, frame: pd.DataFrame) -> Prediction:
        if run.inputs is not self.inputs:
            run = self._run(frame, {}, self.inputs)
        checks.made_inputs(run)
        return Prediction.of(self._sliced(run, frame), frame, observed_input(run), self.link)

    def _on_others(self, fitted: Run, frame: pd.DataFrame) -> Prediction:
        count, observed = fitted.sites.value.shape[0], observed_input(fitted)
        if observed is not None and observed.values.shape[:1] not in ((count,), ()):
            raise _not_by_row(fitted, frame)
        by_row = {
            name: np.asarray(value)
            for name, value in self.sampler.fitted.items()
            if hasattr(value, "dtype") and value.shape[:1] == (count,)
        }
        named = arrays_of(
            frame[[n for n, value in by_row.items() if n in frame and value.ndim == 1]]
        )
        if not named and self.inputs is None:
            raise checks.other_rows_error(len(frame), count)
        spare = {
            name: np.repeat(value[:1] * (np.nan if value.dtype.kind == "f" else 1), len(frame), 0)
            for name, value in by_row.items()
            if name not in named
        }
        try:
            run = self._run(frame, named | spare, self.inputs)
        except LsmjaxError as error:
            raise checks.other_rows_error(len(frame), count) from error
        if len(frame) not in run.sites.value.shape[:2]:
            raise checks.other_rows_error(len(frame), count)
        sliced = self._sliced(run, frame)
        checks.stand_ins(sliced, spare, len(frame), count)
        prediction = Prediction.of(sliced, frame, observed_input(run), self.link)
        checks.other_rows(prediction, count)
        return prediction

    def _sliced(self, run: Run, frame: pd.DataFrame) -> Sliced:
        value = run.sites.value
        if len(frame) not in value.shape or len(value.shape) > 2:
            raise _not_by_row(run, frame)
        draw = checks.draw_at(run, self.draws, value.latents, 0)
        return Sliced(run, value.shape.index(len(frame)), draw, list(frame.columns), Renewal())


def _not_by_row(run: Run, frame: pd.DataFrame) -> LsmjaxError:
    return LsmjaxError(
        f"The model's {run.sites.name!r} has shape {run.sites.value.shape} for {len(frame)} rows, "
        "so its length does not follow the rows. It must hold one value for each row, or have "
        "shape (rows, outcomes)."
    )


def _by_labels(prediction: Prediction, draws: Mapping[str, Chains]) -> Mapping[str, Chains]:
    """Draws whose coordinates are a factor's levels, in the order in which the model reads them."""
    sliced, ordered = prediction.sliced, dict(draws)
    coordinates = {
        (name, axis): [str(label) for label in draws[name][dim].to_numpy().tolist()]
        for name in sliced.latents
        for axis, dim in enumerate(getattr(draws[name], "dims", ())[2:])
        if dim in draws[name].coords
        and not draws[name].indexes[dim].equals(pd.RangeIndex(draws[name].sizes[dim]))
    }
    for factor in prediction.explanation.rows.predictors.values() if coordinates else ():
        if not isinstance(factor, Factor):
            continue
        seen = {str(factor.levels[code]) for code in factor.observed}
        own = {key: labels for key, labels in coordinates.items() if seen <= set(labels)}
        probe = Renewal((factor.values,), only_looks=True)
        for name, axis, index in sliced.renewed(probe).slicer.renewed if own else ():
            if (labels := own.get((name, axis))) is None:
                continue
            places, order = {label: i for i, label in enumerate(labels)}, np.full(len(labels), -1)
            order[index] = np.array([places.get(str(x), -1) for x in factor.levels])[factor.values]
            order[order < 0] = np.setdiff1d(np.arange(len(labels)), order)
            dim = draws[name].dims[2 + axis]
            # The variables that share the dimension were reordered together.
            for other in (other for other in draws if dim in draws[other].dims):
                ordered[other] = ordered[other].sel({dim: draws[other][dim].to_numpy()[order]})
    return ordered
