"""Compute Dask collections so that those cut from one table stay paired row by row.

A shuffle need not order its rows the same way twice. If X and y were computed separately, a reading
could silently be matched with another row's inputs.
"""

from typing import Any

import numpy as np
import pandas as pd


def is_dask(data: Any) -> bool:
    """Whether the data is a Dask collection, judged without importing Dask."""
    return hasattr(data, "__dask_graph__") and hasattr(data, "to_delayed")


def delayed_partitions(data: Any) -> list[Any]:
    """Split a collection into a delayed object for each block of whole rows.

    The graphs stay unoptimised, so that collections from one table share the tasks that compute it.
    Optimising each would give it a read and a shuffle of its own, with its own order of rows.
    """
    if not hasattr(data, "chunks"):
        return list(data.to_delayed(optimize_graph=False))
    whole_rows = data.rechunk({1: -1}) if data.ndim == 2 else data
    return list(np.ravel(whole_rows.to_delayed(optimize_graph=False)))


def in_memory(*data: Any) -> tuple[Any, ...]:
    """Return the arguments, with any Dask collections among them computed in one pass."""
    lazy = {index: delayed_partitions(each) for index, each in enumerate(data) if is_dask(each)}
    if not lazy:
        return data
    import dask

    (computed,) = dask.compute(lazy)
    joined = {index: _joined(parts) for index, parts in computed.items()}
    paired(*joined.values())
    return tuple(joined.get(index, each) for index, each in enumerate(data))


def paired(*parts: Any) -> tuple[Any, ...]:
    """Return the parts unchanged, or raise if they index the same rows in different orders."""
    indexes = [part.index for part in parts if isinstance(part, pd.DataFrame | pd.Series)]
    for other in indexes[1:]:
        if not other.equals(indexes[0]) and other.sort_values().equals(indexes[0].sort_values()):
            raise ValueError(
                "The Dask collections hold the same rows in different orders, as when they are "
                "shuffled or persisted apart. Take them all from one DataFrame, after any shuffle "
                "or persist()."
            )
    return parts


def _joined(parts: list[Any]) -> Any:
    """Stack the computed partitions of one collection, keeping any index or mask."""
    if isinstance(parts[0], pd.DataFrame | pd.Series):
        return pd.concat(parts)
    return (np.ma if any(map(np.ma.isMaskedArray, parts)) else np).concatenate(parts)
