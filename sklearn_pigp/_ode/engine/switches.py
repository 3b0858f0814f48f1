"""Jumps and kinks in the rates. Each keeps its side during a step, so the rates are smooth there.

The step is cut short where a guard, the function's argument, crosses zero. If the flow then points
back from both sides, as under dry friction, the switch becomes a narrow ramp to slide along.
A floor is two such switches, at the edges of its present stair, and they move on with it.
"""

import math

import numpy as np

from ..._base.compiling import compiled, in_order
from ..._base.types import Array
from .machine import call_function, count_results, drift, evaluate, result
from .records import GUARD_SAMPLES, GUARDS, INSTANT, RATES, SWITCH_REGISTERS, Method, Tape, Work
from .steppers import interpolate

NO_CROSSING, UNRESOLVED = -1, -2
# A guard is resolved if it is straight within a step, to this share of its peak.
_BEND = 0.05
# A ramp's width, as a multiple of the tolerance on its guard.
_RAMP_WIDTH = 10.0
# A rate has a pole if it falls by the first factor within an instant. Its integral is still
# accurate if it falls by less than the second over the next hundred, as t to the power −0.65 does.
_POLE, _STEEPEST = 100.0, 20.0
_BISECTIONS, _TRISECTIONS = 44, 40


@compiled
def refresh(tape: Tape, work: Work, time: float) -> None:
    """After a jump: put each switch on its guard's side, and find the rates."""
    _settle(tape, work, time, NO_CROSSING)
    evaluate(tape, RATES, work.registers, time, work.state, work.stages[0])
    total = 0.0
    for row in range(len(work.state)):
        total += work.stages[0, row, 0]
    if not math.isfinite(total):
        _pass_pole(tape, work, time)


@in_order
def instant_at(work: Work, time: float) -> float:
    """A stretch of time too short to matter, and yet long enough to count."""
    return max(INSTANT * (time - work.extent[0]), 1e-17 * work.extent[1], 1e-15 * abs(time))


@compiled
def _pass_pole(tape: Tape, work: Work, time: float) -> None:
    """Where a rate is undefined or huge at this very time, take it from an instant later.

    That serves (t − 2) log(t − 2) and 1 / √(t − 2) from t = 2, whose integrals exist. A rate that
    falls away as steeply as 1 / (t − 2) has none, and becomes NaN.
    """
    rates = work.stages[0]
    soon = work.stages[2]
    later = work.stages[3]
    instant = instant_at(work, time)
    evaluate(tape, RATES, work.registers, time + instant, work.state, soon)
    for row in range(len(rates)):
        if not abs(rates[row, 0]) <= _POLE * abs(soon[row, 0]):
            evaluate(tape, RATES, work.registers, time + 100 * instant, work.state, later)
            is_integrable = abs(soon[row, 0]) <= _STEEPEST * abs(later[row, 0])
            for column in range(rates.shape[1]):
                rates[row, column] = soon[row, column] if is_integrable else math.nan


@in_order
def is_sliding(tape: Tape, registers: Array) -> bool:
    for switch in range(count_results(tape, GUARDS)):
        if registers[_side_of(tape, switch) + 1]:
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
            guard, side = samples[sample, switch], _side_of(tape, switch)
            line = samples[0, switch] + (samples[last, switch] - samples[0, switch]) * sample / last
            if abs(guard - line) > _BEND * samples[-1, switch] and not (
                is_tiny or registers[side + 1]
            ):
                return UNRESOLVED, 1.0
            low, high = (sample - 1) / last, sample / last
            if not _is_crossed(registers, side, guard) and _may_dip(tape, work, switch, sample):
                high = _deepest(tape, method, work, switch, time, h, low, high)
                guard = result(tape, GUARDS, switch, registers)
            if _is_crossed(registers, side, guard):
                for _ in range(_BISECTIONS):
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
    registers, state, side = work.registers, work.state, _side_of(tape, switch)
    before, after, guards = work.stages[1], work.stages[0], work.found
    evaluate(tape, RATES, registers, time, state, before)
    evaluate(tape, GUARDS, registers, time, state, guards)
    registers[side] = 1 - registers[side]
    _settle(tape, work, time, switch)
    evaluate(tape, RATES, registers, time, state, after)
    _pass_pole(tape, work, time)
    call_function(tape, GUARDS, registers, time, state, True)
    approach = drift(tape, GUARDS, switch, registers, before)
    if drift(tape, GUARDS, switch, registers, after) * (registers[side] - 0.5) < 0:
        registers[side] = 0.5
        registers[side + 1] = 1 / (_RAMP_WIDTH * rtol * work.guards[-1, switch])
    elif approach and math.isfinite(approach):
        for column in range(1, state.shape[1]):
            later = -guards[switch, column] / approach
            for row in range(len(state)):
                state[row, column] += (before[row, 0] - after[row, 0]) * later
    _move_stairs(tape, registers, NO_CROSSING)
    evaluate(tape, RATES, registers, time, state, after)
    _pass_pole(tape, work, time)


@compiled
def _settle(tape: Tape, work: Work, time: float, crossed: int) -> None:
    """Put switches on their guards' sides: all, or those whose guards jumped as one `crossed`.

    In that case `work.found` holds the guards from before.
    """
    registers = work.registers
    # One guard may hold another switch, so go round until none moves.
    for _ in range(count_results(tape, GUARDS)):
        call_function(tape, GUARDS, registers, time, work.state, False)
        moved = False
        for switch in range(count_results(tape, GUARDS)):
            guard, side = result(tape, GUARDS, switch, registers), _side_of(tape, switch)
            if crossed != NO_CROSSING and guard == work.found[switch, 0]:
                continue
            if _is_crossed(registers, side, guard) or abs(guard) * registers[side + 1] > 1:
                registers[side], registers[side + 1], moved = 1.0 if guard >= 0 else 0.0, 0.0, True
        if not moved:
            break
        _move_stairs(tape, registers, crossed)


@compiled
def _move_stairs(tape: Tape, registers: Array, spared: int) -> None:
    """Each floor that has left its stair takes the one that it is on. The guards must be fresh."""
    for switch in tape.stairs:
        lower, upper = _side_of(tape, switch), _side_of(tape, switch + 1)
        if switch <= spared <= switch + 1 or registers[lower + 1] or registers[upper + 1]:
            continue
        if registers[lower] == 0:
            registers[lower + 2] += min(np.floor(result(tape, GUARDS, switch, registers)), -1)
        elif registers[upper] == 1:
            registers[lower + 2] += (
                max(np.floor(result(tape, GUARDS, switch + 1, registers)), 0) + 1
            )
        registers[lower], registers[upper] = 1.0, 0.0


@compiled
def _may_dip(tape: Tape, work: Work, switch: int, sample: int) -> bool:
    """Whether a guard curves enough to cross and come back between a sample and the one before."""
    samples, side = work.guards, _side_of(tape, switch)
    at = min(sample, GUARD_SAMPLES - 2)
    bend = samples[at - 1, switch] - 2 * samples[at, switch] + samples[at + 1, switch]
    nearest = min(abs(samples[sample - 1, switch]), abs(samples[sample, switch]))
    # A parabola dips by at most an eighth of this. The rest is for curves that are not parabolas.
    return nearest < bend * (2 * work.registers[side] - 1) / 2


@compiled
def _deepest(
    tape: Tape,
    method: Method,
    work: Work,
    switch: int,
    time: float,
    h: float,
    low: float,
    high: float,
) -> float:
    """Where between two shares of the step a guard leans furthest towards its other side.

    The guards are left as they are there.
    """
    direction = 2 * work.registers[_side_of(tape, switch)] - 1
    # A switch that has only just crossed is still within rounding of its other side.
    low += 1e-6 * (high - low)
    for _ in range(_TRISECTIONS):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        _guards_at(tape, method, work, time, h, left)
        at_left = result(tape, GUARDS, switch, work.registers)
        _guards_at(tape, method, work, time, h, right)
        if direction * (at_left - result(tape, GUARDS, switch, work.registers)) < 0:
            high = right
        else:
            low = left
    return right


@in_order
def _side_of(tape: Tape, switch: int) -> int:
    """The first of a switch's registers."""
    return tape.switches + SWITCH_REGISTERS * switch


@compiled
def _is_crossed(registers: Array, side: int, guard: float) -> bool:
    return not registers[side + 1] and (guard >= 0) != (registers[side] == 1)


@compiled
def _guards_at(tape: Tape, method: Method, work: Work, time: float, h: float, share: float) -> None:
    interpolate(method, work, h, share, 1)
    call_function(tape, GUARDS, work.registers, time + share * h, work.base, False)
