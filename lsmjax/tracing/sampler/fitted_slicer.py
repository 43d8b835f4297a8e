"""Slicing a fitted model: the steps that need its fitted values, and not just its shapes.

A *slice* is a node that a program needs whole or row by row, and a *leaf* is a slice of data that
the program must be given (see `slicing.py`). A *look-up* is `table[index]`, which JAX calls a
`gather`. The walk treats it in one of two ways.

- As a rule the index names a level, as in `effect[group]`. The table is then needed whole, and the
  index row by row.
- The walk goes *through* the look-up, into the table, if the index only picks rows, as in
  `mu[observed]`, or if it picks the effects that a new group is to get afresh.
"""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError
from lsmjax.tracing.graph import Draw, Node, ancestors, fitted_value
from lsmjax.tracing.sampler.blockwise import step_in_blocks
from lsmjax.tracing.sampler.new_groups import EFFECT_FAMILIES, Renewal
from lsmjax.tracing.sampler.row_rules import axis_of_indices, find_row_source, with_entry
from lsmjax.tracing.sampler.sites import LatentPrior
from lsmjax.tracing.sampler.slicing import (
    MixedRowsError,
    NodeSlice,
    ProgramInputs,
    ProgramStep,
    Slicer,
    slices_along,
)


class RenewedLatent(NamedTuple):
    """A latent whose entries a new group gets afresh.

    Attributes:
        name: The latent's name.
        axis: Its axis of groups.
        entries: Each fitted row's position along that axis.
    """

    name: str
    axis: int
    entries: np.ndarray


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


class FittedSlicer(Slicer):
    """A `Slicer` that can consult the values that the graph had in the fit.

    The last three attributes are filled in as it makes a program.

    Attributes:
        draw: One value of each latent, at which operations are tried.
        priors: The distribution of each latent.
        column_names: The names of the data's columns.
        renewal: Which effects belong to new groups.
        deviate_count: The number of standard normal numbers that a row needs for those effects.
        renewed_latents: The latents that turned out to hold them.
        overrun: The first index that was found outside its table, if any.
    """

    def __init__(
        self,
        draw: Draw,
        priors: Mapping[str, LatentPrior[Node]],
        column_names: Collection[str],
        renewal: Renewal,
    ) -> None:
        super().__init__()
        self.draw = draw
        self.priors = priors
        self.column_names = column_names
        self.renewal = renewal
        self.deviate_count = 0
        self.renewed_latents: list[RenewedLatent] = []
        self.overrun: IndexOverrun | None = None

    def step_for_whole(self, target: NodeSlice) -> ProgramStep:
        """Return the step for the whole of a node. A latent is read from the draw."""
        if target.node.operation is not None:
            return super().step_for_whole(target)
        return ProgramStep(lambda inputs: inputs.draw[target.node.latent_name])

    def step_by_row(self, target: NodeSlice) -> ProgramStep:
        """Return the step for the rows of a node, trying each way of computing them in turn."""
        node = target.node
        if node.is_latent:
            return self._latent_step(target)
        if node.operation is None or _is_part_of_data_matrix(target):
            return self.add_leaf(target)
        try:
            step = None
            if node.kind == "gather":
                step = self._look_up_step(target)
            elif node.kind == "dot_general":
                step = self._dummy_product_step(target)
            return step or super().step_by_row(target)
        except MixedRowsError:
            step = step_in_blocks(target, self.draw)
            if step is not None:
                return step
            if node.latents:
                raise
            # However these data were computed, the columns may explain their values.
            return self.add_leaf(target)

    def _look_up_step(self, target: NodeSlice) -> ProgramStep | None:
        """Return the step for a look-up by data, or None if the ordinary row rule serves."""
        node, axis, rows = target
        operation = node.operation
        assert operation is not None and axis is not None and rows is not None
        table, indices = node.inputs
        source = find_row_source(node, axis)
        if source is None or source.axes[0] is not None or indices.latents:
            return None

        dimensions = operation.params["dimension_numbers"]
        row_indices = NodeSlice(indices, source.axes[1], rows).take_rows(fitted_value(indices))
        # The shape is (rows, look-ups in a row, subscripts). `table[a, b]` has two subscripts.
        subscripts = row_indices.reshape(len(row_indices), -1, row_indices.shape[-1])
        subscripts = subscripts.astype(np.int64)
        lengths = np.array([table.shape[table_axis] for table_axis in dimensions.start_index_map])
        clips_on_purpose = operation.params["mode"] == jax.lax.GatherScatterMode.CLIP
        if not clips_on_purpose and self.overrun is None:
            self.overrun = _find_overrun(subscripts, lengths)

        longest_first = np.argsort(-lengths, kind="stable")
        for place in longest_first:
            table_axis = dimensions.start_index_map[place]
            index = subscripts[:, 0, place].clip(0, lengths[place] - 1)
            is_one_for_each_row = (subscripts[:, :, place] == index[:, None]).all()
            if not (is_one_for_each_row and table_axis in dimensions.collapsed_slice_dims):
                continue
            is_renewed = self.renewal.renews(table.latents, index)
            if is_renewed or self._only_picks_rows(node, index, table_axis):
                return self._step_through_table(target, int(place), index)

        if clips_on_purpose or table.dtype.kind != "f":
            return None

        def apply(inputs: ProgramInputs, *operands: Array) -> Array:
            # JAX would clamp an index that only a grid reaches. NaN is refused instead.
            fill = jax.lax.GatherScatterMode.FILL_OR_DROP
            return operation(*operands, mode=fill, fill_value=math.nan)[0]

        return ProgramStep(apply, slices_along(node.inputs, source.axes, rows))

    def _only_picks_rows(self, look_up: Node, index: np.ndarray, table_axis: int) -> bool:
        """Return whether an index picks rows, as `mu[observed]` does, rather than naming a level.

        No two rows may share an entry. Besides, either the table is made from a column of its own
        length, or the index is made from no column.

        Args:
            look_up: The result of the look-up.
            index: The entry that each fitted row looks up.
            table_axis: The axis of the table that it indexes.
        """
        if not _is_distinct(index):
            return False
        table, indices = look_up.inputs
        table_has_rows = any(
            table.shape[table_axis] in node.shape and node.name in self.column_names
            for node in ancestors([table])
            if node.value is not None
        )
        if table_has_rows:
            return True
        return not any(node.name in self.column_names for node in ancestors([indices]))

    def _step_through_table(self, target: NodeSlice, place: int, index: np.ndarray) -> ProgramStep:
        """Return a look-up that asks for its table row by row, and takes entry i in row i.

        Args:
            target: The rows of the look-up's result.
            place: Which of its subscripts runs over the rows, as 0 is `a` in `table[a, b]`.
            index: That subscript's value in each fitted row.
        """
        node = target.node
        operation = node.operation
        assert operation is not None and target.axis is not None
        table, indices = node.inputs
        dimensions = operation.params["dimension_numbers"]
        indices_axis = axis_of_indices(dimensions, target.axis)
        subscripts = _split_subscripts(indices)
        if len(subscripts) != indices.shape[-1]:
            raise MixedRowsError(node.kind)
        operands = [NodeSlice(table, dimensions.start_index_map[place], self.row_positions(index))]
        for subscript in (*subscripts[:place], *subscripts[place + 1 :]):
            operands.append(NodeSlice(subscript, indices_axis, target.rows))

        def apply(inputs: ProgramInputs, table_rows: Array, *other_subscripts: Array) -> Array:
            shape = with_entry((*indices.shape[:-1], 1), indices_axis, inputs.row_count)
            columns = [subscript.astype(np.int32) for subscript in other_subscripts]
            columns.insert(place, jax.lax.broadcasted_iota(np.int32, shape, indices_axis))
            return operation(table_rows, jnp.concatenate(columns, axis=-1))[0]

        return ProgramStep(apply, operands)

    def _dummy_product_step(self, target: NodeSlice) -> ProgramStep | None:
        """Return the step for `Z @ effects`, if the dummies in Z pick effects that are renewed.

        Such a product is a look-up too. For any other product, return None.
        """
        node, axis, rows = target
        assert node.operation is not None and axis is not None
        source = find_row_source(node, axis)
        assert source is not None
        summed_axes, batch_axes = node.operation.params["dimension_numbers"]
        dummies_side = int(source.axes[0] is None)
        table_side = 1 - dummies_side
        dummies = node.inputs[dummies_side]
        table = node.inputs[table_side]
        is_plain_product = bool(summed_axes[0]) and not batch_axes[0]
        is_data_matrix = not dummies.latents and len(dummies.shape) == 2
        if not (self.renewal.has_new_groups and is_plain_product and is_data_matrix):
            return None

        dummy_rows = NodeSlice(dummies, source.axes[dummies_side], rows)
        matrix = dummy_rows.take_rows(fitted_value(dummies))
        index = matrix.argmax(axis=1)
        is_one_hot = np.isin(matrix, (0, 1)).all() and (matrix.sum(axis=1) == 1).all()
        if not (is_one_hot and self.renewal.renews(table.latents, index)):
            return None
        table_axis = summed_axes[table_side][0]

        def apply(inputs: ProgramInputs, table_rows: Array) -> Array:
            return jnp.moveaxis(table_rows, table_axis, axis)

        return ProgramStep(apply, [NodeSlice(table, table_axis, self.row_positions(index))])

    def _latent_step(self, target: NodeSlice) -> ProgramStep:
        """Return the step for a latent that is needed row by row: new effects, or a look-up."""
        node, axis, rows = target
        assert axis is not None and rows is not None
        if self.renewal.renews(node.latents, rows.values):
            self.renewed_latents.append(RenewedLatent(node.latent_name, axis, rows.values))
            if not self.renewal.keeps_draws:
                return self._new_effects_step(target)
        elif _is_distinct(rows.values):
            raise LsmjaxError(
                f"The latent {node.latent_name!r} has a value for each row, so it has none on a "
                "grid. With a latent for each row, record a deterministic before that latent is "
                "added."
            )

        def apply(inputs: ProgramInputs, table: Array, index: Array) -> Array:
            return jnp.take(table, index.astype(int), axis)

        # Each row's position on the latent's axis becomes a leaf, for the columns to explain.
        length = node.shape[axis]
        positions = Node((length,), np.dtype(np.int32), value=np.arange(length))
        return ProgramStep(apply, [NodeSlice(node), NodeSlice(positions, 0, rows)], looks_up=True)

    def _new_effects_step(self, target: NodeSlice) -> ProgramStep:
        """Return the step that draws each row's effects from their prior, by way of deviates."""
        node, axis, rows = target
        assert axis is not None and rows is not None
        prior = self.priors.get(node.latent_name, LatentPrior("not known", ()))
        _check_has_new_groups(node, axis, prior)
        family = EFFECT_FAMILIES[prior.family]
        shape_in_a_row = (*node.shape[:axis], *node.shape[axis + 1 :], family.deviate_count)
        first_deviate = self.deviate_count
        self.deviate_count += math.prod(shape_in_a_row)
        deviate_columns = slice(first_deviate, self.deviate_count)

        def apply(inputs: ProgramInputs, *parameters: Array) -> Array:
            assert inputs.deviates is not None
            deviates = inputs.deviates[:, deviate_columns]
            deviates = jnp.moveaxis(deviates.reshape(inputs.row_count, *shape_in_a_row), 0, axis)
            separate_deviates = [deviates[..., place] for place in range(family.deviate_count)]
            return family.effect(*separate_deviates, *parameters)

        operands = [NodeSlice(parameter, axis, rows) for parameter in prior.parameters]
        return ProgramStep(apply, operands)


def _check_has_new_groups(latent: Node, axis: int, prior: LatentPrior[Node]) -> None:
    """Refuse a latent whose prior does not say how to draw one more entry along an axis."""
    if prior.family == "multivariate normal" and axis == len(latent.shape) - 1:
        reason = "its groups are correlated"
    elif prior.family not in EFFECT_FAMILIES:
        reason = f"its prior is {prior.family}"
    else:
        return
    raise LsmjaxError(
        f"The latent {latent.latent_name!r} has no distribution for one new group: {reason}. "
        f"lsmjax integrates over independent groups that are {', '.join(EFFECT_FAMILIES)}."
    )


def _is_distinct(index: np.ndarray) -> bool:
    """Return whether no two rows share an entry of an index, and none is negative."""
    return bool(index.min() >= 0 and np.bincount(index).max() == 1)


def _is_part_of_data_matrix(target: NodeSlice) -> bool:
    """Return whether a node is some columns of a constant matrix, such as `X[:, 2]`.

    A matrix may hold labels, numbers and the response side by side, so each part is its own leaf.
    """
    node = target.node
    if node.kind not in ("slice", "dynamic_slice") or node.latents:
        return False
    matrix = node.inputs[0]
    return matrix.value is not None and math.prod(matrix.shape) > matrix.shape[target.axis or 0]


def _find_overrun(subscripts: np.ndarray, lengths: np.ndarray) -> IndexOverrun | None:
    """Return the first row whose look-up falls outside its table, if there is one.

    Args:
        subscripts: The indices, of shape (rows, look-ups in a row, subscripts).
        lengths: The table's length along the axis of each subscript.
    """
    outside = np.argwhere((subscripts < 0) | (subscripts >= lengths))
    if not len(outside):
        return None
    row, _, place = outside[0]
    return IndexOverrun(int(row), int(subscripts[row, :, place].max()), int(lengths[place]))


def _split_subscripts(indices: Node) -> tuple[Node, ...]:
    """Return the index into each axis of a table, if the graph joined them, else `indices`."""
    if indices.kind == "concatenate" and indices.inputs[0].shape[-1] == 1:
        return indices.inputs
    return (indices,)
