"""Deciding which of the columns that recipes read become the variables of a grid.

A *recipe* is a small formula in the data's columns. Columns that are functions of one another, such
as `age` and `age_squared`, are one variable. The grid holds one of them as a predictor, and the
others are *derived* from it. Another column in which a user may ask about it is an *alias*.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array
from lsmjax.formulas.explain.candidates import CandidateColumns
from lsmjax.formulas.explain.dependencies import find_aliases, find_derived_columns
from lsmjax.model.origins import Alias
from lsmjax.model.recipes import Recipe, StepFunction, index_table
from lsmjax.model.rows import Columns, Factor, Predictor


@dataclasses.dataclass(frozen=True, eq=False)
class GridRows:
    """The rows of a grid, in the form that recipes read.

    Attributes:
        columns: The grid's columns, with factors as codes.
        derived_columns: The recipe of the values, or the codes, of each column that it may lack.
        level_numbers: The number that each level stands for, in numeric columns that are factors.
    """

    columns: Columns
    derived_columns: Mapping[str, Recipe] = dataclasses.field(default_factory=dict)
    level_numbers: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def count(self) -> int:
        """The number of rows."""
        return len(next(iter(self.columns.values())))

    def numbers(self, name: str) -> Array:
        """Return a column's numeric value in each row, deriving it if need be."""
        if name in self.level_numbers:
            return index_table(self.level_numbers[name], self.codes(name))
        if name in self.columns:
            return self.columns[name]
        return self.derived_columns[name].values(self)

    def codes(self, name: str) -> Array:
        """Return the position of each row's level in a factor, deriving it if need be."""
        if name in self.columns:
            return self.columns[name]
        return self.derived_columns[name].values(self).astype(np.int32)


@dataclasses.dataclass(frozen=True, eq=False)
class GridVariables:
    """The predictors of a grid, and how the other columns that recipes read follow from them.

    Attributes:
        predictors: The factors and covariates of the grid, in the frame's order.
        derived_columns: The recipe of each other column that is read.
        level_numbers: The number that each level stands for, in numeric columns that are factors.
        aliases: The other columns that a user may name in place of predictors.
    """

    predictors: Mapping[str, Predictor]
    derived_columns: Mapping[str, Recipe]
    level_numbers: Mapping[str, np.ndarray]
    aliases: Mapping[str, Alias]


def find_variables(
    data: CandidateColumns, recipes: Collection[Recipe], barred_names: Collection[str]
) -> GridVariables:
    """Decide the variables of the grid on which some recipes will be evaluated.

    Args:
        data: The columns.
        recipes: The recipes of all of a model's arrays.
        barred_names: Columns, such as the response, that are not brought in unless a recipe reads
            them.
    """
    columns_read, level_numbers, stepped_names = _read_columns(data, recipes)
    unread_names = [
        name for name in data.columns if name not in barred_names and name not in columns_read
    ]
    # The levels of a factor of steps are not those of its column, so it takes no part below.
    whole_columns = {name: columns_read[name] for name in columns_read if name not in stepped_names}
    derived_columns = find_derived_columns(data, whole_columns, unread_names)
    # Dummies may be derived from a factor that no recipe reads.
    added_names = {name for recipe in derived_columns.values() for name in recipe.factors}
    added_names -= columns_read.keys()

    predictors: dict[str, Predictor] = {}
    for name in data.columns:
        if name in added_names:
            predictors[name] = data.factor(name)
        elif name in columns_read and name not in derived_columns:
            predictors[name] = columns_read[name]

    whole_predictors = {name: predictors[name] for name in predictors if name not in stepped_names}
    spare_names = [name for name in (*unread_names, *derived_columns) if name not in added_names]
    aliases = find_aliases(data, whole_predictors, spare_names)
    for name in derived_columns:
        aliases[name] = _alias_of_derived_column(name, columns_read[name], aliases.get(name))
    return GridVariables(predictors, derived_columns, level_numbers, aliases)


def _read_columns(
    data: CandidateColumns, recipes: Collection[Recipe]
) -> tuple[dict[str, Predictor], dict[str, np.ndarray], set[str]]:
    """Make a factor or a covariate of each column that some recipes read, in the frame's order.

    Returns:
        Those predictors by name. Then, for each numeric column that became a factor, the number
        that each level stands for. Then the names of the columns that are read only through step
        functions, and so became factors of their steps.
    """
    names_read = {name for recipe in recipes for name in recipe.variables}
    factor_names = {name for recipe in recipes for name in recipe.factors}
    covariate_names = {name for recipe in recipes for name in recipe.covariates}
    predictors: dict[str, Predictor] = {}
    level_numbers = {}
    stepped_names = set()
    for name in data.columns:
        if name in factor_names:
            predictors[name] = data.factor(name)
            if data.is_numeric(name):
                level_numbers[name] = np.unique(data.numbers(name))
        elif name in covariate_names:
            predictors[name] = data.covariate(name)
        elif name in names_read:
            steps = [steps for recipe in recipes for steps in recipe.steps if steps.name == name]
            predictors[name], level_numbers[name] = _factor_of_steps(data, name, steps)
            stepped_names.add(name)
    return predictors, level_numbers, stepped_names


def _factor_of_steps(
    data: CandidateColumns, name: str, step_functions: Sequence[StepFunction]
) -> tuple[Factor, np.ndarray]:
    """Cut a covariate wherever any of its step functions jumps.

    Returns:
        A factor whose levels are the intervals that the data span, and the least value in each.
    """
    lows = np.unique(np.concatenate([steps.lows for steps in step_functions]))
    codes = (np.searchsorted(lows, data.numbers(name), side="right") - 1).astype(np.int32)
    ranges = data.columns[name].groupby(codes).agg(["min", "max"])
    ends = zip(ranges["min"].tolist(), ranges["max"].tolist(), strict=True)
    levels = tuple(pd.Interval(low, high, closed="both") for low, high in ends)
    return Factor(levels, codes), lows


def _alias_of_derived_column(name: str, column: Predictor, alias: Alias | None) -> Alias:
    """Let a user name a derived column, which the model reads itself.

    Args:
        name: The column's name.
        column: The column as the model reads it.
        alias: How it gives one of the predictors, if it does. It replaces that predictor only if it
            does so alone, and as the same kind of variable that the model reads it as.
    """
    replaced_predictors: Mapping[str, Recipe] = {}
    if alias is not None:
        is_same_kind = type(alias.predictors[name]) is type(column)
        if is_same_kind and len(alias.predictors) == 1:
            replaced_predictors = alias.replaced_predictors
    return Alias({name: column}, replaced_predictors, is_read_by_model=True)
