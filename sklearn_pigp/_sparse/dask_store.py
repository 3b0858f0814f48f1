"""Rows that stay on the workers of a Dask cluster."""

from collections.abc import Callable
from typing import Any

from .._data.partitions import Opaque, Partitions
from .._data.readings import Readings
from .._gp.model.gp_model import Model
from .chunk_store import LocalChunks, sum_present


class DaskStore:
    """A `ChunkStore` that sends each function to the workers, and fetches only its results.

    Each partition is read once, and kept on a worker. The scheduler remembers how each was made,
    and makes it again if its worker is lost.
    """

    def __init__(self, table: Partitions) -> None:
        self._client, self._futures = table.client, table.readings

    def total(self, model: Model, size: int, function: Callable[..., Any], *arguments: Any) -> Any:
        return sum_present(self.apply(_total, model, size, function, *arguments))

    def apply(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return list(self._client.gather(self._submit(function, arguments)))

    def on_sample(self, per_output: int, function: Callable[..., Any], *arguments: Any) -> Any:
        samples = self._submit(Readings.sample, (per_output,))
        merged = self._client.submit(_merge_samples, samples, per_output, pure=False)
        task = Opaque((function, arguments))
        return self._client.submit(_call, merged, task, pure=False).result()

    def sample(self, per_output: int) -> Readings:
        return self.on_sample(per_output, Readings.sample, per_output)

    def _submit(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """Start function(readings, *arguments) on every partition, and return the futures."""
        task = Opaque((function, arguments))
        return self._client.map(_call, self._futures, [task] * len(self._futures), pure=False)


class AbsentStore:
    """Stands in for a `DaskStore` in a model that was stored without its rows, and says so."""

    def _refuse(self, *arguments: Any) -> Any:
        raise ValueError(
            "This model was fitted on Dask collections and then stored without their rows. It can "
            "predict, but this call needs the rows: fit it again."
        )

    total = apply = on_sample = sample = _refuse


def _call(readings: Readings, task: Opaque) -> Any:
    function, arguments = task.value
    return function(readings, *arguments)


def _total(readings: Readings, *arguments: Any) -> Any:
    return LocalChunks(readings, n_jobs=1).total(*arguments)


def _merge_samples(samples: list[Readings], per_output: int) -> Readings:
    return Readings.join(samples).sample(per_output)
