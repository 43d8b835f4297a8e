"""Working out a piece of a formula from its values, when it cannot be run on new rows.

A *piece* is one of the expressions that a term multiplies. One such as `zscore(x)` depends on all
the rows, so running it on a grid would be wrong. But its values at the fit show that it is, say,
`(x - 5.2) / 1.9`. Such a formula in the data's columns is a *recipe*, and `explain` finds it.
"""

import ast
import dataclasses
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.explain.candidates import CandidateColumns
from lsmjax.formulas.explain.explanation import explain
from lsmjax.formulas.explain.inputs import GENERAL_CAUSE, Input, UnexplainedError
from lsmjax.formulas.explain.variables import GridRows
from lsmjax.formulas.layout import Piece
from lsmjax.formulas.piece_functions import FormulaData, PieceFunction, level_positions
from lsmjax.formulas.syntax import possible_column_names
from lsmjax.model.recipes import Curve, Lookup, Recipe, StepFunction, Sum, index_table
from lsmjax.model.rows import Columns, Covariate, Factor, Predictor


@dataclasses.dataclass(frozen=True, eq=False)
class RecipeEvaluator:
    """A function from the predictors' columns to a matrix that has one column for each recipe.

    Attributes:
        recipes: The recipes.
        derived_columns: For each column that the recipes read and a grid may lack, the recipe that
            computes it from other columns.
        level_numbers: For each numeric column that is a factor, the number of each level.
        recodings: For a factor whose levels the recipes may order otherwise than the model does,
            the recipes' code for each of the model's levels.
    """

    recipes: tuple[Recipe, ...]
    derived_columns: Mapping[str, Recipe]
    level_numbers: Mapping[str, np.ndarray]
    recodings: Mapping[str, np.ndarray]

    def __call__(self, columns: Columns) -> Array:
        rows = self.grid_rows(columns)
        xp = namespace(*columns.values())
        return xp.stack([recipe.values(rows) for recipe in self.recipes], axis=1)

    def reads(self, name: str) -> bool:
        """Tell whether any recipe reads a column, directly or through a derived column."""
        pending = [variable for recipe in self.recipes for variable in recipe.variables]
        while pending:
            variable = pending.pop()
            if variable == name:
                return True
            if variable in self.derived_columns:
                pending += self.derived_columns[variable].variables
        return False

    def grid_rows(self, columns: Columns) -> GridRows:
        """Wrap the predictors' columns in the object that recipes read."""
        recoded = {
            name: index_table(codes, columns[name]) for name, codes in self.recodings.items()
        }
        return GridRows({**columns, **recoded}, self.derived_columns, self.level_numbers)


@dataclasses.dataclass(frozen=True, eq=False)
class UndeterminedRows:
    """A function that marks the rows at which the fitted data do not determine some recipe.

    Attributes:
        evaluator: It holds the recipes.
    """

    evaluator: RecipeEvaluator

    def __call__(self, columns: Columns) -> np.ndarray:
        rows = self.evaluator.grid_rows(columns)
        return np.logical_or.reduce(
            [recipe.undetermined_rows(rows) for recipe in self.evaluator.recipes]
        )


class InferredPiece(NamedTuple):
    """A piece as it was worked out from its values.

    Attributes:
        function: The piece as a function of predictors.
        recipes: The recipe of each of its columns.
    """

    function: PieceFunction
    recipes: tuple[Recipe, ...]


def infer_piece(
    piece: Piece, values: np.ndarray, data: FormulaData, predictors: dict[str, Predictor]
) -> InferredPiece:
    """Work out how the data made a piece's values, or raise an error that says why that fails.

    The columns that the piece mentions are tried first, then those of the whole formula, and then
    all but the response.

    Args:
        piece: The piece.
        values: Its values at the fit, of shape (rows used, width).
        data: The data of the fit.
        predictors: The formula's predictors. Any others that the piece needs are added.
    """
    table = data.table
    response_words = re.split(r"[^\w ]+", data.response)
    column_sets = (
        [name for name in possible_column_names(piece.proper) if name in table.names],
        list(predictors),
        [name for name in table.names if name not in response_words],
    )
    cause = "it has no value for each row of the data"
    for names in column_sets:
        if not names:
            continue
        frame = table.frame(names, data.used_rows)
        if len(frame) != len(values):
            continue
        try:
            return infer_piece_from_frame(piece, values, frame, predictors)
        except UnexplainedError as error:
            cause = error.cause
    raise LsmjaxError(
        f"The term {piece.label} cannot be rebuilt on new rows. It depends on other rows or on "
        f"something outside the data, and its values do not show how: {cause}. Compute it as a "
        "column of the data, and refit; make any function that it names visible where you call "
        "lsmjax; or, if a column was changed or removed after the fit, pass the original as data=."
    )


def infer_piece_from_frame(
    piece: Piece, values: np.ndarray, frame: pd.DataFrame, predictors: dict[str, Predictor]
) -> InferredPiece:
    """Work out how one frame's columns made a piece's values, or raise an `UnexplainedError`.

    Args:
        piece: The piece.
        values: Its values at the fit, of shape (rows used, width).
        frame: The columns that may explain them, in those rows.
        predictors: The formula's predictors. Any others that the piece needs are added.
    """
    data = CandidateColumns(frame)
    is_categorical = piece.levels is not None
    namesake = piece.proper.id if isinstance(piece.proper, ast.Name) else None
    explanation = explain([Input(piece.label, values, namesake, as_labels=is_categorical)], frame)
    recipes = tuple(
        _keep_covariate(recipe, data, predictors, is_categorical=is_categorical)
        for recipe in explanation.recipes[0]
    )

    names = tuple(dict.fromkeys(name for recipe in recipes for name in recipe.variables))
    factor_names = {name for recipe in recipes for name in recipe.factors}
    needs_covariate_as_factor = any(
        isinstance(predictors.get(name), Covariate) for name in factor_names
    )
    if not names or needs_covariate_as_factor:
        raise UnexplainedError(piece.label, cause=GENERAL_CAUSE)
    for name in names:
        if name in predictors:
            continue
        if name in factor_names:
            predictors[name] = data.factor(name)
        else:
            predictors[name] = data.covariate(name)

    evaluator = _make_evaluator(recipes, {name: predictors[name] for name in names}, data)
    function = PieceFunction(
        names,
        evaluator,
        level_positions(piece),
        is_traceable=True,
        doubts=UndeterminedRows(evaluator),
    )
    return InferredPiece(function, recipes)


def _make_evaluator(
    recipes: tuple[Recipe, ...], predictors: Mapping[str, Predictor], data: CandidateColumns
) -> RecipeEvaluator:
    """Let recipes that were found in `data` read the model's predictors, whose codes may differ."""
    level_numbers = {}
    recodings = {}
    for name, predictor in predictors.items():
        if not isinstance(predictor, Factor):
            continue
        recodings[name] = np.zeros(len(predictor.levels), dtype=np.int32)
        recodings[name][predictor.values] = data.codes(name)
        if data.is_numeric(name):
            level_numbers[name] = np.unique(data.numbers(name))
    return RecipeEvaluator(recipes, {}, level_numbers, recodings)


def _keep_covariate(
    recipe: Recipe,
    data: CandidateColumns,
    predictors: Mapping[str, Predictor],
    *,
    is_categorical: bool,
) -> Recipe:
    """Rewrite a table over a covariate's values as a line or as steps, so that it stays one.

    Args:
        recipe: Any recipe. Only a look-up table in one of the formula's covariates is changed.
        data: The columns in which it was found.
        predictors: The formula's predictors.
        is_categorical: Whether the recipe gives the levels of a categorical piece.
    """
    if not isinstance(recipe, Lookup) or len(recipe.names) > 1:
        return recipe
    (name,) = recipe.names
    if not isinstance(predictors.get(name), Covariate):
        return recipe
    x = np.unique(data.numbers(name))
    heights = recipe.table

    is_line = not is_categorical and len(x) == 2 and not np.isin(heights, (0, 1)).all()
    if is_line:
        slope = float((heights[1] - heights[0]) / (x[1] - x[0]))
        return Sum(float(heights[0] - slope * x[0]), ((slope, Curve(name)),))

    starts = np.flatnonzero(np.diff(heights, prepend=np.nan) != 0)
    changes_at_every_value = len(starts) == len(x) > 2
    if changes_at_every_value and not is_categorical:  # As with ranks, nothing lies in between.
        return recipe
    ends = np.append(starts[1:], len(x)) - 1
    return StepFunction(name, x[starts], x[ends], heights[starts])
