"""The frame's columns as candidates, and the array that they are to explain."""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from lsmjax.model.days import in_days, origin_of
from lsmjax.model.recipes import Recipe
from lsmjax.model.rows import Covariate, Factor, read_predictor

# Candidates are screened on the first of these numbers of rows, then on the second, then on all.
_SCREENED, _RESCREENED = 320, 20_000
_UNUSUAL = 64
# Rounding errors: that of float32 with a margin, and that of our own fits in float64.
_SINGLE, _DOUBLE = 4 * float(np.finfo(np.float32).eps), 1e-11
_DATE_PARTS = ("year", "quarter", "month", "weekday", "day", "hour")


class Data:
    """The fitted rows of the columns that could explain something. Each is read on first use.

    Attributes:
        parts: The date that each calendar column, such as `sown_month`, is a part of.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self.count = len(frame)
        self.columns = {n: c for n, c in frame.items() if isinstance(n, str) and _complete(c)}
        self.parts: dict[str, str] = {}
        for name, column in list(self.columns.items()):
            for part in _DATE_PARTS if column.dtype.kind == "M" else ():
                values = getattr(column.dt, part)
                if f"{name}_{part}" not in frame and values.min() < values.max():
                    self.columns[f"{name}_{part}"], self.parts[f"{name}_{part}"] = values, name
        self.shuffled = np.random.default_rng(0).choice(
            self.count, min(self.count, _RESCREENED), replace=False
        )
        self._numbers: dict[str, np.ndarray] = {}
        self._factors: dict[str, Factor | None] = {}
        self._keys: dict[str, bool] = {}

    def is_numeric(self, name: str) -> bool:
        """Whether a column can be a covariate. A date or a duration is one in days."""
        return self.columns[name].dtype.kind in "iufMm" and name not in self.parts

    def numbers(self, name: str) -> np.ndarray:
        """A numeric column's values."""
        if name not in self._numbers:
            column = self.columns[name]
            is_time = column.dtype.kind in "Mm"
            self._numbers[name] = in_days(column) if is_time else column.to_numpy(dtype=float)
        return self._numbers[name]

    def covariate(self, name: str) -> Covariate:
        """A copy of a numeric column, as a predictor."""
        column = self.columns[name]
        origin = origin_of(column) if column.dtype.kind in "Mm" else None
        return Covariate(self.numbers(name).copy(), origin)

    def factor(self, name: str) -> Factor:
        """A column with each of its values as a level."""
        factor = self._factor(name)
        assert factor is not None
        return factor

    def _factor(self, name: str) -> Factor | None:
        if name not in self._factors:
            self._factors[name], column = None, self.columns[name]
            with contextlib.suppress(TypeError):  # Lists and the like cannot be levels.
                self._factors[name] = _as_factor(column)
        return self._factors[name]

    def codes(self, name: str) -> np.ndarray:
        """The position of each row's level."""
        return self.factor(name).values

    def can_label(self, name: str) -> bool:
        """Whether a column's values can be levels at all."""
        return self.is_numeric(name) or self._factor(name) is not None

    def is_key(self, name: str) -> bool:
        """Whether a column groups the rows. An identifier, or nearly one, does not."""
        if name not in self._keys:
            some = self.numbers(name)[self.shuffled] if self.is_numeric(name) else None
            factor = (
                self._factor(name) if some is None or len(pd.unique(some)) < len(some) else None
            )
            self._keys[name] = factor is not None and groups(len(factor.observed), self.count)
        return self._keys[name]

    def preference(self, name: str) -> tuple[int, int]:
        """Among columns that say the same, text comes before numbers, then the frame's order."""
        kind = self.columns[name].dtype.kind
        rank = 3 if name in self.parts else 2 if kind == "f" else 1 if kind in "iub" else 0
        return rank, list(self.columns).index(name)


def groups(levels: int, count: int) -> bool:
    """Whether so many levels say less than the rows themselves."""
    return 1 < levels <= 0.85 * count


def _complete(column: pd.Series) -> bool:
    if column.dtype.kind == "f":
        return bool(np.isfinite(column.to_numpy(dtype=float, na_value=np.nan)).all())
    return not column.hasnans


def _as_factor(column: pd.Series) -> Factor:
    levels: Iterable[Hashable] | None = (False, True) if column.dtype.kind == "b" else None
    if column.dtype.kind in "iuf":
        codes, found = pd.factorize(column, sort=True)
        numbers = np.asarray(found, dtype=float)
        whole = column.dtype.kind == "f" and (numbers % 1 == 0).all() and abs(numbers).max() < 1e15
        return Factor(tuple((numbers.astype(int) if whole else found).tolist()), codes.astype("i4"))
    factor = read_predictor(column, None if levels is None else tuple(levels))
    assert isinstance(factor, Factor)
    return factor


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Some rows of the data, with the array's values in them."""

    data: Data
    rows: np.ndarray | slice
    values: np.ndarray

    @property
    def count(self) -> int:
        """The number of rows."""
        return len(self.values)

    def numbers(self, name: str) -> np.ndarray:
        """A numeric column's values."""
        return self.data.numbers(name)[self.rows]

    def codes(self, name: str) -> np.ndarray:
        """The position of each row's level."""
        return self.data.codes(name)[self.rows]


class Target:
    """One column of an array that is to be explained.

    Attributes:
        as_labels: Whether the model takes it for labels, so that it has no values in between.
        stages: Ever more of the rows, ending with all of them.
    """

    def __init__(self, data: Data, values: np.ndarray, as_labels: bool = False) -> None:
        self.data, self.as_labels = data, as_labels
        self.values = np.ascontiguousarray(values, dtype=float)
        self.size = float(max(self.values.max(), -self.values.min()))
        self.stages = [Sample(data, rows, self.values[rows]) for rows in self._stages()]
        self.sample, self.whole = self.stages[0], self.stages[-1]
        self.distinct = len(np.unique(self.sample.values))
        some = self.stages[:2][-1].values
        with np.errstate(over="ignore"):
            rounded = (some % 1 != 0).any() and np.array_equal(some, some.astype(np.float32))
        self._single = values.dtype == np.float32 or (rounded and self.distinct > 2)

    def _stages(self) -> list[np.ndarray | slice]:
        if self.data.count <= _SCREENED:
            return [slice(None)]
        # An array that is nearly constant would pass any screen without its few other rows.
        shuffled, values = self.data.shuffled, self.values
        odd = np.flatnonzero(values != np.median(values[shuffled[: _SCREENED - 1]]))
        unusual = [*odd[:: -(-len(odd) // _UNUSUAL) or 1], values.argmin(), values.argmax()]
        sizes = [size for size in (_SCREENED, _RESCREENED) if size < self.data.count]
        return [*(np.union1d(unusual, shuffled[:size]) for size in sizes), slice(None)]

    def rounding(self, names: Iterable[str] = ()) -> float:
        """The relative error that the array may have, if it was made from these columns."""
        single = any(str(self.data.columns[name].dtype).lower() == "float32" for name in names)
        return _SINGLE if self._single or single else _DOUBLE

    def matches(self, recipe: Recipe, cancelled: float = 0.0) -> bool:
        """Whether a recipe gives the array on every row. `cancelled` is the size of its terms."""
        tolerance = self.rounding(recipe.variables) * (self.size + cancelled)
        # However much cancels, a recipe must get the array's own variation right.
        tolerance = min(tolerance, 1e-3 * float(self.sample.values.std()) or tolerance)
        with np.errstate(all="ignore"):
            gaps = (np.abs(recipe.values(rows) - rows.values).max() for rows in self.stages)
            return all(gap <= tolerance for gap in gaps)

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """Each distinct value as a code."""
        return pd.factorize(self.values)[0]
