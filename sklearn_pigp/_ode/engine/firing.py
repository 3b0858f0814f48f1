"""Events: states that jump each time a test turns true.

A test is made of switches, so the loop already stops where one can change. After anything that may
have changed a test, `fire_events` looks for those that have turned true. Events that fall together
fire in the order in which the user listed them, and one may set off another.

If a parameter delays an event, the sensitivities must allow for that. They are first carried to the
event's own time, by adding the old rates times that delay. The jump then maps them as it maps the
states, and the new rates carry them back (Hiskens and Pai, 2000, "Trajectory Sensitivity Analysis
of Hybrid Systems").
"""

import math

from ..._base.compiling import compiled, in_order, unless_plain
from ..._base.types import Array
from .machine import call_function, count_results, entries, evaluate, partial, result
from .records import FIRINGS, GUARDS, IS_DUE, JUMPS, LAST_FIRED, RATES, TESTS, WAS_TRUE, Tape, Work
from .switches import settle_after_jump
from .tolerances import instant_at

# An event that repeats within this many instants is taken never to stop, as when a ball's bounces
# shrink to nothing. Much closer together, rounding would let the ball fall through the floor.
_LEAST_INSTANTS = 100


@compiled
@unless_plain()
def arm_events(tape: Tape, work: Work, time: float) -> None:
    """Note the tests at a run's start. One that is true already has not turned true."""
    call_function(tape, TESTS, work.registers, time, work.state, False)
    work.tally[FIRINGS] = 0.0
    for event in range(count_results(tape, TESTS)):
        work.events[event, WAS_TRUE] = result(tape, TESTS, event, work.registers) > 0.5
        work.events[event, IS_DUE], work.events[event, LAST_FIRED] = 0.0, -math.inf


@compiled
@unless_plain()
def fire_events(tape: Tape, work: Work, time: float, delay: Array, crossed: int) -> None:
    """Fire each event whose test has turned true. If that has no end, FIRINGS becomes infinite.

    From its second entry on, `delay` holds the slopes of the present time in the parameters.
    `crossed` is the switch that has just crossed, if any.
    """
    while count_results(tape, TESTS):
        call_function(tape, TESTS, work.registers, time, work.state, False)
        first = -1
        for event in range(count_results(tape, TESTS) - 1, -1, -1):
            is_true = result(tape, TESTS, event, work.registers) > 0.5
            if is_true and not work.events[event, WAS_TRUE]:
                work.events[event, IS_DUE] = 1.0
            work.events[event, WAS_TRUE] = is_true
            if work.events[event, IS_DUE]:
                first = event
        if first < 0:
            return
        if time - work.events[first, LAST_FIRED] <= _LEAST_INSTANTS * instant_at(work, time):
            work.tally[FIRINGS] = math.inf
            return
        work.events[first, IS_DUE], work.events[first, LAST_FIRED] = 0.0, time
        work.tally[FIRINGS] += 1
        _jump(tape, work, first, time, delay, crossed)


@in_order
def _jump(tape: Tape, work: Work, event: int, time: float, delay: Array, crossed: int) -> None:
    """Carry out one event's assignments, and leave the new rates in the first stage."""
    state, values = work.state, work.jumps
    _carry(work, delay, 1.0)
    evaluate(tape, JUMPS, work.registers, time, state, values)
    for entry in entries(tape, JUMPS):
        row, variable, slope = partial(tape, entry, work.registers)
        if variable == len(state):
            for column in range(1, len(delay)):
                values[row, column] += slope * delay[column]
    evaluate(tape, GUARDS, work.registers, time, state, work.found)
    for row in range(len(tape.assignments)):
        if tape.assignments[row, 0] == event:
            for column in range(state.shape[1]):
                state[tape.assignments[row, 1], column] = values[row, column]
    settle_after_jump(tape, work, time, crossed)
    _carry(work, delay, -1.0)
    evaluate(tape, RATES, work.registers, time, state, work.stages[0])


@in_order
def _carry(work: Work, delay: Array, direction: float) -> None:
    """Move the sensitivities along the present rates, to the event's time or back from it."""
    for row in range(len(work.state)):
        for column in range(1, len(delay)):
            work.state[row, column] += direction * work.stages[0, row, 0] * delay[column]
