"""The Python side of the compiled integrator.

It packs the times, signals and parameters into the plain arrays that `engine` takes, and shares the
integrations of a batch among threads.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._autodiff import Expression, derivative, evaluate, linear_in
from .._base.cores import Splitter, using_cores
from .._base.types import Array
from .._data.signals import Signals
from .._operators import Equations
from .._operators.graph import SIGNAL_KINDS
from .engine.records import (
    BAD_DOSE,
    BLEW_UP,
    ENDLESS,
    IMPULSE,
    RATES,
    RESTLESS,
    RESULTS,
    RESULTS_END,
    SOLVED,
    TOO_MANY_STEPS,
    USUAL_FLOOR,
    Limits,
    Method,
    PlainTape,
    Schedule,
    Tape,
    Work,
)
from .flow import Flow
from .legs import FAR, Legs
from .settling import Advance, Goal, settled
from .tape_writer import Spline, write_tape

# Each run may take this many steps, and a few more for each output time, change of a signal, dose,
# point of a table and firing of an event. Its events may fire this often in all.
MAX_STEPS, _STEPS_PER_STOP, MAX_FIRINGS = 100_000, 20, 100_000
# Below this tolerance, rounding outweighs what a check could find.
FINEST_RTOL = 1e-11
# What a solution does when it fails, in words that follow "The solution".
FAILURES = {
    BLEW_UP: "blows up or is undefined",
    TOO_MANY_STEPS: f"needs more than {MAX_STEPS:,} steps",
    ENDLESS: "has an event that fires without end",
    RESTLESS: "never comes to rest or to a steady state",
    BAD_DOSE: "has an impossible dose",
}
# The way out of those failures that have one of their own.
REMEDIES = {
    ENDLESS: f"Events may fire {MAX_FIRINGS:,} times in a run, and not ever faster, as a bouncing "
    "ball's do in the end. Stop before that, or let the event end the motion once it is small.",
    RESTLESS: "It may oscillate, or grow for ever, as under more drug than can be eliminated. A "
    "state that only adds up a flow must be written as an integral(...).",
    BAD_DOSE: "A fraction or a lag is negative, a rate or a duration is not positive, or at steady "
    "state they span over 1,000 intervals. Keep the parameters to values that avoid this.",
}
# A pilot pays where so many states start at zero. It is rough, so only a tiny share of each peak
# that it finds is counted on.
_PILOT_STATES, _PILOT_RTOL, _FORESEEN_SHARE = 10, 0.1, 1e-6
# Scratch space for a state array this small takes long enough to allocate to be worth keeping.
_KEPT_ENTRIES = 100
_NONE = np.zeros((0, 0, 0, 0))


class Effort(NamedTuple):
    """How hard to try. States keep their relative accuracy down to `depth` times their peak."""

    rtol: float
    depth: float
    max_steps: int
    n_jobs: int | None
    is_pilot: bool = False


class Jolts(NamedTuple):
    """Where each run's jolts begin, and a `table` of them for each member or one for all."""

    bounds: Array | None
    table: Array

    def of(self, members: slice) -> Jolts:
        return self if len(self.table) == 1 else Jolts(self.bounds, self.table[members])


NO_JOLTS = Jolts(None, np.zeros((1, 0, 3, 1)))


class Integrator:
    """Solves the `flow` of some equations for any parameters, times and signals.

    `learned` names the parameters of the flow in which slopes are wanted, and `splines` holds the
    unknown functions. If it `is_steady`, runs start from rest. `size` is the number of states.
    """

    def __init__(
        self,
        equations: Equations,
        flow: Flow,
        learned: Sequence[str],
        splines: Sequence[Spline],
        is_steady: bool,
    ) -> None:
        self.equations, self.flow, self.is_steady = equations, flow, is_steady
        self.learned, self.n_learned, kinds = learned, len(learned), equations.signals
        linear = {name for name, each in flow.channels.items() if kinds[each.signal] == "linear"}
        self.tape = self._written(splines, linear, has_clock=is_steady or bool(equations.doses))
        self.size = int(np.diff(self.tape.sections[RATES, [RESULTS, RESULTS_END]])[0])
        self._n_knots = sum(len(table.knots) for table in equations.tables.values())
        self._n_knots += sum(basis.size for basis, _ in splines)
        self._split, self._narrowed = Splitter(), dict[Hashable, Integrator]()
        self._spare = dict[int, Work]()
        n_empty = sum(not each for each in flow.initial[: len(flow.named_states)])
        self._needs_pilot = n_empty >= _PILOT_STATES and not (
            self.tape.n_fields or self.tape.is_linear
        )
        self._program = self.tape if self._needs_pilot else PlainTape.if_enough(self.tape)
        # Doses have formulas outside the flow, and a spline's weights must stay together.
        self.can_narrow = not (splines or flow.doses or flow.taps or self.tape.n_fields)

    def narrowed(self, key: Hashable, flow: Flow, learned: Sequence[str]) -> Integrator:
        """The integrator of a simpler flow of the same equations, which is kept under `key`."""
        if key not in self._narrowed:
            self._narrowed[key] = Integrator(self.equations, flow, learned, (), self.is_steady)
        return self._narrowed[key]

    def _written(self, splines: Sequence[Spline], linear: set[str], has_clock: bool) -> Tape:
        return write_tape(self.flow, self.learned, splines, linear, has_clock)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the states that feed back are linear in themselves and in the doses."""
        flow, states = self.flow, frozenset(self.flow.states.values())
        kicks = (by_state[row] for by_state in flow.kicks.values() for row in flow.active)
        if flow.events or any(not kick.symbols.isdisjoint(states) for kick in kicks):
            return False
        return all(linear_in(flow.rates[row], states) is not None for row in flow.active)

    def schedule(self, legs: Legs, signals: Signals) -> Schedule:
        """Pack some legs and their signals, with no queries yet. Each leg is one engine run."""
        kinds, names = self.equations.signals, [each.signal for each in self.flow.channels.values()]
        positions = [list(kinds).index(name) for name in names]
        signals = _changes_only(replace(signals, times=np.clip(signals.times, -FAR, FAR)), kinds)
        bounds = signals.bounds(legs.runs[-1] + 1, len(kinds))[legs.runs][:, positions]
        codes = np.array([SIGNAL_KINDS.index(kinds[name]) for name in names], dtype=np.int64)
        behind = map(self.flow.state_behind, range(len(self.flow.outputs)))
        return Schedule(
            starts=_packed(legs.starts, float),
            queries=np.zeros(len(legs) + 1, dtype=np.int64),
            times=np.zeros(0),
            outputs=np.zeros(0, dtype=np.int64),
            kinds=codes,
            signals=_packed(bounds, np.int64),
            signal_times=_packed(signals.times, float),
            signal_values=_packed(signals.values, float),
            nudged=_packed([-1 if state is None else state for state in behind], np.int64),
            targets=np.zeros(0),
            gain=0.0,
            jolts=np.zeros(len(legs) + 1, dtype=np.int64),
            clocks=_packed(legs.clocks, float),
            nodes=np.zeros((0, 0), dtype=np.int64),
            weights=np.zeros((0, 0)),
        )

    def asking(self, schedule: Schedule, legs: Array, points: Array, reports: Array) -> Schedule:
        """A schedule in which query i asks for `reports[i]` of the leg `legs[i]` at `points[i]`.

        A point's first column is its time. The queries must be sorted by leg and then by time.
        """
        queries, bounds = np.searchsorted(legs, np.arange(len(schedule.queries))), schedule.signals
        is_lacking = (bounds[..., 0] == bounds[..., 1]) & (schedule.kinds != IMPULSE)
        for channel in np.nonzero(is_lacking[queries[1:] > queries[:-1]])[1][:1]:
            name = list(self.flow.channels.values())[channel].signal
            where = " in one of the groups" if len(schedule.starts) > 1 else ""
            raise ValueError(
                f"The signal {name!r} has no value{where}. Give it on at least one row; it holds "
                "before and after that."
            )
        return schedule._replace(
            queries=_packed(queries, np.int64),
            times=_packed(points[:, 0], float),
            outputs=_packed(reports, np.int64),
        )

    def everywhere(self, times: Array) -> Array:
        """Points, in order of time, that show all of the solution at some times."""
        return times[:, None]

    def integrate(
        self,
        schedule: Schedule,
        theta: Array,
        effort: Effort,
        width: int,
        given: Array | None = None,
        jolts: Jolts = NO_JOLTS,
        *,
        with_finals: bool = False,
    ) -> tuple[Array, Array, Array]:
        """Integrate every leg for each member of a batch, in state arrays of `width` columns.

        `theta` has shape (batch, legs, names), and its names begin with those of the flow. Returns
        the queries' answers, any final states, and the outcomes, as `integrate_all` has them.
        """
        integrate_all, methods = _engine(effort.is_pilot)
        size, shape = self.size, theta.shape[:2]
        found = np.empty((len(theta), len(schedule.times), width))
        outcomes = np.empty(shape, dtype=np.int64)
        finals = np.full((*shape, size, width + 1), np.nan) if with_finals else _NONE
        states = _NONE if given is None else _packed(given, float)
        theta = _packed(theta[:, :, : len(self.flow.parameters)], float)
        if jolts.bounds is not None:
            schedule = schedule._replace(jolts=_packed(jolts.bounds, np.int64))
            jolts = Jolts(jolts.bounds, _packed(jolts.table, float))
        limits = self.limits(schedule, effort)
        if given is None and not with_finals:
            foreseen = self.foreseen(schedule, theta, effort, jolts)
        else:
            foreseen = np.zeros((*shape, 0))

        def integrate(members: slice, runs: slice) -> None:
            work = self._scratch_space(width)
            task = schedule, work, theta[members], jolts.of(members).table, states[members]
            into = found[members], finals[members], outcomes[members]
            scope = foreseen[members], runs.start, runs.stop, limits
            arguments = self._program, *methods, *task, *scope, *into
            self._run(partial(integrate_all, *arguments), work)
            if work.state.size <= _KEPT_ENTRIES:
                self._spare[width] = work

        if outcomes.size == 1:
            integrate(slice(0, 1), slice(0, 1))
        else:
            with using_cores(effort.n_jobs):
                self._split(integrate, *shape)
        if with_finals:
            finals[outcomes != SOLVED] = np.nan
        return found, finals, outcomes

    def foreseen(
        self, schedule: Schedule, theta: Array, effort: Effort, jolts: Jolts = NO_JOLTS
    ) -> Array:
        """In a network that starts mostly empty, the peak with which each state's floor begins."""
        if not self._needs_pilot:
            return np.zeros((*theta.shape[:2], 0))
        pilot = effort._replace(rtol=_PILOT_RTOL, is_pilot=True)
        task = schedule, theta, pilot, 1, None, Jolts(jolts.bounds, jolts.table[..., :1])
        return _FORESEEN_SHARE * np.nan_to_num(self.integrate(*task, with_finals=True)[1][..., -1])

    def _scratch_space(self, width: int) -> Work:
        """Room for one thread to integrate in, which no other thread has until it is put back."""
        spare = self._spare.pop(width, None)
        return spare or Work.allocate(self._program, self.size, len(self.flow.channels), width)

    def _run(self, engine: Callable[[], None], work: Work) -> None:
        """Call the engine, which is all set to integrate in this scratch space."""
        engine()

    def at_rest(
        self, advance: Advance, start: Array, rows: list[int], rtol: float
    ) -> tuple[Array, Array]:
        """As `settled`, for the flow's states at `rows`. Each round is longer than the last."""
        return settled(advance, start, Goal(rows, self.n_learned, rtol, self.is_linear))

    def advance(
        self, schedule: Schedule, theta: Array, effort: Effort, given: Array, jolts: Jolts
    ) -> tuple[Array, Array]:
        """The final states and the outcomes, from the `given` states."""
        task = schedule, theta, effort, given.shape[3], given, jolts
        return self.integrate(*task, with_finals=True)[1:]

    def compute(
        self, expression: Expression, theta: Array, width: int, known: Mapping[str, Array]
    ) -> Array:
        """Evaluate an expression without the engine, as an array of shape (batch, n, `width`).

        `theta` has shape (batch, n, names). `known` holds the other symbols, as arrays whose last
        axis has the value and then any slopes.
        """
        values = {name: theta[..., column] for column, name in enumerate(self.flow.parameters)}
        values |= {name: each[..., 0] for name, each in known.items()}
        found = np.zeros((*theta.shape[:2], width))
        with np.errstate(all="ignore"):
            found[..., 0] = evaluate(expression, values)
            for name in sorted(expression.symbols) if width > 1 else ():
                if name in self.learned or (name in known and known[name].shape[-1] > 1):
                    slope = np.nan_to_num(
                        evaluate(derivative(expression, name), values), posinf=0, neginf=0
                    )
                    if name in known:
                        found[..., 1:] += np.expand_dims(slope, -1) * known[name][..., 1:]
                    else:
                        found[..., 1 + self.learned.index(name)] += slope
        return found

    def limits(self, schedule: Schedule, effort: Effort) -> Limits:
        rtol, steps = float(effort.rtol), effort.max_steps
        n_stops = len(schedule.times) + len(schedule.signal_times) * len(schedule.kinds)
        extra = _STEPS_PER_STOP * (n_stops // len(schedule.starts) + self._n_knots)
        # A finer tolerance also reaches deeper, so that a check at one sees what the floor hides.
        floor = float(min(USUAL_FLOOR * (rtol / 1e-6) ** 4, USUAL_FLOOR, effort.depth))
        # A search that spares itself steps is not to spend them on events instead.
        firings = MAX_FIRINGS if steps >= MAX_STEPS else steps // _STEPS_PER_STOP + n_stops
        return Limits(rtol, floor, steps + extra, _STEPS_PER_STOP, firings, effort.is_pilot)


@cache
def _engine(is_pilot: bool) -> tuple[Callable[..., None], tuple[Method, Method]]:
    """The compiled loop, and its explicit and implicit methods. Importing these loads Numba."""
    from .engine.loop import integrate_all
    from .engine.methods import EXPLICIT, IMPLICIT, ROUGH

    return integrate_all, (ROUGH, ROUGH) if is_pilot else (EXPLICIT, IMPLICIT)


def _packed(values: Any, dtype: type) -> Array:
    """Make an array writable and contiguous. Numba would compile again for any other layout."""
    array: Array = np.ascontiguousarray(values, dtype)
    return array if array.flags.behaved else array.copy()


def _changes_only(signals: Signals, kinds: Mapping[str, str]) -> Signals:
    """Drop the entries that change nothing, since each entry ends a step.

    Those are zero impulses, repeats of a held value, and the inside of a linear signal's plateau.
    """
    kind = np.array(list(kinds.values()), dtype=str)[signals.signals]
    same_series = (np.diff(signals.signals) == 0) & (np.diff(signals.runs) == 0)
    same = same_series & (np.diff(signals.values) == 0)
    before, after = np.append(False, same)[: len(signals)], np.append(same, False)[: len(signals)]
    repeats = before & (after | (kind == "hold"))
    idle = np.where(kind == "impulse", signals.values == 0, repeats)
    return signals[~idle]
