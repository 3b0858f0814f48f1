"""Share work that releases the GIL among threads. How it is shared never changes a result."""

import multiprocessing
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from joblib import cpu_count, effective_n_jobs
from joblib.parallel import get_active_backend

from .batches import pieces

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Seconds of work that are worth waking a thread, and that may pass without a chance to interrupt.
_WORTH_A_THREAD, _UNINTERRUPTED = 2e-4, 0.3

_CREW: ContextVar[tuple[int, Any]] = ContextVar("crew", default=(1, None))
_cpu_count = cache(cpu_count)


def count_threads(n_jobs: int | None) -> int:
    """A number means what it does in scikit-learn. None takes the cores that no caller has."""
    if n_jobs is not None:
        return int(effective_n_jobs(n_jobs))
    backend, configured = get_active_backend()
    is_child = multiprocessing.parent_process() is not None
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or (is_child and not backend.nesting_level):
        return 1
    # joblib tells each of its processes its share of the cores in this variable.
    variable = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    allowed = int(variable) if variable.isdecimal() else None
    if backend.nesting_level:
        wanted = allowed or 1
    else:
        wanted = effective_n_jobs(configured) if configured else allowed or _cpu_count()
    return int(min(wanted, _cpu_count()))


@contextmanager
def using_cores(n_jobs: int | None) -> Iterator[int]:
    """Threads for `share`, started on demand and gone afterwards. An outer context has its way."""
    count, pool = _CREW.get()
    if pool is not None:
        yield count
        return
    count = count_threads(n_jobs)
    with ThreadPoolExecutor(max(count - 1, 1)) as pool:
        token = _CREW.set((count, pool))
        try:
            yield count
        finally:
            _CREW.reset(token)


def share(
    function: Callable[[_Item], _Result], items: Sequence[_Item], n_threads: int
) -> list[_Result]:
    """The function of each item, in order. This thread works too."""
    count, pool = _CREW.get()
    results: list[Any] = [None] * len(items)
    turns = enumerate(items)

    def work() -> None:
        try:
            for index, item in turns:
                results[index] = function(item)
        finally:
            # After an error or Ctrl-C, leave the others nothing new to start.
            deque(turns, maxlen=0)

    helpers = [pool.submit(work) for _ in range(min(n_threads, count, len(items)) - 1)]
    try:
        work()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results


class Splitter:
    """Cuts a batch of members and runs into parts, going by how long the last batch took."""

    def __init__(self) -> None:
        self._seconds = 1e-2

    def __call__(
        self, work: Callable[[slice, slice], None], n_members: int, n_runs: int = 1
    ) -> None:
        total = n_members * n_runs
        n_threads = max(min(_CREW.get()[0], int(self._seconds * total / _WORTH_A_THREAD)), 1)
        size = max(min(int(_UNINTERRUPTED / self._seconds), -(-total // n_threads)), 1)
        parts = [(m, r) for m in pieces(n_members, size // n_runs) for r in pieces(n_runs, size)]

        def timed(part: tuple[slice, slice]) -> float:
            started = time.perf_counter()
            work(*part)
            return time.perf_counter() - started

        self._seconds = sum(share(timed, parts, n_threads)) / max(total, 1) + 1e-7
