"""Weights that the user gives: numbers in order or by level, a matrix of them, or a function.

The weights belong to the cells that are averaged, which are the existing combinations of the
variables that the table does not show. If those are nested in variables that it does show, each
mean averages only its own parent's cells, and such a group of cells is called a nest.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError, listing
from lsmjax.engine.options import check_entries
from lsmjax.grid.crossing import Crossing, cross_variables
from lsmjax.grid.grid import Grid
from lsmjax.grid.levels import find_levels
from lsmjax.grid.mixture import Margin, Mixture
from lsmjax.grid.row_groups import join_rows, number_groups, rows_of_groups

# The row of a matrix of weights that a mean takes, as a variable under a name that no column has.
_WEIGHT_ROW = "\0row"


def add_user_weights(
    mixture: Mixture, grid: Grid, averaged_names: list[str], user_weights: Any
) -> Mixture:
    """Add the averaged variables to a mixture, with the user's weights scaled to 1 in each mean.

    Args:
        mixture: The margins of the variables that the table shows.
        grid: The reference grid.
        averaged_names: The variables that it does not show.
        user_weights: The user's `weights=`.
    """
    varying_names = [name for name in averaged_names if len(grid.axes[name].values) > 1]
    cells = cross_variables(dataclasses.replace(grid, linked={}), varying_names, by=[])
    shown_parents = [name for name in cells.positions if name in mixture.margin_of_variable]
    nest_of_cell = number_groups((cells.positions[name] for name in shown_parents), cells.count)
    if callable(user_weights):
        weights = np.zeros((1, cells.count))
        for nest_cells, size in zip(*rows_of_groups(nest_of_cell), strict=True):
            weights[0, nest_cells[:size]] = _weights_of_function(user_weights, size)
    else:
        in_cell_order = _match_to_cells(user_weights, grid, cells, varying_names)
        weights = _as_weight_matrix(in_cell_order, nest_of_cell, varying_names, mixture.count)
    if not varying_names:
        return mixture

    # The means take the matrix's rows in turn, and the cells' weights are conditional on that row.
    row_count = len(weights)
    row_of_mean = None if row_count == 1 else np.arange(mixture.count) % row_count
    row_numbers = {_WEIGHT_ROW: np.arange(row_count)}
    row_margin = Margin(row_numbers, np.ones(row_count), np.ones(row_count, dtype=int), row_of_mean)
    weight_rows, weighted_cells = np.nonzero(weights)
    cell_values = {
        name: grid.axes[name].values[positions[weighted_cells]]
        for name, positions in cells.positions.items()
    }
    margin = row_margin.times(mixture.joint(shown_parents)).with_conditional(
        cell_values | {_WEIGHT_ROW: weight_rows}, weights[weight_rows, weighted_cells]
    )
    points = {name: np.asarray(v) for name, v in margin.points.items() if name != _WEIGHT_ROW}
    return mixture.with_margin(dataclasses.replace(margin, points=points))


def _match_to_cells(user_weights: Any, grid: Grid, cells: Crossing, names: list[str]) -> Any:
    """Turn a dict or a labelled Series into a number for each cell. Anything else is left alone.

    Args:
        user_weights: The user's `weights=`. A level that it does not name gets 0.
        grid: The reference grid.
        cells: The cells that are averaged.
        names: The averaged variables that have more than one value.
    """
    parents = {parent for name in names for parent in grid.nesting.get(name, ())}
    finest_names = [name for name in names if name not in parents]

    def look_up(labels_by_variable: Mapping[str, Any], numbers: list[Any]) -> list[Any]:
        """Give each cell the number whose labels are that cell's levels."""
        label_positions = [
            find_levels(name, labels, grid.axes[name].labels)
            for name, labels in labels_by_variable.items()
        ]
        cell_positions = [cells.positions[name] for name in labels_by_variable]
        cell_weights: list[Any] = [0] * cells.count
        for cell, entry in zip(*join_rows(cell_positions, label_positions), strict=True):
            cell_weights[cell] = numbers[entry]
        return cell_weights

    if isinstance(user_weights, Mapping):
        if len(finest_names) != 1:
            raise LsmjaxError(
                f"A dict of weights is by the levels of one variable, and these means average over "
                f"{listing(finest_names)}. Give a Series whose index is named for the variables, "
                "as data.groupby([...]).size() is."
            )
        return look_up({finest_names[0]: list(user_weights)}, list(user_weights.values()))
    if isinstance(user_weights, pd.Series):
        index: Any = user_weights.index
        if set(index.names) <= cells.positions.keys():
            labels = {name: index.get_level_values(name) for name in index.names}
            return look_up(labels, list(user_weights))
        if len(finest_names) == 1 and not isinstance(index, pd.RangeIndex):
            with contextlib.suppress(LsmjaxError):  # An index that holds no levels says nothing.
                return look_up({finest_names[0]: index}, list(user_weights))
    return user_weights


def _as_weight_matrix(
    numbers: Any, nest_of_cell: np.ndarray, names: list[str], mean_count: int
) -> np.ndarray:
    """Check a user's numbers, and return them in the shape (rows, cells).

    Args:
        numbers: A vector, or a matrix whose rows the means take in turn. A row has a number for
            every cell or, if the nests are of one size, for every cell of one nest.
        nest_of_cell: The nest that each cell belongs to.
        names: The averaged variables, for errors.
        mean_count: The number of means.
    """
    try:
        weights = np.array(numbers, dtype=float)
    except (TypeError, ValueError):
        raise LsmjaxError(
            "weights must be a scheme such as 'proportional', a list or matrix of numbers, a dict "
            "of them by level, or a function."
        ) from None
    cell_count = len(nest_of_cell)
    cells_by_nest, nest_sizes = rows_of_groups(nest_of_cell)
    is_for_one_nest = nest_sizes.min() == nest_sizes.max() and weights.shape[-1:] == (
        nest_sizes[0],
    )
    if is_for_one_nest:
        place_in_nest = np.argsort(cells_by_nest.ravel()) % nest_sizes[0]
        weights = weights[..., place_in_nest]
    if weights.ndim > 2 or weights.shape[-1:] != (cell_count,):
        subject = "each mean averages" if len(nest_sizes) == 1 else "the means together average"
        raise LsmjaxError(
            f"weights has shape {weights.shape}, but {subject} {cell_count} cells, over "
            f"{listing(names)}. Give {cell_count} numbers, the first variable varying fastest, or "
            "a row of them for each mean."
        )
    weights = np.atleast_2d(weights)
    if not len(weights) or mean_count % len(weights):
        raise LsmjaxError(
            f"weights has {len(weights)} rows, for {mean_count} means. Give a row for each mean, "
            "or for each in a by-group."
        )
    if not np.isfinite(weights).all() or (weights < 0).any() or not weights.any(axis=1).all():
        raise LsmjaxError(
            "weights must be finite, not negative and not all zero. For negative coefficients "
            "use contrast()."
        )
    return weights


def _weights_of_function(average: Callable[[np.ndarray], float], cell_count: int) -> np.ndarray:
    """Find the weights in a user's function that averages the predictions of some cells.

    Each weight is the function's value at a unit vector. Random vectors check that it is linear.
    """
    check_entries(cell_count**2, "Probing the weights function", "Average over fewer cells")

    def evaluate(predictions: np.ndarray) -> float:
        result = np.asarray(average(predictions), dtype=float)
        return result.item() if result.size == 1 else np.nan

    with np.errstate(all="ignore"):
        unit_vectors = (np.eye(1, cell_count, k=cell)[0] for cell in range(cell_count))
        weights = np.array([evaluate(vector) for vector in unit_vectors])
        probes = np.random.default_rng(0).normal(size=(2, cell_count))
        at_probes = [evaluate(probe.copy()) for probe in probes]
        is_linear = np.allclose(at_probes, probes @ weights, rtol=0, atol=1e-6)
    if not is_linear or not np.isclose(weights.sum(), 1):
        raise LsmjaxError(
            "A weights function must turn a vector of predictions into one weighted mean, as "
            "np.mean does; this one does not. For a geometric mean use regrid='log', and for a "
            "sum or a difference use contrast()."
        )
    return weights
