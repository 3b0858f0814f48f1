"""Share work that releases Python's global interpreter lock (GIL) among threads.

`using_cores` opens a pool of threads, and `share` and `Splitter` hand work to it. Outside such a
context all work stays in the calling thread. How the work is shared never changes a result.
"""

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
from joblib.parallel import BACKENDS, get_active_backend

from .batches import pieces

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Waking a thread for fewer seconds of work than this costs more than it saves.
_WORTH_A_THREAD = 2e-4
# Compiled code cannot be interrupted, so one part should take no more seconds than this.
_LONGEST_PART = 0.3

# The number of threads, and the pool that holds all of them but the caller.
_THREADS: ContextVar[tuple[int, Any]] = ContextVar("threads", default=(1, None))
_cpu_count = cache(cpu_count)
# With these, threads in this process are the faster way to use the machine.
_LOCAL_BACKENDS = tuple(
    BACKENDS[n] for n in ("loky", "multiprocessing", "threading", "sequential") if n in BACKENDS
)


def count_threads(n_jobs: int | None) -> int:
    """The number of threads to use. A number in `n_jobs` means what it does in scikit-learn.

    `None` takes every core, unless joblib's settings or `OMP_NUM_THREADS` allow fewer. Inside
    someone else's thread or process it takes one core, or the share that joblib has given to that
    process.
    """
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


def remote_workers() -> int:
    """How many workers joblib has, if the user has given it a backend such as Dask's; else 0."""
    backend, configured = get_active_backend()
    if isinstance(backend, _LOCAL_BACKENDS) or backend.nesting_level:
        return 0
    return int(effective_n_jobs(configured or -1))


@contextmanager
def using_cores(n_jobs: int | None) -> Iterator[int]:
    """Provide threads for `share`, and yield their number.

    The threads start on demand and end with the context. A nested context ignores its `n_jobs`, and
    uses the threads of the outer one.
    """
    count, pool = _THREADS.get()
    if pool is not None:
        yield count
        return
    count = count_threads(n_jobs)
    with ThreadPoolExecutor(max(count - 1, 1)) as pool:
        token = _THREADS.set((count, pool))
        try:
            yield count
        finally:
            _THREADS.reset(token)


def share(
    function: Callable[[_Item], _Result], items: Sequence[_Item], n_threads: int
) -> list[_Result]:
    """Apply a function to each item on up to `n_threads` threads, and list the results in order.

    The calling thread is one of them. Each thread takes the next item as soon as it is free.
    """
    count, pool = _THREADS.get()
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
    """Cuts repeated work into parts, and shares the parts among threads.

    The work is a grid: a batch of parameter vectors (its members) by runs. The time that the last
    call took decides how many threads are worth waking, and how large a part may be while Ctrl-C
    still responds promptly.
    """

    def __init__(self) -> None:
        # For one member and one run. The first guess is slow, so that the first parts are small.
        self._seconds = 1e-2

    def __call__(
        self, work: Callable[[slice, slice], None], n_members: int, n_runs: int = 1
    ) -> None:
        """Call `work(members, runs)` on pairs of slices that together cover the grid once."""
        total = n_members * n_runs
        n_threads = max(min(_THREADS.get()[0], int(self._seconds * total / _WORTH_A_THREAD)), 1)
        size = max(min(int(_LONGEST_PART / self._seconds), -(-total // n_threads)), 1)
        if size >= total > 0:
            # Small work is repeated often, and sharing it out would take longer than doing it.
            started = time.perf_counter()
            work(slice(0, n_members), slice(0, n_runs))
            self._seconds = (time.perf_counter() - started) / total + 1e-7
            return
        parts = [(m, r) for m in pieces(n_members, size // n_runs) for r in pieces(n_runs, size)]

        def timed(part: tuple[slice, slice]) -> float:
            started = time.perf_counter()
            work(*part)
            return time.perf_counter() - started

        self._seconds = sum(share(timed, parts, n_threads)) / max(total, 1) + 1e-7
