"""Reducing a model with random effects to its cross-products, group by group.

In one group V = s I + Z G Z'. With Z = Q R, the part Q' y of the data has covariance
s I + R G R', no larger than G, and all the rest has covariance s I. R and Q' y follow from the
cross-products Z' Z and Z' y, so nothing grows with the square of the number of rows.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lsmjax.engine.buckets import pad
from lsmjax.engine.options import check_entries
from lsmjax.likelihood.data_reduction import compress, find_patterns, group_size
from lsmjax.likelihood.reml import SMALL_GROUP, SumPatterns

# An eigenvalue of Z' Z below this share of the largest is rounding.
_RANK = 1e-11


class Effects(NamedTuple):
    """Random effects in standardized coordinates.

    Attributes:
        design: Z', a SciPy sparse array with a row for each effect.
        kind: For each effect, the index of its variance in `psi`.
        term: The term that it belongs to.
        copy: Effects that may be correlated share this number, and lie next to one another.
        pairs: For each covariance in `psi`: its index, the kind of its first effect, and how many
            places further on the second lies.
        parameters: The length of `psi`, whose last entry is the residual variance.
    """

    design: Any
    kind: np.ndarray
    term: np.ndarray
    copy: np.ndarray
    pairs: Sequence[tuple[int, int, int]]
    parameters: int

    def take(self, chosen: np.ndarray) -> "Effects":
        """Some whole copies."""
        design, kind, term, copy = (field[chosen] for field in self[:4])
        return self._replace(design=design, kind=kind, term=term, copy=copy)


class Spans(NamedTuple):
    """The spaces that the random effects of some groups span.

    Attributes:
        counts: How many groups have each pattern.
        pattern: Each group's.
        basis: As in `SumPatterns`.
        slots: Each group's effects, followed by -1.
        axes: For each pattern, the map from Z' y to Q' y. It ignores what follows the effects.
    """

    counts: np.ndarray
    pattern: np.ndarray
    basis: np.ndarray
    slots: np.ndarray
    axes: np.ndarray

    def rows(self, products: np.ndarray) -> np.ndarray:
        """Each group's Q' y, from every effect's Z' y."""
        return self.axes[self.pattern] @ (products[self.slots] * (self.slots >= 0)[..., None])

    def patterns(self, products: np.ndarray) -> SumPatterns:
        """The part of the data that lies in these spaces."""
        return SumPatterns(self.counts, *compress(self.rows(products), self.pattern), self.basis)


def reduce_groups(
    columns: np.ndarray, effects: Effects, group: np.ndarray
) -> tuple[SumPatterns, ...]:
    """The likelihood's patterns, given each effect's independent group."""
    _, owner, sizes = np.unique(group, return_inverse=True, return_counts=True)
    classes, found = _size_classes(sizes), []
    for label in np.unique(classes):
        chosen = classes[owner] == label
        own = effects if chosen.all() else effects.take(chosen)
        found.append(spans_of(own, owner[chosen]).patterns(own.design @ columns))
    return with_residuals(found, columns, effects.parameters)


def _size_classes(sizes: np.ndarray) -> np.ndarray:
    """Groups are padded to the largest in their class; each class adds to the compilation."""
    if len(sizes) * sizes.max(initial=0) ** 2 <= max(10**5, 4 * (sizes**2).sum()):
        return np.zeros_like(sizes)
    return np.log2(sizes.max() / sizes).astype(int) // 2


def places(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each item's group, numbered from 0, and its place among that group's items."""
    _, owner, sizes = np.unique(group, return_inverse=True, return_counts=True)
    place = np.empty_like(owner)
    starts = (sizes.cumsum() - sizes).repeat(sizes)
    place[np.argsort(owner, kind="stable")] = np.arange(len(owner)) - starts
    return owner, place


def spans_of(effects: Effects, group: np.ndarray) -> Spans:
    """The spans of groups of effects that share no row."""
    owner, place = places(group)
    count, width = int(owner.max()) + 1, int(place.max()) + 1
    check_entries(count * width**2, "The random effects' cross-products", "Use fewer effects")
    gram, grams = (effects.design @ effects.design.T).tocoo(), np.zeros((count, width, width))
    grams[owner[gram.row], place[gram.row], place[gram.col]] = gram.data
    slots = np.full((count, width), -1)
    slots[owner, place] = np.arange(len(owner))
    kinds = np.append(effects.kind, -1)[slots]

    first, pattern, counts = find_patterns(np.hstack([grams.reshape(count, -1), kinds]))
    values, vectors = np.linalg.eigh(grams[first])
    kept = values > _RANK * values[:, -1:]
    rank = max(1, int(kept.sum(axis=1).max()))
    size, lengths = group_size(rank), np.sqrt(np.where(kept, values, 1))[:, -rank:, None]
    axes = (vectors.mT * kept[..., None])[:, -rank:]
    root = pad(axes * lengths, len(first), size)

    basis, kinds = np.zeros((len(first), effects.parameters, size, size)), kinds[first, None]
    for kind in np.unique(kinds[kinds >= 0]):
        basis[:, kind] = (root * (kinds == kind)) @ root.mT
    for index, kind, apart in effects.pairs:
        half = (root * (kinds == kind)) @ np.roll(root, -apart, axis=2).mT
        basis[:, index] = half + half.mT
    basis[:, -1] = np.eye(size)
    return Spans(counts, pattern, basis, slots, pad(axes / lengths, len(first), size))


def with_residuals(
    found: list[SumPatterns], columns: np.ndarray, parameters: int
) -> tuple[SumPatterns, ...]:
    """Add what the random effects do not span, as one more pattern of the smallest groups."""
    width = columns.shape[1]
    spanned = np.concatenate([b.rows.reshape(-1, width) for b in found] or [columns[:0]])
    values, vectors = np.linalg.eigh(columns.T @ columns - spanned.T @ spanned)
    # Padding in the groups counts against the number left, which may thus be negative.
    left = len(columns) - sum(own.counts.sum() * own.rows.shape[1] for own in found)
    joins = bool(found) and found[-1].rows.shape[1] <= SMALL_GROUP
    size = found[-1].rows.shape[1] if joins else 1
    count = -(-width // size)
    rows = pad((vectors * np.sqrt(values.clip(0))).T, count * size).reshape(count, size, width)
    basis = np.zeros((1, parameters, size, size))
    basis[0, -1] = np.eye(size)
    if not joins:
        return (
            *found,
            SumPatterns(np.array([left], float), rows, np.zeros(count, np.int32), basis),
        )
    *others, last = found
    joined = SumPatterns(
        np.append(last.counts, left / size),
        np.concatenate([last.rows, rows]),
        np.append(last.pattern, np.full(count, len(last.counts), np.int32)),
        np.concatenate([last.basis, basis]),
    )
    return (*others, joined)
