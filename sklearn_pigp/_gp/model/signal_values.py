"""Evaluate signals at given times, exactly or smoothed to what a collocation grid can follow.

A signal is known at some times. In between, it either holds its last value or is interpolated
linearly. A channel is a signal as one term of the equations sees it, perhaps delayed or
differentiated.
"""

import numpy as np

from ..._base.instants import rounding_of
from ..._base.types import Array
from ..._data.signals import Signals
from ..._operators import System

# Where a signal is sampled about a collocation point, in units of the grid's spacing there. The
# samples are dense, so that a step between two points is located well.
_STENCIL = np.linspace(-2, 2, 160)
# The width of the samples' Gaussian weights. Under one spacing, it keeps what the grid can follow.
_REACH = 0.7


def signal_values(system: System, signals: Signals, times: Array, runs: Array) -> Array:
    """Each channel's value at `times`, in an array of shape (*times.shape, channels).

    `runs` gives the run of each entry along the first axis of `times`.
    """
    values, names = np.empty((*times.shape, len(system.channels))), list(system.signals)
    if not system.channels:
        return values
    bounds = signals.bounds(1 + max(runs.max(initial=0), signals.runs.max(initial=0)), len(names))
    order = np.argsort(runs, kind="stable")
    for where in np.split(order, np.flatnonzero(np.diff(runs[order])) + 1) if len(runs) else []:
        for column, channel in enumerate(system.channels):
            own = slice(*bounds[runs[where[0]], names.index(channel.signal)])
            knots, levels = signals.times[own], signals.values[own]
            if not len(knots):
                raise ValueError(
                    f"The signal {channel.signal!r} has no value"
                    f"{' in one of the groups' * bool(runs.any())}. Give it one in a column of X."
                )
            at = times[where] - (channel.lag.number or 0.0)
            passed = np.searchsorted(knots, at + rounding_of(at, at - knots[0]), side="right")
            if channel.is_slope:
                values[where, ..., column] = np.pad(np.diff(levels) / np.diff(knots), 1)[passed]
            elif system.signals[channel.signal] == "linear":
                values[where, ..., column] = np.interp(at, knots, levels)
            else:
                values[where, ..., column] = levels[np.maximum(passed - 1, 0)]
    return values


def resolved_values(
    system: System, signals: Signals, times: Array, knots: Array, run: int
) -> tuple[Array, Array]:
    """Split each channel into what a grid with points at `knots` can follow, and the rest.

    A smooth field that had to meet a step or a sensor's noise exactly would oscillate between the
    points. So a channel's value is taken from a parabola fitted nearby, and the parabola's misfit
    becomes a tolerance. The values and the misfits both have shape (times, channels).
    """
    distinct, back = np.unique(times, return_inverse=True)
    nearby = distinct[:, None] + np.interp(distinct, knots, np.gradient(knots))[:, None] * _STENCIL
    values = signal_values(system, signals, nearby, np.full(len(distinct), run))
    is_inside = (knots[0] <= nearby) & (nearby <= knots[-1])
    weights = np.exp(-0.5 * (_STENCIL / _REACH) ** 2) * is_inside
    roots = np.sqrt(weights / weights.sum(axis=1, keepdims=True))[:, :, None]
    design = roots * np.vander(_STENCIL, 3)
    parabolas = np.linalg.pinv(design) @ (roots * values)
    spreads = np.linalg.norm(roots * values - design @ parabolas, axis=1)
    return parabolas[back, -1], spreads[back]
