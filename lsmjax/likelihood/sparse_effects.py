"""Solving with the Hessian of many random effects, of which each row reads only a few.

Each *effect column*, such as the intercept of `(1 | site)`, has one effect for each of its groups,
and a row reads one of them. The Hessian is I + sum_i H_i, where H_i involves row i's effects alone.

One grouping factor is chosen to split the rows into *blocks*. The effects that lie within a block
are *inner*, and the others are *outer*. With the inner effects first, the Hessian is [[D, B], [B',
C]], where D is block diagonal. Only the Schur complement C - B' D^-1 B is then factored as a dense
matrix.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg.blas import dtrsv

from lsmjax.engine.options import check_entries

# Blocks are padded to one size, so none may have more effects than this.
_MOST_EFFECTS_IN_A_BLOCK = 200


class _Partition(NamedTuple):
    """A split of the effects into inner and outer ones.

    Attributes:
        block: Each row's block.
        slots: For each inner effect column, each row's position among its block's effects.
        block_size: The most effects that a block has.
        outer_count: The number of outer effects.
    """

    block: np.ndarray
    slots: dict[int, np.ndarray]
    block_size: int
    outer_count: int

    @property
    def block_count(self) -> int:
        return int(self.block.max()) + 1

    @property
    def cost(self) -> float:
        """About how many operations one factorisation takes."""
        if self.block_size > _MOST_EFFECTS_IN_A_BLOCK:
            return np.inf
        in_blocks = self.block_count * self.block_size * (self.block_size + self.outer_count) ** 2
        return float(in_blocks + self.outer_count**3)


def _partition_by(block: np.ndarray, codes: Sequence[np.ndarray]) -> _Partition:
    """Split the effects by some blocks of rows, given each row's group in each effect column."""
    slots = {}
    slots_taken = np.zeros(block.max() + 1, dtype=int)
    outer_count = 0
    for column, groups in enumerate(codes):
        block_of_group = np.zeros(groups.max() + 1, dtype=int)
        block_of_group[groups] = block
        if (block_of_group[groups] != block).any():
            outer_count += len(block_of_group)
            continue
        group_counts = np.bincount(block_of_group, minlength=len(slots_taken))
        first_ranks = np.cumsum(group_counts) - group_counts
        ranks = np.argsort(np.argsort(block_of_group, kind="stable"))
        slots[column] = (ranks - first_ranks[block_of_group])[groups] + slots_taken[block]
        slots_taken += group_counts
    return _Partition(block, slots, int(slots_taken.max()), outer_count)


class EffectLayout:
    """Which effects each row reads, and where each pair of them lies in the Hessian.

    Attributes:
        count: The number of effects, including some that pad the blocks and that no row reads.
        indices: The effect that each row reads in each effect column, of shape (rows, columns).
    """

    def __init__(self, codes: Sequence[np.ndarray], row_count: int) -> None:
        """Lay out the effects, given each row's group, numbered from 0, in each effect column."""
        candidates = codes or [np.zeros(row_count, dtype=int)]
        partitions = (_partition_by(block, codes) for block in candidates)
        partition = min(partitions, key=lambda partition: partition.cost)
        size = partition.block_size
        inner_count = partition.block_count * size
        outer_count = partition.outer_count
        self.count = inner_count + outer_count
        self.shapes = [
            (partition.block_count, size, size),
            (partition.block_count, size, outer_count),
            (outer_count, outer_count),
        ]
        self.ends = np.cumsum([np.prod(shape) for shape in self.shapes])
        check_entries(
            max(int(self.ends[-1]), row_count * len(codes) ** 2),
            "The Hessian of the random effects",
            "Drop a crossed random term, or merge some of its groups",
        )

        self.indices = np.empty((row_count, len(codes)), dtype=int)
        next_outer = inner_count
        for column, groups in enumerate(codes):
            if column in partition.slots:
                self.indices[:, column] = partition.block * size + partition.slots[column]
            else:
                self.indices[:, column] = next_outer + groups
                next_outer += groups.max() + 1
        self.pair_positions = self._locate_pairs(inner_count, size, outer_count)
        entries = np.arange(self.indices.size)
        self._summing = scipy.sparse.csr_array(
            (np.ones(len(entries)), (self.indices.ravel(), entries)), (self.count, len(entries))
        )

    def _locate_pairs(self, inner_count: int, size: int, outer_count: int) -> np.ndarray:
        """Return where each pair of a row's effects lies in D, B and C, laid end to end."""
        first = self.indices[:, :, None]
        second = self.indices[:, None, :]
        lower = np.minimum(first, second)
        upper = np.maximum(first, second)
        in_d = first * size + second % max(size, 1)
        in_b = self.ends[0] + lower * outer_count + upper - inner_count
        in_c = self.ends[1] + (first - inner_count) * outer_count + second - inner_count
        return np.select([upper < inner_count, lower < inner_count], [in_d, in_b], in_c)

    def total(self, by_row: np.ndarray) -> np.ndarray:
        """Add up values of shape (rows, columns, ...) by effect, to the shape (effects, ...)."""
        return self._summing @ by_row.reshape(self.indices.size, *by_row.shape[2:])


class FactoredHessian:
    """The Hessian of the effects, ready to solve with.

    Attributes:
        log_determinant: The log of its determinant.
    """

    def __init__(self, layout: EffectLayout, row_hessians: np.ndarray) -> None:
        """Factor I + sum_i H_i, given each H_i in an array of shape (rows, columns, columns).

        Raises:
            np.linalg.LinAlgError: If it is not positive definite.
        """
        self._layout = layout
        totals = np.bincount(layout.pair_positions.ravel(), row_hessians.ravel(), layout.ends[-1])
        parts = np.split(totals.astype(float, copy=False), layout.ends[:-1])
        inner, coupling, outer = map(np.reshape, parts, layout.shapes)
        # B and its transpose were added into the same place.
        coupling = coupling / 2
        inner = inner + np.eye(inner.shape[-1])
        inner_root = np.linalg.cholesky(inner)
        self._inner_inverse = np.linalg.inv(inner)
        self._inner_count = inner.shape[0] * inner.shape[1]
        flat_shape = (self._inner_count, len(outer))
        self._regression = (self._inner_inverse @ coupling).reshape(flat_shape)
        schur = outer + np.eye(len(outer)) - coupling.reshape(flat_shape).T @ self._regression
        self._schur = schur
        self._outer_root = np.linalg.cholesky(schur)
        diagonals = (inner_root.diagonal(axis1=1, axis2=2), self._outer_root.diagonal())
        self.log_determinant = 2 * sum(float(np.log(diagonal).sum()) for diagonal in diagonals)

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        """Return the Hessian's inverse times an array of shape (effects,) or (effects, any)."""
        matrix = right_side if right_side.ndim == 2 else right_side[:, None]
        inner_part, outer_part = np.split(matrix, [self._inner_count])
        outer = self._solve_schur(outer_part - self._regression.T @ inner_part)
        by_block = inner_part.reshape(*self._inner_inverse.shape[:2], matrix.shape[1])
        inner = (self._inner_inverse @ by_block).reshape(inner_part.shape)
        return np.vstack([inner - self._regression @ outer, outer]).reshape(right_side.shape)

    def inverse_by_row(self) -> np.ndarray:
        """Return the inverse's entries at each row's effects, of shape (rows, columns, columns)."""
        outer = self._solve_schur(np.eye(len(self._outer_root)))
        coupling = -(self._regression @ outer).reshape(self._layout.shapes[1])
        inner = self._inner_inverse - coupling @ self._regression.reshape(coupling.shape).mT
        entries = np.concatenate([inner.ravel(), coupling.ravel(), outer.ravel()])
        return entries[self._layout.pair_positions]

    def _solve_schur(self, right_side: np.ndarray) -> np.ndarray:
        """Solve with the Schur complement, for the columns of a matrix.

        NumPy and SciPy each have a pool of BLAS threads, and calls that alternate between the pools
        stall each other. So SciPy is asked only for single columns, for which it uses no threads.
        """
        if not right_side.size:
            return right_side
        if right_side.shape[1] > 1:
            return np.linalg.solve(self._schur, right_side)
        upper_root = self._outer_root.T
        halfway = dtrsv(upper_root, right_side[:, 0], trans=1)
        return dtrsv(upper_root, halfway)[:, None]
