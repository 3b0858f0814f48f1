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
MAX_DOTS = 2000
_READINGS_PER_SENSOR = 3
# A display's share of work, in multiply-adds: a second or two.
_WORK = 3.2e10
# A covariance costs about as much to evaluate as this many multiply-adds.
_WORK_PER_COVARIANCE = 400
_FEWEST_DRAWS = 16
_TITLE_WIDTH = 32


class Display:
    """After `plot`, `figure_` is the figure and `axes_` the array of its axes."""

    figure_: Any
    axes_: Array

    def _prepare(
        self, ax: Any, rows: int, columns: int, size: tuple[float, float] = (4.8, 3.4)
    ) -> Array:
        """Axes in a grid: new ones, the user's own, or the user's single one divided up."""
        import matplotlib.pyplot as plt

        if ax is None:
            figsize = size[0] * columns, size[1] * rows
            axes = plt.subplots(
                rows, columns, figsize=figsize, squeeze=False, layout="constrained"
            )[1]
        elif isinstance(ax, plt.Axes) and rows * columns > 1:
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
        return (
            np.unique(np.linspace(0, max(len(labels) - 1, 0), count).round()).astype(int).tolist()
        )
    numbers = [group_number(labels, label) for label in as_list(groups)]
    if None in numbers:
        raise ValueError(f"Choose among the fit's groups: {listed(labels)}.")
    return cast(list[int], numbers)


def one_group(estimator: Any, group: Any) -> Mixture:
    """The labelled group, or the first, or the whole of a fit that has none."""
    mixture = mixture_of(estimator)
    return mixture.one_group(chosen_groups(mixture.problem, group, 1)[0])


def input_index(problem: Problem, name: str | None, default: int = 0) -> int:
    inputs = problem.layout.inputs
    if name is not None and name not in inputs:
        raise ValueError(f"{name!r} is not an input; the inputs are {listed(inputs)}.")
    return default if name is None else inputs.index(name)


def input_label(problem: Problem, index: int) -> str:
    name = problem.layout.inputs[index]
    origin = problem.layout.origins.get(name)
    return f"{name} (s from {origin})" if origin else name


def input_scale(problem: Problem, index: int, setting: str = "auto", name: str = "xscale") -> Scale:
    """Judged by where the readings lie; or by the domain, if they are not at hand."""
    places = problem.readings.sample(MAX_DOTS).points[:, index]
    return Scale.of(
        places if len(places) else np.array(problem.description.box)[:, index], setting, name
    )


def sensors_of(
    problem: Problem, output: int, along: int, at: Mapping[str, float] | None
) -> list[dict[str, float]]:
    """Values of the other inputs at which an output was read again and again, the middlemost first.

    Where there are no such places, and for the inputs in `at`, that setting stands as it is.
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
    places = places[np.unique(np.linspace(0, len(places) - 1, len(COLOURS)).round().astype(int))]
    offsets = (places - np.mean(problem.description.box, axis=0)[free]) / problem.description.span[
        free
    ]
    places = places[np.argsort(np.abs(offsets).sum(axis=1), kind="stable")]
    return [at | dict(zip((inputs[i] for i in free), place, strict=True)) for place in places]


def slice_through(
    problem: Problem,
    along: Sequence[int],
    at: Mapping[str, float] | None,
    count: int,
    scales: Sequence[Scale],
) -> tuple[list[Array], Array]:
    """Ticks over the domain of the inputs `along`, and their grid; others sit `at` or mid-range."""
    low, high = problem.description.box
    position = (low + high) / 2
    for name, value in (at or {}).items():
        position[input_index(problem, name)] = problem.layout.setting(name, [value])[0]
    ticks = [scale.ticks(low[i], high[i], count) for i, scale in zip(along, scales, strict=True)]
    points = np.tile(position, (count ** len(along), 1))
    for index, mesh in zip(along, np.meshgrid(*ticks), strict=True):
        points[:, index] = mesh.ravel()
    return ticks, points


def slice_title(problem: Problem, along: Sequence[int], point: Array) -> str:
    """The other inputs' values, on as many lines as it takes to fit above a panel."""
    others = [(name, point[i]) for i, name in enumerate(problem.layout.inputs) if i not in along]
    lines: list[str] = []
    for text in (f"{name} = {value:.3g}" for name, value in others):
        if lines and len(lines[-1]) + len(text) + 2 <= _TITLE_WIDTH:
            lines[-1] += f", {text}"
        else:
            lines.append(text)
    return ",\n".join(lines)
