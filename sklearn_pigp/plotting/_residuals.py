"""Leave-one-out residuals."""

from typing import Any, Self

import numpy as np

from .._base.resources import evaluating
from .._base.types import Array
from ._common import BLUE, GREY, Display, input_index, input_label, mixture_of
from ._scales import Scale


class ResidualsDisplay(Display):
    """A plot of each reading's error when it is predicted from all the other readings.

    The errors are in standard deviations. Under a sound model they show no pattern, and nine in
    ten lie inside the grey band.

    Attributes
    ----------
    residuals : dict
        By output, the input's values and the standardised residuals.
    """

    def __init__(self, residuals: dict[str, tuple[Array, Array]], xlabel: str) -> None:
        self.residuals, self._xlabel = residuals, xlabel

    @classmethod
    def from_estimator(cls, estimator: Any, *, along: str | None = None, ax: Any = None) -> Self:
        """Draw the residuals of an estimator or `Posterior`, against the input `along`.

        That is the first input by default. There is a panel for each output, unless its readings
        are exact or `given`. A posterior is represented by its median.
        """
        mixture = mixture_of(estimator)
        problem, index = mixture.problem, input_index(mixture.problem, along)
        with evaluating(problem.size):
            parts = problem.leave_one_out(np.median(mixture.theta, axis=0)[None])
        if not parts:
            raise ValueError("Every reading is exact or `given`, so none has a residual.")
        residuals = {p.output: (p.readings.points[:, index], p.scores[0]) for p in parts}
        return cls(residuals, input_label(problem, index)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw again, on new axes or on `ax`."""
        axes = self._prepare(ax, 1, len(self.residuals))
        for panel, (output, (x, scores)) in zip(axes, self.residuals.items(), strict=True):
            panel.axhspan(-1.645, 1.645, color=GREY, alpha=0.15, linewidth=0)
            panel.axhline(0, color=GREY, linewidth=0.8)
            panel.plot(x, scores, ".", color=BLUE, markersize=6 if len(x) < 300 else 2)
            panel.set(xlabel=self._xlabel, ylabel=f"left-out residual of {output} (sd)")
            Scale.of(x).apply(panel, "x")
        return self
