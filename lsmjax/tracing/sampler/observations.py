"""A model's observed response, and which rows of the data its likelihood read.

A row whose response is masked or missing says nothing of the parameters. A fit drops such rows, so
they must not count towards a covariate's mean, and a cell that has only such rows has no data. An
*entry* is a position in the array of observations.
"""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from lsmjax.formulas.explain.candidates import CandidateColumns
from lsmjax.formulas.explain.dropped import complete_rows
from lsmjax.formulas.explain.inputs import TracedInput
from lsmjax.formulas.explain.response import explain_response
from lsmjax.readers.draw_matrices import Chains
from lsmjax.tracing.graph import Node, ancestors, fitted_value, fitted_values, source_names
from lsmjax.tracing.sampler.imputed import is_moved_by_latents
from lsmjax.tracing.sampler.layout import RowLayout
from lsmjax.tracing.sampler.look_ups import is_distinct
from lsmjax.tracing.sampler.matching import responses_of_rows
from lsmjax.tracing.sampler.sites import ABSENT
from lsmjax.tracing.sampler.traced import TracedModel

# Two indices stand for the axes of a table only if it is not much larger than the observations.
_MOST_CELLS_AN_ENTRY = 20


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """The response as the model has it.

    Attributes:
        traced: The model.
        values: The observations, of any shape.
        weights: The multiplier of each one's log density. It is 0 if it is masked or missing.
    """

    traced: TracedModel
    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def read(cls, traced: TracedModel, draws: Mapping[str, Chains]) -> "Observations | None":
        """Return a model's observations, or None if it was given none."""
        likelihood = traced.sites.likelihood
        if likelihood is None or likelihood.observed is None:
            return None
        node = likelihood.observed
        if ABSENT in node.latents:
            return None
        draw = traced.read_draw(draws, node.latents, 0)
        values = fitted_value(node, draw)
        is_observed = np.isfinite(values)
        if node.latents:
            # The model fills its missing responses with latents.
            is_observed &= ~is_moved_by_latents(node, draw)
            if not is_observed.any():
                return None
        weights = is_observed * 1.0
        if likelihood.weights is not None and not likelihood.weights.latents:
            multipliers = fitted_value(likelihood.weights)
            values, weights = np.broadcast_arrays(values, weights * multipliers)
        return cls(traced, values, weights)

    @property
    def name(self) -> str:
        """The name of the array that the observations came from, or else of their site."""
        likelihood = self.traced.sites.likelihood
        assert likelihood is not None and likelihood.observed is not None
        names = source_names(likelihood.observed)
        return names[0] if len(names) == 1 else likelihood.name

    @property
    def site_sizes(self) -> tuple[int, ...]:
        """The size of each observed site, if several were joined."""
        likelihood = self.traced.sites.likelihood
        assert likelihood is not None
        return likelihood.site_sizes

    @functools.cached_property
    def subscripts(self) -> Sequence[np.ndarray]:
        """Each entry's position along some axes, such as its subject and its visit.

        A matrix has its own axes. For a vector they are two of the model's indices that together
        tell all the entries apart, and if it has no such pair the result is empty.
        """
        values = self.values
        if values.ndim > 1:
            return np.unravel_index(np.arange(values.size), values.shape)
        look_ups = [node for node in ancestors([self.traced.sites.value]) if node.kind == "gather"]
        nodes = [node.inputs[1] for node in look_ups if node.inputs[1].shape[:-1] == values.shape]
        arrays = fitted_values([node for node in nodes if not node.latents])
        indices = [
            np.unique(index, return_inverse=True)[1] for array in arrays for index in array.T
        ]
        for first, second in itertools.combinations(indices, 2):
            cell_count = (first.max() + 1) * (second.max() + 1)
            cells = first * (second.max() + 1) + second
            if cell_count <= _MOST_CELLS_AN_ENTRY * values.size and is_distinct(cells):
                return first, second
        return ()

    def reshaped(self, shape: tuple[int, ...]) -> "Observations":
        """Return the same observations in another shape."""
        return Observations(self.traced, self.values.reshape(shape), self.weights.reshape(shape))

    def as_input(self, values: np.ndarray, is_known: np.ndarray | None = None) -> TracedInput:
        """Describe the observations of the data's rows, for a column to explain."""
        likelihood = self.traced.sites.likelihood
        assert likelihood is not None
        as_labels = likelihood.family in ("categorical", "Bernoulli")
        if is_known is not None and (is_known.all() or is_known.ndim > 1):
            is_known = None
        return TracedInput(likelihood.name, values, self.name, as_labels, is_known=is_known)

    def column_in(self, frame: pd.DataFrame, values: np.ndarray) -> str | None:
        """Return the name of the column that some observations are a function of, row by row."""
        as_labels = self.as_input(values).as_labels
        response = explain_response(CandidateColumns(frame), values, self.name, as_labels=as_labels)
        return None if response is None else response.name

    def find_subset(self, frame: pd.DataFrame) -> np.ndarray | None:
        """Find the rows of a longer frame that a vector of observations came from, in their order.

        Those are the complete rows, the rows at one value of a two-valued column, or the only rows
        that have such values. The result is None if none of those has the observations.
        """
        values = self.values.ravel()
        subsets = list(complete_rows(frame, len(values)))
        data = CandidateColumns(frame)
        for name in data.columns:
            if data.is_grouping(name) and len(data.factor(name).observed) == 2:
                subsets += [
                    np.flatnonzero(data.codes(name) == code) for code in data.factor(name).observed
                ]
            if data.is_numeric(name):
                is_among = np.isin(data.numbers(name).astype(np.float32), values.astype(np.float32))
                subsets.append(np.flatnonzero(is_among))
        for rows in subsets:
            if len(rows) == len(values) and self.column_in(frame.iloc[rows], values):
                return rows
        return None

    def other_terms_have(self, *lengths: int) -> bool:
        """Tell whether another term of the log density reads data with an axis of such a length.

        Then the rows that the response's site leaves out may enter there, as censored rows do.
        """
        terms = self.traced.sites.density_terms.values()
        nodes: list[Node] = [array for term in terms for array in term.arrays]
        nodes += [term.observed for term in terms if term.observed is not None]
        return any(
            not node.latents and not set(lengths).isdisjoint(node.shape)
            for node in ancestors(nodes)
        )

    def place(
        self, frame: pd.DataFrame, row_axis: int, layout: RowLayout
    ) -> tuple[RowLayout, TracedInput | None]:
        """Put the observations in the data's rows.

        Args:
            frame: The data.
            row_axis: The first axis of the model's value that holds them.
            layout: Their positions, unless they are just that axis.

        Returns:
            The layout, with the rows' weights and which are observed. Then the response for a
            column to explain, or None if the observations cannot be placed.
        """
        in_rows = self._in_rows(frame, layout, row_axis)
        if in_rows is None:
            return layout, None
        values, weights = in_rows
        is_known = weights > 0
        response = self.as_input(values, is_known)
        if not is_known.all() and is_known.ndim == 1:
            weights = np.where(
                self._enter_elsewhere(frame, values, is_known), weights.max(), weights
            )
        row_weights = weights.reshape(len(frame), -1).max(axis=1)
        layout = dataclasses.replace(
            layout,
            is_observed=None if weights.all() else weights > 0,
            weights=row_weights if np.ptp(row_weights) else None,
        )
        return layout, response

    def is_explained(self, frame: pd.DataFrame, row_axis: int, layout: RowLayout) -> bool:
        """Tell whether a column holds the observations, once they are put in rows as by `place`."""
        in_rows = self._in_rows(frame, layout, row_axis)
        if in_rows is None or in_rows[0].ndim > 1:
            return False
        values, weights = in_rows
        return self.column_in(frame[weights > 0], values[weights > 0]) is not None

    def are_in_some_order(self, frame: pd.DataFrame) -> bool:
        """Tell whether a column holds the observed values, in whatever order."""
        observed = self.values[self.weights > 0]
        for rows in complete_rows(frame, len(observed)):
            data = CandidateColumns(frame.iloc[rows])
            if next(responses_of_rows(data, observed, self.name), None) is not None:
                return True
        return False

    def _in_rows(
        self, frame: pd.DataFrame, layout: RowLayout, row_axis: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the observations and their weights, with a row for each row of the data."""
        shape = self.traced.sites.value.shape
        arrays = [self.values, self.weights]
        rows = layout.data_rows
        if self.values.size == np.prod(shape):
            arrays = [layout.take_rows(array.reshape(shape), row_axis) for array in arrays]
        elif layout.positions is not None and self.values.shape == shape[: len(layout.positions)]:
            arrays = [layout.take_rows(array, row_axis) for array in arrays]
        elif self.values.shape[:1] != (len(frame),):
            # The likelihood reads only some rows of the value, as in `mu[observed]`.
            rows = self.find_subset(frame)
            if rows is None:
                return None
            arrays = [array.ravel() for array in arrays]
        arrays = [array[:, 0] if array.shape[1:] == (1,) else array for array in arrays]
        if rows is not None:
            arrays = [_spread(array, rows, len(frame)) for array in arrays]
        values, weights = arrays
        return values, weights

    def _enter_elsewhere(
        self, frame: pd.DataFrame, values: np.ndarray, is_known: np.ndarray
    ) -> np.ndarray:
        """Mark the rows that the site leaves out, but that have a response and another term."""
        left_out_count = int((~is_known).sum())
        if not self.other_terms_have(left_out_count, len(frame)):
            return np.zeros(len(frame), dtype=bool)
        column = self.column_in(frame[is_known], values[is_known])
        # A censored row may have no response in the data, but then a term is made just for those.
        if column is None or self.other_terms_have(left_out_count):
            return ~is_known
        return ~is_known & frame[column].notna().to_numpy()


def _spread(array: np.ndarray, rows: np.ndarray, row_count: int) -> np.ndarray:
    """Return an array that has some rows' values in those rows, and zeros in the others."""
    spread = np.zeros((row_count, *array.shape[1:]), array.dtype)
    spread[rows] = array
    return spread
