"""Laying the draws of several variables side by side, as one matrix of shape (draws, parameters).

Draws that are in memory are copied, so that the user cannot change them later. Draws that were
opened lazily may be too large for that. They stay on disk, behind an object that has the matrix's
`shape` and reads a slice of its rows on demand.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.uncertainty.draws import Draws

# Draws of one variable, shaped (chain, draw, ...): a NumPy array, or a DataArray that may be lazy.
Chains = Any


def _is_lazy(array: Chains) -> bool:
    return not getattr(array, "_in_memory", True)


def copy_unless_lazy(array: Chains) -> Chains:
    """Return a copy of one variable's draws, or the same object if they are still on disk."""
    if _is_lazy(array):
        return array
    return np.array(array)


@dataclasses.dataclass(frozen=True, eq=False)
class _SideBySide:
    """The matrix of several variables' draws, whose rows are read only when they are asked for.

    Its rows run through the first chain, then the second, and so on.

    Attributes:
        arrays: Each variable's draws, of shape (chain, draw, ...).
        order: For each column of the matrix, its position among all the variables' entries.
    """

    arrays: tuple[Chains, ...]
    order: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return math.prod(self.arrays[0].shape[:2]), len(self.order)

    def __getitem__(self, draws: slice) -> np.ndarray:
        start, stop, _ = draws.indices(self.shape[0])
        chain_length = self.arrays[0].shape[1]
        block = np.empty((stop - start, len(self.order)))
        filled = 0
        # The slice may span several chains, and each pass reads its part of one.
        while filled < len(block):
            chain, first_draw = divmod(start + filled, chain_length)
            count = min(len(block) - filled, chain_length - first_draw)
            in_chain = slice(first_draw, first_draw + count)
            parts = [np.asarray(array[chain, in_chain]).reshape(count, -1) for array in self.arrays]
            block[filled : filled + count] = np.concatenate(parts, axis=1)[:, self.order]
            filled += count
        return block


def side_by_side(variables: Mapping[str, Chains], order: Sequence[int] | None = None) -> Draws:
    """Flatten each variable's draws, and join them as the columns of one matrix.

    Args:
        variables: Each variable's draws by name, of shape (chain, draw, ...).
        order: The positions, among all the variables' entries, of the columns to take. By default,
            all are taken in order.
    """
    leading_shapes = {name: tuple(array.shape[:2]) for name, array in variables.items()}
    if len(set(leading_shapes.values())) > 1:
        sizes = ", ".join(f"{name}: {math.prod(shape)}" for name, shape in leading_shapes.items())
        raise LsmjaxError(
            f"The variables have different numbers of draws ({sizes}). Each needs the same "
            "leading axis of draws."
        )
    arrays = list(variables.values())
    chain_count = arrays[0].shape[0]
    if order is None:
        columns = np.arange(sum(math.prod(array.shape[2:]) for array in arrays))
    else:
        columns = np.asarray(order)
    if any(map(_is_lazy, arrays)):
        return Draws(_SideBySide(tuple(map(copy_unless_lazy, arrays)), columns), chain_count)
    matrix = _SideBySide(tuple(map(np.asarray, arrays)), columns)[:]
    return Draws(matrix, chain_count)


@dataclasses.dataclass(frozen=True, eq=False)
class _Joined:
    """The columns of several matrices of draws, whose rows are read when they are asked for.

    Attributes:
        parts: The draws of each set of parameters.
    """

    parts: tuple[Draws, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].count, sum(part.width for part in self.parts)

    def __getitem__(self, draws: slice) -> np.ndarray:
        return np.hstack([part.source[draws] for part in self.parts])


def join_draws(parts: Sequence[Draws]) -> Draws:
    """Join the draws of several sets of parameters from one posterior, as the draws of them all."""
    matrix = _Joined(tuple(parts))
    chain_count = parts[0].chains
    if all(isinstance(part.source, np.ndarray) for part in parts):
        return Draws(matrix[:], chain_count)
    return Draws(matrix, chain_count)
