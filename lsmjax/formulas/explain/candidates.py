"""The columns of a data frame, as candidates for explaining a model's input arrays."""

import copy
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lsmjax.model.days import in_days, origin_of
from lsmjax.model.rows import Covariate, Factor, read_predictor

# The size of the random sample that stands in for the rows of a long table.
SAMPLED_ROWS = 20_000
# A column with more levels than this share of the rows is an identifier, or nearly one.
_MAX_LEVELS_A_ROW = 0.85
# Whole floats below this are exact, so they can be shown as integers.
_MAX_EXACT_INTEGER = 1e15
# The parts of a date that are offered as columns of their own.
_DATE_PARTS = ("year", "quarter", "month", "weekday", "day", "hour")


class CandidateColumns:
    """The columns that could explain an array, in the fitted rows.

    Each is converted to numbers or to codes on first use, and only once.

    Attributes:
        count: The number of rows.
        columns: The frame's columns that have no missing or infinite value, by name. Each part of a
            date that varies is added, under a name such as `sown_month`.
        date_of_part: The name of the date that each of those added columns is a part of.
        shuffled_rows: The positions of up to `SAMPLED_ROWS` rows, in a fixed random order.
        source_rows: Which rows of the frame these are. They are all, unless this is a `subset`.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self.count = len(frame)
        self.columns = {
            name: column
            for name, column in frame.items()
            if isinstance(name, str) and _is_complete(column)
        }
        self.date_of_part: dict[str, str] = {}
        self._add_date_parts(frame)
        self.shuffled_rows = _shuffle_rows(self.count)
        self.source_rows: np.ndarray | slice = slice(None)
        self._whole: CandidateColumns | None = None
        self._numbers: dict[str, np.ndarray] = {}
        self._factors: dict[str, Factor | None] = {}
        self._is_grouping: dict[str, bool] = {}

    def subset(self, rows: np.ndarray, names: Sequence[str]) -> "CandidateColumns":
        """Return some columns in some rows. Their factors keep all their levels and codes."""
        subset = copy.copy(self)
        subset.count = len(rows)
        subset.columns = {name: self.columns[name].iloc[rows] for name in names}
        subset.shuffled_rows = _shuffle_rows(len(rows))
        subset.source_rows = rows
        subset._whole = self
        subset._numbers = {}
        subset._factors = {}
        subset._is_grouping = {}
        return subset

    def _add_date_parts(self, frame: pd.DataFrame) -> None:
        dates = {name: column for name, column in self.columns.items() if column.dtype.kind == "M"}
        for date_name, column in dates.items():
            for part in _DATE_PARTS:
                name = f"{date_name}_{part}"
                values = getattr(column.dt, part)
                if name not in frame and values.min() < values.max():
                    self.columns[name] = values
                    self.date_of_part[name] = date_name

    def is_numeric(self, name: str) -> bool:
        """Tell whether a column can be a covariate. A date can, in days, but its parts cannot."""
        return self.columns[name].dtype.kind in "iufMm" and name not in self.date_of_part

    def numbers(self, name: str) -> np.ndarray:
        """Return a numeric column's values as floats, with dates and durations in days."""
        if name not in self._numbers:
            column = self.columns[name]
            if self._whole is not None:
                self._numbers[name] = self._whole.numbers(name)[self.source_rows]
            elif _holds_times(column):
                self._numbers[name] = in_days(column)
            else:
                self._numbers[name] = column.to_numpy(dtype=float)
        return self._numbers[name]

    def covariate(self, name: str) -> Covariate:
        """Copy a numeric column as a covariate."""
        column = self.columns[name]
        values = self.numbers(name).copy()
        if _holds_times(column):
            return Covariate(values, origin_of(column))
        return Covariate(values)

    def factor(self, name: str) -> Factor:
        """Return a column as a factor, with each of its values as a level."""
        factor = self._factor_if_possible(name)
        assert factor is not None
        return factor

    def _factor_if_possible(self, name: str) -> Factor | None:
        if name not in self._factors:
            self._factors[name] = self._read_factor(name)
        return self._factors[name]

    def _read_factor(self, name: str) -> Factor | None:
        if self._whole is not None:
            factor = self._whole._factor_if_possible(name)
            return factor and Factor(factor.levels, factor.values[self.source_rows])
        try:
            return _as_factor(self.columns[name])
        except TypeError:  # Lists and the like cannot be levels.
            return None

    def codes(self, name: str) -> np.ndarray:
        """Return the position of each row's level among a column's levels."""
        return self.factor(name).values

    def can_be_factor(self, name: str) -> bool:
        """Tell whether a column's values can be levels at all, as lists cannot."""
        return self.is_numeric(name) or self._factor_if_possible(name) is not None

    def is_grouping(self, name: str) -> bool:
        """Tell whether a column groups the rows. A constant or an identifier does not."""
        if name not in self._is_grouping:
            self._is_grouping[name] = self._test_grouping(name)
        return self._is_grouping[name]

    def _test_grouping(self, name: str) -> bool:
        if self.is_numeric(name):
            # A sample without a repeat spares sorting all the values of a continuous column.
            sample = self.numbers(name)[self.shuffled_rows]
            if len(pd.unique(sample)) == len(sample):
                return False
        factor = self._factor_if_possible(name)
        return factor is not None and forms_groups(len(factor.observed), self.count)

    def preference(self, name: str) -> tuple[int, int]:
        """Rank a column among others that say the same. The least is preferred.

        Returns:
            The rank of its kind, in the order text, integers or Booleans, floats, and parts of
            dates. Then its position in the frame.
        """
        kind = self.columns[name].dtype.kind
        if name in self.date_of_part:
            kind_rank = 3
        elif kind == "f":
            kind_rank = 2
        elif kind in "iub":
            kind_rank = 1
        else:
            kind_rank = 0
        return kind_rank, list(self.columns).index(name)


def forms_groups(level_count: int, row_count: int) -> bool:
    """Tell whether so many levels put so many rows in groups, and do not just number them."""
    return 1 < level_count <= _MAX_LEVELS_A_ROW * row_count


def _shuffle_rows(count: int) -> np.ndarray:
    return np.random.default_rng(0).choice(count, min(count, SAMPLED_ROWS), replace=False)


def _holds_times(column: pd.Series) -> bool:
    return column.dtype.kind in "Mm"


def _is_complete(column: pd.Series) -> bool:
    if column.dtype.kind == "f":
        return bool(np.isfinite(column.to_numpy(dtype=float, na_value=np.nan)).all())
    return not column.hasnans


def _as_factor(column: pd.Series) -> Factor:
    """Make a factor of any column. Floats that are all whole get integer levels."""
    kind = column.dtype.kind
    if kind in "iuf":
        codes, values = pd.factorize(column, sort=True)
        numbers = np.asarray(values, dtype=float)
        if kind == "f" and (numbers % 1 == 0).all() and abs(numbers).max() < _MAX_EXACT_INTEGER:
            values = numbers.astype(int)
        return Factor(tuple(values.tolist()), codes.astype(np.int32))
    if kind == "b":
        factor = read_predictor(column, levels=(False, True))
    else:
        factor = read_predictor(column)
    assert isinstance(factor, Factor)
    return factor
