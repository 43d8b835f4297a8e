"""Reading the pieces of a formula that use dates or durations.

A *piece* is one of the expressions that a term multiplies. A date is a covariate that counts days,
and pieces use it in two ways. A calendar part, such as `date.dt.month`, may become a factor of its
own. A count, such as `(date - start).dt.days`, becomes a smooth function of the days, so that it
can be held at a mean and has a slope.
"""

import ast
import dataclasses
from collections.abc import Collection, Mapping

import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.evaluators import Evaluator, NumericColumns
from lsmjax.formulas.inferred_pieces import infer_piece_from_frame
from lsmjax.formulas.layout import Layout, Piece
from lsmjax.formulas.piece_functions import FormulaData, PieceFunction, function_as_written
from lsmjax.formulas.predictors import is_time
from lsmjax.formulas.step_terms import MAX_STEPS, factor_from_pieces
from lsmjax.model.days import from_days
from lsmjax.model.rows import Columns, Covariate, Predictor

# The attributes of dates that give a part of the calendar.
_CALENDAR_PARTS = (
    "year", "quarter", "month", "month_name", "week", "day", "weekday", "dayofweek", "day_of_week",
    "day_name", "hour", "minute", "strftime", "to_period",
)  # fmt: skip
# Those of them whose meaning depends on an argument, so that their names make no label.
_PARTS_WITH_ARGUMENTS = ("strftime", "to_period")
# The attributes that count whole days.
_DAY_COUNTS = ("days", "dayofyear", "day_of_year", "toordinal")
# Less than this share of a day is rounding error.
_DAY_TOLERANCE = 1e-9


def read_date_pieces(
    layout: Layout,
    piece_columns: Mapping[Piece, tuple[str, ...]],
    predictors: dict[str, Predictor],
    data: FormulaData,
    kept_columns: Collection[str],
    bare_names: Collection[str],
) -> dict[Piece, PieceFunction]:
    """Return the functions of the pieces that make calendar factors or count days.

    Args:
        layout: The formula.
        piece_columns: The columns that each piece reads, for the pieces that are not plain columns.
        predictors: The formula's predictors. Calendar factors are added, and a date loses its times
            of day if the formula ignores them.
        data: The data of the fit.
        kept_columns: The columns that are to stay variables, and not give way wholly to factors.
        bare_names: The columns that are also pieces by themselves, and so are read in full.
    """
    time_names = [name for name, predictor in predictors.items() if is_time(predictor)]
    if not time_names:
        return {}
    values = {
        piece: data.piece_values(piece, names)
        for piece, names in piece_columns.items()
        if any(name in time_names for name in names)
    }

    functions: dict[Piece, PieceFunction] = {}
    for name in time_names:
        readers = [piece for piece in values if name in piece_columns[piece]]
        sole_readers = {
            piece: values[piece] for piece in readers if piece_columns[piece] == (name,)
        }
        groups = _group_by_calendar_part(name, sole_readers)
        reader_count = len(readers) + (name in bare_names)
        would_be_replaced = sum(map(len, groups.values())) == reader_count
        if not (would_be_replaced and name in kept_columns):
            functions |= _add_calendar_factors(groups, reader_count, predictors, layout)
        if name in bare_names:
            continue
        remaining = {piece: values[piece] for piece in readers if piece not in functions}
        predictors[name] = _drop_times_of_day(name, remaining, piece_columns, predictors, data)

    for piece, piece_values in values.items():
        if piece in functions or piece.levels is not None:
            continue
        piece_predictors = {name: predictors[name] for name in piece_columns[piece]}
        function = _smooth_function_of_days(piece, piece_values, piece_predictors, data)
        if function is not None:
            functions[piece] = function
    return functions


def _group_by_calendar_part(
    name: str, values: Mapping[Piece, np.ndarray]
) -> dict[str, dict[Piece, np.ndarray]]:
    """Group the pieces that take a calendar part of a date, under labels such as `date_month`.

    Args:
        name: The date's name.
        values: The values of the pieces that read that date alone. Those that take no calendar
            part, or are numeric with many values, are left out of the result.
    """
    groups: dict[str, dict[Piece, np.ndarray]] = {}
    for piece, piece_values in values.items():
        parts = [attribute for attribute in _attributes(piece) if attribute in _CALENDAR_PARTS]
        if not parts:
            continue
        if piece.levels is None and len(np.unique(piece_values, axis=0)) > MAX_STEPS:
            continue
        if any(part in _PARTS_WITH_ARGUMENTS for part in parts):
            label = ast.unparse(piece.proper)
        else:
            label = "_".join([name, *dict.fromkeys(parts)])
        groups.setdefault(label, {})[piece] = piece_values
    return groups


def _attributes(piece: Piece) -> list[str]:
    return [node.attr for node in ast.walk(piece.proper) if isinstance(node, ast.Attribute)]


def _add_calendar_factors(
    groups: Mapping[str, Mapping[Piece, np.ndarray]],
    reader_count: int,
    predictors: dict[str, Predictor],
    layout: Layout,
) -> dict[Piece, PieceFunction]:
    """Add a factor for each calendar part of a date, such as a month beside a weekday or a trend.

    A part that is the date's only use gets no factor, since the date itself will have those steps.

    Args:
        groups: The values of the pieces that take each part, by the part's label.
        reader_count: The number of pieces that read the date in any way.
        predictors: The formula's predictors, to which the factors are added.
        layout: The formula.

    Returns:
        The pieces that now read a factor, each as a function of it.
    """
    functions: dict[Piece, PieceFunction] = {}
    for label, values in groups.items():
        if len(values) == reader_count:
            continue
        while label in predictors:
            label += "_"
        predictors[label], table_functions = factor_from_pieces(label, values, layout)
        functions |= table_functions
    return functions


def _drop_times_of_day(
    name: str,
    values: Mapping[Piece, np.ndarray],
    piece_columns: Mapping[Piece, tuple[str, ...]],
    predictors: Mapping[str, Predictor],
    data: FormulaData,
) -> Predictor:
    """Return a date in whole days if `.dt.days` or the like rounds it everywhere, or else as it is.

    Args:
        name: The date's name.
        values: The fitted values of the pieces that read it as a covariate.
        piece_columns: The columns that each piece reads.
        predictors: The formula's predictors.
        data: The data of the fit.
    """
    covariate = predictors[name]
    x = covariate.values
    numeric_values = [values[piece][:, 0] for piece in values if piece.levels is None]
    if not numeric_values or not _has_times_of_day(x):
        return covariate

    # Days begin at midnight, or at the time of day of whichever moment a piece counts from.
    roundings = [np.floor(x)]
    for counts in numeric_values:
        is_day_count = np.ptp(counts) > 1 and np.ptp(x - counts) < 1
        if is_day_count:
            roundings.append(counts + (x - counts).min())

    for days in roundings:
        trial_predictors = {**predictors, name: dataclasses.replace(covariate, values=days)}
        for piece, piece_values in values.items():
            inputs = {column: trial_predictors[column] for column in piece_columns[piece]}
            if not _reproduces(piece, piece_values, inputs, data):
                break
        else:
            return trial_predictors[name]
    return covariate


def _has_times_of_day(days: np.ndarray) -> bool:
    """Tell whether some dates differ in their time of day."""
    return bool(np.ptp(days % 1) > _DAY_TOLERANCE)


def _reproduces(
    piece: Piece, values: np.ndarray, predictors: Mapping[str, Predictor], data: FormulaData
) -> bool:
    """Tell whether a piece's fitted values follow from some predictors, whose dates are rounded.

    Args:
        piece: The piece.
        values: Its values at the fit.
        predictors: The predictors that it reads.
        data: The data of the fit.
    """
    columns = {name: predictor.values for name, predictor in predictors.items()}
    is_shifted_column = any(np.ptp(x[:, None] - values) < _DAY_TOLERANCE for x in columns.values())
    if is_shifted_column:
        return True
    function = function_as_written(piece, predictors, data, prefer_arithmetic=False)
    if function is None:
        return False
    return np.allclose(function.values(columns), values, rtol=1e-12, atol=0)


def _smooth_function_of_days(
    piece: Piece, values: np.ndarray, predictors: Mapping[str, Predictor], data: FormulaData
) -> PieceFunction | None:
    """Return a numeric piece as a smooth function of days, unless it has steps or cannot be run.

    Args:
        piece: The piece, which reads a date or a duration.
        values: Its values at the fit.
        predictors: The predictors that it reads.
        data: The data of the fit.
    """
    inferred_function = _infer_smooth_function(piece, values, predictors, data)
    if inferred_function is not None:
        return inferred_function

    counts_days = any(attribute in _DAY_COUNTS for attribute in _attributes(piece))
    if not counts_days and len(np.unique(values, axis=0)) <= MAX_STEPS:
        return None
    function = function_as_written(piece, predictors, data, prefer_arithmetic=False)
    if function is None:
        return None
    evaluator = function.evaluator
    for name, predictor in predictors.items():
        if is_time(predictor) and not _has_times_of_day(predictor.values):
            evaluator = InterpolatedDays(evaluator, name, float(predictor.values[0] % 1))
    return dataclasses.replace(function, evaluator=evaluator)


def _infer_smooth_function(
    piece: Piece, values: np.ndarray, predictors: Mapping[str, Predictor], data: FormulaData
) -> PieceFunction | None:
    """Work out a piece from its values, if they are a smooth function of all its covariates.

    Args:
        piece: The piece.
        values: Its values at the fit.
        predictors: The predictors that it reads. The function may read no others.
        data: The data of the fit.
    """
    frame = data.table.frame(predictors, data.used_rows)
    covariate_names = set()
    for name, predictor in predictors.items():
        if isinstance(predictor, Covariate):
            covariate_names.add(name)
            if predictor.origin is not None:  # It may have lost its times of day.
                frame[name] = from_days(predictor.values, predictor.origin)
    try:
        function, recipes = infer_piece_from_frame(piece, values, frame, dict(predictors))
    except LsmjaxError:
        return None
    smooth_names = {name for recipe in recipes for name in recipe.covariates}
    is_smooth = smooth_names == covariate_names and not any(recipe.steps for recipe in recipes)
    if is_smooth and set(function.variables) <= predictors.keys():
        return function
    return None


@dataclasses.dataclass(frozen=True, eq=False)
class InterpolatedDays:
    """A function of whole days, joined by straight lines so that it has a slope.

    Attributes:
        evaluator: The function, from the predictors' columns to a piece's values.
        name: The name of the date or duration.
        time_of_day: The share of a day at which all its fitted values fall.
    """

    evaluator: Evaluator
    name: str
    time_of_day: float

    def __call__(self, columns: Columns) -> Array:
        x = np.asarray(columns[self.name])
        day_before = np.floor(x - self.time_of_day + _DAY_TOLERANCE) + self.time_of_day
        share = np.where(x - day_before > _DAY_TOLERANCE, x - day_before, 0.0)
        # A whole day is not moved on, since the next may lie outside the function's domain.
        day_after = day_before + (share > 0)
        evaluate = NumericColumns(self.evaluator)
        before = evaluate({**columns, self.name: day_before})
        after = evaluate({**columns, self.name: day_after})
        return before + share[:, None] * (after - before)
