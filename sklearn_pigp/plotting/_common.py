"""Colours, axes and access to a fit, for all displays."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from .._base.messages import listed
from .._base.types import Array
from .._data.groups import group_number
from .._data.names import output_index
from .._operators.parsing import as_list
from .._problem.problem import Problem
from .._results.mixture import Mixture
from .._results.prediction_methods import PredictionMethods
from ._scales import Scale

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#555555"
COLOURS = (BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", "#56B4E9")
LEGEND_STYLE: dict[str, Any] = {"fontsize": "small", "frameon": False, "columnspacing": 1}
# More dots than this only hide each other, and slow the drawing.
MAX_DOTS = 2000
# With fewer readings at each place, on average, the places are scattered and not fixed sensors.
_READINGS_PER_SENSOR = 3
# A display's share of work, in multiply-adds: a second or two.
_WORK = 3.2e10
# A covariance costs about as much to evaluate as this many multiply-adds.
_WORK_PER_COVARIANCE = 400
# Fewer draws could not stand for a posterior's spread, however much each costs.
_FEWEST_DRAWS = 16
# The number of characters that fit above a panel.
_TITLE_WIDTH = 32


class Display:
    """Base class of the displays. After `plot`, `figure_` is the figure and `axes_` its axes."""

    figure_: Any
    axes_: Array

    def _prepare(
        self, ax: Any, rows: int, columns: int, size: tuple[float, float] = (4.8, 3.4)
    ) -> Array:
        """Axes in a grid: new ones, the user's own, or the user's single one divided up.

        An empty figure is sized and filled, and then pyplot never hears of it.
        """
        from matplotlib.axes import Axes
        from matplotlib.figure import Figure

        inches = size[0] * columns, size[1] * rows
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.figure(figsize=inches, layout="constrained")
        if isinstance(ax, Figure):
            ax.set_size_inches(inches)
            axes = ax.subplots(rows, columns, squeeze=False)
        elif isinstance(ax, Axes) and rows * columns > 1:
            ax.set_axis_off()
            place: Any = ax.get_subplotspec()
            cells = place.subgridspec(rows, columns)
            axes = np.array([ax.figure.add_subplot(cell) for cell in cells])
        else:
            axes = np.array(ax, dtype=object)
        if axes.size != rows * columns:
            raise ValueError(
                f"This plot needs {rows * columns} axes, or one to divide, not {axes.size}."
            )
        self.axes_ = axes.reshape(rows, columns) if rows > 1 else axes.ravel()
        self.figure_ = axes.flat[0].figure
        return self.axes_


def mixture_of(estimator: Any) -> Mixture:
    """The problem and the parameter vectors with which an estimator or `Posterior` predicts."""
    if not isinstance(estimator, PredictionMethods):
        raise ValueError(
            f"Expected a fitted estimator or a Posterior, not {type(estimator).__name__}. From a "
            "pipeline pass its last step, and from a search its best_estimator_."
        )
    return estimator._mixture_for(None)


def affordable(mixture: Mixture, n_values: int) -> Mixture:
    """The mixture with as many draws as can predict `n_values` while the user waits."""
    size, n_rows = mixture.problem.size, mixture.problem.summary.n_rows
    per_draw = size * (n_rows + n_values) * (size + _WORK_PER_COVARIANCE)
    return mixture.thinned(max(int(_WORK / max(per_draw, 1)), _FEWEST_DRAWS))


def chosen_outputs(problem: Problem, outputs: Any) -> list[int]:
    """Positions of the named outputs; by default, of the measured ones."""
    if outputs is None:
        return [int(index) for index in np.flatnonzero(problem.summary.count)]
    return [output_index(name, problem.layout.outputs) for name in as_list(outputs)]


def chosen_groups(problem: Problem, groups: Any, count: int) -> list[int]:
    """Positions of the labelled groups; by default, of at most `count` spread over them all."""
    labels = problem.layout.groups
    if groups is None:
        return _spread_over(max(len(labels), 1), count).tolist()
    numbers = [group_number(labels, label) for label in as_list(groups)]
    if None in numbers:
        raise ValueError(f"Choose among the fit's groups: {listed(labels)}.")
    return cast(list[int], numbers)


def _spread_over(length: int, count: int) -> Array:
    """At most `count` distinct positions, spread evenly over a sequence of this length."""
    return np.unique(np.linspace(0, length - 1, count).round().astype(int))


def one_group(estimator: Any, group: Any) -> Mixture:
    """The mixture of the labelled group; by default of the first, or of a whole ungrouped fit."""
    mixture = mixture_of(estimator)
    return mixture.one_group(chosen_groups(mixture.problem, group, 1)[0])


def input_index(problem: Problem, name: str | None, default: int = 0) -> int:
    """The position of the named input, or `default` if no name is given."""
    inputs = problem.layout.inputs
    if name is not None and name not in inputs:
        raise ValueError(f"{name!r} is not an input; the inputs are {listed(inputs)}.")
    return default if name is None else inputs.index(name)


def input_label(problem: Problem, index: int) -> str:
    """An input's name for an axis, with its origin if it was given as dates."""
    name = problem.layout.inputs[index]
    origin = problem.layout.origins.get(name)
    return as_text(f"{name} (s from {origin})" if origin else name)


def as_text(label: object) -> str:
    """A user's label, with any dollar signs kept from starting one of Matplotlib's formulas."""
    return str(label).replace("$", r"\$")


def _input_scale(problem: Problem, index: int, setting: str) -> Scale:
    """The scale that suits the readings' places in an input, or the domain if there are none."""
    points = problem.readings.sample(MAX_DOTS).points
    points = points if len(points) else np.array(problem.description.box)
    return Scale.of(points[:, index], setting, "xscale")


def sensors_of(
    problem: Problem, output: int, along: int, at: Mapping[str, float] | None
) -> list[dict[str, float]]:
    """The sensors of an output: values of the other inputs at which it was read again and again.

    Each sensor is a dict by input, and includes the values in `at`. There is at most one for each
    colour, and the nearest to the middle comes first. If the readings are scattered, the only
    result is `at`.
    """
    inputs, at = problem.layout.inputs, dict(at or {})
    free = [index for index, name in enumerate(inputs) if index != along and name not in at]
    readings = problem.readings.sample(MAX_DOTS)
    if (readings.outputs == output).any():
        readings = readings[readings.outputs == output]
    if not free or not len(readings):
        return [at]
    places = np.unique(readings.points[:, free], axis=0)
    if len(readings) < _READINGS_PER_SENSOR * len(places):
        return [at]
    places = places[_spread_over(len(places), len(COLOURS))]
    middle = np.mean(problem.description.box, axis=0)
    offsets = (places - middle[free]) / problem.description.span[free]
    places = places[np.argsort(np.abs(offsets).sum(axis=1), kind="stable")]
    return [at | dict(zip((inputs[i] for i in free), place, strict=True)) for place in places]


class Slice:
    """A line or a plane through the domain, with `count` ticks in each of the inputs `along`.

    The other inputs take their values from `at`, or else sit in the middle of their range.
    `scales`, `ticks` and `labels` have an entry for each axis. `points` is the whole grid, with
    shape (points, inputs), and `title` states the values of the other inputs.
    """

    def __init__(
        self,
        problem: Problem,
        along: Sequence[int],
        at: Mapping[str, float] | None,
        count: int,
        xscale: str = "auto",
    ) -> None:
        self.scales = [_input_scale(problem, index, xscale) for index in along]
        low, high = problem.description.box
        position = (low + high) / 2
        for name, value in (at or {}).items():
            position[input_index(problem, name)] = problem.layout.setting(name, [value])[0]
        axes = zip(along, self.scales, strict=True)
        self.ticks = [scale.ticks(low[index], high[index], count) for index, scale in axes]
        self.points = np.tile(position, (count ** len(along), 1))
        for index, mesh in zip(along, np.meshgrid(*self.ticks), strict=True):
            self.points[:, index] = mesh.ravel()
        self.labels = [input_label(problem, index) for index in along]
        self.title = _slice_title(problem, along, self.points[0])


def _slice_title(problem: Problem, along: Sequence[int], point: Array) -> str:
    """The other inputs' values, on as many lines as it takes to fit above a panel."""
    others = [(name, point[i]) for i, name in enumerate(problem.layout.inputs) if i not in along]
    lines: list[str] = []
    for text in (f"{name} = {value:.3g}" for name, value in others):
        if lines and len(lines[-1]) + len(text) + 2 <= _TITLE_WIDTH:
            lines[-1] += f", {text}"
        else:
            lines.append(text)
    return as_text(",\n".join(lines))
