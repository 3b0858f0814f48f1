"""Notice a table that holds several runs, one below another, with nothing to tell them apart.

The table is cut into passes wherever its time goes backwards. Several passes are harmless in
themselves, since they may be replicates or different outputs. The heuristic here reports them only
if two passes each begin with doses, or if two differ by far more than their own scatter.
"""

import numpy as np

from .._base.finding import Finding
from .._base.types import Array
from .layout import Layout
from .readings import Readings
from .timeline import Timeline


class Tuning:
    # Shorter passes are what shuffling makes, and a shorter overlap is too little to compare.
    shortest_pass = 4
    # The scatter is a median of residuals, which fewer than these would leave to chance.
    fewest_residuals = 6
    # Passes disagree if they lie this many times their own scatter apart.
    scatters_apart = 5.0
    # Noiseless passes have almost no scatter, so a gap must also be this share of the spread.
    least_gap = 1e-3


# A row at which the time starts again, its run, and the evidence that a new run begins there.
Restart = tuple[int, int, str]


def stacked_runs(readings: Readings, rows: Timeline) -> list[Finding]:
    """Report the first sign, if any, that what was read as one run is really several."""
    layout = rows.layout
    found = _repeated_doses(readings, rows) if rows.impulses else None
    if not (found := found or _differing_passes(readings, layout)):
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
    """Find two passes of one run that each begin with doses, and measure the same output.

    A pass begins with doses if its first dose comes before its second reading, which allows for one
    baseline reading.
    """
    order, is_dose = np.argsort(rows.runs, kind="stable"), rows.is_dose
    times, runs = rows.times[order], rows.runs[order]
    restarts = (times[1:] < times[:-1]) & (np.diff(runs) == 0)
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
    """Find two successive passes of one output that lie far apart for their scatter.

    The scatter is the median distance of a reading from the line through its neighbours, which
    needs no model. With several inputs, only readings that agree in all but the first are compared.
    """
    for index in np.unique(readings.outputs):
        own = readings[(readings.outputs == index) & np.isfinite(readings.points[:, 0])]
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
        residuals = list(map(_local_residuals, passes))
        if len(everywhere := np.concatenate(residuals)) < Tuning.fewest_residuals:
            continue
        usual, least = np.median(everywhere), Tuning.least_gap * own.values.std()
        for second in np.flatnonzero(restarts[ends - 1]) + 1:
            gap, scatter = _gap(passes[second - 1], passes[second]), usual
            if gap and layout.groups:
                # One group's readings may be far larger and noisier than the usual one's.
                scatter = max(usual, np.median(np.concatenate(residuals[second - 1 : second + 1])))
            if gap > max(Tuning.scatters_apart * scatter, least):
                evidence = (
                    f"the passes of {layout.outputs[index]!r} differ by {gap:.3g} where their own "
                    f"scatter is {scatter:.3g}"
                )
                return int(passes[second].rows[0]), int(passes[second].runs[0]), evidence
    return None


def _is_shuffled(n_rows: int, n_passes: int) -> bool:
    """Whether the passes are as short as a shuffled table's, which restarts every other row."""
    return n_rows < Tuning.shortest_pass * n_passes


def _local_residuals(own: Readings) -> Array:
    """How far each reading lies from the line through its two neighbours."""
    t, y = own.points[:, 0], own.values
    share = (t[1:-1] - t[:-2]) / np.where(t[2:] > t[:-2], t[2:] - t[:-2], 1)
    return np.abs(y[1:-1] - y[:-2] - share * (y[2:] - y[:-2]))


def _gap(first: Readings, second: Readings) -> float:
    """The median distance between two passes where they overlap, or 0 if they barely do."""
    fine, coarse = sorted((first, second), key=len, reverse=True)
    t, at = fine.points[:, 0], coarse.points[:, 0]
    inside = (t[0] <= at) & (at <= t[-1])
    if inside.sum() < Tuning.shortest_pass:
        return 0.0
    return float(np.median(np.abs(np.interp(at[inside], t, fine.values) - coarse.values[inside])))
