"""Which columns of X are the inputs, the signals, and the labels of outputs and groups."""

from typing import Any, NamedTuple

import pandas as pd

from .._base.messages import listed
from .names import column_position, has_column


class Roles(NamedTuple):
    """The columns to look for. Those of labels have the position and any name that they had."""

    inputs: tuple[str, ...]
    signals: tuple[str, ...]
    label_position: int | None
    group_position: int | None
    label_name: str | None
    group_name: str | None


class Columns(NamedTuple):
    """Labels and groups are None, and signals are left out, where X lacks them."""

    inputs: list[pd.Series]
    labels: pd.Series | None
    signals: dict[str, pd.Series]
    groups: Any


def by_name(roles: Roles, frame: pd.DataFrame) -> Columns:
    names = [str(name) for name in frame.columns]
    places = [column_position(names, name) for name in roles.inputs]

    def special(name: str | None, position: int | None) -> pd.Series | None:
        if name is not None:
            return frame.iloc[:, column_position(names, name)] if name in names else None
        is_free = position is not None and position < len(names) and position not in places
        return frame.iloc[:, position] if is_free else None

    present = (name for name in roles.signals if has_column(names, name))
    return Columns(
        [frame.iloc[:, place] for place in places],
        special(roles.label_name, roles.label_position),
        {name: frame.iloc[:, column_position(names, name)] for name in present},
        special(roles.group_name, roles.group_position),
    )


def by_position(roles: Roles, frame: pd.DataFrame) -> Columns:
    """Signals follow the inputs. They may all be absent, and so may the labels of outputs."""
    columns, count = [column for _, column in frame.items()], len(roles.inputs)
    label, group = roles.label_position, roles.group_position
    widths = count + len(roles.signals), count
    if label is not None and len(columns) - 1 - (group is not None) not in widths:
        group, label = None if group is None else group - (label < group), None
    places = {
        role: place for role, place in (("labels", label), ("groups", group)) if place is not None
    }
    if len(columns) - len(places) not in widths:
        raise ValueError(
            f"X has {len(columns)} features, but the inputs are "
            f"{listed([*roles.inputs, *roles.signals])}. Give them in that order, or by name in "
            "a DataFrame; a column of labels needs output_column or group_column."
        )
    from_the_right = sorted(places, key=places.__getitem__, reverse=True)
    taken = {role: columns.pop(min(places[role], len(columns) - 1)) for role in from_the_right}
    signals = dict(zip(roles.signals, columns[count:], strict=False))
    return Columns(columns[:count], taken.get("labels"), signals, taken.get("groups"))
