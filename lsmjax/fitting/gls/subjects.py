"""Arranging the rows by subject, and finding each subject's covariance among the entries."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lsmjax.engine.options import check_entries
from lsmjax.likelihood.covariance_structures import triangle_position
from lsmjax.likelihood.cross_products import places
from lsmjax.likelihood.data_reduction import compress, find_patterns
from lsmjax.likelihood.reml import VisitPatterns

# Up to this many visits, each has its own place in every subject, however few attend it.
_FEW_VISITS = 12


class Block(NamedTuple):
    """Subjects of one group and of similar size.

    Attributes:
        rows: The data's row in each place of each subject; -1 where there is none.
        pattern: Each subject's pattern.
        entries: As in `VisitPatterns`.
    """

    rows: np.ndarray
    pattern: np.ndarray
    entries: np.ndarray

    def patterns(self, columns: np.ndarray, reduced: bool = True) -> VisitPatterns:
        """With the data's columns; unless they are reduced, the subjects keep their own rows."""
        rows = np.where(self.rows[..., None] < 0, 0, columns[self.rows])
        kept = compress(rows, self.pattern) if reduced else (rows, self.pattern)
        return VisitPatterns(np.bincount(self.pattern).astype(float), *kept, self.entries)


class Layout(NamedTuple):
    """All the subjects.

    Attributes:
        visit: Each row's visit, from 0.
        group: Each row's group, from 0. Each group has its own run of the entries.
        distances: What the entries stand for, if it is not each pair of visits.
    """

    blocks: list[Block]
    visit: np.ndarray
    group: np.ndarray
    distances: np.ndarray | None


def arrange(
    subject: np.ndarray,
    visit: np.ndarray,
    group: np.ndarray | None = None,
    coordinates: np.ndarray | None = None,
) -> Layout:
    """The layout for a covariance of the visits or, given their coordinates, of distance."""
    group, count = np.zeros_like(subject) if group is None else group, int(visit.max()) + 1
    aligned = coordinates is None and count <= max(_FEW_VISITS, 2 * np.bincount(subject).mean())
    found = []
    for own, rows in _by_subject(subject, visit, group, aligned):
        visits = np.where(rows < 0, -1, visit[rows])
        first, pattern, _ = find_patterns(visits)
        size = len(rows) * rows.shape[1] ** 2
        check_entries(size, "The subjects' covariances", "Use fewer visits")
        found.append((own, rows, pattern, visits[first, :, None], visits[first, None, :]))
    pairs = [(one, other) for *_, one, other in found]
    if coordinates is None:
        distances, each = None, count * (count + 1) // 2
        positions = [triangle_position(*pair) for pair in pairs]
    else:
        gaps = [_distances(coordinates, *pair) for pair in pairs]
        distances = np.unique(np.concatenate([gap.ravel() for gap in gaps]))
        positions, each = [distances.searchsorted(gap) for gap in gaps], len(distances)
    blocks = [
        Block(rows, pattern, np.where((one < 0) | (other < 0), -1, own * each + position))
        for (own, rows, pattern, one, other), position in zip(found, positions, strict=True)
    ]
    return Layout(blocks, visit, group, distances)


def _by_subject(
    subject: np.ndarray, visit: np.ndarray, group: np.ndarray, aligned: bool
) -> Iterator[tuple[int, np.ndarray]]:
    """The group and the rows of each block."""
    order, counts = np.lexsort([visit, subject]), np.bincount(subject)
    place, size_class = visit, np.zeros_like(subject)
    if not aligned:
        place = np.empty_like(order)
        place[order] = places(subject[order])[1]
        size_class = np.ceil(np.log2(np.maximum(counts[subject], 4))).astype(int)
    kind = group * (size_class.max() + 1) + size_class
    for own in (np.flatnonzero(kind == label) for label in np.unique(kind)):
        member = np.unique(subject[own], return_inverse=True)[1]
        rows = np.full((member.max() + 1, place[own].max() + 1), -1)
        rows[member, place[own]] = own
        yield int(group[own[0]]), rows


def _distances(coordinates: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    squares = ((axis[one] - axis[other]) ** 2 for axis in coordinates.T)
    return np.where((one < 0) | (other < 0), 0, np.sqrt(sum(squares)))
