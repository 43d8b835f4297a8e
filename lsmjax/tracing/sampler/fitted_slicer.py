"""Slicing a fitted model: the steps that need its fitted values, and not just its shapes.

A *slice* is a node that a program needs whole or row by row, and a *leaf* is a slice of data that
the program must be given (see `slicing.py`). This file chooses how each node's rows are computed,
and has the steps for a latent that is needed row by row. To *renew* a latent is to draw it from its
prior, as a new group would.
"""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, listing
from lsmjax.tracing.graph import Draw, Node, ancestors, fitted_values, source_names
from lsmjax.tracing.sampler.blockwise import step_in_blocks
from lsmjax.tracing.sampler.imputed import find_imputed_entries
from lsmjax.tracing.sampler.layout import RowLayout
from lsmjax.tracing.sampler.look_ups import (
    IndexOverrun,
    LookUp,
    is_distinct,
    step_for_dummy_product,
)
from lsmjax.tracing.sampler.new_groups import EFFECT_FAMILIES, Renewal
from lsmjax.tracing.sampler.rearranging import step_for_moved_rows
from lsmjax.tracing.sampler.sites import ABSENT, LatentPrior
from lsmjax.tracing.sampler.slices import NodeSlice, RowPositions
from lsmjax.tracing.sampler.slicing import MixedRowsError, ProgramInputs, ProgramStep, Slicer

# The priors whose first parameter is a location, which shifts the latent or else its log.
_SHIFTED_FAMILIES = ("normal", "multivariate normal", "Student t", "Laplace", "logistic")
_LOG_SHIFTED_FAMILIES = ("log-normal",)


class RenewedLatent(NamedTuple):
    """A latent whose entries a new group gets afresh.

    Attributes:
        name: The latent's name.
        axis: Its axis of groups.
        rows: The position along that axis of each fitted row that reads the latent.
    """

    name: str
    axis: int
    rows: RowPositions


@dataclasses.dataclass(eq=False)
class FittedSlicer(Slicer):
    """A `Slicer` that can consult the values that the graph had in the fit.

    The attributes after `layout` are filled in as it makes a program.

    Attributes:
        draw: One value of each latent, at which operations are tried.
        priors: The distribution of each latent.
        column_names: The names of the data's columns.
        renewal: Which effects belong to new groups.
        layout: How the data's rows lie in the model.
        deviate_count: The number of standard normal numbers that a row needs for new effects.
        renewed_latents: The latents that turned out to hold those effects.
        prior_coefficients: The latents that multiply predictors within another latent's prior.
        imputed_entries: For each leaf with gaps that latents fill, a mask of the gaps.
        overrun: The first index that was found outside its table, if any.
    """

    draw: Draw
    priors: Mapping[str, LatentPrior[Node]]
    column_names: Collection[str]
    renewal: Renewal
    layout: RowLayout

    def __post_init__(self) -> None:
        super().__init__()
        self.deviate_count = 0
        self.renewed_latents: list[RenewedLatent] = []
        self.prior_coefficients: set[str] = set()
        self.imputed_entries: dict[NodeSlice, np.ndarray] = {}
        self.overrun: IndexOverrun | None = None

    @property
    def imputed_rows(self) -> np.ndarray:
        """The numbers of the data's rows in which the model imputes some predictor."""
        rows = [np.zeros(0, dtype=int)]
        for leaf, is_imputed in self.imputed_entries.items():
            assert leaf.rows is not None
            rows.append(leaf.rows.data_rows[is_imputed.any(axis=1)])
        return np.unique(np.concatenate(rows))

    def step_for_whole(self, target: NodeSlice) -> ProgramStep:
        """Return the step for the whole of a node. A latent is read from the draw."""
        if target.node.operation is not None:
            return super().step_for_whole(target)
        return ProgramStep(lambda inputs: inputs.draw[target.node.latent_name])

    def step_by_row(self, target: NodeSlice) -> ProgramStep:
        """Return the step for the rows of a node, trying each way of computing them in turn.

        Raises:
            MixedRowsError: If the node depends on latents, and its rows on one another.
        """
        node = target.node
        if node.is_latent:
            return self._latent_step(target)
        if node.operation is None or _is_part_of_data_matrix(target):
            return self.add_leaf(target)
        if node.latents:
            is_imputed = find_imputed_entries(target, self.draw, self.layout.gaps)
            if is_imputed is not None:
                self.imputed_entries[target] = is_imputed
                return self.add_leaf(target)
        try:
            step = None
            if node.kind == "gather":
                step = LookUp(self, target).make_step()
            elif node.kind == "dot_general":
                step = step_for_dummy_product(self, target)
            return step or super().step_by_row(target)
        except MixedRowsError:
            step = step_for_moved_rows(self, target) if node.latents else None
            step = step or step_in_blocks(target, self.draw)
            if step is not None:
                return step
            if node.latents and self._is_table_of_effects(target):
                return self._entries_step(target, {})
            if node.latents:
                raise
            # However these data were computed, the columns may explain their values.
            return self.add_leaf(target)

    def _is_table_of_effects(self, target: NodeSlice) -> bool:
        """Return whether a node may be computed whole, and each row's entry then be picked from it.

        That suits effects of visits that are a cumulative sum. It does not suit a new group's
        effects, nor anything made from data that have the rows, which a grid must be able to set.
        """
        node = target.node
        all_positions = target.positions.values()
        if any(self.renews(node.latents, rows) for rows in all_positions):
            return False
        lengths = {node.shape[axis] for axis in target.positions}
        data = [source for source in ancestors([node]) if source.value is not None]
        return all(lengths.isdisjoint(source.shape) for source in data)

    def renews(self, latents: frozenset[str], rows: RowPositions) -> bool:
        """Return whether the rows' entries of a table, made of some latents, are a new group's."""
        codes = tuple(group_codes[rows.data_rows] for group_codes in self.renewal.group_codes)
        return dataclasses.replace(self.renewal, group_codes=codes).renews(latents, rows.values)

    def as_groups(self, rows: RowPositions, index: Node) -> RowPositions:
        """Mark positions in a table as those of groups, unless they lie within groups already.

        Args:
            rows: The entry that each row looks up.
            index: The node that holds those entries, which lends its name.
        """
        if rows.group_index is not None:
            return rows
        names = source_names(index)
        label = names[0] if len(names) == 1 else f"index made from {listing(names)}"
        entries = np.arange(rows.values.max() + 1)
        group_index = self.index_slice(rows, entries, rows, label if names else "unnamed index")
        return self.row_positions(rows.values, rows.branch, group_index)

    def has_predictors(self, table: NodeSlice) -> bool:
        """Return whether the rows of a table can be computed, and need data that vary among them.

        A trial program is made to find out. Data with an entry for each pair of groups, such as a
        matrix of distances, describe the groups' correlation, and are no predictors.
        """
        if not (self.layout.has_group_predictors and self._may_read_data(table)):
            return False
        trial = dataclasses.replace(self, renewal=Renewal())
        try:
            trial.make_program(table)
        except MixedRowsError:
            return False
        leaves = [leaf for leaf in trial.leaves if self._is_models_own(leaf, trial)]
        group_count = max(table.node.shape[axis] for axis in table.positions)
        fitted = fitted_values([leaf.node for leaf in leaves], self.draw)
        has_variation = False
        for leaf, whole_value in zip(leaves, fitted, strict=True):
            values = leaf.take_rows(whole_value)
            if group_count in leaf.shape_in_a_row or not np.isfinite(values).all():
                return False
            has_variation = has_variation or bool((values != values[0]).any())
        return has_variation

    def _is_models_own(self, leaf: NodeSlice, trial: Slicer) -> bool:
        """Return whether a leaf of a trial program is in the graph, and was not added to it."""
        return leaf.node not in trial.added_indices and leaf.node not in self.added_indices

    def _may_read_data(self, table: NodeSlice) -> bool:
        """Return whether any data as long as a table enter it, or its latents' priors."""
        lengths = {table.node.shape[axis] for axis in table.positions}
        priors = [self.priors[name] for name in table.node.latents if name in self.priors]
        locations = [prior.parameters[0] for prior in priors if _has_estimated_location(prior)]
        return any(
            (node.value is not None or node.kind == "iota") and not lengths.isdisjoint(node.shape)
            for node in ancestors([table.node, *locations])
        )

    def _latent_step(self, target: NodeSlice) -> ProgramStep:
        """Return the step for a latent that is needed row by row: new effects, or its entries."""
        node = target.node
        for axis, rows in target.positions.items():
            if not self.renews(node.latents, rows):
                continue
            if target.crossed:
                return self._entries_step(target, {axis: rows})
            self.renewed_latents.append(RenewedLatent(node.latent_name, axis, rows))
            if not self.renewal.keeps_draws:
                return self._new_effects_step(target)

        prior = self.priors.get(node.latent_name)
        if prior is not None and _has_estimated_location(prior):
            location = target._replace(node=prior.parameters[0])
            if self.has_predictors(location):
                return self._shifted_entries_step(target, location, prior.family)
        return self._entries_step(target, {})

    def _entries_step(self, target: NodeSlice, kept: Mapping[int, RowPositions]) -> ProgramStep:
        """Return the step that picks each row's entry of an array, by indices that become leaves.

        Args:
            target: The rows of a latent, or of an array that is made of latents.
            kept: The axis, if any, along which the array is itself asked for row by row.
        """
        picked_axes = [axis for axis in target.positions if axis not in kept]
        indices = [self._latent_index(target, axis) for axis in picked_axes]

        def apply(inputs: ProgramInputs, latent: Array, *entries: Array) -> Array:
            subscripts: list[Array] = [np.arange(inputs.row_count)] * len(kept)
            subscripts += [entry.astype(int) for entry in entries]
            latent = jnp.moveaxis(latent, [*kept, *picked_axes], range(len(subscripts)))
            return target.from_rows_first(latent[tuple(subscripts)])

        operands = [NodeSlice.at(target.node, kept), *indices]
        return ProgramStep(apply, operands, index_count=len(indices))

    def _latent_index(self, target: NodeSlice, axis: int) -> NodeSlice:
        """Return the slice that gives each row's position along one axis of a latent."""
        node = target.node
        rows = target.positions[axis]
        group_index = rows.group_index
        if (
            group_index
            and group_index.rows
            and np.array_equal(group_index.rows.values, rows.values)
        ):
            return group_index
        refusal = ""
        if is_distinct(rows.values):
            refusal = (
                f"The latent {listing(sorted(node.latents))} has a value for each row, and no "
                "column names the rows. With a latent for each row, add a column that does, as in "
                "data.assign(row=range(len(data))), or record a deterministic before that latent "
                "is added."
            )
        label = f"position in {' and '.join(sorted(node.latents))}"
        return self.index_slice((node, axis), np.arange(node.shape[axis]), rows, label, refusal)

    def _shifted_entries_step(
        self, target: NodeSlice, location: NodeSlice, family: str
    ) -> ProgramStep:
        """Return the step for a latent whose prior's location depends on predictors.

        With `u ~ Normal(a + b x, s)`, a group's value at another x is u + b (x - its own x). That
        is what the same model gives if it is written as `a + b x + deviation`.

        Args:
            target: The rows of the latent.
            location: The same rows of its prior's location.
            family: The prior's family.
        """
        self.prior_coefficients |= location.node.latents
        pick = self._entries_step(target, {})
        whole_latent, *indices = pick.operands

        def apply(
            inputs: ProgramInputs, latent: Array, fitted: Array, on_grid: Array, *entries: Array
        ) -> Array:
            own_value = pick.function(inputs, latent, *entries)
            shift = on_grid - pick.function(inputs, fitted, *entries)
            if family in _LOG_SHIFTED_FAMILIES:
                return own_value * jnp.exp(shift)
            return own_value + shift

        operands = [whole_latent, NodeSlice(location.node), location, *indices]
        return ProgramStep(apply, operands, index_count=len(indices))

    def _new_effects_step(self, target: NodeSlice) -> ProgramStep:
        """Return the step that draws each row's effects from their prior, by way of deviates."""
        node, axis, rows, _ = target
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
        return ProgramStep(apply, operands, index_count=0)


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


def _has_estimated_location(prior: LatentPrior[Node]) -> bool:
    """Return whether an array's prior has a location that depends on latents, all with draws."""
    has_location = prior.family in (*_SHIFTED_FAMILIES, *_LOG_SHIFTED_FAMILIES)
    if not (has_location and prior.is_array and prior.parameters):
        return False
    latents = prior.parameters[0].latents
    return bool(latents) and ABSENT not in latents


def _is_part_of_data_matrix(target: NodeSlice) -> bool:
    """Return whether a node is some columns of a constant matrix, such as `X[:, 2]`.

    A matrix may hold labels, numbers and the response side by side, so each part is its own leaf.
    """
    node = target.node
    if node.kind not in ("slice", "dynamic_slice") or node.latents:
        return False
    matrix = node.inputs[0]
    row_axes_size = math.prod(matrix.shape[axis] for axis in target.positions)
    return matrix.value is not None and math.prod(matrix.shape) > row_axes_size
