"""How large an error each state may have, and how short a time counts as an instant.

An error is judged against the state's own value, so the user needs no absolute tolerance. Near zero
that would ask too much, and the value is replaced by the larger of two *floors*: a share of the
state's peak so far, below which the state seldom matters, and a size set by the rounding error in
its rate.

The first floor is unsafe if a state that has sunk below it can multiply its way back, since its
errors would multiply too. `may_regrow` looks out for that.

A state at the end of a long chain of reactions rises from zero through hundreds of decades, and
following each to the tolerance would take most of the steps. So in a network, a rough *pilot* run
first foresees the peaks, and each state's starts at a tiny share of that. `is_overrated` checks it.

On a mesh, all the cells of a field share one peak.
"""

import math

from ..._base.compiling import compiled, in_order, unless_plain
from ..._base.types import Array
from .machine import EPSILON, bound_rounding, call_function, entries, partial
from .patterned import factorise_pattern
from .records import (
    DAMPING,
    FLOORS,
    FORESEEN,
    PATTERNED,
    PEAKS,
    RATES,
    RESULTS,
    ROUNDING,
    Tape,
    Work,
)

# A state has sunk if it is below this share of its floor.
_SUNK = 0.1
# As a share of the time so far: a step short enough to pass a pole, or the moment a state runs out.
_INSTANT = 1e-10


@in_order
def instant_at(work: Work, time: float) -> float:
    """An *instant*: a stretch of time too short to matter, but not lost in rounding."""
    return max(_INSTANT * (time - work.extent[0]), 1e-17 * work.extent[1], 1e-15 * abs(time))


@in_order
def scale_of(work: Work, row: int) -> float:
    """The size that, times `rtol`, is the error allowed to one state in the step being tried."""
    return max(abs(work.state[row, 0]), abs(work.trial[row, 0]), work.vectors[FLOORS, row])


@in_order
def note_peaks(tape: Tape, work: Work, state: Array) -> None:
    """Raise the peaks to the sizes in a state array."""
    peaks = work.vectors[PEAKS]
    for row in range(len(state)):
        peaks[row] = max(peaks[row], abs(state[row, 0]))
    for field in range(tape.n_fields):
        highest = 0.0
        for row in range(field, len(state), tape.n_fields):
            highest = max(highest, peaks[row])
        for row in range(field, len(state), tape.n_fields):
            peaks[row] = highest


@in_order
def _peak(work: Work, row: int) -> float:
    return max(work.vectors[PEAKS, row], work.vectors[FORESEEN, row])


@compiled
@unless_plain(False)
def is_overrated(tape: Tape, work: Work, share_of_peak: float) -> bool:
    """Whether a state has never risen above the floor that was foreseen for it."""
    for row in range(len(work.state)):
        if work.vectors[PEAKS, row] < share_of_peak * work.vectors[FORESEEN, row]:
            return True
    return False


@in_order
def set_floors(work: Work, h: float, rtol: float, share_of_peak: float) -> None:
    """Set each state's floor for a step of length h."""
    vectors = work.vectors
    for row in range(len(work.state)):
        # Rounding builds up over the step, or until the state's own decay wipes it out.
        built_up = vectors[ROUNDING, row] * h / (1 + h * vectors[DAMPING, row])
        vectors[FLOORS, row] = max(share_of_peak * _peak(work, row), built_up / rtol)


@compiled
def measure_rounding(tape: Tape, work: Work) -> None:
    """Record the rounding error in each state's rate, and how fast the state decays by itself.

    The rates and their partials must be in the registers. On a mesh, the rounding that counts is
    that of the differences between neighbours, which the Jacobian shows.
    """
    size, vectors = len(work.state), work.vectors
    if not tape.n_fields:
        bound_rounding(tape, RATES, size + 1, work.registers, work.errors)
    for row in range(size):
        register = tape.results[tape.sections[RATES, RESULTS] + row]
        error = 0.0 if tape.n_fields else work.errors[register]
        vectors[ROUNDING, row], vectors[DAMPING, row] = error if math.isfinite(error) else 0.0, 0.0
    for entry in entries(tape, RATES):
        row, variable, slope = partial(tape, entry, work.registers)
        if variable == row:
            vectors[DAMPING, row] = abs(slope)
        if tape.n_fields and variable < size:
            vectors[ROUNDING, row] += 2 * EPSILON * abs(slope * work.state[variable, 0])


@compiled
def may_regrow(tape: Tape, work: Work, time: float, span: float, share_of_peak: float) -> bool:
    """Whether the states far below their floors could, by themselves, grow e-fold over `span`.

    For amounts that feed each other, they could exactly if Gaussian elimination on I / span minus
    their Jacobian meets a pivot that is not positive (the test for an M-matrix).
    """
    places, matrix, count = work.pivots, work.matrix, 0
    for row in range(len(places)):
        has_sunk = abs(work.state[row, 0]) < _SUNK * share_of_peak * _peak(work, row)
        places[row] = count if has_sunk else -1
        count += has_sunk
    if not count:
        return False
    call_function(tape, RATES, work.registers, time, work.state, True)
    n_dense = 0 if tape.band == PATTERNED else count
    for row in range(n_dense):
        for column in range(n_dense):
            matrix[row, column] = 1 / span if row == column else 0.0
    for entry in entries(tape, RATES):
        row, variable, slope = partial(tape, entry, work.registers)
        if variable < len(places) and places[row] >= 0 and places[variable] >= 0:
            # An oscillation that feeds on itself shows here, and not in the pivots.
            if row == variable and slope > 1 / span:
                return True
            if n_dense:
                matrix[places[row], places[variable]] -= slope
    if not n_dense:
        return not factorise_pattern(tape, work, span, True)
    for k in range(count):
        if matrix[k, k] <= 0:
            return True
        for row in range(k + 1, count):
            if matrix[row, k]:
                for column in range(k + 1, count):
                    matrix[row, column] -= matrix[row, k] / matrix[k, k] * matrix[k, column]
    return False
