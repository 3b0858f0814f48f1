"""The tolerance within which two times count as the same instant."""

from typing import Any


def rounding_of(time: Any, elapsed: Any) -> Any:
    """How far apart two computations of one time can fall, such as 3 * (8 / 24) and 24 / 24.

    The first term allows for the last few digits of the time itself. The second allows for the
    error of summing thousands of steps, which grows with the time `elapsed` since the start.
    """
    return 1e-15 * abs(time) + 4e-13 * abs(elapsed)
