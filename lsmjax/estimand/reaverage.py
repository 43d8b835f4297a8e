"""Means of the rows of a result, for `lsmeans(result, ...)`.

The result's labels act as the data of a new reference grid, with each label column as a factor, so
every weighting scheme applies. A *crossing* holds the rows of the new table: the combinations of
the variables that it shows. A *mixture* holds the cells that each of those averages, with weights.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.estimand.estimand import Estimand
from lsmjax.estimand.labels import Column, Labels
from lsmjax.estimand.relative import are_relative_hazards
from lsmjax.estimand.remarks import averaged_over, held_remarks, interaction_remarks, weight_remarks
from lsmjax.estimand.stages import Combinations
from lsmjax.estimand.strata import mixes_strata
from lsmjax.grid.crossing import Crossing, cross_variables
from lsmjax.grid.grid import Grid
from lsmjax.grid.mixture import Mixture
from lsmjax.grid.nesting import declared_nesting, nested_in_data, with_ancestors
from lsmjax.grid.reference import apply_at, default_grid
from lsmjax.grid.row_groups import first_rows_of_groups, join_rows, number_groups
from lsmjax.grid.weights import Weights, scheme_name, total_prior_weights, weigh_cells
from lsmjax.model.rows import Factor, Rows


def label_grid(estimand: Estimand, at: Any = None, nesting: Any = None) -> Grid:
    """Return the reference grid that a result's labels span.

    Args:
        estimand: The result's rows, which must have distinct labels.
        at: The user's `at=`, which keeps only some levels.
        nesting: The user's `nesting=`. By default the nesting is found from the labels.
    """
    labels = estimand.labels
    if not labels.are_distinct_under(labels.columns):
        raise LsmjaxError("Some rows have the same labels. Select distinct rows before averaging.")
    factors = {
        name: Factor(tuple(column.values), column.codes, column.control)
        for name, column in labels.columns.items()
    }
    rows = Rows(factors, labels.count, estimand.row_weights)
    if nesting is None:
        parents = _detect_nesting(estimand, rows)
    else:
        parents = declared_nesting(nesting, rows)
    grid = default_grid(rows, {}, parents)
    try:
        return apply_at(grid, at)
    except LsmjaxError as error:
        raise LsmjaxError(
            f"{error} A result, or a saved ref_grid, holds only its own rows, so at= can only "
            "choose among those. For new values, start again from the model.",
            cause=error.cause,
        ) from None


def _detect_nesting(estimand: Estimand, rows: Rows) -> dict[str, tuple[str, ...]]:
    """Return the nesting that the labels show, and the estimand's own unless they reverse it."""
    columns = estimand.labels.columns
    parents = nested_in_data(rows, allow_twins=True)
    for child, inherited_parents in estimand.nesting.items():
        if child not in columns:
            continue
        child_parents = parents.setdefault(child, set())
        for parent in inherited_parents:
            is_reversed = child in parents.get(parent, ())
            if parent in columns and not is_reversed:
                child_parents.add(parent)
    return with_ancestors(parents, columns)


def average_result_rows(
    estimand: Estimand, grid: Grid, specs: Sequence[str], by: Sequence[str], weights: Weights
) -> Estimand:
    """Average an estimand's rows over the label columns that are not in `specs` or `by`.

    Args:
        estimand: The rows to average.
        grid: The grid of their labels, from `label_grid`.
        specs: The columns whose combinations are the means of each by-group.
        by: The columns whose combinations are the by-groups.
        weights: The name of a weighting scheme, or the user's weights.
    """
    scheme = scheme_name(weights)
    if scheme == "counterfactual":
        raise LsmjaxError(
            "Counterfactual weights need the rows of the data. Pass the model or its ref_grid, "
            "not a result."
        )
    crossing = cross_variables(grid, specs, by)
    mixture = weigh_cells(grid, crossing, weights)
    stage = _averaging_stage(estimand.labels, grid, mixture)

    averaged = averaged_over(grid, crossing, scheme)
    hidden_covariates = [
        name
        for name, column in estimand.labels.columns.items()
        if column.numeric and name not in crossing.positions
    ]
    remarks = estimand.remarks + weight_remarks(scheme, averaged)
    remarks += held_remarks(grid, hidden_covariates)
    remarks += interaction_remarks(estimand.interactions, grid, crossing, averaged)
    nesting = {
        name: parents for name, parents in grid.nesting.items() if name in crossing.positions
    }
    means = estimand.then(
        stage,
        labels=_label_means(estimand.labels, grid, crossing),
        by=crossing.by,
        weights=total_prior_weights(grid, crossing),
        averaged=tuple(dict.fromkeys((*estimand.averaged, *averaged))),
        remarks=tuple(dict.fromkeys(remarks)),
        nesting=nesting,
        contrasted=None,
        counts=None if estimand.counts is None else lambda: _count_data(estimand, grid, crossing),
    )
    is_unknown = mixture.is_empty
    if are_relative_hazards(estimand):
        # On the response scale the strata's unknown baselines would weigh the rows.
        is_unknown = is_unknown | mixes_strata(estimand.estimability, stage)
    return means.replace(estimability=means.estimability.with_unknown_rows(is_unknown))


def _averaging_stage(labels: Labels, grid: Grid, mixture: Mixture) -> Combinations:
    """Return the linear map from the rows with these labels to the means of the mixture."""
    cells = mixture.joint(grid.axes)
    if grid.axes:
        # -1 marks a cell that no row has the labels of.
        row_of_cell = np.full(len(cells.weights), -1)
        cell_codes = [cells.points[name] for name in labels.columns]
        row_codes = [grid.rows.columns[name] for name in labels.columns]
        matched_cells, matched_rows = join_rows(cell_codes, row_codes)
        row_of_cell[matched_cells] = matched_rows
    else:
        row_of_cell = np.zeros(len(cells.weights), dtype=int)
    if (cells.weights[row_of_cell < 0] != 0).any():
        raise LsmjaxError(
            "The rows do not hold every combination of their labels, so their means would not be "
            "comparable. Use weights='flat' to average those that exist, or declare nesting=."
        )
    cells_by_mean, weights = cells.points_by_mean(mixture.count)
    # A cell without a row has no weight, so any row can stand in for it.
    rows_by_mean = np.maximum(row_of_cell, 0)[cells_by_mean].astype(np.int32)
    return Combinations.one_per_group(rows_by_mean, weights, np.zeros(mixture.count))


def _count_data(source: Estimand, grid: Grid, crossing: Crossing) -> np.ndarray:
    """Return `Estimand.counts` for the means of the rows of `source`, of shape (2, means).

    First comes the number of data rows behind each mean, and then a key that is the same for means
    with the same data. Rows that share their data, as those at a covariate's several values do,
    count once.
    """
    data_counts, data_keys = source.row_counts
    mean, row = _match_means_with_rows(grid, crossing)
    first_with_data = first_rows_of_groups(
        number_groups([mean, np.nan_to_num(data_keys[row])], len(row))
    )
    mean = mean[first_with_data]
    row = row[first_with_data]

    # A sum of random marks is the same only for the same set of data.
    key_count = int(np.nanmax([0, *data_keys])) + 1
    marks = np.random.default_rng(0).integers(2**32, size=key_count)
    mark_sums = np.bincount(mean, marks[np.nan_to_num(data_keys[row]).astype(int)], crossing.count)
    # Where a key is unknown, rows may share data, so their total is unknown too.
    row_counts = np.where(np.isnan(data_keys[row]), np.nan, data_counts[row])
    totals = np.bincount(mean, row_counts, crossing.count)
    return np.array([totals, number_groups([mark_sums], crossing.count)], dtype=float)


def _match_means_with_rows(grid: Grid, crossing: Crossing) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of the mean and of the row, in each pair whose labels agree."""
    columns = grid.rows.columns
    # A constant column on each side pairs an overall mean with every row.
    mean_codes = [np.zeros(crossing.count, dtype=int)]
    row_codes = [np.zeros(grid.rows.count, dtype=int)]
    for name, positions in crossing.positions.items():
        mean_codes.append(grid.axes[name].values[positions])
        row_codes.append(columns[name])
    mean, row = join_rows(mean_codes, row_codes)

    is_on_grid = np.ones(grid.rows.count, dtype=bool)
    for name in grid.fixed:
        is_on_grid &= np.isin(columns[name], grid.axes[name].values)
    return mean[is_on_grid[row]], row[is_on_grid[row]]


def _label_means(source: Labels, grid: Grid, crossing: Crossing) -> Labels:
    """Return the means' labels. A column of `source` keeps its ratio names, or stays numeric."""
    columns = {}
    for name, positions in crossing.positions.items():
        axis = grid.axes[name]
        old_column = source.columns.get(name, Column([], positions))
        ratio_names = old_column.ratio_names
        if ratio_names:
            ratio_names = [ratio_names[code] for code in axis.values]
        columns[name] = Column(
            axis.labels, positions, old_column.numeric, ratio_names, axis.control
        )
    return Labels(columns, crossing.count)
