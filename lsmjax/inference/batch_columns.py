"""What the fits' route and the draws' route both give."""

from typing import NamedTuple

from lsmjax.engine.arrays import Array, namespace


class Evaluated(NamedTuple):
    """A table's columns for each item of a batch. An unusable item has NaN, and spoils no other.

    Attributes:
        defined: For each item and row, whether it is finite or else not estimable.
        error: For each item, a bound on the error of any numerical integration.
    """

    columns: dict[str, Array]
    defined: Array
    error: Array | None = None


def masked(columns: dict[str, Array], shown: Array) -> dict[str, Array]:
    """The columns in the shape of `shown`, with NaN where it is false."""
    xp = namespace(columns, shown)
    return {name: xp.where(shown, column, xp.nan) for name, column in columns.items()}
