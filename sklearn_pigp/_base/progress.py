"""Progress on standard error: a bar in a terminal or a notebook, and whole lines in a pipe."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_SECONDS_PER_LINE = 10.0
_SECONDS_PER_REDRAW = 1.0


@contextmanager
def progress_bar(
    title: str, unit: str, *, shown: bool, total: int | None = None, delay: float = 0
) -> Iterator[Callable[[], object]]:
    """Yield a function to call after each unit of work. Nothing shows for `delay` seconds."""
    if not shown:
        yield no_progress
    elif is_watched():
        from tqdm.auto import tqdm

        with (
            tqdm(desc=title, total=total, unit=unit, delay=delay, miniters=0) as bar,
            _every(_SECONDS_PER_REDRAW, lambda: bar.update(0)),
        ):
            yield bar.update
    else:
        lines = _Lines(title, unit.strip(), total, delay)
        lines.write("started")
        with _every(_SECONDS_PER_LINE, lambda: lines.write("running")):
            yield lines.tick
        lines.write("done")


def is_watched() -> bool:
    """Whether a person is likely to be looking at this process's output."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def no_progress() -> None:
    """The tick of a bar that is not shown. Unlike a lambda, it can be sent to a process."""


class _Lines:
    """A bar never ends its line, so pipes and logs hold it back until the work is over."""

    def __init__(self, title: str, unit: str, total: int | None, delay: float) -> None:
        self._title, self._unit, self._total, self._delay = title, unit, total, delay
        self._count, self._began = 0, time.monotonic()

    def tick(self) -> None:
        self._count += 1

    def write(self, state: str) -> None:
        seconds = time.monotonic() - self._began
        if seconds < self._delay or sys.stderr is None:
            return
        done = f"{self._count}/{self._total}" if self._total else f"{self._count} {self._unit}"
        line = f"{self._title}: {state}" + (f", {done}" if self._count else "")
        # A closed pipe must not cost the fit.
        with suppress(OSError, ValueError):
            print(
                line + (f", {seconds:.0f} s" if seconds >= 1 else ""), file=sys.stderr, flush=True
            )


@contextmanager
def _every(seconds: float, action: Callable[[], object]) -> Iterator[None]:
    """Act by the clock, since work in other processes, or one long step, brings no ticks."""
    over = threading.Event()

    def repeat() -> None:
        while not over.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
