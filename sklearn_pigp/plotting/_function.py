"""The unknown functions that a fit has learned."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._base.types import Array
from .._operators.parsing import as_list
from .._results.function_values import function_band, function_of, read_arguments
from .._results.prediction_methods import interval_ends
from ._common import BLUE, GREY, LEGEND_STYLE, Display, mixture_of

# The points on a curve, which is several for each of the finest cells.
_N_POINTS = 600


class FunctionCurve(NamedTuple):
    """A function's `mean` and band `at` some arguments, and the range that the data `reached`."""

    at: Array
    mean: Array
    lower: Array
    upper: Array
    reached: tuple[float, float]
    argument: str


class FunctionDisplay(Display):
    """A plot of each `Unknown` function with its band. Where the data do not reach, it is shaded.

    Attributes
    ----------
    curves : dict
        By function, a named tuple of the arguments `at`, the `mean`, the band's `lower` and `upper`
        ends, the range that the data `reached`, and the text of the `argument`.
    """

    def __init__(self, curves: dict[str, FunctionCurve], level: float) -> None:
        self.curves, self._level = curves, level

    @classmethod
    def from_estimator(
        cls, estimator: Any, name: Any = None, *, at: Any = None, level: float = 0.9, ax: Any = None
    ) -> Self:
        """Draw the functions of an estimator or `Posterior`, with a panel for each.

        Parameters
        ----------
        estimator : fitted estimator or Posterior
        name : str or list of str, optional
            The functions to draw; by default all.
        at : array-like, optional
            The arguments at which to draw; by default, across each function's domain.
        level : float
            The probability that the band holds.
        ax : Axes or array of them, optional
        """
        mixture, ends = mixture_of(estimator).with_uncertainty(), interval_ends(level)
        curves = {}
        for each in as_list(name) or list(mixture.problem.description.functions) or [""]:
            function = function_of(mixture.problem, each)
            points = np.linspace(*function.domain, _N_POINTS)
            if at is not None:
                points = np.sort(read_arguments(mixture.problem, each, at).ravel())
            band = function_band(mixture, each, points, ends)
            lower, upper = band.quantiles
            curves[each] = FunctionCurve(
                points, band.mean, lower, upper, function.reached, function.argument
            )
        return cls(curves, level).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw again, on new axes or on `ax`."""
        axes = self._prepare(ax, 1, len(self.curves))
        for panel, (name, curve) in zip(axes, self.curves.items(), strict=True):
            panel.plot(curve.at, curve.mean, color=BLUE, label="estimate")
            band = {"color": BLUE, "alpha": 0.25, "linewidth": 0}
            panel.fill_between(
                curve.at, curve.lower, curve.upper, label=f"{100 * self._level:g}% band", **band
            )
            label = "beyond the data"
            for low, high in ((curve.at[0], curve.reached[0]), (curve.reached[1], curve.at[-1])):
                if low < high:
                    panel.axvspan(low, high, color=GREY, alpha=0.12, linewidth=0, label=label)
                    label = ""
            panel.set(xlabel=curve.argument, ylabel=f"{name}({curve.argument})")
            panel.set_xlim(curve.at[0], curve.at[-1])
            # Beyond the data a band may be so wide that it would flatten the curve.
            inside = (curve.reached[0] <= curve.at) & (curve.at <= curve.reached[1])
            if inside.any():
                low, high = curve.lower[inside].min(), curve.upper[inside].max()
                bottom, top = panel.get_ylim()
                panel.set_ylim(max(bottom, 1.5 * low - high / 2), min(top, 1.5 * high - low / 2))
            panel.legend(**LEGEND_STYLE)
        return self
