"""Which columns of X are the inputs, the signals, the labels, and the marks of censoring."""

from collections.abc import Collection
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.messages import listed
from .._operators import Equations
from .columns import has_names
from .names import column_position, has_column


class Roles(NamedTuple):
    """The columns to look for in X.

    The label column says which output a row measures, and the group column which group it belongs
    to. The column of marks says which readings are censored. Each has the position and the name
    that it had in `fit`, or None. An `optional` input that X lacks is taken as empty.
    """

    inputs: tuple[str, ...]
    signals: tuple[str, ...]
    label_position: int | None
    group_position: int | None
    label_name: str | None
    group_name: str | None
    mark_position: int | None
    mark_name: str | None
    optional: Collection[str] = ()


class Columns(NamedTuple):
    """The columns found in X. Absent signals are left out, and any others are None."""

    inputs: list[pd.Series]
    labels: pd.Series | None
    signals: dict[str, pd.Series]
    groups: Any
    marks: pd.Series | None


def by_name(roles: Roles, frame: pd.DataFrame) -> Columns:
    """Find the columns of a table that has headers. Only a missing input is an error."""
    names = [str(name) for name in frame.columns]
    needed = (n for n in roles.inputs if n not in roles.optional or has_column(names, n))
    found = {name: column_position(names, name) for name in needed}
    places = list(found.values())

    def label_column(name: str | None, position: int | None) -> pd.Series | None:
        """Find the label or group column by name; or by position, if it had no name in `fit`."""
        if name is not None:
            return frame.iloc[:, column_position(names, name)] if name in names else None
        is_free = position is not None and position < len(names) and position not in places
        return frame.iloc[:, position] if is_free else None

    present = (name for name in roles.signals if has_column(names, name))
    labels = label_column(roles.label_name, roles.label_position)
    signals = {name: frame.iloc[:, column_position(names, name)] for name in present}
    groups = label_column(roles.group_name, roles.group_position)
    marks = label_column(roles.mark_name, roles.mark_position)
    inputs = [frame.iloc[:, found[n]] if n in found else _empty(frame) for n in roles.inputs]
    return Columns(inputs, labels, signals, groups, marks)


def by_position(roles: Roles, frame: pd.DataFrame) -> Columns:
    """Find the columns of a table by their order: the inputs, and then the signals.

    The label and group columns keep the positions that they had in `fit`. The table may omit all
    its signals, or its label column, and its width shows which it has done. It has marks only if it
    omits nothing.
    """
    columns, count = [column for _, column in frame.items()], len(roles.inputs)
    label, group = roles.label_position, roles.group_position
    if len(columns) == 1 and {*roles.inputs[1:]} <= {*roles.optional}:
        columns += [_empty(frame) for _ in range(count - 1)]
    widths, marks = (count + len(roles.signals), count), None
    if (mark := roles.mark_position) is not None:
        if len(columns) == widths[0] + 3 - [label, group].count(None):
            marks = columns.pop(mark)
        label, group = (None if at is None else at - (mark < at) for at in (label, group))
    if label is not None and len(columns) - 1 - (group is not None) not in widths:
        group, label = None if group is None else group - (label < group), None
    positions = {"labels": label, "groups": group}
    places = {role: place for role, place in positions.items() if place is not None}
    if len(columns) - len(places) not in widths:
        raise ValueError(
            f"X has {len(columns)} features, but the inputs are "
            f"{listed([*roles.inputs, *roles.signals])}. Give them in that order, or by name in "
            "a DataFrame; a column of labels needs output_column or group_column."
        )
    from_the_right = sorted(places, key=places.__getitem__, reverse=True)
    taken = {role: columns.pop(min(places[role], len(columns) - 1)) for role in from_the_right}
    signals = dict(zip(roles.signals, columns[count:], strict=False))
    return Columns(columns[:count], taken.get("labels"), signals, taken.get("groups"), marks)


def needless_inputs(equations: Equations) -> dict[str, dict[str, float]]:
    """By output, the space inputs that it does not vary with, each with a place in its range."""
    places = {name: at for each in equations.relations for name, at in each.place.items()}
    places |= {n: low for n, (low, _) in equations.domain.items() if n != equations.inputs[0]}
    found: dict[str, dict[str, float]] = {}
    for output, expression in equations.outputs.items():
        for axis in set(range(1, len(equations.inputs))) - equations.space_axes(expression):
            if (name := equations.inputs[axis]) in places:
                found.setdefault(output, {})[name] = float(places[name])
    return found


def _empty(frame: pd.DataFrame) -> pd.Series:
    return pd.Series(np.nan, index=frame.index)


def header_at(frame: pd.DataFrame, position: int | None) -> str | None:
    """Return the header of the column at a position, or None if there is no such header."""
    return str(frame.columns[position]) if position is not None and has_names(frame) else None


def position_of(frame: pd.DataFrame, column: Any, setting: str) -> int | None:
    """Find the column that a setting gives by name or by position, which may be negative."""
    if column is None:
        return None
    if isinstance(column, str) and has_names(frame):
        return column_position([str(name) for name in frame.columns], column)
    width = frame.shape[1]
    if isinstance(column, Integral) and -width <= int(column) < width:
        return int(column) % width
    raise ValueError(
        f"{setting}={column!r} is not a column of X. Give its name if X is a DataFrame, "
        f"or its position among the {width} columns."
    )
