"""The observations behind a table's means, on the scale that it shows."""

import contextlib
from collections.abc import Collection
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError, UnsupportedError, listing, warn
from lsmjax.estimand.labels import Column
from lsmjax.grid.levels import find_levels
from lsmjax.grid.row_groups import first_rows_of_groups, join_rows, number_groups
from lsmjax.inference.analysis import Analysis
from lsmjax.model.data_frames import Table, TableLike

# The data, and their response: a column's name, or a value for each row.
Observed: TypeAlias = tuple[TableLike, str | ArrayLike]


class Points(NamedTuple):
    """Observations, the row of the table that each belongs to, and any covariate's own values."""

    values: np.ndarray
    rows: np.ndarray
    along: np.ndarray | None = None


def observed_points(
    observed: Observed, analysis: Analysis, estimates: np.ndarray, along: str | None = None
) -> Points:
    """Match observations to rows by their labels, except that of the covariate `along`."""
    estimand = analysis.estimand
    if not isinstance(observed, tuple | list) or len(observed) != 2:
        raise UnsupportedError(
            "observed must be the data and their response, as in observed=(data, 'y'); got a "
            f"{type(observed).__name__}."
        )
    if estimand.scale.kind != "means" or estimand.contrasted is not None:
        raise LsmjaxError(
            "Observations go with means, not with contrasts or trends. Drop observed."
        )
    data, columns = Table(observed[0]), estimand.labels.columns
    _check_columns(data, columns)
    values = _numbers(data, observed[1])
    places = None if along is None else _numbers(data, along)
    known = ~np.isnan(values if places is None else values + places)

    names = [name for name in columns if name != along]
    rows = np.arange(estimand.labels.count)
    rows = (
        rows
        if along is None
        else first_rows_of_groups(number_groups((columns[n].codes for n in names), len(rows)))
    )
    codes = [_codes(data.column(name), name, columns[name]) for name in names]
    ours = [columns[name].codes[rows] for name in names]
    point, row = join_rows([known.astype(int), *codes], [np.ones(len(rows), dtype=int), *ours])
    if not len(point):
        raise LsmjaxError(
            f"No observation has a response and these rows' values of {listing(names)}. To show "
            "the data against a covariate, put it on the x axis of lsmip."
        )
    shown = _on_scale(values[point], analysis)
    if np.nanmin(estimates, initial=np.inf) > shown.max() or (
        np.nanmax(estimates, initial=-np.inf) < shown.min()
    ):
        warn(
            "Every mean lies outside the observations. Give the response before any "
            "transformation, and in the means' own units: as a rate, if they are rates."
        )
    return Points(shown, rows[row], None if places is None else places[point])


def _check_columns(data: Table, names: Collection[str]) -> None:
    if absent := [name for name in names if name not in data.names]:
        raise LsmjaxError(
            f"The observed data have no column {absent[0]!r}, which labels the means. Add it; "
            "for several responses, melt the data to one row for each value."
        )


def _numbers(data: Table, given: str | ArrayLike) -> np.ndarray:
    column = data.column(given) if isinstance(given, str) else given
    if isinstance(column, pd.Series) and isinstance(data.data, pd.DataFrame):
        same = column.index.equals(data.index)
        if not same and column.index.is_unique and data.index.isin(column.index).all():
            column = column.reindex(data.index)
    with contextlib.suppress(TypeError, ValueError):
        values = pd.Series(column).to_numpy(float, na_value=np.nan)
        if len(values) == len(data.index):
            return values
    what = repr(given) if isinstance(given, str) else "The observed response"
    raise LsmjaxError(f"{what} must be a number for each of the data's {len(data.index)} rows.")


def _codes(values: pd.Series, name: str, column: Column) -> np.ndarray:
    """Each observation's position among a column's values; past their end if it has none."""
    codes, distinct = pd.factorize(values)
    found = np.full(len(distinct) + 1, len(column.values))
    for position, value in enumerate(distinct.tolist()):
        with contextlib.suppress(LsmjaxError):
            found[position] = find_levels(name, [value], column.values)[0]
    return found[codes]


def _on_scale(values: np.ndarray, analysis: Analysis) -> np.ndarray:
    scale = analysis.estimand.scale
    with np.errstate(all="ignore"):
        for transform in reversed(
            scale.transforms[len(scale.transforms_to_invert(analysis.type)) :]
        ):
            values = np.asarray(transform(values))
    if count := int((~np.isfinite(values)).sum()):
        raise LsmjaxError(
            f"{count:,} observation(s) have no finite value on the scale shown. Give the response "
            "before any transformation, and plot with type='response'."
        )
    return values
