"""The plain arrays that the compiled integrator works on.

A *state array* has a row for each state. Its first column is the value. The other columns are the
sensitivities: the slopes of that value in the learned parameters.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._operators.functions import COMPUTED

# The machine's own operations, on the sources a and b. Those that are not plain arithmetic:
#   FLOORED      a, or 0 if a is barely negative. The register b tracks the peak of a.
#   LOG_OR_ZERO  log a, or 0 if a is 0.
#   RAMP         The side, from 0 to 1, of the switch whose guard is a and whose registers are at b.
#   RAMP_SLOPE   The slope of a RAMP in its guard, given the RAMP's result as a.
#   KEEP, DROP   b if a is nonzero (KEEP) or zero (DROP), and otherwise 0. They make up `where`.
#   PIECE        The number of the piece that holds a, among the knots stored from register b on.
#   FETCH        The register that lies a places after register b, such as a piece's coefficient.
# Only the tape of a mesh has these:
#   ADD_PRODUCT  The target's own value, plus a × b.
#   HARMONIC     a b / (a + b) if they have one sign, and otherwise 0. The next is its slope in a.
Op = IntEnum(
    "Op",
    "MULTIPLY ADD SUBTRACT DIVIDE POWER LARGER FLOORED LOG_OR_ZERO RAMP RAMP_SLOPE KEEP DROP "
    "PIECE FETCH ADD_PRODUCT HARMONIC HARMONIC_SLOPE",
)
# Each function of the language that the machine computes is one more operation.
FUNCTION_OPS = {name: code for code, name in enumerate(COMPUTED, start=len(Op) + 1)}

# The functions on a tape. PROLOGUE computes, once, all that depends on the parameters alone. The
# others give the channels' delays, the initial state, the rates, the switches' guards, the
# arguments that limit the step, the effects of impulses and doses, a linear system's Jacobian, the
# events' tests, the values that they assign, and each output.
PROLOGUE, LAGS, INITIAL, RATES, GUARDS, PACES, KICKS, COUPLINGS, TESTS, JUMPS = range(10)
FIRST_OUTPUT = JUMPS + 1
# The columns of `Tape.sections`: where a function's instructions, results and partials begin and
# end. The instructions from SLOPE_CODE on are needed only for the partials.
CODE, SLOPE_CODE, CODE_END, RESULTS, RESULTS_END, PARTIALS, PARTIALS_END = range(7)
# In place of a band's width, the other ways to solve an implicit step's equations.
DENSE, SPARSE, PATTERNED = -1, -2, -3
# The numbers in each heading of `Tape.fill`: the row's state; the positions of its first entry, its
# pivot and its end; and the bounds of its partials. The last of heading i is the place of state i.
HEADING = 7


class Tape(NamedTuple):
    """An equation, written as instructions that act on an array of numbers called registers.

    Attributes
    ----------
    code
        A row for each instruction: the operation, its target register and its two source registers.
        On a mesh, an instruction is a *sweep*, and has four more columns: how often it is repeated,
        and by how much each of the three registers advances in between.
    sections
        A row for each function, with the bounds of its part of `code`, `results` and `partials`.
    results
        The registers in which the functions leave their values.
    partials
        A row for each nonzero partial derivative: a result, a variable, and the register that holds
        the slope. The variables are numbered as the states, the time and the learned parameters.
        A last column, unless it is 0, names a register whose value is added to the variable's
        number. So four rows serve all the weights of a spline, whichever cell is in use.
    registers
        Their starting values. The first registers are the states, the time, the parameters and the
        run's clock. The tables come last, from the register `constants` on, and never change.
    channels, switches
        Where the channels' registers begin (three each: level, slope, and the time of that level),
        and where the switches' registers begin.
    stairs
        The switches that are the lower edge of a `floor` call. The next switch is its upper edge.
    strides
        For each result of PACES, how far it may move in one step, absolutely and relatively.
    is_linear, pattern
        Whether the rates are linear in the states, with coefficients that are constant between
        changes of the signals; and if so, the row and the column of each result of COUPLINGS.
    assignments
        For each result of JUMPS, its event and the state that takes it.
    n_fields
        On a mesh, how many states each cell has. They are numbered cell by cell. Otherwise 0.
    band
        How far the rates' Jacobian reaches from its diagonal, or DENSE, SPARSE or PATTERNED.
    has_fixed_jacobian
        Whether that Jacobian is known to depend on the parameters alone.
    fill
        If it is PATTERNED, the plan of its elimination; see `patterned.py`.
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
    assignments: Array
    constants: int
    n_fields: int = 0
    band: int = DENSE
    has_fixed_jacobian: bool = False
    fill: Array = np.zeros(0, dtype=np.uint32)


class PlainTape(Tape):
    """A tape of a small system with no signals, doses, switches, events or mesh.

    The integrator for these is compiled apart, without the functions marked `unless_plain`.
    """

    is_plain = True

    @classmethod
    def if_enough(cls, tape: Tape) -> Tape:
        """The tape as a plain one, if it is."""
        counts = tape.sections[:, RESULTS_END] - tape.sections[:, RESULTS]
        is_simple = tape.band == DENSE and not counts[[LAGS, GUARDS, KICKS, TESTS]].any()
        return cls(*tape) if is_simple else tape


# A switch's side (0 or 1), its ramp's steepness (0 unless it is sliding), and a floor's stair.
SWITCH_REGISTERS = 3
# The kinds of signal, in the order of SIGNAL_KINDS.
HOLD, LINEAR, IMPULSE = range(3)
# How a run can end. REGROWS never leaves the loop, which starts the run again with a deeper floor.
# The last two are found outside the engine: a system that never settles, and an impossible dose.
SOLVED, BLEW_UP, TOO_MANY_STEPS, REGROWS, ENDLESS, RESTLESS, BAD_DOSE = range(7)
# At the default tolerance, errors in a state below this share of its peak so far are judged
# against that share.
USUAL_FLOOR = 1e-3
# No error is small beside a value of zero, so a very short step spares some states that are only
# now leaving it: none, those that have no rate yet either, or all.
# A pilot spares every state that is growing fast.
NO_NEW, STILL_NEW, ALL_NEW, GROWING = range(4)


class Schedule(NamedTuple):
    """What to integrate: runs, each with a start, signals, and outputs wanted at sorted times.

    A query is one entry of `times` and `outputs`, and `queries` holds where each run's entries
    begin. `signals`, of shape (runs, channels, 2), holds where each channel's entries of
    `signal_times` and `signal_values` begin and end. `jolts` holds where each run's jolts begin.
    The equations' own time is `clocks[run, 0] + clocks[run, 1] ×` the time here.

    A positive `gain` turns nudging on. At each query, the state that `nudged` lists for the output
    (-1 for none) is moved so that the output goes that share of the way to its entry of `targets`.

    On a mesh, an output has a result at every node, and a query is interpolated between those in
    its row of `nodes`, by its `weights`. The rest of that row are the nodes that enclose its place.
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
    jolts: Array
    clocks: Array
    nodes: Array
    weights: Array


class Limits(NamedTuple):
    """How finely to integrate, and when to give up.

    `floor` is the share of a state's peak below which its error is no longer relative. A run may
    take `max_steps`, and `steps_per_stop` more for each jolt and each of at most `max_firings`. If
    it `is_pilot`, it need only find how large each state becomes; see `tolerances.py`.
    """

    rtol: float
    floor: float
    max_steps: int
    steps_per_stop: int
    max_firings: int
    is_pilot: bool = False


class Method(NamedTuple):
    """The coefficients of a Runge–Kutta method whose last stage is at the step's end.

    `a` and `c` are those of the Butcher tableau. The stages, weighted by `error`, estimate the
    step's error, which shrinks as the step size to the power `order`. `dense` holds, for each
    stage, the polynomial that weights it when interpolating within the step.
    """

    a: Array
    c: Array
    error: Array
    dense: Array
    order: float


class Work(NamedTuple):
    """Scratch space for one thread.

    Attributes
    ----------
    registers, errors
        The tape's registers, and a bound on the rounding error in each.
    extent
        The start and the span of the present run.
    state, trial, base
        State arrays: at the step's start, at its proposed end, and for values in between.
    stages
        The rates at each stage of the step. Between steps, the first holds the present rates.
    found
        Short-lived results, such as guards, kicks and error estimates.
    lags, cursors
        Each channel's delay with its sensitivities, and the position of its next entry.
    matrix, pivots
        The LU factors of an implicit step. If it is SPARSE, the one pivot is instead the address of
        a function that solves for the columns in `matrix`; see `linear_solver.py`.
    nodal
        On a mesh, the last output that was asked for, at every node.
    trail
        Unless it is empty, it gets a row for each step, for `adjoint.py`: the step's time and size,
        the share of it that was kept, whether it was implicit, and the next query after it. Then
        come the state, the stages, and the registers of the channels and the switches.
    maps
        For a small linear system, the map across the last long gap, and room for three more; see
        `leaps.py`. Otherwise it is empty.
    delay
        From its second entry on, the slopes in the parameters of the last crossing's time.
    jumps, events, tally
        The values that events would assign; a row of facts for each event; and the run's counts.
    """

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
    delay: Array
    jumps: Array
    events: Array
    tally: Array
    nodal: Array
    trail: Array
    maps: Array

    @classmethod
    def allocate(
        cls, tape: Tape, size: int, n_channels: int, width: int, n_steps: int = 0
    ) -> "Work":
        """Make room for `size` states in `width` columns, and for a trail of `n_steps`."""
        counts = tape.sections[:, RESULTS_END] - tape.sections[:, RESULTS]
        n_guards = counts[GUARDS]
        state, trial, base = np.zeros((3, size, width))
        shapes = {DENSE: (size, size), SPARSE: (width, size), PATTERNED: (1, len(tape.fill))}
        n_held = tape.switches + SWITCH_REGISTERS * n_guards - tape.channels
        may_leap = tape.is_linear and size <= _LEAPING_SIZE and not isinstance(tape, PlainTape)
        return cls(
            registers=tape.registers.copy(),
            errors=np.zeros(0 if tape.n_fields else tape.constants),
            extent=np.zeros(2),
            state=state,
            trial=trial,
            base=base,
            stages=np.zeros((N_STAGES, size, width)),
            found=np.empty((max(size, counts[KICKS], n_guards), width)),
            lags=np.empty((n_channels, width)),
            cursors=np.empty(n_channels, dtype=np.int64),
            guards=np.empty((GUARD_SAMPLES + 1, n_guards)),
            vectors=np.empty((N_VECTORS, size)),
            matrix=np.empty(shapes.get(tape.band, (size, 2 * tape.band + 1))),
            couplings=np.empty((len(tape.pattern), width)),
            pivots=np.empty(size, dtype=np.int64),
            delay=np.zeros(width),
            jumps=np.empty((counts[JUMPS], width)),
            events=np.empty((counts[TESTS], 3)),
            tally=np.zeros(N_TALLIES),
            nodal=np.empty((counts[FIRST_OUTPUT:].max() if tape.n_fields else 0, width)),
            trail=np.empty((n_steps, N_TRAIL_FACTS + (1 + N_STAGES) * size + n_held)),
            maps=np.empty((4 * may_leap, size, size + 1, width)),
        )


# The rows of `Work.vectors`. For each state: its largest size so far; its part in the Jacobian's
# dominant eigenvector; scratch; its tolerance's floor; its rate's rounding error; its own decay;
# and the size that a pilot has shown it to pass.
PEAKS, DOMINANT, IMAGE, FLOORS, ROUNDING, DAMPING, FORESEEN, N_VECTORS = range(8)
# `Work.guards` has a row for each of so many samples along a step, and one for the guards' peaks.
GUARD_SAMPLES = 9
# The columns of `Work.events`: the test's last value, whether the event waits to fire, and when it
# last did. The entries of `Work.tally`: the number of firings, the position of the next jolt,
# the step for which the matrix was factorised, the query for which `Work.nodal` was filled,
# the number of rows that the trail has had to take, and the gap that `Work.maps` crosses.
WAS_TRUE, IS_DUE, LAST_FIRED = range(3)
FIRINGS, NEXT_JOLT, FACTORED, REPORTED, TRAILED, LEAPT, N_TALLIES = range(7)
# With more states, products of whole matrices cost more than implicit steps do.
_LEAPING_SIZE = 8
# The most stages of any method, and the numbers before the state in a row of the trail.
N_STAGES, N_TRAIL_FACTS = 7, 5
# A *jolt* is a sudden addition whose time and size were worked out beforehand, as a dose's are. In
# an array of shape (jolts, 3, columns), it has these rows. The time counts from the run's start,
# and it and the size are followed by their sensitivities. A target below the number of states is
# the state to add to. From there on, it counts the kicks that follow the channels' on the tape.
TARGET, WHEN, SIZE = range(3)
