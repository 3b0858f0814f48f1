"""How high each start of a search got. If only one reached the best fit, a better may remain."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._base.finding import Finding
from .._base.types import Array
from .._inference.optimize import Mode


class Tuning:
    # Climbs that end within this log-density of each other have found equally good fits.
    same_height = 0.25


def as_start(point: Array) -> Mode:
    """A mode to climb from, which remembers where it began."""
    return Mode(point, -np.inf, origins=frozenset([point.tobytes()]))


def descended(ends: Sequence[Mode], starts: Sequence[Mode]) -> list[Mode]:
    """The ends of some climbs, each with the origins of its start."""
    return [replace(end, origins=start.origins) for end, start in zip(ends, starts, strict=True)]


@dataclass
class Waterfall:
    """The record of a fit's last search. One that `is_wary` doubts a best fit found only once."""

    is_wary: bool = False
    _heights: dict[bytes, float] = field(default_factory=dict)

    def record(self, modes: Sequence[Mode], *, is_wary: bool = False) -> None:
        """Replace the record by these modes. A start that led to several counts at the highest."""
        lowest_first = sorted(modes, key=lambda mode: mode.value)
        self._heights = {origin: mode.value for mode in lowest_first for origin in mode.origins}
        self.is_wary = is_wary

    @property
    def heights(self) -> list[float]:
        """The log-density that each start reached, highest first."""
        return sorted(self._heights.values(), reverse=True)

    @property
    def n_at_top(self) -> int:
        heights = self.heights
        return sum(each >= heights[0] - Tuning.same_height for each in heights)

    def doubts(self) -> list[Finding]:
        if not self.is_wary or self.n_at_top != 1 or len(heights := self.heights) < 2:
            return []
        message = (
            f"The best fit was found from only one of {len(heights)} starts, and the next best is "
            f"{heights[0] - heights[1]:.3g} lower in log-density, so a better fit may have been "
            f"missed. Try n_restarts_optimizer={4 * len(heights)}, or narrow the priors. "
            "plotting.WaterfallDisplay shows where the starts ended."
        )
        return [Finding("convergence", (), message)]
