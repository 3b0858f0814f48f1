"""Maps of an output over two inputs."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from .._base.messages import check_choice
from .._base.types import Array
from .._problem.queries import Query
from .._results.prediction_methods import COMPONENTS
from ._common import MAX_DOTS, Display, Slice, affordable, chosen_outputs, input_index, one_group
from ._scales import Scale


class FieldDisplay(Display):
    """Maps of an output's mean and standard deviation over two inputs, such as time and space.

    Attributes
    ----------
    ticks : list of ndarray
        The horizontal and the vertical coordinates.
    mean, std : ndarray
        The values, with a row for each vertical tick.
    """

    def __init__(
        self,
        ticks: list[Array],
        mean: Array,
        std: Array,
        dots: Array,
        labels: list[str],
        scales: Sequence[Scale] = (),
    ) -> None:
        self.ticks, self.mean, self.std, self._dots, self._labels = ticks, mean, std, dots, labels
        self._scales = scales

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        output: str | None = None,
        inputs: tuple[str, str] | None = None,
        at: Mapping[str, float] | None = None,
        component: str = "process",
        resolution: int = 50,
        group: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw one output of an estimator or `Posterior`, with dots where it was read.

        For a large problem, a posterior's draws are thinned as in `FitDisplay`.

        Parameters
        ----------
        output : str, optional
            The first field by default.
        inputs : (str, str), optional
            The horizontal and vertical inputs; the first two by default.
        at : dict, optional
            Values for any other inputs; the middle of their range by default.
        component : str
            As in `predict`.
        resolution : int
            Points along each axis.
        group : label, optional
            The group to draw; the first by default.
        ax : Axes or two Axes, optional
            Where to draw.
        """
        check_choice("component", component, COMPONENTS)
        mixture = one_group(estimator, group)
        problem = mixture.problem
        if len(problem.layout.inputs) < 2:
            raise ValueError("FieldDisplay needs two inputs. For one, use FitDisplay.")
        along = [input_index(problem, name, i) for i, name in enumerate(inputs or (None, None))]
        (index,) = chosen_outputs(problem, output or 0)
        plane = Slice(problem, along, at, resolution)
        query = Query(plane.points, np.full(len(plane.points), index), component)
        mean, variance = affordable(mixture, len(query)).moments(query)
        readings = problem.readings.sample(MAX_DOTS)
        name = problem.layout.outputs[index] + ("" if component == "process" else f" ({component})")
        labels = [*plane.labels, name, plane.title]
        mean, std = (values.reshape(resolution, resolution) for values in (mean, np.sqrt(variance)))
        dots = readings.points[readings.outputs == index][:, along]
        return cls(plane.ticks, mean, std, dots, labels, plane.scales).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw again, on new axes or on `ax`."""
        horizontal, vertical, name, title = self._labels
        maps = (self.mean, "viridis", f"mean of {name}"), (self.std, "cividis", f"sd of {name}")
        for panel, (values, colours, label) in zip(self._prepare(ax, 1, 2), maps, strict=True):
            mesh = panel.pcolormesh(
                *self.ticks, values, cmap=colours, shading="gouraud", rasterized=True
            )
            # Constrained layout would make room for an empty, unclipped line at the origin.
            if len(self._dots):
                marks = {"markersize": 3.5, "color": "white", "mec": "black", "mew": 0.5}
                panel.plot(*self._dots.T, "o", clip_on=False, **marks)
            for scale, axis in zip(self._scales, "xy", strict=False):
                scale.apply(panel, axis)
            panel.set(xlabel=horizontal, ylabel=vertical, title=title)
            self.figure_.colorbar(mesh, ax=panel, label=label)
        return self
