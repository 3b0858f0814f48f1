"""Jumps and kinks in the rates, as made by `step`, `abs`, `max` and the like.

Each such call is a *switch*, and its *guard* is the quantity that is zero at the jump. A switch is
held on one side throughout a step, so the stepper sees smooth rates. The step is then cut short
where a guard first crosses zero, and the switch changes sides there. If the time of the crossing
depends on the parameters, the sensitivities jump by (rates before − rates after) × that time's
slope.

If the rates point back at the switch from both sides, as under dry friction, the switch becomes a
narrow ramp for the solution to slide along. A call of `floor` is two switches, at the edges of its
present stair, and they move on with it. So is a call of a table, whose stairs are its pieces.

Source: Galán, Feehery and Barton (1999), "Parametric Sensitivity Functions for Hybrid
Discrete/Continuous Systems", for the jump in the sensitivities.
"""

import math

import numpy as np

from ..._base.compiling import compiled, in_order, unless_plain
from ..._base.types import Array
from .machine import call_function, count_results, drift, evaluate, result
from .records import GUARD_SAMPLES, GUARDS, RATES, SWITCH_REGISTERS, Method, Tape, Work
from .steppers import interpolate_values
from .tolerances import instant_at

# In place of a switch's number: none crosses, or the step is too long to tell.
NO_CROSSING, UNRESOLVED = -1, -2
# A guard is resolved if it is straight within a step, to this share of its peak.
_BEND = 0.05
# A ramp's width, as a multiple of the tolerance on its guard.
_RAMP_WIDTH = 10.0
# A guard within this share of its peak is at its edge. Bisection leaves far less than that.
_EDGE = 1e-9
# A rate has a pole if it falls by the first factor within an instant. Its integral is still
# accurate if it falls by less than the second over the next hundred, as t to the power −0.65 does.
_POLE, _STEEPEST = 100.0, 20.0
# These place a crossing within 1e-14 of a step, and a guard's extreme, which is flat, within 1e-7.
_BISECTIONS, _TRISECTIONS = 44, 40


@in_order
def refresh(tape: Tape, work: Work, time: float) -> None:
    """After a jump, put each switch on its guard's side and the rates in the first stage."""
    if count_results(tape, GUARDS):
        _settle(tape, work, time, NO_CROSSING)
    evaluate(tape, RATES, work.registers, time, work.state, work.stages[0])
    total = 0.0
    for row in range(len(work.state)):
        total += work.stages[0, row, 0]
    if not math.isfinite(total):
        _pass_pole(tape, work, time)


@compiled
def _pass_pole(tape: Tape, work: Work, time: float) -> None:
    """Where a rate is undefined or huge at this very time, take it from an instant later.

    This serves (t − 2) log(t − 2) and 1 / √(t − 2) from t = 2, whose integrals exist. A rate that
    falls away as steeply as 1 / (t − 2) has no integral, and becomes NaN.
    """
    rates, soon, later = work.stages[0], work.stages[2], work.stages[3]
    instant = instant_at(work, time)
    evaluate(tape, RATES, work.registers, time + instant, work.state, soon)
    for row in range(len(rates)):
        if not abs(rates[row, 0]) <= _POLE * abs(soon[row, 0]):
            evaluate(tape, RATES, work.registers, time + 100 * instant, work.state, later)
            is_integrable = abs(soon[row, 0]) <= _STEEPEST * abs(later[row, 0])
            for column in range(rates.shape[1]):
                rates[row, column] = soon[row, column] if is_integrable else math.nan


@in_order
@unless_plain(False)
def is_sliding(tape: Tape, registers: Array) -> bool:
    """Whether any switch is a ramp at present. A ramp is steep, so it needs implicit steps."""
    for switch in range(count_results(tape, GUARDS)):
        if registers[_side_of(tape, switch) + 1]:
            return True
    return False


@compiled
@unless_plain((NO_CROSSING, 1.0))
def first_crossing(
    tape: Tape, method: Method, work: Work, time: float, h: float, is_tiny: bool
) -> tuple[int, float]:
    """The switch that crosses first in the step just tried, and at what share of that step.

    The guards are sampled along the step, and a crossing between two samples is found by bisection.
    If a guard bends too much for the samples to be trusted, the answer is UNRESOLVED, unless the
    step `is_tiny` already.
    """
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
            is_bent = abs(guard - line) > _BEND * samples[-1, switch]
            if is_bent and not (is_tiny or registers[side + 1]):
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
@unless_plain()
def cross(tape: Tape, work: Work, switch: int, time: float, rtol: float) -> None:
    """Move a switch to its other side, or make it a ramp if the new rates lead straight back.

    A parameter that delays the crossing trades time at the new rates for time at the old ones,
    which is added to the sensitivities. That delay is left in `work.delay`.
    """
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
    for column in range(state.shape[1]):
        work.delay[column] = 0.0
    if drift(tape, GUARDS, switch, registers, after) * (registers[side] - 0.5) < 0:
        registers[side] = 0.5
        registers[side + 1] = 1 / (_RAMP_WIDTH * rtol * work.guards[-1, switch])
    elif approach and math.isfinite(approach):
        for column in range(1, state.shape[1]):
            later = work.delay[column] = -guards[switch, column] / approach
            for row in range(len(state)):
                state[row, column] += (before[row, 0] - after[row, 0]) * later
    _move_stairs(tape, registers, NO_CROSSING)
    evaluate(tape, RATES, registers, time, state, after)
    _pass_pole(tape, work, time)


@compiled
def settle_after_jump(tape: Tape, work: Work, time: float, crossed: int) -> None:
    """After an event, put the switches on their sides and the rates in the first stage.

    `work.found` must hold the guards from before. If the switch that `crossed` to set the event off
    is still at its edge but now heads back, as a ball does after a bounce, it goes back at once.
    Otherwise a flight shorter than a step could pass unseen.
    """
    registers, rates = work.registers, work.stages[0]
    _settle(tape, work, time, crossed)
    evaluate(tape, RATES, registers, time, work.state, rates)
    if crossed == NO_CROSSING:
        return
    call_function(tape, GUARDS, registers, time, work.state, True)
    side, guard = _side_of(tape, crossed), result(tape, GUARDS, crossed, registers)
    is_at_edge = abs(guard) <= _EDGE * work.guards[-1, crossed]
    if is_at_edge and drift(tape, GUARDS, crossed, registers, rates) * (registers[side] - 0.5) < 0:
        registers[side] = 1 - registers[side]
    _move_stairs(tape, registers, NO_CROSSING)
    evaluate(tape, RATES, registers, time, work.state, rates)


@compiled
@unless_plain(False)
def is_crossed_at(
    tape: Tape, method: Method, work: Work, switch: int, time: float, h: float, share: float
) -> bool:
    """Whether a switch has crossed by the `time` that lies at a `share` of the step just tried."""
    interpolate_values(method, work, h, share)
    call_function(tape, GUARDS, work.registers, time, work.base, False)
    guard = result(tape, GUARDS, switch, work.registers)
    return _is_crossed(work.registers, _side_of(tape, switch), guard)


@compiled
@unless_plain()
def _settle(tape: Tape, work: Work, time: float, crossed: int) -> None:
    """Put the switches on the sides that their guards call for.

    If a switch has just `crossed`, only those whose guards jumped with it are moved, and
    `work.found` must hold the guards from before.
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
    """Move each `floor` whose argument has left its stair. The guards must be in the registers.

    A `floor` stays if it is sliding, or if the `spared` switch is one of its edges.
    """
    for switch in tape.stairs:
        lower, upper = _side_of(tape, switch), _side_of(tape, switch + 1)
        if switch <= spared <= switch + 1 or registers[lower + 1] or registers[upper + 1]:
            continue
        if registers[lower] == 0:
            registers[lower + 2] += min(np.floor(result(tape, GUARDS, switch, registers)), -1)
        elif registers[upper] == 1:
            beyond = np.floor(result(tape, GUARDS, switch + 1, registers))
            registers[lower + 2] += max(beyond, 0) + 1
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
    """The share of the step, from `low` to `high`, where a guard leans most to its other side.

    It is found by ternary search, and the guards at that point are left in the registers.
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
    """Whether a guard's sign disagrees with its switch's side. A sliding switch never crosses."""
    return not registers[side + 1] and (guard >= 0) != (registers[side] == 1)


@compiled
def _guards_at(tape: Tape, method: Method, work: Work, time: float, h: float, share: float) -> None:
    """Compute the guards, into the registers, at a `share` of the step just tried."""
    interpolate_values(method, work, h, share)
    call_function(tape, GUARDS, work.registers, time + share * h, work.base, False)
