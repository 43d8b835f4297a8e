"""The ways in which the rows of the user's data may lie in a model's value, the likeliest first.

An *entry* is a position in the flattened observations. The rows may be the value's own rows,
perhaps once those with missing values are dropped. They may be the entries of a matrix, such as
subjects by visits, or of several joined sites. And they may be in any order, if the response shows
which is which.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from lsmjax.formulas.explain.dropped import complete_rows
from lsmjax.tracing.sampler.layout import RowLayout
from lsmjax.tracing.sampler.matching import match_rows
from lsmjax.tracing.sampler.observations import Observations


class Placement(NamedTuple):
    """Some rows of the data, and where they lie in a model's value.

    Attributes:
        frame: The rows, in the model's order.
        row_axis: The first axis of the value that holds them.
        layout: Their positions, unless they are just that axis.
    """

    frame: pd.DataFrame
    row_axis: int = 0
    layout: RowLayout = RowLayout()


def propose_placements(
    frame: pd.DataFrame, shape: tuple[int, ...], observations: Observations | None
) -> Iterator[Placement]:
    """Yield each way of placing the data's rows in a value of some shape.

    Args:
        frame: The user's data.
        shape: The shape of the value. Its last axis may be one of outcomes.
        observations: The model's response, if it was given one.
    """
    has_row_axis = 0 < len(shape) <= 2
    if has_row_axis and len(frame) in shape:
        yield Placement(frame, shape.index(len(frame)))
    elif has_row_axis:
        for rows in complete_rows(frame, shape[0]):
            yield Placement(frame.iloc[rows])

    entry_shape = shape
    if observations is not None and observations.values.shape != shape[: observations.values.ndim]:
        is_flattened = observations.values.size == math.prod(shape)
        observations = observations.reshaped(shape) if is_flattened else None
    if observations is not None:
        entry_shape = observations.values.shape
    if len(entry_shape) > 1 and math.prod(entry_shape) == len(frame) != entry_shape[0]:
        entries = np.arange(len(frame)).reshape(entry_shape)
        yield _at_entries(frame, entries.ravel(), entry_shape)
        yield _at_entries(frame, entries.ravel(order="F"), entry_shape)
    if observations is not None and entry_shape:
        yield from _match_by_response(frame, observations)
        yield from _place_uncensored_rows(frame, observations)


def _at_entries(frame: pd.DataFrame, entries: np.ndarray, shape: tuple[int, ...]) -> Placement:
    """Place each row at its entry of an array, and sort the rows as the array has them."""
    order = np.argsort(entries)
    positions = dict(enumerate(np.unravel_index(entries[order], shape)))
    return Placement(frame.iloc[order], 0, RowLayout(positions))


def _match_by_response(frame: pd.DataFrame, observations: Observations) -> Iterator[Placement]:
    """Yield the placements that give each row an entry with its response.

    The rows may be those of the observed entries alone, or of the masked ones too.
    """
    values = observations.values
    entry_sets = [np.flatnonzero(observations.weights)]
    if len(entry_sets[0]) < values.size and np.isfinite(values).all():
        entry_sets.append(np.arange(values.size))
    for entries in entry_sets:
        observed = values.ravel()[entries]
        sites = np.searchsorted(np.cumsum(observations.site_sizes), entries, side="right")
        for rows in complete_rows(frame, len(entries)):
            subscripts = [positions[entries] for positions in observations.subscripts]
            candidates = frame.iloc[rows]
            for match in match_rows(candidates, observed, subscripts, sites, observations.name):
                yield _at_entries(candidates, entries[match], values.shape)


def _place_uncensored_rows(frame: pd.DataFrame, observations: Observations) -> Iterator[Placement]:
    """Yield the placement of a site that has only some rows, if another term has all the others."""
    count = observations.values.size
    is_partial = observations.values.ndim == 1 and count < len(frame)
    if is_partial and observations.other_terms_have(len(frame) - count, len(frame)):
        rows = observations.find_subset(frame)
        if rows is not None:
            yield Placement(frame, 0, RowLayout({0: np.arange(count)}, data_rows=rows))


def only_observed_rows(placement: Placement, row_count: int) -> Placement | None:
    """Return a placement without the rows whose response is masked, or None if there are none.

    Such rows may be padding, or may lack their predictors.

    Args:
        placement: A placement whose layout says which rows are observed.
        row_count: The length of the value's axis of rows.
    """
    layout = placement.layout
    if layout.is_observed is None or layout.data_rows is not None:
        return None
    is_kept = layout.is_observed.reshape(len(placement.frame), -1).any(axis=1)
    if is_kept.all() or not is_kept.any():
        return None
    positions = layout.positions or {placement.row_axis: np.arange(row_count)}
    kept_positions = {axis: values[is_kept] for axis, values in positions.items()}
    return Placement(placement.frame[is_kept], placement.row_axis, RowLayout(kept_positions))
