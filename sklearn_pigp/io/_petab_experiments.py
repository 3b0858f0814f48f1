"""PEtab's conditions and experiments, as groups, signals and events.

An experiment is a group, and a series of *periods*. Each begins with changes to some quantities.

| A change | Becomes |
| --- | --- |
| Of a constant, to a number | A held signal under the constant's own id |
| Of a constant, to a formula of parameters | A signal for each formula, 1 where that applies |
| Of a state, in the first period | The same, in its initial condition |
| Of a state, later on | An event, which a signal turns on for that group |
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from .._base.messages import suggestion, warn
from ._formulas import (
    COMPARISONS,
    TIME,
    Call,
    Formula,
    UnsupportedError,
    call,
    names_of,
    product,
    total,
    with_values,
)
from ._network import Network
from ._petab_tables import Row, Tables
from ._sbml import Outside, Translation

# While a system comes to rest, the time in its formulas is this much later: as good as for ever.
_EVENTUALLY = 1e12


class Period(NamedTuple):
    """From its `start`, which is −inf for the way to rest, some ids have new values."""

    start: float
    changes: Mapping[str, Formula]


Experiments = dict[str, list[Period]]


def label_of(row: Row, version: int) -> str:
    """The experiment that a measurement belongs to."""
    if version == 2:
        return row["experimentId"] or "default"
    return " then ".join(
        filter(None, (row["preequilibrationConditionId"], row["simulationConditionId"]))
    )


def read_experiments(
    tables: Tables, renamed: Mapping[str, Formula], targets: Collection[str]
) -> Experiments:
    """The experiments that have measurements. Their changes may be to any of the `targets`."""
    conditions, timetables = _conditions(tables, renamed, targets), defaultdict(list)

    def changes(row: Row, column: str) -> dict[str, Formula]:
        if row[column] not in conditions:
            with row.at(column):
                raise ValueError(
                    f"There is no condition {row[column]!r}." + suggestion(row[column], conditions)
                )
        return conditions[row[column]]

    for row in tables.rows["experiment"]:
        timetables[row["experimentId"]].append(row)
    found: Experiments = {}
    for row in tables.rows["measurement"]:
        if (label := label_of(row, tables.version)) in found:
            continue
        periods: dict[float, dict[str, Formula]] = {}
        if tables.version == 1:
            if row["preequilibrationConditionId"]:
                periods[-math.inf] = changes(row, "preequilibrationConditionId")
            periods[0.0] = changes(row, "simulationConditionId")
        elif row["experimentId"] and label not in timetables:
            with row.at("experimentId"):
                raise ValueError(
                    f"There is no experiment {label!r}." + suggestion(label, timetables)
                )
        for step in timetables.get(row["experimentId"], ()):
            new, old = (
                changes(step, "conditionId") if step["conditionId"] else {},
                periods.setdefault(step.number("time"), {}),
            )
            with step.at():
                for name in sorted(new.keys() & old.keys()):
                    raise ValueError(f"Two conditions set {name!r} at the same time.")
            old.update(new)
        if not any(map(math.isfinite, periods)):
            periods[0.0] = {}
        found[label] = [Period(*each) for each in sorted(periods.items())]
    return found


def _conditions(
    tables: Tables, renamed: Mapping[str, Formula], targets: Collection[str]
) -> dict[str, dict[str, Formula]]:
    found: dict[str, dict[str, Formula]] = defaultdict(dict)
    for row in tables.rows["condition"]:
        own, columns = found[row["conditionId"]], {row["targetId"]: "targetValue"}
        if tables.version == 1:
            columns = {
                name: name for name in row.cells if name not in ("conditionId", "conditionName")
            }
        for name, column in ((n, column) for n, column in columns.items() if row[column]):
            value, name = with_values(row.formula(column), renamed), str(renamed.get(name, name))
            with row.at(column):
                if name not in targets:
                    raise ValueError(
                        f"{name!r} is no species, compartment or parameter that a condition can "
                        "set." + suggestion(name, targets)
                    )
                if own.setdefault(name, value) != value:
                    raise ValueError(f"The condition {row['conditionId']!r} sets {name!r} twice.")
    return dict(found)


@dataclass
class Protocol:
    """Imposes some experiments on a `network`, whose constants so far are the table's parameters.

    `states` holds the ids that the model itself may change. If constants `persist`, they keep their
    values in a period that does not set them; otherwise they return to the model's own. `cells`
    gets the value of each signal, by the experiment and the period's start.
    """

    experiments: Experiments
    network: Network
    states: Collection[str]
    persist: bool

    def __post_init__(self) -> None:
        self.cells: dict[tuple[str, float], dict[str, float]] = {
            (label, period.start): {}
            for label, periods in self.experiments.items()
            for period in periods
        }
        self.is_steady = any(start == -math.inf for _, start in self.cells)
        starts = {
            min(p.start for p in each if p.start > -math.inf) for each in self.experiments.values()
        }
        if len(starts) > 1:
            raise UnsupportedError("experiments that start at different times")
        (self.network.start,), self._table = starts, set(self.network.constants)
        later = [
            each
            for periods in self.experiments.values()
            for p in periods[1:]
            for each in p.changes.items()
        ]
        self._jumping = {
            n
            for n, value in later
            if n in self.states or not self._table.issuperset(names_of(value))
        }
        self._indicators: dict[frozenset[tuple[str, float]], str] = {}

    def outside(self) -> Outside:
        names = dict.fromkeys(
            n for each in self.experiments.values() for p in each for n in p.changes
        )
        values = {name: self._values_of(name) for name in names}
        firsts = {
            name: {label: value for (label, _), value in reversed(own.items())}
            for name, own in values.items()
        }
        changing = [
            name
            for name, own in values.items()
            if any(value != firsts[name][label] for (label, _), value in own.items())
        ]
        choices = {name: self._chooser(name, own) for name, own in values.items()}
        return Outside(choices, self._jumping, changing, self.persist)

    def finish(self, translation: Translation) -> None:
        """Add what happens after the first period, and what sets the way to rest apart."""
        network, events = self.network, defaultdict(list)
        if self.is_steady:
            self._mark_rest()
        for label, (_, *later) in self.experiments.items():
            for start, changes in later:
                if jumps := tuple((n, value) for n, value in changes.items() if n in self._jumping):
                    events[start, jumps].append(label)
        # A condition comes before any of the model's own events at its time.
        for (start, jumps), labels in reversed(events.items()):
            is_on = self._indicator({key for key in self.cells if key[0] in labels}, "jumps")
            test = call("and", call("gt", is_on, 0.5), call("geq", TIME, start))
            network.events.insert(0, (test, translation.jumps(dict(jumps), keeps_amounts=False)))

    def _values_of(self, name: str) -> dict[tuple[str, float], Formula | None]:
        """What each period makes of an id, or None for the model's own. A state has its first."""
        found = {}
        for label, periods in self.experiments.items():
            value, is_state = (
                periods[0].changes.get(name),
                name in self.states or name in self._jumping,
            )
            if value is not None and not self._table.issuperset(names_of(value)):
                unknown = sorted(set(names_of(value)) - self._table)[0]
                raise ValueError(
                    f"The experiment {label!r} starts by setting {name!r} from {unknown!r}, which "
                    "is not in the parameter table. Give the value itself; only a later period "
                    "can use the model's state."
                )
            for start, changes in periods:
                value = value if is_state else changes.get(name, value if self.persist else None)
                found[label, start] = value
        return found

    def _chooser(
        self, name: str, values: Mapping[tuple[str, float], Formula | None]
    ) -> Callable[[Formula | None], Formula]:
        found: list[Formula] = []

        def chosen(own: Formula | None) -> Formula:
            if own is None and None in values.values():
                raise ValueError(
                    f"{name!r} has no value in the model, and some conditions give none."
                )
            if not found:
                found.append(
                    self._choice(name, {k: own if v is None else v for k, v in values.items()})
                )
            return found[0]

        return chosen

    def _choice(self, name: str, values: Mapping[tuple[str, float], Formula | None]) -> Formula:
        """A formula of signals and parameters that has these values."""
        formulas = [each for each in dict.fromkeys(values.values()) if each is not None]
        if len(formulas) == 1:
            return formulas[0]
        numbers = {key: value if isinstance(value, float) else 0.0 for key, value in values.items()}
        terms = [
            product(
                self._indicator({k for k, value in values.items() if value == each}, "case"), each
            )
            for each in formulas
            if not isinstance(each, float)
        ]
        if any(numbers.values()):
            is_own = not terms and name not in self.states and name not in self._jumping
            terms.append(
                self._signal(name if is_own else self.network.new_name(f"{name}_given"), numbers)
            )
        return total(terms)

    def _indicator(self, keys: set[tuple[str, float]], wish: str) -> str:
        """A signal that is 1 in some periods, and 0 in the others."""
        if (fixed := frozenset(keys)) not in self._indicators:
            name = self.network.new_name(f"{wish}_{len(self._indicators) + 1}")
            self._indicators[fixed] = self._signal(
                name, {key: float(key in keys) for key in self.cells}
            )
        return self._indicators[fixed]

    def _signal(self, name: str, values: Mapping[tuple[str, float], float]) -> str:
        self.network.signals[name] = "hold"
        for key, value in values.items():
            self.cells[key][name] = value
        return name

    def _mark_rest(self) -> None:
        """Let the time run out on the way to rest, and hold still the experiments that skip it."""
        network, cells = self.network, self.cells
        skipping = [
            label for label, periods in self.experiments.items() if periods[0].start > -math.inf
        ]
        cells |= {(label, -math.inf): dict(cells[label, network.start]) for label in skipping}
        before = {key: float(key[1] == -math.inf and key[0] not in skipping) for key in cells}
        late = {
            TIME: total(
                [TIME, product(_EVENTUALLY, self._signal(network.new_name("resting"), before))]
            )
        }
        for name, formula in (network.rates | network.definitions).items():
            if _varies_with_time(formula):
                warn(
                    f"The formula of {name!r} varies with the time. In pre-equilibration that "
                    f"counts as {_EVENTUALLY:g} later, so the rest is meaningless unless the "
                    "formula levels off. If it does not, let a condition switch that term off."
                )
                break
        for formulas in (network.rates, network.definitions):
            formulas.update({name: with_values(each, late) for name, each in formulas.items()})
        if skipping:
            is_running = {key: float(key[1] > -math.inf or key[0] not in skipping) for key in cells}
            running = self._signal(network.new_name("running"), is_running)
            network.rates = {name: product(running, rate) for name, rate in network.rates.items()}


def _varies_with_time(formula: Formula) -> bool:
    """Whether the time appears other than in a comparison."""
    if not isinstance(formula, Call):
        return formula == TIME
    return formula.operation not in COMPARISONS and any(map(_varies_with_time, formula.arguments))
