"""Population means of a Bambi model, which integrate over its group-specific effects.

Bambi's effects are independent and normal, with mean 0. So in one row, a new group's effects add up
to a normal variable whose variance is the sum of (x * sd)^2, over the columns x that they multiply.
The model is widened with the SDs as parameters, and with a linear predictor for each x * sd.

A model with several linear predictors, such as one for each class, has one such normal variable for
each. These variables are called channels.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.extend import (
    Draws,
    LinearPredictor,
    LsmjaxError,
    Model,
    Rows,
    Terms,
    check_entries,
    intercept_terms,
)
from lsmjax.population.interface import Population
from lsmjax.population.new_groups import WidenedModel, group_names, select_random_terms
from lsmjax.population.notes import (
    RESIDUAL_INTEGRATED_NOTE,
    RESIDUAL_NOT_INTEGRATED_NOTE,
    population_note,
)
from lsmjax.population.quadrature import residual_sd_draws
from lsmjax.readers.draw_matrices import Chains, join_draws, side_by_side
from lsmjax_adapters.bambi.families import MEDIANS_NOTE
from lsmjax_adapters.bambi.term_columns import (
    ResponseAxes,
    chain_and_draw_counts,
    merge_predictors,
    read_effect_columns,
    rebuild_terms,
    variable_name_of,
)

GROUPS_AT_ZERO_NOTE = "Group-specific effects are set to zero"


@dataclasses.dataclass(frozen=True, eq=False)
class GroupSpecificTerm:
    """One group-specific term, such as `(x | g)`, as it acts in a new group.

    Attributes:
        variable: The name of the draws of its fitted groups' effects.
        groups: The names of the variables that define its groups.
        codes: The number of each fitted row's group.
        design: The columns that its effects multiply, their predictors in the fitted rows, and the
            draws of each column's SD (one for each class, if there are classes). If those cannot
            be had, it is the message of the error to raise when they are needed.
        channel: The first channel that it adds to. With classes, it adds to one for each.
    """

    variable: str
    groups: frozenset[str]
    codes: np.ndarray
    design: tuple[Terms, Rows, Draws] | str
    channel: int = 0


def read_group_terms(
    parameter: Any, posterior: Mapping[str, Chains], response_axes: ResponseAxes
) -> tuple[GroupSpecificTerm, ...]:
    """Read the group-specific terms of a parameter that has a formula."""
    group_terms = []
    for term in parameter.group_specific_terms.values():
        design: tuple[Terms, Rows, Draws] | str
        try:
            design = _read_columns_and_sds(term, parameter.design.data, posterior, response_axes)
        except LsmjaxError as error:  # Means without integrate= do not need it.
            design = str(error)
        groups = frozenset(term.term.factor.var_names)
        codes = np.array(term.group_index)
        group_terms.append(GroupSpecificTerm(variable_name_of(term), groups, codes, design))
    return tuple(group_terms)


def _read_columns_and_sds(
    term: Any, data: pd.DataFrame, posterior: Mapping[str, Chains], response_axes: ResponseAxes
) -> tuple[Terms, Rows, Draws]:
    """Read what is needed to integrate over one group-specific term.

    Args:
        term: Bambi's term.
        data: The fitted rows.
        posterior: The draws of the model's variables.
        response_axes: The classes of a categorical response.

    Returns:
        The columns that its effects multiply, their predictors, and the draws of their SDs.
    """
    prior = term.prior
    mean = prior.args.get("mu", 0)
    is_centred_normal = prior.name == "Normal" and not _is_prior(mean) and not np.any(mean)
    if not is_centred_normal or "tau" in prior.args:
        raise LsmjaxError(
            f"The effects {term.name!r} have the prior {term.prior}. For a Bambi model, lsmjax "
            "integrates over normal effects with mean 0 and an SD called sigma."
        )
    columns = read_effect_columns(term, data)
    sd = prior.args.get("sigma", 1)
    if _is_prior(sd):
        sd_draws = columns.ordered_draws(posterior, response_axes)
    else:
        shape = [len(labels) for labels in (*columns.axis_labels, *response_axes.values())]
        sd_draws = np.broadcast_to(sd, (*chain_and_draw_counts(posterior), *shape))
    terms, rows = rebuild_terms([columns], data, term.name)
    return terms, rows, side_by_side({columns.variable: sd_draws})


def _is_prior(argument: Any) -> bool:
    """Tell whether an argument of a prior has a prior of its own, rather than a fixed value."""
    return hasattr(argument, "args")


@dataclasses.dataclass(frozen=True, eq=False)
class GroupSpecificPopulation(Population):
    """The distribution of a Bambi model's group-specific effects, which serves `integrate=`.

    Attributes:
        group_terms: The model's group-specific terms.
        channel_loadings: The multiple of each channel in each of the model's linear predictors, of
            shape (channels, linear predictors).
    """

    group_terms: tuple[GroupSpecificTerm, ...]
    channel_loadings: np.ndarray

    def integrate(self, model: Model, groups: Sequence[str]) -> Model:
        """Return the model of the mean over new groups and a transformed response's errors."""
        selected_terms = select_random_terms(self.group_terms, groups)
        integrated_terms = list(selected_terms)
        notes = [population_note(group_names(selected_terms))]
        residual_sd = residual_sd_draws(model)
        if residual_sd is not None:
            integrated_terms.append(_residual_as_group_term(residual_sd, model.rows.count))
            notes.append(RESIDUAL_INTEGRATED_NOTE)
        elif model.tran is not None:
            notes.append(RESIDUAL_NOT_INTEGRATED_NOTE)
        integrated = _widen(model, integrated_terms).integrate(model, self.channel_loadings)
        notes += integrated.notes
        for note in model.notes:
            if note not in (GROUPS_AT_ZERO_NOTE, MEDIANS_NOTE):
                notes.append(note)
            elif note == GROUPS_AT_ZERO_NOTE and len(selected_terms) < len(self.group_terms):
                notes.append("The other group-specific effects are set to zero")
        return dataclasses.replace(integrated, notes=tuple(notes))


def _residual_as_group_term(sd_draws: np.ndarray, row_count: int) -> GroupSpecificTerm:
    """Describe the residual as a random intercept, with a group for each row."""
    design = (intercept_terms("sigma"), Rows({}, row_count), side_by_side({"sigma": sd_draws}))
    return GroupSpecificTerm("sigma", frozenset(), np.arange(row_count), design)


def _widen(model: Model, group_terms: Sequence[GroupSpecificTerm]) -> WidenedModel:
    """Add to a model a parameter for each SD of some terms, and a linear predictor x * sd."""
    terms, original_loadings = _without_fitted_effects(model, group_terms)
    rows = model.rows
    names = list(model.parameters.names)
    assert model.uncertainty is not None
    draws = [model.uncertainty.as_draws("Integration over a Bambi model's groups")]
    column_of_sd = []
    channel_of_sd = []
    for group_term in group_terms:
        if isinstance(group_term.design, str):
            raise LsmjaxError(group_term.design)
        effect_terms, effect_rows, sd_draws = group_term.design
        class_count = sd_draws.width // len(effect_terms.names)
        for column, name in enumerate(effect_terms.names):
            for class_number in range(class_count):
                column_of_sd.append(len(terms.names) + column)
                channel_of_sd.append(group_term.channel + class_number)
                names.append(f"{name}[{class_number}]" if class_count > 1 else name)
        terms = terms.beside(effect_terms)
        rows = merge_predictors(rows, effect_rows)
        draws.append(sd_draws)

    predictor_count, column_count, parameter_count = original_loadings.shape
    sd_count = len(column_of_sd)
    check_entries((predictor_count + sd_count) * len(terms.names) * len(names), "The loadings")
    padding = [(0, sd_count), (0, len(terms.names) - column_count), (0, sd_count)]
    loadings = np.pad(original_loadings, padding)
    sd_numbers = np.arange(sd_count)
    loadings[predictor_count + sd_numbers, column_of_sd, parameter_count + sd_numbers] = 1
    return WidenedModel(
        terms, rows, loadings, np.array(channel_of_sd), tuple(names), join_draws(draws)
    )


def _without_fitted_effects(
    model: Model, group_terms: Sequence[GroupSpecificTerm]
) -> tuple[Terms, np.ndarray]:
    """Drop the columns of some terms' fitted groups, which a model has under `group_effects=True`.

    Returns:
        The remaining design, and its loadings, of shape (linear predictors, columns, parameters).
    """
    predictor = model.predictor
    assert isinstance(predictor, LinearPredictor)
    names = predictor.terms.names
    prefixes = tuple(f"{group_term.variable}[" for group_term in group_terms)
    kept_columns = [column for column, name in enumerate(names) if not name.startswith(prefixes)]
    # Two parameters' designs may share a name, so the columns are selected by their numbers.
    numbered = Terms(predictor.terms.terms, tuple(str(column) for column in range(len(names))))
    selected = numbered.select([str(column) for column in kept_columns])
    terms = Terms(selected.terms, tuple(names[column] for column in kept_columns))
    if predictor.loadings is not None:
        return terms, predictor.loadings[:, kept_columns]
    is_parameter_of_column = np.array(kept_columns)[:, None] == np.arange(len(names))
    return terms, is_parameter_of_column.astype(float)[None]
