"""Notice a table whose rows of doses and other signals do not mean what its author meant."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._base.finding import Finding
from .._base.instants import rounding_of
from .._base.messages import listed, warn
from .._base.types import Array
from .columns import as_frame, has_names
from .layout import Layout
from .names import split_unit
from .readings import Readings

# NONMEM's and Monolix's columns that change what a dose is, with the values that change nothing.
_DOSING_COLUMNS = {
    **dict.fromkeys(("addl", "ss", "rate", "dur", "tinf", "cens", "blq"), (0,)),
    "evid": (0, 1, 2),
}
_SUBJECT_COLUMNS = ("id", "subject", "patient")


@dataclass(frozen=True)
class EventRows:
    """The time and the run of each row of X, and which rows give a nonzero impulse."""

    times: Array
    runs: Array
    is_dose: Array

    @classmethod
    def of(cls, layout: Layout, X: Any) -> EventRows:
        cells, times, runs = layout.signal_cells(X)
        doses = (np.nan_to_num(cells[n]) != 0 for n in cells if layout.signals[n] == "impulse")
        return cls(times, runs, np.any([np.zeros(len(times), dtype=bool), *doses], axis=0))

    def dose_row_at(self, readings: Readings) -> Array:
        """For each reading, the row of a dose at the same time in its run, or −1."""
        rows = np.flatnonzero(self.is_dose)
        if not len(rows):
            return np.full(len(readings), -1)
        rows = rows[np.lexsort((self.times[rows], self.runs[rows]))]
        times = readings.points[:, 0]
        rounding = rounding_of(times, times - np.nanmin(self.times))
        keys = self.runs[rows] + 1j * self.times[rows]
        places = np.searchsorted(keys, readings.runs + 1j * (times - rounding))
        nearest = rows[np.minimum(places, len(rows) - 1)]
        is_tied = np.abs(self.times[nearest] - times) <= rounding
        return np.where(is_tied & (self.runs[nearest] == readings.runs), nearest, -1)


def unread_dosing_columns(
    layout: Layout, X: Any, readings: Readings | None = None
) -> list[Finding]:
    """Columns that dosing software would obey, and that an impulse knows nothing of."""
    frame = as_frame(X, "X")
    if "impulse" not in layout.signals.values() or not has_names(frame):
        return []
    used = {*layout.inputs, *layout.signals, *layout.columns, layout.label_name, layout.group_name}
    is_dose, unread = EventRows.of(layout, frame).is_dose, list[str]()
    n_impulses = list(layout.signals.values()).count("impulse")
    for header, column in frame.items():
        name = split_unit(header)[0]
        if name in used or header in used:
            continue
        if name.casefold() in _DOSING_COLUMNS:
            numbers = _numbers(column)
            matters = not np.isin(numbers, _DOSING_COLUMNS[name.casefold()]).all()
            if name.casefold() == "rate":
                # One with values of its own between the doses is something else, such as a pulse.
                matters &= bool(np.isin(numbers, np.append(numbers[is_dose], 0)).all())
        elif name.casefold() == "mdv":
            matters = readings is not None and bool(_numbers(column.iloc[readings.rows]).any())
        else:
            matters = name.casefold() in ("cmt", "adm") and column[is_dose].nunique() > n_impulses
        unread += [str(header)] * bool(matters)
    message = (
        f"X has the dosing column{'s' * (len(unread) > 1)} {listed(unread)}, which an impulse "
        "signal does not read: each value of it is one instant dose, and each value of y is an "
        "ordinary reading. Give repeated doses a row each, an infusion as a held signal, each "
        "compartment a signal of its own and a reset a new group, and set y to NaN where it is no "
        "reading. Then drop those columns."
    )
    return [Finding("misfit", (), message)] if unread else []


def unread_subjects(layout: Layout, X: Any) -> list[Finding]:
    """Several subjects' doses, fitted as one's. Sorted by time, they show no other sign."""
    frame = as_frame(X, "X")
    if layout.groups or "impulse" not in layout.signals.values():
        return []
    for header, column in frame.items():
        if str(header).strip().casefold() in _SUBJECT_COLUMNS:
            n_dosed = column[EventRows.of(layout, frame).is_dose].nunique()
            # A column that merely numbers the rows has no repeats.
            if n_dosed > 1 and column.nunique() < len(column):
                message = (
                    f"The column {header!r} gives impulses to {n_dosed} subjects, but the table "
                    f"was fitted as one run that gets them all. Set group_column={header!r}."
                )
                return [Finding("misfit", (), message)]
    return []


def doses_given_twice(layout: Layout, X: Any) -> list[Finding]:
    """Two plans, one below the other: an impulse has one time on rows that later times separate."""
    if "impulse" not in layout.signals.values():
        return []
    cells, times, runs = layout.signal_cells(X)
    for name in (name for name in cells if layout.signals[name] == "impulse"):
        rows = np.flatnonzero(np.nan_to_num(cells[name]))
        rows = rows[np.lexsort((rows, times[rows], runs[rows]))]
        is_repeat = (np.diff(times[rows]) == 0) & (np.diff(runs[rows]) == 0)
        for first, second in zip(rows[:-1][is_repeat], rows[1:][is_repeat], strict=True):
            if (times[first:second][runs[first:second] == runs[first]] > times[first]).any():
                message = (
                    f"Rows {first} and {second} both give an impulse of {name!r} at time "
                    f"{times[first]:g}, and they were added up. If the clock starts again there "
                    "for another run, give each run a call or a group of its own."
                )
                return [Finding("misfit", (), message)]
    return []


def warn_of_zeros_on_doses(layout: Layout, X: Any, readings: Readings) -> None:
    """For readings that no fit will judge. A true zero comes only before a run's first dose."""
    if "impulse" not in layout.signals.values():
        return
    on_doses = readings[EventRows.of(layout, X).is_dose[readings.rows]]
    if len(np.unique(on_doses.rows)) > len(np.unique(on_doses.runs)) and not on_doses.values.any():
        warn(
            "The readings to condition on are exactly 0 on every row that has an impulse. If those "
            'zeros stand for "no reading", set them to NaN.'
        )


def _numbers(column: pd.Series) -> Array:
    return np.asarray(pd.to_numeric(column.astype(object), errors="coerce").fillna(0), dtype=float)
