"""Read the arguments of an operator into outputs, laws and conditions."""

import ast
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._autodiff import Expression, Level, constant, evaluate, linear_in, symbol
from .._base.messages import check_choice, listed, suggestion
from ..priors._rule import Quantity, read_quantity, ungrouped
from .graph import (
    SIGNAL_KINDS,
    Channel,
    Equations,
    Relation,
    derivatives_in,
    field_symbol,
    input_symbol,
)
from .reader import Reader
from .roles import assign_roles
from .syntax import (
    RESERVED_FUNCTIONS,
    canonical,
    is_name,
    names_in,
    parse_equality,
    quoted,
    tidy,
)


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
        if ungrouped(quantity) is None:
            raise ValueError(
                f"The physical parameter {name!r} has no default prior. Give it a number or a "
                "prior such as LogUniform(low, high)."
            )
    return quantities


def read_equations(
    equations: Any,
    inputs: Any,
    parameters: Any,
    fields: Any,
    conditions: Any,
    domain: Any,
    signals: Any,
) -> Equations:
    """Parse and check the arguments of a `DifferentialOperator`."""
    quantities, kinds = read_parameters(parameters), _read_signals(signals)
    inputs, fields = as_list(inputs), as_list(fields)
    texts = [tidy(text) for text in as_list(equations)]
    if not inputs or not texts:
        raise ValueError("An operator needs at least one equation and one input, such as ['t'].")
    _check_declared([*inputs, *quantities, *fields, *kinds])
    parsed_inputs = tuple(map(canonical, inputs))
    equalities = [(text, *parse_equality(text, parsed_inputs, quantities)) for text in texts]

    reader = Reader(parsed_inputs, kinds)
    meanings = reader.meanings
    meanings.update(dict.fromkeys(("pi", "π"), constant(math.pi)))
    meanings.update((name, input_symbol(index)) for index, name in enumerate(parsed_inputs))
    meanings.update((canonical(name), symbol(name, Level.PARAMETER)) for name in quantities)
    meanings.update((canonical(n), reader.channel(Channel(n, constant(0.0)))) for n in kinds)
    found, defined = assign_roles(
        equalities, set(meanings), [*map(canonical, fields)], parsed_inputs
    )
    fields = fields or found
    outputs = {name: field_symbol(index, [0] * len(inputs)) for index, name in enumerate(fields)}
    meanings.update(zip(found, outputs.values(), strict=True))
    used: set[str] = set()

    def read(text: str, tree: ast.expr) -> Expression:
        _check_known(text, names_in(tree), meanings)
        used.update(names_in(tree))
        return reader.read(text, tree)

    for name, (text, _, right) in defined.items():
        meanings[name] = read(text, right)
    relations = []
    for equality in equalities:
        text, left, right = equality
        if isinstance(left, ast.Name) and defined.get(left.id) is equality:
            outputs[left.id] = meanings[left.id]
        else:
            relations.append(
                Relation(text, _with_field(text, read(text, left) - read(text, right)))
            )
    for text in map(tidy, as_list(conditions)):
        equation, places = split_condition(text)
        left, right = parse_equality(equation, parsed_inputs, quantities)
        place: dict[str, float] = {}
        for each in places:
            variable, where = parse_equality(each, parsed_inputs, quantities)
            name = _placed_input(text, variable, inputs, place)
            place[name] = _fixed_number(text, read(text, where), quantities)
        residual = _with_field(text, read(text, left) - read(text, right))
        relations.append(Relation(text, residual, place))
    for name in set(defined) - used:
        _with_field(defined[name][0], outputs[name])
    _check_used(quantities, fields, kinds, used)
    return Equations(
        inputs=tuple(inputs),
        fields=tuple(fields),
        outputs=outputs,
        definitions={name: text for name, (text, _, _) in defined.items()},
        parameters=quantities,
        relations=tuple(relations),
        domain=_read_domain(domain, inputs, relations),
        signals=kinds,
        channels=tuple(reader.channels),
    )


def _read_signals(signals: Any) -> dict[str, str]:
    names = as_list(signals)
    _check_declared(names)
    kinds = dict(signals) if isinstance(signals, Mapping) else dict.fromkeys(names, "hold")
    for name, kind in kinds.items():
        check_choice(f"The kind of the signal {name!r}", kind, SIGNAL_KINDS)
    return kinds


def _check_declared(names: list[Any]) -> None:
    for name in names:
        if not is_name(name) or name in RESERVED_FUNCTIONS:
            raise ValueError(
                f"{name!r} cannot name an input, parameter, field or signal. Use letters, digits "
                "and underscores, and not the name of a function."
            )
    for name, count in Counter(map(canonical, names)).items():
        if count > 1:
            raise ValueError(f"{name!r} appears twice among the declared names. Rename one.")


def _check_known(text: str, names: Iterable[str], known: Mapping[str, Any]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(
                f"Unknown name {name!r} in {quoted(text)}. Add it to `parameters`, `inputs`, "
                f"`signals` or `fields`.{suggestion(name, known)}"
            )


def _check_used(
    quantities: Mapping[str, Quantity], fields: list[str], signals: Iterable[str], used: set[str]
) -> None:
    tied_to = {quantity for quantity in quantities.values() if isinstance(quantity, str)}
    for kind, names in (("parameter", quantities), ("field", fields), ("signal", signals)):
        for name in names:
            if canonical(name) not in used and name not in tied_to:
                raise ValueError(
                    f"The {kind} {name!r} appears in no equation or condition. Remove it, or check "
                    "its spelling."
                )


def _with_field(text: str, expression: Expression) -> Expression:
    derivatives = derivatives_in(expression)
    split = linear_in(expression, derivatives)
    if split is not None and not split[0]:
        raise ValueError(
            f"No field is left in {quoted(text)}, so it says nothing about one or contradicts "
            "itself. Correct or remove it."
        )
    return expression


def _placed_input(text: str, variable: ast.expr, inputs: list[str], seen: Iterable[str]) -> str:
    for name in inputs:
        if isinstance(variable, ast.Name) and variable.id == canonical(name) and name not in seen:
            return name
    raise ValueError(
        f"The place of {quoted(text)} must set inputs ({listed(inputs)}), each at most once."
    )


def _fixed_number(text: str, value: Expression, quantities: Mapping[str, Quantity]) -> float:
    fixed = {name: q for name, q in quantities.items() if isinstance(q, float)}
    if value.symbols <= set(fixed):
        with np.errstate(all="ignore"):
            number = float(evaluate(value, {n: np.float64(v) for n, v in fixed.items()}))
        if math.isfinite(number):
            return number
    raise ValueError(f"The place of {quoted(text)} must be a finite number or a fixed parameter.")


def _is_infinite(bound: Any) -> bool:
    return isinstance(bound, float | np.floating) and math.isinf(bound)


def _read_domain(domain: Any, inputs: list[str], constraints: list[Relation]) -> dict[str, Any]:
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


def check_places(constraints: Iterable[Any], name: str, low: float, high: float) -> None:
    """Refuse conditions that lie outside the domain of one input."""
    slack = 1e-12 * (high - low)
    for constraint in constraints:
        if not low - slack <= constraint.place.get(name, low) <= high + slack:
            raise ValueError(
                f"The condition {quoted(constraint.text)} lies outside the domain, where {name} "
                f"runs from {low:g} to {high:g}. Widen `domain` or move the condition."
            )
