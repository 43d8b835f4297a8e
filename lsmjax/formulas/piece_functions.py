"""Making each piece of a formula, as it is written, into a function of the predictors.

A *piece* is one of the expressions that a term multiplies, such as `np.log(x)`. It can be run on a
grid only if it treats each row alone. `x - x.mean()` does not, as it would take the grid's mean.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError, first_line
from lsmjax.formulas.evaluators import (
    CodedLevels,
    Evaluator,
    NumericColumns,
    make_arithmetic_evaluator,
    make_engine_evaluator,
)
from lsmjax.formulas.layout import Piece
from lsmjax.formulas.predictors import is_time
from lsmjax.model.data_frames import Table
from lsmjax.model.rows import Columns, Predictor

# A row's value alone may differ by this share of its column's largest, through rounding.
_ROW_TOLERANCE = 1e-9


@dataclasses.dataclass(frozen=True, eq=False)
class PieceFunction:
    """A piece as a function of predictors, before any coding of its levels.

    Attributes:
        variables: The names of the predictors that it reads.
        evaluator: It maps their columns, with factors as codes, to the piece's values.
        levels: For a categorical piece, what the evaluator gives for each of its levels.
        is_traceable: Whether JAX can run the evaluator.
        doubts: If the function was worked out from the piece's values, this maps the same columns
            to a mask of the rows whose value the data do not determine.
    """

    variables: tuple[str, ...]
    evaluator: Evaluator
    levels: tuple[Hashable, ...] | None
    is_traceable: bool
    doubts: Callable[[Columns], np.ndarray] | None = None

    def values(self, columns: Columns) -> np.ndarray:
        """Evaluate the piece as a matrix. A categorical piece gives each row's level's position."""
        inputs = {name: columns[name] for name in self.variables}
        with np.errstate(all="ignore"):
            return _evaluate_as_matrix(self.evaluator, self.levels, inputs)


def _evaluate_as_matrix(
    evaluator: Evaluator, levels: tuple[Hashable, ...] | None, columns: Columns
) -> np.ndarray:
    """Run an evaluator for floats of shape (rows, width), with any levels as their positions."""
    if levels is None:
        return np.asarray(NumericColumns(evaluator)(columns))
    positions = np.arange(len(levels), dtype=float)[:, None]
    return np.asarray(CodedLevels(evaluator, levels, positions)(columns))


def level_positions(piece: Piece) -> tuple[int, ...] | None:
    """Return 0, 1, ... for the levels of a categorical piece, and None for a numeric piece.

    They are the `levels` of a `PieceFunction` whose evaluator gives positions, not the levels.
    """
    if piece.levels is None:
        return None
    return tuple(range(len(piece.levels)))


@dataclasses.dataclass(frozen=True, eq=False)
class FormulaData:
    """The data that a formula was fitted to, and the design matrix that came of them.

    Attributes:
        table: The data, with any rows that the fit dropped.
        used_rows: The positions of the rows that the fit used, or None if it used all in order.
        columns: The columns that the formula's pieces name, in those rows.
        matrix: The fit's own design matrix, if its library keeps it.
        matrix_names: The names of the fit's design columns.
        response: The text of the formula's left side, which may be empty.
    """

    table: Table
    used_rows: np.ndarray | None
    columns: Mapping[str, pd.Series]
    matrix: ArrayLike | None
    matrix_names: tuple[str, ...]
    response: str

    @property
    def row_count(self) -> int:
        """The number of rows that the fit used."""
        if self.used_rows is None:
            return len(self.table.index)
        return len(self.used_rows)

    def piece_values(self, piece: Piece, column_names: tuple[str, ...]) -> np.ndarray:
        """Return the values that a piece had at the fit, of shape (rows used, width).

        Args:
            piece: The piece. If it is categorical, the values are its levels' positions.
            column_names: The columns that it reads.
        """
        if piece.levels is None:
            matrix_column = self._matrix_column(piece.label)
            if matrix_column is not None:
                return matrix_column[:, None]
        try:
            # At the fit, any summary in the piece, such as a mean, saw the dropped rows too.
            with np.errstate(all="ignore"):
                output: Any = piece.run({name: self.table.column(name) for name in column_names})
            values = _evaluate_as_matrix(lambda _: output, piece.levels, {})
        except Exception as error:  # The user's functions raise anything.
            raise LsmjaxError(
                f"The term {piece.label} cannot be evaluated again ({first_line(error)}). Make the "
                "functions and constants that it names visible where you call lsmjax, or compute "
                "it as a column of the data and refit; if a column was removed after the fit, pass "
                "the original as data=."
            ) from error
        if self.used_rows is not None and len(values) == len(self.table.index):
            return values[self.used_rows]
        return values

    def _matrix_column(self, name: str) -> np.ndarray | None:
        """Return the column of the fit's own matrix that has this name, if there is one."""
        if self.matrix is None or name not in self.matrix_names:
            return None
        if np.shape(self.matrix) != (self.row_count, len(self.matrix_names)):
            return None
        return np.asarray(self.matrix, dtype=float)[:, self.matrix_names.index(name)]


def function_as_written(
    piece: Piece, predictors: Mapping[str, Predictor], data: FormulaData, *, prefer_arithmetic: bool
) -> PieceFunction | None:
    """Return a piece's own expression as a function, or None if it does not treat each row alone.

    Args:
        piece: The piece.
        predictors: The predictors that it reads.
        data: The data of the fit.
        prefer_arithmetic: Whether lsmjax's own arithmetic, which JAX can trace, replaces the
            formula engine where it can.
    """
    names = tuple(predictors)
    if not names:
        return None
    if prefer_arithmetic and not any(map(is_time, predictors.values())):
        arithmetic = make_arithmetic_evaluator(piece, predictors)
        if arithmetic is not None:
            return PieceFunction(names, arithmetic, piece.levels, is_traceable=True)

    evaluator = make_engine_evaluator(piece, predictors, data.columns)
    function = PieceFunction(names, evaluator, piece.levels, is_traceable=False)
    columns = {name: predictor.values for name, predictor in predictors.items()}
    try:
        if _treats_rows_alone(function, columns):
            return function
    except Exception:  # The user's functions raise anything.
        return None
    return None


def take_rows(columns: Columns, rows: list[int] | slice) -> dict[str, np.ndarray]:
    """Return the same few rows of each column."""
    return {name: np.asarray(column)[rows] for name, column in columns.items()}


def _treats_rows_alone(function: PieceFunction, columns: Columns) -> bool:
    """Tell whether a few telling rows get the same values by themselves as among all the rows."""
    values = function.values(columns)
    row_count = len(next(iter(columns.values())))
    if len(values) != row_count:
        return False

    # A summary such as a maximum or a quantile shows itself at the extremes.
    extreme_rows = {0, row_count - 1}
    for column in (*columns.values(), values[:, 0]):
        extreme_rows |= {int(np.argmin(column)), int(np.argmax(column))}
    subsets = [[row] for row in extreme_rows]
    subsets.append(sorted(extreme_rows, reverse=True))

    tolerance = _ROW_TOLERANCE * np.abs(np.nan_to_num(values)).max(axis=0)
    for rows in subsets:
        alone = function.values(take_rows(columns, rows))
        among_all = values[rows]
        if alone.shape != among_all.shape:
            return False
        is_close = np.abs(alone - among_all) <= tolerance
        if not (is_close | (np.isnan(alone) & np.isnan(among_all))).all():
            return False
    # Bins learnt from the rows at hand may be no level of the fit's, even on all the rows used.
    return function.levels is None or not np.isnan(values).all()
