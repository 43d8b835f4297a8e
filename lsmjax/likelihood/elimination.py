"""Choosing the random effects to eliminate block by block, and reducing the data accordingly."""

from typing import Any

import numpy as np
import scipy.sparse

from lsmjax.engine.options import check_entries
from lsmjax.likelihood.cross_products import (
    Effects,
    Spans,
    places,
    reduce_groups,
    spans_of,
    with_residuals,
)
from lsmjax.likelihood.crossed import CrossedLikelihood, DenseLinks, SparseLinks
from lsmjax.likelihood.reml import SMALL_GROUP, Likelihood

# Groups of up to this many effects are inverted whole, which loses fewer digits.
_WHOLE = 64
# The multiplications that a dense product does in the time of a sparse product's one.
_DENSE_SPEED = 30
_TOO_LARGE = "The crossed random effects' cross-products", "Use fewer effects"


def likelihood_of(
    columns: np.ndarray, effects: Effects, group: np.ndarray, to_coef: np.ndarray
) -> Likelihood:
    """The likelihood in its cheapest form. Effects of different groups are independent."""
    if np.bincount(group).max(initial=0) > SMALL_GROUP:
        group = _connected(effects)[0]
    sizes = np.bincount(group).astype(float)
    if sizes.max(initial=0) > _WHOLE:
        choices = (_blocks(effects, term) for term in np.unique(effects.term))
        block = min(choices, key=lambda block: _cost(block, group))
        if (block < 0).any() and 2 * _cost(block, group) < (sizes**3).sum():
            return _crossed(columns, effects, _outer_groups(block, group), block, to_coef)
    return Likelihood(reduce_groups(columns, effects, group), to_coef)


def _connected(effects: Effects) -> tuple[np.ndarray, np.ndarray]:
    """The smallest independent groups: that of each effect, and that of each row or else -1."""
    from scipy.sparse.csgraph import connected_components

    entries, (count, rows) = effects.design.tocoo(), effects.design.shape
    copy = np.unique(effects.copy, return_inverse=True)[1]
    edges = np.ones(len(entries.row), bool), (copy[entries.row], count + entries.col)
    _, labels = connected_components(scipy.sparse.csr_array(edges, (count + rows,) * 2), False)
    return labels[copy], np.where(np.bincount(entries.col, minlength=rows), labels[count:], -1)


def _blocks(effects: Effects, term: int) -> np.ndarray:
    """The block of a term that each effect lies within, or -1 if it joins several."""
    _, of_row = _connected(effects.take(effects.term == term))
    entries, count = effects.design.tocoo(), len(effects.copy)
    lowest, highest = np.full(count, of_row.max() + 1), np.full(count, -1)
    np.minimum.at(lowest, effects.copy[entries.row], of_row[entries.col])
    np.maximum.at(highest, effects.copy[entries.row], of_row[entries.col])
    return np.where(lowest == highest, lowest, -1)[effects.copy]


def _outer_groups(block: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The groups, or one for all if padding each to the largest would cost more."""
    sizes = np.bincount(group[block < 0]).astype(float)
    return group * (np.count_nonzero(sizes) * sizes.max(initial=0) ** 3 < sizes.sum() ** 3)


def _cost(block: np.ndarray, group: np.ndarray) -> float:
    """The arithmetic of inverting the blocks, and what is left of the groups."""
    parts = np.bincount(block[block >= 0]), np.bincount(_outer_groups(block, group)[block < 0])
    return sum(np.count_nonzero(sizes) * float(sizes.max(initial=0)) ** 3 for sizes in parts)


def _crossed(
    columns: np.ndarray, effects: Effects, group: np.ndarray, block: np.ndarray, to_coef: np.ndarray
) -> CrossedLikelihood:
    inner, outer = effects.take(block >= 0), effects.take(block < 0)
    spans, products = spans_of(inner, block[block >= 0]), inner.design @ columns
    patterns = with_residuals([spans.patterns(products)], columns, effects.parameters)

    owner, place = places(group[block < 0])
    groups, count = int(owner.max()) + 1, int(place.max()) + 1
    shape = groups, count, count + columns.shape[1]
    check_entries(groups * count * shape[2], *_TOO_LARGE)
    gram, whole = (outer.design @ outer.design.T).tocoo(), np.zeros(shape)
    whole[owner[gram.row], place[gram.row], place[gram.col]] = gram.data
    whole[owner, place, count:] = outer.design @ columns
    meeting = _projected(spans, inner.design @ outer.design.T)
    links = _links(spans, meeting, spans.rows(products), owner * count + place, shape)
    size = spans.basis.shape[-1]
    within = whole - links(np.broadcast_to(np.eye(size), (len(spans.counts), size, size)))

    middle = max((apart for *_, apart in effects.pairs), default=0)
    bands = np.full((2 * middle + 1, groups, count), -1)
    bands[middle, owner, place] = outer.kind
    for index, kind, apart in effects.pairs:
        own, first = owner[outer.kind == kind], place[outer.kind == kind]
        bands[middle + apart, own, first] = bands[middle - apart, own, first + apart] = index
    spare = int((bands >= 0).any(axis=(1, 2)).argmax())
    bands, residual = bands[spare : len(bands) - spare], effects.parameters - 1
    return CrossedLikelihood(patterns, to_coef, links, within, bands, residual)


def _projected(spans: Spans, products: Any) -> Any:
    """`spans.rows` of sparse products, as a sparse matrix with the blocks' rows in turn."""
    axes = spans.axes[spans.pattern] * (spans.slots >= 0)[:, None]
    block, axis, slot = np.nonzero(axes)
    entries = axes[block, axis, slot], (block * axes.shape[1] + axis, spans.slots[block, slot])
    return scipy.sparse.csr_array(entries, (axes[..., 0].size, products.shape[0])) @ products


def _links(
    spans: Spans, meeting: Any, rows: np.ndarray, position: np.ndarray, shape: tuple[int, int, int]
) -> DenseLinks | SparseLinks:
    """The cheaper form of the blocks' share.

    Args:
        meeting: Their Q' Z.
        rows: Their Q' C.
        position: Each of the effects that are left, among the groups' padded effects.
    """
    (groups, count, width), (blocks, size, columns) = shape, rows.shape
    meeting = meeting.tocoo()
    (block, axis), effect = np.divmod(meeting.row, size), position[meeting.col]
    met, group = np.bincount(block, minlength=blocks), np.zeros(blocks, int)
    group[block] = effect // count
    linked = np.flatnonzero(met)
    place = np.zeros(blocks, int)
    place[linked] = places(group[linked])[1]
    dense_shape = groups, int(place.max()) + 1, size, width
    # Blocks of one pattern share their entries.
    pairs = np.bincount(spans.pattern, met * (met + size * columns))
    sparse = int(np.minimum(pairs, groups * count * width * size**2).sum())
    dense = int(np.prod(dense_shape))
    if dense * (1 + count / _DENSE_SPEED) < sparse:
        check_entries(dense, *_TOO_LARGE)
        whole, pattern = np.zeros(dense_shape), np.zeros(dense_shape[:2], np.int32)
        whole[group[block], place[block], axis, effect % count] = meeting.data
        whole[group[linked], place[linked], :, count:] = rows[linked]
        pattern[group[linked], place[linked]] = spans.pattern[linked]
        return DenseLinks(whole, pattern, count)

    check_entries(sparse, *_TOO_LARGE)
    sources = (spans.pattern[block] * size + axis).astype(np.int64)
    keys, key = np.unique(sources * (groups * count) + effect, return_inverse=True)
    left = scipy.sparse.csr_array((meeting.data, (key, block)), (len(keys), blocks))
    entries = meeting.data, (meeting.row, effect % count)
    own = scipy.sparse.coo_array(entries, (blocks * size, count))
    right = scipy.sparse.hstack([own, rows.reshape(-1, columns)], "csr")
    found = (left @ right.reshape(blocks, size * width).tocsr()).tocoo()
    source, effect = np.divmod(keys[found.row], groups * count)
    axis, column = np.divmod(found.col, width)
    target, source = (i.astype(np.int32) for i in (effect * width + column, source * size + axis))
    return SparseLinks(found.data, target, source, shape)
