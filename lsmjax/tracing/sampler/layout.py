"""How the rows of the user's data frame lie in the arrays of a sampler's model."""

import dataclasses
from collections.abc import Mapping

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class RowLayout:
    """Which entry of a model's value each row of the data is, and whether the likelihood read it.

    By default, row i of the data is row i of the value, and every row was observed.

    Attributes:
        positions: By axis of the value, each row's position along it. An array of subjects by
            visits has two such axes.
        data_rows: The numbers of the rows that have positions, unless all have. The others enter
            the likelihood in another term, as censored rows may.
        is_observed: A mask of the rows whose response is neither masked nor missing, unless all are
            observed. It has a second axis if a row has several responses.
        weights: Each row's multiplier in the log likelihood, which is 0 where it is not observed,
            unless all are equal.
        gaps: The mask of missing values of each incomplete column, which the model may impute.
        has_group_predictors: Whether arrays with an entry for each group, such as the baseline in
            `baseline[subject]`, are taken as predictors. Otherwise they keep their fitted values.
    """

    positions: Mapping[int, np.ndarray] | None = None
    data_rows: np.ndarray | None = None
    is_observed: np.ndarray | None = None
    weights: np.ndarray | None = None
    gaps: tuple[np.ndarray, ...] = ()
    has_group_predictors: bool = False

    def take_rows(self, array: np.ndarray, row_axis: int) -> np.ndarray:
        """Return an array shaped like the model's value at the rows, with the rows first.

        Args:
            array: The array. It may lack the value's later axes, if they do not have the rows.
            row_axis: The axis of the rows, if there are no `positions`.
        """
        if self.positions is None:
            return np.moveaxis(array, row_axis, 0)
        rows_first = np.moveaxis(array, list(self.positions), range(len(self.positions)))
        return rows_first[tuple(self.positions.values())]
