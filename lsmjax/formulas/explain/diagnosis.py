"""Saying why an array has no recipe, which is a small formula in the data's columns."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lsmjax.engine.errors import listing
from lsmjax.formulas.explain.candidates import forms_groups
from lsmjax.formulas.explain.inputs import GENERAL_CAUSE, SplitInputs, UnexplainedError
from lsmjax.formulas.explain.search import RecipeSearch
from lsmjax.formulas.explain.target import TargetArray

# An unexplained array is tested for being a column lagged by up to this many rows.
_MAX_LAG = 3
# A lag must show in at least this many rows.
_MIN_LAGGED_ROWS = 4
# An error names no more of the unexplained arrays than this.
_MAX_LABELS_LISTED = 8


class _Diagnosis(NamedTuple):
    """Why an array has no recipe.

    Attributes:
        cause: A clause that says so.
        remedy: A sentence on what to do, without its full stop, if there is one.
    """

    cause: str
    remedy: str = ""


def unexplained_error(
    targets: Mapping[str, TargetArray],
    split: SplitInputs,
    frame: pd.DataFrame,
    response_columns: frozenset[str],
    advice: str,
) -> UnexplainedError:
    """Word the error for the arrays' columns that have no recipe. It says why the first has none.

    Args:
        targets: Those columns, by label.
        split: The columns of all the model's arrays.
        frame: The data.
        response_columns: The data's columns that were passed over because they hold the response.
        advice: How else a user can say where an array came from.
    """
    labels = list(targets)
    column = split.columns[labels[0]]
    if column.traced is not None and column.traced.refusal:
        return UnexplainedError(column.traced.refusal)
    diagnosis = _diagnose(targets[labels[0]], column.namesake, frame, response_columns)
    message = f"The data do not explain the model's {labels[0]}: {diagnosis.cause}."
    if diagnosis.remedy:
        message += f" {diagnosis.remedy}."
    if len(labels) > 1:
        message += f" Nor do they explain {', '.join(labels[1:_MAX_LABELS_LISTED])}."
    # What is said of one column of a matrix would not be true of the whole matrix.
    is_whole_array = len(split.labels_by_input[column.source]) == 1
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
    search = RecipeSearch(data, sorted(response_columns.intersection(data.columns)))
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
