"""Describing the arrays of data that a sliced model needs, for the data's columns to explain.

Those arrays are the *leaves* of the model's program. Each is a node of its graph at the fitted
rows, or at some of them.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lsmjax.engine.errors import listing
from lsmjax.formulas.explain.inputs import TracedInput
from lsmjax.tracing.graph import Node, fitted_values, source_names
from lsmjax.tracing.sampler.fitted_slicer import FittedSlicer
from lsmjax.tracing.sampler.host_inputs import HostRecipe
from lsmjax.tracing.sampler.slices import NodeSlice
from lsmjax.tracing.uses import ArrayUse, are_labels


class _LeafValues(NamedTuple):
    """A leaf's values, with a row for each row of the data.

    Attributes:
        values: The values, which are 0 where they are not known.
        is_known: A mask of the entries that the model reads from its data.
    """

    values: np.ndarray
    is_known: np.ndarray


def describe_leaves(
    slicer: FittedSlicer,
    uses: Mapping[NodeSlice, ArrayUse],
    row_count: int,
    host_recipes: Sequence[HostRecipe] = (),
) -> list[TracedInput]:
    """Return each of a program's leaves as it was in the fit.

    Args:
        slicer: The slicer that made the program.
        uses: What the program does with each of its arrays.
        row_count: The number of rows in the data.
        host_recipes: The recipes of the arrays that the user's `inputs=` makes outside JAX.
    """
    leaves = slicer.leaves
    whole_values = fitted_values([leaf.node for leaf in leaves], slicer.draw)
    values = {}
    for leaf, whole_value in zip(leaves, whole_values, strict=True):
        values[leaf] = _in_all_rows(leaf, whole_value, row_count, slicer.imputed_entries.get(leaf))
    values |= _merge_across_branches(values)

    inputs: dict[NodeSlice, TracedInput] = {}
    # An index of groups is described before the arrays that it groups.
    for leaf in sorted(leaves, key=lambda leaf: _group_index(leaf) is not None):
        array, is_known = values[leaf]
        is_used_as_labels = are_labels(uses[leaf]) or array.dtype.kind == "b"
        as_labels = is_used_as_labels and not _has_fractions(array)
        label = _label(leaf.node, as_labels)
        refusal = ""
        name = leaf.node.name
        if leaf.node in slicer.added_indices:
            label, refusal = slicer.added_indices[leaf.node]
            name = label
        group_index = _group_index(leaf)
        sources = source_names(leaf.node)
        offered_recipes = [
            recipe for recipe in host_recipes if not sources or recipe.array.name in sources
        ]
        inputs[leaf] = TracedInput(
            label,
            array,
            name,
            as_labels,
            is_known=None if is_known.all() else is_known,
            group_index=None if group_index is None else inputs.get(group_index),
            offered_recipes=offered_recipes,
            refusal=refusal,
        )
    return [inputs[leaf] for leaf in leaves]


def _group_index(leaf: NodeSlice) -> NodeSlice | None:
    """Return the index of the groups that a leaf has one entry for, if it is such an array."""
    indices = {rows.group_index for rows in leaf.positions.values()}
    return indices.pop() if len(indices) == 1 else None


def _in_all_rows(
    leaf: NodeSlice, whole_value: np.ndarray, row_count: int, is_imputed: np.ndarray | None
) -> _LeafValues:
    """Place a leaf's entries in the data's rows.

    Args:
        leaf: The leaf.
        whole_value: The fitted value of its node.
        row_count: The number of rows in the data.
        is_imputed: A mask of the leaf's entries that latents fill, if any.
    """
    assert leaf.rows is not None
    entries = leaf.take_rows(whole_value)
    if leaf.rows.branch is None and is_imputed is None:
        return _LeafValues(entries, np.broadcast_to(True, entries.shape))
    values = np.zeros((row_count, *entries.shape[1:]), entries.dtype)
    is_known = np.zeros(values.shape, dtype=bool)
    values[leaf.rows.data_rows] = entries
    is_known[leaf.rows.data_rows] = (
        True if is_imputed is None else ~is_imputed.reshape(entries.shape)
    )
    values[~is_known] = 0
    return _LeafValues(values, is_known)


def _merge_across_branches(values: Mapping[NodeSlice, _LeafValues]) -> dict[NodeSlice, _LeafValues]:
    """Join the leaves that read one array in different rows, so that one recipe serves them all.

    In a paired design each site reads a subject's effect once. Only together do they show that the
    index is of groups.
    """
    leaves_by_array: dict[tuple[Node, tuple[int, ...]], list[NodeSlice]] = {}
    for leaf in values:
        if leaf.rows is not None and leaf.rows.branch is not None and _group_index(leaf) is None:
            leaves_by_array.setdefault((leaf.node, tuple(leaf.positions)), []).append(leaf)
    merged: dict[NodeSlice, _LeafValues] = {}
    for leaves in leaves_by_array.values():
        readings = np.sum([values[leaf].is_known for leaf in leaves], axis=0)
        if readings.max() == 1:
            arrays = [values[leaf].values for leaf in leaves]
            joint = _LeafValues(np.sum(arrays, axis=0, dtype=arrays[0].dtype), readings == 1)
            merged |= dict.fromkeys(leaves, joint)
    return merged


def _has_fractions(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and bool((values % 1).any())


def _label(node: Node, as_labels: bool) -> str:
    """Return what messages call an array of data: its name, or else what it was made from."""
    if node.name is not None:
        return node.name
    names = source_names(node)
    if len(names) == 1 and node.kind == "slice" and len(node.shape) == 2:
        assert node.operation is not None
        start = node.operation.params["start_indices"][1]
        width = node.shape[1]
        if width == 1:
            return f"{names[0]}[:, {start}]"
        return f"{names[0]}[:, {start}:{start + width}]"
    noun = "index" if as_labels and node.dtype.kind != "b" else "array"
    if names:
        return f"{noun} made from {listing(names)}"
    return f"unnamed {noun}"
