"""Notice a table that holds several runs, one below another, with nothing to tell them apart."""

from itertools import pairwise

import numpy as np

from .._base.finding import Finding
from .._base.types import Array
from .layout import Layout
from .readings import Readings

_SHORTEST_PASS, _FEWEST_BENDS = 4, 6
# Passes disagree if they lie this many times their own scatter apart.
_APART = 5.0


def stacked_runs(readings: Readings, layout: Layout) -> list[Finding]:
    for index in np.unique(readings.outputs):
        own = readings[readings.outputs == index]
        # With further inputs, only readings at one place can disagree.
        places = (
            np.unique(own.points[:, 1:], axis=0, return_inverse=True)[1].ravel()
            if len(layout.inputs) > 1
            else 0 * own.rows
        )
        order = np.lexsort((own.rows, places))
        own, places = own[order], places[order]
        restarts = (np.diff(own.points[:, 0]) < 0) & (np.diff(places) == 0)
        ends = np.flatnonzero(restarts | (np.diff(places) != 0)) + 1
        # A shuffled table restarts at every other row.
        if not restarts.any() or len(own) < _SHORTEST_PASS * (len(ends) + 1):
            continue
        passes = np.split(np.arange(len(own)), ends)
        scatter = np.concatenate([_bends(own[each]) for each in passes])
        gaps = [_gap(own[a], own[b]) for a, b in pairwise(passes) if places[a[0]] == places[b[0]]]
        if len(scatter) >= _FEWEST_BENDS and max(gaps) > max(
            _APART * np.median(scatter), 1e-3 * own.values.std()
        ):
            message = (
                f"{layout.inputs[0]!r} starts again at row {own.rows[1:][restarts][0]}, and the "
                f"passes of {layout.outputs[index]!r} differ by {max(gaps):.3g} where their own "
                f"scatter is {np.median(scatter):.3g}. The table looks like several runs, and was "
                "fitted as one. Add a column that labels them, and set group_column."
            )
            return [Finding("misfit", (), message)]
    return []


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
