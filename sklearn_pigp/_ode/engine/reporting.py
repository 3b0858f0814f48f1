"""Answer a query, with its sensitivities, from the state at its time."""

from ..._base.compiling import compiled, in_order, unless_plain
from ..._base.types import Array
from .machine import evaluate
from .records import FIRST_OUTPUT, REPORTED, Schedule, Tape, Work


@in_order
def report(
    tape: Tape, schedule: Schedule, work: Work, query: int, state: Array, into: Array
) -> None:
    """Write one query's row of `into`."""
    output, time = FIRST_OUTPUT + schedule.outputs[query], schedule.times[query]
    if not is_repeat(schedule, work, query):
        results = work.nodal if tape.n_fields else into[query:]
        evaluate(tape, output, work.registers, time, state, results)
    if tape.n_fields:
        work.tally[REPORTED] = query
        _between_nodes(
            tape, work.nodal, schedule.nodes[query], schedule.weights[query], into[query]
        )


@in_order
def is_repeat(schedule: Schedule, work: Work, query: int) -> bool:
    """Whether a query on a mesh differs from the last one in its place alone."""
    last = int(work.tally[REPORTED])
    is_same_time = last >= 0 and schedule.times[last] == schedule.times[query]
    return is_same_time and schedule.outputs[last] == schedule.outputs[query]


@compiled
@unless_plain()
def _between_nodes(tape: Tape, nodal: Array, nodes: Array, weights: Array, into: Array) -> None:
    """Interpolate, but stay within the values that enclose the place, lest a front overshoot."""
    for column in range(len(into)):
        into[column] = 0.0
    lowest = highest = nodes[-1]
    for index in range(len(weights)):
        for column in range(len(into) if weights[index] else 0):
            into[column] += weights[index] * nodal[nodes[index], column]
    for node in nodes[len(weights) :]:
        lowest = node if nodal[node, 0] < nodal[lowest, 0] else lowest
        highest = node if nodal[node, 0] > nodal[highest, 0] else highest
    if into[0] < nodal[lowest, 0] or into[0] > nodal[highest, 0]:
        nearest = lowest if into[0] < nodal[lowest, 0] else highest
        for column in range(len(into)):
            into[column] = nodal[nearest, column]
