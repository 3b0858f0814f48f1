"""When two times are the same time."""

from typing import Any


def rounding_of(time: Any, elapsed: Any) -> Any:
    """How far apart two computations of one time can fall, such as 3 * (8 / 24) and 24 / 24.

    That is a few last digits of the time itself, and what summing thousands of steps does to the
    time `elapsed` since the start.
    """
    return 1e-15 * abs(time) + 4e-13 * abs(elapsed)
