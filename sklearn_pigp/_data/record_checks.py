"""Notice dosing records that NONMEM's rules read, but perhaps not as their author meant."""

from typing import Any

import numpy as np
import pandas as pd

from .._base.finding import Finding
from .._base.messages import listed, warn
from .._operators import Equations
from .columns import as_frame
from .doses import Doses
from .layout import Layout
from .names import split_unit
from .readings import Readings
from .timeline import Timeline

# Columns that other dosing software obeys, with what to do instead.
_FOREIGN = {
    **dict.fromkeys(("dur", "tinf"), "give RATE, or set it to -2 and use Dose(duration=...)"),
    **dict.fromkeys(("adm", "admid"), "rename it to CMT"),
    **dict.fromkeys(("blq", "bql", "bloq"), "name it in censor_column, and put the limit in y"),
    **dict.fromkeys(("limit",), "a censored reading can have only one limit, which is in y"),
    **dict.fromkeys(("date", "dat1", "dat2", "dat3"), "let the time run on from day to day"),
}


def doubtful_records(system: Equations, timeline: Timeline, X: Any) -> list[Finding]:
    """Report columns that are not read, settings that no row can use, and doubtful units."""
    layout, frame, messages = timeline.layout, as_frame(X, "X"), []
    columns, doses = layout.records(frame).columns, timeline.doses
    used = {*layout.inputs, *layout.signals, layout.group_name, layout.label_name, layout.mark_name}
    for header, column in frame.items():
        name = split_unit(header)[0]
        if name.casefold() in _FOREIGN and not {name, header} & used:
            cells = set(column.dropna().astype(str)) - {".", ""}
            # Zero means "none", except as a limit.
            cells -= set() if name.casefold() == "limit" else {"0", "0.0"}
            # One date, or one route, leaves nothing to tell apart.
            if len(cells) > name.casefold().startswith(("adm", "dat")):
                remedy = _FOREIGN[name.casefold()]
                messages += [f"The column {header!r} is not read. If it matters, {remedy}."]
    for name, rule in system.doses.items():
        for setting, code in (("rate", -1), ("duration", -2)):
            if setting in rule.settings and "rate" not in columns:
                messages += [
                    f"The dose {name!r} has a {setting}, but X has no column RATE, so every dose "
                    f"is a bolus. Give RATE = {code} on the rows that should use it."
                ]
    if layout.origins and doses is not None:
        is_counted = "ii" in columns and columns["ii"].dtype.kind in "fiu" and doses.intervals.any()
        if is_counted or (doses.rates > 0).any():
            messages += [
                f"{layout.inputs[0]!r} holds datetimes, so II counts seconds and RATE is per "
                "second. If they are in hours, give the times in hours too."
            ]
    return [Finding("misfit", (), message) for message in messages]


def doubtful_readings(layout: Layout, X: Any, y: Any, readings: Readings) -> list[Finding]:
    """Report values of y that were left out, or readings of different things taken for one."""
    frame, messages = as_frame(X, "X"), []
    records, table = layout.records(frame), as_frame(y, "y")
    if not {"evid", "mdv"} & set(records.columns):
        values = table.apply(lambda each: pd.to_numeric(each.astype(object), errors="coerce"))
        for row in np.flatnonzero(records.is_dose & values.fillna(0).to_numpy().any(axis=1))[:1]:
            messages += [
                f"Row {row} has both a dose and a value of y, which is left out, since a dose's "
                "row is never a reading. Give the reading a row of its own, or set MDV to 1."
            ]
    for header, column in frame.items() if len(layout.columns) == 1 else ():
        if split_unit(header)[0].casefold() in ("cmt", "dvid", "ytype"):
            labels = set(column.iloc[readings.rows].dropna()) - {0, "0", "."}
            if len(labels) > 1:
                messages += [
                    f"The readings have {header} = {listed(sorted(labels, key=str))}, but all were "
                    f"taken to measure {layout.columns[0]!r}. If they differ, add a column with "
                    "each one's output by name, and set output_column."
                ]
    return [Finding("misfit", (), message) for message in messages]


def warn_of_changed_doses(fitted: Doses, timeline: Timeline, n_known: int, *, scored: bool) -> None:
    """Warn where a later table's doses, or its lack of any, may not mean what its author thinks.

    The model knew `n_known` runs. `scored` says that the rows are to be compared with readings.
    """
    assert timeline.doses is not None
    given, labels = timeline.doses, timeline.layout.groups
    undosed = np.setdiff1d(timeline.runs, given.runs)

    def named(run: int) -> str:
        return f"the group {labels[run]!r}" if labels else "the run"

    for run in undosed[undosed >= n_known][: not timeline.has_amounts]:
        warn(f"X has no column AMT, so {named(run)}, which is new, gets no doses. Add its doses.")
    for run in np.intersect1d(undosed, fitted.runs[fitted.offsets > 0])[:1]:
        warn(
            f"The clock of {named(run)} starts again at a reset, but X has none of its dosing "
            "records, so its times run on through all the occasions. Include those records."
        )
    for run in np.intersect1d(given.runs, fitted.runs) if scored else ():
        if (
            given.times[given.runs == run][0]
            > (fitted.times + fitted.nudges)[fitted.runs == run][0]
        ):
            warn(
                f"These rows replace all the doses of {named(run)}, and lack its first, so this "
                "score is wrong if they are only part of a table. Split by group with GroupKFold; "
                "for a separate experiment, pass new_run=True."
            )
            break
