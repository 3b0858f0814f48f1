"""Show progress on standard error: a bar in a terminal or a notebook, and whole lines in a pipe.

The work only adds to a counter. A background thread reads the counter at intervals and does the
drawing, so reporting progress costs the work almost nothing.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any

# Lines pile up in a log, so they are rare.
_SECONDS_PER_LINE = 10.0
# A bar is redrawn in place, often enough to look alive.
_SECONDS_PER_REDRAW = 1.0
# Work that has taken this long shows its progress unasked, if anyone is looking.
_SLOW_SECONDS = 10.0


class Progress:
    """A counter of work, to be called after each unit of it.

    This base class shows nothing, and can be sent to another process.
    """

    def __call__(self) -> None:
        pass

    def stage(self, name: str, expected: int) -> None:
        """Announce a new stage of open-ended work, and how many units it usually takes."""

    def counting(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a function so that each call of it counts as a unit of work."""
        return partial(_counted_call, self, function)


no_progress = Progress()


def _counted_call(tick: Progress, function: Callable[..., Any], *arguments: Any) -> Any:
    tick()
    return function(*arguments)


def progress_for(
    title: str, unit: str, verbose: object, total: int | None = None
) -> AbstractContextManager[Progress]:
    """Show progress at once if `verbose`, and otherwise only for slow work that is watched."""
    shown, delay = bool(verbose) or is_watched(), 0 if verbose else _SLOW_SECONDS
    return progress_bar(title, unit, shown=shown, total=total, delay=delay)


@contextmanager
def progress_bar(
    title: str, unit: str, *, shown: bool, total: int | None = None, delay: float = 0
) -> Iterator[Progress]:
    """Yield a counter whose progress appears after `delay` seconds, or never if not `shown`.

    `unit` names what is counted, and `total` is the final count if that is known in advance.
    """
    if not shown:
        yield no_progress
        return
    counter = _Counter(total)
    if is_watched():
        with _drawing_bar(counter, title, unit, delay):
            yield counter
        return

    # A bar never ends its line, so pipes and logs would hold it back until the work is over.
    def write(state: str, outlook: str = "") -> None:
        if counter.seconds >= delay and sys.stderr is not None:
            done = f"{counter.count}/{total}" if total else f"{counter.count} {unit.strip()}"
            spent = f"{counter.seconds:.0f} s" * (counter.seconds >= 1)
            line = ", ".join(filter(None, [state, done * bool(counter.count), spent, outlook]))
            # A closed pipe must not cost the fit.
            with suppress(OSError, ValueError):
                print(f"{title}: {line}", file=sys.stderr, flush=True)

    write("started")
    with _every(_SECONDS_PER_LINE, lambda: write("running", counter.outlook())):
        yield counter
    write("done")


def is_watched() -> bool:
    """Whether a person is likely to be looking at this process's output."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class _Counter(Progress):
    """Counts units of work, and times the whole and the present stage."""

    def __init__(self, total: int | None) -> None:
        self.total, self.count, self._began = total, 0, time.monotonic()
        self.stage("", total or 0)

    def __call__(self) -> None:
        self.count += 1

    def stage(self, name: str, expected: int) -> None:
        self._stage = name, expected, self.count, time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def outlook(self) -> str:
        """A phrase for the time that the present stage still needs, at its pace so far."""
        name, expected, count_before, began = self._stage
        if not (done := self.count - count_before) or not expected:
            return name
        if done >= expected:
            return f"{name} takes longer than usual" * bool(name)
        left = (time.monotonic() - began) / done * (expected - done)
        return f"about {left:.0f} s left" + f" in {name}" * bool(name)


@contextmanager
def _drawing_bar(counter: _Counter, title: str, unit: str, delay: float) -> Iterator[None]:
    """Keep a tqdm bar up to date with the counter.

    The bar is made only after `delay` seconds, which spares quick work tqdm's import and thread.
    """
    bars: list[Any] = []

    def draw() -> None:
        if counter.seconds < delay:
            return
        if not bars:
            from tqdm.auto import tqdm

            settings = {"total": counter.total, "initial": counter.count, "miniters": 0}
            bars.append(tqdm(desc=title, unit=unit, **settings))
        # With a total, the bar estimates the time left by itself.
        bars[0].set_postfix_str("" if counter.total else counter.outlook(), refresh=False)
        bars[0].update(counter.count - bars[0].n)

    draw()
    try:
        with _every(_SECONDS_PER_REDRAW, draw):
            yield
    finally:
        for bar in bars:
            counter.stage("", 0)
            draw()
            bar.close()


@contextmanager
def _every(seconds: float, action: Callable[[], object]) -> Iterator[None]:
    """Repeat an action at intervals in a background thread, until the context ends.

    It goes by the clock, since work in other processes, or one long step, does not call the
    counter.
    """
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
