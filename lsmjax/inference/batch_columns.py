"""The columns that both routes return: the one for fits (`wald/`), and that for draws."""

from typing import NamedTuple

from lsmjax.engine.arrays import Array, namespace


class BatchColumns(NamedTuple):
    """A table's columns for each fit or posterior of a batch. A single table has no batch axes.

    An item of the batch that cannot be used has NaN, and spoils no other.

    Attributes:
        columns: The columns by name, each of shape (*batch, rows).
        defined: For each item and row, whether the row is finite or else not estimable.
        error: For each item, a bound on the error of any numerical integration.
    """

    columns: dict[str, Array]
    defined: Array
    error: Array | None = None


def mask_columns(columns: dict[str, Array], is_shown: Array) -> dict[str, Array]:
    """Broadcast the columns to the shape of a mask, and put NaN where the mask is false."""
    xp = namespace(columns, is_shown)
    return {name: xp.where(is_shown, column, xp.nan) for name, column in columns.items()}
