"""The label columns of a result."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError, unknown
from lsmjax.engine.records import Record
from lsmjax.grid.keys import firsts, group
from lsmjax.grid.levels import as_list, texts

# What a stacked result shows in a column that one of its sources lacks.
ABSENT = "."
_MOST_CACHED = 256


def _dtype(values: Sequence[Any]) -> pd.CategoricalDtype:
    return pd.CategoricalDtype(pd.Index(values, tupleize_cols=False))


# pandas takes longer to check a few categories than a small table takes to compute.
_cached_dtype = functools.lru_cache(maxsize=64)(_dtype)


@dataclasses.dataclass(frozen=True, eq=False)
class Column(Record):
    """Distinct values, and each row's position among them.

    Attributes:
        numeric: Whether it is a covariate, shown as plain numbers.
        as_ratios: For contrasts, the names that they take when shown as ratios.
        control: The position in `values` of the level that the model declares as its reference.
    """

    values: Sequence[Any]
    codes: np.ndarray
    numeric: bool = False
    as_ratios: Sequence[str] | None = None
    control: int | None = None

    @classmethod
    def of(cls, values: Iterable[Any], numeric: bool = False) -> "Column":
        """The column that holds these values, one for each row."""
        seen: dict[Any, int] = {}
        codes = np.array([seen.setdefault(value, len(seen)) for value in values], dtype=np.int32)
        return cls(list(seen), codes, numeric)

    def array(self, ratios: bool = False) -> Any:
        """The column as a table holds it."""
        if self.numeric:
            return np.asarray(self.values, dtype=float)[self.codes]
        values = self.as_ratios if ratios and self.as_ratios else self.values
        short_text = len(values) <= _MOST_CACHED and all(type(value) is str for value in values)
        dtype = _cached_dtype(tuple(values)) if short_text else _dtype(values)
        return pd.Categorical.from_codes(self.codes, dtype=dtype, validate=False)

    def texts(self, ratios: bool = False) -> np.ndarray:
        """Each row's label as text."""
        values = self.as_ratios if ratios and self.as_ratios else self.values
        return np.array(texts(values), dtype=object)[self.codes]

    def take(self, rows: np.ndarray) -> "Column":
        """The column at some rows."""
        return self.changed(codes=self.codes[rows])


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """Named columns of one length."""

    columns: Mapping[str, Column]
    count: int

    def check(self, names: Iterable[Any]) -> tuple[str, ...]:
        """Return the names without repeats, if all are columns."""
        names = list(names)
        for name in names:
            if not isinstance(name, str) or name not in self.columns:
                raise unknown("variable", name, self.columns)
        return tuple(dict.fromkeys(names))

    def groups(self, names: Iterable[str]) -> np.ndarray:
        """Each row's group under some columns, numbered in order of first appearance."""
        return group((self.columns[name].codes for name in names), self.count)

    def take(self, rows: np.ndarray, names: Iterable[str] | None = None) -> "Labels":
        """Some rows, of all the columns or of those named."""
        names = self.columns if names is None else names
        return Labels({name: self.columns[name].take(rows) for name in names}, len(rows))

    def of_groups(self, names: Sequence[str]) -> "Labels":
        """One row for each group."""
        return self.take(firsts(self.groups(names)), names)

    def arrays(self, ratios: bool = False) -> dict[str, Any]:
        """The columns as a table holds them."""
        return {name: column.array(ratios) for name, column in self.columns.items()}

    def texts(self, ratios: bool = False, separator: str = " ") -> list[str]:
        """One text for each row."""
        columns = [column.texts(ratios) for column in self.columns.values()]
        if not columns:
            return ["overall"] * self.count
        return [separator.join(row) for row in zip(*columns, strict=True)]

    def index(self) -> pd.Index:
        """The labels as a pandas index."""
        arrays = self.arrays()
        if len(arrays) > 1:
            return pd.MultiIndex.from_arrays(list(arrays.values()), names=list(arrays))
        name = next(iter(arrays), None)
        return pd.Index(self.texts() if name is None else np.asarray(arrays[name]), name=name)


def crossed(levels: Mapping[str, Any], count: int, what: str) -> Labels:
    """Every combination of some factors' levels, the first fastest: one for each `what`."""
    values = {str(name): as_list(own) for name, own in levels.items()}
    sizes = [len(own) for own in values.values()]
    if math.prod(sizes) != count or any(len(set(own)) < len(own) for own in values.values()):
        raise LsmjaxError(
            f"levels must cross to {count} distinct combinations, one for each {what}; got "
            f"{levels!r}."
        )
    codes = np.unravel_index(np.arange(count), sizes, order="F") if sizes else ()
    pairs = zip(values.items(), codes, strict=True)
    return Labels({name: Column(own, code) for (name, own), code in pairs}, count)


def stacked(sources: Sequence[Labels]) -> Labels:
    """The rows of several sets of labels, under the union of their columns."""
    columns = {}
    for name in dict.fromkeys(name for source in sources for name in source.columns):
        own = [p.columns.get(name, Column([ABSENT], np.zeros(p.count, dtype=int))) for p in sources]
        union = Column.of(value for column in own for value in column.values)
        ratios = dict(
            pair for c in own for pair in zip(c.values, c.as_ratios or c.values, strict=True)
        )
        starts = np.cumsum([0, *(len(column.values) for column in own)])
        codes = np.concatenate(
            [union.codes[at + c.codes] for at, c in zip(starts, own, strict=False)]
        )
        distinct = len(set(ratios.values())) == len(ratios)
        as_ratios = list(ratios.values()) if distinct and any(c.as_ratios for c in own) else None
        controls = (
            int(union.codes[at + c.control])
            for at, c in zip(starts, own, strict=False)
            if c.control is not None
        )
        numeric = all(c.numeric for c in own)
        columns[name] = Column(union.values, codes, numeric, as_ratios, next(controls, None))
    return Labels(columns, sum(source.count for source in sources))
