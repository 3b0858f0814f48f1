"""Carry the gradient of a weighted sum of answers backwards along the steps of one run.

This is the discrete adjoint of the Runge–Kutta steps (Sandu, 2006, "On the Properties of
Runge–Kutta Discrete Adjoints"). It gives what the sensitivities would, at a cost that does not grow
with the number of parameters. It knows nothing of jumps in the states, or of switches whose time
depends on the states or the parameters.
"""

from ..._base.by_reference import by_reference
from ..._base.compiling import compiled, entry_point, in_order
from ..._base.types import Array
from .machine import call_function, entries, partial
from .patterned import factorise_pattern, solve_transposed
from .records import (
    FIRST_OUTPUT,
    INITIAL,
    N_STAGES,
    N_TRAIL_FACTS,
    RATES,
    TRAILED,
    Method,
    Schedule,
    Tape,
    Work,
)
from .steppers import weight_at


@entry_point
def retrace(
    tape: Tape,
    explicit: Method,
    implicit: Method,
    schedule: Schedule,
    work: Work,
    weights: Array,
    run: int,
    gradient: Array,
) -> None:
    """Add to `gradient` the slopes of the sum of a run's answers times their `weights`.

    `work` must be as the run left it, with its trail. The tape must be PATTERNED. A *pull* is that
    sum's slope in something: in the state, kept in `work.state`, or in each of `work.stages`.
    """
    program = by_reference(tape), by_reference(explicit), by_reference(implicit)
    arguments = *program, by_reference(schedule), by_reference(work), weights, run, gradient
    _retrace(*arguments)


@compiled
def _retrace(
    tape: Tape,
    explicit: Method,
    implicit: Method,
    schedule: Schedule,
    work: Work,
    weights: Array,
    run: int,
    gradient: Array,
) -> None:
    size, trail, count = len(work.state), work.trail, int(work.tally[TRAILED])
    pull, stage_pulls = work.state, work.stages
    _scaled(pull, 0.0, pull)
    for number in range(count - 1, -1, -1):
        row = trail[number]
        time, h, share, method = row[0], row[1], row[2], implicit if row[3] else explicit
        held = row[N_TRAIL_FACTS + (1 + N_STAGES) * size :]
        for index in range(len(held)):
            work.registers[tape.channels + index] = held[index]
        for stage in range(len(method.c)):
            _scaled(pull, weight_at(method, stage, h, share), stage_pulls[stage])
        first = int(trail[number - 1, 4]) if number else schedule.queries[run]
        for query in range(first, int(row[4])):
            at = max(schedule.times[query] - time, 0.0) / h if h else 0.0
            _pull_answer(tape, method, schedule, work, row, query, at, weights, gradient)
        for stage in range(len(method.c) - 1 if h else -1, -1, -1):
            _pull_stage(tape, method, work, row, stage, gradient)
    call_function(tape, INITIAL, work.registers, schedule.starts[run], work.trial, True)
    _pull_through(tape, INITIAL, work, pull[:, 0], gradient)


@in_order
def _pull_answer(
    tape: Tape,
    method: Method,
    schedule: Schedule,
    work: Work,
    row: Array,
    query: int,
    at: float,
    weights: Array,
    gradient: Array,
) -> None:
    """Add the pull of an answer that was interpolated `at` a share of the step in `row`."""
    output, h = FIRST_OUTPUT + schedule.outputs[query], row[1]
    _recall(row, -1, 1.0, work.trial)
    for stage in range(len(method.c) if at else 0):
        _recall(row, stage, weight_at(method, stage, h, at), work.trial)
    call_function(tape, output, work.registers, schedule.times[query], work.trial, True)
    _pull_through(tape, output, work, weights[query:], gradient)
    _add(work.base, 1.0, work.state)
    for stage in range(len(method.c) if at else 0):
        _add(work.base, weight_at(method, stage, h, at), work.stages[stage])


@in_order
def _pull_stage(
    tape: Tape, method: Method, work: Work, row: Array, stage: int, gradient: Array
) -> None:
    """Pass a stage's pull on to the step's start, the earlier stages and the parameters."""
    time, h, own = row[0], row[1], work.stages[stage, :, 0]
    _recall(row, -1, 1.0, work.trial)
    for earlier in range(stage + 1):
        _recall(row, earlier, h * method.a[stage, earlier], work.trial)
    call_function(tape, RATES, work.registers, time + method.c[stage] * h, work.trial, True)
    if method.a[stage, stage]:
        factorise_pattern(tape, work, h * method.a[stage, stage], False)
        solve_transposed(tape.fill, work.matrix, own)
    _pull_through(tape, RATES, work, own, gradient)
    _add(work.base, 1.0, work.state)
    for earlier in range(stage):
        _add(work.base, h * method.a[stage, earlier], work.stages[earlier])


@compiled
def _pull_through(tape: Tape, function: int, work: Work, pulls: Array, gradient: Array) -> None:
    """Turn pulls on a function's results into those on the states, left in `work.base`."""
    size = len(work.base)
    _scaled(work.base, 0.0, work.base)
    for entry in entries(tape, function):
        row, variable, slope = partial(tape, entry, work.registers)
        if variable < size:
            work.base.flat[variable] += slope * pulls[row]
        elif variable > size:
            gradient[variable - size - 1] += slope * pulls[row]


@compiled
def _recall(row: Array, stage: int, weight: float, into: Array) -> None:
    """Add a multiple of a stage on the trail. The stage -1 is the state, which replaces `into`."""
    kept = row[N_TRAIL_FACTS + (1 + stage) * len(into) :]
    for index in range(len(into) if weight else 0):
        into.flat[index] = weight * kept[index] + (into.flat[index] if stage >= 0 else 0.0)


@compiled
def _scaled(source: Array, factor: float, into: Array) -> None:
    for index in range(len(into)):
        into.flat[index] = factor * source.flat[index] if factor else 0.0


@compiled
def _add(source: Array, factor: float, into: Array) -> None:
    for index in range(len(into)):
        into.flat[index] += factor * source.flat[index]
