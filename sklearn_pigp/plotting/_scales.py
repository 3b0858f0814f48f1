"""Log axes for values that span many decades."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.messages import check_choice
from .._base.types import Array

# Values need a log axis if they span this ratio, and a linear one would crowd a sixth of them
# into this share of its length.
_WIDE_RATIO, _CROWDED_SHARE = 100.0, 0.01


@dataclass(frozen=True)
class Scale:
    """The scale of an axis: linear if `smallest` is None, and otherwise logarithmic.

    `smallest` is the least positive value to show. If the values also reach zero or below
    (`has_zero`), the axis has a linear strip around zero.
    """

    smallest: float | None = None
    has_zero: bool = False

    @classmethod
    def of(cls, values: Array, setting: str = "auto", name: str = "scale") -> "Scale":
        """The scale that suits some values, under the user's `setting` of the argument `name`."""
        check_choice(name, setting, ("auto", "linear", "log"))
        values = values[np.isfinite(values)]
        positive = np.unique(values[values > 0])
        if setting == "auto":
            is_wide = len(positive) > 2 and positive[-1] > _WIDE_RATIO * positive[0]
            is_crowded = is_wide and np.quantile(positive, 1 / 6) < _CROWDED_SHARE * positive[-1]
            setting = "log" if is_crowded and values.min() >= 0 else "linear"
        if setting == "log" and not len(positive):
            raise ValueError(f'{name}="log" needs positive values. Use "linear".')
        return cls(float(positive[0]), bool(values.min() <= 0)) if setting == "log" else cls()

    def ticks(self, low: float, high: float, count: int) -> Array:
        """Points that are evenly spread along the axis."""
        if self.smallest is None:
            return np.linspace(low, high, count)
        if not self.has_zero:
            return np.geomspace(low if low > 0 else self.smallest / 2, high, count)
        first, last = np.arcsinh(np.array([low, high]) / self.smallest)
        return np.clip(self.smallest * np.sinh(np.linspace(first, last, count)), low, high)

    def apply(self, ax: Any, axis: str) -> None:
        """Give this scale to the "x" or "y" axis of `ax`."""
        set_scale = ax.set_xscale if axis == "x" else ax.set_yscale
        if self.smallest is not None and self.has_zero:
            set_scale("symlog", linthresh=10 ** np.floor(np.log10(self.smallest)), linscale=0.5)
        elif self.smallest is not None:
            set_scale("log")
