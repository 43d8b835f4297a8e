"""Choosing each variable's reference values, from `at=`, `cov_reduce=` and `cov_keep=`.

By default a factor takes its observed levels, and a covariate takes its mean. Each function here
takes a `Grid`, and returns a copy with one of those options applied.
"""

import dataclasses
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError, listing, unknown
from lsmjax.grid.covariates import axis_of_steps, covariate_axis_at, finite_numbers, numbers_axis
from lsmjax.grid.derived import DerivedCovariate, fit_derived_covariate
from lsmjax.grid.grid import Axis, Grid
from lsmjax.grid.levels import as_list, find_levels, read_level_order
from lsmjax.grid.nesting import Nesting
from lsmjax.grid.row_groups import first_rows_of_groups, number_groups
from lsmjax.model.data_frames import as_frame
from lsmjax.model.rows import Covariate, Factor, Rows

At: TypeAlias = Mapping[str, object] | pd.DataFrame
# How to reduce a covariate: True for its mean, False for all its values, a formula, or a function.
_Reduction: TypeAlias = bool | str | Callable[[np.ndarray], ArrayLike]
CovReduce: TypeAlias = _Reduction | Sequence[str] | Mapping[str, _Reduction]
CovKeep: TypeAlias = str | Sequence[str] | int

# Repeating rows by their frequencies gives about this many, if the frequencies must be scaled.
_REPEATED_ROWS = 2**20
# Most weights are small whole multiples of a unit that divides this, which 1 to 8 all do.
_HIGHLY_DIVISIBLE = 840


def default_grid(
    rows: Rows, outcomes: Mapping[str, tuple[Hashable, ...]], nesting: Nesting
) -> Grid:
    """Make the grid of each factor's observed levels, and of each covariate's mean or steps.

    A covariate that enters the model only through step functions, such as `x > 80`, has no useful
    mean. It gets one value in each interval between the jumps, and is averaged like a factor.

    Args:
        rows: The rows that the fit used.
        outcomes: The levels of any factors that index a row's several predictions.
        nesting: The factors that each nested factor is nested in.
    """
    axes = {}
    discrete_covariates = {}
    for name, predictor in rows.predictors.items():
        if isinstance(predictor, Factor):
            codes = predictor.observed.astype(np.int32)
            axes[name] = Axis(codes, predictor.levels, control=predictor.observed_reference)
        elif predictor.steps is not None:
            axes[name], discrete_covariates[name] = axis_of_steps(predictor.values, predictor.steps)
        else:
            axes[name] = numbers_axis(predictor, np.array([rows.mean(predictor.values)]))
    for name, levels in outcomes.items():
        axes[name] = Axis(np.arange(len(levels), dtype=np.int32), levels)
    return Grid(rows, axes, nesting=nesting, discrete_covariates=discrete_covariates)


def apply_at(grid: Grid, at: At | None) -> Grid:
    """Apply `at=`: a dict of values that are crossed, or a frame in which each row is a grid."""
    if at is None:
        return grid
    is_frame = not isinstance(at, Mapping)
    values_by_name = _columns_of_frame(at) if is_frame else at
    if grid.linked and (is_frame or grid.linked.keys() & values_by_name.keys()):
        raise LsmjaxError("This grid is made from a table. Pass the model, with a new table as at.")
    axes = dict(grid.axes)
    linked = dict(grid.linked)
    discrete_covariates = dict(grid.discrete_covariates)
    for name, at_values in values_by_name.items():
        if name not in axes:
            raise unknown("variable in at", name, axes)
        axis = _axis_at(grid, name, at_values)
        positions, distinct_values = pd.factorize(axis.values)
        has_repeats = len(distinct_values) < len(positions)
        if is_frame:
            linked[name] = positions
        elif has_repeats:
            raise LsmjaxError(f"at repeats a value of {name!r}. Give each value once.")
        axes[name] = axis.take(first_rows_of_groups(positions)) if has_repeats else axis
        if name in discrete_covariates and not _occur_in_data(grid, name, axis):
            del discrete_covariates[name]

    if is_frame and number_groups(linked.values(), len(at)).max() + 1 < len(at):
        # Equal rows are still separate grids, so they need a label that tells them apart.
        name = unused_name("grid", axes)
        linked[name] = np.arange(len(at), dtype=np.int32)
        axes[name] = Axis(linked[name], tuple(range(len(at))))
    return dataclasses.replace(
        grid,
        axes=axes,
        fixed=grid.fixed.union(values_by_name),
        linked=linked,
        derived=tuple(derived for derived in grid.derived if derived.name not in values_by_name),
        discrete_covariates=discrete_covariates,
    )


def _columns_of_frame(at: At) -> dict[str, object]:
    if not hasattr(at, "columns"):
        raise LsmjaxError(f"at must be a dict of values or a DataFrame of grids, not {at!r}.")
    frame = as_frame(at)
    if frame.empty or not frame.columns.is_unique:
        raise LsmjaxError("A DataFrame given as at needs a row, and each column once.")
    return dict(frame.items())


def _axis_at(grid: Grid, name: str, at_values: object) -> Axis:
    """Return the axis of the values or levels that `at=` gives one variable."""
    predictor = grid.rows.predictors.get(name)
    if isinstance(predictor, Covariate):
        return covariate_axis_at(name, predictor, at_values)
    axis = grid.axes[name]
    levels = as_list(at_values)
    if not levels:
        raise LsmjaxError(f"at gives {name!r} no level. Choices: {listing(axis.labels)}.")
    return axis.take(find_levels(name, levels, axis.labels))


def _occur_in_data(grid: Grid, name: str, axis: Axis) -> bool:
    """Tell whether a discrete covariate's new values are all ones that have a frequency."""
    if _covariates_of(grid.rows)[name].steps is not None:
        return set(axis.labels) <= set(grid.axes[name].labels)
    return bool(np.isin(axis.values, grid.discrete_covariates[name]).all())


def apply_cov_reduce(grid: Grid, cov_reduce: CovReduce | None) -> Grid:
    """Apply `cov_reduce=` to the covariates that `at=` has not set."""
    if cov_reduce is None:
        return grid
    reductions = {
        name: reduction
        for name, reduction in _read_reductions(cov_reduce, grid.rows).items()
        if name not in grid.fixed
    }
    values = {name: _reduce(name, reduction, grid.rows) for name, reduction in reductions.items()}
    grid = _with_covariate_values(grid, values)
    regressions = [r for r in reductions.values() if isinstance(r, DerivedCovariate)]
    grid = dataclasses.replace(grid, derived=(*grid.derived, *regressions))
    names_no_covariate = isinstance(cov_reduce, bool) or callable(cov_reduce)
    if names_no_covariate:
        return grid
    return dataclasses.replace(grid, named_in_cov_reduce=grid.named_in_cov_reduce.union(reductions))


def _read_reductions(
    cov_reduce: CovReduce, rows: Rows
) -> Mapping[str, _Reduction | DerivedCovariate]:
    """Return the reduction of each covariate that has one, with each formula fitted, in order."""
    covariates = _covariates_of(rows)
    if isinstance(cov_reduce, bool) or callable(cov_reduce):
        return {name: cov_reduce for name, p in covariates.items() if p.steps is None}
    if not isinstance(cov_reduce, Mapping):
        regressions = [fit_derived_covariate(str(formula), rows) for formula in as_list(cov_reduce)]
        return {regression.name: regression for regression in regressions}
    reductions: dict[str, _Reduction | DerivedCovariate] = {}
    for name, reduction in cov_reduce.items():
        if name not in covariates:
            raise unknown("covariate in cov_reduce", name, covariates)
        if not isinstance(reduction, str):
            reductions[name] = reduction
            continue
        formula = reduction
        if formula.lstrip().startswith("~"):
            formula = f"`{name}` {formula}"
        regression = fit_derived_covariate(formula, rows)
        if regression.name != name:
            raise LsmjaxError(f"cov_reduce gives {name!r} a formula for {regression.name!r}.")
        reductions[name] = regression
    return reductions


def _reduce(name: str, reduction: _Reduction | DerivedCovariate | None, rows: Rows) -> np.ndarray:
    """Return a covariate's reference values. One that will be predicted stays at its mean here."""
    values = rows.predictors[name].values
    if reduction is None or reduction is True or isinstance(reduction, DerivedCovariate):
        return np.array([rows.mean(values)])
    if reduction is False:
        return np.unique(values)
    if reduction is range:  # In R that gives the least and the greatest value.
        raise LsmjaxError("For R's range, use cov_reduce=lambda x: [x.min(), x.max()].")
    if not callable(reduction):
        raise LsmjaxError(
            f"cov_reduce for {name!r} must be a function, False or a formula, not {reduction!r}. "
            "To set a value, use at=."
        )
    result = reduction(_repeat_by_frequency(values, rows.frequency))
    return pd.unique(finite_numbers(result, f"cov_reduce must return, for {name!r},"))


def _repeat_by_frequency(values: np.ndarray, frequency: np.ndarray | None) -> np.ndarray:
    """Repeat each value as often as its frequency, for a user's function that takes no weights.

    Frequencies that are fractional or vast are first scaled to whole numbers, in proportion.
    """
    if frequency is None:
        return values.copy()
    values = values[frequency > 0]
    frequency = frequency[frequency > 0]
    target_total = max(_REPEATED_ROWS, 16 * len(values))
    if (frequency != np.rint(frequency)).any() or frequency.sum() > 16 * target_total:
        # Rounding the rarest row's count to a highly divisible one keeps simple ratios exact.
        rarest_count = target_total * frequency.min() / frequency.sum()
        if rarest_count > _HIGHLY_DIVISIBLE:
            rarest_count -= rarest_count % _HIGHLY_DIVISIBLE
        elif rarest_count > 1:
            rarest_count -= rarest_count % 1
        frequency = np.maximum(frequency * (rarest_count / frequency.min()), 1)
    return np.repeat(values, np.rint(frequency).astype(int))


def apply_cov_keep(grid: Grid, cov_keep: CovKeep | None) -> Grid:
    """Apply `cov_keep=`, which keeps all the distinct values of some covariates.

    It names them, or is a number k for all that have at most k values. `at=` takes precedence.
    """
    if cov_keep is None:
        return grid
    predictors = grid.rows.predictors
    if isinstance(cov_keep, int | np.integer) and not isinstance(cov_keep, bool) and cov_keep >= 0:
        return _keep_distinct_values(grid, predictors, most_values=int(cov_keep))
    names = as_list(cov_keep)
    for name in names:
        if not isinstance(name, str):
            raise LsmjaxError(
                "cov_keep must name covariates, or be a whole number k for all that have at most "
                f"k distinct values; got {cov_keep!r}."
            )
        if name not in predictors:
            raise unknown("covariate in cov_keep", name, _covariates_of(grid.rows))
        if name in grid.named_in_cov_reduce and name not in grid.discrete_covariates:
            raise LsmjaxError(f"cov_keep and cov_reduce both name {name!r}. Leave it out of one.")
    return _keep_distinct_values(grid, names, most_values=grid.rows.count)


def keep_binary_covariates(grid: Grid, names: Iterable[str]) -> Grid:
    """Keep both values of each two-valued covariate among the variables that a table shows.

    A 0/1 treatment is then compared at 0 and 1, unless the user has chosen other values for it.
    """
    at_one_value = (n for n in names if n in grid.axes and len(grid.axes[n].values) < 2)
    return _keep_distinct_values(grid, at_one_value, most_values=2)


def _keep_distinct_values(grid: Grid, names: Iterable[str], most_values: int) -> Grid:
    """Give each named covariate all its distinct values, if it has few enough and is not set."""
    values = {}
    for name in names:
        predictor = grid.rows.predictors.get(name)
        is_set = (
            name in grid.fixed
            or name in grid.named_in_cov_reduce
            or name in grid.discrete_covariates
        )
        if isinstance(predictor, Covariate) and not is_set:
            distinct_values = np.unique(predictor.values)
            if len(distinct_values) <= most_values:
                values[name] = distinct_values
    if not values:
        return grid
    return _with_covariate_values(grid, values)


def _with_covariate_values(grid: Grid, values_by_name: Mapping[str, np.ndarray]) -> Grid:
    """Set some covariates' reference values. One that gets all its values acts like a factor."""
    axes = dict(grid.axes)
    discrete_covariates = dict(grid.discrete_covariates)
    covariates = _covariates_of(grid.rows)
    for name, values in values_by_name.items():
        axes[name] = numbers_axis(covariates[name], values)
        column = covariates[name].values
        discrete_covariates.pop(name, None)
        if len(values) > 1 and np.array_equal(np.sort(values), np.unique(column)):
            discrete_covariates[name] = column
    derived = tuple(rule for rule in grid.derived if rule.name not in values_by_name)
    return dataclasses.replace(
        grid, axes=axes, discrete_covariates=discrete_covariates, derived=derived
    )


def _covariates_of(rows: Rows) -> dict[str, Covariate]:
    return {name: p for name, p in rows.predictors.items() if isinstance(p, Covariate)}


def reorder_axis(grid: Grid, name: str, order: object) -> Grid:
    """Return the grid with one variable's values in the order that a user lists."""
    axis = grid.axes[grid.check_variable(name)]
    reordered_axis = axis.take(read_level_order(name, order, axis.labels))
    return dataclasses.replace(grid, axes={**grid.axes, name: reordered_axis})


def unused_name(name: str, taken: Collection[str]) -> str:
    """Return `name` if it is not taken, or else the first free one of `name1`, `name2`, ..."""
    candidate = name
    number = 0
    while candidate in taken:
        number += 1
        candidate = f"{name}{number}"
    return candidate
