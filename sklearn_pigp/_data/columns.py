"""Turn whatever holds the user's data into columns of floats."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.types import Array
from .lazy import in_memory
from .times import as_durations


def is_table(data: Any) -> bool:
    return hasattr(data, "columns") or isinstance(data, Mapping)


def as_frame(data: Any, role: str) -> pd.DataFrame:
    """Any table, series or array as a pandas frame; columns without names are numbered."""
    data = unmasked(*in_memory(data))
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series | pd.Index):
        return data.to_frame(name=data.name if isinstance(data.name, str) else 0)
    if sparse.issparse(data):
        raise TypeError(f"{role} is sparse, but dense data is required. Call .toarray() on it.")
    if isinstance(data, Mapping):
        return pd.DataFrame({name: unmasked(column) for name, column in data.items()})
    if hasattr(data, "columns"):
        return pd.DataFrame({name: _foreign_column(data[name]) for name in data.columns})
    if hasattr(data, "to_frame") and hasattr(data, "name"):
        return pd.DataFrame({data.name or 0: _foreign_column(data)})
    array = np.asarray(data)
    if array.ndim not in (1, 2):
        raise ValueError(f"{role} must have one or two dimensions, but its shape is {array.shape}.")
    return pd.DataFrame(array, copy=False)


def unmasked(data: Any) -> Any:
    """Masked entries as missing values. NumPy's conversions would expose what lies under them."""
    if isinstance(data, list | tuple):
        nested = any(issubclass(t, list | tuple | np.ma.MaskedArray) for t in set(map(type, data)))
        return [unmasked(item) for item in data] if nested else data
    if not isinstance(data, np.ma.MaskedArray):
        return data
    if not np.ma.is_masked(data):
        return data.data
    if data.ndim == 0:
        return None
    if data.dtype.kind in "mM":
        return np.where(data.mask, np.array("NaT", data.dtype), data.data)
    return np.where(data.mask, np.nan if data.dtype.kind in "fiub" else np.array(None), data.data)


def has_names(frame: pd.DataFrame) -> bool:
    return any(isinstance(name, str) for name in frame.columns)


def as_numbers(column: pd.Series, role: str) -> Array:
    """Floats, with NaN for what is missing. Durations become seconds."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if (seconds := as_durations(column)) is not None:
        return seconds
    if column.dtype.kind in "fiub":
        return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
    return np.array([_number(value, role) for value in column.astype(object)], dtype=float)


def check_finite(values: Array, role: str) -> None:
    if not (finite := np.isfinite(values)).all():
        problem = "NaN" if np.isnan(values).any() else "infinity"
        raise ValueError(
            f"{role} contains {problem} in {(~finite).sum()} of {finite.size} rows. Correct or "
            "drop those rows."
        )


def _number(value: Any, role: str) -> float:
    blank = isinstance(value, str) and value.strip() in ("", ".")
    if blank or value is None or value is pd.NA or value is np.ma.masked:
        return np.nan
    if isinstance(value, complex | np.complexfloating):
        raise ValueError(
            f"Complex data not supported: {role} holds {value!r}, which is not a real number. Give "
            "its real and imaginary parts as two outputs."
        )
    try:
        if isinstance(value, np.datetime64 | np.timedelta64):
            # float() would give a count of whatever unit it has.
            raise TypeError
        return float(value.replace("−", "-") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        raise ValueError(
            f"{role} holds {value!r}, which is not a real number. Convert the column first, for "
            "example with pandas.to_numeric or pandas.to_datetime."
        ) from None


def _foreign_column(column: Any) -> pd.Series:
    series = pd.Series(np.asarray(column))
    # Polars hands over zoned times as bare UTC.
    zoned = getattr(getattr(column, "dtype", None), "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zoned) if zoned else series
