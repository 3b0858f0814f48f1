"""Plots of the parameters' posterior against their priors."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from .._base.messages import listed
from .._base.types import Array
from .._operators.parsing import as_list
from .._results.posterior import Posterior
from ..priors import Prior
from ._common import BLUE, GREY, MAX_DOTS, ORANGE, Display
from ._scales import Scale


class PosteriorDisplay(Display):
    """A histogram of each parameter's posterior with its prior, and scatter plots of the pairs.

    Attributes
    ----------
    draws : dict of ndarray
        The draws shown, by parameter.
    """

    def __init__(
        self,
        draws: dict[str, Array],
        priors: dict[str, Prior],
        truth: Mapping[str, float],
        pairs: bool,
    ) -> None:
        self.draws, self._priors, self._truth, self._pairs = draws, priors, truth, pairs

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        parameters: Sequence[str] | None = None,
        truth: Mapping[str, float] | None = None,
        pairs: bool = True,
        ax: Any = None,
    ) -> Self:
        """Draw a `Posterior`, or an estimator fitted with "laplace" or "nuts".

        Parameters
        ----------
        parameters : list of str, optional
            The physical parameters by default, or all learned ones if there are none.
        truth : dict, optional
            Values to mark, by parameter, such as the true ones of simulated data.
        pairs : bool
            If False, draw only the histograms, in one row.
        ax : Axes or array of Axes, optional
            One for each panel, or one to divide among them.
        """
        posterior = getattr(estimator, "posterior_", estimator)
        if not isinstance(posterior, Posterior):
            raise ValueError(
                "There is no posterior to draw. Pass model.sample_posterior(), or fit with "
                "inference='laplace' or 'nuts'."
            )
        space = posterior._problem.space.shared
        physical = [name for name in space.learned if space.by_name[name].role == "physical"]
        names = as_list(parameters) or physical or list(space.shown)
        if not names or not set(names) <= set(space.shown):
            raise ValueError(f"Choose among the learned parameters: {listed(space.shown)}.")
        draws = {name: posterior[name].ravel() for name in names}
        return cls(draws, space.priors, truth or {}, pairs).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw again, on new axes or on `ax`."""
        names = list(self.draws)
        rows = len(names) if self._pairs else 1
        axes = self._prepare(ax, rows, len(names), (3.0, 2.6)).reshape(rows, len(names))
        for (row, column), panel in np.ndenumerate(axes):
            if not self._pairs or row == column:
                self._marginal(panel, names[column])
            elif row > column:
                self._pair(panel, names[column], names[row])
            else:
                panel.set_axis_off()
        axes[0, 0].legend(fontsize="small")
        return self

    def _limits(self, name: str) -> tuple[float, float]:
        """The ends of a parameter's axis, which take in nearly all draws and any true value."""
        ends = [*np.quantile(self.draws[name], [0.001, 0.999])]
        ends += [self._truth[name]] if name in self._truth else []
        if self._scale(name).smallest is not None and min(ends) > 0:
            return min(ends) / 2, max(ends) * 2
        margin = 0.2 * np.ptp(ends)
        return min(ends) - margin, max(ends) + margin

    def _scale(self, name: str) -> Scale:
        return Scale.of(np.quantile(self.draws[name], np.linspace(0.02, 0.98, 49)))

    def _marginal(self, ax: Any, name: str) -> None:
        limits, scale, draws = self._limits(name), self._scale(name), self.draws[name]
        edges, grid = scale.ticks(*limits, 41), scale.ticks(*limits, 400)
        is_log = scale.smallest is not None
        # On a log axis, heights are densities of the logarithm, so that areas are still shares.
        width = np.log(edges[-1] / edges[-2]) if is_log else edges[1] - edges[0]
        weights = np.full(len(draws), 1 / (len(draws) * width))
        ax.hist(draws, edges, weights=weights, color=BLUE, alpha=0.7, label="posterior")
        top, prior = 1.15 * ax.get_ylim()[1], self._priors[name].to_scipy().pdf(grid)
        ax.plot(grid, prior * (grid if is_log else 1), "--", color=GREY, label="prior")
        scale.apply(ax, "x")
        if name in self._truth:
            ax.axvline(self._truth[name], color=ORANGE, label="truth")
        ax.set(xlabel=name, xlim=limits, ylim=(0, top), yticks=[])

    def _pair(self, ax: Any, across: str, up: str) -> None:
        step = len(self.draws[up]) // MAX_DOTS + 1
        x, y = self.draws[across][::step], self.draws[up][::step]
        ax.plot(x, y, ".", color=BLUE, alpha=0.3, ms=3)
        if across in self._truth and up in self._truth:
            ax.plot(self._truth[across], self._truth[up], "X", color=ORANGE, mec="white", ms=9)
        self._scale(across).apply(ax, "x")
        self._scale(up).apply(ax, "y")
        ax.set(xlabel=across, ylabel=up, xlim=self._limits(across), ylim=self._limits(up))
