"""Building the likelihood of a model with random effects, in its cheapest form.

Effects fall into independent groups. Small groups are inverted whole. Crossed factors, such as
subjects and items, join all their effects into one large group. Then one term, say the subjects',
splits the rows into small "blocks". The "inner" effects, which lie within one block, are eliminated
block by block, and only the "outer" effects, which join several, enter a dense matrix.

Below, Z is the outer effects' design, C is the standardized design and response, and Q is an
orthonormal basis of the span of a block's inner effects. With U the covariance of the residual and
the inner effects, `CrossedLikelihood` needs [S T] = Z' U^-1 [Z C] at any `psi`, the vector of
standardized variances and covariances. The "links" are the blocks' share of [S T].
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from lsmjax.engine.options import check_entries
from lsmjax.likelihood.cross_products import (
    EffectSpans,
    add_residual_pattern,
    find_spans,
    reduce_groups,
)
from lsmjax.likelihood.crossed import CrossedLikelihood, DenseLinks, SparseLinks
from lsmjax.likelihood.data_reduction import number_within_groups
from lsmjax.likelihood.effects import StandardizedEffects
from lsmjax.likelihood.patterns import SMALL_GROUP_SIZE
from lsmjax.likelihood.reml import Likelihood

# Groups of up to this many effects are inverted whole, which loses fewer digits.
_MAX_WHOLE_GROUP = 64
# The multiplications that a dense product does in the time of a sparse product's one.
_DENSE_SPEEDUP = 30


def build_likelihood(
    columns: np.ndarray, effects: StandardizedEffects, group: np.ndarray, to_coef: np.ndarray
) -> Likelihood:
    """Reduce the data to a likelihood, eliminating blocks of effects if that halves the work.

    Args:
        columns: The standardized design and, last, the response, of shape (rows, rank + 1).
        effects: The random effects.
        group: Each effect's group. Effects of different groups are independent and share no row.
        to_coef: The map from the standardized design's coefficients to the model's.
    """
    if np.bincount(group).max(initial=0) > SMALL_GROUP_SIZE:
        # A large group may fall apart into smaller ones.
        group, _ = _connected_groups(effects)
    sizes = np.bincount(group).astype(float)
    if sizes.max(initial=0) > _MAX_WHOLE_GROUP:
        candidates = (_blocks_of_term(effects, term) for term in np.unique(effects.term))
        block = min(candidates, key=lambda candidate: _elimination_cost(candidate, group))
        has_outer_effects = (block < 0).any()
        whole_cost = (sizes**3).sum()
        if has_outer_effects and 2 * _elimination_cost(block, group) < whole_cost:
            outer_group = _outer_groups(block, group)
            return _build_crossed_likelihood(columns, effects, outer_group, block, to_coef)
    return Likelihood(reduce_groups(columns, effects, group), to_coef)


def _connected_groups(effects: StandardizedEffects) -> tuple[np.ndarray, np.ndarray]:
    """Find the smallest independent groups, by joining effects that share a row or are correlated.

    Returns:
        The group of each effect; and the group of each row, or -1 for a row with no effect.
    """
    from scipy.sparse.csgraph import connected_components

    effect_count, row_count = effects.design.shape
    entries = effects.design.tocoo()
    # The graph has a node for each cluster of correlated effects, and then one for each row.
    _, node_of_effect = np.unique(effects.cluster, return_inverse=True)
    edges = node_of_effect[entries.row], effect_count + entries.col
    node_count = effect_count + row_count
    graph = scipy.sparse.csr_array(
        (np.ones(len(entries.row), bool), edges), shape=(node_count, node_count)
    )
    _, group_of_node = connected_components(graph, directed=False)
    has_effect = np.bincount(entries.col, minlength=row_count) > 0
    return group_of_node[node_of_effect], np.where(has_effect, group_of_node[effect_count:], -1)


def _blocks_of_term(effects: StandardizedEffects, term: int) -> np.ndarray:
    """Split the rows into blocks by one term. Return each effect's block, or -1 if it is outer.

    An effect is inner only if all that it may be correlated with lie in the same block.
    """
    _, block_of_row = _connected_groups(effects.take(effects.term == term))
    entries = effects.design.tocoo()
    effect_count = len(effects.cluster)
    lowest_block = np.full(effect_count, block_of_row.max() + 1)
    highest_block = np.full(effect_count, -1)
    np.minimum.at(lowest_block, effects.cluster[entries.row], block_of_row[entries.col])
    np.maximum.at(highest_block, effects.cluster[entries.row], block_of_row[entries.col])
    block_of_cluster = np.where(lowest_block == highest_block, lowest_block, -1)
    return block_of_cluster[effects.cluster]


def _outer_groups(block: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return each effect's group, or one for all if padding each to the largest would cost more."""
    outer_sizes = np.bincount(group[block < 0]).astype(float)
    separate_cost = np.count_nonzero(outer_sizes) * outer_sizes.max(initial=0) ** 3
    joint_cost = outer_sizes.sum() ** 3
    if separate_cost < joint_cost:
        return group
    return np.zeros_like(group)


def _elimination_cost(block: np.ndarray, group: np.ndarray) -> float:
    """Estimate the arithmetic of inverting the blocks, and then each group's outer effects."""
    block_sizes = np.bincount(block[block >= 0])
    outer_sizes = np.bincount(_outer_groups(block, group)[block < 0])
    return _inversion_cost(block_sizes) + _inversion_cost(outer_sizes)


def _inversion_cost(orders: np.ndarray) -> float:
    """Estimate the arithmetic of inverting matrices that are each padded to the largest order."""
    return np.count_nonzero(orders) * float(orders.max(initial=0)) ** 3


class _OuterLayout(NamedTuple):
    """Where each outer effect lies in [S T], whose groups are all padded to the same size.

    Attributes:
        group: Each outer effect's group, numbered from 0.
        place: Its position among the outer effects of that group.
        shape: The shape of [S T]: (groups, effects, effects + columns).
    """

    group: np.ndarray
    place: np.ndarray
    shape: tuple[int, int, int]


def _build_crossed_likelihood(
    columns: np.ndarray,
    effects: StandardizedEffects,
    group: np.ndarray,
    block: np.ndarray,
    to_coef: np.ndarray,
) -> CrossedLikelihood:
    """Reduce the data to the blocks' patterns, and to the cross-products of the outer effects.

    Args:
        columns: The standardized design and, last, the response, of shape (rows, rank + 1).
        effects: All the random effects.
        group: Each effect's independent group.
        block: Each effect's block, or -1 for an outer effect.
        to_coef: The map from the standardized design's coefficients to the model's.
    """
    is_inner = block >= 0
    inner = effects.take(is_inner)
    outer = effects.take(~is_inner)
    spans = find_spans(inner, block[is_inner])
    inner_products = inner.design @ columns
    patterns = add_residual_pattern([spans.patterns(inner_products)], columns, effects.psi_length)

    layout = _lay_out_outer_effects(group[~is_inner], columns.shape[1])
    all_products = _unweighted_products(outer, columns, layout)
    projected_design = spans.project_sparse(inner.design @ outer.design.T)
    links = _build_links(spans, projected_design, spans.project(inner_products), layout)
    # With the identity for each block's inverse, the links give what the blocks span of Z' [Z C].
    block_size = spans.basis.shape[-1]
    identities = np.broadcast_to(np.eye(block_size), (len(spans.counts), block_size, block_size))
    return CrossedLikelihood(
        patterns,
        to_coef,
        links,
        within=all_products - links(identities),
        bands=_covariance_bands(outer, layout),
        residual_position=effects.psi_length - 1,
    )


def _lay_out_outer_effects(group: np.ndarray, column_count: int) -> _OuterLayout:
    group, place = number_within_groups(group)
    group_count = int(group.max()) + 1
    effect_count = int(place.max()) + 1
    width = effect_count + column_count
    _check_size(group_count * effect_count * width)
    return _OuterLayout(group, place, (group_count, effect_count, width))


def _unweighted_products(
    outer: StandardizedEffects, columns: np.ndarray, layout: _OuterLayout
) -> np.ndarray:
    """Return Z' [Z C] for each group, shaped like [S T]."""
    group, place, shape = layout
    effect_count = shape[1]
    gram = (outer.design @ outer.design.T).tocoo()
    products = np.zeros(shape)
    products[group[gram.row], place[gram.row], place[gram.col]] = gram.data
    products[group, place, effect_count:] = outer.design @ columns
    return products


def _covariance_bands(outer: StandardizedEffects, layout: _OuterLayout) -> np.ndarray:
    """Return the diagonals of the outer effects' covariance, as positions in `psi`.

    Returns:
        An array of shape (diagonals, groups, effects), from the lowest diagonal to the highest,
        with -1 where the covariance is 0.
    """
    group_count, effect_count, _ = layout.shape
    main = max((pair.offset for pair in outer.correlated_pairs), default=0)
    bands = np.full((2 * main + 1, group_count, effect_count), -1)
    bands[main, layout.group, layout.place] = outer.variance_position
    for pair in outer.correlated_pairs:
        is_first = outer.variance_position == pair.first_variance_position
        group = layout.group[is_first]
        place = layout.place[is_first]
        bands[main + pair.offset, group, place] = pair.covariance_position
        bands[main - pair.offset, group, place + pair.offset] = pair.covariance_position
    # The pairs include the inner terms', so the farthest diagonals may be empty.
    empty_count = int((bands >= 0).any(axis=(1, 2)).argmax())
    return bands[empty_count : len(bands) - empty_count]


class _ProjectedEntries(NamedTuple):
    """The nonzero entries of all the blocks' Q' Z. Each attribute has one item for each entry.

    Attributes:
        value: The entry.
        block: Its block.
        axis: Its row in that block's Q' Z, which is a column of Q.
        effect: Its outer effect, as a position in the flattened (groups, effects).
    """

    value: np.ndarray
    block: np.ndarray
    axis: np.ndarray
    effect: np.ndarray


def _build_links(
    spans: EffectSpans, projected_design: Any, projected_columns: np.ndarray, layout: _OuterLayout
) -> DenseLinks | SparseLinks:
    """Hold the blocks' share of [S T] in dense or in sparse form, whichever is quicker to apply.

    Args:
        spans: The spans of the blocks' inner effects.
        projected_design: The blocks' Q' Z, sparse, of shape (blocks * block size, outer effects).
        projected_columns: The blocks' Q' C, of shape (blocks, block size, columns).
        layout: Where each outer effect lies in [S T].
    """
    group_count, effect_count, width = layout.shape
    block_count, block_size, column_count = projected_columns.shape
    projected_design = projected_design.tocoo()
    block, axis = np.divmod(projected_design.row, block_size)
    flat_position = layout.group * effect_count + layout.place
    effect = flat_position[projected_design.col]
    entries = _ProjectedEntries(projected_design.data, block, axis, effect)

    # A block that meets no outer effect belongs to no group, and is left out.
    block_group = np.full(block_count, -1)
    block_group[block] = effect // effect_count
    most_blocks = int(np.bincount(block_group[block_group >= 0]).max(initial=1))
    dense_size = group_count * most_blocks * block_size * width

    # Blocks of one pattern share their sparse entries, which bounds each pattern's number.
    entry_counts = np.bincount(block, minlength=block_count)
    product_counts = entry_counts * (entry_counts + block_size * column_count)
    pattern_sizes = np.bincount(spans.pattern, weights=product_counts)
    largest_pattern_size = group_count * effect_count * width * block_size**2
    sparse_size = int(np.minimum(pattern_sizes, largest_pattern_size).sum())

    if dense_size * (1 + effect_count / _DENSE_SPEEDUP) < sparse_size:
        _check_size(dense_size)
        return _dense_links(entries, projected_columns, spans.pattern, block_group, layout.shape)
    _check_size(sparse_size)
    return _sparse_links(entries, projected_columns, spans.pattern, layout.shape)


def _dense_links(
    entries: _ProjectedEntries,
    projected_columns: np.ndarray,
    block_pattern: np.ndarray,
    block_group: np.ndarray,
    shape: tuple[int, int, int],
) -> DenseLinks:
    """Write out each block's Q' [Z C] in full, group by group.

    Args:
        entries: The nonzero entries of the blocks' Q' Z.
        projected_columns: The blocks' Q' C, of shape (blocks, block size, columns).
        block_pattern: Which of the distinct covariances each block has.
        block_group: Each block's group, or -1 if it meets no outer effect.
        shape: The shape of [S T].
    """
    group_count, effect_count, width = shape
    block_count, block_size, _ = projected_columns.shape
    linked = np.flatnonzero(block_group >= 0)
    block_place = np.zeros(block_count, int)
    _, block_place[linked] = number_within_groups(block_group[linked])
    most_blocks = int(block_place.max()) + 1

    rows = np.zeros((group_count, most_blocks, block_size, width))
    value, block, axis, effect = entries
    rows[block_group[block], block_place[block], axis, effect % effect_count] = value
    rows[block_group[linked], block_place[linked], :, effect_count:] = projected_columns[linked]
    pattern = np.zeros((group_count, most_blocks), np.int32)
    pattern[block_group[linked], block_place[linked]] = block_pattern[linked]
    return DenseLinks(rows, pattern, effect_count)


def _sparse_links(
    entries: _ProjectedEntries,
    projected_columns: np.ndarray,
    block_pattern: np.ndarray,
    shape: tuple[int, int, int],
) -> SparseLinks:
    """Find the multiplier of each entry of each pattern's inverse K in each entry of [S T].

    K is the inverse covariance of one block's rows, in the coordinates of Q, and blocks with equal
    K share a pattern. [S T] = Z' U^-1 [Z C] is linear in the entries of the K's. Its coefficients
    depend only on the data, so they are found once, and each evaluation of the likelihood is then a
    sparse sum.

    The multiplier of K[a, b] in entry (e, c) is the sum, over the blocks of that pattern, of
    (Q' Z)[a, e] times (Q' [Z C])[b, c]. One sparse product forms all those sums.

    Args:
        entries: The nonzero entries of the blocks' Q' Z.
        projected_columns: The blocks' Q' C, of shape (blocks, block size, columns).
        block_pattern: Which of the distinct covariances each block has.
        shape: The shape of [S T].
    """
    group_count, effect_count, width = shape
    block_count, block_size, column_count = projected_columns.shape
    total_effects = group_count * effect_count
    value, block, axis, effect = entries

    # The left factor has a row for each (pattern, a, e) that occurs, and a column for each block.
    inverse_row = (block_pattern[block] * block_size + axis).astype(np.int64)
    keys, left_row = np.unique(inverse_row * total_effects + effect, return_inverse=True)
    left = scipy.sparse.csr_array((value, (left_row, block)), shape=(len(keys), block_count))

    # The right factor has a row for each block, and a column for each (b, c).
    projected_design = scipy.sparse.coo_array(
        (value, (block * block_size + axis, effect % effect_count)),
        shape=(block_count * block_size, effect_count),
    )
    right = scipy.sparse.hstack(
        [projected_design, projected_columns.reshape(-1, column_count)], format="csr"
    )
    multipliers = (left @ right.reshape(block_count, block_size * width).tocsr()).tocoo()

    source_row, target_row = np.divmod(keys[multipliers.row], total_effects)
    source_column, target_column = np.divmod(multipliers.col, width)
    target = (target_row * width + target_column).astype(np.int32)
    source = (source_row * block_size + source_column).astype(np.int32)
    return SparseLinks(multipliers.data, target, source, shape)


def _check_size(entry_count: int) -> None:
    check_entries(entry_count, "The crossed random effects' cross-products", "Use fewer effects")
