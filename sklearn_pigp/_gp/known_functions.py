"""What a Gaussian-process problem needs to know of its signals, and of fields it never reads."""

from typing import Any

import numpy as np

from .._base.messages import warn
from .._base.types import Array
from .._data.readings import Readings, Summary
from .._data.signal_checks import last_by_run, warn_if_outlasted, warn_of_rewritten_past
from .._data.signals import Signals
from .._operators import Equations, System
from .._parameters.magnitudes import guess_magnitudes
from .._parameters.settled import Settled
from .._parameters.space import Parameter, ParameterSpace
from .._processes.symbols import input_name
from .model.gp_model import typical_values
from .model.signal_values import signal_values


def typical_signals(system: System, signals: Signals) -> dict[str, list[float]]:
    """Deciles of each channel, by the name of its column."""
    if not system.channels:
        return {}
    some = signals[np.arange(0, len(signals), max(len(signals) // 2000, 1))]
    deciles = np.quantile(
        signal_values(system, signals, some.times, some.runs), np.linspace(0, 1, 11), axis=0
    )
    return dict(zip(map(input_name, system.channel_columns), deciles.T.tolist(), strict=True))


def hidden_sizes(
    equations: Equations,
    summary: Summary,
    rates: Array,
    settled: Settled,
    channels: dict[str, float],
) -> dict[str, Any]:
    """Nonlinear terms must be expanded somewhere before the forms can say how large a field is."""
    typical = typical_values(equations.parameters, settled).items()
    space = ParameterSpace([Parameter(name, "physical", quantity) for name, quantity in typical])
    guess = guess_magnitudes(equations, summary, rates, space, channels)
    return {field: guess[field] for field in equations.fields if field in guess}


def warn_of_new_signals(
    system: System,
    readings: Readings,
    current: Signals,
    given: Signals,
    times: Array,
    runs: Array,
    wary: bool,
) -> None:
    """`given` comes from rows with these `times` and `runs`, at which predictions are wanted."""
    count = 1 + max(runs.max(initial=0), current.runs.max(initial=0))
    starts, ends = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(starts, current.runs, current.times)
    for known in ((current.runs, current.times), (readings.runs, readings.points[:, 0])):
        np.maximum.at(ends, *known)
    asked_until = last_by_run(times, runs, count)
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
            old = signal_values(system, current, new.times, new.runs)[
                :, column - len(system.inputs)
            ]
            if np.abs(new.values - old).max() > 0.1 * (np.ptp(old) or np.abs(old).max()):
                warn(
                    f"X changes the signal {channel.signal!r} where it was fitted, but the "
                    "readings stay in force, so the result blends two experiments. Pass "
                    "new_run=True, or give the new one later times or a group of its own."
                )
