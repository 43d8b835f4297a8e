"""Finding recipes that take few values: functions of factors, and step functions.

A *recipe* is a small formula in the data's columns, and the *target* is the array that it should
give. A `Lookup` is the recipe with a value for each cell of some factors. It is a *relabelling* if
each cell has a value of its own, as codes do, and a *dummy* if it sets one cell apart.

A small table offers many coincidences, so each recipe needs evidence. That is a small chance that
the target's values, in a random order, would fit as well, times the number of recipes tried.
"""

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from lsmjax.formulas.explain.candidates import CandidateColumns, forms_groups
from lsmjax.formulas.explain.target import RowSample, TargetArray
from lsmjax.model.recipes import Lookup, Recipe, StepFunction

# The log of the chance of a coincidence that is accepted for codes or a dummy, as most models have.
_MAX_LOG_CHANCE_OF_CODING = math.log(1e-2)
# Any other function of factors, or a step function, is rarer and needs better evidence.
_MAX_LOG_CHANCE_OF_OTHER = math.log(1e-3)
# A target with more values than this is not taken for a step function.
_MAX_STEPS = 24
# Factors are crossed only if that gives no more cells than this for each row of the data.
_MAX_CELLS_A_ROW = 4
# The codes of empty cells are worked out by a dense fit, so only in tables up to this size.
_MAX_CELLS_TO_FILL = 10_000
# Numbers in one cell may differ by this share, through rounding. Labels must be equal.
_CELL_TOLERANCE = 1e-13


def fit_lookup(target: TargetArray, names: Sequence[str]) -> Lookup | None:
    """Tabulate the target by the cells of some factors, or return None if it varies within one."""
    levels = tuple(target.data.factor(name).levels for name in names)
    shape = tuple(map(len, levels))
    for sample in target.samples:
        cells = _cell_codes(sample, names, shape)
        table = np.full(math.prod(shape), np.nan)
        table[cells] = sample.values
        gaps = np.abs(table[cells] - sample.values)
        if not gaps.any():
            continue
        if target.as_labels or (gaps > _CELL_TOLERANCE * np.abs(sample.values)).any():
            return None
    return Lookup(tuple(names), levels, table.reshape(shape))


def fit_lookups(target: TargetArray, names: Iterable[str]) -> list[Lookup]:
    """Tabulate the target by each single factor of which it is a function."""
    lookups = (fit_lookup(target, [name]) for name in names)
    return [lookup for lookup in lookups if lookup is not None]


def find_relabellings(target: TargetArray, names: Iterable[str]) -> list[Recipe]:
    """Find, among some factors, those whose levels correspond one to one to the target's values."""
    return [lookup for lookup in fit_lookups(target, names) if is_relabelling(lookup)]


def _cell_codes(
    rows: RowSample | CandidateColumns, names: Sequence[str], shape: tuple[int, ...]
) -> np.ndarray:
    """Return each row's position in the flattened table of some factors, which has this shape."""
    if len(names) == 1:
        return rows.codes(names[0])
    return np.ravel_multi_index([rows.codes(name) for name in names], shape)


def _observed_values(lookup: Lookup) -> np.ndarray:
    """Return a table's values in the cells that have rows."""
    return lookup.table[~np.isnan(lookup.table)]


def is_relabelling(lookup: Lookup) -> bool:
    """Tell whether each cell of a table has a value of its own."""
    values = _observed_values(lookup)
    return len(np.unique(values)) == len(values)


def dummy_cell(lookup: Lookup) -> int | None:
    """Return the one cell that a table sets apart from all the others, if the table is a dummy."""
    values, counts = np.unique(_observed_values(lookup), return_counts=True)
    if len(values) != 2 or counts.min() != 1:
        return None
    return int(np.flatnonzero(lookup.table == values[counts.argmin()])[0])


@dataclasses.dataclass(eq=False)
class DummySets:
    """All of a model's arrays, as evidence for one another.

    One dummy may fit by chance, but a full set of them is as telling as the factor's codes.

    Attributes:
        arrays: The arrays that are being explained.
    """

    arrays: Sequence[TargetArray] = ()
    _is_full_by_factors: dict[tuple[str, ...], bool] = dataclasses.field(default_factory=dict)

    def has_full_set(self, dummy: Lookup) -> bool:
        """Tell whether the arrays hold a dummy for all but one cell of this dummy's factors."""
        names = dummy.names
        if names not in self._is_full_by_factors:
            binary_arrays = (array for array in self.arrays if array.distinct_count == 2)
            lookups = (fit_lookup(array, names) for array in binary_arrays)
            cells = {dummy_cell(lookup) for lookup in lookups if lookup is not None} - {None}
            self._is_full_by_factors[names] = len(cells) >= len(_observed_values(dummy)) - 1
        return self._is_full_by_factors[names]


def find_codings(
    target: TargetArray, factor_names: Sequence[str], dummy_sets: DummySets
) -> list[Recipe]:
    """Find the factors whose codes the target is or, failing that, of which it is a dummy."""
    lookups = fit_lookups(target, factor_names)
    relabellings: list[Recipe] = [
        lookup for lookup in lookups if is_relabelling(lookup) and _are_credible(target, lookup)
    ]
    if relabellings:
        return relabellings
    dummies = [lookup for lookup in lookups if dummy_cell(lookup) is not None]
    in_full_sets: list[Recipe] = [dummy for dummy in dummies if dummy_sets.has_full_set(dummy)]
    if in_full_sets:
        return in_full_sets
    return [dummy for dummy in dummies if _log_chance(target, dummy) <= _MAX_LOG_CHANCE_OF_CODING]


def _are_credible(target: TargetArray, codes: Lookup) -> bool:
    """Tell whether a factor's codes have about two rows a level, or are otherwise no accident."""
    has_repeated_levels = 2 * len(_observed_values(codes)) <= target.data.count + 1
    return has_repeated_levels or _log_chance(target, codes) <= _MAX_LOG_CHANCE_OF_CODING


def find_groupings(
    target: TargetArray,
    factor_names: Sequence[str],
    covariate_names: Sequence[str],
    names_in_use: Collection[str],
    dummy_sets: DummySets,
) -> list[Recipe]:
    """Find any functions of factors, and step functions, that give the target. Coarser come first.

    Args:
        target: The array.
        factor_names: The columns to try as factors, alone and in pairs. For a target of labels,
            they are also tried in threes.
        covariate_names: The columns in which to try steps.
        names_in_use: The columns that other arrays' recipes read, which need less evidence.
        dummy_sets: The model's other arrays.
    """
    single_lookups = fit_lookups(target, factor_names)
    # A factor that determines the target alone would do so when crossed with any other.
    determining_names = {lookup.names[0] for lookup in single_lookups}
    names_to_cross = [name for name in factor_names if name not in determining_names]

    lookups = [
        lookup
        for lookup in single_lookups
        if _has_evidence(target, lookup, len(factor_names), dummy_sets)
    ]
    lookups += _find_crossed_lookups(target, names_to_cross, 2, dummy_sets)
    if not lookups and target.as_labels:
        three_way_lookups = _find_crossed_lookups(target, names_to_cross, 3, dummy_sets)
        lookups = list(filter(is_relabelling, three_way_lookups))

    sized_recipes: list[tuple[int, Recipe]] = []
    for lookup in lookups:
        cell_count = len(_observed_values(lookup))
        if target.as_labels:
            lookup = _fill_empty_cells(lookup)
        sized_recipes.append((cell_count, lookup))
    if target.distinct_count <= _MAX_STEPS:
        for name in covariate_names:
            steps = _fit_steps(target, name, len(covariate_names), is_in_use=name in names_in_use)
            if steps is not None:
                sized_recipes.append((len(steps.heights), steps))
    return [recipe for _, recipe in sorted(sized_recipes, key=lambda pair: pair[0])]


def _find_crossed_lookups(
    target: TargetArray, factor_names: Sequence[str], order: int, dummy_sets: DummySets
) -> list[Lookup]:
    """Tabulate the target by each combination of factors of which it is credibly a function.

    Args:
        target: The array.
        factor_names: The factors to combine.
        order: How many factors are in each combination.
        dummy_sets: The model's other arrays.
    """
    data = target.data
    combinations = []
    for names in itertools.combinations(factor_names, order):
        cell_count = math.prod(len(data.factor(name).levels) for name in names)
        if cell_count <= _MAX_CELLS_A_ROW * data.count:
            combinations.append(names)
    lookups = (fit_lookup(target, names) for names in combinations)
    return [
        lookup
        for lookup in lookups
        if lookup is not None and _has_evidence(target, lookup, len(combinations), dummy_sets)
    ]


def _has_evidence(
    target: TargetArray, lookup: Lookup, tried_count: int, dummy_sets: DummySets
) -> bool:
    """Tell whether a table that gives the target is unlikely to be a coincidence.

    Args:
        target: The array.
        lookup: The table.
        tried_count: How many tables of its kind were tried.
        dummy_sets: The model's other arrays.
    """
    if not forms_groups(len(_observed_values(lookup)), target.data.count):
        return False
    if dummy_cell(lookup) is not None and dummy_sets.has_full_set(lookup):
        return True
    log_chance = _log_chance(target, lookup) + math.log(tried_count)
    if is_relabelling(lookup):
        return log_chance <= _MAX_LOG_CHANCE_OF_CODING
    return log_chance <= _MAX_LOG_CHANCE_OF_OTHER


def _fill_empty_cells(codes: Lookup) -> Lookup:
    """Give the empty cells of a two-way table their codes, if the others are like `3 * a + b`."""
    is_observed = ~np.isnan(codes.table)
    if codes.table.ndim != 2 or is_observed.all() or codes.table.size > _MAX_CELLS_TO_FILL:
        return codes
    # Fit row and column effects to the observed cells, and predict all the cells.
    row_count, column_count = codes.table.shape
    rows, columns = np.indices(codes.table.shape).reshape(2, -1)
    design = np.hstack([np.eye(row_count)[rows], np.eye(column_count)[columns]])
    is_observed = is_observed.ravel()
    observed_codes = _observed_values(codes)
    effects = np.linalg.lstsq(design[is_observed], observed_codes)[0]
    all_codes = np.rint(design @ effects)

    are_consecutive = (np.diff(np.sort(all_codes)) == 1).all() and all_codes.min() >= 0
    if are_consecutive and np.array_equal(all_codes[is_observed], observed_codes):
        return Lookup(codes.names, codes.levels, all_codes.reshape(codes.table.shape))
    return codes


def _log_chance(target: TargetArray, lookup: Lookup) -> float:
    """Return the log of the chance that the target, shuffled, would also be such a table.

    For a dummy, the chance is the number of cells as large as its own, over the number of orders
    of the target's values. For any other table, the rows are taken as independent draws of values
    with the shares p[v]. A cell of n rows is then constant with the chance sum_v p[v]^n.
    """
    cell_sizes = np.bincount(_cell_codes(target.data, lookup.names, lookup.table.shape))
    value_counts = np.bincount(target.value_codes)
    cell = dummy_cell(lookup)
    if cell is not None:
        return math.log((cell_sizes == cell_sizes[cell]).sum()) - _log_order_count(value_counts)

    # Cells of one size, and values with one share, are each computed once.
    n, cells_of_size = np.unique(cell_sizes[cell_sizes > 1], return_counts=True)
    p, values_of_share = np.unique(value_counts / value_counts.sum(), return_counts=True)
    log_terms = np.log(values_of_share) + n[:, None] * np.log(p)
    return float(cells_of_size @ np.logaddexp.reduce(log_terms, axis=1))


def _log_order_count(counts: np.ndarray) -> float:
    """Return the log of the multinomial coefficient: the orders of values with these counts."""
    return math.lgamma(counts.sum() + 1) - sum(math.lgamma(count + 1) for count in counts)


def _fit_steps(
    target: TargetArray, name: str, tried_count: int, *, is_in_use: bool
) -> StepFunction | None:
    """Write the target as a step function of a covariate, if it is one and that is no coincidence.

    Args:
        target: The array.
        name: The covariate's name.
        tried_count: How many covariates are being tried.
        is_in_use: Whether another array's recipe reads this covariate.
    """
    # The last sample is all the rows, so it leaves x, y and the ends of the steps for those.
    for sample in target.samples:
        order = np.argsort(sample.numbers(name))
        x = sample.numbers(name)[order]
        y = sample.values[order]
        rows_before_jumps = np.flatnonzero(y[1:] != y[:-1])
        if len(rows_before_jumps) >= _MAX_STEPS:
            return None
        jumps_within_a_value = (x[rows_before_jumps] == x[rows_before_jumps + 1]).any()
        if jumps_within_a_value:
            return None
    step_count = len(rows_before_jumps) + 1
    is_new_value = np.concatenate([[True], x[1:] != x[:-1]])

    # Any block of sorted rows is a step in the row number.
    is_row_number = is_new_value.all() and np.ptp(np.diff(x)) == 0 and not is_in_use
    if is_row_number or is_new_value.sum() < 2 * step_count:
        return None
    # Rows that share a value of a new covariate may share it for another reason, so count once.
    heights = y if is_in_use else y[is_new_value]
    if _log_chance_of_steps(heights, step_count) + math.log(tried_count) > _MAX_LOG_CHANCE_OF_OTHER:
        return None
    first_rows = [0, *(rows_before_jumps + 1)]
    last_rows = [*rows_before_jumps, -1]
    return StepFunction(name, x[first_rows], x[last_rows], y[last_rows])


def _log_chance_of_steps(heights: np.ndarray, step_count: int) -> float:
    """Estimate the log of the chance that some values, shuffled, would form so few runs.

    With k distinct values, k! orders have k runs. Each further run may start at any of the n rows
    and have any of the k values, which multiplies that number by up to n k.
    """
    counts = np.bincount(pd.factorize(heights)[0])
    k = len(counts)
    log_orders_with_steps = math.lgamma(k + 1) + (step_count - k) * math.log(counts.sum() * k)
    return log_orders_with_steps - _log_order_count(counts)
