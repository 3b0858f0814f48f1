"""Limits on memory, and on the threads of BLAS, the library behind NumPy's linear algebra."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

# Where the system does not report its memory, assume that of an ordinary laptop.
_ASSUMED_MEMORY = 16 * 2**30
# For matrices with fewer rows than this, waking BLAS's threads costs more than they save.
_THREADED_ORDER = 800


def check_memory(n_floats: float, what: str, remedy: str) -> None:
    """Refuse, before allocating, work that needs more memory than the machine has."""
    needed, available = 8 * n_floats, _total_memory()
    if needed > available:
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.0f} GB of memory, but this machine has "
            f"{available / 2**30:,.0f} GB. {remedy}"
        )


def check_square(size: int) -> None:
    """Refuse a joint covariance of `size` predictions if five such matrices exceed the memory."""
    remedy = "Ask for fewer points, or use return_std."
    check_memory(5.0 * size**2, f"The joint covariance of {size:,} predictions", remedy)


@cache
def _total_memory() -> int:
    """The bytes of physical memory, or the container's limit if that is lower."""
    total = _ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


@cache
def keep_freed_memory() -> None:
    """Make glibc's allocator reuse mid-sized arrays, instead of returning each to the system.

    Memory that was returned must be faulted in again, which is slow. The size below which glibc
    keeps a block follows the largest block freed so far, so this allocates and frees a large one.
    The block is never touched, and so takes no physical memory.
    """
    np.empty(30 * 2**20, dtype=np.uint8)


class _SingleThreadedBlas:
    """A context manager that limits BLAS to one thread, and that several threads may use at once.

    All its users share one limit, since overlapping limits would restore a wrong value.
    threadpoolctl lets only the thread that set OpenBLAS's limit lift it. So if the first user
    leaves before the others, a keeper thread takes the limit over, and lifts it when the last user
    leaves.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None
        self._limit = ExitStack()
        self._keeper: Any = None

    @contextmanager
    def __call__(self, when: bool = True) -> Iterator[None]:
        if not when:
            yield
            return
        with self._lock:
            if first := self._users == 0:
                self._impose()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if first:
                    self._limit.close()
                    if self._users:
                        self._keeper = ThreadPoolExecutor(1)
                        self._keeper.submit(self._impose).result()
                elif not self._users:
                    with self._keeper:
                        self._keeper.submit(self._limit.close).result()

    def _impose(self) -> None:
        self._controller = self._controller or ThreadpoolController()
        self._limit.enter_context(self._controller.limit(limits=1, user_api="blas"))


single_threaded_blas = _SingleThreadedBlas()


@contextmanager
def evaluating(*orders: int) -> Iterator[None]:
    """A context for evaluating a model whose square matrices have these numbers of rows.

    BLAS is limited to one thread if all the matrices are small. NumPy keeps quiet about overflow
    and NaN, which a search meets all the time, and which are dealt with where they matter.
    """
    with single_threaded_blas(max(orders) < _THREADED_ORDER), np.errstate(all="ignore"):
        yield
