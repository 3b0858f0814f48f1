"""Progress bars for a terminal or a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    title: str, unit: str, *, shown: bool, total: int | None = None, delay: float = 0
) -> Iterator[Callable[[], object]]:
    """Yield a function to call after each unit of work."""
    if not shown:
        yield no_progress
        return
    from tqdm.auto import tqdm

    with tqdm(desc=title, total=total, unit=unit, delay=delay) as bar:
        yield bar.update


def is_watched() -> bool:
    """Whether a person is likely to be looking at this process's output."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def no_progress() -> None:
    """The tick of a bar that is not shown. Unlike a lambda, it can be sent to a process."""
