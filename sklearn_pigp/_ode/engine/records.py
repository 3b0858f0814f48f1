"""The plain arrays that the compiled integrator works on.

A state array has a row for each state. Its first column is the value, and the others are the
slopes of that value in the learned parameters.
"""

from enum import IntEnum
from typing import NamedTuple

from ..._base.types import Array
from ..._operators.functions import COMPUTED

Op = IntEnum(
    "Op",
    "MULTIPLY ADD SUBTRACT DIVIDE POWER LARGER FLOORED LOG_OR_ZERO RAMP RAMP_SLOPE KEEP DROP",
)
# Each function of the language that the machine computes is one more operation.
FUNCTION_OPS = {name: code for code, name in enumerate(COMPUTED, start=len(Op) + 1)}

# The functions on a tape. One for each output follows them.
PROLOGUE, LAGS, INITIAL, RATES, GUARDS, PACES, KICKS, COUPLINGS, FIRST_OUTPUT = range(9)
# The columns of `Tape.sections`.
CODE, SLOPE_CODE, CODE_END, RESULTS, RESULTS_END, PARTIALS, PARTIALS_END = range(7)


class Tape(NamedTuple):
    """The registers start with the states, the time and the parameters.

    Each channel then has three (level, slope, origin) from `channels`, and each switch three (side,
    gain, stair) from `switches`. `stairs` lists the switches that are a floor's lower edge; the
    next is its upper one. Each of the PACES has a row of `strides`: how far it may move in a step,
    absolutely and relatively. A row of `partials` gives a result, a variable, and the register with
    the slope of one in the other. The variables are the states, the time and the learned
    parameters.

    If the rates are linear in the states, and constant between changes of the signals, `pattern`
    gives the row and the column of each of the COUPLINGS.
    """

    code: Array
    sections: Array
    results: Array
    partials: Array
    registers: Array
    channels: int
    switches: int
    stairs: Array
    strides: Array
    is_linear: bool
    pattern: Array


SWITCH_REGISTERS = 3
HOLD, LINEAR, IMPULSE = range(3)
# REGROWS never leaves the loop, which starts the run again with a deeper floor.
SOLVED, BLEW_UP, TOO_MANY_STEPS, REGROWS = range(4)
# At the default tolerance, errors in a state below this share of its peak so far are judged
# against that share.
USUAL_FLOOR = 1e-3
# As a share of the time so far: a step short enough to pass a pole, or the moment a state runs out.
INSTANT = 1e-10


class Schedule(NamedTuple):
    """What to integrate: runs, each with a start, signals, and outputs wanted at sorted times.

    `queries` holds where each run's entries of `times` begin, and `signals` where each of its
    channels' entries of `signal_times` begin and end. With a positive `gain`, each output that has
    a state in `nudged` is moved by that share of the way to its entry of `targets`.
    """

    starts: Array
    queries: Array
    times: Array
    outputs: Array
    kinds: Array
    signals: Array
    signal_times: Array
    signal_values: Array
    nudged: Array
    targets: Array
    gain: float


class Method(NamedTuple):
    """A Runge–Kutta table whose last stage is the step's end. `dense` interpolates within it."""

    a: Array
    c: Array
    error: Array
    dense: Array
    order: float


class Work(NamedTuple):
    """Scratch space for one thread. `extent` holds the start and the span of the present run."""

    registers: Array
    errors: Array
    extent: Array
    state: Array
    trial: Array
    base: Array
    stages: Array
    found: Array
    lags: Array
    cursors: Array
    guards: Array
    vectors: Array
    matrix: Array
    couplings: Array
    pivots: Array


# The rows of `Work.vectors`.
PEAKS, DOMINANT, IMAGE, FLOORS, ROUNDING, DAMPING, N_VECTORS = range(7)
# `Work.guards` has a row for each of so many samples along a step, and one for the guards' peaks.
GUARD_SAMPLES = 9
