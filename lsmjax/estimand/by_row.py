"""Counterfactual means taken apart by the rows of the data, and put together under new weights."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from lsmjax.engine.arrays import Array, namespace, pytree, static
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.runs import in_runs, row_product
from lsmjax.estimand.averaging import base_map, with_support
from lsmjax.estimand.chain import Base, Linear
from lsmjax.estimand.marginal import Predictions
from lsmjax.estimand.trend import Trend
from lsmjax.grid.crossing import cross
from lsmjax.grid.mixture import Margin, Mixture
from lsmjax.grid.reference import showing
from lsmjax.grid.weights import OFFSET, weigh
from lsmjax.transforms.bias import Functions, applied
from lsmjax.transforms.steps import Composition
from lsmjax.uncertainty.resampling import Resampling


@pytree
class ByRow:
    """What each row of the data adds to each mean.

    Attributes:
        each: The map to those predictions; the rows of the data vary fastest.
        weights: Each row's share of a mean.
        functions: Applied to each value of a linear map, where that is all there is to do.
    """

    each: Base
    weights: Array
    functions: Functions = static(default=())

    def __call__(self, draws: Array) -> Array:
        """The predictions, of shape (draws, means, rows), from (draws, parameters)."""
        if isinstance(each := self.each, Linear):
            values = row_product(draws[:, : each.matrix.shape[1]], each.matrix.T) + each.shift
        else:
            values = each(draws.T).T
        return applied(self.functions, values).reshape(len(draws), -1, len(self.weights))

    def deviations(self, theta: np.ndarray) -> np.ndarray:
        """Each weighted prediction less its mean, of shape (means, rows)."""
        count = len(self.weights)
        if isinstance(self.each, Linear) and not self.functions:
            # What the rows share cancels exactly, so equal deviations cancel in a contrast too.
            matrix = np.asarray(self.each.matrix).reshape(-1, count, self.each.matrix.shape[1])
            shift = np.asarray(self.each.shift).reshape(-1, count)
            values = np.einsum("knp,p->kn", matrix - matrix[:, :1], theta[: matrix.shape[2]])
            values += shift - shift[:, :1]
        else:
            values = np.asarray(self(theta[None])[0])
            values = values - values[:, :1]
        centred = values - (values * self.weights).sum(axis=1, keepdims=True)
        return np.asarray(np.where(np.isfinite(centred), centred, 0) * self.weights)


@pytree
class Reweighted(Base):
    """The means over a resample of the rows. Its number is the parameter at `position`."""

    by_row: ByRow
    resampling: Resampling
    position: int = static()

    @property
    def size(self) -> int:
        return self.by_row.each.size // len(self.by_row.weights)

    @property
    def work(self) -> int:
        return self.by_row.each.work + self.by_row.each.size + self.resampling.work

    def __call__(self, theta: Array) -> Array:
        draws, each = theta.reshape(len(theta), -1).T, self.by_row.each
        if isinstance(each, Linear):
            means = in_runs(namespace(self, theta), self._means, draws, each.size, len(theta))
        else:
            means = self._means(draws)
        return means.T.reshape(-1, *theta.shape[1:])

    def _means(self, draws: Array) -> Array:
        weights = self.resampling(draws[:, self.position]) * self.by_row.weights
        sums = namespace(self, draws).einsum("dkn,dn->dk", self.by_row(draws), weights)
        return sums / weights.sum(axis=1, keepdims=True)

    def restrict(self, rows: np.ndarray) -> "Reweighted":
        count = len(self.by_row.weights)
        each = self.by_row.each.restrict((rows[:, None] * count + np.arange(count)).ravel())
        return dataclasses.replace(self, by_row=dataclasses.replace(self.by_row, each=each))

    def padded(self, width: int) -> "Reweighted":
        return self


def taken_apart(
    predictions: Predictions, specs: Sequence[str], by: Sequence[str], trend: Trend | None
) -> ByRow | None:
    """Counterfactual means row by row; None if every row has the same predictions."""
    model, grid = predictions.model, showing(predictions.grid, [*specs, *by])
    crossing, rows = cross(grid, specs, by), grid.rows
    mixture = predictions._with_offset(weigh(grid, crossing, "counterfactual"))
    own = [name for name in rows.predictors if name not in (*crossing.positions, *grid.fixed)]
    own += [OFFSET] * (rows.offset is not None and predictions.offset is None)
    if not own:
        return None
    data = mixture.joint(own)
    if data.key is not None or len(data.weights) != rows.count:
        raise LsmjaxError(
            "Here at= sets a factor that is nested in one which each row keeps, so the means are "
            "not averages over the rows. Set its parent too, or pass nesting=False."
        )
    # Each pair of a mean and a row becomes a mean of its own.
    margins = [
        margin
        if margin.key is None
        else dataclasses.replace(margin, key=margin.key.repeat(rows.count))
        for margin in mixture.margins
    ]
    key = np.tile(np.arange(rows.count), mixture.count)
    alone = Margin(data.points, np.ones(rows.count), np.ones(rows.count, dtype=int), key)
    apart = Mixture(tuple(margins), len(key)).replaced(alone)
    # With nothing left to average, our own links need no tracing, and NumPy takes few passes.
    single = trend is None and all(margin.sizes.max() == 1 for margin in apart.margins)
    last = single and all(isinstance(f, Composition) for f in predictions.functions)
    inside, after = ((), predictions.functions) if last else (predictions.functions, ())
    each = with_support(model, base_map(model, apart, inside, trend))[0]
    if isinstance(each, Linear):
        each = Linear(np.asfortranarray(each.matrix), each.shift)
    return ByRow(each, data.weights, after)
