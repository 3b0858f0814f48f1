"""Keep a sparse solver's rows, and sum a function over them one chunk at a time.

The solver needs only sums over the rows. So it never holds their whole covariance with the inducing
points, and does not need to know whether they are in memory or on a cluster.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from operator import add
from typing import Any, Protocol

import numpy as np

from .._base.batches import pieces
from .._base.cores import share, using_cores
from .._base.resources import keep_freed_memory, single_threaded_blas
from .._data.readings import Readings
from .._data.stores import LocalStore, Store
from .._gp.model.gp_model import Model
from .._processes.rows import Rows

# A chunk's matrices should stay in the processor's cache, but with very few rows overhead wins.
_CHUNK_ENTRIES, _MIN_CHUNK_ROWS = 2**18, 256
# Each thread gets so many chunks at a time, which bounds the results that wait to be added.
_CHUNKS_AT_ONCE = 16


class ChunkStore(Store, Protocol):
    """A `Store` of readings that can also sum a function over chunks of them."""

    def total(self, model: Model, size: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """Σ function(model, chunk, *arguments) over the noisy rows, or None if there are none.

        `size` is the number of entries that the function holds per row.
        """


class LocalChunks(LocalStore):
    """Rows in this process's memory, with chunks shared among `n_jobs` threads."""

    def __init__(self, readings: Readings, n_jobs: int | None = None) -> None:
        keep_freed_memory()
        super().__init__(readings)
        self._n_jobs = n_jobs
        self._grouped: tuple[Model, list[Rows], int, list[Rows]] | None = None

    def total(self, model: Model, size: int, function: Callable[..., Any], *arguments: Any) -> Any:
        chunks = self._chunks(model, max(_CHUNK_ENTRIES // size, _MIN_CHUNK_ROWS))

        def work(chunk: Rows) -> Any:
            with np.errstate(all="ignore"):
                return function(model, chunk, *arguments)

        with single_threaded_blas(), using_cores(self._n_jobs) as count:
            count = count if len(chunks) >= 4 else 1
            # Results are added in order, so the total does not depend on the number of threads.
            turns = pieces(len(chunks), _CHUNKS_AT_ONCE * count)
            return sum_present(r for turn in turns for r in share(work, chunks[turn], count))

    def _chunks(self, model: Model, length: int) -> list[Rows]:
        """The noisy rows, in chunks of at most `length`.

        They are the same objects as last time, so that a second pass can find what the first kept.
        """
        if self._grouped is None or self._grouped[0] is not model:
            noisy = [rows for rows in model.rows(self._readings) if not rows.exact]
            self._grouped = model, noisy, 0, []
        _, noisy, last_length, chunks = self._grouped
        if length != last_length:
            chunks = [rows[piece] for rows in noisy for piece in pieces(len(rows), length)]
            self._grouped = model, noisy, length, chunks
        return chunks


def sum_present(parts: Iterable[Any]) -> Any:
    """The sum of the parts that are not None, or None."""
    present = (part for part in parts if part is not None)
    first = next(present, None)
    return None if first is None else reduce(add, present, first)
