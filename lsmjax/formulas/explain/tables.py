"""Recipes that take few values: functions of factors, and step functions.

A small table offers many coincidences, so each needs evidence: the chance that the array's values,
in a random order, would fit as well, times the number of recipes tried.
"""

import dataclasses
import itertools
import math
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from lsmjax.formulas.explain.data import Data, Sample, Target, groups
from lsmjax.model.recipes import Lookup, Recipe, Steps

# The chances that are accepted: for codes or a dummy, which most models have, and for the rest.
_USUAL, _UNUSUAL = math.log(1e-2), math.log(1e-3)
_MOST_STEPS, _MOST_COMPLETED = 24, 10_000


def cells_of(rows: Sample | Data, names: Sequence[str]) -> tuple[np.ndarray, tuple[int, ...]]:
    """Each row's cell as one code, and the shape of the table of cells."""
    data = rows if isinstance(rows, Data) else rows.data
    shape = tuple(len(data.factor(name).levels) for name in names)
    codes = [rows.codes(name) for name in names]
    return codes[0] if len(codes) == 1 else np.ravel_multi_index(codes, shape), shape


def lookup(target: Target, names: Sequence[str]) -> Lookup | None:
    """The array as a function of the cells of some factors, if it is one."""
    for rows in target.stages:
        cells, shape = cells_of(rows, names)
        table = np.full(math.prod(shape), np.nan)
        table[cells] = rows.values
        gaps = np.abs(table[cells] - rows.values)
        if gaps.any() and (target.as_labels or (gaps > 1e-13 * np.abs(rows.values)).any()):
            return None
    levels = tuple(target.data.factor(name).levels for name in names)
    return Lookup(tuple(names), levels, table.reshape(shape))


def seen(recipe: Lookup) -> np.ndarray:
    """A table's values in the cells that have rows."""
    return recipe.table[~np.isnan(recipe.table)]


def is_relabelling(recipe: Lookup) -> bool:
    """Whether each cell has a value of its own."""
    return len(np.unique(seen(recipe))) == len(seen(recipe))


def lone_cell(recipe: Lookup) -> int | None:
    """The one cell that a dummy sets apart from all the others."""
    values, counts = np.unique(seen(recipe), return_counts=True)
    if len(values) != 2 or counts.min() != 1:
        return None
    return int(np.flatnonzero(recipe.table == values[counts.argmin()])[0])


@dataclasses.dataclass(eq=False)
class Dummies:
    """The arrays that are being explained, as evidence for one another."""

    arrays: Sequence[Target] = ()
    _complete: dict[tuple[str, ...], bool] = dataclasses.field(default_factory=dict)

    def has_all(self, dummy: Lookup) -> bool:
        """A full set of dummies is as telling as the factor's codes."""
        if dummy.names not in self._complete:
            tables = (lookup(array, dummy.names) for array in self.arrays if array.distinct == 2)
            cells = {lone_cell(table) for table in tables if table is not None} - {None}
            self._complete[dummy.names] = len(cells) >= len(seen(dummy)) - 1
        return self._complete[dummy.names]


def codings(target: Target, keys: Sequence[str], others: Dummies) -> list[Recipe]:
    """The array is a factor's codes, or the dummy of one level."""
    tables = [table for key in keys if (table := lookup(target, [key])) is not None]
    codes = [table for table in tables if is_relabelling(table) and _is_credible(target, table)]
    if codes:
        return list(codes)
    dummies = [table for table in tables if lone_cell(table) is not None]
    complete = [table for table in dummies if others.has_all(table)]
    return [*(complete or (table for table in dummies if _log_chance(target, table) <= _USUAL))]


def _is_credible(target: Target, codes: Lookup) -> bool:
    return 2 * len(seen(codes)) <= target.data.count + 1 or _log_chance(target, codes) <= _USUAL


def groupings(
    target: Target,
    keys: Sequence[str],
    covariates: Sequence[str],
    in_use: Collection[str],
    others: Dummies,
) -> list[Recipe]:
    """The array is any function of a factor or of two, or a step function; the coarsest first."""
    data = target.data
    single = [table for key in keys if (table := lookup(target, [key])) is not None]
    rest = [key for key in keys if all(table.names != (key,) for table in single)]

    def holds(table: Lookup, tried: int) -> bool:
        if not groups(len(seen(table)), data.count):
            return False
        if lone_cell(table) is not None and others.has_all(table):
            return True
        limit = _USUAL if is_relabelling(table) else _UNUSUAL
        return _log_chance(target, table) + math.log(tried) <= limit

    def of_cells(size: int) -> list[Lookup]:
        crossed = [
            names
            for names in itertools.combinations(rest, size)
            if math.prod(len(data.factor(key).levels) for key in names) <= 4 * data.count
        ]
        tables = (lookup(target, names) for names in crossed)
        return [table for table in tables if table is not None and holds(table, len(crossed))]

    tables = [*(table for table in single if holds(table, len(keys))), *of_cells(2)]
    if not tables and target.as_labels:
        tables = list(filter(is_relabelling, of_cells(3)))
    found: list[tuple[int, Recipe]] = [(len(seen(table)), table) for table in tables]
    for name in covariates if target.distinct <= _MOST_STEPS else ():
        if (steps := _steps(target, name, name in in_use, len(covariates))) is not None:
            found.append((len(steps.heights), steps))
    recipes = [recipe for _, recipe in sorted(found, key=lambda pair: pair[0])]
    return [_completed(r) if target.as_labels and isinstance(r, Lookup) else r for r in recipes]


def _completed(codes: Lookup) -> Lookup:
    """Codes such as `3 * a + b` show what they would be in a cell without rows."""
    known = ~np.isnan(codes.table)
    if codes.table.ndim != 2 or known.all() or codes.table.size > _MOST_COMPLETED:
        return codes
    rows, columns = np.indices(known.shape).reshape(2, -1)
    design = np.hstack([np.eye(known.shape[0])[rows], np.eye(known.shape[1])[columns]])
    full = np.rint(design @ np.linalg.lstsq(design[known.ravel()], seen(codes))[0])
    is_count = (np.diff(np.sort(full)) == 1).all() and full.min() >= 0
    fits = is_count and np.array_equal(full[known.ravel()], seen(codes))
    return Lookup(codes.names, codes.levels, full.reshape(known.shape)) if fits else codes


def _log_chance(target: Target, table: Lookup) -> float:
    """That of shuffled values being constant within the table's cells."""
    sizes, counts = np.bincount(cells_of(target.data, table.names)[0]), np.bincount(target.labels)
    if (cell := lone_cell(table)) is not None:
        return math.log((sizes == sizes[cell]).sum()) - _log_orders(counts)
    lengths, times = np.unique(sizes[sizes > 1], return_counts=True)
    shares, repeats = np.unique(counts / counts.sum(), return_counts=True)
    terms = np.log(repeats) + lengths[:, None] * np.log(shares)
    return float(times @ np.logaddexp.reduce(terms, axis=1))


def _log_orders(counts: np.ndarray) -> float:
    """The log of the number of orders of values with these counts."""
    return math.lgamma(counts.sum() + 1) - sum(math.lgamma(count + 1) for count in counts)


def _steps(target: Target, name: str, in_use: bool, tried: int) -> Steps | None:
    for rows in target.stages:
        order = np.argsort(rows.numbers(name))
        x, y = rows.numbers(name)[order], rows.values[order]
        last = np.flatnonzero(y[1:] != y[:-1])
        if len(last) >= _MOST_STEPS or (x[last] == x[last + 1]).any():
            return None
    first = np.concatenate([[True], x[1:] != x[:-1]])
    # Any block of sorted rows is a step in the row number.
    counter = first.all() and np.ptp(np.diff(x)) == 0 and not in_use
    if counter or first.sum() < 2 * (len(last) + 1):
        return None
    # Rows that share a value of a new covariate may share it for another reason, so count once.
    counts = np.bincount(pd.factorize(y if in_use else y[first])[0])
    extra = len(last) + 1 - len(counts)
    ways = math.lgamma(len(counts) + 1) + extra * math.log(counts.sum() * len(counts))
    if ways - _log_orders(counts) + math.log(tried) > _UNUSUAL:
        return None
    return Steps(name, x[[0, *(last + 1)]], x[[*last, -1]], y[[*last, -1]])
