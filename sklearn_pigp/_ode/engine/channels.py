"""Feed the signals and the doses to the integrator as time passes.

A channel is a signal as one term of the equation sees it, perhaps delayed by a lag. Each channel
has a cursor on its next entry, and steps end where an entry falls due. An impulse then kicks the
state, and any other entry updates the channel's registers. If a lag is learned, the time of the
change depends on the parameters, so the sensitivities jump as they do in `switches.py`. Doses
arrive as jolts, which `records.py` describes, and are handled in the same way.
"""

import math

from ..._base.compiling import compiled, in_order, unless_plain
from ..._base.instants import rounding_of
from ..._base.types import Array
from .firing import fire_events
from .machine import copy, entries, evaluate, partial
from .records import IMPULSE, KICKS, LINEAR, NEXT_JOLT, SIZE, TARGET, WHEN, Schedule, Tape, Work
from .switches import NO_CROSSING, refresh

time_rounding = in_order(rounding_of)
# A sum that is below this share of its last term is only the rounding of those before it.
_CANCELLED = 1e-12


@compiled
@unless_plain()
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
@unless_plain()
def apply_changes(
    tape: Tape, schedule: Schedule, run: int, work: Work, elapsed: float, impulses: bool
) -> None:
    """Apply the entries that are due by `elapsed`: those of the `impulses`, or all the others.

    Simultaneous impulses all act on the state as it was before any of them.
    """
    time = schedule.starts[run] + elapsed
    copy(work.state, work.trial)
    for channel in range(len(schedule.kinds)):
        if (schedule.kinds[channel] == IMPULSE) != impulses:
            continue
        while _due(schedule, run, work, channel) <= elapsed:
            entry, delay = work.cursors[channel], work.lags[channel]
            work.cursors[channel] += 1
            if impulses:
                _kick(tape, work, channel, time, schedule.signal_values[entry : entry + 1], delay)
            else:
                _load(tape, schedule, run, work, channel)
            _resume(tape, work, time, delay)


@in_order
def next_jolt(schedule: Schedule, run: int, work: Work, jolts: Array) -> float:
    """How long after the run's start its next jolt comes."""
    position = int(work.tally[NEXT_JOLT])
    return jolts[position, WHEN, 0] if position < schedule.jolts[run + 1] else math.inf


@compiled
@unless_plain()
def apply_jolts(
    tape: Tape, schedule: Schedule, run: int, work: Work, elapsed: float, jolts: Array
) -> None:
    """Apply the jolts that are due by `elapsed`, one after another."""
    time, state = schedule.starts[run] + elapsed, work.state
    while next_jolt(schedule, run, work, jolts) <= elapsed:
        jolt = jolts[int(work.tally[NEXT_JOLT])]
        target, size = int(jolt[TARGET, 0]), jolt[SIZE]
        work.tally[NEXT_JOLT] += 1
        if target < len(state):
            for column in range(len(size)):
                state[target, column] += size[column]
                # When overlapping infusions have all ended, their rounding must not trickle on.
                if abs(state[target, column]) < _CANCELLED * abs(size[column]):
                    state[target, column] = 0.0
        else:
            copy(state, work.trial)
            _kick(tape, work, len(schedule.kinds) + target - len(state), time, size, jolt[WHEN])
        _resume(tape, work, time, jolt[WHEN])


@compiled
def _kick(tape: Tape, work: Work, source: int, time: float, area: Array, delay: Array) -> None:
    """Add `area` times the kick numbered `source`, which is taken at the state in `work.trial`.

    After their first entries, `area` and `delay` hold as many sensitivities as they have.
    """
    state, kicks, size = work.state, work.found, len(work.state)
    evaluate(tape, KICKS, work.registers, time, work.trial, kicks)
    for row in range(size):
        kick = source * size + row
        for column in range(state.shape[1]):
            state[row, column] += area[0] * kicks[kick, column]
        for column in range(1, len(area)):
            state[row, column] += area[column] * kicks[kick, 0]
    # A later kick finds the states, and the time, further on.
    for entry in entries(tape, KICKS):
        kick, variable, slope = partial(tape, entry, work.registers)
        if source * size <= kick < (source + 1) * size and variable <= size:
            growth = slope * (work.stages[0, variable, 0] if variable < size else 1.0)
            for column in range(1, len(delay)):
                state[kick - source * size, column] += area[0] * growth * delay[column]


@compiled
def _resume(tape: Tape, work: Work, time: float, delay: Array) -> None:
    """Bring the rates up to date after a sudden change, and fire any events that it sets off."""
    before, after, is_moved = work.stages[1], work.stages[0], False
    copy(after, before)
    refresh(tape, work, time)
    # A longer delay leaves the old rates in force for longer.
    for column in range(1, len(delay)):
        is_moved |= delay[column] != 0
        for row in range(len(work.state)):
            work.state[row, column] += (before[row, 0] - after[row, 0]) * delay[column]
    if is_moved:
        refresh(tape, work, time)
    if len(work.events):
        fire_events(tape, work, time, delay, NO_CROSSING)


@in_order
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
