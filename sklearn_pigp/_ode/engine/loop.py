"""The integration loop, which joins the steppers, the switches and the signals.

Each pass applies whatever is due at the present time, and then takes one step. A linear system is
stepped by its series where that pays. Otherwise the loop chooses the explicit or the implicit
Runge–Kutta method, by comparing the step with the system's fastest rate, and shortens the step
until its error is within the tolerance. That error also sets the size of the next step.

A step never passes a *stop*: a change of a signal, a dose, the end of the run or, where
interpolation would not serve, a query. It is also cut short where a switch crosses. Queries that
fall within a step are interpolated.
"""

import math

from ..._base.by_reference import by_reference
from ..._base.compiling import compiled, entry_point, in_order, unless_plain
from ..._base.types import Array
from .channels import apply_changes, apply_jolts, next_change, next_jolt, rewind, time_rounding
from .firing import arm_events, fire_events
from .leaps import leap, longest_leap
from .machine import call_function, copy, count_results, entries, evaluate, execute, partial
from .records import (
    ALL_NEW,
    BLEW_UP,
    CODE,
    CODE_END,
    COUPLINGS,
    DAMPING,
    DOMINANT,
    ENDLESS,
    FACTORED,
    FIRINGS,
    FIRST_OUTPUT,
    FORESEEN,
    GROWING,
    GUARDS,
    INITIAL,
    LAGS,
    LEAPT,
    N_STAGES,
    N_TRAIL_FACTS,
    NEXT_JOLT,
    NO_NEW,
    PATTERNED,
    PEAKS,
    PROLOGUE,
    RATES,
    REGROWS,
    REPORTED,
    ROUNDING,
    SOLVED,
    STILL_NEW,
    TESTS,
    TOO_MANY_STEPS,
    TRAILED,
    USUAL_FLOOR,
    Limits,
    Method,
    Schedule,
    Tape,
    Work,
)
from .reporting import is_repeat, report
from .series import REACH, series_pays, series_step
from .steppers import coast, fastest_rate, interpolate, longest_step, step, step_error
from .switches import (
    NO_CROSSING,
    UNRESOLVED,
    cross,
    first_crossing,
    is_crossed_at,
    is_sliding,
    refresh,
)
from .tolerances import (
    instant_at,
    is_overrated,
    may_regrow,
    measure_rounding,
    note_peaks,
    set_floors,
)

# The explicit method is stable while step × fastest rate stays below this.
_STABLE = 3.2
# Steps between looks at that rate, and looks in a row that call for the other method.
_LOOK_EVERY, _PATIENCE = 6, 3
# Shares of the stable step: above the first, stability is what holds explicit steps back; below
# the second, implicit steps are needless. The gap keeps the choice from flickering.
_HELD_BACK, _AT_EASE = 0.5, 0.25
# A wave on a mesh holds explicit steps back, yet allows no longer implicit ones. So there they must
# gain as much as they cost, and each time that they do not, the next try waits so much longer.
_DISAPPOINTMENT = 16
# An implicit step costs about this many explicit ones, so a change of method pays only if the
# explicit steps that remain would cost more than a few dozen implicit ones.
_IMPLICIT_COST, _WORTH_CHANGING = 6, 30
# The same cost where the matrix is a narrow band.
_BANDED_COST = 2
# The next step aims a little below the size that the error suggests, so that few are rejected.
_SAFETY = 0.9
# Bounds on the factor from one step to the next, since an error says little about distant sizes.
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 6.0
# A step may be stretched by this factor to land on a stop, which saves a sliver of a step.
_STRETCH = 1.05
# As shares of the whole span: the longest step, and a step so short that whatever begins within it
# cannot matter yet.
_LONGEST, _TINY = 1 / 16, 1e-6
# The floor, as a share of each state's peak, for a run in which a sunken state may grow again.
_DEEPEST = 1e-200


@entry_point
def integrate_all(
    tape: Tape,
    explicit: Method,
    implicit: Method,
    schedule: Schedule,
    work: Work,
    parameters: Array,
    jolts: Array,
    given: Array,
    foreseen: Array,
    first_run: int,
    end_run: int,
    limits: Limits,
    into: Array,
    finals: Array,
    outcomes: Array,
) -> None:
    """Integrate the runs from `first_run` up to `end_run`, for each member of a batch.

    `parameters` has shape (batch, runs, parameters). `jolts` has an array for each member, or one
    for all. The outputs and their sensitivities go `into` an array of shape (batch, queries,
    columns), and `outcomes` gets how each run ended. A run in which the floor on errors proves
    unsafe is started again: without its foreseen peaks, and then with next to no floor.

    Unless they are empty, `given` holds the state array from which each member's runs start, and
    `finals` gets those at their ends, with each state's peak in one more column. `foreseen` has
    a size that each state will pass, or else has no states.
    """
    program = by_reference(tape), by_reference(explicit), by_reference(implicit)
    task = by_reference(schedule), by_reference(work), parameters, jolts, given, foreseen
    arguments = *program, *task, first_run, end_run, limits, into, finals, outcomes
    _integrate_all(*arguments)


@compiled
def _integrate_all(
    tape: Tape,
    explicit: Method,
    implicit: Method,
    schedule: Schedule,
    work: Work,
    parameters: Array,
    jolts: Array,
    given: Array,
    foreseen: Array,
    first_run: int,
    end_run: int,
    limits: Limits,
    into: Array,
    finals: Array,
    outcomes: Array,
) -> None:
    for member in range(len(parameters)):
        own, own_jolts = into[member], jolts[min(member, len(jolts) - 1)]
        for run in range(first_run, end_run):
            outcomes[member, run] = SOLVED
            if schedule.queries[run] == schedule.queries[run + 1]:
                continue
            if _has_nan(parameters[member, run]) or (
                len(given) and _has_nan(given[member, run, 0][:1])
            ):
                outcomes[member, run] = BLEW_UP
                continue
            for attempt in range(0 if foreseen.shape[2] else 1, 3):
                floor = limits.floor if attempt < 2 else _DEEPEST
                _begin(tape, schedule, run, work, parameters[member, run])
                if len(given):
                    copy(given[member, run], work.state)
                for row in range(len(work.state)):
                    work.vectors[FORESEEN, row] = 0.0 if attempt else foreseen[member, run, row]
                refresh(tape, work, schedule.starts[run])
                if len(work.events):
                    arm_events(tape, work, schedule.starts[run])
                outcomes[member, run] = _integrate(
                    tape, explicit, implicit, schedule, run, work, own_jolts, limits, floor, own
                )
                note_peaks(tape, work, work.state)
                is_solved = outcomes[member, run] == SOLVED
                if not (
                    is_overrated(tape, work, floor)
                    if is_solved
                    else outcomes[member, run] == REGROWS
                ):
                    break
            if len(finals):
                for row in range(len(work.state)):
                    for column in range(work.state.shape[1]):
                        finals[member, run, row, column] = work.state[row, column]
                    finals[member, run, row, -1] = work.vectors[PEAKS, row]


@compiled
def _has_nan(values: Array) -> bool:
    for value in values:  # noqa: SIM110
        if math.isnan(value):
            return True
    return False


@in_order
def _begin(tape: Tape, schedule: Schedule, run: int, work: Work, parameters: Array) -> None:
    """Reset the scratch space to the start of a run, under the given parameters."""
    registers, size, start = work.registers, len(work.state), schedule.starts[run]
    for index in range(tape.constants):
        registers[index] = tape.registers[index]
    for index in range(len(parameters)):
        registers[size + 1 + index] = parameters[index]
    for index in range(2):
        registers[size + 1 + len(parameters) + index] = schedule.clocks[run, index]
    execute(tape, tape.sections[PROLOGUE, CODE], tape.sections[PROLOGUE, CODE_END], registers)
    evaluate(tape, LAGS, registers, start, work.trial, work.lags)
    rewind(tape, schedule, run, work)
    evaluate(tape, INITIAL, registers, start, work.trial, work.state)
    for row in range(size):
        work.vectors[PEAKS, row], work.vectors[DOMINANT, row] = (
            0.0,
            1 / (1 + 0.7 * row * (not tape.n_fields)),
        )
    for row in range(size):
        work.vectors[ROUNDING, row] = work.vectors[DAMPING, row] = 0.0
    for switch in range(count_results(tape, GUARDS)):
        work.guards[-1, switch] = 0.0
    work.extent[0], work.extent[1] = start, schedule.times[schedule.queries[run + 1] - 1] - start
    work.tally[NEXT_JOLT], work.tally[FACTORED], work.tally[REPORTED] = schedule.jolts[run], 0, -1
    work.tally[TRAILED] = 0


@compiled
def _integrate(
    tape: Tape,
    explicit: Method,
    implicit: Method,
    schedule: Schedule,
    run: int,
    work: Work,
    jolts: Array,
    limits: Limits,
    floor: float,
    into: Array,
) -> int:
    """Integrate one run from its start to its last query, and return how it ended.

    `now`, `then` and `stop` count from the run's start, which keeps the digits of short steps. `h`
    is the step size that the error control proposes, and `taken` the size that is tried.
    """
    start, times, state = schedule.starts[run], schedule.times, work.state
    query, end = schedule.queries[run], schedule.queries[run + 1]
    for channel in range(len(schedule.kinds)):
        if math.isnan(work.lags[channel, 0]):
            return BLEW_UP
    span = times[end - 1] - start
    now, h, rate, is_stiff, votes, n_steps = 0.0, span / 200, 0.0, False, 0, 0
    n_queries, may_sum, has_changed = end - query, tape.is_linear and not len(work.trail), True
    patience = _PATIENCE
    rtol, n_jolts = limits.rtol, schedule.jolts[run + 1] - schedule.jolts[run]
    while True:
        # Whatever is due within rounding of now happens now: changes, jolts, readings, impulses.
        soon = now + time_rounding(start + now, now)
        if next_change(schedule, run, work) <= soon:
            apply_changes(tape, schedule, run, work, soon, False)
            has_changed = True
        if next_jolt(schedule, run, work, jolts) <= soon:
            apply_jolts(tape, schedule, run, work, soon, jolts)
        if work.tally[FIRINGS] > limits.max_firings:
            return ENDLESS
        while query < end and times[query] - start <= soon:
            report(tape, schedule, work, query, state, into)
            if schedule.gain:
                _nudge(tape, schedule, work, query, into)
            query += 1
        if query == end:
            _leave_trail(tape, work, start + now, 0.0, 0.0, False, query)
            return SOLVED
        if next_change(schedule, run, work) <= soon:
            apply_changes(tape, schedule, run, work, soon, True)
            has_changed = True
        note_peaks(tape, work, state)
        stop = min(next_change(schedule, run, work), next_jolt(schedule, run, work, jolts), span)

        if may_sum and has_changed:
            rate, has_changed = fastest_rate(tape, work, start + now), False
            evaluate(tape, COUPLINGS, work.registers, start + now, state, work.couplings)
            work.tally[LEAPT], longest = 0.0, longest_leap(work, rtol)
            may_sum = series_pays(span * rate, longest, n_queries, n_jolts, schedule.gain > 0)
        if may_sum:
            then = min(stop, times[query] - start)
            if not leap(tape, work, start + now, then - now, rate, rtol):
                then = min(then, now + REACH / rate)
                may_sum = then > now and series_step(tape, work, then - now, rtol)
        if may_sum:
            copy(work.trial, state)
            refresh(tape, work, start + then)
            now = then
            continue

        # Nudged states follow their readings, so nothing regrows from an error.
        is_floored = floor > _DEEPEST and not (schedule.gain or tape.n_fields or limits.is_pilot)
        is_measured = n_steps % _LOOK_EVERY == 0
        # In a network, that test costs as much as the rest of a step.
        is_floored &= is_measured or tape.band != PATTERNED
        if is_floored and may_regrow(tape, work, start + now, span, floor):
            return REGROWS
        sliding = is_sliding(tape, work.registers)
        if is_measured:
            rate = fastest_rate(tape, work, start + now)
            measure_rounding(tape, work)
            reach = min(h, stop - now) * rate / _STABLE
            cost = _BANDED_COST if 0 < tape.band <= 2 else _IMPLICIT_COST
            is_worthwhile = (span - now) * rate > _WORTH_CHANGING * _STABLE * cost
            at_ease = cost if tape.n_fields else _AT_EASE
            wants_other = reach < at_ease if is_stiff else reach > _HELD_BACK and is_worthwhile
            votes = votes + 1 if wants_other else 0
            if votes >= _PATIENCE and (is_stiff or votes >= patience):
                patience *= _DISAPPOINTMENT if is_stiff and tape.n_fields else 1
                is_stiff, votes = not is_stiff, 0
        method = implicit if is_stiff or sliding else explicit
        # Between the ends of an implicit step, the fast states are known less well. A mesh's
        # are only ripples from cell to cell, and its readings are often too many to land on.
        if (is_stiff and not tape.n_fields) or sliding or schedule.gain:
            stop = min(stop, times[query] - start)
        h = min(h, _LONGEST * span, math.inf if is_stiff or sliding else _STABLE / rate)
        instant = instant_at(work, start + now)
        if len(tape.strides):
            h = min(h, max(longest_step(tape, work, start + now), instant))

        while True:
            n_steps += 1
            if n_steps > limits.max_steps + limits.steps_per_stop * (n_jolts + work.tally[FIRINGS]):
                return TOO_MANY_STEPS
            taken = stop - now if now + _STRETCH * h > stop else h
            tiny = min(_TINY * span, 0.01 / rate, 0.01 * (times[query] - start - now))
            is_tiny = taken <= max(tiny, instant)
            spared = ALL_NEW if taken <= instant else STILL_NEW if is_tiny else NO_NEW
            spared = GROWING if limits.is_pilot else spared
            set_floors(work, taken, rtol, floor if taken > instant else USUAL_FLOOR)
            error, switch, share = math.inf, NO_CROSSING, 1.0
            if step(tape, method, work, start + now, taken, rtol):
                interpolates = tape.n_fields and times[query] - start < now + (1 - _TINY) * taken
                damped = is_stiff and not count_results(tape, GUARDS) and not interpolates
                error = step_error(tape, method, work, taken, rtol, spared, damped)
            # The rates may be undefined just past a switch, which no stage can then straddle.
            is_coasting = error == math.inf and taken <= 10 * instant
            if count_results(tape, GUARDS) and (
                coast(method, work, taken, rtol) if is_coasting else error <= 1
            ):
                switch, share = first_crossing(tape, method, work, start + now, taken, is_tiny)
                error = 1.0 if is_coasting and switch >= 0 else error
            if error <= 1 and switch != UNRESOLVED:
                break
            factor = max(_SAFETY * error ** (-1 / method.order), _LEAST_FACTOR)
            # A step that was accurate, but too long for its guards, is at least halved.
            h = taken * min(factor, 0.5 if error <= 1 else _SAFETY)
            # Give up once the step is lost in the rounding of the time, or is absurdly short.
            if not h > 4e-16 * now or not h > 1e-40 * span:
                return BLEW_UP
            if not is_measured:
                # The last measurement may come from the other side of a jump.
                call_function(tape, RATES, work.registers, start + now, state, True)
                measure_rounding(tape, work)
                is_measured = True
        # A step that was cut short to land on a stop says nothing against a longer one.
        grown = taken * min(_SAFETY * error ** (-1 / method.order), _MOST_FACTOR)
        h = max(h, grown) if taken < h else grown

        then = stop if taken == stop - now and share == 1 else min(now + share * taken, stop)
        # A crossing is placed only as finely as the whole step allows.
        rounding = time_rounding(start + then, now + taken)
        while query < end and times[query] - start <= then + rounding:
            at = (times[query] - start - now) / taken
            # At an event's very instant, its test decides which comes first: t > 5 or t ≥ 5.
            if times[query] - start >= then - rounding and (
                switch == NO_CROSSING
                or not count_results(tape, TESTS)
                or is_crossed_at(tape, method, work, switch, times[query], taken, at)
            ):
                break
            if not is_repeat(schedule, work, query):
                interpolate(method, work, taken, at)
            report(tape, schedule, work, query, work.base, into)
            query += 1
        _leave_trail(tape, work, start + now, taken, share, is_stiff or sliding, query)
        if switch == NO_CROSSING:
            copy(work.trial, state)
            copy(work.stages[len(method.c) - 1], work.stages[0])
            if sliding:
                refresh(tape, work, start + then)
                fire_events(tape, work, start + then, work.delay[:1], NO_CROSSING)
        else:
            interpolate(method, work, taken, share)
            copy(work.base, state)
            cross(tape, work, switch, start + then, rtol)
            fire_events(tape, work, start + then, work.delay, switch)
        now = then


@in_order
@unless_plain()
def _leave_trail(
    tape: Tape, work: Work, time: float, h: float, share: float, is_implicit: bool, query: int
) -> None:
    """Count a step, and keep it in `work.trail` if there is room."""
    number, size = int(work.tally[TRAILED]), len(work.state)
    work.tally[TRAILED] += 1
    if number >= len(work.trail):
        return
    row, first_held = work.trail[number], N_TRAIL_FACTS + (1 + N_STAGES) * size
    row[0], row[1], row[2], row[3], row[4] = time, h, share, is_implicit, query
    for index in range(size):
        row[N_TRAIL_FACTS + index] = work.state.flat[index]
    for index in range(N_STAGES * size):
        row[N_TRAIL_FACTS + size + index] = work.stages.flat[index]
    for index in range(len(row) - first_held):
        row[first_held + index] = work.registers[tape.channels + index]


@compiled
def _nudge(tape: Tape, schedule: Schedule, work: Work, query: int, into: Array) -> None:
    """Pull a state towards its reading, so that a wrong frequency cannot drift out of phase.

    The move is the share `gain` of a Newton step on the output, and the sensitivities follow it.
    The query's output must already be in `into`. A target of NaN pulls nothing.
    """
    if math.isnan(schedule.targets[query]):
        return
    state, time = work.state, schedule.times[query]
    output, row = FIRST_OUTPUT + schedule.outputs[query], schedule.nudged[schedule.outputs[query]]
    call_function(tape, output, work.registers, time, state, True)
    for entry in entries(tape, output):
        _, variable, slope = partial(tape, entry, work.registers)
        if variable == row and slope:
            state[row, 0] += schedule.gain * schedule.targets[query] / slope
            for column in range(state.shape[1]):
                state[row, column] -= schedule.gain * into[query, column] / slope
            refresh(tape, work, time)
            fire_events(tape, work, time, work.delay[:1], NO_CROSSING)
            return
