"""How fast readings change along one input, judging without a fit."""

import numpy as np

from .._base.types import Array
from .readings import Readings

_SWING = 0.5
_STRETCHES, _PER_DETAIL = 4, 6
# A record is long if it swings this often, with so many readings to each swing.
_MANY_SWINGS, _READINGS_PER_SWING = 40, 4


def count_swings(values: Array) -> int:
    """How often the values pass from well below their mean to well above it, or back."""
    # Where noise alone would do that, neighbours are averaged first.
    while len(values) > 200 and np.diff(values).std() > _SWING * values.std() > 0:
        halved = values[: len(values) // 2 * 2].reshape(-1, 2).mean(axis=1)
        if np.diff(halved).std() > np.diff(values).std():
            break
        values = halved
    offsets = values - values.mean()
    sides = np.sign(offsets[np.abs(offsets) > _SWING * offsets.std()])
    return int(np.count_nonzero(np.diff(sides)))


def detail_of(readings: Readings) -> float | None:
    """About the shortest length scale in a long record of one input; None for any other."""
    found = []
    for index in np.unique(readings.outputs) if readings.points.shape[1] == 1 else []:
        own = readings[readings.outputs == index]
        own = own[own.runs == own.richest_run]
        order = np.argsort(own.points[:, 0], kind="stable")
        gaps, swings = np.diff(own.points[order, 0]), count_swings(own.values[order])
        if _MANY_SWINGS <= swings <= len(own) / _READINGS_PER_SWING and gaps.any():
            # The pauses of a logger are not part of any swing.
            logged = np.minimum(gaps, 10 * np.quantile(gaps[gaps > 0], 0.9)).sum()
            found.append(float(f"{logged / (np.pi * swings):.2g}"))
    return min(found, default=None)


def stretches(readings: Readings, detail: float, count: int) -> Readings:
    """About `count` readings: a few runs of neighbours, thinned no further than `detail` allows."""
    order = np.argsort(readings.points[:, 0], kind="stable")
    times, chosen = readings.points[order, 0], []
    n_outputs = len(np.unique(readings.outputs))
    reach = detail * count / (_STRETCHES * _PER_DETAIL * n_outputs)
    for begin in np.linspace(0, len(times), _STRETCHES, endpoint=False).astype(int):
        end = max(np.searchsorted(times, times[begin] + reach), begin + count // _STRETCHES)
        chosen.append(order[begin:end])
    some = readings[np.unique(np.concatenate(chosen))]
    return some.sample(count // n_outputs)
