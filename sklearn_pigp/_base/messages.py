"""Wording and delivery of errors and warnings."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent.parent)
_HELD: ContextVar[list[str] | None] = ContextVar("held", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep inside the package the cause was found."""
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect this thread's calls of `warn` in a list, and leave Python's filters alone."""
    token = _HELD.set(held := list[str]())
    try:
        yield held
    finally:
        _HELD.reset(token)


def listed(names: Iterable[object], most: int = 12) -> str:
    """Quote names and join them with commas. Of a long list, only the first few are named."""
    quoted = [repr(name) for name in names]
    if len(quoted) > most:
        return f"{', '.join(quoted[: most - 2])} and {len(quoted) - most + 2} more"
    return ", ".join(quoted) or "none"


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence to append to an error, offering the closest known name; "" if none is close."""
    by_folded = {option.casefold(): option for option in known}
    close = difflib.get_close_matches(str(name).casefold()[:100], by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def check_choice(setting: str, value: object, options: Iterable[str]) -> None:
    """Refuse a value that is not one of the options."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{setting} must be one of {listed(options)}, not {value!r}.")


def check_count(setting: str, value: object, minimum: int, *, auto: bool = False) -> None:
    """Refuse a value that is not a whole number of at least `minimum`, or "auto" if allowed."""
    if auto and isinstance(value, str) and value == "auto":
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        alternative = ' or "auto"' if auto else ""
        raise ValueError(
            f"{setting} must be a whole number of at least {minimum}{alternative}, not {value!r}."
        )
