"""Read a table that is spread over a Dask cluster, leaving its readings on the workers.

There are two passes. First each partition reports its own layout and length, and the layouts are
merged. Then each partition is read with the merged layout, so that all share one time origin.
"""

from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import pandas as pd

from .._operators import Equations
from .layout import Layout, TableSettings
from .lazy import delayed_partitions, is_dask, paired
from .names import labels_by_output
from .readings import Readings


class Opaque:
    """A wrapper that carries a value to a worker unchanged.

    Dask searches the tuples, dicts and dataclasses among a task's arguments, and rebuilds them. It
    leaves an object of an unknown class alone.
    """

    def __init__(self, value: Any) -> None:
        self.value = value


@dataclass(frozen=True)
class Partitions:
    """A table read on a cluster. `readings` holds a future of `Readings` for each partition."""

    client: Any
    layout: Layout
    n_rows: int
    readings: list[Any]


def read_partitions(
    system: Equations | None, output_column: Any, X: Any, y: Any, noise_scale: Any
) -> Partitions:
    """Start reading Dask collections on the connected cluster. They must be partitioned alike."""
    import dask
    import distributed

    try:
        client = distributed.get_client()
    except ValueError:
        raise ValueError(
            "X is a Dask collection, but no cluster is connected. Start one with "
            "dask.distributed.Client(), or call .compute() on X and y."
        ) from None
    given = {"X": X, "y": y} | ({} if noise_scale is None else {"noise_scale": noise_scale})
    # One task holds a partition's X, y and noise_scale, so they are kept or lost together.
    tables = client.compute([dask.delayed(paired)(*parts) for parts in _aligned(given)])
    settings = Opaque((system, output_column))
    surveys = [client.submit(_layout_and_length, table, settings, pure=False) for table in tables]
    layouts, lengths = zip(*client.gather(surveys), strict=True)
    layout = _merged(layouts)
    readings = [
        client.submit(_read, table, Opaque(layout), first_row, pure=False)
        for table, first_row in zip(tables, accumulate(lengths, initial=0), strict=False)
    ]
    return Partitions(client, layout, sum(lengths), readings)


def _layout_and_length(table: tuple[Any, ...], settings: Opaque) -> tuple[Layout, int]:
    system, output_column = settings.value
    return Layout.infer(system, TableSettings(output_column), table[0], table[1]), len(table[1])


def _read(table: tuple[Any, ...], layout: Opaque, first_row: int) -> Readings:
    """Read one partition, numbering its rows as in the whole table."""
    readings = layout.value.read(*table)
    return replace(readings, rows=readings.rows + first_row)


def _merged(layouts: tuple[Layout, ...]) -> Layout:
    """Combine the partitions' layouts: the earliest origins, and every label and time zone."""
    whole = layouts[0]
    origins: dict[str, str] = {}
    for layout in layouts:
        for name, origin in layout.origins.items():
            origins[name] = min(origins.get(name, origin), origin, key=pd.Timestamp)
    if whole.is_long:
        labels = [label for layout in layouts for label in layout.output_headers.values()]
        whole = replace(whole, output_headers=labels_by_output(labels, whole.outputs))
    zones = {name: zone for layout in layouts for name, zone in layout.zones.items()}
    return replace(whole, origins=origins, zones=zones)


def _aligned(collections: dict[str, Any]) -> list[tuple[Any, ...]]:
    """Return, for each partition, a tuple with the delayed part of every collection."""
    partitions = []
    for role, data in collections.items():
        if not is_dask(data):
            raise ValueError(f"X is a Dask collection, so {role} must be one too.")
        partitions.append(delayed_partitions(data))
        if len(partitions[-1]) != len(partitions[0]):
            raise ValueError(
                f"X has {len(partitions[0])} partitions but {role} has {len(partitions[-1])}. "
                "Partition them alike, for example by taking both from one DataFrame."
            )
    return list(zip(*partitions, strict=True))
