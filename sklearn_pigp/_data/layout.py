"""How the user arranged X and y, so that later calls are read and answered the same way.

There are two arrangements. In the wide layout, y has a column for each measured output. In the long
layout, y has one column, and a label column in X says which output each row measures.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.messages import listed, warn
from .._base.types import Array
from .._operators import Equations
from .._operators.graph import DOSE
from .censoring import cells_and_marks
from .column_roles import (
    Columns,
    Roles,
    by_name,
    by_position,
    header_at,
    needless_inputs,
    position_of,
)
from .columns import as_frame, as_numbers, check_finite, has_names, is_table, unmasked
from .dosing_records import DosingRecords, dosing_columns
from .groups import run_numbers, with_labels_of
from .lazy import in_memory
from .names import (
    column_position,
    has_column,
    labels_by_output,
    output_index,
    output_indices,
    warn_of_units,
)
from .readings import Readings
from .targets import lined_up, measured_outputs, warn_of_headers
from .times import as_datetimes, datetimes_after, iso_text, seconds_since, zone_name


class TableSettings(NamedTuple):
    """What an estimator says of its tables: its settings of these names, and what it can take."""

    output_column: Any = None
    group_column: Any = None
    censor_column: Any = None
    integrates: bool = False


@dataclass(frozen=True)
class Layout:
    """The arrangement of the tables given to `fit`, with methods that read any later table.

    Attributes
    ----------
    inputs, outputs
        The model's names for them. If there are signals, the first input is time.
    columns
        In the wide layout, the output that each column of y measures.
    label_position, label_name
        In the long layout, where X's label column is. The name is None if X had no headers.
    positional
        Whether the inputs have no names of their own, and so are always found by their order.
    origins, zones
        By datetime input: the instant from which it counts seconds, as ISO text, and its time zone.
    input_headers, output_headers
        The headers in `fit`, units included, in the order of its tables. In the long layout an
        output's header is its label.
    signals
        The kind of each signal: "hold", "linear", "impulse" or "dose". With a dose, X is read as
        dosing records, and each run's times are put on one continuous clock.
    group_position, group_name, groups
        Where X's group column is, and the groups' labels in the order of their runs.
    offsets
        By datetime input, the seconds from its origin to the start of each group's own clock.
    integrates
        Whether readings may be censored, or be of the final rest at an infinite time.
    mark_position, mark_name
        Where X's column of censoring marks is.
    needless
        By output, the inputs along which it does not vary, as a total over space does not. Each has
        the value that its points get, whatever X says.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    columns: tuple[str, ...] = ()
    label_position: int | None = None
    label_name: str | None = None
    positional: bool = False
    origins: dict[str, str] = field(default_factory=dict)
    zones: dict[str, str] = field(default_factory=dict)
    input_headers: dict[str, str] = field(default_factory=dict)
    output_headers: dict[str, str] = field(default_factory=dict)
    signals: dict[str, str] = field(default_factory=dict)
    group_position: int | None = None
    group_name: str | None = None
    groups: tuple[Any, ...] = ()
    offsets: dict[str, tuple[float, ...]] = field(default_factory=dict)
    integrates: bool = False
    mark_position: int | None = None
    mark_name: str | None = None
    needless: dict[str, dict[str, float]] = field(default_factory=dict)

    @classmethod
    def infer(cls, system: Equations | None, settings: TableSettings, X: Any, y: Any) -> Layout:
        """Work out the layout from the tables given to `fit`.

        The equations name the inputs, outputs and signals. Without equations, every column of X but
        the label and group columns is an input, and the one output is called "y".
        """
        frame = as_frame(X, "X")
        position = position_of(frame, settings.output_column, "output_column")
        group = position_of(frame, settings.group_column, "group_column")
        mark = position_of(frame, settings.censor_column, "censor_column")
        names = [name for index, name in enumerate(frame.columns) if index not in (position, group)]
        if system is not None:
            layout = cls(system.inputs, tuple(system.outputs), signals=dict(system.signals))
        elif has_names(frame):
            layout = cls(tuple(map(str, names)), ("y",))
        else:
            layout = cls(tuple(f"x{index}" for index in range(len(names))), ("y",), positional=True)
        if not layout.inputs:
            raise ValueError("X has no input columns.")
        if position is None:
            table = as_frame(y, "y")
            columns = measured_outputs(table, layout.outputs)
            headers = zip(columns, map(str, table.columns), strict=True) if has_names(table) else ()
            layout = replace(layout, columns=columns, output_headers=dict(headers))
        else:
            labels = labels_by_output(list(frame.iloc[:, position].unique()), layout.outputs)
            layout = replace(layout, label_position=position, output_headers=labels)
        label_name, group_name = header_at(frame, position), header_at(frame, group)
        layout = replace(layout, label_name=label_name, group_position=group, group_name=group_name)
        layout = replace(layout, mark_position=mark, mark_name=header_at(frame, mark))
        needless = needless_inputs(system) if system is not None and settings.integrates else {}
        layout = replace(layout, integrates=settings.integrates, needless=needless)
        return layout._with_inputs_of(frame).with_groups_of(frame)

    @property
    def is_long(self) -> bool:
        """Whether a column of X says which output each row measures."""
        return self.label_position is not None

    @property
    def measurable(self) -> tuple[str, ...]:
        """The outputs that y has a place for."""
        return self.outputs if self.is_long else self.columns

    @property
    def has_doses(self) -> bool:
        """Whether X is read as dosing records."""
        return DOSE in self.signals.values()

    @property
    def n_runs(self) -> int:
        """The number of groups, or 1 if there are none."""
        return max(len(self.groups), 1)

    def with_groups_of(self, X: Any) -> Layout:
        """Add any new groups in X. Each group's datetimes count from its own earliest row."""
        if self.group_position is None:
            return self
        frame = as_frame(X, "X")
        found = self._columns(frame)
        layout = replace(self, groups=with_labels_of(self.groups, found.groups))
        if len(layout.groups) == len(self.groups):
            return self
        runs, offsets = layout.runs(frame), {}
        for name in self.origins:
            seconds = pd.Series(self.seconds(name, found.inputs[self.inputs.index(name)]))
            earliest = seconds.groupby(runs).min().loc[len(self.groups) :]
            offsets[name] = (*self.offsets.get(name, ()), *earliest.tolist())
        return replace(layout, offsets=offsets)

    def of_one_run(self, run: int) -> Layout:
        """Return a layout without groups, whose datetimes count from the start of one group."""
        origins = {name: each[self.groups[run]] for name, each in self.time_origins(run).items()}
        return replace(self, group_position=None, groups=(), offsets={}, origins=origins)

    def time_origins(self, *runs: int) -> dict[str, Any]:
        """Return the instant from which each datetime input counts, as ISO text.

        With groups, each input has a dict by label: of the given `runs`, or by default of them all.
        """
        found: dict[str, Any] = dict(self.origins)
        for name, offsets in self.offsets.items():
            chosen = list(runs or range(len(offsets)))
            times = datetimes_after(pd.Timestamp(found[name]), np.array(offsets)[chosen])
            found[name] = {self.groups[r]: iso_text(t) for r, t in zip(chosen, times, strict=True)}
        return found

    def runs(self, X: Any) -> Array:
        """Return the number of each row's run, which is 0 if there are no groups."""
        frame = as_frame(X, "X")
        if self.group_position is None:
            return np.zeros(len(frame), dtype=int)
        return run_numbers(self.groups, self._columns(frame).groups)

    def read(self, X: Any, y: Any, noise_scale: Any = None) -> Readings:
        """Check the tables, and return a reading for each cell of y that is not empty.

        The readings come in the order of the rows. `noise_scale` has a value for each row or each
        cell of y. If it is a table whose headers name outputs, its columns are matched to y's by
        name. Inputs need to be finite only on the rows that have a reading.
        """
        X, y, noise_scale = in_memory(X, y, noise_scale)
        frame, table = as_frame(X, "X"), as_frame(y, "y")
        if len(frame) != len(table):
            raise ValueError(
                f"X has {len(frame)} rows but y has {len(table)}: inconsistent numbers of samples."
            )
        if self.is_long and table.shape[1] != 1:
            raise ValueError(
                f"With output_column, y must be 1-D, but it has {table.shape[1]} columns. For a "
                "column per output, leave output_column unset."
            )
        cells, marks = self._cells(frame, table)
        rows, places = np.nonzero(~np.isnan(cells))
        values = cells[rows, places]
        check_finite(values, "y")
        inputs, labels = self._inputs_and_labels(frame)
        if self.is_long:
            outputs = self._outputs_of(labels, rows)
        else:
            measured = measured_outputs(table, self.outputs, self.columns)
            warn_of_headers(table, measured, self.outputs, self.output_headers)
            outputs = np.array([*map(self.outputs.index, measured)], dtype=np.int16)[places]
            if is_table(noise_scale) and len(measured) > 1:
                noise_scale = lined_up(as_frame(noise_scale, "noise_scale"), measured, self.outputs)
        scales = per_cell(noise_scale, cells.shape, "noise_scale")[rows, places]
        check_finite(scales, "noise_scale")
        if (scales < 0).any():
            raise ValueError("noise_scale must not be negative; 0 marks a value known exactly.")
        runs = self.runs(frame)[rows]
        points = self._points(frame, inputs, rows, runs, outputs[:, None])
        return Readings(points, outputs, values, scales, rows, runs, marks[rows, places])

    def labels_of(self, X: Any, rows: Array) -> list[Any]:
        """Return the distinct output labels on some rows of X. The wide layout has none."""
        labels = self._columns(as_frame(X, "X")).labels if self.is_long else None
        return [] if labels is None else list(labels.iloc[rows].unique())

    def query(self, X: Any, output: Any) -> tuple[Array, Array, Array]:
        """Read a table to predict at, and return its points, their runs, and the outputs wanted.

        The outputs are positions, of shape (rows, answers per row). Unless `output` names one, they
        are the rows' labels in the long layout, and the columns of y in the wide layout.
        """
        frame = as_frame(X, "X")
        if not len(frame):
            raise ValueError("X has no rows.")
        (inputs, labels), runs = self._inputs_and_labels(frame), self.runs(frame)
        if output is None and self.is_long:
            if self.has_doses and labels is not None:
                # A dose's row measures nothing, so it borrows the label of a row that does.
                is_read = self.records(frame).may_be_read
                labels = (
                    labels.astype(object).where(is_read).bfill().ffill()
                    if is_read.any()
                    else labels
                )
            wanted = self._outputs_of(labels, slice(None))[:, None]
        else:
            names = self.columns if output is None else [output]
            indices = np.array([output_index(name, self.outputs) for name in names], dtype=np.int16)
            wanted = np.broadcast_to(indices, (len(frame), len(indices)))
        return self._points(frame, inputs, slice(None), runs, wanted), runs, wanted

    def require_signals(self, X: Any, *others: Any) -> None:
        """Raise an error unless each signal has a column in X or in one of the other tables."""
        frames = [as_frame(table, "X") for table in (X, *others) if self.signals]
        present = {name for frame in frames for name in self._columns(frame).signals}
        if self.has_doses and not any("amt" in self.records(f).columns for f in frames):
            raise ValueError(
                "A Dose reads the amounts from a column AMT, in any letter case, but X has only "
                f"{listed(frames[0].columns)}. Add it, or rename the column of doses."
            )
        if absent := [name for name in self._roles.signals if name not in present]:
            if has_names(frames[0]):
                column_position([str(name) for name in frames[0].columns], absent[0])
            raise ValueError(
                f"X lacks the signals {listed(absent)}. In an array they follow the inputs."
            )

    def read_rows(self, X: Any) -> tuple[Array, Array, dict[str, Array]]:
        """Return each row's time and run, and the column of each signal that X has."""
        frame = as_frame(X, "X")
        columns = self._columns(frame).signals
        cells = {name: as_numbers(column, f"Signal {name!r}") for name, column in columns.items()}
        records = self.records(frame)
        return records.times, records.runs, cells

    def records(self, frame: pd.DataFrame) -> DosingRecords:
        """Read the rows' runs and times, with any dosing columns if the model has a dose."""
        runs, time = self.runs(frame), self.inputs[0]
        times = self.seconds(time, self._columns(frame).inputs[0]) - self._offsets(time, runs)
        taken = {*self.inputs, *self._roles.signals, self.group_name}
        return DosingRecords(dosing_columns(frame, taken) if self.has_doses else {}, runs, times)

    def points(self, X: Any) -> Array:
        """Read a table of points that was given as a setting, to shape (points, inputs)."""
        columns = zip(self.inputs, self._columns(as_frame(X, "X")).inputs, strict=True)
        return np.column_stack([self.setting(name, column) for name, column in columns])

    def setting(self, name: str, values: Any) -> Array:
        """Read one input's values from a setting, where seconds may stand for a datetime."""
        column, role = pd.Series(unmasked(values)), f"Input {name!r}"
        timed = as_datetimes(column) is not None
        numbers = self.seconds(name, column) if timed else as_numbers(column, role)
        check_finite(numbers, role)
        return numbers

    def table(self, points: Array) -> pd.DataFrame:
        """Turn points back into a table, with datetime inputs as datetimes in their own zones."""
        table = pd.DataFrame(points, columns=list(self.inputs))
        for name, origin in self.origins.items():
            times = datetimes_after(pd.Timestamp(origin), table[name].to_numpy())
            table[name] = times.tz_convert(self.zones[name]) if name in self.zones else times
        return table

    def seconds(self, name: str, column: pd.Series) -> Array:
        """Convert an input's column to numbers. Datetimes become seconds since their origin."""
        times = as_datetimes(column)
        if (times is None) == (name in self.origins):
            was = "datetimes" if times is None else "numbers"
            raise ValueError(f"Input {name!r} held {was} in fit, so it must hold {was} here too.")
        if times is None:
            return as_numbers(column, f"Input {name!r}")
        origin = pd.Timestamp(self.origins[name])
        if (times.tz is None) != (origin.tz is None):
            raise ValueError(f"Input {name!r} must have a time zone in every call, or in none.")
        return seconds_since(origin, times)

    def _cells(self, frame: pd.DataFrame, table: pd.DataFrame) -> tuple[Array, Array]:
        """Read y to numbers, with NaN where there is no reading, and find their censoring marks."""
        column = self._columns(frame).marks
        if self.has_doses:
            records = self.records(frame)
            column = records.columns.get("cens") if self.mark_position is None else column
            table = pd.concat([records.on_readings(each) for _, each in table.items()], axis=1)
            column = None if column is None else records.on_readings(column)
        cells, marks = cells_and_marks(table, column, is_allowed=self.integrates)
        if column is None and self.mark_position is not None and not marks.any():
            warn(
                f"X lacks the censoring column {self.mark_name or self.mark_position!r}, so every "
                "reading is taken as an ordinary one. Add it, with 0 if that is right."
            )
        return cells, marks

    def _points(
        self, frame: pd.DataFrame, inputs: list[pd.Series], rows: Any, runs: Array, outputs: Array
    ) -> Array:
        """Convert some rows to points, each on the clock of its own run.

        `outputs` has a row for each, with the positions of the outputs that are wanted there.
        """
        columns = []
        for name, column in zip(self.inputs, inputs, strict=True):
            if self.has_doses:
                values = self.records(frame).times[rows]
            else:
                values = self.seconds(name, column)[rows] - self._offsets(name, runs)
            if name in self._roles.optional:
                given = [self.needless.get(output, {}).get(name, np.nan) for output in self.outputs]
                stand_ins = np.array(given)[outputs].max(axis=1)
                values = np.where(np.isnan(stand_ins), values, stand_ins)
                for row in np.flatnonzero(np.isnan(values))[:1] if column.isna().all() else ():
                    needy = (self.outputs[i] for i in outputs[row] if np.isnan(given[i]))
                    raise ValueError(f"X gives no {name!r}, which {next(needy)!r} varies with.")
            may_rest = self.integrates and name == self.inputs[0]
            check_finite(values[~np.isinf(values)] if may_rest else values, f"Input {name!r}")
            columns.append(values)
        return np.column_stack(columns)

    def _offsets(self, name: str, runs: Array) -> Array | float:
        """The seconds from an input's origin to the start of each row's run; 0 if it has none."""
        return np.array(self.offsets[name])[runs] if name in self.offsets else 0.0

    def _with_inputs_of(self, frame: pd.DataFrame) -> Layout:
        """Record the origins, time zones and headers of the training inputs."""
        origins, zones, headers = {}, {}, {}
        for name, column in zip(self.inputs, self._columns(frame).inputs, strict=True):
            if (times := as_datetimes(column)) is not None and times.notna().any():
                origins[name] = iso_text(times.min())
                if zone := zone_name(times.tz):
                    zones[name] = zone
        if has_names(frame):
            names = [str(name) for name in frame.columns]
            present = (name for name in self.inputs if has_column(names, name))
            places = sorted((column_position(names, name), name) for name in present)
            headers = {name: names[place] for place, name in places}
        return replace(self, origins=origins, zones=zones, input_headers=headers)

    def _inputs_and_labels(self, frame: pd.DataFrame) -> tuple[list[pd.Series], pd.Series | None]:
        """Find those columns, and warn if the inputs' units or order may differ from `fit`'s."""
        inputs, labels, *_ = self._columns(frame)
        if has_names(frame):
            for name, column in zip(self.inputs, inputs, strict=True):
                warn_of_units(column.name, self.input_headers.get(name))
        elif list(self.input_headers) != [n for n in self.inputs if n in self.input_headers]:
            warn(
                f"X has no column names, so its inputs are taken in the order {listed(self.inputs)}"
                f", but the table in fit had the order {listed(self.input_headers)}. Pass a table."
            )
        return inputs, labels

    @property
    def _roles(self) -> Roles:
        signals = tuple(name for name, kind in self.signals.items() if kind != DOSE)
        labels = self.label_position, self.group_position, self.label_name, self.group_name
        optional = {name for inputs in self.needless.values() for name in inputs}
        return Roles(self.inputs, signals, *labels, self.mark_position, self.mark_name, optional)

    def _columns(self, frame: pd.DataFrame) -> Columns:
        """Find X's columns by name if it has headers that can be used, and otherwise by order."""
        find = by_name if has_names(frame) and not self.positional else by_position
        found = find(self._roles, frame)
        if self.group_position is not None and found.groups is None:
            raise ValueError(
                f"X lacks the group column {self.group_name or self.group_position!r}. Add it. A "
                "label that fit never saw gives the prediction for a new group."
            )
        return found

    def _outputs_of(self, labels: pd.Series | None, rows: Any) -> Array:
        """Return the position of the output that each of some rows is labelled with."""
        if labels is None:
            raise ValueError(
                f"X lacks the label column {self.label_name or self.label_position!r}. Add it, or "
                f"predict one output with output={self.outputs[0]!r}."
            )
        return output_indices(labels.iloc[rows], self.outputs, self.output_headers)


def per_cell(values: Any, shape: tuple[int, ...], role: str) -> Array:
    """Broadcast values given per row or per cell of y to y's `shape`. None gives ones."""
    if values is None:
        return np.broadcast_to(1.0, shape)
    table = as_frame(values, role)
    if len(table) != shape[0] or table.shape[1] not in (1, shape[1]):
        given = table.shape if table.shape[1] > 1 else table.shape[:1]
        raise ValueError(
            f"{role} has shape {given}, but it needs one value for each of y's {shape[0]} rows, "
            "or y's own shape."
        )
    return np.broadcast_to(np.column_stack([as_numbers(c, role) for _, c in table.items()]), shape)
