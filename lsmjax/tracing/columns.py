"""The data's columns as arrays for a user's code, and as the predictors of a model."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError
from lsmjax.model.data_frames import as_frame
from lsmjax.model.rows import Columns, read_predictor


def read_frame(data: Any) -> pd.DataFrame:
    """Return the data as a DataFrame, after checking that it has rows and distinct column names."""
    frame = as_frame(data)
    if not len(frame):
        raise LsmjaxError("The data have no rows. Pass the rows that the model was fitted to.")
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise LsmjaxError(f"The data have two columns named {repeated!r}. Drop or rename one.")
    return frame


def numeric_arrays(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return each column as numbers: factors as their codes, and integers as integers.

    Missing values pass, as NaN or the code -1, since nobody knows yet which columns are predictors.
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


def count_rows(columns: Columns) -> int:
    """Return the number of rows in a mapping of columns, which must hold at least one."""
    return len(next(iter(columns.values())))


def holds_whole_numbers(column: pd.Series) -> bool:
    """Return whether a column holds only whole numbers, which could be labels."""
    if column.dtype.kind not in "iuf" or column.hasnans:
        return False
    return column.dtype.kind != "f" or bool((column.to_numpy(dtype=float) % 1 == 0).all())


def column_as_predictor(column: pd.Series, as_labels: bool) -> Any:
    """Return a column as a factor or a covariate. `as_labels` makes a factor of its numbers."""
    if as_labels:
        return read_predictor(column, np.unique(column.to_numpy(dtype=np.int64)).tolist())
    if column.dtype.kind == "b":
        # True is coded 1 even where no row is False.
        return read_predictor(column, (False, True))
    return read_predictor(column, None)


def levels_in_code_order(column: pd.Series) -> list[Any]:
    """Return a factor's levels in the order of the codes that `numeric_arrays` gives them."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.categories.tolist()
    return pd.factorize(column, sort=True)[1].tolist()
