"""Counterfactual means taken apart by the rows of the data, and put together under new weights.

A counterfactual mean averages the predictions for all the rows of the data, with the variables of
the table set to the mean's own values. Under `covariates="random"` those rows are a sample too. A
fit then needs each row's influence on the mean, and draws need the mean over a resample of rows.

A *mixture* holds the cells that each mean averages, as a product of independent *margins*, each a
weighted table of a few variables. Here one margin is the rows of the data.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from lsmjax.engine.arrays import Array, namespace, pytree, static_field
from lsmjax.engine.chunks import apply_in_chunks, chunked_matmul
from lsmjax.engine.errors import LsmjaxError
from lsmjax.estimand.averaging import build_base_map, check_support
from lsmjax.estimand.chain import BaseMap, Linear
from lsmjax.estimand.marginal_means import Predictions
from lsmjax.estimand.trend import Trend
from lsmjax.grid.crossing import cross_variables
from lsmjax.grid.mixture import Margin, Mixture
from lsmjax.grid.reference import keep_binary_covariates
from lsmjax.grid.weights import OFFSET_VARIABLE, weigh_cells
from lsmjax.transforms.bias import FunctionSequence, apply_functions
from lsmjax.transforms.steps import Composition
from lsmjax.uncertainty.resampling_scheme import ResamplingScheme


@pytree
class RowContributions:
    """The prediction that each row of the data contributes to each counterfactual mean.

    Attributes:
        predictions: The map from the parameters to one value for each pair of a mean and a row of
            the data. The rows vary fastest.
        weights: Each row's share of a mean, of shape (data rows,).
        functions: Transformations still to be applied to each of those values, such as an inverse
            link. They are kept apart where that lets `predictions` be linear.
    """

    predictions: BaseMap
    weights: Array
    functions: FunctionSequence = static_field(default=())

    def __call__(self, draws: Array) -> Array:
        """Return the predictions, of shape (draws, means, data rows), from (draws, parameters)."""
        predictions = self.predictions
        if isinstance(predictions, Linear):
            coefficients = draws[:, : predictions.matrix.shape[1]]
            values = chunked_matmul(coefficients, predictions.matrix.T) + predictions.shift
        else:
            values = predictions(draws.T).T
        return apply_functions(self.functions, values).reshape(len(draws), -1, len(self.weights))

    def deviations(self, theta: np.ndarray) -> np.ndarray:
        """Return each row's influence on each mean, of shape (means, data rows).

        It is `weight * (prediction - mean)` at the parameters `theta`, or 0 if that is not finite.
        """
        values = self._differences_from_first_row(theta)
        centred = values - (values * self.weights).sum(axis=1, keepdims=True)
        return np.asarray(np.where(np.isfinite(centred), centred, 0) * self.weights)

    def _differences_from_first_row(self, theta: np.ndarray) -> np.ndarray:
        """Return each prediction less that for the first row, of shape (means, data rows)."""
        predictions = self.predictions
        if not isinstance(predictions, Linear) or self.functions:
            values = np.asarray(self(theta[None])[0])
            return values - values[:, :1]
        # What the rows share cancels exactly, so equal deviations cancel in a contrast too.
        row_count = len(self.weights)
        width = predictions.matrix.shape[1]
        matrix = np.asarray(predictions.matrix).reshape(-1, row_count, width)
        shift = np.asarray(predictions.shift).reshape(-1, row_count)
        differences = np.einsum("knp,p->kn", matrix - matrix[:, :1], theta[:width])
        differences += shift - shift[:, :1]
        return np.asarray(differences)


@pytree
class ResampledMeans(BaseMap):
    """The map from a draw of the parameters to counterfactual means over a resample of the rows.

    Each draw carries the number of its resample as one more parameter.

    Attributes:
        by_row: The prediction that each row of the data contributes to each mean.
        resampling: Gives the weight of each row in a resample, from the resample's number.
        position: The position of that number among the parameters.
    """

    by_row: RowContributions
    resampling: ResamplingScheme
    position: int = static_field()

    @property
    def size(self) -> int:
        """Return the number of means."""
        return self.by_row.predictions.size // len(self.by_row.weights)

    @property
    def work(self) -> int:
        """Return about how many floats one draw's predictions and resample hold."""
        predictions = self.by_row.predictions
        return predictions.work + predictions.size + self.resampling.work

    def __call__(self, theta: Array) -> Array:
        """Return the means, of shape (means,) or, if `theta` has draws, (means, draws)."""
        draws = theta.reshape(len(theta), -1).T
        predictions = self.by_row.predictions
        if isinstance(predictions, Linear):
            # A few draws at a time keep their predictions in the cache.
            xp = namespace(self, theta)
            means = apply_in_chunks(xp, self._means, draws, predictions.size, len(theta))
        else:
            means = self._means(draws)
        return means.T.reshape(-1, *theta.shape[1:])

    def _means(self, draws: Array) -> Array:
        """Return the means, of shape (draws, means), from draws of shape (draws, parameters)."""
        weights = self.resampling(draws[:, self.position]) * self.by_row.weights
        sums = namespace(self, draws).einsum("dkn,dn->dk", self.by_row(draws), weights)
        return sums / weights.sum(axis=1, keepdims=True)

    def restrict(self, rows: np.ndarray) -> "ResampledMeans":
        """Return the map for the means at the positions `rows`, over all the rows of the data."""
        data_row_count = len(self.by_row.weights)
        positions = (rows[:, None] * data_row_count + np.arange(data_row_count)).ravel()
        predictions = self.by_row.predictions.restrict(positions)
        by_row = dataclasses.replace(self.by_row, predictions=predictions)
        return dataclasses.replace(self, by_row=by_row)

    def padded(self, width: int) -> "ResampledMeans":
        """Return the map as it is: its shapes follow the data, and are not padded."""
        return self


def split_means_by_row(
    predictions: Predictions, specs: Sequence[str], by: Sequence[str], trend: Trend | None
) -> RowContributions | None:
    """Return counterfactual means row by row, or None if all rows have the same predictions.

    A counterfactual mean sets some variables in every data row, and averages the rows' predictions.
    This gives the predictions before they are averaged, with their weights, since their spread over
    the rows is part of the mean's variance when the covariates are random.

    Args:
        predictions: The model's predictions over its grid, on the scale of the means.
        specs: The variables whose combinations are the means of each by-group.
        by: The by-variables.
        trend: The trend, if the means are of slopes.
    """
    model = predictions.model
    grid = keep_binary_covariates(predictions.grid, [*specs, *by])
    rows = grid.rows
    crossing = cross_variables(grid, specs, by)
    mixture = predictions.add_offset(weigh_cells(grid, crossing, "counterfactual"))

    set_variables = {*crossing.positions, *grid.fixed}
    row_variables = [name for name in rows.predictors if name not in set_variables]
    if rows.offset is not None and predictions.offset is None:
        row_variables.append(OFFSET_VARIABLE)
    if not row_variables:
        return None
    data_margin = mixture.joint(row_variables)
    point_count = rows.count if rows.subjects is None else len(rows.subjects.points.row)
    if data_margin.set_of_mean is not None or len(data_margin.weights) != point_count:
        raise LsmjaxError(
            "Here at= sets a factor that is nested in one which each row keeps, so the means are "
            "not averages over the rows. Set its parent too, or pass nesting=False."
        )
    row_mixture = _one_mean_per_data_row(mixture, data_margin)

    # With nothing left to average, the functions can come last. The built-in links then need no
    # tracing, and NumPy takes few passes.
    inner_functions = predictions.functions
    final_functions: FunctionSequence = ()
    if (
        trend is None
        and all(margin.sizes.max() == 1 for margin in row_mixture.margins)
        and all(isinstance(function, Composition) for function in inner_functions)
    ):
        final_functions = inner_functions
        inner_functions = ()
    base = check_support(model, build_base_map(model, row_mixture, inner_functions, trend)).base
    if isinstance(base, Linear):
        # Draws are multiplied by the transpose, which is then contiguous.
        base = Linear(np.asfortranarray(base.matrix), base.shift)
    return RowContributions(base, data_margin.weights, final_functions)


def _one_mean_per_data_row(mixture: Mixture, data_margin: Margin) -> Mixture:
    """Make each pair of a mean and a row of the data a mean of its own, with the rows fastest."""
    row_count = len(data_margin.weights)
    margins = []
    for margin in mixture.margins:
        # A margin's key says which of its sets of points each mean uses.
        if margin.set_of_mean is not None:
            margin = dataclasses.replace(margin, set_of_mean=margin.set_of_mean.repeat(row_count))
        margins.append(margin)
    data_row = np.tile(np.arange(row_count), mixture.count)
    sizes = np.ones(row_count, dtype=int)
    single_rows = Margin(data_margin.points, np.ones(row_count), sizes, data_row)
    return Mixture(tuple(margins), len(data_row)).with_margin(single_rows)
