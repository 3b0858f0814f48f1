"""Plots of each group's own parameter values, beside those of the population."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy import special

from .._base.messages import listed
from .._base.types import Array
from .._operators.parsing import as_list
from .._parameters.pooling import GroupedSpace
from .._results.prediction_methods import interval_ends
from ._common import BLUE, LEGEND_STYLE, ORANGE, Display, as_text, mixture_of
from ._scales import Scale

# More labels than this would overlap on the tallest panel.
_MAX_LABELS = 40


class GroupsDisplay(Display):
    """A panel for each quantity that differs by group, with every group's value and interval.

    For a pooled quantity, a line marks the typical value and a band the range of a new group's.

    Attributes
    ----------
    intervals : dict of ndarray
        By quantity, the lower end, the middle and the upper end for each group: shape (3, groups).
    population : dict of ndarray
        By pooled quantity, the same three numbers for a new group.
    """

    def __init__(
        self,
        labels: Sequence[Any],
        intervals: dict[str, Array],
        population: dict[str, Array],
        level: float,
    ) -> None:
        self.intervals, self.population = intervals, population
        self._labels, self._level = labels, level

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        parameters: Sequence[str] | None = None,
        level: float = 0.9,
        ax: Any = None,
    ) -> Self:
        """Draw an estimator or `Posterior` that has groups.

        The intervals of a point estimate come from a Gaussian approximation about it.

        Parameters
        ----------
        parameters : list of str, optional
            The quantities to draw; by default, all that differ by group.
        level : float
            The probability inside each interval.
        ax : Axes or array of Axes, optional
            One for each panel, or one to divide among them.
        """
        mixture, (low, high) = mixture_of(estimator), interval_ends(level)
        problem, space = mixture.problem, mixture.problem.space
        if not isinstance(space, GroupedSpace) or not space.own:
            raise ValueError(
                "Nothing differs by group. Fit with group_column, and Pooled or ByGroup."
            )
        shares = np.array([low, 0.5, high])
        names = as_list(parameters) or list(space.own)
        if not set(names) <= set(space.own):
            raise ValueError(
                f"Choose among the quantities that differ by group: {listed(space.own)}."
            )
        values, normal = space.own_values(mixture.theta), special.ndtri(shares)[:, None, None]
        if len(values) > 1:
            ends = np.quantile(values, shares, axis=0)
        else:
            roots = problem.uncertainty_about(mixture.theta)(mixture.theta).root[:-1]
            rows = [space.inner.names.index(name) for name in space.own]
            moves = normal * np.linalg.norm(roots[:, rows], axis=2)
            with np.errstate(all="ignore"):
                ends = np.where(space.is_logged, values * np.exp(moves / values), values + moves)
        intervals, population = {}, {}
        for name in names:
            axis = space.own.index(name)
            intervals[name] = ends[:, :, axis]
            if space.is_pooled[axis]:
                typical = mixture.theta[:, [space.names.index(name)]]
                spread = mixture.theta[:, [space.names.index(f"{name}.spread")]]
                moves = spread * special.ndtri(np.linspace(0.0025, 0.9975, 200))
                new = typical * np.exp(moves) if space.is_logged[axis] else typical + moves
                population[name] = np.quantile(new, shares)
        return cls(problem.layout.groups, intervals, population, level).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw again, on new axes or on `ax`."""
        count = len(self._labels)
        height = float(np.clip(1.6 + 0.16 * count, 2.6, 7))
        axes = self._prepare(ax, 1, len(self.intervals), (3.0, height))
        rows, step = np.arange(count), -(-count // _MAX_LABELS)
        width, size = (1.2, 4) if step == 1 else (0.3, 1)
        for panel, (name, (low, middle, high)) in zip(axes, self.intervals.items(), strict=True):
            if name in self.population:
                left, typical, right = self.population[name]
                panel.axvspan(left, right, color=ORANGE, alpha=0.15, linewidth=0)
                panel.axvline(typical, color=ORANGE, label="population")
            panel.hlines(rows, low, high, color=BLUE, linewidth=width)
            panel.plot(middle, rows, "o", color=BLUE, ms=size, label=f"group, {self._level:.0%}")
            panel.set_yticks(rows[::step], map(as_text, self._labels[::step]), fontsize="small")
            panel.set(xlabel=name, ylim=(count - 0.5, -0.5))
            Scale.of(np.concatenate([low, middle, high])).apply(panel, "x")
        above: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderpad": 0}
        axes[0].legend(ncols=2, **above, **LEGEND_STYLE)
        return self
