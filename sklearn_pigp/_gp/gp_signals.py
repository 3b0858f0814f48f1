"""Summarise the signals of a fit, and check the signals that come with a prediction.

A signal is a known function of time, read from X. A channel is a signal as one term of the
equations sees it, perhaps delayed or differentiated.
"""

import numpy as np

from .._base.messages import warn
from .._data.readings import Readings
from .._data.signal_checks import warn_if_outlasted, warn_of_rewritten_past
from .._data.signals import Signals
from .._data.timeline import Timeline
from .._operators import System
from .._processes.symbols import input_name
from .model.signal_values import signal_values

# So many values of the signals give their deciles well enough to scale the priors.
_DECILE_SAMPLE = 2000
# A signal that changes by less than this share of its range may be the same one, measured again.
_SAME_SIGNAL = 0.1


def typical_signals(system: System, signals: Signals) -> dict[str, list[float]]:
    """The deciles of each channel, by the name of its column. They tell the priors its size."""
    if not system.channels:
        return {}
    some = signals[np.arange(0, len(signals), max(len(signals) // _DECILE_SAMPLE, 1))]
    values = signal_values(system, signals, some.times, some.runs)
    deciles = np.quantile(values, np.linspace(0, 1, 11), axis=0)
    return dict(zip(map(input_name, system.channel_columns), deciles.T.tolist(), strict=True))


def warn_of_new_signals(
    system: System, readings: Readings, current: Signals, timeline: Timeline, wary: bool
) -> None:
    """Warn if a prediction outlasts the `current` signals, or changes them where they were fitted.

    The `timeline` holds the rows at which predictions are wanted, with their signals. If `wary`, it
    also warns where those signals rewrite part of the fitted past.
    """
    given, asked_until = timeline.signals, timeline.last_times
    starts, ends = np.full(len(asked_until), np.inf), np.full(len(asked_until), -np.inf)
    np.minimum.at(starts, current.runs, current.times)
    for known in ((current.runs, current.times), (readings.runs, readings.points[:, 0])):
        np.maximum.at(ends, *known)
    with np.errstate(invalid="ignore"):
        warn_if_outlasted(current, given, system.signals, asked_until, starts, ends)
    if wary:
        warn_of_rewritten_past(current, given, system.signals, ends, asked_until)
    used = frozenset().union(*(constraint.form.symbols for constraint in system.constraints))
    for column, channel in zip(system.channel_columns, system.channels, strict=True):
        position = list(system.signals).index(channel.signal)
        new = given[given.signals == position]
        new = new[np.isin(new.runs, readings.runs) & (new.times <= ends[new.runs])]
        if input_name(column) in used and len(new) and not channel.is_slope and not channel.lag:
            old = signal_values(system, current, new.times, new.runs)
            old = old[:, column - len(system.inputs)]
            if np.abs(new.values - old).max() > _SAME_SIGNAL * (np.ptp(old) or np.abs(old).max()):
                warn(
                    f"X changes the signal {channel.signal!r} where it was fitted, but the "
                    "readings stay in force, so the result blends two experiments. Pass "
                    "new_run=True, or give the new one later times or a group of its own."
                )
