"""Pieces that cannot be run on new rows, such as `zscore(x)`, explained from their values."""

import ast
import dataclasses
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.explain.data import Data
from lsmjax.formulas.explain.explanation import Input, UnexplainedError, explain
from lsmjax.formulas.explain.variables import GridRows
from lsmjax.formulas.piece import Piece
from lsmjax.formulas.reading import Reading, Source
from lsmjax.formulas.syntax import mentioned
from lsmjax.model.recipes import Curve, Lookup, Recipe, Steps, Sum, take
from lsmjax.model.rows import Columns, Covariate, Factor, Predictor


@dataclasses.dataclass(frozen=True, eq=False)
class RecipeForm:
    """Some recipes as the columns of a matrix.

    Attributes:
        follows: As in `GridRows`.
        level_numbers: As in `GridRows`.
        recoded: For a factor whose levels the recipes order otherwise, their code of each level.
    """

    recipes: tuple[Recipe, ...]
    follows: Mapping[str, Recipe]
    level_numbers: Mapping[str, np.ndarray]
    recoded: Mapping[str, np.ndarray]

    def __call__(self, columns: Columns) -> Array:
        rows, xp = self.rows(columns), namespace(*columns.values())
        return xp.stack([recipe.values(rows) for recipe in self.recipes], axis=1)

    def reads(self, name: str) -> bool:
        """Whether a recipe reads this column, or one that follows it."""
        pending = [other for recipe in self.recipes for other in recipe.variables]
        for other in pending:
            pending += self.follows[other].variables if other in self.follows else ()
        return name in pending

    def rows(self, columns: Columns) -> GridRows:
        """The columns as the recipes read them."""
        recoded = {name: take(codes, columns[name]) for name, codes in self.recoded.items()}
        return GridRows({**columns, **recoded}, self.follows, self.level_numbers)


@dataclasses.dataclass(frozen=True, eq=False)
class Unshown:
    """Finds the rows at which the data do not show the value of one of a form's recipes."""

    form: RecipeForm

    def __call__(self, columns: Columns) -> np.ndarray:
        rows = self.form.rows(columns)
        return np.logical_or.reduce([recipe.unknown(rows) for recipe in self.form.recipes])


def explained(
    piece: Piece, values: np.ndarray, source: Source, predictors: dict[str, Predictor]
) -> tuple[Reading, list[str]]:
    """A piece's reading, and the lines that say what was found. `predictors` gains what it needs.

    The columns that it mentions are tried first, then those of the formula, then all.
    """
    table = source.table
    choices = (
        [name for name in mentioned(piece.proper) if name in table.names],
        list(predictors),
        [name for name in table.names if name not in re.split(r"[^\w ]+", source.response)],
    )
    cause = "it has no value for each row of the data"
    for names in filter(None, choices):
        frame = table.frame(names, source.used)
        if len(frame) != len(values):
            continue
        try:
            return reading_in(frame, piece, values, predictors)
        except UnexplainedError as error:
            cause = str(error).partition(f"{piece.label}: ")[2].partition(". ")[0].rstrip(".") or (
                "it is no simple function of the columns"
            )
    raise LsmjaxError(
        f"The term {piece.label} cannot be rebuilt on new rows. It depends on other rows or on "
        f"something outside the data, and its values do not show how: {cause}. Compute it as a "
        "column of the data, and refit; make any function that it names visible where you call "
        "lsmjax; or, if a column was changed or removed after the fit, pass the original as data=."
    )


def reading_in(
    frame: pd.DataFrame, piece: Piece, values: np.ndarray, predictors: dict[str, Predictor]
) -> tuple[Reading, list[str]]:
    """As `explained`, by the columns of one frame."""
    data, is_factor = Data(frame), piece.levels is not None
    name = piece.proper.id if isinstance(piece.proper, ast.Name) else None
    found = explain([Input(piece.label, values, name, is_factor)], frame).recipes[0]
    recipes = tuple(_of_a_covariate(r, data, predictors, is_factor) for r in found)
    labels = {name for recipe in recipes for name in recipe.factors}
    names = tuple(dict.fromkeys(name for recipe in recipes for name in recipe.variables))
    if not names or any(isinstance(predictors.get(name), Covariate) for name in labels):
        raise UnexplainedError(piece.label)
    level_numbers, recoded = {}, {}
    for name in names:
        if name not in predictors:
            predictors[name] = data.factor(name) if name in labels else data.covariate(name)
        if isinstance(factor := predictors[name], Factor):
            recoded[name] = np.zeros(len(factor.levels), dtype=np.int32)
            recoded[name][factor.values] = data.codes(name)
            if data.is_numeric(name):
                level_numbers[name] = np.unique(data.numbers(name))
    form = RecipeForm(recipes, {}, level_numbers, recoded)
    levels = None if piece.levels is None else tuple(range(len(piece.levels)))
    lines = [f"{piece.label} = {', '.join(map(str, recipes))}"]
    return Reading(names, form, levels, True, Unshown(form)), lines


def _of_a_covariate(
    recipe: Recipe, data: Data, predictors: Mapping[str, Predictor], is_factor: bool
) -> Recipe:
    """A table over a covariate's values as a line or as steps, so that it stays a covariate."""
    if not isinstance(recipe, Lookup) or len(recipe.names) > 1:
        return recipe
    (name,), heights = recipe.names, recipe.table
    if not isinstance(predictors.get(name), Covariate):
        return recipe
    x = np.unique(data.numbers(name))
    if not is_factor and len(x) == 2 and not np.isin(heights, (0, 1)).all():
        slope = float((heights[1] - heights[0]) / (x[1] - x[0]))
        return Sum(float(heights[0] - slope * x[0]), ((slope, Curve(name)),))
    starts = np.flatnonzero(np.diff(heights, prepend=np.nan) != 0)
    if not is_factor and len(starts) == len(x) > 2:  # As of ranks: nothing lies in between.
        return recipe
    return Steps(name, x[starts], x[np.append(starts[1:], len(x)) - 1], heights[starts])


def is_smooth(reading: Reading, covariates: Sequence[str]) -> bool:
    """Whether an explained piece varies smoothly with these covariates, and reads no others."""
    assert isinstance(reading.form, RecipeForm)
    recipes = reading.form.recipes
    smooth = {name for recipe in recipes for name in recipe.covariates}
    return smooth == set(covariates) and not any(recipe.steps for recipe in recipes)
