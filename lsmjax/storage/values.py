"""The Python, NumPy and pandas values that a file can hold, such as the labels of a table.

Each kind has a permanent tag, a function that splits a value into a list of simpler ones, and a
function that joins them again. Splitting goes on until only JSON values and plain arrays are left.
"""

import datetime
import decimal
import fractions
import uuid
import zoneinfo
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd


class ValueKind(NamedTuple):
    """How to store one kind of value, so that `join(*split(value))` is that value again.

    Attributes:
        types: The class or classes of the values.
        split: It returns a list of simpler values, or raises `TypeError` for one that has none.
        join: It takes those as arguments, and returns the value.
    """

    types: type | tuple[type, ...]
    split: Callable[[Any], object]
    join: Callable[..., object]


def _split_zone(zone: Any) -> list[object]:
    """Describe a time zone by its offset if that is fixed, and else by its name."""
    # zoneinfo calls the name `key`, and pytz calls it `zone`.
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    fixed_offset = zone.utcoffset(None)
    if fixed_offset is not None:
        return [fixed_offset]
    if name is None:
        raise TypeError("a time zone without a name")
    return [name]


def _join_zone(name_or_offset: str | datetime.timedelta) -> datetime.tzinfo:
    if isinstance(name_or_offset, str):
        return zoneinfo.ZoneInfo(name_or_offset)
    return datetime.timezone(name_or_offset)


def _join_timestamp(utc: np.datetime64, zone: datetime.tzinfo | None) -> pd.Timestamp:
    if zone is None:
        return pd.Timestamp(utc)
    return pd.Timestamp(utc, tz="UTC").tz_convert(zone)


def _join_object_array(shape: list[int], items: list[object]) -> np.ndarray:
    # np.array would take items that are tuples for rows.
    return np.fromiter(items, dtype=object).reshape(shape)


def _values_of(column: pd.Series | pd.Index) -> object:
    """Return a column's values as a NumPy array or, if NumPy lacks their type, as pandas' own."""
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    return column.array


def _split_extension_array(array: Any) -> list[object]:
    dtype_name = str(array.dtype)
    _check_dtype_name(dtype_name)
    return [dtype_name, list(array)]


def _join_extension_array(dtype_name: str, items: list[object]) -> object:
    _check_dtype_name(dtype_name)
    # pandas 2 has no dtype "str", and holds text as objects.
    dtype = pd.api.types.pandas_dtype(dtype_name)
    if dtype_name == "str" and not isinstance(dtype, pd.StringDtype):
        return _join_object_array([-1], items)
    return pd.array(items, dtype=dtype_name)


def _check_dtype_name(name: str) -> None:
    """Raise `TypeError` unless pandas can safely make a dtype from this name."""
    # pandas would open the file that a dateutil zone names.
    if "dateutil" in name:
        raise TypeError(name)
    pd.api.types.pandas_dtype(name)


def _join_index(values: Any, name: object) -> pd.Index:
    return pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)


def _split_frame(frame: pd.DataFrame) -> list[object]:
    columns = [_values_of(column) for _, column in frame.items()]
    return [frame.columns, frame.index, columns, frame.attrs]


def _join_frame(names: pd.Index, index: pd.Index, columns: list[Any], attrs: dict) -> pd.DataFrame:
    # The labels go on last, since repeated ones would make pandas merge or align the columns.
    series = {i: pd.Series(column, dtype=column.dtype) for i, column in enumerate(columns)}
    frame = pd.DataFrame(series, index=pd.RangeIndex(len(index)))
    frame.columns = names
    frame.index = index
    frame.attrs = attrs
    return frame


# Each kind of value, by its tag. The first that matches is used, so a subclass precedes its base.
VALUES = {
    "scalar": ValueKind(np.generic, lambda value: [np.asarray(value)], lambda array: array[()]),
    "float": ValueKind(float, lambda value: [repr(value)], float),
    "tuple": ValueKind(tuple, list, lambda *items: items),
    "set": ValueKind(
        frozenset, lambda value: sorted(value, key=repr), lambda *items: frozenset(items)
    ),
    "dict": ValueKind(
        Mapping, lambda value: [list(pair) for pair in value.items()], lambda *pairs: dict(pairs)
    ),
    "range": ValueKind(range, lambda value: [value.start, value.stop, value.step], range),
    "bytes": ValueKind(bytes, lambda value: [value.hex()], bytes.fromhex),
    "decimal": ValueKind(decimal.Decimal, lambda value: [str(value)], decimal.Decimal),
    "fraction": ValueKind(
        fractions.Fraction,
        lambda value: [value.numerator, value.denominator],
        lambda numerator, denominator: fractions.Fraction(numerator, denominator),
    ),
    "uuid": ValueKind(uuid.UUID, lambda value: [str(value)], uuid.UUID),
    "na": ValueKind(type(pd.NA), lambda value: [], lambda: pd.NA),
    "nat": ValueKind(type(pd.NaT), lambda value: [], lambda: pd.NaT),
    "zone": ValueKind(datetime.tzinfo, _split_zone, _join_zone),
    "timestamp": ValueKind(
        pd.Timestamp, lambda value: [value.to_datetime64(), value.tzinfo], _join_timestamp
    ),
    "datetime": ValueKind(
        datetime.datetime, lambda value: [pd.Timestamp(value)], lambda stamp: stamp.to_pydatetime()
    ),
    "date": ValueKind(
        datetime.date, lambda value: [value.isoformat()], datetime.date.fromisoformat
    ),
    "time": ValueKind(
        datetime.time, lambda value: [value.isoformat()], datetime.time.fromisoformat
    ),
    "duration": ValueKind(pd.Timedelta, lambda value: [value.to_timedelta64()], pd.Timedelta),
    "timedelta": ValueKind(
        datetime.timedelta,
        lambda value: [value.days, value.seconds, value.microseconds],
        datetime.timedelta,
    ),
    "period": ValueKind(
        pd.Period,
        lambda value: [value.ordinal, value.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": ValueKind(
        pd.Interval, lambda value: [value.left, value.right, value.closed], pd.Interval
    ),
    "objects": ValueKind(
        np.ndarray, lambda value: [list(value.shape), list(value.flat)], _join_object_array
    ),
    "categorical": ValueKind(
        pd.Categorical,
        lambda value: [value.codes, value.categories, value.ordered],
        pd.Categorical.from_codes,
    ),
    "typed": ValueKind(
        pd.api.extensions.ExtensionArray, _split_extension_array, _join_extension_array
    ),
    "range-index": ValueKind(
        pd.RangeIndex,
        lambda value: [range(value.start, value.stop, value.step), value.name],
        lambda span, name: pd.RangeIndex.from_range(span, name),
    ),
    "multi-index": ValueKind(
        pd.MultiIndex,
        lambda value: [value.get_level_values(level) for level in range(value.nlevels)],
        lambda *levels: pd.MultiIndex.from_arrays(levels),
    ),
    "index": ValueKind(pd.Index, lambda value: [_values_of(value), value.name], _join_index),
    "frame": ValueKind(pd.DataFrame, _split_frame, _join_frame),
    "pytree": ValueKind(
        jax.tree_util.PyTreeDef,
        lambda value: [value.unflatten([0] * value.num_leaves)],
        jax.tree.structure,
    ),
}
