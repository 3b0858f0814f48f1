"""Convert datetimes and durations to seconds, and back.

A 64-bit count of nanoseconds overflows after 292 years, so long spans are handled as whole seconds
and a remainder.
"""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from .._base.types import Array


def as_datetimes(column: pd.Series) -> pd.DatetimeIndex | None:
    """Return the column as datetimes, or None if it holds anything else. Mixed zones become UTC."""
    if column.dtype.kind == "M":
        return pd.DatetimeIndex(column)
    if not _holds(column, datetime.date, np.datetime64):
        return None
    zones = {str(z): z for value in column.dropna() if (z := getattr(value, "tzinfo", None))}
    times = pd.DatetimeIndex(pd.to_datetime(column.astype(object), utc=bool(zones)))
    return times.tz_convert(*zones.values()) if len(zones) == 1 else times


def as_durations(column: pd.Series) -> Array | None:
    """Return the column in seconds if it holds durations, and otherwise None."""
    if column.dtype.kind == "m" or _holds(column, datetime.timedelta, np.timedelta64):
        return pd.TimedeltaIndex(column).to_numpy() / np.timedelta64(1, "s")
    return None


def holds_times(data: Any) -> bool:
    """Whether an array or a list has datetimes or durations, which NumPy would cast to counts."""
    array = np.asarray(data) if isinstance(data, list | tuple) else data
    if isinstance(array, np.ndarray | pd.Series) and array.dtype == object:
        types = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
        return any(isinstance(value, types) for value in np.ravel(array))
    return getattr(getattr(array, "dtype", None), "kind", "") in ("m", "M")


def seconds_since(origin: pd.Timestamp, times: pd.DatetimeIndex) -> Array:
    """Return the seconds from `origin` to each time, with NaN for a missing time."""
    (whole, rest), (start, start_rest) = map(_seconds_and_rest, (times, pd.DatetimeIndex([origin])))
    return np.where(times.isna(), np.nan, (1e9 * (whole - start) + (rest - start_rest)) / 1e9)


def datetimes_after(origin: pd.Timestamp, seconds: Array) -> pd.DatetimeIndex:
    """Undo `seconds_since`, to the microsecond if nanoseconds would overflow."""
    try:
        return origin + pd.to_timedelta(seconds, unit="s")
    except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        whole, rest = np.divmod(seconds, 1)
        micro = whole.astype(np.int64) * 10**6 + np.round(1e6 * rest).astype(np.int64)
        return origin.as_unit("us") + pd.TimedeltaIndex(micro.astype("timedelta64[us]"))


def iso_text(instant: pd.Timestamp) -> str:
    """Write an instant as ISO text that pandas can read back.

    pandas cannot parse an offset with seconds, as local mean times have, so those go to UTC.
    """
    odd = (instant.utcoffset() or datetime.timedelta()).total_seconds() % 60
    return (instant.tz_convert("UTC") if odd else instant).isoformat()


def zone_name(zone: Any) -> str | None:
    """Return pandas' name for a zone of zoneinfo, pytz or dateutil; None for a fixed offset."""
    if file := getattr(zone, "_filename", None):
        return f"dateutil/{file.rpartition('zoneinfo/')[2]}"
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _holds(column: pd.Series, *types: type) -> bool:
    """Whether a column of objects has some values, and all of them are of these types."""
    if column.dtype != object and not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    present = column.dropna()
    return len(present) > 0 and all(isinstance(value, types) for value in present)


def _seconds_and_rest(times: pd.DatetimeIndex) -> tuple[Array, Array]:
    """Whole seconds since 1970, and the nanoseconds left over."""
    per_second = int(np.timedelta64(1, "s") / np.timedelta64(1, times.unit))
    whole, rest = np.divmod(times.asi8, per_second)
    return whole.astype(float), rest * (10**9 // per_second)
