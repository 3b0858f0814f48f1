"""Held and linear signals at given times, exactly or as a collocation grid can see them."""

import numpy as np

from ..._base.instants import rounding_of
from ..._base.types import Array
from ..._data.signals import Signals
from ..._operators import System

# Where a signal is sampled about a collocation point, in units of the grid's spacing there.
_STENCIL = np.linspace(-2, 2, 160)
_REACH = 0.7


def signal_values(system: System, signals: Signals, times: Array, runs: Array) -> Array:
    """A last axis with an entry for each channel. `runs` has the first axis of `times`."""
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
    """What a grid with these `knots` can follow of each signal, and the spread of the rest.

    A smooth field that had to meet a step or a sensor's noise exactly would ring between the
    points. So the value is that of a parabola fitted nearby, and the rest becomes a tolerance.
    """
    distinct, back = np.unique(times, return_inverse=True)
    nearby = distinct[:, None] + np.interp(distinct, knots, np.gradient(knots))[:, None] * _STENCIL
    values = signal_values(system, signals, nearby, np.full(len(distinct), run))
    weights = np.exp(-0.5 * (_STENCIL / _REACH) ** 2) * (
        (knots[0] <= nearby) & (nearby <= knots[-1])
    )
    roots = np.sqrt(weights / weights.sum(axis=1, keepdims=True))[:, :, None]
    design = roots * np.vander(_STENCIL, 3)
    parabolas = np.linalg.pinv(design) @ (roots * values)
    spreads = np.linalg.norm(roots * values - design @ parabolas, axis=1)
    return parabolas[back, -1], spreads[back]
