"""Compile with Numba. Only modules that are imported on first use may import this one."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Without Numba's runtime nothing can be allocated, and no time goes into counting references.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_INNER: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}


def compiled(function: _Function) -> _Function:
    """For a function that only other compiled ones call."""
    return cast(_Function, numba.njit(function, **_INNER))


def inlined(function: _Function) -> _Function:
    """For a small one in an inner loop. Its sums may be reordered, to vectorise them."""
    options = {**_INNER, "forceinline": True, "fastmath": {"reassoc", "contract"}}
    return cast(_Function, numba.njit(function, **options))


def in_order(function: _Function) -> _Function:
    """As `inlined`, with its sums kept in order. Inlining also spares copying its records."""
    return cast(_Function, numba.njit(function, **_INNER, forceinline=True, fastmath={"contract"}))


def entry_point(function: _Function) -> _Function:
    """For one that Python calls. It is kept on disk, with all that it calls, if it can be."""
    # Numba watches only the function's own file for changes.
    function.__qualname__ += "_" + _digest(Path(inspect.getfile(function)).parent)
    dispatcher = numba.njit(function, **_OPTIONS)
    with suppress(RuntimeError, OSError):
        dispatcher.enable_caching()

    def call(*arguments: Any) -> Any:
        try:
            return dispatcher(*arguments)
        except OSError:
            # The cache could not be written, but the code is compiled by now.
            return dispatcher(*arguments)

    return cast(_Function, call)


@cache
def _digest(folder: Path) -> str:
    sources = b"".join(file.read_bytes() for file in sorted(folder.glob("*.py")))
    return hashlib.blake2b(sources, digest_size=6).hexdigest()
