"""Simultaneous posterior bands.

Each row's equal-tailed interval is stretched about its median by one factor for the family: the
least with which the band holds, in all its rows at once, the asked share of the draws.
"""

import math
from typing import NamedTuple

import numpy as np

from lsmjax.engine.arrays import Array, align_with_rows, namespace, pytree, static_field
from lsmjax.engine.operations import group_max
from lsmjax.inference.posterior.sorting import quantile, sort


class Band(NamedTuple):
    """Each row's median, its distances to the equal-tailed limits, its extremes and its factor."""

    median: Array
    below: Array
    above: Array
    least: Array
    most: Array
    stretch: Array

    def limits(self) -> tuple[Array, Array]:
        """Cutting the limits at the extreme draws keeps them in range and loses no draw."""
        xp = namespace(self)
        return (
            xp.maximum(self.median - self.stretch * self.below, self.least),
            xp.minimum(self.median + self.stretch * self.above, self.most),
        )


@pytree
class BlockFamilies:
    """The families of a block of rows.

    Attributes:
        family: Each row's, counted from 0 in increasing order.
        counted: The rows that bear on their family's factor.
        continues: Whether the first began in an earlier block.
        count: The most families in any block.
    """

    family: Array
    counted: Array
    continues: Array
    count: int = static_field()

    def band(self, shown: Array, ordered: Array, level: float, so_far: Array) -> tuple[Array, Band]:
        """The factor that each draw needs so far in the last family, and the block's band.

        A family's factor is final only in the block that holds its last row.

        Args:
            so_far: The first of these from the block before.
        """
        xp, median = namespace(shown), quantile(ordered, 0.5)
        below = median - quantile(ordered, (1 - level) / 2)
        above = quantile(ordered, (1 + level) / 2) - median
        distance = shown - median[..., None]
        unit = xp.where(distance < 0, below[..., None], above[..., None])
        needed = xp.where(unit > 0, abs(distance) / xp.where(unit > 0, unit, 1), 0)
        needed = xp.broadcast_to(needed, so_far.shape[:-1] + needed.shape[-2:])
        group = xp.where(self.counted, self.family, self.count)
        worst = group_max(xp.moveaxis(needed, -2, 0), group, self.count)
        inherits = align_with_rows(self.continues & (np.arange(self.count) == 0), so_far[None])
        worst = xp.maximum(worst, xp.where(inherits, so_far, 0))
        factors = sort(worst)[..., math.ceil(level * worst.shape[-1]) - 1]
        stretch = xp.moveaxis(factors, 0, -1)[..., self.family]
        band = Band(median, below, above, ordered[..., 0], ordered[..., -1], stretch)
        return worst[self.family[-1]], band
