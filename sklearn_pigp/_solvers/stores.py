"""Where a sparse solver's rows live. A store sums a function over its chunks."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from operator import add
from typing import Any, Protocol

import numpy as np
from joblib import effective_n_jobs

from .._base.batches import pieces
from .._base.resources import keep_freed_memory, single_threaded_blas
from .._data.readings import Readings
from .._gp.model import Model
from .._gp.rows import Rows

_CHUNK_ENTRIES = 2**18
_MIN_CHUNK_ROWS = 256


class Store(Protocol):
    def total(self, model: Model, size: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """Σ function(model, chunk, *arguments) over the noisy rows, or None if there are none.

        `size` is the number of entries that the function holds per row.
        """

    def apply(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """function(readings, *arguments) for each partition, computed where it lives."""

    def on_sample(self, per_output: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """function(sample, *arguments), computed where the rows live."""

    def sample(self, per_output: int) -> Readings: ...


class LocalStore:
    """Rows in this process's memory, with chunks shared among `n_jobs` threads."""

    def __init__(self, readings: Readings, n_jobs: int | None = None) -> None:
        keep_freed_memory()
        self._readings, self._n_threads = readings, effective_n_jobs(n_jobs or 1)
        self._grouped: tuple[Model, list[Rows]] | None = None

    def total(self, model: Model, size: int, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._grouped is None or self._grouped[0] is not model:
            self._grouped = model, [rows for rows in model.rows(self._readings) if not rows.exact]
        length = max(_CHUNK_ENTRIES // size, _MIN_CHUNK_ROWS)
        chunks = [
            rows if len(rows) <= length else rows[piece]
            for rows in self._grouped[1]
            for piece in pieces(len(rows), length)
        ]

        def work(chunk: Rows) -> Any:
            with np.errstate(all="ignore"):
                return function(model, chunk, *arguments)

        with single_threaded_blas():
            if self._n_threads == 1 or len(chunks) < 4:
                return sum_present(map(work, chunks))
            # Results are added in order, so the total does not depend on the number of threads.
            with ThreadPoolExecutor(self._n_threads) as pool:
                return sum_present(pool.map(work, chunks))

    def apply(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [function(self._readings, *arguments)]

    def on_sample(self, per_output: int, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(self._readings.sample(per_output), *arguments)

    def sample(self, per_output: int) -> Readings:
        fits = np.bincount(self._readings.outputs).max() <= per_output
        return self._readings if fits else self._readings.sample(per_output)


def sum_present(parts: Iterable[Any]) -> Any:
    """The sum of the parts that are not None, or None."""
    present = (part for part in parts if part is not None)
    first = next(present, None)
    return None if first is None else reduce(add, present, first)
