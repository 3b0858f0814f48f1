"""Colours, axes and access to a fit, for all displays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.messages import listed
from .._base.types import Array
from .._data.names import output_index
from .._operators.parsing import as_list
from .._problems.interface import Problem
from .._results.mixture import Mixture
from .._results.prediction_methods import PredictionMethods

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#555555"
MAX_DOTS = 2000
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
    labels = [str(label) for label in problem.layout.groups]
    if groups is None:
        return (
            np.unique(np.linspace(0, max(len(labels) - 1, 0), count).round()).astype(int).tolist()
        )
    if not set(wanted := [str(label) for label in as_list(groups)]) <= set(labels):
        raise ValueError(f"Choose among the fit's groups: {listed(problem.layout.groups[:20])}.")
    return [labels.index(label) for label in wanted]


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


def slice_through(
    problem: Problem, along: Sequence[int], at: Mapping[str, float] | None, count: int
) -> tuple[list[Array], Array]:
    """Ticks over the domain of the inputs `along`, and their grid; others sit `at` or mid-range."""
    low, high = problem.box
    position = (low + high) / 2
    for name, value in (at or {}).items():
        position[input_index(problem, name)] = problem.layout.setting(name, [value])[0]
    ticks = [np.linspace(low[index], high[index], count) for index in along]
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
