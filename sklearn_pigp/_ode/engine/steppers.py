"""One Runge–Kutta step, explicit or implicit, for the states and their sensitivities."""

import math

from ..._base.compiling import compiled, in_order
from ..._base.types import Array
from .linear_solver import back_substitute, factorise_step
from .machine import call_function, copy, drift, entries, evaluate, partial, result
from .records import DOMINANT, IMAGE, PACES, PEAKS, RATES, Method, Tape, Work
from .tolerances import scale_of

# No error is small beside a value of zero, so a very short step spares some states that are only
# now leaving it: none, those that have no rate yet either, or all.
NO_NEW, STILL_NEW, ALL_NEW = range(3)
_NEWTON_TOLERANCE, _NEWTON_STEPS = 0.1, 12
_POWER_STEPS, _MOST_STAGES = 6, 6


@in_order
def step(tape: Tape, method: Method, work: Work, time: float, h: float, rtol: float) -> bool:
    """Fill the stages after the first, and leave the step's end in `work.trial`."""
    state, base, stages = work.state, work.base, work.stages
    is_implicit = method.a[1, 1] != 0
    if is_implicit:
        call_function(tape, RATES, work.registers, time, state, True)
        copy(state, work.trial)
        factorise_step(tape, work, h * method.a[1, 1])
    for stage in range(1, len(method.c)):
        known = base if is_implicit else work.trial
        _combine(method.a[stage], stage, h, stages, state, known)
        when = time + method.c[stage] * h
        if not is_implicit:
            evaluate(tape, RATES, work.registers, when, known, stages[stage])
        elif not _solve_stage(tape, work, stage, when, h * method.a[stage, stage], rtol):
            return False
    return True


@compiled
def coast(method: Method, work: Work, h: float, rtol: float) -> bool:
    """Fill the stages with the first, as Euler's method would, if that moves no state by much."""
    for stage in range(1, len(method.c)):
        copy(work.stages[0], work.stages[stage])
    _combine(method.a[-1], len(method.c), h, work.stages, work.state, work.trial)
    for row in range(len(work.state)):
        if not abs(h * work.stages[0, row, 0]) <= max(rtol, 1e-7) * work.vectors[PEAKS, row]:
            return False
    return True


@in_order
def _combine(
    weights: Array, count: int, h: float, stages: Array, start: Array, into: Array
) -> None:
    """A step from `start` along the first `count` stages. Each sum stays in a register."""
    for row in range(start.shape[0]):
        for column in range(start.shape[1]):
            total = 0.0
            for stage in range(_MOST_STAGES):
                if stage < count:
                    total += weights[stage] * stages[stage, row, column]
            into[row, column] = start[row, column] + h * total


@in_order
def step_error(
    method: Method, work: Work, h: float, rtol: float, spared: int, damped: bool
) -> float:
    """1 is the tolerance. States that have been zero so far may be `spared`.

    `damped` discounts errors that an implicit step's own stability wipes out.
    """
    errors, total = work.found, 0.0
    for row in range(len(work.state)):
        errors[row, 0] = 0.0
        for stage in range(len(method.c)):
            errors[row, 0] += h * method.error[stage] * work.stages[stage, row, 0]
    if damped:
        back_substitute(work.matrix, work.pivots, errors, 0, 1)
    for row in range(len(work.state)):
        error = errors[row, 0]
        if not math.isfinite(error + work.trial[row, 0]):
            return math.inf
        is_spared = spared == ALL_NEW or (spared == STILL_NEW and not work.stages[0, row, 0])
        if error and (work.vectors[PEAKS, row] or not is_spared):
            total += (error / (rtol * scale_of(work, row))) ** 2
    return math.sqrt(total / len(work.state))


@in_order
def interpolate(method: Method, work: Work, h: float, share: float, width: int) -> None:
    """Put the first `width` columns of the state, that share of the way along, in `work.base`."""
    base = work.base
    for row in range(len(base)):
        for column in range(width):
            base[row, column] = work.state[row, column]
    for stage in range(len(method.c)):
        weight = 0.0
        for power in range(method.dense.shape[1] - 1, -1, -1):
            weight = (weight + h * method.dense[stage, power]) * share
        for row in range(len(base)):
            for column in range(width):
                base[row, column] += weight * work.stages[stage, row, column]


@compiled
def fastest_rate(tape: Tape, work: Work, time: float) -> float:
    """The Jacobian's spectral radius, by power iteration from where the last call left off."""
    size, vectors = len(work.state), work.vectors
    call_function(tape, RATES, work.registers, time, work.state, True)
    rate = 1.0
    for _ in range(_POWER_STEPS):
        for row in range(size):
            vectors[IMAGE, row] = 0.0
        for entry in entries(tape, RATES):
            row, variable, slope = partial(tape, entry, work.registers)
            if variable < size:
                # A trace of every direction lets a newly fast one take over.
                vectors[IMAGE, row] += slope * (
                    vectors[DOMINANT, variable] or 1e-12 / (1 + variable)
                )
        length = 0.0
        for row in range(size):
            length = max(length, abs(vectors[IMAGE, row]))
        if not 0 < length < math.inf:
            return 0.0
        for row in range(size):
            vectors[DOMINANT, row] = vectors[IMAGE, row] / length
        rate *= length
    return rate ** (1 / _POWER_STEPS)


@compiled
def longest_step(tape: Tape, work: Work, time: float) -> float:
    """That in which no argument on the tape's PACES outruns its stride, at its present speed."""
    call_function(tape, PACES, work.registers, time, work.state, True)
    longest = math.inf
    for row in range(len(tape.strides)):
        size = abs(result(tape, PACES, row, work.registers))
        speed = abs(drift(tape, PACES, row, work.registers, work.stages[0]))
        limit = (tape.strides[row, 0] + tape.strides[row, 1] * size) / speed
        if limit < longest:
            longest = limit
    return longest


@compiled
def _solve_stage(tape: Tape, work: Work, stage: int, time: float, h: float, rtol: float) -> bool:
    """Newton's method for trial = base + h × rates(trial). The sensitivities are then linear."""
    trial, base, change, registers = work.trial, work.base, work.found, work.registers
    size, width = trial.shape
    for iteration in range(_NEWTON_STEPS + 1):
        if iteration == _NEWTON_STEPS:
            return False
        # An old Jacobian may give the first correction, but only a fresh one can show the last.
        call_function(tape, RATES, registers, time, trial, iteration > 0)
        if iteration > 0:
            factorise_step(tape, work, h)
        for row in range(size):
            change[row, 0] = base[row, 0] + h * result(tape, RATES, row, registers) - trial[row, 0]
        back_substitute(work.matrix, work.pivots, change, 0, 1)
        worst = 0.0
        for row in range(size):
            trial[row, 0] += change[row, 0]
            if not math.isfinite(trial[row, 0]):
                return False
            if change[row, 0]:
                worst = max(worst, abs(change[row, 0]) / scale_of(work, row))
        if iteration > 0 and worst < max(_NEWTON_TOLERANCE * rtol, 1e-14):
            break
    if width > 1:
        for row in range(size):
            for column in range(1, width):
                trial[row, column] = base[row, column]
        for entry in entries(tape, RATES):
            row, variable, slope = partial(tape, entry, registers)
            if variable > size:
                trial[row, variable - size] += h * slope
        back_substitute(work.matrix, work.pivots, trial, 1, width)
    for row in range(size):
        for column in range(width):
            work.stages[stage, row, column] = (trial[row, column] - base[row, column]) / h
    return True
