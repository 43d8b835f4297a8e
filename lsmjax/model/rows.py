"""The rows that a fit used: their predictors, prior weights and offsets."""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, UnsupportedError, unknown
from lsmjax.model.days import Time, as_times, in_days, origin_of

# Values by predictor, all of one length: floats for a covariate, level codes for a factor.
Columns = Mapping[str, Array]
_FEW_LEVELS, _ROWS_A_LEVEL = 16, 10


class _PolarsFrame(Protocol):
    @property
    def columns(self) -> list[str]: ...

    def get_column(self, name: str) -> object: ...

    def __getitem__(self, name: str) -> object: ...


# The data as users give them.
TableLike: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | _PolarsFrame


@dataclasses.dataclass(frozen=True, eq=False)
class Factor:
    """A categorical predictor.

    Attributes:
        levels: Every level that the model codes, in its order, whether or not a row has it.
        values: Each row's position in `levels`.
        reference: The position of the level that the model declares as its reference, if any.
        source_columns: If the levels are the values of a step function of other columns, such as
            `I(x > z)`, those columns. They are not stored.
    """

    levels: tuple[Hashable, ...]
    values: np.ndarray
    reference: int | None = None
    source_columns: Mapping[str, "Predictor"] = dataclasses.field(
        default_factory=dict, kw_only=True
    )

    @functools.cached_property
    def observed(self) -> np.ndarray:
        """The codes of the levels that some row has."""
        count = len(self.levels)
        # A few rows mostly show them all.
        few = self.values[:: len(self.values) // (_ROWS_A_LEVEL * count + 1) + 1]
        if count <= _FEW_LEVELS and len(set(few.tolist())) == count:
            return np.arange(count)
        return np.flatnonzero(np.bincount(self.values, minlength=count))

    @property
    def observed_reference(self) -> int | None:
        """The position of the reference among the observed levels, if it is one of them."""
        codes = [] if self.reference is None else self.observed.tolist()
        return codes.index(self.reference) if self.reference in codes else None


@dataclasses.dataclass(frozen=True, eq=False)
class Covariate:
    """A numeric predictor, as float64.

    Attributes:
        origin: For a date or a duration, that from which `values` count the days.
        steps: If it reaches the model only through step functions, the step of each row.
    """

    values: np.ndarray
    origin: Time | None = None
    steps: Factor | None = None

    def also_read_as(self, other: "Covariate") -> "Covariate":
        """The covariate of a model with two parts, which has steps only if each part sees steps."""
        mine, theirs = self.steps, other.steps
        if mine is None or theirs is None:
            return self if mine is None else other
        pairs, codes = np.unique([mine.values, theirs.values], return_inverse=True, axis=1)
        if pairs.shape[1] == len(mine.observed):
            return self
        labels = tuple(f"{mine.levels[i]} & {theirs.levels[j]}" for i, j in pairs.T)
        return dataclasses.replace(self, steps=Factor(labels, codes.ravel().astype(np.int32)))


Predictor = Factor | Covariate


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """The fit's rows. The arrays must not be views of the user's data.

    Attributes:
        predictors: By name, in the order of the formula.
        count: The number of rows.
        weights: Prior weights times binomial trials times frequencies, if there are any.
        offset: Each row's offset plus log exposure, if there is any.
        frequency: How many observations each row stands for, if the fit has frequency weights.
    """

    predictors: Mapping[str, Predictor]
    count: int
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None
    frequency: np.ndarray | None = None

    def __post_init__(self) -> None:
        if not self.count:
            raise LsmjaxError("The data have no rows. Pass the rows that the model was fitted to.")
        for name in ("weights", "offset", "frequency"):
            if getattr(self, name) is None:
                continue
            values = np.array(getattr(self, name), dtype=float)
            if values.shape != (self.count,) or not np.isfinite(values).all():
                raise LsmjaxError(
                    f"The {name} must be one finite number for each of the {self.count} rows "
                    f"used; got shape {values.shape}, with {np.isnan(values).sum()} missing."
                )
            object.__setattr__(self, name, values)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """Each predictor's values, factors as codes."""
        return {name: predictor.values for name, predictor in self.predictors.items()}

    def joined(self, predictors: Mapping[str, Predictor]) -> "Rows":
        """With the predictors of another part of the model."""
        both = dict(self.predictors)
        for name, other in predictors.items():
            own = both.setdefault(name, other)
            if isinstance(own, Covariate) and isinstance(other, Covariate):
                both[name] = own.also_read_as(other)
        return dataclasses.replace(self, predictors=both)

    def mean(self, values: np.ndarray) -> float:
        """The mean over observations of a value for each row."""
        if self.frequency is None:
            return float(values.sum()) / len(values)
        return float(values @ self.frequency / self.frequency.sum())


def as_frame(data: TableLike, names: Iterable[str] | None = None) -> pd.DataFrame:
    """A pandas view of a pandas or polars frame or a dict. `names` limits what is converted."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        wanted = data if names is None else [name for name in names if name in data]
        return pd.DataFrame({name: _without_index(data[name]) for name in wanted})
    if type(data).__module__.partition(".")[0] == "polars" and hasattr(data, "get_column"):
        wanted = data.columns if names is None else [n for n in names if n in data.columns]
        return pd.DataFrame({name: _from_polars(data.get_column(name)) for name in wanted})
    raise UnsupportedError(
        f"The data must be a pandas or polars DataFrame or a dict of columns, not a "
        f"{type(data).__name__}."
    )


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
    """A pandas or polars frame or a dict, whose columns are converted only when they are read."""

    def __init__(self, data: TableLike) -> None:
        self.data: Any = data
        if isinstance(data, pd.DataFrame):
            self.names, self.index = dict.fromkeys(data.columns.tolist()), data.index
            return
        as_frame(data, ())  # Refuses any other kind of data.
        self.names = dict.fromkeys(data if isinstance(data, Mapping) else data.columns)
        lengths = (len(column) for name in self.names if isinstance(column := data[name], Sized))
        self.index = pd.RangeIndex(max(lengths, default=0))

    @property
    def numeric_names(self) -> list[str]:
        """The names of the columns that hold one number for each row."""
        if isinstance(self.data, pd.DataFrame):
            dtypes = self.data.dtypes[~self.data.columns.duplicated(keep=False)]
            return [name for name, dtype in dtypes.items() if dtype.kind in "iuf"]
        if isinstance(self.data, Mapping):
            full = [n for n in self.names if np.shape(self.data[n]) == self.index.shape]
            return [name for name in full if is_numeric(self.column(name))]
        return [name for name, dtype in self.data.schema.items() if dtype.is_numeric()]

    def column(self, name: str, rows: np.ndarray | None = None) -> pd.Series:
        """One column, possibly a view, in the rows at these positions."""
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
        return column if rows is None else column.take(rows)

    def frame(self, names: Iterable[str], rows: np.ndarray | None = None) -> pd.DataFrame:
        """Those of these names that are proper columns, with any dates in pandas' own dtype."""
        columns = {}
        for name in names:
            with contextlib.suppress(LsmjaxError, TypeError, ValueError):
                column = self.column(name, rows).reset_index(drop=True)
                columns[name] = column if (times := as_times(column)) is None else times
        return pd.DataFrame(columns, range(len(self.index) if rows is None else len(rows)))

    def complete(self, names: Iterable[str]) -> np.ndarray:
        """The positions of the rows that have a value in each of these columns."""
        missing = np.zeros(len(self.index), dtype=bool)
        for name in names:
            missing |= self.column(name).isna().to_numpy()
        return np.flatnonzero(~missing)


def _without_index(column: ArrayLike) -> ArrayLike:
    if isinstance(column, pd.Series):
        return column.array
    return column if isinstance(column, pd.Categorical | list) else np.asarray(column)


def _from_polars(column: Any) -> ArrayLike:
    # Series.to_pandas would need pyarrow.
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    return column.to_numpy()


def is_numeric(column: pd.Series) -> bool:
    """Whether a column is a covariate unless the model says otherwise. Booleans are not."""
    return column.dtype.kind in "iuf"


def read_predictor(column: pd.Series, levels: Sequence[Hashable] | None = None) -> Predictor:
    """Copy a column without missing values: as a factor if it has `levels` or is not numeric.

    Without `levels`, a categorical keeps its categories and any other column is sorted.
    """
    if levels is None and is_numeric(column):
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if not np.isfinite(values).all():
            raise _missing(column.name)
        return Covariate(values)
    if isinstance(array := column.array, pd.Categorical):
        codes, found = array.codes, array.categories
    else:
        codes, found = pd.factorize(column, sort=levels is None)
    if codes.min(initial=0) < 0:
        raise _missing(column.name)
    seen = tuple(found.tolist())
    if levels is None or tuple(levels) == seen:
        return Factor(seen, codes.astype(np.int32))
    position = {level: code for code, level in enumerate(levels)}
    recoded = np.array([position.get(level, -1) for level in seen], dtype=np.int32)[codes]
    if recoded.min(initial=0) < 0:
        raise unknown(f"level of {column.name!r}", seen[codes[recoded.argmin()]], levels)
    return Factor(tuple(levels), recoded)


def read_times(times: pd.Series) -> Covariate:
    """Copy a column of dates or durations without missing values, as a covariate in days."""
    if times.hasnans:
        raise _missing(times.name)
    return Covariate(in_days(times), origin_of(times))


def _missing(name: Hashable) -> LsmjaxError:
    return LsmjaxError(
        f"The predictor {name!r} has missing or infinite values. Pass only the rows that the "
        "model was fitted to."
    )
