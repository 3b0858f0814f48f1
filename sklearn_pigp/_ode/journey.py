"""Integrate some legs for one batch of parameters, perhaps from rest and on to the final rest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.instants import rounding_of
from .._base.types import Array
from .._data.signals import Signals
from .._operators.functions import jumps_with
from .engine.records import SOLVED, WHEN, Schedule
from .integrator import NO_JOLTS, Effort, Integrator, Jolts
from .legs import Legs


class Tuning:
    # Each round on the way to rest is this many times longer than the last.
    growth = 4.0
    # A law with the time in it may lie still and then stir, so its first round is this many spans.
    far_future = 1e6
    # As a share of the span: a time too short to matter, which rounding still tells from none.
    lead = 1e-9


@dataclass(frozen=True)
class Itinerary:
    """What is known of some legs before the parameters are.

    `span` is a typical length of time, and `blank` the legs' schedule with no queries.
    """

    integrator: Integrator
    legs: Legs
    signals: Signals
    span: float
    blank: Schedule

    @classmethod
    def of(cls, integrator: Integrator, legs: Legs, signals: Signals, span: float) -> Itinerary:
        return cls(integrator, legs, signals, span, integrator.schedule(legs, signals))

    def schedule(self, legs: Array, points: Array, reports: Array) -> Schedule:
        return self.integrator.asking(self.blank, legs, points, reports)

    def schedule_until(self, legs: Array, times: Array) -> Schedule:
        """A schedule that only takes some legs to a time each, for the sake of their states."""
        points = np.zeros((len(legs), len(self.integrator.equations.inputs)))
        return self.schedule(legs, at_times(points, times), 0 * legs)

    def starting_at(self, times: Array) -> Itinerary:
        return replace(
            self, legs=replace(self.legs, starts=times), blank=self.blank._replace(starts=times)
        )

    @cached_property
    def after_end(self) -> Itinerary:
        """The legs under each signal's last value."""
        return self._held(self.legs, is_final=True)

    @cached_property
    def before_start(self) -> Itinerary:
        """The legs under each signal's first value, with the clock stopped."""
        stopped = self.legs.starts - self.legs.offsets
        if any("input 0" in jumps_with(each) for each in self.integrator.flow.watched):
            # What is switched on at the start was still off.
            stopped = stopped - rounding_of(stopped, self.span)
        return self._held(replace(self.legs, stopped_at=stopped), is_final=False)

    def _held(self, legs: Legs, *, is_final: bool) -> Itinerary:
        signals, kinds = self.signals, list(self.integrator.equations.signals.values())
        is_first = (np.diff(signals.runs, prepend=-1) != 0) | (
            np.diff(signals.signals, prepend=-1) != 0
        )
        kept = signals[np.roll(is_first, -1) if is_final else is_first]
        kept = kept[np.array(kinds, dtype=str)[kept.signals] != "impulse"]
        return Itinerary.of(self.integrator, legs, kept, self.span)


class Questions:
    """Some reports that are wanted at points of legs, in any order. Times may be infinite."""

    def __init__(self, itinerary: Itinerary, legs: Array, points: Array, reports: Array) -> None:
        self.legs, self.points, self.times, self.reports = legs, points, points[:, 0], reports
        # On a mesh, one evaluation of a report serves all the places that follow in a row.
        order = np.lexsort((reports * (points.shape[1] > 1), self.times, legs))
        self.finite = order[np.isfinite(self.times[order])]
        self.is_plain = np.array_equal(self.finite, np.arange(len(legs)))
        self.schedule = itinerary.schedule(*(each[self.finite] for each in (legs, points, reports)))


def at_times(points: Array, times: Array) -> Array:
    """The places of some points, at other times."""
    return np.column_stack([times, points[:, 1:]])


@dataclass(frozen=True)
class Journey:
    """An itinerary at `theta`, of shape (batch, legs, names), for state arrays `width` wide.

    `states` holds those from which the legs start, unless that is the flow's initial state.
    `outcomes` says for each member and leg whether it has failed already.
    """

    itinerary: Itinerary
    theta: Array
    effort: Effort
    width: int
    outcomes: Array
    states: Array | None = None
    jolts: Jolts = NO_JOLTS

    def __getitem__(self, members: slice) -> Journey:
        states, jolts = (
            None if self.states is None else self.states[members],
            self.jolts.of(members),
        )
        own = self.theta[members], self.outcomes[members]
        return replace(self, theta=own[0], outcomes=own[1], states=states, jolts=jolts)

    def from_initial_states(self, legs: Array) -> Journey:
        """Spell out the states from which some legs start."""
        return replace(self, states=self._states_at(legs, self.itinerary.legs.starts[legs])[0])

    def from_rest(self, legs: Array) -> Journey:
        """Let some legs start from where they come to rest under the signals' first values."""
        before, flow = replace(self, itinerary=self.itinerary.before_start), self._integrator.flow
        rows = flow.upstream(flow.states[name] for name in flow.named_states)
        leads = before._first_alike(legs)
        distinct, like = np.unique(leads), np.arange(self.outcomes.shape[1])
        rested = before.from_initial_states(distinct)._at_rest(distinct, rows, self.itinerary.span)
        like[legs] = leads
        assert rested.states is not None
        rested = replace(rested, states=rested.states[:, like], outcomes=rested.outcomes[:, like])
        itinerary = self.itinerary
        if flow.events and not flow.doses:
            # A test that was false at rest, and is true at the start, must be seen to turn.
            itinerary = itinerary.starting_at(itinerary.legs.starts - Tuning.lead * itinerary.span)
        return replace(rested, itinerary=itinerary)

    def dosed(self, jolts: Jolts, states: Array | None, outcomes: Array) -> Journey:
        """The journey with what `Dosing` made of it."""
        outcomes = _first_failure(self.outcomes, outcomes)
        return replace(self, jolts=jolts, states=states, outcomes=outcomes)

    def answers(
        self, questions: Questions, nudging: tuple[float, Array] | None = None
    ) -> tuple[Array, Array]:
        """The answers, of shape (batch, questions, width), and the legs' outcomes.

        `nudging` holds the gain, and a target for each question.
        """
        schedule = questions.schedule._replace(starts=self.itinerary.blank.starts)
        if nudging:
            schedule = schedule._replace(gain=nudging[0], targets=nudging[1][questions.finite])
        task = schedule, self.theta, self.effort, self.width, self.states, self.jolts
        some, _, outcomes = self._integrator.integrate(*task)
        outcomes = _first_failure(self.outcomes, outcomes)
        if questions.is_plain:
            return some, outcomes
        found = np.empty((len(some), len(questions.times), self.width))
        found[:, questions.finite] = some
        for time in (-np.inf, np.inf):
            where = np.flatnonzero(questions.times == time)
            if len(where := where[np.argsort(questions.legs[where], kind="stable")]):
                legs, reports = questions.legs[where], questions.reports[where]
                rested = self._finally(np.unique(legs), reports) if time > 0 else self._initially()
                points = at_times(questions.points[where], rested.itinerary.legs.starts[legs])
                at_rest = Questions(rested.itinerary, legs, points, reports)
                found[:, where], ends = rested.answers(at_rest)
                outcomes = _first_failure(outcomes, ends)
        return found, outcomes

    @property
    def _integrator(self) -> Integrator:
        return self.itinerary.integrator

    def _first_alike(self, legs: Array) -> Array:
        """For some legs under constant signals, the first of them that takes the same path."""
        blank, flow = self.itinerary.blank, self._integrator.flow
        is_driving = np.isin(list(flow.channels), list(flow.driving))
        begins, ends = blank.signals[legs][:, is_driving].T
        levels = np.where(begins < ends, np.append(blank.signal_values, 0)[begins], np.nan)
        facts = blank.starts[legs], blank.clocks[legs], levels.T, *self.theta[:, legs]
        firsts: dict[bytes, int] = {}
        pairs = zip(np.column_stack(facts), legs, strict=True)
        return np.array([firsts.setdefault(row.tobytes(), leg) for row, leg in pairs], dtype=int)

    def _initially(self) -> Journey:
        return replace(self, itinerary=self.itinerary.before_start, jolts=NO_JOLTS)

    def _finally(self, legs: Array, reports: Array) -> Journey:
        """Go past the last signal and dose of some legs, and on to the rest of what is reported."""
        itinerary, flow, span = self.itinerary, self._integrator.flow, self.itinerary.span
        times, ends = itinerary.signals.times, itinerary.legs.starts.copy()
        ends[legs] += self.jolts.table[:, :, WHEN, 0].max(initial=0)
        ends[legs] = np.maximum(ends[legs], times[np.isfinite(times)].max(initial=-np.inf))
        lags = (self._integrator.compute(c.lag, self.theta, 1, {}) for c in flow.channels.values())
        ends[legs] += span + max((np.nan_to_num(lag).max(initial=0) for lag in lags), default=0)
        states, outcomes = self._states_at(legs, ends[legs])

        starting_at = itinerary.after_end.starting_at
        later = Journey(starting_at(ends), self.theta, self.effort, self.width, outcomes, states)
        rows = flow.upstream(
            name for each in np.unique(reports) for name in flow.reports[each].symbols
        )
        is_timed = any("input 0" in each.symbols for each in flow.watched)
        rested = later._at_rest(legs, rows, span * (Tuning.far_future if is_timed else 1))
        return replace(rested, itinerary=starting_at(ends + Tuning.far_future * span))

    def _states_at(self, legs: Array, times: Array) -> tuple[Array, Array]:
        """The state arrays of some legs at one time each, with NaN for the rest; and outcomes."""
        schedule = self.itinerary.schedule_until(legs, times)
        task = schedule, self.theta, self.effort, self.width, self.states, self.jolts
        _, finals, outcomes = self._integrator.integrate(*task, with_finals=True)
        return finals[..., :-1], _first_failure(self.outcomes, outcomes)

    def _at_rest(self, legs: Array, rows: list[int], first_length: float) -> Journey:
        """Let the states at `rows` come to rest. The signals must be constant."""
        integrator, starts = self._integrator, self.itinerary.legs.starts
        schedule = self.itinerary.schedule_until(legs, starts[legs])

        def advance(given: Array, number: int) -> tuple[Array, Array]:
            length = first_length * Tuning.growth**number
            begin = starts + (length - first_length) / (Tuning.growth - 1)
            stretch = schedule._replace(starts=begin, times=begin[legs] + length)
            return integrator.advance(stretch, self.theta, self.effort, given, NO_JOLTS)

        assert self.states is not None
        states, outcomes = integrator.at_rest(advance, self.states, rows, self.effort.rtol)
        return replace(self, states=states, outcomes=_first_failure(self.outcomes, outcomes))


def _first_failure(earlier: Array, later: Array) -> Array:
    """Combine outcomes. Whatever follows a failure fails too, and says less about the cause."""
    return np.where(earlier != SOLVED, earlier, later)
