"""Matching what a user wrote to a factor's levels, and writing levels as text."""

import datetime
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError, listing, unknown

_DATE_TYPES = (datetime.date, np.datetime64)


def as_list(values: object) -> list[Any]:
    """Return one value or several as a flat list. Text, and a dict, count as one value."""
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        return [values]
    is_pandas = isinstance(values, pd.Series | pd.Index | pd.Categorical)
    if hasattr(values, "ndim") and not is_pandas:
        return list(np.asarray(values).ravel())
    return list(values)


def find_levels(name: str, values: Iterable[object], levels: Sequence[object]) -> np.ndarray:
    """Return the position among a factor's levels of each value that a user wrote.

    A value that is no level finds the one that it reads as, if only one fits: `2` finds `"2"`,
    text finds a date, and a number finds the interval that holds it.

    Args:
        name: The factor's name, for the error.
        values: What the user wrote.
        levels: The factor's levels.
    """
    position_of_level = {level: position for position, level in enumerate(levels)}
    positions = []
    for value in values:
        try:
            positions.append(position_of_level[value])
        except (KeyError, TypeError):
            matches = [i for i, level in enumerate(levels) if _reads_as(value, level)]
            if len(matches) != 1:
                raise unknown(f"level of {name!r}", value, levels) from None
            positions.append(matches[0])
    return np.array(positions, dtype=np.int32)


def _reads_as(value: Any, level: Any) -> bool:
    """Tell whether a value that is not equal to a level is another way of writing it."""
    if str(value) == str(level):
        return True
    try:
        if isinstance(level, pd.Interval):
            if isinstance(level.left, _DATE_TYPES):
                return pd.Timestamp(value) in level
            return value in level
        if isinstance(level, _DATE_TYPES) or isinstance(value, _DATE_TYPES):
            return bool(pd.Timestamp(value) == pd.Timestamp(level))
        return bool(np.isclose(float(value), float(level), rtol=1e-12, atol=0))
    except (TypeError, ValueError, OverflowError):
        return False


def read_level_order(name: str, order: object, levels: Sequence[object]) -> np.ndarray:
    """Return the positions of a factor's levels in a user's `order`, which must have each once."""
    positions = find_levels(name, as_list(order), levels)
    if sorted(positions.tolist()) != list(range(len(levels))):
        raise LsmjaxError(f"order must have each level of {name!r} once: {listing(levels)}.")
    return positions


def is_by_name(values: object) -> bool:
    """Tell whether values come with names: as a dict, or as a Series with an index of its own."""
    is_labelled = isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex)
    return is_labelled or isinstance(values, Mapping)


def read_coefficient_row(
    values: Any, count: int, find_positions: Callable[[Iterable[Any]], Iterable[int]]
) -> np.ndarray:
    """Read a user's coefficients as floats, or return one NaN if they are not numbers.

    Args:
        values: Numbers in order, or by name. Any name that is left out gets 0.
        count: The length of a row that is given by name.
        find_positions: It returns the position in the row of each of some names.
    """
    if is_by_name(values):
        by_name = dict(values.items())
        by_position = dict(zip(find_positions(by_name), by_name.values(), strict=True))
        values = [by_position.get(position, 0) for position in range(count)]
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def levels_as_text(values: Iterable[object]) -> list[str]:
    """Write levels as text, with as few digits as keep distinct numbers apart."""
    values = list(values)
    for digits in (6, 10, 17):
        labels = [_level_as_text(value, digits) for value in values]
        if len(set(labels)) == len(set(values)):
            break
    return labels


def _level_as_text(value: object, digits: int) -> str:
    """Write one level. A whole number has no decimals, and a date at midnight has no time."""
    if isinstance(value, float | np.floating):
        is_whole = value % 1 == 0 and abs(float(value)) < 1e15
        if is_whole:
            return f"{value:.0f}"
        return f"{value:.{digits}g}"
    if isinstance(value, pd.Interval) and value.closed == "both":
        return f"[{_level_as_text(value.left, digits)}, {_level_as_text(value.right, digits)}]"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)
