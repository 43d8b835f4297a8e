"""Finding which column a fit's observed values came from, and by which transformation.

A *recipe* is a small formula in the data's columns, such as `log(conc)` or a factor's codes.
"""

import dataclasses
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.explain import curves, discrete
from lsmjax.formulas.explain.candidates import CandidateColumns
from lsmjax.formulas.explain.target import TargetArray
from lsmjax.model.recipes import Curve, Lookup, Recipe, Sum
from lsmjax.model.rows import Predictor
from lsmjax.transforms.named import make_tran
from lsmjax.transforms.transform import Transform, compose

# A column may have the same values as the response by chance, if there are no more than this.
_MAX_VALUES_SHARED_BY_CHANCE = 4
# The functions under which a response is recognised although its rows are out of order.
_USUAL_FUNCTIONS = (curves.IDENTITY, curves.LOG, curves.SQRT, curves.LOG1P)


@dataclasses.dataclass(frozen=True, eq=False)
class ExplainedResponse:
    """A fit's observed values, as a function of one column of the data.

    Attributes:
        recipe: The function.
        equivalent_columns: All the columns that say the same as the observed values.
    """

    recipe: Recipe
    equivalent_columns: frozenset[str]

    @property
    def name(self) -> str:
        """The name of the column."""
        return self.recipe.variables[0]

    @property
    def tran(self) -> Transform | None:
        """The transformation of a numeric column, if it has one that can be undone."""
        constant = 0.0
        slope = 1.0
        curve = self.recipe
        if isinstance(curve, Sum) and len(curve.terms) == 1:
            constant = curve.constant
            ((slope, curve),) = curve.terms
        if not isinstance(curve, Curve):
            return None

        steps = list(curve.form.steps)
        if slope != 1:
            steps.append(("multiply", slope))
        if constant:
            steps.append(("add", constant))
        if not steps or curve.form.template.startswith("abs"):
            return None
        # A standard transformation is returned under its own name.
        for name in ("log", "sqrt", "logit"):
            if make_tran(name).forward == compose(name, *steps).forward:
                return make_tran(name)
        return compose(str(self.recipe), *steps)

    def classes(self, count: int) -> tuple[Hashable, ...] | None:
        """Return the level that each of the codes 0, ..., count - 1 of a response stands for.

        A code that no row has gets a stand-in such as "(code 2)", unless the others follow the
        column's own order. The result is None if the observed values are no column's codes.
        """
        if not isinstance(self.recipe, Lookup):
            return None
        levels = self.recipe.levels[0]
        code_of_level = self.recipe.table
        observed = np.flatnonzero(~np.isnan(code_of_level))
        if len(levels) == count and (code_of_level[observed] == observed).all():
            return tuple(levels)
        level_of_code = {int(code_of_level[i]): levels[i] for i in observed.tolist()}
        return tuple(level_of_code.get(code, f"(code {code})") for code in range(count))


def explain_response(
    data: CandidateColumns, values: np.ndarray, name: str | None, *, as_labels: bool = False
) -> ExplainedResponse | None:
    """Find the column of which a fit's observed values are a function, if there is one.

    Args:
        data: The columns.
        values: The observed values.
        name: The column that they are named after, if any. It only breaks a tie.
        as_labels: Whether the model takes the values for the labels of classes.
    """
    if not _is_finite_column(values, data):
        return None
    target = TargetArray(data, values, as_labels=as_labels)
    if target.distinct_count == 1:
        return None
    smooth_recipes = _find_smooth_recipes(target)
    codings = _find_codings(target, name)

    recipes = codings if as_labels else smooth_recipes + codings
    recipes = [recipe for recipe in recipes if recipe.variables]
    if not recipes:
        return None
    # The name does not outweigh a column that holds the values untransformed.
    exact_recipes = [
        recipe for recipe in recipes if as_labels or recipe == Curve(recipe.variables[0])
    ]
    namesakes = (recipe for recipe in exact_recipes or recipes if recipe.variables[0] == name)
    equivalent_columns = frozenset(
        column for recipe in smooth_recipes + codings for column in recipe.variables
    )
    return ExplainedResponse(next(namesakes, recipes[0]), equivalent_columns)


def _is_finite_column(values: np.ndarray, data: CandidateColumns) -> bool:
    return values.shape == (data.count,) and bool(np.isfinite(values).all())


def _find_smooth_recipes(target: TargetArray) -> list[Recipe]:
    """Find the curves in any column that give an array, those with nothing fitted first."""
    names = list(filter(target.data.is_numeric, target.data.columns))
    recipes = curves.find_equal_columns(target, names)
    recipes += curves.find_simple_curves(target, names, curves.SIMPLE_FUNCTIONS)
    if not recipes:
        return curves.find_flexible_curves(target, names)
    return sorted(recipes, key=lambda recipe: not isinstance(recipe, Curve))


def _find_codings(target: TargetArray, namesake: str | None) -> list[Recipe]:
    """Find the factors whose codes an array is, the preferred first.

    The column that an array of labels is named after counts even if it has a level for each row.
    """
    data = target.data
    names = [
        name
        for name in data.columns
        if data.is_grouping(name) or (name == namesake and target.as_labels)
    ]
    codings = discrete.find_relabellings(target, filter(data.can_be_factor, names))
    return sorted(codings, key=lambda coding: data.preference(coding.variables[0]))


def check_row_order(
    data: CandidateColumns,
    values: np.ndarray,
    name: str | None,
    predictors: Mapping[str, Predictor],
) -> None:
    """Refuse rows in another order than the fit's, which a balanced design's codes would not show.

    If a column holds the observed values, or a curve of them, in another order, it must at least
    have the same values in each cell of the predictors.

    Args:
        data: The columns, none of which gives the observed values row by row.
        values: The observed values.
        name: The column that they are named after, if any.
        predictors: The model's predictors.
    """
    if not _is_finite_column(values, data):
        return
    distinct_values, value_ranks = np.unique(values, return_inverse=True)
    if len(distinct_values) <= 1:
        return
    columns = [
        column for column in data.columns if data.is_numeric(column) and column not in predictors
    ]
    if len(distinct_values) <= _MAX_VALUES_SHARED_BY_CHANCE:
        columns = [column for column in columns if column == name]
    if not columns:
        return

    sorted_frame = pd.DataFrame({column: np.sort(data.numbers(column)) for column in columns})
    sorted_target = TargetArray(CandidateColumns(sorted_frame), np.sort(values))
    recipes = curves.find_simple_curves(sorted_target, columns, _USUAL_FUNCTIONS)

    # A cell's offset plus a value's rank is one code for the pair.
    cell_offsets = _cell_of_each_row(predictors, data.count) * len(distinct_values)
    # Any two equally spaced columns are curves of one another.
    is_uneven = np.ptp(np.diff(distinct_values)) > 1e-6 * np.ptp(distinct_values)
    for recipe in recipes:
        column = recipe.variables[0]
        if column != name and not is_uneven:
            continue
        _, column_ranks = np.unique(data.numbers(column), return_inverse=True)
        fitted_pairs = np.sort(cell_offsets + value_ranks)
        if not np.array_equal(fitted_pairs, np.sort(cell_offsets + column_ranks)):
            raise LsmjaxError(
                f"The observed values are those of {column!r} in another order, so the rows are "
                "not as they were fitted. Pass the data as the model got them, unsorted."
            )


def _cell_of_each_row(predictors: Mapping[str, Predictor], row_count: int) -> np.ndarray:
    """Number the distinct combinations of the predictors' values, and return each row's number."""
    if not predictors:
        return np.zeros(row_count, dtype=int)
    frame = pd.DataFrame({name: predictor.values for name, predictor in predictors.items()})
    return frame.groupby(list(frame)).ngroup().to_numpy()
