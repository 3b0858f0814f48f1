"""One Runge–Kutta step, explicit or implicit, for the states and their sensitivities.

A step evaluates the rates at several trial points, called stages, and advances along a weighted sum
of them. Other weights on the same stages estimate the step's error, and interpolate within it. The
sensitivities go through the same stages, but only the values control the step size. `methods.py`
has the weights and their sources.
"""

import math

from ..._base.compiling import compiled, in_order, unless_plain
from ..._base.types import Array
from .linear_solver import back_substitute, factorise_step
from .machine import call_function, copy, drift, entries, evaluate, partial, result
from .records import (
    ALL_NEW,
    DOMINANT,
    GROWING,
    IMAGE,
    PACES,
    PATTERNED,
    PEAKS,
    RATES,
    SPARSE,
    STILL_NEW,
    Method,
    Tape,
    Work,
)
from .tolerances import scale_of

# Newton's method must come well within the step's own tolerance. If it needs more iterations than
# this, the step is retried shorter.
_NEWTON_TOLERANCE, _NEWTON_STEPS = 0.1, 12
# A wider band costs so much more to factorise than to solve that one factorisation serves a step.
_CHEAP_BAND = 8
# The fastest rate is needed only roughly, and each call continues from the last.
_POWER_STEPS = 6
# A state that passes its peak by this factor in one step is growing fast.
_FAST_GROWTH = 1.3
# In a network, old factors serve for so many corrections, while each shrinks to this share.
_OLD_STEPS, _OLD_SHRINKING = 5, 0.3
# No stage combines more earlier ones. A fixed bound lets the compiler unroll the loop.
_MOST_STAGES = 6


@in_order
def step(tape: Tape, method: Method, work: Work, time: float, h: float, rtol: float) -> bool:
    """Try a step of length h: fill the stages after the first, and put its end in `work.trial`.

    Returns False if an implicit stage could not be solved.
    """
    state, base, stages = work.state, work.base, work.stages
    is_implicit = method.a[1, 1] != 0
    if is_implicit:
        call_function(tape, RATES, work.registers, time, state, True)
        copy(state, work.trial)
        factorise_step(tape, work, h * method.a[1, 1])
    is_dear = tape.band == SPARSE or tape.band > _CHEAP_BAND
    for stage in range(1, len(method.c)):
        known = base if is_implicit else work.trial
        _combine(method.a[stage], stage, h, stages, state, known)
        when = time + method.c[stage] * h
        if not is_implicit:
            evaluate(tape, RATES, work.registers, when, known, stages[stage])
            continue
        own = h * method.a[stage, stage]
        if tape.band == PATTERNED and stage > 1:
            # Newton's method starts on the line through the last stage.
            further = method.c[stage] / method.c[stage - 1] - 1
            for row in range(len(state)):
                work.trial[row, 0] += further * (work.trial[row, 0] - state[row, 0])
        if is_dear and not tape.has_fixed_jacobian:
            is_solved = _iterate_stage(tape, work, when, own, rtol)
        else:
            is_solved = _solve_stage(tape, work, when, own, rtol)
        if not is_solved:
            return False
        rates = stages[stage]
        for index in range(rates.size):
            rates.flat[index] = (work.trial.flat[index] - base.flat[index]) / own
    return True


@compiled
def coast(method: Method, work: Work, h: float, rtol: float) -> bool:
    """Try an Euler step in place of one whose later stages are undefined.

    Every stage becomes a copy of the first. Returns whether no state moves by a noticeable share of
    its peak, in which case so crude a step does no harm.
    """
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
    """Step from `start` along the first `count` stages. Each sum stays in a processor register."""
    size = start.size
    for index in range(size):
        total = 0.0
        for stage in range(_MOST_STAGES):
            if stage < count:
                total += weights[stage] * stages.flat[stage * size + index]
        into.flat[index] = start.flat[index] + h * total


@in_order
def step_error(
    tape: Tape, method: Method, work: Work, h: float, rtol: float, spared: int, damped: bool
) -> float:
    """The root mean square of the states' estimated errors, in units of their tolerances.

    A step is good enough if this is at most 1. `spared` says which of the states that have been
    zero so far are left out. `damped` discounts errors that an implicit step's own stability wipes
    out.
    """
    errors, total = work.found, 0.0
    for row in range(len(work.state)):
        errors[row, 0] = 0.0
        for stage in range(len(method.c)):
            errors[row, 0] += h * method.error[stage] * work.stages[stage, row, 0]
    if damped:
        back_substitute(tape, work, errors, 0, 1)
    for row in range(len(work.state)):
        error = errors[row, 0]
        if not math.isfinite(error + work.trial[row, 0]):
            return math.inf
        is_spared = spared == ALL_NEW or (spared == STILL_NEW and not work.stages[0, row, 0])
        if spared == GROWING and abs(work.trial[row, 0]) >= _FAST_GROWTH * work.vectors[PEAKS, row]:
            continue
        if error and (work.vectors[PEAKS, row] or not is_spared):
            total += (error / (rtol * scale_of(work, row))) ** 2
    return math.sqrt(total / len(work.state))


@in_order
def interpolate(method: Method, work: Work, h: float, share: float) -> None:
    """Put the state array at a `share` of the step in `work.base`."""
    base = work.base
    copy(work.state, base)
    for stage in range(len(method.c)):
        weight, rates = weight_at(method, stage, h, share), work.stages[stage]
        for index in range(base.size):
            base.flat[index] += weight * rates.flat[index]


@in_order
def interpolate_values(method: Method, work: Work, h: float, share: float) -> None:
    """As `interpolate`, without the sensitivities."""
    base = work.base
    for row in range(len(base)):
        base[row, 0] = work.state[row, 0]
    for stage in range(len(method.c)):
        weight = weight_at(method, stage, h, share)
        for row in range(len(base)):
            base[row, 0] += weight * work.stages[stage, row, 0]


@in_order
def weight_at(method: Method, stage: int, h: float, share: float) -> float:
    weight = 0.0
    for power in range(method.dense.shape[1] - 1, -1, -1):
        weight = (weight + h * method.dense[stage, power]) * share
    return weight


@compiled
def fastest_rate(tape: Tape, work: Work, time: float) -> float:
    """Estimate the spectral radius of the rates' Jacobian, which limits an explicit step.

    It uses power iteration from the vector that the last call left. Afterwards the rates and their
    partials are in the registers. On a mesh it takes the entries' sizes, which gives an upper
    bound. A limited slope would hide an unstable step from the error control, and only the
    sensitivities would explode.
    """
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
                component = vectors[DOMINANT, variable] or 1e-12 / (1 + variable)
                vectors[IMAGE, row] += (abs(slope) if tape.n_fields else slope) * component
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
    """The longest step in which no result of PACES, at its present speed, exceeds its stride."""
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
def _solve_stage(tape: Tape, work: Work, time: float, h: float, rtol: float) -> bool:
    """Solve trial = base + h × rates(trial) by Newton's method, and return whether it converged.

    The sensitivities obey a linear equation with the same matrix, so they need no iteration.
    """
    trial, base, change, registers = work.trial, work.base, work.found, work.registers
    (size, width), last, is_fresh = trial.shape, math.inf, False
    tolerance, is_network = max(_NEWTON_TOLERANCE * rtol, 1e-14), tape.band == PATTERNED
    for iteration in range(_NEWTON_STEPS + 1):
        if iteration == _NEWTON_STEPS:
            return False
        call_function(tape, RATES, registers, time, trial, is_fresh)
        if is_fresh:
            factorise_step(tape, work, h)
        for row in range(size):
            change[row, 0] = base[row, 0] + h * result(tape, RATES, row, registers) - trial[row, 0]
        back_substitute(tape, work, change, 0, 1)
        for row in range(size):
            trial[row, 0] += change[row, 0]
        worst = _largest_change(work)
        if worst == math.inf:
            return False
        # A large system trusts the next correction to shrink as this one did.
        left = worst * min(worst / last, 1.0) if (tape.n_fields or is_network) and last else worst
        # An old Jacobian gives the first correction, and in a network as many as shrink fast.
        is_shrinking = is_network and worst <= _OLD_SHRINKING * last
        if iteration > 0 and left < tolerance and (is_fresh or is_shrinking):
            break
        is_fresh |= not is_shrinking or iteration + 1 == _OLD_STEPS
        last = worst
    if width > 1 and is_network:
        call_function(tape, RATES, registers, time, trial, True)
        factorise_step(tape, work, h)
    if width > 1:
        for column in range(1, width):
            for index in range(column, trial.size, width):
                trial.flat[index] = base.flat[index]
        for entry in entries(tape, RATES):
            row, variable, slope = partial(tape, entry, registers)
            if variable > size:
                trial[row, variable - size] += h * slope
        back_substitute(tape, work, trial, 1, width)
    return True


@compiled
@unless_plain(False)
def _iterate_stage(tape: Tape, work: Work, time: float, h: float, rtol: float) -> bool:
    """As `_solve_stage`, but with the factors that are at hand, so the sensitivities iterate too.

    This is the simultaneous corrector of Maly and Petzold (1996), "Numerical Methods and Software
    for Sensitivity Analysis of Differential-Algebraic Systems".
    """
    trial, base, change, last = work.trial, work.base, work.found, math.inf
    for iteration in range(_NEWTON_STEPS):
        evaluate(tape, RATES, work.registers, time, trial, change)
        for index in range(trial.size):
            change.flat[index] = base.flat[index] + h * change.flat[index] - trial.flat[index]
        back_substitute(tape, work, change, 0, trial.shape[1])
        for index in range(trial.size):
            trial.flat[index] += change.flat[index]
        worst = _largest_change(work)
        if iteration > 0 and worst < max(_NEWTON_TOLERANCE * rtol, 1e-14):
            return True
        if not worst < last:
            return False
        last = worst
    return False


@in_order
def _largest_change(work: Work) -> float:
    """The size of Newton's last correction, against each state's own; infinite if it failed."""
    worst = 0.0
    for row in range(len(work.trial)):
        if not math.isfinite(work.trial[row, 0]):
            return math.inf
        if abs(work.found[row, 0]) > worst * scale_of(work, row):
            worst = abs(work.found[row, 0]) / max(scale_of(work, row), 1e-300)
    return worst
