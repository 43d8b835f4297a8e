"""The function `explain`, which finds how the data made a model's arrays, and what it returns.

A *recipe* is a small formula in the data's columns, such as `(age - 30) / 8`. Each column of each
array is a *target* that needs one.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.errors import LsmjaxError, listing
from lsmjax.formulas.explain.candidates import CandidateColumns, forms_groups
from lsmjax.formulas.explain.products import find_disguised_interactions
from lsmjax.formulas.explain.response import ExplainedResponse, check_row_order, explain_response
from lsmjax.formulas.explain.search import RecipeSearch, find_recipes
from lsmjax.formulas.explain.target import TargetArray
from lsmjax.formulas.explain.variables import GridRows, GridVariables, find_variables
from lsmjax.model.origins import Origins
from lsmjax.model.recipes import Curve, Lookup, Recipe
from lsmjax.model.rows import Columns, Rows

# The `cause` of an `UnexplainedError` that has nothing more particular to say of a whole array.
GENERAL_CAUSE = "it is no simple function of the columns"
# An unexplained array is tested for being a column lagged by up to this many rows.
_MAX_LAG = 3
# A lag must show in at least this many rows.
_MIN_LAGGED_ROWS = 4
# A design can be square by chance, if it is no wider than this plus four for each of the columns.
_MAX_SQUARE_DESIGN_WIDTH = 30
# An error names no more of the unexplained arrays than this.
_MAX_LABELS_LISTED = 8


class UnexplainedError(LsmjaxError):
    """The data's columns did not make some array. Its `cause` is a clause about that array."""


@dataclasses.dataclass(frozen=True, eq=False)
class Input:
    """An array that a model was given, for `explain` to trace back to the data's columns.

    `Input("site_index", codes, as_labels=True)` describes an index of groups, and
    `Input("X", matrix)` a design matrix, each of whose columns is explained.

    Attributes:
        label: What messages call it.
        values: The array, with one entry, or one row, for each row of the data.
        name: The column that it is named after, if any. It only breaks a tie.
        as_labels: Whether the model takes its values for labels, as it does an index.
    """

    label: str
    values: np.ndarray
    name: str | None = None
    as_labels: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Explanation:
    """How the data made some arrays, as `explain` found it. It can make them anew on a grid.

    Attributes:
        recipes: For each array, the recipe of each of its columns. A recipe prints as a formula.
        variables: The predictors that the recipes need, and the columns that follow from those.
        count: The number of rows in the data.
        response: How the data made the observed values, if that was asked and they did.
        origins: What was found, as lines to print, and the other columns that a user may name.

    Examples:
        >>> frame = pd.DataFrame({"age": [20.0, 25.0, 40.0, 35.0]})
        >>> explanation = explain([Input("x_std", (frame.age.to_numpy() - 30) / 8)], frame)
        >>> list(explanation.rows.predictors)
        ['age']
        >>> (x_std,) = explanation.arrays({"age": np.array([34.0, 46.0])})
        >>> x_std.round(6).tolist()
        [[0.5], [2.0]]
    """

    recipes: tuple[tuple[Recipe, ...], ...]
    variables: GridVariables
    count: int
    response: ExplainedResponse | None
    origins: Origins

    @property
    def rows(self) -> Rows:
        """The predictors, with their values in the data."""
        return Rows(self.variables.predictors, self.count)

    @property
    def are_smooth(self) -> list[bool]:
        """Whether each array varies with a covariate, so that its values need not stay whole."""
        return [any(recipe.covariates for recipe in recipes) for recipes in self.recipes]

    def arrays(self, columns: Columns) -> list[Array]:
        """Make each array on a grid, as floats of shape (rows, its columns).

        Args:
            columns: Each predictor's values in the grid's rows, with a factor's as codes.
        """
        rows = self._grid_rows(columns)
        xp = namespace(*columns.values())
        arrays = []
        for recipes in self.recipes:
            arrays.append(xp.stack([recipe.values(rows) for recipe in recipes], axis=1))
        return arrays

    def unknown(self, columns: Columns) -> np.ndarray:
        """Mark the rows of a grid at which the data do not determine some array's value.

        Args:
            columns: Each predictor's values in the grid's rows, with a factor's as codes.
        """
        rows = self._grid_rows(columns)
        is_undetermined = np.zeros(rows.count, dtype=bool)
        for recipes in self.recipes:
            for recipe in recipes:
                is_undetermined |= recipe.undetermined_rows(rows)
        return is_undetermined

    def _grid_rows(self, columns: Columns) -> GridRows:
        return GridRows(columns, self.variables.derived_columns, self.variables.level_numbers)


def explain(
    inputs: Sequence[Input], frame: pd.DataFrame, observed: Input | None = None, advice: str = ""
) -> Explanation:
    """Work out from their values how the columns of a frame made some arrays.

    It recognises columns, curves of them, splines and waves, the codes and dummies of factors, step
    functions and interactions. An array that is none of those is an error, and so is one that fits
    in two ways that would differ on a grid.

    Args:
        inputs: The arrays.
        frame: The rows that they were made from, in the same order.
        observed: The response, whose columns explain no input.
        advice: How else a user can say where an array came from, for the errors.

    Examples:
        >>> frame = pd.DataFrame({"diet": list("abab"), "age": [20.0, 25.0, 40.0, 35.0]})
        >>> explain([Input("x_std", (frame.age.to_numpy() - 30) / 8)], frame).origins.lines
        ('x_std = (age - 30) / 8',)
    """
    data = CandidateColumns(frame)
    response = None
    if observed is not None:
        response = explain_response(
            data, observed.values, observed.name, as_labels=observed.as_labels
        )
    response_name = None
    barred_names: frozenset[str] = frozenset()
    if response is not None:
        response_name = response.name
        barred_names = response.equivalent_columns

    columns = _split_into_columns(inputs, data, frame)
    targets = columns.targets
    recipes = find_recipes(data, targets, columns.namesakes, barred_names, response_name)
    unexplained_labels = [label for label in targets if label not in recipes]
    if unexplained_labels:
        label = unexplained_labels[0]
        diagnosis = _diagnose(targets[label], columns.namesakes[label], frame, barred_names)
        is_whole_array = [label] in columns.labels_by_input
        raise _unexplained_error(unexplained_labels, diagnosis, advice, is_whole_array)
    recipes |= find_disguised_interactions(targets, recipes)

    variables = find_variables(data, recipes.values(), barred_names)
    if observed is not None and response is None:
        check_row_order(data, observed.values, observed.name, variables.predictors)

    origins = _describe_origins({label: recipes[label] for label in targets}, variables)
    recipes_by_input = []
    for labels in columns.labels_by_input:
        recipes_by_input.append(tuple(recipes[label] for label in labels))
    return Explanation(tuple(recipes_by_input), variables, len(frame), response, origins)


class _InputColumns(NamedTuple):
    """The columns of a model's arrays, each under a label such as `x` or `X[:, 2]`.

    Attributes:
        targets: Each column, by label. An array that is given twice appears once.
        namesakes: By label, the data's column that it is named after, if any.
        labels_by_input: For each array, the labels of its columns.
    """

    targets: dict[str, TargetArray]
    namesakes: dict[str, str | None]
    labels_by_input: list[list[str]]


def _split_into_columns(
    inputs: Sequence[Input], data: CandidateColumns, frame: pd.DataFrame
) -> _InputColumns:
    """Make a target of each column of each array, and refuse those that no recipe could give."""
    columns = _InputColumns({}, {}, [])
    for array in inputs:
        matrix = array.values.reshape(len(frame), -1)
        width = matrix.shape[1]
        if width == len(frame) and width > 4 * frame.shape[1] + _MAX_SQUARE_DESIGN_WIDTH:
            raise UnexplainedError(
                f"The model's {array.label} has a row and a column for each row of the data, as a "
                "Gaussian process's covariance has, so it has no value on a grid. Use a basis "
                "instead, such as a Hilbert space approximation.",
                cause=GENERAL_CAUSE,
            )
        labels = _label_columns(array, matrix, columns.targets)
        columns.labels_by_input.append(labels)
        for label, values in zip(labels, matrix.T, strict=True):
            if label in columns.targets:
                continue
            if not np.isfinite(values).all():
                raise UnexplainedError(
                    f"The model's {label} has missing or infinite values, so no column explains "
                    "it. Fit the model to the complete rows.",
                    cause=GENERAL_CAUSE,
                )
            columns.targets[label] = TargetArray(data, values, as_labels=array.as_labels)
            columns.namesakes[label] = array.name if width == 1 else None
    return columns


def _label_columns(
    array: Input, matrix: np.ndarray, earlier_targets: Mapping[str, TargetArray]
) -> list[str]:
    """Label each column of an array, with a number added if another array has its label.

    An array that has come before, with the same label and values, gets the same labels again.
    """
    width = matrix.shape[1]
    for number in range(1, len(earlier_targets) + 2):
        stem = array.label
        if number > 1:
            stem = f"{array.label} ({number})"
        labels = [stem]
        if width != 1:
            labels = [f"{stem}[:, {j}]" for j in range(width)]
        if labels[0] not in earlier_targets:
            break
        has_come_before = all(
            label in earlier_targets
            and earlier_targets[label].as_labels == array.as_labels
            and np.array_equal(earlier_targets[label].values, values)
            for label, values in zip(labels, matrix.T, strict=True)
        )
        if has_come_before:
            break
    return labels


def _describe_origins(recipes: Mapping[str, Recipe], variables: GridVariables) -> Origins:
    """Write a line on each array's recipe that is worth printing, and on each derived column."""
    lines = [
        f"{label} = {recipe}" for label, recipe in recipes.items() if not _is_obvious(label, recipe)
    ]
    lines += [f"{name} follows {recipe}" for name, recipe in variables.derived_columns.items()]
    return Origins(tuple(dict.fromkeys(lines)), variables.aliases)


def _is_obvious(label: str, recipe: Recipe) -> bool:
    """Tell whether a recipe is a constant, or just the column that has the array's own name."""
    if isinstance(recipe, Lookup) and recipe.names == (label,):
        return list(recipe.levels[0]) == recipe.table.tolist()
    return not recipe.variables or recipe == Curve(label)


class _Diagnosis(NamedTuple):
    """Why an array has no recipe.

    Attributes:
        cause: A clause that says so.
        remedy: A sentence on what to do, without its full stop, if there is one.
    """

    cause: str
    remedy: str = ""


def _unexplained_error(
    labels: Sequence[str], diagnosis: _Diagnosis, advice: str, is_whole_array: bool
) -> UnexplainedError:
    """Word the error for the columns that have no recipe.

    Args:
        labels: Their labels.
        diagnosis: Why the first has none.
        advice: How else a user can say where an array came from.
        is_whole_array: Whether the first is an array by itself. What is said of one column of a
            matrix would not be true as the `cause` for the whole matrix.
    """
    message = f"The data do not explain the model's {labels[0]}: {diagnosis.cause}."
    if diagnosis.remedy:
        message += f" {diagnosis.remedy}."
    if len(labels) > 1:
        message += f" Nor do they explain {', '.join(labels[1:_MAX_LABELS_LISTED])}."
    cause = diagnosis.cause if is_whole_array else GENERAL_CAUSE
    return UnexplainedError(f"{message} {advice}".strip(), cause=cause)


def _diagnose(
    target: TargetArray, name: str | None, frame: pd.DataFrame, response_columns: frozenset[str]
) -> _Diagnosis:
    """Find the likeliest reason why an array has no recipe.

    Args:
        target: The array.
        name: The column that it is named after, if any.
        frame: The data, including the columns that were passed over for their missing values.
        response_columns: The columns that were passed over because they hold the response.
    """
    data = target.data
    values = target.values
    if name is not None and name in frame and name not in data.columns:
        return _Diagnosis(f"the column {name!r} has missing values in the rows that were fitted")
    if target.distinct_count == 1:
        return _Diagnosis(f"it is {values[0]:g} in every row, while the column {name!r} varies")
    search = RecipeSearch(data, sorted(response_columns))
    recipes = search.find_simple(target) or search.find_usual(target)
    if recipes:
        return _Diagnosis(f"it is {recipes[0]}, and the response cannot be a predictor")
    if target.as_labels and not forms_groups(target.value_codes.max() + 1, len(values)):
        return _Diagnosis("it has a level for nearly every row, and an identifier explains nothing")

    for column in filter(data.is_numeric, data.columns):
        x = data.numbers(column)
        if _is_lag(values, x):
            return _Diagnosis(
                f"it is {column!r} from other rows, a lag", "Make the lag a column of the data"
            )
        if np.allclose(np.sort(values), np.sort(x)):
            return _Diagnosis(
                f"it holds the values of {column!r} in another order", "Pass the rows as fitted"
            )

    incomplete_columns = [
        column for column in frame if isinstance(column, str) and column not in data.columns
    ]
    left_out = ""
    if incomplete_columns:
        left_out = f" (these have missing values: {listing(incomplete_columns)})"
    first_values = ", ".join(f"{value:.4g}" for value in values[:3])
    return _Diagnosis(
        f"it starts {first_values}, and is no column, simple function of one, coding or "
        f"interaction{left_out}, or there are too few rows to tell that from chance",
        "Pass the fitted rows in their order, and add the array to them as a column if it came "
        "from elsewhere",
    )


def _is_lag(values: np.ndarray, x: np.ndarray) -> bool:
    """Tell whether some values are those of x, moved up or down by a few rows."""
    for lag in range(1, min(_MAX_LAG, len(x) - _MIN_LAGGED_ROWS) + 1):
        if np.allclose(values[lag:], x[:-lag]) or np.allclose(values[:-lag], x[lag:]):
            return True
    return False
