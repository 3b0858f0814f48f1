"""Jumps and kinks in the rates. Each keeps its side during a step, so the rates are smooth there.

The step is cut short where a guard, the function's argument, crosses zero. If the flow then points
back from both sides, as under dry friction, the switch becomes a narrow ramp to slide along.
"""

import math

from ..._base.compiling import compiled, in_order
from ..._base.types import Array
from .machine import count_results, drift, evaluate, result, run
from .records import GUARD_SAMPLES, GUARDS, RATES, Method, Tape, Work
from .steppers import interpolate

NO_CROSSING, UNRESOLVED = -1, -2
# A guard is resolved if it is straight within a step, to this share of its peak.
_BEND = 0.05
# A ramp's width, as a multiple of the tolerance on its guard.
_RAMP_WIDTH = 10.0


@compiled
def refresh(tape: Tape, work: Work, time: float) -> None:
    """After a jump: put each switch on its guard's side, and find the rates."""
    registers = work.registers
    # One guard may hold another switch, so go round until none moves.
    for _ in range(count_results(tape, GUARDS)):
        run(tape, GUARDS, registers, time, work.state, False)
        moved = False
        for switch in range(count_results(tape, GUARDS)):
            guard, side = result(tape, GUARDS, switch, registers), tape.switches + 2 * switch
            if _is_crossed(registers, side, guard) or abs(guard) * registers[side + 1] > 1:
                registers[side], registers[side + 1], moved = 1.0 if guard >= 0 else 0.0, 0.0, True
        if not moved:
            break
    evaluate(tape, RATES, registers, time, work.state, work.stages[0])


@in_order
def is_sliding(tape: Tape, registers: Array) -> bool:
    for switch in range(count_results(tape, GUARDS)):
        if registers[tape.switches + 2 * switch + 1]:
            return True
    return False


@compiled
def first_crossing(
    tape: Tape, method: Method, work: Work, time: float, h: float, is_tiny: bool
) -> tuple[int, float]:
    """The switch that crosses first in the step just tried, and at what share of that step."""
    samples, registers, last = work.guards, work.registers, GUARD_SAMPLES - 1
    count = count_results(tape, GUARDS)
    for sample in range(GUARD_SAMPLES):
        _guards_at(tape, method, work, time, h, sample / last)
        for switch in range(count):
            samples[sample, switch] = result(tape, GUARDS, switch, registers)
            samples[-1, switch] = max(samples[-1, switch], abs(samples[sample, switch]))
    for sample in range(1, GUARD_SAMPLES):
        first, earliest = NO_CROSSING, 2.0
        for switch in range(count):
            guard, side = samples[sample, switch], tape.switches + 2 * switch
            line = samples[0, switch] + (samples[last, switch] - samples[0, switch]) * sample / last
            if abs(guard - line) > _BEND * samples[-1, switch] and not (
                is_tiny or registers[side + 1]
            ):
                return UNRESOLVED, 1.0
            if _is_crossed(registers, side, guard):
                low, high = (sample - 1) / last, sample / last
                for _ in range(44):
                    middle = (low + high) / 2
                    _guards_at(tape, method, work, time, h, middle)
                    if _is_crossed(registers, side, result(tape, GUARDS, switch, registers)):
                        high = middle
                    else:
                        low = middle
                if high < earliest:
                    first, earliest = switch, high
        if first != NO_CROSSING:
            return first, earliest
    return NO_CROSSING, 1.0


@compiled
def cross(tape: Tape, work: Work, switch: int, time: float, rtol: float) -> None:
    """Change sides. A parameter that moves the crossing trades time at one rate for the other."""
    registers, state, side = work.registers, work.state, tape.switches + 2 * switch
    before, after, guards = work.stages[1], work.stages[0], work.found
    evaluate(tape, RATES, registers, time, state, before)
    evaluate(tape, GUARDS, registers, time, state, guards)
    registers[side] = 1 - registers[side]
    evaluate(tape, RATES, registers, time, state, after)
    run(tape, GUARDS, registers, time, state, True)
    approach = drift(tape, GUARDS, switch, registers, before)
    if drift(tape, GUARDS, switch, registers, after) * (registers[side] - 0.5) < 0:
        registers[side], registers[side + 1] = (
            0.5,
            1 / (_RAMP_WIDTH * rtol * work.guards[-1, switch]),
        )
    elif approach and math.isfinite(approach):
        for column in range(1, state.shape[1]):
            later = -guards[switch, column] / approach
            for row in range(len(state)):
                state[row, column] += (before[row, 0] - after[row, 0]) * later
    evaluate(tape, RATES, registers, time, state, after)


@compiled
def _is_crossed(registers: Array, side: int, guard: float) -> bool:
    return not registers[side + 1] and (guard >= 0) != (registers[side] == 1)


@compiled
def _guards_at(tape: Tape, method: Method, work: Work, time: float, h: float, share: float) -> None:
    interpolate(method, work, h, share, 1)
    run(tape, GUARDS, work.registers, time + share * h, work.base, False)
