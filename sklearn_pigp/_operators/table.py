"""The public class for a known function that is given by its values at some points."""

from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._autodiff.piecewise import Piecewise
from .._base.messages import check_choice
from .._base.settings import Configurable
from .._base.types import Array

# An integrator lands on every point that it passes, and the whole table is stored with the model.
MAX_POINTS = 100_000
# A longer table is shown by its length and range, so that an estimator's repr stays readable.
_SHOWN_POINTS = 10


class Table(Configurable):
    """A known function of one value, such as a calibration curve, for an operator's `functions`.

    Outside its points it keeps its end values, and `fit` warns if the solution goes there.

    Parameters
    ----------
    x, y : array-like
        At least two points. x must be strictly increasing, and all values finite.
    kind : {"linear", "cubic"}
        Straight lines between the points, or a smooth curve that is monotone between each pair of
        them and so never overshoots (SciPy's `PchipInterpolator`).

    Examples
    --------
    >>> float(Table([0, 1, 3], [3.0, 3.5, 4.5])(2))
    4.0
    """

    def __init__(self, x: Any, y: Any, kind: str = "linear") -> None:
        self.x = x
        self.y = y
        self.kind = kind
        self._curve()

    def __call__(self, x: Any) -> Any:
        """Return the function's values at x, a number or an array."""
        return self._curve().fun(np.asarray(x, dtype=float))

    def __repr__(self) -> str:
        x, y = self._points()
        if len(x) > _SHOWN_POINTS:
            return f"Table(<{len(x)} points from {x[0]:g} to {x[-1]:g}>, kind={self.kind!r})"
        return f"Table({x.tolist()}, {y.tolist()}, kind={self.kind!r})"

    def __getstate__(self) -> dict[str, Any]:
        # pandas does not promise to read its old pickles.
        return dict(zip(("x", "y", "kind"), (*self._points(), self.kind), strict=True))

    def _points(self) -> tuple[Array, Array]:
        x, y = _column("x", self.x), _column("y", self.y)
        if len(x) != len(y) or not 2 <= len(x) <= MAX_POINTS:
            raise ValueError(
                f"A Table needs as many x as y, from 2 to {MAX_POINTS:,} of each, but it has "
                f"{len(x):,} and {len(y):,}."
            )
        for at in np.flatnonzero(np.diff(x) <= 0)[:1]:
            raise ValueError(
                f"A Table's x must be sorted and strictly increasing, but {x[at]:g} is followed by "
                f"{x[at + 1]:g} at position {at + 1}. Sort the points, and keep one for each x."
            )
        return x, y

    def _curve(self) -> Piecewise:
        check_choice("The kind of a Table", self.kind, ("linear", "cubic"))
        x, y = self._points()
        slopes = PchipInterpolator(x, y)(x, 1) if self.kind == "cubic" else None
        return Piecewise.through(x, y, slopes)


def _column(name: str, values: Any) -> Array:
    """One of a table's two columns as finite floats."""
    try:
        # NumPy would turn times into counts of whatever unit they have.
        is_real = np.asarray(values).dtype.kind not in "mMc"
        numbers: Any = np.ma.filled(np.ma.array(values, dtype=float), np.nan) if is_real else None
    except (TypeError, ValueError):
        numbers = None
    if numbers is None or numbers.ndim != 1:
        raise ValueError(f"A Table's {name} must be one column of plain numbers. Convert it first.")
    for at in np.flatnonzero(~np.isfinite(numbers))[:1]:
        fault = "NaN" if np.isnan(numbers[at]) else "infinity"
        raise ValueError(f"A Table's {name} holds {fault} at position {at}. Drop that point.")
    return np.array(numbers)
