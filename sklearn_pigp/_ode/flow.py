"""An initial-value problem in first-order form, and what follows from its structure."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._autodiff import Expression, Level, calls_in, constant, substitute, symbol
from .._operators.graph import Channel, Event, Tap, derivatives_in, has_symbol, integral_name
from .._operators.unknown_calls import unknown_in


def infusion_name(channel: str) -> str:
    """The name of the state that holds the present rate of infusion through a dose's channel."""
    return f"infusion {channel}"


@lru_cache(maxsize=256)
def present_parts(output: Expression) -> tuple[Expression, dict[str, Expression]]:
    """Split what only the engine can evaluate from an output that has taps.

    Returns the output with a symbol in place of each call of an unknown function; and by symbol,
    the expression behind each of those and each state, channel, integral or time.
    """
    calls = {atom: f"call {atom}" for atom in sorted(calls_in(output)) if unknown_in(atom)}
    if calls:
        output = substitute(output, {a: symbol(name, Level.DATA) for a, name in calls.items()})
    names = sorted(name for name in output.symbols if " " in name and not name.startswith("tap "))
    behind = {name: atom.raised() for atom, name in calls.items()}
    return output, {name: behind.get(name, symbol(name, Level.DATA)) for name in names}


@dataclass(frozen=True)
class Flow:
    """The system d(state)/dt = rates, from an initial state, as symbolic expressions.

    Attributes
    ----------
    states
        Each state's name, such as "theta.t", with the symbol that stands for it in expressions.
        After the user's come hidden ones, whose names hold a space: the integrals, and then each
        dose's rate of infusion. That rate is constant, and jumps as infusions begin and end.
    rates, initial
        Each state's time derivative between impulses, and its value at the start.
    kicks
        For each channel of impulses or doses, how far a unit of it moves each state.
    outputs
        Each output, written in terms of the states and the `taps`.
    open_states
        The states that the conditions do not fix. Each starts at the parameter "initial.<state>".
    parameters
        The equations' parameters, followed by those initial values.
    channels, doses
        The signals as the equations use them, perhaps delayed or differentiated, by symbol; and
        likewise the doses.
    start
        The time at which the conditions hold, or None if there are no conditions.
    lookups
        The name and the argument of each use of a table, or of an unknown function.
    """

    states: Mapping[str, str]
    rates: tuple[Expression, ...]
    kicks: Mapping[str, tuple[Expression, ...]]
    outputs: tuple[Expression, ...]
    initial: tuple[Expression, ...]
    open_states: tuple[str, ...]
    parameters: tuple[str, ...]
    channels: Mapping[str, Channel]
    start: float | None
    doses: Mapping[str, Channel]
    events: tuple[Event, ...]
    taps: tuple[Tap, ...]
    lookups: tuple[tuple[str, Expression], ...]

    @property
    def named_states(self) -> list[str]:
        """The states that the user can name."""
        return [name for name in self.states if " " not in name]

    @property
    def watched(self) -> tuple[Expression, ...]:
        """The expressions that the integrator follows throughout a step."""
        return (*self.rates, *(event.test for event in self.events))

    @cached_property
    def driving(self) -> frozenset[str]:
        """The symbols on which the states' paths depend, but for the settings of doses."""
        parts = [*self.watched, *self.initial, *(each.lag for each in self.channels.values())]
        parts += [kick for by_state in self.kicks.values() for kick in by_state]
        parts += [value for event in self.events for value in event.jumps.values()]
        return frozenset().union(*(each.symbols for each in parts))

    @cached_property
    def symbols(self) -> frozenset[str]:
        """Those that are `driving`, and those of the reports."""
        return self.driving.union(*(each.symbols for each in self.reports))

    @cached_property
    def askable(self) -> tuple[Expression, ...]:
        """What can be asked of a solution, by position: the outputs, then lookups' arguments."""
        return (*self.outputs, *(argument for _, argument in self.lookups))

    @cached_property
    def reports(self) -> tuple[Expression, ...]:
        """What the engine can evaluate, by position. They begin with `askable`.

        The engine knows only the present, so an expression with taps has 0 in its place, and its
        ingredients follow: its other symbols, and each tap's integral, integrand and limit.
        """
        tapped = [each for each in self.askable if has_symbol(each, "tap")]
        parts = [part for each in tapped for part in present_parts(each)[1].values()]
        for tap in self.taps:
            parts += [*self.integral_of(tap), tap.limit]
        plain = (constant(0.0) if each in tapped else each for each in self.askable)
        return (*plain, *dict.fromkeys(parts))

    def integral_of(self, tap: Tap) -> tuple[Expression, Expression]:
        """The integral that a tap reads, and its integrand."""
        name = integral_name(tap.integral)
        return symbol(name, Level.DATA), self.rates[self.row_of(name)]

    def row_of(self, state: str) -> int:
        """The position of the state that has this symbol."""
        return self._rows[state]

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {state: row for row, state in enumerate(self.states.values())}

    def state_behind(self, output: int) -> int | None:
        """The position of the only state that an output depends on, if there is just one."""
        used = list(derivatives_in(self.reports[output]))
        return self.row_of(used[0]) if len(used) == 1 else None

    def upstream(self, symbols: Iterable[str]) -> list[int]:
        """The positions of the states among `symbols`, and of all that act on them however far.

        The rates of infusion are left out, since doses alone set them.
        """
        found, pending = set[str](), set(symbols) & self._causes.keys()
        while pending:
            found |= pending
            pending = {cause for state in pending for cause in self._causes[state]} - found
        return sorted(map(self.row_of, found))

    @cached_property
    def active(self) -> list[int]:
        """The positions of the states that feed back, and of those upstream of them.

        The rest only add things up, as an amount eliminated does, and need never level off.
        """
        links = [(self.row_of(a), self.row_of(b)) for a, own in self._causes.items() for b in own]
        ends, size = np.array(links, dtype=int).reshape(-1, 2).T, len(self.states)
        graph = sparse.coo_array((np.ones(len(links)), tuple(ends)), (size, size))
        _, loops = csgraph.connected_components(graph, connection="strong")
        states = list(self.states.values())
        return self.upstream(states[a] for a, b in links if loops[a] == loops[b])

    @cached_property
    def _causes(self) -> dict[str, set[str]]:
        """For each state but the infusions, the states that its rate or its jumps depend on."""
        states, causes = [s for s in self.states.values() if not s.startswith("infusion ")], {}
        known = set(states)
        for row, state in enumerate(states):
            parts = [self.rates[row], *(by_state[row] for by_state in self.kicks.values())]
            for event in (event for event in self.events if state in event.jumps):
                # Adding to a counter is no feedback.
                parts += [event.test, event.jumps[state] - symbol(state, Level.DATA)]
            causes[state] = {name for part in parts for name in part.symbols if name in known}
        return causes
