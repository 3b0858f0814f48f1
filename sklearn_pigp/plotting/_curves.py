"""Predictions along one input: the fit, its parts, and a sparse model's inducing points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._base.types import Array
from .._problem.queries import Query
from .._results.mixture import Mixture
from .._results.prediction_methods import interval_ends
from ._common import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    LEGEND_STYLE,
    MAX_DOTS,
    ORANGE,
    Display,
    Slice,
    affordable,
    as_text,
    chosen_groups,
    chosen_outputs,
    input_index,
    input_label,
    mixture_of,
    one_group,
    sensors_of,
)
from ._scales import Scale

# By default no more groups are drawn than fill this many panels, so that each stays legible.
_MAX_PANELS = 12


@dataclass(frozen=True)
class Band:
    """A predicted mean along one input `x`, with the ends of its interval."""

    x: Array
    mean: Array
    lower: Array
    upper: Array

    def draw(self, ax: Any, colour: str, label: str, style: str = "-") -> None:
        ax.fill_between(self.x, self.lower, self.upper, color=colour, alpha=0.25, linewidth=0)
        ax.plot(self.x, self.mean, style, color=colour, label=label)


@dataclass(frozen=True)
class _Trace:
    """A band and its readings, at fixed values of the other inputs.

    `place` gives those values as text, and `point` is the first point of the curve, for sorting.
    """

    band: Band
    readings: tuple[Array, Array]
    place: str
    point: tuple[float, ...]


@dataclass(frozen=True)
class _Panel:
    """What one panel of a `FitDisplay` shows: one output of one group, with a trace per sensor."""

    traces: list[_Trace]
    xlabel: str
    ylabel: str
    title: str
    xscale: Scale
    yscale: Scale

    def draw(self, ax: Any, level: float) -> None:
        if len(self.traces) == 1:
            _draw_readings(ax, *self.traces[0].readings)
            self.traces[0].band.draw(ax, BLUE, f"mean, {level:.0%} band")
        else:
            ordered = sorted(self.traces, key=lambda trace: trace.point)
            for trace, colour in zip(ordered, COLOURS, strict=False):
                _draw_readings(ax, *trace.readings, colour, None)
                trace.band.draw(ax, colour, trace.place)
        ax.set(xlabel=self.xlabel, ylabel=self.ylabel, title=self.title)
        self.xscale.apply(ax, "x")
        self.yscale.apply(ax, "y")
        if self.xscale.smallest is not None:
            ax.set_xlim(self.traces[0].band.x[[0, -1]])
        if self.yscale.smallest is not None:
            # A curve that starts from zero would stretch the axis far below every reading.
            top = max(np.append(t.band.upper, t.readings[1]).max() for t in self.traces)
            ax.set_ylim(0 if self.yscale.has_zero else self.yscale.smallest / 3, 2 * top)


class _Line:
    """Predictions and readings along one input, with the other inputs held at the values `at`.

    `n_lines` is the number of such lines in the display, which share its allowance of work.
    """

    def __init__(
        self,
        mixture: Mixture,
        along: str | None,
        at: Mapping[str, float] | None,
        level: float,
        n_lines: int = 1,
        xscale: str = "auto",
    ) -> None:
        self._n_lines = n_lines
        self._mixture, self._ends, problem = mixture, interval_ends(level), mixture.problem
        self.index = input_index(problem, along)
        line = Slice(problem, [self.index], at, 300, xscale)
        self._x, self._points = line.ticks[0], line.points
        self.scale, self.label, self.title = line.scales[0], line.labels[0], line.title

    def bands(self, wanted: Sequence[tuple[int, str]], include_noise: bool = False) -> list[Band]:
        """A band for each pair of an output and a component, with noise where that is known."""
        count, problem = len(self._x), self._mixture.problem
        known = problem.description.known_noises
        is_noisy = [include_noise and name in known for name in problem.layout.outputs]
        queries = [Query(self._points, np.full(count, i), part, is_noisy[i]) for i, part in wanted]
        mixture = affordable(self._mixture, count * len(queries) * self._n_lines)
        bands = mixture.bands(queries, self._ends)
        return [Band(self._x, each.mean, *each.quantiles) for each in bands]

    def traces(self, outputs: Sequence[int], include_noise: bool) -> list[_Trace]:
        bands = self.bands([(index, "process") for index in outputs], include_noise)
        return [
            _Trace(band, self.readings(index), self.title, tuple(self._points[0]))
            for index, band in zip(outputs, bands, strict=True)
        ]

    def readings(self, output: int) -> tuple[Array, Array]:
        """The positions and values of an output's readings on the line.

        If fewer than two lie on it, those within a twentieth of each other input's range count too.
        """
        problem = self._mixture.problem
        readings = problem.readings.sample(MAX_DOTS)
        readings = readings[readings.outputs == output]
        offsets = np.abs(readings.points - self._points[0]) / problem.description.span
        distances = np.delete(offsets, self.index, axis=1).max(axis=1, initial=0)
        shown = readings[distances <= (0 if (distances == 0).sum() > 1 else 0.05)]
        return shown.points[:, self.index], shown.values


class FitDisplay(Display):
    """A plot of the readings, the predicted mean and its band, for each output and group.

    Attributes
    ----------
    bands : dict
        By output, a record with arrays `x`, `mean`, `lower` and `upper`. With groups, the keys are
        pairs of a label and an output. If a panel has curves for several sensors, the record is
        that of the sensor nearest the middle.
    """

    def __init__(self, panels: dict[Any, _Panel], level: float) -> None:
        self.bands = {key: panel.traces[0].band for key, panel in panels.items()}
        self._panels, self._level = list(panels.values()), level

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        outputs: Any = None,
        along: str | None = None,
        at: Mapping[str, float] | None = None,
        level: float = 0.9,
        include_noise: bool = False,
        groups: Any = None,
        xscale: str = "auto",
        yscale: str = "auto",
        ax: Any = None,
    ) -> Self:
        """Draw the fit of an estimator or `Posterior` over its training readings.

        For a large problem, a posterior's bands rest on fewer draws than `predict_interval` uses,
        chosen to have the mean and covariance of all.

        Parameters
        ----------
        outputs : str or list of str, optional
            The outputs to draw; the measured ones by default.
        along : str, optional
            The input on the horizontal axis; the first by default.
        at : dict, optional
            Values for the other inputs. By default there is a curve at each fixed sensor, up to
            six; or one through the middle, if the readings are scattered.
        level : float
            The probability inside the band.
        include_noise : bool
            Widen the band to hold new readings, for each output whose noise is known.
        groups : label or list of labels, optional
            The groups to draw. By default as many as fill twelve panels, spread over them all.
        xscale, yscale : {"auto", "linear", "log"}
            "auto" is logarithmic where the readings spread over several decades.
        ax : Axes or array of Axes, optional
            One for each panel, or one to divide among them.
        """
        mixture, panels = mixture_of(estimator), {}
        layout, chosen = mixture.problem.layout, chosen_outputs(mixture.problem, outputs)
        shown = chosen_groups(mixture.problem, groups, max(_MAX_PANELS // len(chosen), 1))
        for group in shown:
            one = mixture.one_group(group)
            index_along = input_index(one.problem, along)
            # Outputs that were read at the same place share the work of predicting there.
            read_at: dict[tuple[Any, ...], list[int]] = {}
            sensors = {i: sensors_of(one.problem, i, index_along, at) for i in chosen}
            for index, places in sensors.items():
                for place in places:
                    read_at.setdefault(tuple(place.items()), []).append(index)
            traces: dict[Any, _Trace] = {}
            for items, indices in read_at.items():
                line = _Line(one, along, dict(items), level, len(shown) * len(read_at), xscale)
                found = line.traces(indices, include_noise)
                traces |= {(items, i): trace for i, trace in zip(indices, found, strict=True)}
            for index, places in sensors.items():
                own = [traces[tuple(place.items()), index] for place in places]
                output, title = layout.outputs[index], own[0].place * (len(own) == 1)
                if layout.needless.get(output, {}).keys() >= set(layout.inputs[1:]):
                    title = ""
                key = (layout.groups[group], output) if layout.groups else output
                if layout.groups:
                    title = (
                        as_text(f"{layout.group_name or 'group'} {key[0]}") + f"\n{title}".rstrip()
                    )
                values = np.concatenate([trace.readings[1] for trace in own])
                if not len(values) and yscale != "auto":
                    values = own[0].band.mean
                scale = Scale.of(values, yscale, "yscale")
                panels[key] = _Panel(own, line.label, output, title, line.scale, scale)
        return cls(panels, level).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw again, on new axes or on `ax`."""
        count, is_grouped = len(self._panels), isinstance(next(iter(self.bands)), tuple)
        width = count
        if is_grouped and (ax is None or np.size(ax) != count):
            n_outputs = len({output for _, output in self.bands})
            width = min(count, max(4 // n_outputs, 1) * n_outputs)
        size = (3.4, 2.5) if is_grouped else (4.8, 3.4)
        axes = self._prepare(ax, -(-count // width), width, size).ravel()
        for each, panel in zip(axes, self._panels, strict=False):
            panel.draw(each, self._level)
            if each is axes[0] or len(panel.traces) > 1:
                _add_legend(each)
        for spare in axes[count:]:
            spare.set_axis_off()
        return self


class ComponentsDisplay(Display):
    """A plot of the parts of each output that has a discrepancy or a bias.

    Each such output gets a row. The left panel shows the part that obeys the equations, with the
    readings. The right panel shows the discrepancy and the bias that are added to it.

    Attributes
    ----------
    bands : dict
        By output and then by component, records as in `FitDisplay`.
    """

    def __init__(
        self,
        line: _Line,
        bands: dict[str, dict[str, Band]],
        readings: dict[str, tuple[Array, Array]],
    ) -> None:
        self.bands, self._readings = bands, readings
        self._xlabel, self._title, self._scale = line.label, line.title, line.scale

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        along: str | None = None,
        at: Mapping[str, float] | None = None,
        level: float = 0.9,
        group: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw the parts of an estimator or `Posterior`, for one `group` if it has any.

        The other arguments are as in `FitDisplay`.
        """
        mixture = one_group(estimator, group)
        problem, names = mixture.problem, mixture.problem.layout.outputs
        added = {names.index(name): parts for name, parts in problem.description.added.items()}
        if not added:
            raise ValueError("This model has no discrepancy or bias to show. Use FitDisplay.")
        sensor = sensors_of(problem, next(iter(added)), input_index(problem, along), at)[0]
        line = _Line(mixture, along, sensor, level)
        wanted = [(index, part) for index, parts in added.items() for part in ("physics", *parts)]
        bands: dict[str, dict[str, Band]] = {names[index]: {} for index in added}
        for (index, part), band in zip(wanted, line.bands(wanted), strict=True):
            bands[names[index]][part] = band
        readings = {names[index]: line.readings(index) for index in added}
        return cls(line, bands, readings).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw again, on new axes or on `ax`."""
        styles = {"physics": (BLUE, "-"), "discrepancy": (ORANGE, "-"), "bias": (GREEN, "--")}
        axes = self._prepare(ax, len(self.bands), 2).reshape(-1, 2)
        for (left, right), (output, parts) in zip(axes, self.bands.items(), strict=True):
            _draw_readings(left, *self._readings[output])
            right.axhline(0, color=GREY, linewidth=0.8)
            for part, band in parts.items():
                colour, style = styles[part]
                band.draw(left if part == "physics" else right, colour, part, style)
            for panel, label in ((left, output), (right, f"added to {output}")):
                panel.set(xlabel=self._xlabel, ylabel=label, title=self._title)
                self._scale.apply(panel, "x")
                _add_legend(panel)
        return self


class InducingPointsDisplay(Display):
    """A plot of the inducing points, at which a sparse model summarises its Gaussian processes.

    With one input they are marked under the fitted curve. With more, they are drawn among the
    places of the readings, over the first two inputs.

    Attributes
    ----------
    points : dict of ndarray
        The inducing points, by output or process.
    """

    def __init__(self, mixture: Mixture) -> None:
        self.points, self._mixture = mixture.problem.description.basis_points, mixture
        if not self.points:
            raise ValueError("Only a SparsePIGPRegressor has inducing points.")

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw a panel for each set of points of a sparse estimator or its `Posterior`."""
        return cls(mixture_of(estimator)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw again, on new axes or on `ax`."""
        problem, line = self._mixture.problem, _Line(self._mixture, None, None, 0.9)
        axes = self._prepare(ax, 1, len(self.points))
        for panel, (name, points) in zip(axes, self.points.items(), strict=True):
            part, _, output = name.rpartition(".")
            index = problem.layout.outputs.index(output)
            marks = {"color": ORANGE, "label": "inducing points"}
            if points.shape[1] > 1:
                _draw_readings(panel, *problem.readings.sample(MAX_DOTS).points.T[:2])
                panel.plot(*points.T[:2], "^", **marks)
                panel.set(xlabel=line.label, ylabel=input_label(problem, 1), title=name)
                continue
            if not part:
                _draw_readings(panel, *line.readings(index))
            line.bands([(index, part or "process")])[0].draw(panel, BLUE, "mean, 90% band")
            panel.margins(y=0.1)
            heights = np.full(len(points), 0.03)
            panel.plot(points[:, 0], heights, "^", transform=panel.get_xaxis_transform(), **marks)
            panel.set(xlabel=line.label, ylabel=name)
            line.scale.apply(panel, "x")
        _add_legend(axes[0])
        return self


def _add_legend(ax: Any) -> None:
    """Add a legend in a strip of its own at the top of the axes, where it hides no readings."""
    bottom, top = ax.get_ylim()
    n_rows = -(-len(ax.get_legend_handles_labels()[1]) // 3)
    along_axis = ax.yaxis.get_transform()
    low, high = along_axis.transform([bottom, top])
    (top,) = along_axis.inverted().transform([high + (0.05 + 0.1 * n_rows) * (high - low)])
    ax.set_ylim(bottom, top, auto=None)
    ax.legend(loc="upper center", ncols=3, **LEGEND_STYLE)


def _draw_readings(
    ax: Any, x: Array, y: Array, colour: str = GREY, label: str | None = "readings"
) -> None:
    if len(x):
        ax.plot(x, y, ".", color=colour, markersize=5 if len(x) < 300 else 2, label=label)
