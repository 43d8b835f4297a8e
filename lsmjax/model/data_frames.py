"""Reading a user's data, whether they are a pandas frame, a polars frame or a dict of columns."""

import contextlib
from collections.abc import Iterable, Mapping, Sized
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError, UnsupportedError, unknown
from lsmjax.model.days import as_times


class _PolarsFrame(Protocol):
    """The part of a polars DataFrame that is used here, so that polars need not be installed."""

    @property
    def columns(self) -> list[str]: ...

    def get_column(self, name: str) -> object: ...

    def __getitem__(self, name: str) -> object: ...


# The data as users give them.
TableLike: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | _PolarsFrame


def as_frame(data: TableLike, names: Iterable[str] | None = None) -> pd.DataFrame:
    """Return the data as a pandas frame, which may share their memory.

    Args:
        data: A pandas or polars frame, or a dict of columns. A pandas frame is returned as it is.
        names: The only columns that need converting. By default, all do.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        names = data if names is None else names
        columns = {name: _without_index(data[name]) for name in names if name in data}
        try:
            return pd.DataFrame(columns)
        except ValueError as error:
            raise UnsupportedError("A dict of data must hold columns of one length.") from error
    is_polars = type(data).__module__.partition(".")[0] == "polars"
    if is_polars and hasattr(data, "get_column"):
        names = data.columns if names is None else names
        present = [name for name in names if name in data.columns]
        return pd.DataFrame({name: _from_polars(data.get_column(name)) for name in present})
    raise UnsupportedError(
        f"The data must be a pandas or polars DataFrame or a dict of columns, not a "
        f"{type(data).__name__}."
    )


def _without_index(column: ArrayLike) -> ArrayLike:
    """Drop a Series' labels, so that the columns of a dict line up by position."""
    if isinstance(column, pd.Series):
        return column.array
    if isinstance(column, pd.Categorical | list):
        return column
    return np.asarray(column)


def _from_polars(column: Any) -> ArrayLike:
    """Convert a polars Series. Its own `to_pandas` would need pyarrow."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    return column.to_numpy()


def is_numeric(column: pd.Series) -> bool:
    """Tell whether a column is a covariate unless the model says otherwise. Booleans are not."""
    return column.dtype.kind in "iuf"


def positions_of_labels(index: pd.Index, labels: pd.Index) -> np.ndarray | None:
    """Find some rows in a table by their index labels.

    Args:
        index: The label of each of the table's rows.
        labels: The labels of the rows that are wanted.

    Returns:
        The position in `index` of each label. None if a label is absent, or if `index` repeats a
        label, since labels then cannot tell which row is meant.
    """
    if not index.is_unique or index.nlevels != labels.nlevels:
        return None
    positions = index.get_indexer(labels)
    if (positions < 0).any():
        return None
    return positions


class Table:
    """A pandas or polars frame or a dict, whose columns are converted only when they are read.

    Attributes:
        data: The user's own object, which is never changed.
        names: The names of its columns, in order, as the keys of a dict.
        index: Its rows' labels. They are 0, 1, 2, ... unless it is a pandas frame.
    """

    def __init__(self, data: TableLike) -> None:
        self.data: Any = data
        if isinstance(data, pd.DataFrame):
            self.names = dict.fromkeys(data.columns.tolist())
            self.index = data.index
            return
        as_frame(data, names=())  # This refuses any other kind of data.
        self.names = dict.fromkeys(data if isinstance(data, Mapping) else data.columns)
        columns = (data[name] for name in self.names)
        lengths = (len(column) for column in columns if isinstance(column, Sized))
        self.index = pd.RangeIndex(max(lengths, default=0))

    @property
    def numeric_names(self) -> list[str]:
        """The names of the columns that hold one number for each row."""
        if isinstance(self.data, pd.DataFrame):
            dtypes = self.data.dtypes[~self.data.columns.duplicated(keep=False)]
            return [name for name, dtype in dtypes.items() if dtype.kind in "iuf"]
        if isinstance(self.data, Mapping):
            full_length = [n for n in self.names if np.shape(self.data[n]) == self.index.shape]
            return [name for name in full_length if is_numeric(self.column(name))]
        return [name for name, dtype in self.data.schema.items() if dtype.is_numeric()]

    def column(self, name: str, rows: np.ndarray | None = None) -> pd.Series:
        """Return one column, which may be a view of the user's.

        Args:
            name: The column's name.
            rows: The positions of the rows to take. By default, all are taken.
        """
        if name not in self.names:
            raise unknown("column", name, self.names)
        try:
            column = as_frame(self.data, [name])[name]
        except ValueError:
            column = None
        if not isinstance(column, pd.Series) or len(column) != len(self.index):
            raise LsmjaxError(
                f"{name!r} must be one column, with a value for each of the data's "
                f"{len(self.index)} rows. Give each column a name of its own."
            )
        if rows is None:
            return column
        return column.take(rows)

    def frame(self, names: Iterable[str], rows: np.ndarray | None = None) -> pd.DataFrame:
        """Return some columns as a frame with rows numbered from 0, and dates in pandas' own type.

        Args:
            names: The columns to take. A name that is not one readable column is passed over.
            rows: The positions of the rows to take. By default, all are taken.
        """
        columns = {}
        for name in names:
            with contextlib.suppress(LsmjaxError, TypeError, ValueError):
                column = self.column(name, rows).reset_index(drop=True)
                times = as_times(column)
                columns[name] = column if times is None else times
        row_count = len(self.index) if rows is None else len(rows)
        return pd.DataFrame(columns, index=range(row_count))

    def complete(self, names: Iterable[str]) -> np.ndarray:
        """Return the positions of the rows that have a value in each of the named columns."""
        is_missing = np.zeros(len(self.index), dtype=bool)
        for name in names:
            is_missing |= self.column(name).isna().to_numpy()
        return np.flatnonzero(~is_missing)
