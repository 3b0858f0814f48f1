"""Notice tables whose rows of doses would be read differently from how they were meant.

A dose is a nonzero value of an impulse signal. Tables that were made for pharmacometric software
follow conventions that only a `Dose` obeys, such as a column that repeats a dose. They would fit
without an error and give wrong estimates, so each check here looks for one such convention.
"""

from typing import Any

import numpy as np
import pandas as pd

from .._base.finding import Finding
from .._base.messages import listed, warn
from .._base.types import Array
from .columns import as_frame, has_names
from .layout import Layout
from .names import split_unit
from .readings import Readings
from .timeline import Timeline

# NONMEM's and Monolix's columns that change what a dose is, with the values that change nothing.
_DOSING_COLUMNS = {
    **dict.fromkeys(("addl", "ss", "rate", "dur", "tinf", "cens", "blq"), (0,)),
    "evid": (0, 1, 2),
}
_SUBJECT_COLUMNS = ("id", "subject", "patient")


def read_timeline(layout: Layout, X: Any) -> Timeline | None:
    """Read the timeline of a table to predict at, and warn of doubtful doses in it.

    Returns None if the model has neither signals nor groups, since the table then adds nothing.
    """
    if not layout.signals and not layout.groups:
        return None
    timeline = Timeline.of(layout.with_groups_of(X), X)
    for finding in (*unread_dosing_columns(timeline, X), *doses_given_twice(timeline)):
        warn(finding.message)
    return timeline


def unread_dosing_columns(
    rows: Timeline, X: Any, readings: Readings | None = None
) -> list[Finding]:
    """Report columns that dosing software would obey, but that an impulse signal ignores.

    A column counts only if its values would change something. MDV, which marks rows that have no
    reading, counts if it marks one of the `readings`. CMT and ADM, which say where a dose goes,
    count if they name more destinations than there are impulse signals.
    """
    layout = rows.layout
    is_unaware = "impulse" in layout.signals.values() and not layout.has_doses
    if not is_unaware or not has_names(frame := as_frame(X, "X")):
        return []
    used = {*layout.inputs, *layout.signals, *layout.columns, layout.label_name, layout.group_name}
    used.add(layout.mark_name)
    is_dose, unread = rows.is_dose, list[str]()
    n_impulses = list(layout.signals.values()).count("impulse")
    for header, column in frame.items():
        name = split_unit(header)[0]
        if name in used or header in used:
            continue
        if name.casefold() in _DOSING_COLUMNS:
            numbers = _numbers(column)
            matters = not np.isin(numbers, _DOSING_COLUMNS[name.casefold()]).all()
            if name.casefold() == "rate":
                # A rate with other values between the doses is something else, such as a pulse.
                matters &= bool(np.isin(numbers, np.append(numbers[is_dose], 0)).all())
        elif name.casefold() == "mdv":
            matters = readings is not None and bool(_numbers(column.iloc[readings.rows]).any())
        else:
            matters = name.casefold() in ("cmt", "adm") and column[is_dose].nunique() > n_impulses
        unread += [str(header)] * bool(matters)
    message = (
        f"X has the dosing column{'s' * (len(unread) > 1)} {listed(unread)}, which an impulse "
        "signal does not read: each value of it is one instant dose, and each value of y is an "
        "ordinary reading. Make the signal's kind Dose(), which reads a table by NONMEM's rules. "
        "Or, if those columns mean something else, drop them."
    )
    return [Finding("misfit", (), message)] if unread else []


def unread_subjects(rows: Timeline, X: Any) -> list[Finding]:
    """Report a column of subjects whose doses were all given to a single run.

    `stacked_runs` misses such a table if it is sorted by time, since its clock never restarts.
    """
    if rows.layout.groups or not rows.impulses:
        return []
    for header, column in as_frame(X, "X").items():
        if str(header).strip().casefold() in _SUBJECT_COLUMNS:
            n_dosed = column[rows.is_dose].nunique()
            # A column that merely numbers the rows has no repeats.
            if n_dosed > 1 and column.nunique() < len(column):
                message = (
                    f"The column {header!r} gives impulses to {n_dosed} subjects, but the table "
                    f"was fitted as one run that gets them all. Set group_column={header!r}."
                )
                return [Finding("misfit", (), message)]
    return []


def doses_given_twice(timeline: Timeline) -> list[Finding]:
    """Report two dosing plans that were stacked in one run, and so were added up.

    The sign is two rows that give the same impulse signal at one time, with a later time on a row
    between them.
    """
    times, runs = timeline.times, timeline.runs
    for name, is_given in timeline.impulses.items():
        # Doses to different compartments are often listed apart.
        rows = np.flatnonzero(
            is_given & (timeline.doses is None or len(set(timeline.doses.compartments)) == 1)
        )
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


def warn_of_zeros_on_doses(rows: Timeline, readings: Readings) -> None:
    """Warn if the readings on dose rows are all 0, which probably stands for "no reading".

    This serves readings to condition on, which no fit will check. A true zero comes only before a
    run's first dose, so the warning needs a run with zeros on several dose rows.
    """
    on_doses = readings[rows.is_dose[readings.rows]]
    if len(np.unique(on_doses.rows)) > len(np.unique(on_doses.runs)) and not on_doses.values.any():
        warn(
            "The readings to condition on are exactly 0 on every row that has an impulse. If those "
            'zeros stand for "no reading", set them to NaN.'
        )


def _numbers(column: pd.Series) -> Array:
    """Convert a column to floats, with 0 for anything that is not a number."""
    return np.asarray(pd.to_numeric(column.astype(object), errors="coerce").fillna(0), dtype=float)
