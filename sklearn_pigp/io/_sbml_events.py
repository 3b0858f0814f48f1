"""SBML's events, as far as an operator's events mean the same.

They differ in two ways. An SBML event may fire at the very start. And when several fall together,
each may use the values from before any of them, where ours happen one after another.
"""

from collections.abc import Sequence
from itertools import permutations
from typing import Any, NamedTuple

from ._formulas import (
    TIME,
    Call,
    Formula,
    UnsupportedError,
    call,
    names_of,
    rewritten,
)
from ._network import Network
from ._sbml_document import Document


class Event(NamedTuple):
    """An SBML `element`, with its trigger and its assignments."""

    element: Any
    test: Formula
    jumps: dict[str, Formula]


def read_events(document: Document) -> list[Event]:
    """The events that can do anything. One with no trigger, or no assignment, cannot."""
    events = []
    for element in document.model.getListOfEvents():
        pairs = (
            (e.getVariable(), document.formula(e)) for e in element.getListOfEventAssignments()
        )
        jumps = {name: formula for name, formula in pairs if formula is not None}
        if (test := document.formula(element.getTrigger())) is not None and jumps:
            events.append(Event(element, _as_crossing(document, test), jumps))
    return events


def _as_crossing(document: Document, test: Formula) -> Formula:
    """`time == 5` turns true when `time >= 5` does, and the latter cannot be stepped over."""
    if not isinstance(test, Call) or test.operation != "eq" or len(test.arguments) != 2:
        return test
    time, when = sorted(test.arguments, key=lambda each: each != TIME)
    parameter = document.model.getParameter(when) if isinstance(when, str) else None
    is_fixed = isinstance(when, float) or (parameter is not None and parameter.getConstant())
    if time != TIME or not is_fixed:
        return test
    return call("and", call("geq", TIME, when), call("geq", when, 0.0))


def check_order(document: Document, network: Network, events: Sequence[Event]) -> None:
    """Refuse two events that may fall together, if one then changes what the other has read."""
    written = {name for each in events for name in each.jumps}
    watched = [_behind(network, each.test) for each in events]
    for (first, of_first), (second, of_second) in permutations(
        zip(events, watched, strict=True), 2
    ):
        times = [_time_of(network, each.test) for each in (first, second)]
        if None not in times:
            may_coincide = times[0] == times[1]
        else:
            may_coincide = bool(
                of_first & of_second or (of_first & written and of_second & written)
            )
        read = set() if second.element.getTrigger().getPersistent() else set(of_second)
        if second.element.getUseValuesFromTriggerTime():
            read = read.union(*(_behind(network, each) for each in second.jumps.values()))
        if may_coincide and not read.isdisjoint(first.jumps):
            with document.at(second.element):
                raise UnsupportedError("events that may fall together and use each other's results")


def started(document: Document, network: Network, events: Sequence[Event]) -> dict[str, Formula]:
    """The initial values after any events whose triggers count as false before the start."""

    def at_start(name: str) -> Formula:
        if name in network.definitions and _behind(network, name):
            return rewritten(network.definitions[name], at_start)
        return network.start if name == TIME else network.initial.get(name, name)

    initial = dict(network.initial)
    for event in events:
        when = _time_of(network, event.test)
        if event.element.getTrigger().getInitialValue() or (
            when is not None and when > network.start
        ):
            continue
        if any(
            o is not event and not _behind(network, o.test).isdisjoint(event.jumps) for o in events
        ):
            with document.at(event.element):
                raise UnsupportedError("an event that may fire at the start and set off another")
        test = rewritten(event.test, at_start)
        for name, value in event.jumps.items():
            initial[name] = call("piecewise", rewritten(value, at_start), test, initial[name])
    return initial


def _behind(network: Network, formula: Formula) -> set[str]:
    """The states that a formula depends on, and the time if it does."""
    found, pending = set[str](), [formula]
    while pending:
        new = set(names_of(pending.pop())) - found
        found, pending = found | new, pending + [network.definitions.get(name, 0.0) for name in new]
    return {name for name in found if name in network.rates or name == TIME}


def _time_of(network: Network, test: Formula) -> float | None:
    """When a test turns true, if it only compares the time with a number."""
    if not isinstance(test, Call) or len(test.arguments) != 2:
        return None
    later, earlier = test.arguments[:: 1 if test.operation in ("gt", "geq") else -1]
    value = network.constants.get(earlier, earlier)
    is_plain = test.operation in ("gt", "geq", "lt", "leq") and later == TIME
    return value if is_plain and isinstance(value, float) else None
