"""Rows that stay on the workers of a Dask cluster."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.layout import Layout
from .._data.readings import Readings
from .._gp.model import Model
from .._operators import System
from .stores import LocalStore, sum_present


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and hasattr(data, "to_delayed")


class DaskStore:
    """Each partition is read once, and kept on a worker.

    The scheduler remembers how each was made, and makes it again if its worker is lost.
    """

    def __init__(
        self, system: System | None, output_column: Any, X: Any, y: Any, noise_scale: Any
    ) -> None:
        import dask
        import distributed

        try:
            self._client = distributed.get_client()
        except ValueError:
            raise ValueError(
                "X is a Dask collection, but no cluster is connected. Start one with "
                "dask.distributed.Client(), or call .compute() on X and y."
            ) from None
        given = {"X": X, "y": y} | ({} if noise_scale is None else {"noise_scale": noise_scale})
        partitions = list(zip(*_aligned_partitions(given), strict=True))
        layouts = [dask.delayed(Layout.infer)(system, output_column, *p[:2]) for p in partitions]
        lengths = [dask.delayed(len)(partition[1]) for partition in partitions]
        layouts, lengths = dask.compute(layouts, lengths, scheduler=self._client)
        self.layout, self.n_rows = _earliest(layouts), sum(lengths)
        reads = [dask.delayed(_read)(_Opaque(self.layout), *p) for p in partitions]
        self._futures = self._client.compute(reads)

    def total(self, model: Model, size: int, function: Callable[..., Any], *arguments: Any) -> Any:
        return sum_present(self.apply(_total, model, size, function, *arguments))

    def apply(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return list(self._client.gather(self._submit(function, arguments)))

    def on_sample(self, per_output: int, function: Callable[..., Any], *arguments: Any) -> Any:
        samples = self._submit(Readings.sample, (per_output,))
        merged = self._client.submit(_merge_samples, samples, per_output, pure=False)
        return self._client.submit(
            _call, merged, _Opaque((function, arguments)), pure=False
        ).result()

    def sample(self, per_output: int) -> Readings:
        return self.on_sample(per_output, Readings.sample, per_output)

    def _submit(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        task = _Opaque((function, arguments))
        return self._client.map(_call, self._futures, [task] * len(self._futures), pure=False)


class AbsentStore:
    """Stands in for a `DaskStore` after unpickling."""

    def _refuse(self, *arguments: Any) -> Any:
        raise ValueError(
            "This model was fitted on Dask collections and then stored without their rows. It can "
            "predict, but this call needs the rows: fit it again."
        )

    total = apply = on_sample = sample = _refuse


class _Opaque:
    """Hides a value from Dask, which would search and rebuild tuples, dicts and dataclasses."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(readings: Readings, task: _Opaque) -> Any:
    function, arguments = task.value
    return function(readings, *arguments)


def _read(layout: _Opaque, *data: Any) -> Readings:
    return layout.value.read(*data)


def _total(readings: Readings, *arguments: Any) -> Any:
    return LocalStore(readings).total(*arguments)


def _merge_samples(samples: list[Readings], per_output: int) -> Readings:
    return Readings.join(samples).sample(per_output)


def _earliest(layouts: list[Layout]) -> Layout:
    origins: dict[str, str] = {}
    for layout in layouts:
        for name, origin in layout.origins.items():
            origins[name] = min(origins.get(name, origin), origin, key=pd.Timestamp)
    return replace(layouts[0], origins=origins)


def _aligned_partitions(collections: dict[str, Any]) -> list[list[Any]]:
    partitions = []
    for role, data in collections.items():
        if not is_dask(data):
            raise ValueError(f"X is a Dask collection, so {role} must be one too.")
        if hasattr(data, "chunks") and data.ndim == 2:
            data = data.rechunk({1: -1})
        partitions.append(
            list(np.ravel(data.to_delayed()) if hasattr(data, "chunks") else data.to_delayed())
        )
        if len(partitions[-1]) != len(partitions[0]):
            raise ValueError(
                f"X has {len(partitions[0])} partitions but {role} has {len(partitions[-1])}. "
                "Partition them alike, for example by taking both from one DataFrame."
            )
    return partitions
