"""Turn whatever holds the user's data into columns of floats.

A `role` is the name by which error messages refer to the data, such as "X" or "noise_scale".
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.types import Array
from .lazy import in_memory
from .times import as_durations


def is_table(data: Any) -> bool:
    """Whether the data is a data frame of any library, or a dict of columns."""
    return hasattr(data, "columns") or isinstance(data, Mapping)


def as_frame(data: Any, role: str) -> pd.DataFrame:
    """Convert any table, series or array to a pandas frame. Columns without names are numbered.

    Dask collections are computed, and masked entries become missing values. Frames of other
    libraries are copied column by column, so none of those libraries is imported.
    """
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
    """Replace masked entries by missing values, since NumPy's conversions would drop the mask."""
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
    """Whether any column has a text header. An array's columns have only numbers."""
    return any(isinstance(name, str) for name in frame.columns)


def as_numbers(column: pd.Series, role: str) -> Array:
    """Convert a column to floats, with NaN for what is missing. Durations become seconds."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if (seconds := as_durations(column)) is not None:
        return seconds
    if column.dtype.kind in "fiub":
        return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
    return np.array(
        [_number(value, role, row) for row, value in enumerate(column.astype(object))], dtype=float
    )


def check_finite(values: Array, role: str) -> None:
    """Raise an error that counts the rows with NaN or infinity, if there are any."""
    if not (finite := np.isfinite(values)).all():
        problem = "NaN" if np.isnan(values).any() else "infinity"
        raise ValueError(
            f"{role} contains {problem} in {(~finite).sum()} of {finite.size} rows. Correct or "
            "drop those rows."
        )


def _number(value: Any, role: str, row: int) -> float:
    """Convert one cell to a float. An empty text or a lone "." is a missing value."""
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
            f"{role} holds {value!r}, which is not a real number, in row {row}. Convert the column "
            "first, for example with pandas.to_numeric or pandas.to_datetime."
        ) from None


def _foreign_column(column: Any) -> pd.Series:
    """Convert a column of another library, such as Polars, to pandas."""
    series = pd.Series(np.asarray(column))
    # Polars hands over zoned times as bare UTC.
    zoned = getattr(getattr(column, "dtype", None), "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zoned) if zoned else series
