"""What a user must be told of how a sampler's model was read from the data's rows."""

import numpy as np

from lsmjax.engine.errors import listing, warn
from lsmjax.model.recipes import Lookup
from lsmjax.tracing.graph import ancestors, source_names
from lsmjax.tracing.sampler.fit_checks import checked_deterministics
from lsmjax.tracing.sampler.fitted_rows import FittedRows
from lsmjax.tracing.sampler.prediction import TracedPrediction


def notes_on_rows(fitted: FittedRows) -> list[str]:
    """Return the notes on responses that are masked or missing, and on imputed predictors."""
    notes = []
    weights = fitted.prediction.sliced.layout.weights
    if weights is not None and not weights.all():
        notes.append(
            f"The response is masked or missing in {int((weights == 0).sum())} of the "
            f"{len(weights)} rows, which have no weight in the grid"
        )
    imputed_names = [
        name
        for name in fitted.imputed_names
        if name in fitted.prediction.explanation.rows.predictors
    ]
    if imputed_names:
        notes.append(
            f"The model imputes some values of {listing(imputed_names)}; the grid takes those rows "
            "to be like the observed ones, at their mean or in their proportions"
        )
    return notes


def warn_of_assumed_codings(prediction: TracedPrediction) -> None:
    """Warn if the model got columns by name in place of the fit's arguments, and show their coding.

    There is no need if a deterministic that the draws hold has vouched for them.
    """
    sliced = prediction.sliced
    traced = sliced.traced
    vouched_names: set[str | None] = set()
    for node in checked_deterministics(traced, prediction.explanation.count).values():
        vouched_names.update(source.name for source in ancestors([node]))
    names_read = {name for leaf in sliced.slicer.leaves for name in source_names(leaf.node)}
    codings = []
    for name in traced.sampler.unfitted:
        if name in names_read and name not in vouched_names and name not in traced.user_inputs:
            codings.append(_describe_coding(prediction, name))
    if codings:
        warn(
            "The arguments of the fit are not known, so their coding is assumed: "
            f"{'; '.join(codings)}. If the fit coded or scaled them otherwise, the results are "
            "wrong. To give them, pass model=functools.partial(model, *arguments)."
        )


def _describe_coding(prediction: TracedPrediction, name: str) -> str:
    """Say what the argument that is named after a column was given: its codes, or its numbers."""
    factor = prediction.explanation.rows.predictors.get(name)
    levels = getattr(factor, "levels", None)
    if factor is None or levels is None or name in prediction.explanation.variables.level_numbers:
        return f"{name} as it is in the data"
    codes = np.full(len(levels), np.nan)
    codes[factor.values] = prediction.sliced.traced.inputs[name]
    return str(Lookup((name,), (levels,), codes))
