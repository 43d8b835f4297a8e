"""Dates and durations as covariates.

A model treats a date as the number of days since 1 January 1970, and a duration as its length in
days. These functions convert to those numbers, and back for the labels of a table.
"""

import datetime
from typing import TypeAlias

import numpy as np
import pandas as pd

Time: TypeAlias = pd.Timestamp | pd.Timedelta
_DAY = np.timedelta64(1, "D")
_SECONDS_A_DAY = 86400
# The times that are made here count microseconds.
_FINEST_DECIMALS = 6


def as_times(column: pd.Series) -> pd.Series | None:
    """Convert a column of dates, periods or durations to pandas' own datetime or timedelta type.

    A period becomes its first moment. Any other kind of column gives None.
    """
    if column.dtype.kind in "Mm":
        return column
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype == object and len(column):
        if isinstance(column.iloc[0], datetime.date):
            return pd.to_datetime(column)
        if isinstance(column.iloc[0], datetime.timedelta):
            return pd.to_timedelta(column)
    return None


def origin_of(times: pd.Series) -> Time:
    """Return the time that counts as day 0: 1 January 1970 for dates, and zero for durations."""
    are_dates = times.dtype.kind == "M"
    if are_dates:
        return pd.Timestamp(0, tz=times.dt.tz)
    return pd.Timedelta(0)


def in_days(times: pd.Series) -> np.ndarray:
    """Return the days since 1 January 1970 of each date, or the length in days of each duration."""
    days = (times - origin_of(times)) / _DAY
    return days.to_numpy(dtype=float, na_value=np.nan)


def from_days(days: np.ndarray, origin: Time, digits: int = 3) -> pd.Index:
    """Return the dates or durations that lie some numbers of days after an origin.

    Args:
        days: The numbers of days, which may have fractions.
        origin: A timestamp, for dates, or a timedelta, for durations.
        digits: The decimals to which a date's seconds are rounded, so that the rounding error of
            `days` does not show. A duration keeps its microseconds.
    """
    if not isinstance(origin, pd.Timestamp):
        digits = _FINEST_DECIMALS
    ticks = np.rint(days * _SECONDS_A_DAY * 10**digits).astype(np.int64)
    microseconds = ticks * 10 ** (_FINEST_DECIMALS - digits)
    return origin + pd.TimedeltaIndex(microseconds.astype("m8[us]"))


def days_to_column(sample: pd.Series, days: np.ndarray) -> pd.Series:
    """Turn numbers of days into a column of the same kind as one of the user's.

    Args:
        sample: Some of the user's dates, periods or durations. If it holds dates written as text,
            the result holds timestamps.
        days: The numbers of days, as `in_days` counts them.
    """
    sample_times = as_times(sample)
    if sample_times is None:
        sample_times = pd.to_datetime(sample)
    times = pd.Series(from_days(days, origin_of(sample_times)))
    if isinstance(sample.dtype, pd.PeriodDtype):
        return times.dt.to_period(sample.dt.freq)
    if type(sample.iloc[0]) is datetime.date:
        return times.dt.date
    if sample.dtype.kind in "Mm":
        return times.astype(sample.dtype)
    return times
