"""A model as formulas by name, and the operator that says the same."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .._base.batches import pieces
from .._operators import DifferentialOperator
from .._operators.syntax import RESERVED_FUNCTIONS, is_name
from ._formulas import TIME, Call, Formula, FormulaWriter, call, names_of

# A longer sum is cut into parts, each an output of its own, to keep within an equation's length.
_LONGEST_SUM = 100


@dataclass
class Network:
    """Every name is a key of exactly one of `constants`, `signals`, `rates` and `definitions`.

    A constant is a number or a prior, and a signal its kind. Each state has its rate, and its
    `initial` value at the time `start`. An event is a test, with the new values of some states.
    `ids` holds every name that the files use, or that has been made up.
    """

    ids: set[str]
    start: float = 0.0
    constants: dict[str, Any] = field(default_factory=dict)
    signals: dict[str, str] = field(default_factory=dict)
    rates: dict[str, Formula] = field(default_factory=dict)
    initial: dict[str, Formula] = field(default_factory=dict)
    definitions: dict[str, Formula] = field(default_factory=dict)
    events: list[tuple[Formula, dict[str, Formula]]] = field(default_factory=list)

    def new_name(self, wish: str) -> str:
        """A name that means nothing yet, which is taken from now on."""
        while wish in self.ids or _is_reserved(wish):
            wish += "_"
        self.ids.add(wish)
        return wish

    def spelling(self, name: str) -> str:
        """An id as the equations have it: with an underscore, if the language reserves it."""
        if name == TIME:
            return "time"
        if not name.isascii() or not name.isidentifier():
            raise ValueError(f"{name!r} is not a valid id.")
        if _is_reserved(name):
            name += "_"
            while name in self.ids:
                name += "_"
        return name

    def operator(self, kept: Collection[str] = ()) -> DifferentialOperator:
        """Write the operator. It takes no parameter that nothing uses, so those become outputs.

        Those that are to be `kept` stay parameters, and an output under a new name shows each.
        """
        if not self.rates:
            # An operator needs a field.
            field = self.new_name("unchanging")
            self.rates[field], self.initial[field] = 0.0, 0.0
        for formulas in (self.rates, self.definitions):
            formulas.update({name: self._cut(name, f) for name, f in list(formulas.items())})
        used, constants = self._used(), dict(self.constants)
        for name in (name for name in self.constants if name not in used):
            if name in kept:
                self.definitions[self.new_name(f"{name}_value")] = name
            else:
                self.definitions[name] = constants.pop(name)
        known = {TIME, *constants, *self.signals, *self.rates, *self.definitions}
        for name in sorted(used - known):
            raise ValueError(f"A formula uses {name!r}, which has no value or is not defined.")
        write, spell = FormulaWriter(self.spelling), self.spelling
        laws = [f"diff({spell(name)}, time) = {write.value(f)}" for name, f in self.rates.items()]
        start = write.value(self.start)
        return DifferentialOperator(
            laws + [f"{spell(name)} = {write.value(f)}" for name, f in self.definitions.items()],
            inputs=["time"],
            parameters={spell(name): value for name, value in constants.items()},
            fields=[*map(spell, self.rates)],
            conditions=[
                f"{spell(name)} = {write.value(f)} at time = {start}"
                for name, f in self.initial.items()
            ],
            signals={spell(n): kind for n, kind in self.signals.items() if n in used} or None,
            events=[self._event(write, *event) for event in self.events] or None,
        )

    def _event(self, write: FormulaWriter, test: Formula, jumps: Mapping[str, Formula]) -> str:
        changes = (f"{self.spelling(name)} = {write.value(f)}" for name, f in jumps.items())
        return f"{', '.join(changes)} when {write.test(test)}"

    def _used(self) -> set[str]:
        parts: list[Iterable[Formula]] = [self.rates.values(), self.definitions.values()]
        parts += [self.initial.values(), *([test, *jumps.values()] for test, jumps in self.events)]
        return {name for formulas in parts for each in formulas for name in names_of(each)}

    def _cut(self, name: str, formula: Formula) -> Formula:
        if not isinstance(formula, Call) or formula.size <= _LONGEST_SUM:
            return formula
        arguments = [self._cut(name, each) for each in formula.arguments]
        while formula.operation == "plus" and len(arguments) > _LONGEST_SUM:
            sums = [call("plus", *arguments[part]) for part in pieces(len(arguments), _LONGEST_SUM)]
            arguments = [self.new_name(f"{name}_part{number + 1}") for number in range(len(sums))]
            self.definitions.update(zip(map(str, arguments), sums, strict=True))
        return call(formula.operation, *arguments)


def _is_reserved(name: str) -> bool:
    return name in (*RESERVED_FUNCTIONS, "time", "pi", "at", "when") or not is_name(name)
