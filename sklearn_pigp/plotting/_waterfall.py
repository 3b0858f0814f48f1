"""The waterfall of a search's starts."""

from typing import Any, Self

import numpy as np

from .._advice.inspected import fit_of
from .._fitting.waterfall import Tuning
from ._common import BLUE, LEGEND_STYLE, ORANGE, Display


class WaterfallDisplay(Display):
    """A plot of how far below the best fit each start of the search ended, best first.

    Each plateau is a peak that several starts found. If the lowest has only one point, or there are
    no plateaus, a better fit may have been missed.

    Parameters
    ----------
    heights : array
        The log-density that each start reached. Call `plot` to draw them.
    """

    def __init__(self, heights: Any) -> None:
        self.heights = -np.sort(-np.asarray(heights, dtype=float))

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw the starts of a fit. Those from which nothing could be computed are left out.

        Parameters
        ----------
        estimator : fitted estimator
        ax : Axes, optional
        """
        if not (heights := fit_of(estimator, "estimator").heights):
            raise ValueError(
                "This fit has no starts to compare. It learns nothing, or its groups have values "
                "of their own and are searched one by one, or an earlier release stored it. Fit a "
                "single group, or fit again."
            )
        return cls(heights).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        (panel,) = self._prepare(ax, 1, 1)
        gaps, ranks = self.heights[0] - self.heights, 1 + np.arange(len(self.heights))
        is_top = gaps <= Tuning.same_height
        label = f"the best fit: {is_top.sum()} of {len(gaps)}"
        panel.plot(ranks[is_top], gaps[is_top], "o", color=ORANGE, markersize=4, label=label)
        if not is_top.all():
            panel.plot(ranks[~is_top], gaps[~is_top], "o", color=BLUE, markersize=3, label="others")
        panel.set_yscale("symlog", linthresh=1)
        panel.set_ylim(-0.1, max(1.5 * gaps.max(), 1))
        panel.locator_params(axis="x", integer=True)
        panel.set(xlabel="start, from best to worst", ylabel="log-density below the best")
        panel.legend(**LEGEND_STYLE)
        return self
