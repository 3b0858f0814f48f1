"""Estimate how fast the readings change along one input, without fitting a model.

A long record may oscillate hundreds of times, so that a thin sample of it looks like noise. A
search then needs to know the length of the finest detail, and needs a sample that still shows it.
The heuristic here counts swings, which are passages from one side of the mean to the other. A sine
wave sin(t / l) swings once in every π l, which turns the count into a length scale l.
"""

import numpy as np

from .._base.types import Array
from .readings import Readings


class Tuning:
    # Standard deviations from the mean that a swing must reach, so that small wobbles do not count.
    swing_size = 0.5
    # Averaging a record shorter than this could erase its swings along with its noise.
    min_smoothed = 200
    # With fewer swings a plain sample shows them all; with fewer readings each, they may be noise.
    many_swings, readings_per_swing = 40, 4
    # A gap counts for at most this multiple of this quantile, since a logger's pause has no swings.
    longest_gap, gap_quantile = 10, 0.9
    # Several stretches cover the record's length, and each is dense enough to resolve the detail.
    n_stretches, readings_per_detail = 4, 6


def count_swings(values: Array) -> int:
    """Count how often the values pass from well below their mean to well above it, or back."""
    # Where noise alone would make swings, neighbours are averaged first.
    size = Tuning.swing_size
    while len(values) > Tuning.min_smoothed and np.diff(values).std() > size * values.std() > 0:
        halved = values[: len(values) // 2 * 2].reshape(-1, 2).mean(axis=1)
        if np.diff(halved).std() > np.diff(values).std():
            break
        values = halved
    offsets = values - values.mean()
    sides = np.sign(offsets[np.abs(offsets) > size * offsets.std()])
    return int(np.count_nonzero(np.diff(sides)))


def detail_of(readings: Readings) -> float | None:
    """Estimate the shortest length scale among the outputs, to two digits.

    Each output is judged on the run where it has the most readings. The result is None if there are
    several inputs, or if no output has many well-resolved swings.
    """
    found = []
    for index in np.unique(readings.outputs) if readings.points.shape[1] == 1 else []:
        own = readings[readings.outputs == index]
        own = own[own.runs == own.richest_run]
        order = np.argsort(own.points[:, 0], kind="stable")
        gaps, swings = np.diff(own.points[order, 0]), count_swings(own.values[order])
        if Tuning.many_swings <= swings <= len(own) / Tuning.readings_per_swing and gaps.any():
            longest = Tuning.longest_gap * np.quantile(gaps[gaps > 0], Tuning.gap_quantile)
            found.append(float(f"{np.minimum(gaps, longest).sum() / (np.pi * swings):.2g}"))
    return min(found, default=None)


def stretches(readings: Readings, detail: float, count: int) -> Readings:
    """Choose about `count` readings from a few stretches of the record.

    Each stretch is short enough that, once thinned, it still resolves the length scale `detail`.
    """
    order = np.argsort(readings.points[:, 0], kind="stable")
    times, chosen = readings.points[order, 0], []
    n_outputs = len(np.unique(readings.outputs))
    reach = detail * count / (Tuning.n_stretches * Tuning.readings_per_detail * n_outputs)
    for begin in np.linspace(0, len(times), Tuning.n_stretches, endpoint=False).astype(int):
        end = max(np.searchsorted(times, times[begin] + reach), begin + count // Tuning.n_stretches)
        chosen.append(order[begin:end])
    return readings[np.unique(np.concatenate(chosen))].sample(count // n_outputs)
