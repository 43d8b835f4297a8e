"""Simultaneous bands: intervals that hold a given share of the draws in all their rows at once.

A *family* is the rows of one by-group. Each row's equal-tailed interval is stretched about its
median, by one factor for its whole family. A draw needs a certain stretch to lie inside the band in
every row of the family, and the family's factor is the `level` quantile of those needs.

A long table is summarised a block of rows at a time, and a family may span several blocks. So each
draw's need is carried from one block to the next.
"""

import math
from typing import NamedTuple

import numpy as np

from lsmjax.engine.arrays import Array, align_with_rows, namespace, pytree, static_field
from lsmjax.engine.operations import group_max
from lsmjax.inference.posterior.sorting import quantile, sort_tails


class Band(NamedTuple):
    """What makes the simultaneous limits of some rows. Each field has the shape (..., rows).

    Attributes:
        median: The median of the row's draws.
        lower_width: The distance from the median down to the equal-tailed lower limit.
        upper_width: The distance from the median up to the equal-tailed upper limit.
        minimum: The smallest draw.
        maximum: The largest draw.
        stretch: The factor by which the two widths are multiplied.
    """

    median: Array
    lower_width: Array
    upper_width: Array
    minimum: Array
    maximum: Array
    stretch: Array

    def limits(self) -> tuple[Array, Array]:
        """Return the lower and the upper limits.

        They are cut at the extreme draws, which loses no draw and keeps a probability within 0 to
        1.
        """
        xp = namespace(self)
        lower = xp.maximum(self.median - self.stretch * self.lower_width, self.minimum)
        upper = xp.minimum(self.median + self.stretch * self.upper_width, self.maximum)
        return lower, upper


@pytree
class BlockFamilies:
    """The families of one block of a table's rows.

    Attributes:
        family: Each row's family, numbered from 0 within the block and in increasing order.
        is_counted: A mask of the rows that bear on their family's stretch: the estimable ones.
        continues: Whether the block's first family began in an earlier block.
        count: The most families in any block, so that all blocks have arrays of one shape.
    """

    family: Array
    is_counted: Array
    continues: Array
    count: int = static_field()

    def band(
        self, draws: Array, ordered: Array, level: float, carried_needs: Array
    ) -> tuple[Array, Band]:
        """Compute the band of this block's rows.

        A family's stretch is final only in the block that holds its last row.

        Args:
            draws: The rows' draws on the scale shown, of shape (..., rows, draws).
            ordered: The same with each row's median and tails sorted.
            level: The share of the draws that the band is to hold.
            carried_needs: The stretch that each draw needs in the last family of the block before,
                of shape (..., draws).

        Returns:
            The needs to carry to the next block, and the band.
        """
        xp = namespace(draws)
        median = quantile(ordered, 0.5)
        lower_width = median - quantile(ordered, (1 - level) / 2)
        upper_width = quantile(ordered, (1 + level) / 2) - median

        deviations = draws - median[..., None]
        widths = xp.where(deviations < 0, lower_width[..., None], upper_width[..., None])
        row_needs = xp.where(widths > 0, abs(deviations) / xp.where(widths > 0, widths, 1), 0)
        row_needs = xp.broadcast_to(row_needs, carried_needs.shape[:-1] + row_needs.shape[-2:])

        # `group_max` drops the rows whose number is `count`. Its result is (families, ..., draws).
        counted_family = xp.where(self.is_counted, self.family, self.count)
        family_needs = group_max(xp.moveaxis(row_needs, -2, 0), counted_family, self.count)
        is_continued = self.continues & (np.arange(self.count) == 0)
        is_continued = align_with_rows(is_continued, carried_needs[None])
        family_needs = xp.maximum(family_needs, xp.where(is_continued, carried_needs, 0))

        held_count = math.ceil(level * family_needs.shape[-1])
        family_stretch = sort_tails(family_needs)[..., held_count - 1]
        stretch = xp.moveaxis(family_stretch, 0, -1)[..., self.family]
        band = Band(median, lower_width, upper_width, ordered[..., 0], ordered[..., -1], stretch)
        return family_needs[self.family[-1]], band
