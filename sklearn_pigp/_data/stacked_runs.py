"""Notice a table that holds several runs, one below another, with nothing to tell them apart."""

import numpy as np

from .._base.finding import Finding
from .._base.types import Array
from .layout import Layout
from .readings import Readings
from .timeline import Timeline

_SHORTEST_PASS, _FEWEST_BENDS = 4, 6
# Passes disagree if they lie this many times their own scatter apart.
_APART = 5.0

# A row at which the time starts again, its run, and why that looks like a new one.
Restart = tuple[int, int, str]


def stacked_runs(readings: Readings, rows: Timeline) -> list[Finding]:
    layout = rows.layout
    found = (rows.impulses and _repeated_doses(readings, rows)) or _differing_passes(
        readings, layout
    )
    if not found:
        return []
    row, run, evidence = found
    subject, remedy = "The table", "Add a column that labels them, and set group_column."
    if layout.groups:
        subject = f"The group {layout.groups[run]!r}"
        remedy = "Give each run a label of its own, or let the time run on from one to the next."
    message = (
        f"{layout.inputs[0]!r} starts again at row {row}, and {evidence}. {subject} looks like "
        f"several runs, and was fitted as one. {remedy}"
    )
    return [Finding("misfit", (), message)]


def _repeated_doses(readings: Readings, rows: Timeline) -> Restart | None:
    """Two passes of one run that each begin with doses, and have readings of the same output."""
    order, is_dose = np.argsort(rows.runs, kind="stable"), rows.is_dose
    times, runs = rows.times[order], rows.runs[order]
    restarts = (np.diff(times) < 0) & (np.diff(runs) == 0)
    if not restarts.any() or not is_dose.any() or _is_shuffled(len(order), restarts.sum() + 1):
        return None
    output_of = np.full(len(order), -1)
    output_of[readings.rows] = readings.outputs
    seen: set[tuple[int, int]] = set()
    for part in np.split(order, np.flatnonzero(restarts | (np.diff(runs) != 0)) + 1):
        doses, read = part[is_dose[part]], part[output_of[part] >= 0]
        if len(doses) and len(read) > 1 and rows.times[doses[0]] < rows.times[read[1]]:
            keys = {(int(rows.runs[part[0]]), int(output)) for output in output_of[read]}
            if keys & seen:
                evidence = "both passes have impulses, which all count towards both"
                return int(part[0]), int(rows.runs[part[0]]), evidence
            seen |= keys
    return None


def _differing_passes(readings: Readings, layout: Layout) -> Restart | None:
    for index in np.unique(readings.outputs):
        own = readings[readings.outputs == index]
        # Only readings of one group at one place can disagree.
        places = own.runs
        if len(layout.inputs) > 1:
            keys = np.column_stack([own.runs, own.points[:, 1:]])
            places = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        order = np.lexsort((own.rows, places))
        own, places = own[order], places[order]
        restarts = (np.diff(own.points[:, 0]) < 0) & (np.diff(places) == 0)
        ends = np.flatnonzero(restarts | (np.diff(places) != 0)) + 1
        if not restarts.any() or _is_shuffled(len(own), len(ends) + 1):
            continue
        passes = [own[each] for each in np.split(np.arange(len(own)), ends)]
        bends = list(map(_bends, passes))
        if len(everywhere := np.concatenate(bends)) < _FEWEST_BENDS:
            continue
        usual, least = np.median(everywhere), 1e-3 * own.values.std()
        for second in np.flatnonzero(restarts[ends - 1]) + 1:
            gap, scatter = _gap(passes[second - 1], passes[second]), usual
            if gap and layout.groups:
                # One group's readings may be far larger and noisier than the usual one's.
                scatter = max(usual, np.median(np.concatenate(bends[second - 1 : second + 1])))
            if gap > max(_APART * scatter, least):
                evidence = (
                    f"the passes of {layout.outputs[index]!r} differ by {gap:.3g} where their own "
                    f"scatter is {scatter:.3g}"
                )
                return int(passes[second].rows[0]), int(passes[second].runs[0]), evidence
    return None


def _is_shuffled(n_rows: int, n_passes: int) -> bool:
    """A shuffled table starts again at every other row."""
    return n_rows < _SHORTEST_PASS * n_passes


def _bends(own: Readings) -> Array:
    """How far each reading lies from the line through its two neighbours."""
    t, y = own.points[:, 0], own.values
    share = (t[1:-1] - t[:-2]) / np.where(t[2:] > t[:-2], t[2:] - t[:-2], 1)
    return np.abs(y[1:-1] - y[:-2] - share * (y[2:] - y[:-2]))


def _gap(first: Readings, second: Readings) -> float:
    """The usual distance between two passes where they overlap."""
    fine, coarse = sorted((first, second), key=len, reverse=True)
    t, at = fine.points[:, 0], coarse.points[:, 0]
    inside = (t[0] <= at) & (at <= t[-1])
    if inside.sum() < _SHORTEST_PASS:
        return 0.0
    return float(np.median(np.abs(np.interp(at[inside], t, fine.values) - coarse.values[inside])))
