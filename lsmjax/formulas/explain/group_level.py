"""Predictors that a model is given once for each group, as in `baseline[subject]`.

A table by county should show each county at its own level of uranium, and a table by floor should
average over the counties as they are. So such a predictor *follows* its group, until a user names
one of the groups' predictors. But if the grid has a variable that is constant within the groups,
such as the arm of a trial, its means must be adjusted, and the predictors are in the grid from the
start.

A *recipe* is a small formula in the data's columns.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from lsmjax.formulas.explain.candidates import CandidateColumns
from lsmjax.formulas.explain.indices import is_set_by_design
from lsmjax.formulas.explain.inputs import Input, SplitInputs
from lsmjax.formulas.explain.subsets import group_index_of
from lsmjax.formulas.explain.target import TargetArray
from lsmjax.formulas.explain.variables import GridVariables
from lsmjax.model.origins import Alias
from lsmjax.model.recipes import Recipe, TableEntry
from lsmjax.model.rows import Predictor


@dataclasses.dataclass(frozen=True, eq=False)
class Grouping:
    """One index of groups, with the arrays that have an entry for each of its groups.

    Attributes:
        rows: The numbers of the data's rows that belong to a group.
        codes: The group of each of those rows.
        recipe: The recipe of the index.
        labels: The labels of the arrays.
    """

    rows: np.ndarray
    codes: np.ndarray
    recipe: Recipe
    labels: list[str]

    def is_constant_within(self, values: np.ndarray) -> bool:
        """Tell whether something with a value in each of the data's rows has one in each group."""
        return bool((self._by_group(values)[self.codes] == values[self.rows]).all())

    def own_values(self, values: np.ndarray) -> Recipe:
        """Return the recipe that gives each group its own value, from one in each of its rows."""
        return TableEntry(self.recipe, self._by_group(values))

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        table = np.full(self.codes.max() + 1, np.nan)
        table[self.codes] = values[self.rows]
        return table


def find_groupings(split: SplitInputs, recipes: Mapping[str, Recipe]) -> list[Grouping]:
    """List the indices by which a model's arrays are grouped, if they have recipes."""
    labels_by_index: dict[Input, list[str]] = {}
    for label, column in split.columns.items():
        index = group_index_of(column)
        if index is not None:
            labels_by_index.setdefault(index, []).append(label)
    groupings = []
    for index, labels in labels_by_index.items():
        (index_label,) = split.labels_by_input[index]
        if index_label in recipes:
            rows = np.flatnonzero(split.columns[index_label].is_known)
            codes = index.values[rows].astype(int)
            groupings.append(Grouping(rows, codes, recipes[index_label], labels))
    return groupings


def recipes_by_group(
    grouping: Grouping, split: SplitInputs, data: CandidateColumns, recipes: Mapping[str, Recipe]
) -> dict[str, Recipe]:
    """Return, by label, the recipes of the grouped arrays that just keep each group's own value.

    Those are the arrays that no other column explains, and one that holds the amount at each level
    of a factor, such as its dose.
    """
    names = {
        name for label in grouping.labels if label in recipes for name in recipes[label].variables
    }
    is_amount = False
    if len(names) == 1 and len(grouping.rows) == data.count:
        (name,) = names
        index = TargetArray(data, grouping.codes, as_labels=True)
        other_names = {
            other_name for recipe in recipes.values() for other_name in recipe.variables
        } - {name, *grouping.recipe.variables}
        needs_adjusting = any(
            grouping.is_constant_within(data.codes(other_name)) for other_name in other_names
        )
        is_amount = data.is_numeric(name) and is_set_by_design(index, name) and not needs_adjusting

    by_group = {}
    for label in grouping.labels:
        recipe = recipes.get(label)
        reads_the_group = recipe is not None and not set(recipe.variables).isdisjoint(
            grouping.recipe.variables
        )
        if recipe is None or reads_the_group or (is_amount and recipe.variables):
            by_group[label] = grouping.own_values(split.columns[label].values)
    return by_group


def let_predictors_follow(
    grouping: Grouping, variables: GridVariables, recipes: Mapping[str, Recipe]
) -> GridVariables:
    """Take a grouping's predictors out of the grid, unless some variable needs adjusting for them.

    Args:
        grouping: The groups.
        variables: The grid's variables so far.
        recipes: The recipes of all the model's arrays, by label.
    """
    names_read_by_row = {
        name
        for label, recipe in recipes.items()
        if label not in grouping.labels
        for name in recipe.variables
    }
    group_level: dict[str, Predictor] = {
        name: predictor
        for name, predictor in variables.predictors.items()
        if name not in grouping.recipe.variables and grouping.is_constant_within(predictor.values)
    }
    covers_all_rows = all(len(grouping.rows) == len(p.values) for p in group_level.values())
    needs_adjusting = any(
        name in names_read_by_row and len(pd.unique(predictor.values)) > 1
        for name, predictor in group_level.items()
    )
    followers = {name: group_level[name] for name in group_level if name not in names_read_by_row}
    if needs_adjusting or not covers_all_rows:
        return variables
    own_values = {name: grouping.own_values(followers[name].values) for name in followers}
    # Naming any one of them brings them all into the grid.
    all_followers = Alias(followers, {}, is_read_by_model=True)
    return dataclasses.replace(
        variables,
        predictors={name: p for name, p in variables.predictors.items() if name not in followers},
        derived_columns={**variables.derived_columns, **own_values},
        aliases={**variables.aliases, **dict.fromkeys(followers, all_followers)},
    )
