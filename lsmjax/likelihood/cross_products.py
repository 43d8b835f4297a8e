"""Reducing a model with random effects to its cross-products, group by group.

In one independent group the covariance is V = s I + Z G Z', for the residual variance s and the
effects' design Z and covariance G. With Z = Q R and Q orthonormal, the part Q' y of the data has
covariance s I + R G R', no larger than G, and all the rest has covariance s I. R and Q' y follow
from the cross-products Z' Z and Z' y, so nothing grows with the square of the number of rows.

`psi` holds the entries of G and then s, all standardized. Groups share a "pattern" if they have the
same Z' Z and the same G, and so the same covariance of Q' y. `columns` is always the standardized
design and, last, the response, of shape (rows, columns). Each is reduced as y is.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from lsmjax.engine.options import check_entries
from lsmjax.engine.padding import pad
from lsmjax.likelihood.data_reduction import (
    compress_groups,
    find_patterns,
    number_within_groups,
    padded_group_size,
)
from lsmjax.likelihood.effects import StandardizedEffects
from lsmjax.likelihood.patterns import SMALL_GROUP_SIZE, SumPatterns

# An eigenvalue of Z' Z below this share of the largest is rounding.
_RANK_TOLERANCE = 1e-11
# Padding all groups to one size is cheap if their covariances then have at most this many entries.
_CHEAP_PADDED_ENTRIES = 10**5


class EffectSpans(NamedTuple):
    """The spaces that the random effects of some groups span, each padded to m dimensions.

    Attributes:
        counts: How many groups have each pattern, of shape (patterns,).
        pattern: Each group's pattern, of shape (groups,).
        basis: The matrix that each entry of `psi` multiplies in the covariance of Q' y, of shape
            (patterns, len(psi), m, m).
        members: The effects of each group, followed by -1, of shape (groups, most effects).
        projections: Each pattern's map from Z' y to Q' y, of shape (patterns, m, most effects).
    """

    counts: np.ndarray
    pattern: np.ndarray
    basis: np.ndarray
    members: np.ndarray
    projections: np.ndarray

    def project(self, products: np.ndarray) -> np.ndarray:
        """Turn Z' y, of shape (effects, columns), into Q' y, of shape (groups, m, columns)."""
        is_member = self.members >= 0
        return self.projections[self.pattern] @ (products[self.members] * is_member[..., None])

    def project_sparse(self, products: Any) -> Any:
        """Turn a sparse Z' y into a sparse Q' y, of shape (groups * m, columns)."""
        is_member = self.members >= 0
        projections = self.projections[self.pattern] * is_member[:, None]
        group_count, size, _ = projections.shape
        group, axis, place = np.nonzero(projections)
        matrix = scipy.sparse.csr_array(
            (projections[group, axis, place], (group * size + axis, self.members[group, place])),
            shape=(group_count * size, products.shape[0]),
        )
        return matrix @ products

    def patterns(self, products: np.ndarray) -> SumPatterns:
        """Return the part of the data that lies in these spans, given every effect's Z' y."""
        rows, pattern = compress_groups(self.project(products), self.pattern)
        return SumPatterns(self.counts, rows, pattern, self.basis)


def reduce_groups(
    columns: np.ndarray, effects: StandardizedEffects, group: np.ndarray
) -> tuple[SumPatterns, ...]:
    """Reduce the data to the likelihood's patterns, given each effect's independent group."""
    _, group, sizes = np.unique(group, return_inverse=True, return_counts=True)
    size_classes = _size_classes(sizes)
    patterns = []
    for size_class in np.unique(size_classes):
        in_class = size_classes[group] == size_class
        class_effects = effects if in_class.all() else effects.take(in_class)
        spans = find_spans(class_effects, group[in_class])
        patterns.append(spans.patterns(class_effects.design @ columns))
    return add_residual_pattern(patterns, columns, effects.psi_length)


def _size_classes(sizes: np.ndarray) -> np.ndarray:
    """Class the groups by size, from 0 for the largest, with a factor of 4 between classes.

    Groups are padded to the largest in their class. Each class adds to the time to compile, so
    there is only one unless padding would be costly.
    """
    padded_entries = len(sizes) * sizes.max(initial=0) ** 2
    if padded_entries <= max(_CHEAP_PADDED_ENTRIES, 4 * (sizes**2).sum()):
        return np.zeros_like(sizes)
    return np.log2(sizes.max() / sizes).astype(int) // 2


def find_spans(effects: StandardizedEffects, group: np.ndarray) -> EffectSpans:
    """Find the span of each group's effects, given each effect's group. Groups share no row."""
    group, place = number_within_groups(group)
    group_count = int(group.max()) + 1
    width = int(place.max()) + 1
    check_entries(group_count * width**2, "The random effects' cross-products", "Use fewer effects")
    gram = (effects.design @ effects.design.T).tocoo()
    group_grams = np.zeros((group_count, width, width))
    group_grams[group[gram.row], place[gram.row], place[gram.col]] = gram.data
    members = np.full((group_count, width), -1)
    members[group, place] = np.arange(len(group))
    variance_positions = np.append(effects.variance_position, -1)[members]

    examples, pattern, counts = find_patterns(
        np.hstack([group_grams.reshape(group_count, -1), variance_positions])
    )
    roots, projections = _factor_grams(group_grams[examples])
    basis = _covariance_basis(roots, variance_positions[examples], effects)
    return EffectSpans(counts, pattern, basis, members, projections)


def _factor_grams(grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor each Z' Z, of shape (patterns, effects, effects), by its eigenvectors.

    With Z' Z = E D E', Z = Q R holds for R = D^1/2 E' and Q' = D^-1/2 E' Z'.

    Returns:
        R; and D^-1/2 E', which maps Z' y to Q' y. Both have the shape (patterns, m, effects), with
        rows of zeros where the rank of Z is less than m.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(grams)
    is_nonzero = eigenvalues > _RANK_TOLERANCE * eigenvalues[:, -1:]
    rank = max(1, int(is_nonzero.sum(axis=1).max()))
    size = padded_group_size(rank)
    lengths = np.sqrt(np.where(is_nonzero, eigenvalues, 1))[:, -rank:, None]
    axes = (eigenvectors.mT * is_nonzero[..., None])[:, -rank:]
    return pad(axes * lengths, len(grams), size), pad(axes / lengths, len(grams), size)


def _covariance_basis(
    roots: np.ndarray, variance_positions: np.ndarray, effects: StandardizedEffects
) -> np.ndarray:
    """Return the derivative of s I + R G R' in each entry of `psi`.

    Args:
        roots: Each pattern's R, of shape (patterns, m, effects).
        variance_positions: The position in `psi` of each effect's variance, or -1 for padding, of
            shape (patterns, effects).
        effects: The effects, for the positions of their covariances.

    Returns:
        An array of shape (patterns, len(psi), m, m).
    """
    pattern_count, size, _ = roots.shape
    variance_positions = variance_positions[:, None]
    basis = np.zeros((pattern_count, effects.psi_length, size, size))
    for position in np.unique(variance_positions[variance_positions >= 0]):
        basis[:, position] = (roots * (variance_positions == position)) @ roots.mT
    for pair in effects.correlated_pairs:
        is_first = variance_positions == pair.first_variance_position
        one_side = (roots * is_first) @ np.roll(roots, -pair.offset, axis=2).mT
        basis[:, pair.covariance_position] = one_side + one_side.mT
    basis[:, -1] = np.eye(size)
    return basis


def add_residual_pattern(
    patterns: list[SumPatterns], columns: np.ndarray, psi_length: int
) -> tuple[SumPatterns, ...]:
    """Add the part of the data that the random effects do not span, whose covariance is s I.

    It becomes one more pattern of the last, smallest groups if those are small. Otherwise it forms
    groups of one value each.

    Args:
        patterns: The part of the data that the effects span, from the largest groups down.
        columns: All the data.
        psi_length: The length of `psi`.
    """
    residual_rows = _unspanned_rows(patterns, columns)
    # Padding in the groups counts against the number of values left, which may thus be negative.
    spanned_count = sum(groups.counts.sum() * groups.group_size for groups in patterns)
    residual_count = len(columns) - spanned_count

    joins_last = bool(patterns) and patterns[-1].group_size <= SMALL_GROUP_SIZE
    size = patterns[-1].group_size if joins_last else 1
    width = columns.shape[1]
    group_count = -(-width // size)
    rows = pad(residual_rows, group_count * size).reshape(group_count, size, width)
    basis = np.zeros((1, psi_length, size, size))
    basis[0, -1] = np.eye(size)
    if not joins_last:
        counts = np.array([residual_count], float)
        return (*patterns, SumPatterns(counts, rows, np.zeros(group_count, np.int32), basis))

    *larger, last = patterns
    joined = SumPatterns(
        counts=np.append(last.counts, residual_count / size),
        rows=np.concatenate([last.rows, rows]),
        pattern=np.append(last.pattern, np.full(group_count, len(last.counts), np.int32)),
        basis=np.concatenate([last.basis, basis]),
    )
    return (*larger, joined)


def _unspanned_rows(patterns: list[SumPatterns], columns: np.ndarray) -> np.ndarray:
    """Return a square matrix whose cross-products are the data's, less those of the patterns."""
    width = columns.shape[1]
    if patterns:
        spanned = np.concatenate([groups.rows.reshape(-1, width) for groups in patterns])
    else:
        spanned = np.zeros((0, width))
    eigenvalues, eigenvectors = np.linalg.eigh(columns.T @ columns - spanned.T @ spanned)
    return (eigenvectors * np.sqrt(eigenvalues.clip(0))).T
