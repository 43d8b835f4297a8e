"""What a user must be told of how a sampler's model was read from the data's rows."""

import numpy as np

from lsmjax.engine.errors import listing, warn
from lsmjax.model.recipes import Lookup, Recipe, TableEntry
from lsmjax.population.quadrature import is_nested_in
from lsmjax.tracing.graph import ancestors, source_names
from lsmjax.tracing.sampler.fit_checks import checked_deterministics
from lsmjax.tracing.sampler.fitted_rows import FittedRows
from lsmjax.tracing.sampler.prediction import TracedPrediction

_MOST_LEVELS_SHOWN = 8
# An array with a value for each of this many groups, or more, is taken for a measurement on them.
_FEWEST_MEASURED_GROUPS = 5


def notes_on_rows(fitted: FittedRows) -> list[str]:
    """Return the notes on masked responses, and on predictors that are imputed or missing."""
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
    return notes + _notes_on_unmatched_measurements(fitted.prediction)


def _notes_on_unmatched_measurements(prediction: TracedPrediction) -> list[str]:
    """Return a note on each array that only its group explains, if means would be adjusted for it.

    They would if the groups are nested in another variable, as subjects are in arms.
    """
    explanation = prediction.explanation
    predictors = explanation.rows.predictors
    # A variable that follows its group is not in the grid until it is named.
    variables = [*predictors.values()]
    for name in explanation.variables.derived_columns:
        variables += explanation.variables.aliases[name].predictors.values()
    notes = []
    for leaf, recipes in zip(prediction.sliced.slicer.leaves, explanation.recipes, strict=True):
        for recipe in filter(_is_measurement_by_group, recipes):
            group = predictors.get(recipe.factors[0])
            if group is not None and any(
                variable is not group and is_nested_in(group.values, variable.values)
                for variable in variables
            ):
                notes.append(
                    f"The model's {' and '.join(source_names(leaf.node)) or 'unnamed array'} is no "
                    f"column of the data, so each {recipe.factors[0]} keeps its own value; add it "
                    "as a column to adjust for it"
                )
    return list(dict.fromkeys(notes))


def _is_measurement_by_group(recipe: Recipe) -> bool:
    if not isinstance(recipe, Lookup | TableEntry) or len(recipe.factors) != 1:
        return False
    values = np.unique(recipe.table[~np.isnan(recipe.table)])
    are_codes = bool((np.diff(values) == 1).all())
    return len(values) >= _FEWEST_MEASURED_GROUPS and not are_codes


def warn_of_numbers_by_site(fitted: FittedRows) -> None:
    """Warn if each of many observed sites takes one number from an array, as `baseline[i]` does.

    Such a number has no rows, so it keeps its fitted value, and no mean is adjusted for it.
    """
    sliced = fitted.prediction.sliced
    likelihood = sliced.traced.sites.likelihood
    site_count = 0 if likelihood is None else len(likelihood.site_sizes)
    if site_count < _FEWEST_MEASURED_GROUPS:
        return
    whole_data = [
        target.node for target in sliced.program if target.axis is None and not target.node.latents
    ]
    names = {
        source.name
        for source in ancestors(whole_data)
        if source.name and source.shape[:1] == (site_count,)
    }
    if names:
        warn(
            f"Each observed site takes its own entry of {listing(sorted(names))}, which keeps that "
            "value on a grid. To make it a predictor, repeat it for each of the site's rows, or "
            "write one site for all the rows."
        )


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
    codes = np.asarray(prediction.sliced.traced.inputs[name]).tolist()
    code_of_level = dict(sorted(zip(factor.values.tolist(), codes, strict=False)))
    pairs = [f"{levels[level]}: {code}" for level, code in code_of_level.items()]
    if len(pairs) > _MOST_LEVELS_SHOWN:
        pairs[_MOST_LEVELS_SHOWN:] = ["..."]
    return f"{name} as {{{', '.join(pairs)}}}"
