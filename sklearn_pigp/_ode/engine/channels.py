"""Feed the signals to the integrator as time passes.

A channel is a signal as one term of the equation sees it, perhaps delayed by a lag. Each channel
has a cursor on its next entry, and steps end where an entry falls due. An impulse then kicks the
state, and any other entry updates the channel's registers. If a lag is learned, the time of the
change depends on the parameters, so the sensitivities jump as they do in `switches.py`.
"""

import math

from ..._base.compiling import compiled, in_order
from ..._base.instants import rounding_of
from .machine import copy, drift, evaluate
from .records import IMPULSE, KICKS, LINEAR, Schedule, Tape, Work
from .switches import refresh

time_rounding = in_order(rounding_of)


@compiled
def rewind(tape: Tape, schedule: Schedule, run: int, work: Work) -> None:
    """Set each channel as it is at the run's start. An impulse at that time is still to come."""
    for channel in range(len(schedule.kinds)):
        work.cursors[channel] = schedule.signals[run, channel, 0]
        rounding = time_rounding(schedule.starts[run], work.lags[channel, 0])
        last = -rounding - 1e-300 if schedule.kinds[channel] == IMPULSE else rounding
        while _due(schedule, run, work, channel) <= last:
            work.cursors[channel] += 1
        if schedule.kinds[channel] != IMPULSE:
            _load(tape, schedule, run, work, channel)


@in_order
def next_change(schedule: Schedule, run: int, work: Work) -> float:
    """How long after the run's start the next entry of any channel takes effect."""
    earliest = math.inf
    for channel in range(len(schedule.kinds)):
        earliest = min(earliest, _due(schedule, run, work, channel))
    return earliest


@compiled
def apply_changes(
    tape: Tape, schedule: Schedule, run: int, work: Work, elapsed: float, impulses: bool
) -> None:
    """Apply the entries that are due by `elapsed`: those of the `impulses`, or all the others.

    Simultaneous impulses all act on the state as it was before any of them.
    """
    time, state, size = schedule.starts[run] + elapsed, work.state, len(work.state)
    before, after, untouched, kicks = work.stages[1], work.stages[0], work.trial, work.found
    copy(state, untouched)
    for channel in range(len(schedule.kinds)):
        if (schedule.kinds[channel] == IMPULSE) != impulses:
            continue
        while _due(schedule, run, work, channel) <= elapsed:
            copy(after, before)
            area = schedule.signal_values[work.cursors[channel]]
            work.cursors[channel] += 1
            if impulses:
                evaluate(tape, KICKS, work.registers, time, untouched, kicks)
                for row in range(size):
                    kick = channel * size + row
                    growth = drift(tape, KICKS, kick, work.registers, before)
                    state[row, 0] += area * kicks[kick, 0]
                    for column in range(1, state.shape[1]):
                        moved = growth * work.lags[channel, column]
                        state[row, column] += area * (kicks[kick, column] + moved)
            else:
                _load(tape, schedule, run, work, channel)
            refresh(tape, work, time)
            # A longer lag leaves the old rates in force for longer.
            is_moved = False
            for column in range(1, state.shape[1]):
                is_moved |= work.lags[channel, column] != 0
                for row in range(size):
                    jump = before[row, 0] - after[row, 0]
                    state[row, column] += jump * work.lags[channel, column]
            if is_moved:
                refresh(tape, work, time)


@compiled
def _due(schedule: Schedule, run: int, work: Work, channel: int) -> float:
    """How long after the start a channel's next entry takes effect."""
    if work.cursors[channel] == schedule.signals[run, channel, 1]:
        return math.inf
    time = schedule.signal_times[work.cursors[channel]]
    return time - schedule.starts[run] + work.lags[channel, 0]


@compiled
def _load(tape: Tape, schedule: Schedule, run: int, work: Work, channel: int) -> None:
    """Write the level and slope of the piece of signal before the cursor into the registers."""
    times, values = schedule.signal_times, schedule.signal_values
    level = tape.channels + 3 * channel
    first, end = schedule.signals[run, channel, 0], schedule.signals[run, channel, 1]
    ahead = work.cursors[channel]
    behind, slope = max(ahead - 1, first), 0.0
    if schedule.kinds[channel] == LINEAR and first < ahead < end:
        slope = (values[ahead] - values[behind]) / (times[ahead] - times[behind])
    work.registers[level], work.registers[level + 1] = values[behind], slope
    work.registers[level + 2] = times[behind]
