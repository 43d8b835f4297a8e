"""The data's columns as a user's function gets them, and as predictors."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError
from lsmjax.model.rows import Factor, as_frame, read_predictor


def read_frame(data: Any) -> pd.DataFrame:
    """The data, if they have rows and distinct column names."""
    frame = as_frame(data)
    if not len(frame):
        raise LsmjaxError("The data have no rows. Pass the rows that the model was fitted to.")
    if not frame.columns.is_unique:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise LsmjaxError(f"The data have two columns named {twice!r}. Drop or rename one.")
    return frame


def _levels(column: pd.Series) -> tuple[bool, bool] | None:
    """True is coded 1 even where no row is False."""
    return (False, True) if column.dtype.kind == "b" else None


def arrays_of(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each column as numbers: factors as codes, and integers as integers.

    Missing values pass, as nobody knows yet which columns are predictors.
    """
    arrays = {}
    for name, column in frame.items():
        if not isinstance(name, str):
            continue
        if column.dtype.kind in "iub" and not column.hasnans:
            arrays[name] = column.to_numpy(dtype=np.int64, copy=True)
        elif column.dtype.kind in "iubf":
            arrays[name] = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        elif isinstance(column.dtype, pd.CategoricalDtype):
            arrays[name] = column.array.codes.astype(np.int64)
        else:
            with contextlib.suppress(TypeError):  # Lists and the like cannot be predictors.
                arrays[name] = pd.factorize(column, sort=True)[0].astype(np.int64)
    return arrays


def is_whole(column: pd.Series) -> bool:
    """Whether a numeric column could be a set of labels."""
    if column.dtype.kind not in "iuf" or column.hasnans:
        return False
    return column.dtype.kind != "f" or bool((column.to_numpy(dtype=float) % 1 == 0).all())


def predictor_of(column: pd.Series, as_labels: bool) -> Any:
    """A column as a predictor. `as_labels` makes a factor of its numbers."""
    if as_labels:
        return read_predictor(column, np.unique(column.to_numpy(dtype=np.int64)).tolist())
    return read_predictor(column, _levels(column))


def levels_of(column: pd.Series) -> list[Any]:
    """A response's classes, in the order of their codes."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.categories.tolist()
    return pd.factorize(column, sort=True)[1].tolist()


def describe_row(predictors: Mapping[str, Any], row: int) -> str:
    """One row's values, for a message."""
    return ", ".join(
        f"{name} = {p.levels[p.values[row]]!r}"
        if isinstance(p, Factor)
        else f"{name} = {p.values[row]:g}"
        for name, p in predictors.items()
    )
