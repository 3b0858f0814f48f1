"""Translate the reactions and rules of an SBML model into laws, outputs and conditions.

A species' id means its concentration, unless it has only substance units. Reactions change its
amount. So where a compartment's size varies, the state is the amount, under a new name.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from .._operators import DifferentialOperator
from ._files import local_path, within
from ._formulas import (
    TIME,
    Call,
    Formula,
    UnsupportedError,
    call,
    names_of,
    product,
    rewritten,
    total,
    with_values,
)
from ._network import Network
from ._sbml_document import Document, has_operation
from ._sbml_events import Event, check_order, read_events, started


def read_sbml(path: Any) -> DifferentialOperator:
    """Read an SBML model, of any level, as an operator over the input `time`.

    Parameters
    ----------
    path : str or Path
        The file. Nothing in it is run, and nothing that it refers to is loaded.

    Returns
    -------
    DifferentialOperator
        Its parameters are numbers: give priors to those to learn, as in
        `operator.set_params(parameters__k1=LogUniform(0.01, 10))`. Each species, each reaction and
        each other quantity that changes is an output under its id, with the value that the id has
        in the model's formulas. An id that the equation language reserves gains an underscore. A
        reaction's own parameter is called `<reaction>_<parameter>`.

    Raises
    ------
    ValueError
        If the file is malformed, or has something that changes the meaning and is not supported.
    """
    if (file := local_path(path)).is_dir():
        raise ValueError(f"{str(file)!r} is a folder. Name the SBML file, or use read_petab.")
    document = Document(file)
    with within(file):
        return Translation(document, Network(ids_in(document))).network.operator()


def ids_in(document: Document) -> set[str]:
    elements = document.model.getListOfAllElements()
    return {elements.get(index).getId() for index in range(elements.getSize())} - {""}


@dataclass(frozen=True)
class Outside:
    """What is imposed on a model from outside its file.

    Attributes
    ----------
    values
        By id, a function from the model's own starting value, or None, to the one to use. If that
        is the id itself, the network already has it.
    jumping, changing
        The ids that further events will set, and those whose imposed values change during a run.
    keeps_starts
        Whether a parameter keeps the value of its initial assignment while those change.
    """

    values: Mapping[str, Callable[[Formula | None], Formula]] = field(default_factory=dict)
    jumping: Collection[str] = ()
    changing: Collection[str] = ()
    keeps_starts: bool = True


class Translation:
    """Adds the model of a document to a `network`."""

    def __init__(
        self, document: Document, network: Network, outside: Outside | None = None
    ) -> None:
        self._document, self.network, self._outside = document, network, outside or Outside()
        model, read = document.model, document.formula
        self._species = {each.getId(): each for each in model.getListOfSpecies()}
        rules = [(r, f) for r in model.getListOfRules() if (f := read(r)) is not None]
        self._assigned = {rule.getVariable(): f for rule, f in rules if not rule.isRate()}
        self._ruled = {rule.getVariable(): f for rule, f in rules if rule.isRate()}
        starts = ((each.getSymbol(), read(each)) for each in model.getListOfInitialAssignments())
        self._starts = {name: formula for name, formula in starts if formula is not None}
        self._numbers = {
            each.getId(): _number(each.isSetSize(), each.getSize(), model)
            for each in model.getListOfCompartments()
        }
        self._numbers |= {
            each.getId(): _number(each.isSetValue(), each.getValue())
            for each in model.getListOfParameters()
        }
        events = read_events(document)
        self._jumping = {*self._outside.jumping, *(name for each in events for name in each.jumps)}
        self._varying = {*self._assigned, *self._ruled, *self._jumping}
        self._amounts: dict[str, str] = {}
        self._at_start: dict[str, Formula | None] = {TIME: network.start}
        self._changes = self._reactions()
        for name in sorted(
            (self._varying | self._starts.keys()) - {*self._numbers, *self._species}
        ):
            raise ValueError(
                f"{name!r} is given a value, but is no species, compartment or parameter."
            )
        self._add_species_rates()
        for name in (*self._species, *self._numbers):
            self._add(name)
        for formulas in (network.rates, network.definitions):
            formulas.update({name: self._with_rates(each) for name, each in formulas.items()})
        self._add_events(events)

    def jumps(self, values: Mapping[str, Formula], *, keeps_amounts: bool) -> dict[str, Formula]:
        """New values for ids, as new values for the states.

        If a compartment is among them, its species keep their amounts or else their concentrations.
        """
        found = {name: self._with_rates(value) for name, value in values.items()}
        for name in sorted(found.keys() & self._assigned.keys()):
            raise ValueError(f"{name!r} is set by an assignment rule, so nothing else may set it.")
        for name in self._species:
            if (size := self._size(name)) is None or name in self._assigned:
                continue
            if size in self._assigned and not self._depends(size).isdisjoint(values):
                if name in self._ruled or name in values or not keeps_amounts:
                    raise UnsupportedError(
                        f"a jump in what sets the size of the compartment {size!r}"
                    )
                continue
            new_size, value = found.get(size, size), found.get(name, name)
            if name in self._amounts and (name in values or (size in values and not keeps_amounts)):
                found.pop(name, None)
                found[self._amounts[name]] = product(value, size if keeps_amounts else new_size)
            elif name in self._ruled and size in values and keeps_amounts:
                found[name] = call("divide", product(value, size), new_size)
        return found

    def _size(self, name: str) -> str | None:
        """The compartment by which a species' amount is divided to give the value of its id."""
        species = self._species[name]
        compartment = self._document.model.getCompartment(species.getCompartment())
        if compartment is None:
            with self._document.at(species):
                raise ValueError(f"There is no compartment {species.getCompartment()!r}.")
        is_point = compartment.getSpatialDimensionsAsDouble() == 0
        return None if species.getHasOnlySubstanceUnits() or is_point else str(compartment.getId())

    def _reactions(self) -> dict[str, list[Formula]]:
        """Define each reaction's rate, and return the terms in the rate of each species' amount."""
        document, network, changes = self._document, self.network, defaultdict(list)
        for reaction in document.model.getListOfReactions():
            name, law = reaction.getId() or network.new_name("reaction"), reaction.getKineticLaw()
            if (rate := document.formula(law)) is None:
                with document.at(reaction):
                    raise UnsupportedError("a reaction with no kinetic law")
            own = {
                each.getId(): network.new_name(f"{name}_{each.getId()}")
                for each in law.getListOfParameters()
            }
            for each in law.getListOfParameters():
                self._numbers[own[each.getId()]] = _number(each.isSetValue(), each.getValue())
            network.definitions[name] = with_values(rate, own)
            for references, is_used_up in (
                (reaction.getListOfReactants(), True),
                (reaction.getListOfProducts(), False),
            ):
                for reference in references:
                    with document.at(reference):
                        term = product(self._stoichiometry(reference), name)
                    changes[reference.getSpecies()].append(
                        call("minus", term) if is_used_up else term
                    )
        return changes

    def _stoichiometry(self, reference: Any) -> Formula:
        if reference.getSpecies() not in self._species:
            raise ValueError(f"There is no species {reference.getSpecies()!r}.")
        count = reference.getStoichiometry() / (reference.getDenominator() or 1)
        if (formula := self._document.formula(reference.getStoichiometryMath())) is not None:
            return formula
        if name := reference.getId():
            self._numbers[name] = _number(not math.isnan(count), count)
        elif math.isnan(count):
            raise ValueError("It has no stoichiometry.")
        return str(name) if name else float(count)

    def _add_species_rates(self) -> None:
        """Give a rate to each species that reactions change, or whose compartment varies."""
        model, rates = self._document.model, self.network.rates
        for name, species in self._species.items():
            is_held = species.getBoundaryCondition() or species.getConstant()
            terms, size = [] if is_held else self._changes.get(name, []), self._size(name)
            if name in self._assigned or name in self._ruled:
                if terms:
                    with self._document.at(species):
                        raise ValueError("Both a rule and a reaction change it.")
                continue
            factor = species.getConversionFactor() or model.getConversionFactor() or 1.0
            rate = product(factor, total(terms))
            if size in self._varying:
                self._amounts[name] = self.network.new_name(f"{name}_amount")
                rates[self._amounts[name]] = rate
            elif terms:
                rates[name] = rate if size is None else call("divide", rate, size)

    def _add(self, name: str) -> None:
        """Make an id a state, an output or a constant."""
        network, outside = self.network, self._outside
        if name in self._assigned:
            if name in outside.values:
                raise ValueError(
                    f"{name!r} is set by an assignment rule, so nothing else may set it."
                )
            network.definitions[name] = self._assigned[name]
        elif name in self._amounts:
            amount, size = self._amounts[name], str(self._size(name))
            network.definitions[name] = call("divide", amount, size)
            network.initial[amount] = product(self._start_of(name), self._start_of(size))
        elif self._is_state(name):
            network.rates.setdefault(name, self._ruled.get(name, 0.0))
            network.initial[name] = self._start_of(name)
        elif (value := self._own_start(name)) not in (None, name):
            is_number = isinstance(value, float) and name not in self._species
            is_plain = is_number and name not in self._starts and math.isfinite(value)  # type: ignore[arg-type]
            (network.constants if is_plain else network.definitions)[name] = value
        elif name in self._species:
            self._start_of(name)

    def _is_state(self, name: str) -> bool:
        if name in self._ruled or name in self._jumping or name in self.network.rates:
            return True
        is_kept = name in self._starts and (self._outside.keeps_starts or name in self._species)
        is_kept &= name not in self._outside.changing
        return is_kept and not self._depends(name).isdisjoint(self._outside.changing)

    def _depends(self, name: str) -> set[str]:
        """The ids behind one, through assignment rules and initial assignments."""
        found, pending = set[str](), [name]
        while pending:
            formula = self._assigned.get(each := pending.pop(), self._starts.get(each, 0.0))
            pending += (new := set(names_of(formula)) - found)
            found |= new
        return found

    def _start_of(self, name: str) -> Formula:
        """A formula of constants for the value of an id at the start."""
        if name not in self._at_start:
            self._at_start[name] = None
            is_quantity = name in self._numbers or name in self._species
            if name in self._assigned or (not is_quantity and name in self.network.definitions):
                found = self._started(
                    self._assigned.get(name, self.network.definitions.get(name, name))
                )
            elif is_quantity and (
                name in self._amounts or self._is_state(name) or name in self._species
            ):
                if (own := self._own_start(name)) is None:
                    raise ValueError(f"{name!r} has no initial value.")
                found = own
            else:
                found = name
            self._at_start[name] = found
        if (known := self._at_start[name]) is None:
            raise ValueError(f"The initial value of {name!r} depends on itself.")
        return known

    def _own_start(self, name: str) -> Formula | None:
        value: Formula | None = self._numbers.get(name)
        if name in self._starts:
            value = self._started(self._starts[name])
        elif (species := self._species.get(name)) is not None:
            size = self._size(name)
            if species.isSetInitialAmount():
                value = species.getInitialAmount()
                value = call("divide", value, self._start_of(size)) if size and value else value
            elif species.isSetInitialConcentration():
                value = species.getInitialConcentration()
                value = value if size else product(value, self._start_of(species.getCompartment()))
        return self._outside.values[name](value) if name in self._outside.values else value

    def _started(self, formula: Formula) -> Formula:
        return rewritten(self._with_rates(formula), self._start_of)

    def _with_rates(self, formula: Formula) -> Formula:
        """A formula with each rateOf(id) written out."""
        if not isinstance(formula, Call) or not has_operation(formula, "rateOf"):
            return formula
        if formula.operation != "rateOf":
            return call(formula.operation, *map(self._with_rates, formula.arguments))
        name = formula.arguments[0] if len(formula.arguments) == 1 else None
        is_quantity = name in self._numbers or name in self._species
        if not isinstance(name, str) or not is_quantity or name in self._assigned:
            raise UnsupportedError("the rate of change of a formula (rateOf)")
        if name not in self._amounts:
            return self._with_rates(self._ruled.get(name, self.network.rates.get(name, 0.0)))
        size, gained = str(self._size(name)), self.network.rates[self._amounts[name]]
        diluted = product(name, call("rateOf", size))
        return self._with_rates(call("divide", call("minus", gained, diluted), size))

    def _add_events(self, events: list[Event]) -> None:
        network = self.network
        events = [
            each._replace(
                test=self._with_rates(each.test), jumps=self.jumps(each.jumps, keeps_amounts=True)
            )
            for each in events
        ]
        check_order(self._document, network, events)
        network.initial = started(self._document, network, events)
        network.events += [(each.test, each.jumps) for each in events]


def _number(is_set: bool, value: float, model: Any = None) -> float | None:
    """A value, if there is one. In level 1, a compartment's size is 1 by default."""
    return float(value) if is_set else 1.0 if model is not None and model.getLevel() == 1 else None
