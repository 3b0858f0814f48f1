"""Decorators that compile functions with Numba, and keep the machine code on disk.

Importing Numba is slow, so only modules that are themselves imported on first use may import this
one. Compiled functions release the GIL, divide by zero as NumPy does, and cannot allocate arrays.
"""

import hashlib
import inspect
import re
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core.compiler import Compiler
from numba.extending import intrinsic

from .by_reference import is_plain

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Without Numba's runtime nothing can be allocated, and no time goes into counting references.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_INNER: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
_RELATIVE_IMPORT = re.compile(r"^ *from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# A thread that waits for the compiler looks for Ctrl-C this often, which feels immediate.
_SECONDS_PER_LOOK = 0.1
# An event for each thread that is waiting for the compiler.
_WAITING: set[threading.Event] = set()
# What a function's stand-in returns. Each has a scope of its own, with another value for this.
_RESULT = None


def compiled(function: _Function) -> _Function:
    """Compile a function that only other compiled functions call."""
    # Left unset, it would be inherited from whichever caller is compiled first.
    return _inner(function, forceinline=False)


def inlined(function: _Function) -> _Function:
    """Compile a small function into its callers. Its sums may be reordered, to vectorise them."""
    return _inner(function, forceinline=True, fastmath={"reassoc", "contract"})


def in_order(function: _Function) -> _Function:
    """Compile a function into its callers, keeping the order of its sums."""
    return _inner(function, forceinline=True, fastmath={"contract"})


def unless_plain(result: Any = None) -> Callable[[_Function], _Function]:
    """Mark a function, beneath its other decorator, as one that simple tasks never need.

    If it is given a reference to a record whose class `is_plain`, it just returns this `result`.
    Nothing that it would call is compiled then, so such a task waits far less for the compiler.
    """

    def mark(function: Any) -> Any:
        code = function.__code__
        arguments = code.co_varnames[: code.co_argcount]
        sizes: dict[str, Any] = {"co_argcount": len(arguments), "co_nlocals": len(arguments)}
        same_arguments = (lambda: _RESULT).__code__.replace(co_varnames=arguments, **sizes)
        scope = {"_RESULT": result, "__name__": function.__module__}
        function.stand_in = FunctionType(same_arguments, scope)
        return function

    return mark


@intrinsic
def _call_back(typing_context: Any, address: Any, number: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in arguments[1:]])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return numba.void(numba.int64, numba.float64, numba.int64), generate


# Calls the C function void(double, int64) at an address. Unlike a ctypes object, an address can be
# kept in an array, and code that calls one can be cached on disk.
call_back = cast(Callable[[int, float, int], None], _call_back)


class _OnlyForLinking(Compiler):
    """Numba's pipeline, without the optimised machine code that only a call from Python would use.

    Numba would optimise and assemble each function together with all that it calls, and so the
    innermost ones once for every level above them. This leaves that to the entry point alone.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        context = self.state.targetctx
        library = context.codegen().create_library("inner")
        # These hooks are private to Numba. Without them, compiling is only slower.
        if hasattr(library, "_finalize_final_module") and hasattr(context, "get_executable"):
            library._optimize_final_module = lambda: None
            library._finalize_final_module = partial(setattr, library, "_finalized", True)
            # Numba knows a compiled function by its executable, for which any new built-in serves.
            self.state.targetctx = context.subtarget(get_executable=lambda *_: [].append)
            self.state.library = library
            if not self.state.flags.forceinline:
                library.add_ir_module = partial(_add_outlined, library.add_ir_module)

    def compile_extra(self, function: Any) -> Any:
        if any(map(is_plain, self.state.args)):
            function = getattr(function, "stand_in", function)
        return super().compile_extra(function)


def _add_outlined(add: Callable[[Any], None], module: Any) -> None:
    """Keep a function out of its callers, since the optimiser's time soars with their size."""
    for function in module.functions:
        if not function.is_declaration and "alwaysinline" not in function.attributes:
            function.attributes.add("noinline")
    add(module)


def _inner(function: _Function, **options: Any) -> _Function:
    """Compile a function once for each set of types, not again for each constant passed to it."""
    dispatcher: Any = numba.njit(function, pipeline_class=_OnlyForLinking, **_INNER, **options)
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda types, named: template_for(
        tuple(map(numba.types.unliteral, types)), named
    )
    return cast(_Function, dispatcher)


def entry_point(function: _Function) -> _Function:
    """Compile a function that Python calls, and cache it on disk with everything that it calls.

    If the cache is damaged it is cleared, and if it still cannot be used the function is compiled
    without it. Ctrl-C interrupts the wait for the compiler.
    """
    # Numba watches only the function's own file for changes.
    function.__qualname__ += "_" + _digest(Path(inspect.getfile(function)))
    dispatcher: Any = numba.njit(function, **_OPTIONS)
    without_disk = dispatcher._cache
    with suppress(RuntimeError, OSError):
        dispatcher.enable_caching()
    load_or_compile = dispatcher.compile

    def despite_the_cache(signature: Any) -> Any:
        try:
            return load_or_compile(signature)
        except Exception:
            # A file cut short by a crash or a full disk can raise anything as it is unpickled.
            with suppress(OSError):
                dispatcher._cache.flush()
                return load_or_compile(signature)
        dispatcher._cache = without_disk
        return load_or_compile(signature)

    dispatcher.compile = partial(_interruptibly, despite_the_cache)
    return cast(_Function, dispatcher)


def _interruptibly(work: Callable[[Any], Any], signature: Any) -> Any:
    """Call `work(signature)` in another thread, since LLVM delays Ctrl-C or swallows it.

    After an interrupt the other thread carries on, so a second attempt has less to wait for.
    """
    outcome: Future[Any] = Future()
    abandoned = threading.Event()

    def finish() -> None:
        try:
            outcome.set_result(work(signature))
        except BaseException as error:
            outcome.set_exception(error)

    _WAITING.add(abandoned)
    try:
        threading.Thread(target=finish, daemon=True).start()
        while not wait([outcome], _SECONDS_PER_LOOK).done:
            if abandoned.is_set():
                raise KeyboardInterrupt
    except KeyboardInterrupt:
        # Only the main thread receives Ctrl-C, and it is about to wait for its helper threads.
        for other in list(_WAITING):
            other.set()
        raise
    finally:
        _WAITING.discard(abandoned)
    return outcome.result()


def _digest(file: Path) -> str:
    """A hash of a file and of all that it imports from this package, however indirectly."""
    seen, pending = set[Path](), [file]
    while pending:
        if (each := pending.pop()) not in seen:
            seen.add(each)
            pending += _imported_by(each)
    sources = b"".join(each.read_bytes() for each in sorted(seen))
    return hashlib.blake2b(sources, digest_size=6).hexdigest()


@cache
def _imported_by(file: Path) -> list[Path]:
    """The files that a file names in its relative imports."""
    candidates = []
    for dots, module, names in _RELATIVE_IMPORT.findall(file.read_text(encoding="utf-8")):
        target = file.parents[len(dots) - 1].joinpath(*module.split("."))
        candidates += [target.with_suffix(".py"), target / "__init__.py"]
        candidates += [target / f"{name}.py" for name in re.findall(r"\w+", names)]
    return [candidate for candidate in candidates if candidate.is_file()]
