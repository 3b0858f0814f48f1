"""Turn whatever holds the user's data into columns of floats."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.messages import listed, suggestion
from .._base.types import Array


def is_table(data: Any) -> bool:
    return hasattr(data, "columns") or isinstance(data, Mapping)


def as_frame(data: Any, role: str) -> pd.DataFrame:
    """Any table, series or array as a pandas frame; columns without names are numbered."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series | pd.Index):
        return data.to_frame(name=data.name if isinstance(data.name, str) else 0)
    if sparse.issparse(data):
        raise TypeError(f"{role} is sparse, but dense data is required. Call .toarray() on it.")
    if isinstance(data, Mapping):
        return pd.DataFrame(data)
    if hasattr(data, "columns"):
        return pd.DataFrame({name: _foreign_column(data[name]) for name in data.columns})
    if hasattr(data, "to_frame") and hasattr(data, "name"):
        return pd.DataFrame({data.name or 0: _foreign_column(data)})
    array = np.asarray(data)
    if array.ndim not in (1, 2):
        raise ValueError(f"{role} must have one or two dimensions, but its shape is {array.shape}.")
    return pd.DataFrame(array, copy=False)


def has_names(frame: pd.DataFrame) -> bool:
    return any(isinstance(name, str) for name in frame.columns)


def match_name(label: Any, names: Sequence[str]) -> str | None:
    """The name that `label` spells, allowing for case and spaces where that is unambiguous."""
    text = label.decode() if isinstance(label, bytes) else label
    if not isinstance(text, str):
        return None
    if text.strip() in names:
        return text.strip()
    alike = [name for name in names if name.casefold() == text.strip().casefold()]
    return alike[0] if len(alike) == 1 else None


def output_index(label: Any, outputs: Sequence[str]) -> int:
    """The position of the output that a label names or numbers."""
    if (name := match_name(label, outputs)) is not None:
        return outputs.index(name)
    try:
        position = float(label)
    except (TypeError, ValueError):
        position = -1.0
    if position in range(len(outputs)):
        return int(position)
    label = label.item() if isinstance(label, np.generic) else label
    raise ValueError(
        f"Unknown output {label!r}. Use one of {listed(outputs)}, or its position in that list."
        + suggestion(label, outputs)
    )


def output_indices(labels: pd.Series, outputs: Sequence[str]) -> Array:
    codes, distinct = pd.factorize(labels)
    if (codes < 0).any():
        raise ValueError(
            f"{(codes < 0).sum()} rows have no label in column {labels.name!r}. Label each with "
            f"one of {listed(outputs)}, or drop them."
        )
    return np.array([output_index(label, outputs) for label in distinct], dtype=np.int16)[codes]


def as_datetimes(column: pd.Series) -> pd.DatetimeIndex | None:
    """The column as points in time, if that is what it holds."""
    if column.dtype.kind == "M":
        return pd.DatetimeIndex(column)
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("datetime", "date"):
        aware = getattr(column.dropna().iloc[0], "tzinfo", None) is not None
        return pd.DatetimeIndex(pd.to_datetime(column, utc=aware))
    return None


def as_numbers(column: pd.Series, role: str) -> Array:
    """Floats, with NaN for what is missing. Durations become seconds."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    kind = column.dtype.kind
    if kind == "m" or (column.dtype == object and pd.api.types.infer_dtype(column) == "timedelta"):
        return np.asarray(pd.TimedeltaIndex(column) / pd.Timedelta(seconds=1), dtype=float)
    if kind in "fiub":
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
    if value is None or value is pd.NA or (isinstance(value, str) and not value.strip()):
        return np.nan
    try:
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
    return series.dt.tz_localize("UTC") if zoned else series
