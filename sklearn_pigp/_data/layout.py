"""How the user arranged X and y, so that later calls are read and answered the same way."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._base.messages import listed, suggestion
from .._base.types import Array
from .._operators import System
from .columns import (
    as_datetimes,
    as_frame,
    as_numbers,
    check_finite,
    has_names,
    is_table,
    match_name,
    output_index,
    output_indices,
)
from .readings import Readings


@dataclass(frozen=True)
class Layout:
    """Long if `label_position` is set; otherwise `columns` names the outputs that y held.

    `origins` holds, as ISO text, the instant from which each datetime input counts its seconds.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    columns: tuple[str, ...] = ()
    label_position: int | None = None
    label_name: str | None = None
    positional: bool = False
    origins: dict[str, str] = field(default_factory=dict)

    @classmethod
    def infer(cls, system: System | None, output_column: Any, X: Any, y: Any) -> Layout:
        frame = as_frame(X, "X")
        position = _label_position(frame, output_column)
        names = [name for index, name in enumerate(frame.columns) if index != position]
        if system is not None:
            layout = cls(system.inputs, tuple(system.outputs))
        elif has_names(frame):
            layout = cls(tuple(map(str, names)), ("y",))
        else:
            layout = cls(tuple(f"x{index}" for index in range(len(names))), ("y",), positional=True)
        if not layout.inputs:
            raise ValueError("X has no input columns.")
        if position is None:
            layout = replace(layout, columns=layout._measured(as_frame(y, "y")))
        else:
            name = str(frame.columns[position]) if has_names(frame) else None
            layout = replace(layout, label_position=position, label_name=name)
        times = zip(layout.inputs, map(as_datetimes, layout._split(frame)[0]), strict=True)
        origins = {n: t.min().isoformat() for n, t in times if t is not None and t.notna().any()}
        return replace(layout, origins=origins)

    @property
    def is_long(self) -> bool:
        return self.label_position is not None

    @property
    def measurable(self) -> tuple[str, ...]:
        """The outputs that y has a place for."""
        return self.outputs if self.is_long else self.columns

    def read(self, X: Any, y: Any, noise_scale: Any = None) -> Readings:
        """Empty cells of y are skipped."""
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
        cells = np.column_stack([as_numbers(column, "y") for _, column in table.items()])
        rows, places = np.nonzero(~np.isnan(cells))
        values = cells[rows, places]
        check_finite(values, "y")
        inputs, labels = self._split(frame)
        if self.is_long:
            outputs = output_indices(self._require(labels).iloc[rows], self.outputs)
        else:
            measured = [self.outputs.index(name) for name in self._measured(table)]
            outputs = np.array(measured, dtype=np.int16)[places]
        if is_table(noise_scale) and cells.shape[1] > 1:
            noise_scale = self._in_order_of(as_frame(noise_scale, "noise_scale"), table)
        scales = per_cell(noise_scale, cells.shape, "noise_scale")[rows, places]
        check_finite(scales, "noise_scale")
        if (scales < 0).any():
            raise ValueError("noise_scale must not be negative; 0 marks a value known exactly.")
        return Readings(self._points(inputs, rows), outputs, values, scales, rows)

    def query(self, X: Any, output: Any) -> tuple[Array, Array]:
        """The points of X, and the outputs to predict there, shaped (rows, answers per row)."""
        frame = as_frame(X, "X")
        if not len(frame):
            raise ValueError("X has no rows.")
        inputs, labels = self._split(frame)
        points = self._points(inputs, slice(None))
        if output is None and self.is_long:
            return points, output_indices(self._require(labels), self.outputs)[:, None]
        names = self.columns if output is None else [output]
        wanted = np.array([output_index(name, self.outputs) for name in names], dtype=np.int16)
        return points, np.broadcast_to(wanted, (len(points), len(wanted)))

    def points(self, X: Any) -> Array:
        """Points given as a setting."""
        columns = zip(self.inputs, self._split(as_frame(X, "X"))[0], strict=True)
        return np.column_stack([self.setting(name, column) for name, column in columns])

    def setting(self, name: str, values: Any) -> Array:
        """An input's values in a setting, where numbers may stand for a datetime's seconds."""
        column, role = pd.Series(values), f"Input {name!r}"
        timed = as_datetimes(column) is not None
        numbers = self.seconds(name, column) if timed else as_numbers(column, role)
        check_finite(numbers, role)
        return numbers

    def table(self, points: Array) -> pd.DataFrame:
        """Points by input name, with datetime inputs as datetimes again."""
        table = pd.DataFrame(points, columns=list(self.inputs))
        for name, origin in self.origins.items():
            table[name] = pd.Timestamp(origin) + pd.to_timedelta(table[name], unit="s")
        return table

    def seconds(self, name: str, column: pd.Series) -> Array:
        """An input's values as numbers; datetimes count from their origin."""
        times = as_datetimes(column)
        if (times is None) == (name in self.origins):
            was = "datetimes" if times is None else "numbers"
            raise ValueError(f"Input {name!r} held {was} in fit, so it must hold {was} here too.")
        if times is None:
            return as_numbers(column, f"Input {name!r}")
        origin = pd.Timestamp(self.origins[name])
        if (times.tz is None) != (origin.tz is None):
            raise ValueError(f"Input {name!r} must have a time zone in every call, or in none.")
        return np.asarray((times - origin) / pd.Timedelta(seconds=1), dtype=float)

    def _points(self, inputs: list[pd.Series], rows: Any) -> Array:
        columns = []
        for name, column in zip(self.inputs, inputs, strict=True):
            columns.append(self.seconds(name, column)[rows])
            check_finite(columns[-1], f"Input {name!r}")
        return np.column_stack(columns)

    def _in_order_of(self, scales: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
        """Noise scales whose columns name outputs, lined up with y's; 1 for those left out."""
        named = {match_name(name, self.outputs): column for name, column in scales.items()}
        if set(named) == {None}:
            return scales
        measured = self._measured(table)
        if not set(named) <= set(measured):
            raise ValueError(
                f"noise_scale has the columns {listed(scales.columns)}, but y measures "
                f"{listed(measured)}."
            )
        return pd.DataFrame({name: named.get(name, 1.0) for name in measured})

    def _measured(self, table: pd.DataFrame) -> tuple[str, ...]:
        if table.shape[1] == 1:
            named = match_name(table.columns[0], self.outputs)
            if named is None and len(self.columns) > 1:
                raise ValueError(
                    f"y had the columns {listed(self.columns)} in fit. Name this one after its "
                    "output, or give them all."
                )
            return (named,) if named else self.columns or self.outputs[:1]
        if has_names(table) and len(self.outputs) > 1:
            names = tuple(self.outputs[output_index(name, self.outputs)] for name in table.columns)
            if len(set(names)) < len(names):
                raise ValueError(f"y has two columns for one output: {listed(table.columns)}.")
            return names
        for names in (self.columns, self.outputs):
            if table.shape[1] == len(names):
                return names
        raise ValueError(
            f"y has {table.shape[1]} columns, but the outputs are {listed(self.outputs)}. Give one "
            "column for each, or a DataFrame whose columns name the outputs measured."
        )

    def _split(self, frame: pd.DataFrame) -> tuple[list[pd.Series], pd.Series | None]:
        """The input columns and, if there is one, the label column."""
        if has_names(frame) and not self.positional:
            names = [str(name) for name in frame.columns]
            inputs = [frame.iloc[:, _position(names, name)] for name in self.inputs]
            if self.label_name in names:
                return inputs, frame.iloc[:, _position(names, str(self.label_name))]
            others = [index for index, name in enumerate(names) if name not in self.inputs]
            by_place = [i for i in others if self.label_name is None and i == self.label_position]
            return inputs, frame.iloc[:, by_place[0]] if by_place else None
        columns = [column for _, column in frame.items()]
        if self.label_position is not None and len(columns) == len(self.inputs) + 1:
            labels = columns.pop(min(self.label_position, len(self.inputs)))
            return columns, labels
        if len(columns) != len(self.inputs):
            raise ValueError(
                f"X has {len(columns)} features, but the inputs are {listed(self.inputs)}. Give "
                "them in that order, or by name in a DataFrame; a column of labels needs "
                "output_column."
            )
        return columns, None

    def _require(self, labels: pd.Series | None) -> pd.Series:
        if labels is None:
            raise ValueError(
                f"X lacks the label column {self.label_name or self.label_position!r}. Add it, or "
                f"predict one output with output={self.outputs[0]!r}."
            )
        return labels


def per_cell(values: Any, shape: tuple[int, ...], role: str) -> Array:
    """Values given per row or per cell of y, as one per cell; 1 if none were given."""
    if values is None:
        return np.broadcast_to(1.0, shape)
    table = as_frame(values, role)
    if len(table) != shape[0] or table.shape[1] not in (1, shape[1]):
        raise ValueError(
            f"{role} has shape {np.shape(values)}, but it needs one value for each of y's "
            f"{shape[0]} rows, or y's own shape."
        )
    return np.broadcast_to(np.column_stack([as_numbers(c, role) for _, c in table.items()]), shape)


def _position(names: list[str], name: str) -> int:
    found = [index for index, other in enumerate(names) if other == name]
    found = found or [index for index, other in enumerate(names) if other.strip() == name]
    if len(found) > 1:
        raise ValueError(f"X has {len(found)} columns named {name!r}. Keep one.")
    if not found:
        raise ValueError(
            f"X has no column {name!r}; its columns are {listed(names)}.{suggestion(name, names)}"
        )
    return found[0]


def _label_position(frame: pd.DataFrame, output_column: Any) -> int | None:
    if output_column is None:
        return None
    if isinstance(output_column, str) and has_names(frame):
        return _position([str(name) for name in frame.columns], output_column)
    width = frame.shape[1]
    if isinstance(output_column, Integral) and -width <= int(output_column) < width:
        return int(output_column) % width
    raise ValueError(
        f"output_column={output_column!r} is not a column of X. Give its name if X is a DataFrame, "
        f"or its position among the {width} columns."
    )
