"""Which cells of a grid the data inform, read from the gradients of the model's value.

A cell is informed if its gradient in the parameters is a combination of the fitted rows'.
"""

import dataclasses
import functools

import jax
import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array
from lsmjax.model.rows import Columns, Factor
from lsmjax.tracing.graph import run
from lsmjax.tracing.sampler.prediction import Prediction

# The most parameters whose aliasing is analysed; beyond that, only those that no row touches.
_MOST_FIXED, _MOST_POOLED = 2000, 400
_AT_ONCE = 2_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Gradients:
    """Products with the Jacobian of a prediction, at one draw."""

    prediction: Prediction
    theta: np.ndarray

    def _forward(self, tangents: Array, columns: Columns) -> Array:
        function = functools.partial(self.prediction, columns=columns)
        return jax.vmap(lambda tangent: jax.jvp(function, (self.theta,), (tangent,))[1])(tangents)

    def _backward(self, weights: Array, columns: Columns) -> Array:
        _, pull = jax.vjp(functools.partial(self.prediction, columns=columns), self.theta)
        return jax.vmap(pull)(weights)[0]

    def along(self, tangents: np.ndarray, columns: Columns) -> np.ndarray:
        """The size of each value's slope along some directions."""
        return np.linalg.norm(run(self._forward, tangents, columns), axis=0)

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        tangents = np.random.default_rng(0).normal(size=(3, len(self.theta)))
        return self.along(tangents, self.prediction.fitted_columns)

    def mixtures(self, count: int, rows: np.ndarray | None = None) -> np.ndarray:
        """Random combinations of the fitted rows' gradients, or of those that a mask picks."""
        sizes, random = self._sizes, np.random.default_rng(1)
        # A link shrinks some rows' gradients, but not their information on the design.
        scale = np.divide(1, sizes, out=np.zeros(sizes.shape), where=sizes > 1e-200)
        scale = scale if rows is None else (scale.T * rows).T
        length = int(np.clip(_AT_ONCE // sizes.size, 1, count))
        weights = (random.normal(size=(length, *sizes.shape)) for _ in range(0, count, length))
        columns = self.prediction.fitted_columns
        return np.concatenate([run(self._backward, w * scale, columns) for w in weights])

    def has_own_effects(self, codes: np.ndarray, among: np.ndarray) -> bool:
        """Whether some groups have parameters, of those in a mask, that no other group has."""

        def has_own(rows: np.ndarray) -> bool:
            inside, outside = (self.mixtures(1, mask)[0] != 0 for mask in (rows, ~rows))
            return bool((inside & ~outside & among).any())

        return sum(has_own(codes == code) for code in np.unique(codes)[-3:]) > 1


@dataclasses.dataclass(frozen=True, eq=False)
class Support:
    """For the cells of a grid: which rest on the prior alone, and which on partial pooling.

    Attributes:
        pooled: The parameters that something informs besides the rows of their own cell.
    """

    gradients: Gradients
    pooled: np.ndarray

    def __call__(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        prediction = self.gradients.prediction
        void, empty = prediction.explanation.unknown(columns), self._is_empty(columns)
        borrowed = np.zeros(len(void), dtype=bool)
        if empty.any():
            cells = {name: values[empty] for name, values in columns.items()}
            finite = np.isfinite(run(prediction.__call__, self.gradients.theta, cells))
            void[empty] |= ~finite.reshape(len(finite), -1).all(axis=1)
            void[empty] |= self._leaks(self._fixed_directions, cells)
            borrowed[empty] = self._leaks(self._all_directions, cells)
        return void, borrowed & ~void

    @functools.cached_property
    def _cells(self) -> pd.DataFrame:
        """The combinations of factors and indicators that have rows."""
        keys = {
            name: p.values
            for name, p in self.gradients.prediction.explanation.rows.predictors.items()
            if isinstance(p, Factor) or np.isin(p.values, (p.values.min(), p.values.max())).all()
        }
        return pd.DataFrame(keys).drop_duplicates()

    def _is_empty(self, columns: Columns) -> np.ndarray:
        if self._cells.shape[1] < 2:
            return np.zeros(len(next(iter(columns.values()))), dtype=bool)
        wanted = pd.MultiIndex.from_arrays([columns[name] for name in self._cells])
        return ~wanted.isin(pd.MultiIndex.from_frame(self._cells))

    def _leaks(self, directions: tuple[np.ndarray, np.ndarray], cells: Columns) -> np.ndarray:
        leak, size = (self.gradients.along(tangents, cells) for tangents in directions)
        return (leak > 1e-6 * size).reshape(len(leak), -1).any(axis=1)

    @functools.cached_property
    def _fixed_directions(self) -> tuple[np.ndarray, np.ndarray]:
        return self._directions(~self.pooled, _MOST_FIXED)

    @functools.cached_property
    def _all_directions(self) -> tuple[np.ndarray, np.ndarray]:
        if not self.pooled.any():
            return self._fixed_directions
        return self._directions(np.ones_like(self.pooled), _MOST_POOLED)

    def _directions(self, free: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Random changes of some parameters: their part that moves no fitted row, and all."""
        lengths = np.linalg.norm(self.gradients.mixtures(4), axis=0)
        touched = free & (lengths > 0)
        whole = np.random.default_rng(2).normal(size=(3, len(free))) * free
        idle = whole * ~touched
        if 0 < (count := int(touched.sum())) <= most:
            sketch = self.gradients.mixtures(count + 8)[:, touched] / lengths[touched]
            _, singular, basis = np.linalg.svd(sketch, full_matrices=False)
            null = basis[singular < 1e-10 * singular[0]]
            idle[:, touched] = whole[:, touched] @ null.T @ null
        units = np.where(touched, lengths, lengths[touched].min(initial=1.0))
        return idle / units, whole / units
