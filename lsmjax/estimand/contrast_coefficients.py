"""What a family of contrasts takes and returns, and the reading of coefficients that users give.

A family is a function from the levels of one by-group (`GroupLevels`) to that group's contrasts
(`ContrastSet`).
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError
from lsmjax.grid.levels import find_levels, is_by_name, read_coefficient_row


@dataclasses.dataclass(frozen=True, eq=False)
class GroupLevels:
    """The rows of one by-group that are to be compared, each of which is called a level.

    Attributes:
        variable: The name of the variable compared. Several are joined with " * ".
        values: Each level as the user knows it; for several variables, their labels as one text.
        names: Each level as it reads inside a contrast's name.
        ratio_names: Each level as it reads inside a ratio's name. Empty if the contrasts cannot be
            shown as ratios.
        control: The position of the default control.
        all_values: All the variable's levels, with those that this group lacks.
        is_included: If `exclude=` or `include=` is in force, a mask over all the group's rows that
            marks these.
        frequencies: The weight of the data behind each level, for a family that asks for it.
    """

    variable: str
    values: Sequence[Any]
    names: Sequence[str]
    ratio_names: Sequence[str]
    control: int = 0
    all_values: Sequence[Any] = ()
    is_included: np.ndarray | None = None
    frequencies: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.values)


@dataclasses.dataclass(frozen=True, eq=False)
class ContrastSet:
    """The contrasts of one by-group, either as coefficients or as pairs of levels.

    Attributes:
        names: The name of each contrast.
        coefs: The coefficients, of shape (contrasts, levels). None if `pairs` gives the contrasts.
        pairs: For differences, the position of the level that each adds, and of the one that it
            subtracts. Many differences need no matrix this way.
        ratio_names: The name of each contrast when it is shown as a ratio, if that differs.
        remark: A sentence to print under the table.
        multiplier: The number by which each of `pairs` is multiplied.
    """

    names: list[str]
    coefs: np.ndarray | None = None
    pairs: tuple[np.ndarray, np.ndarray] | None = None
    ratio_names: list[str] | None = None
    remark: str | None = None
    multiplier: float = 1.0


def read_user_contrasts(coefs: Any, levels: GroupLevels) -> ContrastSet:
    """Read a user's coefficients as the contrasts of one by-group.

    Args:
        coefs: A dict or a DataFrame of named contrasts. Or one or more rows of numbers, which are
            then named c1, c2 and so on.
        levels: The levels of the by-group.
    """
    if not isinstance(coefs, Mapping | pd.DataFrame):
        coefs = {f"c{number}": row for number, row in enumerate(_as_rows(coefs), start=1)}
    rows = [
        read_number_per_level(row, levels, f"The contrast {name!r}") for name, row in coefs.items()
    ]
    return ContrastSet([str(name) for name in coefs], np.reshape(rows, (len(rows), len(levels))))


def _as_rows(coefs: Any) -> list[Any]:
    """Return the rows of a table of numbers. Anything else counts as a single row."""
    if np.iterable(coefs):
        rows = list(coefs)
        if rows and np.iterable(rows[0]):
            return rows
    return [coefs]


def read_number_per_level(
    user_numbers: Any, levels: GroupLevels, description: str, ignore_other_levels: bool = False
) -> np.ndarray:
    """Return one finite number for each level of a by-group.

    Args:
        user_numbers: The numbers in the levels' order, with or without the excluded levels. Or a
            dict of them by level, in which a missing level gets 0.
        levels: The levels of the by-group.
        description: What the numbers are, to begin an error message.
        ignore_other_levels: Whether to pass over any numbers for levels that are excluded, or that
            only other groups have. That suits weights and scores, but would change a contrast.
    """
    may_name_any_level = ignore_other_levels and is_by_name(user_numbers)
    valid_levels = levels.all_values if may_name_any_level else levels.values
    numbers = read_coefficient_row(
        user_numbers,
        len(valid_levels),
        lambda labels: find_levels(levels.variable, labels, valid_levels),
    )
    if valid_levels is not levels.values and numbers.ndim:
        numbers = numbers[find_levels(levels.variable, levels.values, valid_levels)]
    if not np.isfinite(numbers).all():
        raise LsmjaxError(f"{description} must be finite numbers; got {user_numbers!r}.")

    is_included = levels.is_included
    if is_included is not None and numbers.shape == is_included.shape:
        excluded_are_zero = not numbers[~is_included].any()
        if ignore_other_levels or excluded_are_zero:
            return numbers[is_included]
    if numbers.shape != (len(levels),):
        qualifier = "" if is_included is None else " that is left"
        raise LsmjaxError(
            f"{description} has {numbers.size} numbers, but needs {len(levels)}: one for each "
            f"level of {levels.variable}{qualifier} in a by-group. To span by-groups, pass by=[]."
        )
    return numbers
