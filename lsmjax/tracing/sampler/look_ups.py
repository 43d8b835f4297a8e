"""Following the rows through a look-up, `table[index]`, which JAX calls a `gather`.

A *slice* is a node that a program needs whole or row by row. As a rule the index names a level, as
in `effect[group]`. The table is then needed whole, and the index row by row. In three cases the
walk goes *through* the look-up instead, and asks for the table row by row:

- The index only picks rows, as in `mu[observed]`.
- The table holds the effects that a new group is to get afresh.
- The table is computed from predictors that are given once for each group, as in
  `(intercept + slope * baseline)[subject]`. Needed whole, those could not be set on a grid.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.tracing.graph import Node, ancestors, fitted_value
from lsmjax.tracing.sampler.row_rules import find_row_source
from lsmjax.tracing.sampler.slices import NodeSlice, RowPositions
from lsmjax.tracing.sampler.slicing import (
    MixedRowsError,
    ProgramInputs,
    ProgramStep,
    find_row_sources,
    operand_positions,
    params_for_rows,
    step_one_row_at_a_time,
)
from lsmjax.tracing.uses import ArrayUse, follow_uses

if TYPE_CHECKING:
    from lsmjax.tracing.sampler.fitted_slicer import FittedSlicer

# JAX would clamp an index that only a grid reaches. With these parameters it gives NaN instead.
_FILL_WITH_NAN = {"mode": jax.lax.GatherScatterMode.FILL_OR_DROP, "fill_value": math.nan}


class IndexOverrun(NamedTuple):
    """A fitted row whose index lies outside its table.

    Attributes:
        row: The row's position in the data.
        entry: The entry that it looks up.
        table_length: The number of entries that there are.
    """

    row: int
    entry: int
    table_length: int


class LookUp:
    """One look-up by data, at the fitted rows.

    A *subscript* is the index into one axis of the table: `table[a, b]` has two.

    Attributes:
        slicer: The slicer that is making the program.
        target: The rows of the look-up's result.
        sources: For each axis of those rows, where the operation takes them from.
        table: The table, with any rows that lie along one of its own axes.
        indices: The rows of the indices.
        table_axes: The axis of the table that each subscript runs along.
    """

    def __init__(self, slicer: "FittedSlicer", target: NodeSlice) -> None:
        assert target.node.operation is not None
        self.slicer = slicer
        self.target = target
        self.sources = find_row_sources(target)
        table, indices = target.node.inputs
        self.table = NodeSlice.at(table, operand_positions(self.sources, target.positions, 0))
        self.indices = NodeSlice.at(indices, operand_positions(self.sources, target.positions, 1))
        self._operation = target.node.operation
        self._dimensions = self._operation.params["dimension_numbers"]
        self.table_axes: tuple[int, ...] = self._dimensions.start_index_map

    def make_step(self) -> ProgramStep | None:
        """Return the step that computes the look-up, or None if the ordinary row rule serves."""
        has_a_table_for_each_row = any(None not in source.axes for source in self.sources.values())
        if self.indices.rows is None or self.indices.node.latents or has_a_table_for_each_row:
            return None

        row_indices = self.indices.take_rows(fitted_value(self.indices.node)).astype(np.int64)
        # The shape is (rows, look-ups in a row, subscripts).
        subscripts = row_indices.reshape(len(row_indices), -1, row_indices.shape[-1])
        lengths = np.array([self.table.node.shape[axis] for axis in self.table_axes])
        clips_on_purpose = self._operation.params["mode"] == jax.lax.GatherScatterMode.CLIP
        if not clips_on_purpose and self.slicer.overrun is None:
            self.slicer.overrun = _find_overrun(subscripts, lengths, self.indices.rows.data_rows)

        followed = self._subscripts_to_follow(self._single_entries(subscripts, lengths))
        if followed:
            return self._step_through_table(followed)
        if clips_on_purpose or self.table.node.dtype.kind != "f":
            return None
        return self.slicer.step_by_rule(self.target, **_FILL_WITH_NAN)

    def _single_entries(
        self, subscripts: np.ndarray, lengths: np.ndarray
    ) -> dict[int, RowPositions]:
        """Return the subscripts that name one entry in each row, those of longer axes first.

        Args:
            subscripts: The indices, of shape (rows, look-ups in a row, subscripts).
            lengths: The table's length along the axis of each subscript.

        Returns:
            The rows' entries, by the subscript's place among the subscripts.
        """
        assert self.indices.rows is not None
        entries = {}
        for place in np.argsort(-lengths, kind="stable").tolist():
            index = subscripts[:, 0, place].clip(0, lengths[place] - 1)
            is_one_for_each_row = (subscripts[:, :, place] == index[:, None]).all()
            takes_one_entry = self._operation.params["slice_sizes"][self.table_axes[place]] == 1
            if is_one_for_each_row and takes_one_entry:
                entries[place] = self.slicer.moved(self.indices.rows, index)
        return entries

    def _subscripts_to_follow(self, entries: dict[int, RowPositions]) -> dict[int, RowPositions]:
        """Choose the subscripts along which the table is needed row by row. Often there is none."""
        slicer = self.slicer
        varying = {place: rows for place, rows in entries.items() if np.ptp(rows.values)}
        if not _is_made_of_codes(self.indices.node):
            varying = {}
        if len(varying) > 1 and slicer.has_predictors(self._table_at(varying)):
            return varying
        for place, rows in entries.items():
            is_renewed = slicer.renews(self.table.node.latents, rows)
            if is_renewed or self._only_picks_rows(place, rows.values):
                return {place: rows}
        if len(varying) == 1:
            ((place, rows),) = varying.items()
            by_group = {place: slicer.as_groups(rows, self.indices.node)}
            if slicer.has_predictors(self._table_at(by_group)):
                return by_group
        return {}

    def _only_picks_rows(self, place: int, index: np.ndarray) -> bool:
        """Return whether a subscript picks rows, as in `mu[observed]`, and does not name a level.

        No two rows may share an entry. Besides, either the table is made from a column of its own
        length, or the index is made from no column.

        Args:
            place: The subscript's place among the subscripts.
            index: Its value in each fitted row.
        """
        if not is_distinct(index):
            return False
        table = self.table.node
        column_names = self.slicer.column_names
        table_has_rows = any(
            table.shape[self.table_axes[place]] in node.shape and node.name in column_names
            for node in ancestors([table])
            if node.value is not None
        )
        if table_has_rows:
            return True
        return not any(node.name in column_names for node in ancestors([self.indices.node]))

    def _table_at(self, followed: Mapping[int, RowPositions]) -> NodeSlice:
        """Return the slice of the table at the entries that some subscripts name, by place."""
        positions = {self.table_axes[place]: rows for place, rows in followed.items()}
        return NodeSlice.at(self.table.node, self.table.positions | positions)

    def _step_through_table(self, followed: Mapping[int, RowPositions]) -> ProgramStep:
        """Return a look-up that gets each row's own part of the table, along some subscripts."""
        node = self.target.node
        indices = self.indices.node
        other_places = [place for place in range(indices.shape[-1]) if place not in followed]
        subscripts = _split_subscripts(indices)
        if other_places and len(subscripts) != indices.shape[-1]:
            raise MixedRowsError(node.kind)
        index_operands = [self.indices._replace(node=subscripts[place]) for place in other_places]
        # The columns must explain the groups too, since a group's predictors may follow it.
        index_operands += [rows.group_index for rows in followed.values() if rows.group_index]
        row_axes = self.indices.positions
        shape = [1 if axis in row_axes else size for axis, size in enumerate(indices.shape[:-1])]

        def look_up(table_part: Array, *other_subscripts: Array) -> Array:
            columns: list[Array] = [jnp.zeros((*shape, 1), np.int32)] * indices.shape[-1]
            for place, subscript in zip(other_places, other_subscripts, strict=False):
                columns[place] = subscript.astype(np.int32)
            params = params_for_rows(node, self.sources, 1)
            return self._operation(table_part, jnp.concatenate(columns, axis=-1), **params)[0]

        operands = [self._table_at(followed), *index_operands]
        return step_one_row_at_a_time(self.target, operands, look_up)


def step_for_dummy_product(slicer: "FittedSlicer", target: NodeSlice) -> ProgramStep | None:
    """Return the step for `Z @ effects`, if the dummies in Z pick the effects of new groups.

    Such a product is a look-up too. For any other product, return None.
    """
    node, axis, rows, crossed = target
    assert node.operation is not None and axis is not None and rows is not None
    source = find_row_source(node, axis)
    assert source is not None
    summed_axes, batch_axes = node.operation.params["dimension_numbers"]
    dummies_side = int(source.axes[0] is None)
    table_side = 1 - dummies_side
    dummies = node.inputs[dummies_side]
    table = node.inputs[table_side]
    is_plain_product = bool(summed_axes[0]) and not batch_axes[0] and not crossed
    is_data_matrix = not dummies.latents and len(dummies.shape) == 2
    if not (slicer.renewal.has_new_groups and is_plain_product and is_data_matrix):
        return None

    dummy_rows = NodeSlice(dummies, source.axes[dummies_side], rows)
    matrix = dummy_rows.take_rows(fitted_value(dummies))
    entries = slicer.moved(rows, matrix.argmax(axis=1))
    is_one_hot = np.isin(matrix, (0, 1)).all() and (matrix.sum(axis=1) == 1).all()
    if not (is_one_hot and slicer.renews(table.latents, entries)):
        return None
    table_axis = summed_axes[table_side][0]

    def apply(inputs: ProgramInputs, table_rows: Array) -> Array:
        return jnp.moveaxis(table_rows, table_axis, axis)

    return ProgramStep(apply, [NodeSlice(table, table_axis, entries)], index_count=0)


def _is_made_of_codes(indices: Node) -> bool:
    """Return whether an index comes from codes of groups, and not from placing a covariate."""
    operands = {node: node.inputs for node in ancestors([indices])}
    uses = follow_uses(operands, lambda node: node, {indices: ArrayUse.INDEX})
    arrays = [node for node in operands if node.value is not None and node.value.size > 1]
    return all(uses[node] & (ArrayUse.INDEX | ArrayUse.CODE) for node in arrays)


def is_distinct(index: np.ndarray) -> bool:
    """Return whether no two rows share an entry of an index, and none is negative."""
    return bool(index.min() >= 0 and np.bincount(index).max() == 1)


def _find_overrun(
    subscripts: np.ndarray, lengths: np.ndarray, data_rows: np.ndarray
) -> IndexOverrun | None:
    """Return the first row whose look-up falls outside its table, if there is one.

    Args:
        subscripts: The indices, of shape (rows, look-ups in a row, subscripts).
        lengths: The table's length along the axis of each subscript.
        data_rows: The number in the data of each of those rows.
    """
    outside = np.argwhere((subscripts < 0) | (subscripts >= lengths))
    if not len(outside):
        return None
    row, _, place = outside[0]
    entry = int(subscripts[row, :, place].max())
    return IndexOverrun(int(data_rows[row]), entry, int(lengths[place]))


def _split_subscripts(indices: Node) -> tuple[Node, ...]:
    """Return the index into each axis of a table, if the graph joined them, else `indices`."""
    if indices.kind == "concatenate" and indices.inputs[0].shape[-1] == 1:
        return indices.inputs
    return (indices,)
