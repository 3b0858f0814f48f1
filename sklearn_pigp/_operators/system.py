"""Sort equations into outputs, laws and conditions, and decide what each name stands for."""

import ast
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._autodiff import Level, constant, evaluate, symbol
from .._base.messages import listed, suggestion
from ..priors._rule import Quantity, read_quantity
from .syntax import (
    FUNCTIONS,
    canonical,
    is_name,
    names_in,
    parse_equality,
    quoted,
    refuse_subscripts,
    tidy,
)
from .terms import LinearForm, Reader, input_symbol

Equality = tuple[str, ast.expr, ast.expr]


@dataclass(frozen=True)
class Constraint:
    """A law or condition: `form` is zero wherever the inputs in `place` take their values."""

    text: str
    form: LinearForm
    place: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class System:
    """What a set of equations says."""

    inputs: tuple[str, ...]
    fields: tuple[str, ...]
    outputs: Mapping[str, LinearForm]
    parameters: Mapping[str, Quantity] = field(default_factory=dict)
    constraints: tuple[Constraint, ...] = ()
    domain: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def plain(cls, inputs: tuple[str, ...]) -> "System":
        """Ordinary regression: one field, y, and no equation."""
        return cls(inputs, ("y",), {"y": LinearForm.of("y", len(inputs))})

    def uses_value_of(self, name: str) -> bool:
        """Whether the origin of an input matters."""
        forms = [*self.outputs.values(), *(constraint.form for constraint in self.constraints)]
        symbols = input_symbol(self.inputs.index(name)).symbols
        placed = any(name in constraint.place for constraint in self.constraints)
        return placed or any(form.symbols & symbols for form in forms)


def as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)


def split_condition(text: str) -> tuple[str, list[str]]:
    """A tidied condition's equation, and the equalities that give its place."""
    equation, *places = text.split(" at ")
    if len(places) != 1:
        raise ValueError(f"The condition {quoted(text)} needs one place, as in 'u = 1 at t = 0'.")
    return equation, re.split(",| and ", places[0])


def read_parameters(parameters: Any) -> dict[str, Quantity]:
    """Check physical parameters, which follow the one rule but have no default prior."""
    if parameters is not None and not isinstance(parameters, Mapping):
        raise ValueError(
            f"parameters must be a dict such as {{'R': Uniform(0.5, 3)}}, not {parameters!r}."
        )
    quantities = {name: read_quantity(name, value) for name, value in (parameters or {}).items()}
    for name, quantity in quantities.items():
        if quantity is None:
            raise ValueError(
                f"The physical parameter {name!r} has no default prior. Give it a number or a "
                "prior such as LogUniform(low, high)."
            )
    return quantities


def read_system(
    equations: Any, inputs: Any, parameters: Any, fields: Any, conditions: Any, domain: Any
) -> System:
    """Parse and check the arguments of a `DifferentialOperator`."""
    quantities = read_parameters(parameters)
    inputs, fields = as_list(inputs), as_list(fields)
    texts = [tidy(text) for text in as_list(equations)]
    if not inputs or not texts:
        raise ValueError("An operator needs at least one equation and one input, such as ['t'].")
    _check_declared([*inputs, *quantities, *fields])
    parsed_inputs = tuple(map(canonical, inputs))
    equalities = [(text, *parse_equality(text, parsed_inputs, quantities)) for text in texts]

    meanings = {name: LinearForm(known=constant(math.pi)) for name in ("pi", "π")}
    for index, name in enumerate(parsed_inputs):
        meanings[name] = LinearForm(known=input_symbol(index))
    for name in quantities:
        meanings[canonical(name)] = LinearForm(known=symbol(name, Level.PARAMETER))
    defined = _defined_outputs(equalities, {*meanings, *map(canonical, fields)})
    fields = fields or _find_field(equalities, set(meanings), defined, parsed_inputs)
    outputs = {name: LinearForm.of(name, len(inputs)) for name in fields}
    meanings.update((canonical(name), form) for name, form in outputs.items())

    def read(text: str, tree: ast.expr) -> LinearForm:
        _check_known(text, names_in(tree), meanings)
        return Reader(text, meanings, parsed_inputs, tuple(map(canonical, fields))).read(tree)

    constraints = []
    for text, left, right in equalities:
        if isinstance(left, ast.Name) and left.id in defined:
            outputs[left.id] = meanings[left.id] = _with_field(text, read(text, right))
        else:
            law = read(text, left).minus(read(text, right))
            constraints.append(Constraint(text, _with_field(text, law)))
    used = {name for _, left, right in equalities for name in (*names_in(left), *names_in(right))}
    for text in map(tidy, as_list(conditions)):
        equation, places = split_condition(text)
        left, right = parse_equality(equation, parsed_inputs, quantities)
        place: dict[str, float] = {}
        for equality in places:
            variable, where = parse_equality(equality, parsed_inputs, quantities)
            name = _placed_input(text, variable, inputs, place)
            place[name] = _fixed_number(text, read(text, where), quantities)
            used.update(names_in(where))
        form = _with_field(text, read(text, left).minus(read(text, right)))
        constraints.append(Constraint(text, form, place))
        used.update(names_in(left), names_in(right))
    _check_used(quantities, fields, used)
    bounds = _read_domain(domain, inputs, constraints)
    return System(tuple(inputs), tuple(fields), outputs, quantities, tuple(constraints), bounds)


def _check_declared(names: list[Any]) -> None:
    for name in names:
        if not is_name(name) or name in (*FUNCTIONS, "diff"):
            raise ValueError(
                f"{name!r} cannot name an input, parameter or field. Use letters, digits and "
                "underscores, and not the name of a function."
            )
    for name, count in Counter(map(canonical, names)).items():
        if count > 1:
            raise ValueError(f"{name!r} appears twice among the inputs, parameters and fields.")


def _defined_outputs(equalities: list[Equality], declared: set[str]) -> set[str]:
    uses = Counter(n for _, left, right in equalities for n in (*names_in(left), *names_in(right)))
    bare = [left.id for _, left, _ in equalities if isinstance(left, ast.Name)]
    for name, count in Counter(bare).items():
        if count > 1 and count == uses[name] and name not in declared:
            raise ValueError(
                f"{name!r} is defined by {count} equations. Keep one, or list {name!r} in `fields` "
                "to make them laws."
            )
    return {name for name in bare if uses[name] == 1 and name not in declared}


def _find_field(
    equalities: list[Equality], declared: set[str], defined: set[str], inputs: tuple[str, ...]
) -> list[str]:
    known = declared | defined
    trees = [tree for _, left, right in equalities for tree in (left, right)]
    unknown = list(dict.fromkeys(n for tree in trees for n in names_in(tree) if n not in known))
    differentiated = {
        node.args[0].id
        for tree in trees
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and len(node.args) > 1 and isinstance(node.args[0], ast.Name)
    }
    if len(unknown) > 1 or not differentiated:
        refuse_subscripts(unknown, defined, inputs)
    if len(unknown) == 1:
        return unknown
    if not unknown:
        raise ValueError(
            f"{quoted(equalities[0][0])} has no unknown function. If its left side is one, list it "
            "in `fields`."
        )
    suspects = [name for name in unknown if name not in differentiated] or unknown
    raise ValueError(
        f"Unknown name {listed(suspects[:10])} in the equations. Add each constant to `parameters` "
        "and each variable to `inputs`; if there are several unknown functions, list them all in "
        f"`fields`.{next(filter(None, (suggestion(n, known) for n in suspects[:10])), '')}"
    )


def _check_known(text: str, names: Iterable[str], known: Mapping[str, Any]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(
                f"Unknown name {name!r} in {quoted(text)}. Add it to `parameters`, `inputs` or "
                f"`fields`.{suggestion(name, known)}"
            )


def _check_used(quantities: Mapping[str, Quantity], fields: list[str], used: set[str]) -> None:
    tied_to = {quantity for quantity in quantities.values() if isinstance(quantity, str)}
    for kind, names in (("parameter", quantities), ("field", fields)):
        for name in names:
            if canonical(name) not in used and name not in tied_to:
                raise ValueError(
                    f"The {kind} {name!r} appears in no equation or condition. Remove it, or check "
                    "its spelling."
                )


def _with_field(text: str, form: LinearForm) -> LinearForm:
    if not form.terms:
        raise ValueError(
            f"No field is left in {quoted(text)}, so it says nothing about one or contradicts "
            "itself. Correct or remove it."
        )
    return form


def _placed_input(text: str, variable: ast.expr, inputs: list[str], seen: Iterable[str]) -> str:
    for name in inputs:
        if isinstance(variable, ast.Name) and variable.id == canonical(name) and name not in seen:
            return name
    raise ValueError(
        f"The place of {quoted(text)} must set inputs ({listed(inputs)}), each at most once."
    )


def _fixed_number(text: str, form: LinearForm, quantities: Mapping[str, Quantity]) -> float:
    fixed = {name: value for name, value in quantities.items() if isinstance(value, float)}
    if not form.terms and form.symbols <= set(fixed):
        with np.errstate(all="ignore"):
            number = float(evaluate(form.known, {n: np.float64(v) for n, v in fixed.items()}))
        if math.isfinite(number):
            return number
    raise ValueError(f"The place of {quoted(text)} must be a finite number or a fixed parameter.")


def _is_infinite(bound: Any) -> bool:
    return isinstance(bound, float | np.floating) and math.isinf(bound)


def _read_domain(domain: Any, inputs: list[str], constraints: list[Constraint]) -> dict[str, Any]:
    if domain is not None and not isinstance(domain, Mapping):
        raise ValueError(f"domain must be a dict such as {{'x': (0, 1)}}, not {domain!r}.")
    for name, bounds in (domain or {}).items():
        if name not in inputs:
            raise ValueError(f"domain names {name!r}, but the inputs are {listed(inputs)}.")
        try:
            low, high = bounds
            ordered = bool(low < high) and not any(map(_is_infinite, bounds))
        except (TypeError, ValueError):
            ordered = False
        if not ordered:
            raise ValueError(
                f"domain[{name!r}] must be finite (low, high) with low < high, not {bounds!r}."
            )
        if isinstance(low, int | float):
            check_places(constraints, name, low, high)
    return dict(domain or {})


def check_places(constraints: Iterable[Constraint], name: str, low: float, high: float) -> None:
    """Refuse conditions that lie outside the domain of one input."""
    slack = 1e-12 * (high - low)
    for constraint in constraints:
        if not low - slack <= constraint.place.get(name, low) <= high + slack:
            raise ValueError(
                f"The condition {quoted(constraint.text)} lies outside the domain, where {name} "
                f"runs from {low:g} to {high:g}. Widen `domain` or move the condition."
            )
