"""One array that is to be explained, and the test of whether a recipe gives it.

A *recipe* is a small formula in the data's columns. Very many are tried, and nearly all are wrong.
So each meets a small sample of the rows first, then a larger one, and only then all the rows.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from lsmjax.formulas.explain.candidates import SAMPLED_ROWS, CandidateColumns
from lsmjax.model.recipes import Recipe

# The number of random rows in the first sample.
_SCREENED_ROWS = 320
# Each sample also takes up to this many rows whose value is not the median.
_MAX_UNUSUAL_ROWS = 64
# The relative rounding error of float32, with a margin.
_SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)
# The relative rounding error of our own least-squares fits in float64.
_DOUBLE_ROUNDING = 1e-11
# However much cancels in a recipe, its error may not pass this share of the array's SD.
_MAX_ERROR_IN_SDS = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class RowSample:
    """Some rows of the data, on which recipes can be evaluated, with an array's values in them.

    Attributes:
        data: The data's columns.
        rows: The positions of the rows.
        values: The array's values in those rows.
    """

    data: CandidateColumns
    rows: np.ndarray | slice
    values: np.ndarray

    @property
    def count(self) -> int:
        """The number of rows."""
        return len(self.values)

    def numbers(self, name: str) -> np.ndarray:
        """Return a numeric column's values in these rows."""
        return self.data.numbers(name)[self.rows]

    def codes(self, name: str) -> np.ndarray:
        """Return the position of each of these rows' level among a column's levels."""
        return self.data.codes(name)[self.rows]


class TargetArray:
    """A vector that is to be explained, with one value for each row of the data.

    Attributes:
        data: The columns that may explain it.
        values: Its values, as floats.
        as_labels: Whether the model takes the values for labels, so that none lies in between.
        offered_recipes: Recipes that the user supplied, any of which may be this array's.
        magnitude: The largest absolute value.
        samples: Ever more of the rows, ending with all of them. A short table has only that one.
        screen: The first of the samples, on which candidates are screened.
        fitting_sample: The second, or the only one, on which coefficients are fitted.
        all_rows: The last.
        distinct_count: The number of distinct values in `screen`.
    """

    def __init__(
        self,
        data: CandidateColumns,
        values: np.ndarray,
        *,
        as_labels: bool = False,
        offered_recipes: Sequence[Recipe] = (),
    ) -> None:
        self.data = data
        self.values = np.ascontiguousarray(values, dtype=float)
        self.as_labels = as_labels
        self.offered_recipes = offered_recipes
        self.magnitude = float(max(self.values.max(), -self.values.min()))
        self.samples = [RowSample(data, rows, self.values[rows]) for rows in self._sample_rows()]
        self.screen = self.samples[0]
        self.fitting_sample = self.samples[min(1, len(self.samples) - 1)]
        self.all_rows = self.samples[-1]
        self.distinct_count = len(np.unique(self.screen.values))
        self._is_single_precision = values.dtype == np.float32 or self._was_rounded_to_single()

    def _sample_rows(self) -> list[np.ndarray | slice]:
        """Choose the rows of each sample."""
        if self.data.count <= _SCREENED_ROWS:
            return [slice(None)]
        # An array that is nearly constant would pass any screen without its few other rows.
        shuffled_rows = self.data.shuffled_rows
        # An odd number of rows makes the median one of the values.
        median = np.median(self.values[shuffled_rows[: _SCREENED_ROWS - 1]])
        unusual_rows = np.flatnonzero(self.values != median)
        stride = max(math.ceil(len(unusual_rows) / _MAX_UNUSUAL_ROWS), 1)
        telling_rows = [*unusual_rows[::stride], self.values.argmin(), self.values.argmax()]

        sizes = [size for size in (_SCREENED_ROWS, SAMPLED_ROWS) if size < self.data.count]
        samples = [np.union1d(telling_rows, shuffled_rows[:size]) for size in sizes]
        return [*samples, slice(None)]

    def _was_rounded_to_single(self) -> bool:
        """Tell whether the values are exact in float32, though they are neither whole nor few."""
        values = self.fitting_sample.values
        if self.distinct_count <= 2 or not (values % 1 != 0).any():
            return False
        with np.errstate(over="ignore"):
            return np.array_equal(values, values.astype(np.float32))

    def rounding_error(self, names: Iterable[str] = ()) -> float:
        """Return the relative error that the array may have, if it was made from these columns."""
        dtypes = (str(self.data.columns[name].dtype).lower() for name in names)
        if "float32" in dtypes or self._is_single_precision:
            return _SINGLE_ROUNDING
        return _DOUBLE_ROUNDING

    def matches(self, recipe: Recipe, summand_size: float = 0.0) -> bool:
        """Tell whether a recipe gives the array in every row, to within rounding.

        Args:
            recipe: The recipe.
            summand_size: The size of the numbers that the recipe adds up. Their rounding errors
                remain even if the numbers cancel.
        """
        tolerance = self.rounding_error(recipe.variables) * (self.magnitude + summand_size)
        variation_limit = _MAX_ERROR_IN_SDS * float(self.screen.values.std())
        if variation_limit:
            tolerance = min(tolerance, variation_limit)
        with np.errstate(all="ignore"):
            gaps = (np.abs(recipe.values(rows) - rows.values).max() for rows in self.samples)
            return all(gap <= tolerance for gap in gaps)

    @functools.cached_property
    def value_codes(self) -> np.ndarray:
        """Each row's value as a code 0, 1, ..., in order of first appearance."""
        return pd.factorize(self.values)[0]
