"""How each piece of a formula gets its values on new rows: by our arithmetic or by its engine."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.forms import Coded, Form, Numeric, engine_form, own_form
from lsmjax.formulas.piece import Piece
from lsmjax.model.rows import Columns, Covariate, Predictor, Table


@dataclasses.dataclass(frozen=True, eq=False)
class Reading:
    """A piece as a function of predictors.

    Attributes:
        names: The predictors.
        form: From their columns to its values, before any coding.
        levels: For a categorical piece, what the form gives for each of its levels.
        traceable: Whether JAX can run the form.
        doubts: From columns to the rows whose value the data do not show.
    """

    names: tuple[str, ...]
    form: Form
    levels: tuple[Hashable, ...] | None
    traceable: bool
    doubts: Callable[[Columns], np.ndarray] | None = None

    def values(self, columns: Columns) -> np.ndarray:
        """Its values as a matrix; for a categorical piece, the position of each row's level."""
        with np.errstate(all="ignore"):
            return _numbers(self.form, self.levels, {name: columns[name] for name in self.names})


def _numbers(form: Form, levels: tuple[Hashable, ...] | None, columns: Columns) -> np.ndarray:
    if levels is None:
        return np.asarray(Numeric(form, 0)(columns))
    return np.asarray(Coded(form, levels, np.arange(len(levels), dtype=float)[:, None])(columns))


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """The data of a fit.

    Attributes:
        used: The positions of the rows that it used; None for all.
        series: The columns that its pieces name, in those rows.
        fitted: The columns of its own matrix, by name.
        response: The text of its left side.
    """

    table: Table
    used: np.ndarray | None
    series: Mapping[str, pd.Series]
    fitted: Callable[[str], np.ndarray | None]
    response: str

    def values(self, piece: Piece, names: tuple[str, ...]) -> np.ndarray:
        """A piece's values at the fit, where any summary in it saw the dropped rows too."""
        if piece.levels is None and (column := self.fitted(piece.label)) is not None:
            return column[:, None]
        try:
            with np.errstate(all="ignore"):
                found: Any = piece.run({name: self.table.column(name) for name in names})
            values = _numbers(lambda _: found, piece.levels, {})
        except Exception as error:  # The user's functions raise anything.
            cause = str(error).partition("\n")[0]
            raise LsmjaxError(
                f"The term {piece.label} cannot be evaluated again ({cause}). Make the functions "
                "and constants that it names visible where you call lsmjax, or compute it as a "
                "column of the data and refit; if a column was removed after the fit, pass the "
                "original as data=."
            ) from error
        whole = self.used is not None and len(values) == len(self.table.index)
        return values[self.used] if whole else values


def row_by_row(
    piece: Piece, predictors: Mapping[str, Predictor], series: Mapping[str, pd.Series], own: bool
) -> Reading | None:
    """The piece as it is written, provided that rows get the same values when alone.

    With `own`, our arithmetic replaces the engine where it can.
    """
    names = tuple(predictors)
    if not names:
        return None
    has_times = any(isinstance(p, Covariate) and p.origin is not None for p in predictors.values())
    if own and not has_times and (form := own_form(piece, predictors)) is not None:
        return Reading(names, form, piece.levels, True)
    reading = Reading(names, engine_form(piece, predictors, series), piece.levels, False)
    try:
        return (
            reading if _same_alone(reading, {n: p.values for n, p in predictors.items()}) else None
        )
    except Exception:  # The user's functions raise anything.
        return None


def rows_at(columns: Columns, rows: list[int] | slice) -> dict[str, np.ndarray]:
    """Some rows of each column."""
    return {name: np.asarray(column)[rows] for name, column in columns.items()}


def _same_alone(reading: Reading, columns: Columns) -> bool:
    values = reading.values(columns)
    if len(values) != len(next(iter(columns.values()))):
        return False
    # A summary such as a maximum or a quantile shows itself at the extremes.
    keys = (*columns.values(), values[:, 0])
    rows = {0, len(values) - 1, *(int(f(key)) for key in keys for f in (np.argmin, np.argmax))}
    tolerance = 1e-9 * np.abs(np.nan_to_num(values)).max(axis=0)
    for chosen in (*([row] for row in rows), sorted(rows, reverse=True)):
        alone, wanted = reading.values(rows_at(columns, chosen)), values[chosen]
        if alone.shape != wanted.shape:
            return False
        if not ((np.abs(alone - wanted) <= tolerance) | (np.isnan(alone) & np.isnan(wanted))).all():
            return False
    # Bins learnt from the rows at hand may be no level of the fit's, even on all the rows used.
    return reading.levels is None or not np.isnan(values).all()
