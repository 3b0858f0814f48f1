"""Check the arguments of a `DifferentialOperator`, and read them into `Equations`."""

import ast
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._autodiff import Expression, evaluate, linear_in
from .._base.messages import check_choice, listed, suggestion
from ..priors._rule import Quantity, read_quantity, ungrouped
from .attachments import positive_unknowns, read_dose, read_event, read_functions
from .dose import Dose
from .event_text import laws_of_held_states, parse_events
from .graph import (
    DOSE,
    SIGNAL_KINDS,
    Equations,
    Relation,
    derivatives_in,
    expanded,
    field_symbol,
)
from .reader import Reader
from .roles import Equality, assign_roles
from .syntax import (
    RESERVED_FUNCTIONS,
    Vocabulary,
    canonical,
    is_name,
    names_in,
    parse_equality,
    quoted,
    tidy,
)
from .unknown_calls import level_name


def as_list(value: Any) -> list[Any]:
    """A list of the items in a setting that may be None, a single item or a collection."""
    if value is None:
        return []
    return [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)


def split_condition(text: str) -> tuple[str, list[str]]:
    """Split a tidied condition at " at ", into its equation and the equalities of its place."""
    equation, *places = text.split(" at ")
    if len(places) != 1:
        raise ValueError(f"The condition {quoted(text)} needs one place, as in 'u = 1 at t = 0'.")
    return equation, re.split(",| and ", places[0])


def read_parameters(parameters: Any) -> dict[str, Quantity]:
    """Check the dict of physical parameters. None is refused, since they have no default prior."""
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
    functions: Any,
    events: Any,
    conserves: bool = False,
) -> Equations:
    """Parse and check the arguments of a `DifferentialOperator`.

    The definitions of outputs are read first, so that laws and conditions may use them. If it
    `conserves`, the laws are in conservation form.
    """
    quantities, kinds = read_parameters(parameters), _read_signals(signals)
    inputs, fields, (tables, unknowns) = as_list(inputs), as_list(fields), read_functions(functions)
    called = [*tables, *unknowns]
    texts = [tidy(text) for text in as_list(equations)]
    if not inputs or not texts:
        raise ValueError("An operator needs at least one equation and one input, such as ['t'].")
    _check_declared([*inputs, *quantities, *fields, *kinds, *called])
    parsed_inputs = tuple(map(canonical, inputs))
    vocabulary = Vocabulary(parsed_inputs, quantities, [*map(canonical, called)])
    equalities = [(text, *parse_equality(text, vocabulary)) for text in texts]
    placed = {text: split_condition(text) for text in map(tidy, as_list(conditions))}
    sides = {text: parse_equality(equation, vocabulary) for text, (equation, _) in placed.items()}
    event_texts = parse_events([tidy(text) for text in as_list(events)], vocabulary)
    levels = {level_name(n): read_quantity(level_name(n), f.level) for n, f in unknowns.items()}
    positive = positive_unknowns(unknowns, quantities | levels)
    signs = {name: name in positive for name in unknowns}
    reader = Reader(parsed_inputs, quantities, kinds, tables, signs, conserves)
    in_conditions = [tree for pair in sides.values() for tree in pair]
    equalities += laws_of_held_states(
        event_texts, equalities, in_conditions, reader.meanings, parsed_inputs[0]
    )
    meanings, parsed_fields = reader.meanings, [*map(canonical, fields)]
    _check_called(equalities, vocabulary.functions)
    found, defined = assign_roles(equalities, set(meanings), parsed_fields, parsed_inputs)
    fields = fields or found
    outputs = {name: field_symbol(index, [0] * len(inputs)) for index, name in enumerate(fields)}
    meanings.update(zip(found, outputs.values(), strict=True))
    used: set[str] = set()

    def read(text: str, tree: ast.expr) -> Expression:
        _check_known(text, names_in(tree), meanings)
        used.update(
            node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.Name) and node.id in vocabulary.functions
        )
        used.update(names_in(tree))
        return reader.read(text, tree)

    def residual(text: str, left: ast.expr, right: ast.expr) -> Expression:
        difference = read(text, left) - read(text, right)
        _require_field(text, expanded(difference, reader.divergences))
        return difference

    for name, (text, _, right) in defined.items():
        meanings[name] = read(text, right)
    relations = []
    for equality in equalities:
        text, left, right = equality
        if isinstance(left, ast.Name) and defined.get(left.id) is equality:
            outputs[left.id] = expanded(meanings[left.id], reader.divergences)
        else:
            relations.append(Relation(text, residual(text, left, right)))
    for text in map(tidy, as_list(conditions)):
        place: dict[str, float] = {}
        for each in placed[text][1]:
            variable, where = parse_equality(each, vocabulary)
            name = _placed_input(text, variable, inputs, place)
            place[name] = _fixed_number(text, read(text, where), quantities)
        condition = expanded(residual(text, *sides[text]), reader.divergences)
        relations.append(Relation(text, condition, place))
    jumps = tuple(read_event(each, read) for each in event_texts)
    doses = {
        name: read_dose(name, signals[name], vocabulary, read, reader.channels, kinds)
        for name, kind in kinds.items()
        if kind == DOSE
    }
    # A function's level or kernel may be tied to a parameter that no text uses.
    settings = (value for each in unknowns.values() for value in each.get_params().values())
    used |= {canonical(value) for value in settings if isinstance(value, str)}
    _check_used(quantities, {"field": fields, "signal": kinds, "function": called}, used)
    return Equations(
        inputs=tuple(inputs),
        fields=tuple(fields),
        outputs=outputs,
        definitions={name: text for name, (text, _, _) in defined.items()},
        parameters=quantities | levels,
        relations=tuple(relations),
        domain=_read_domain(domain, inputs, relations),
        signals=kinds,
        channels=tuple(reader.channels),
        integrands=tuple(reader.integrands),
        taps=tuple(reader.taps),
        events=jumps,
        tables=tables,
        doses=doses,
        unknowns=unknowns,
        positive_unknowns=frozenset(positive),
        arguments=reader.arguments,
        totals=tuple(reader.totals),
        divergences=tuple(reader.divergences),
    )


def _read_signals(signals: Any) -> dict[str, str]:
    """The kind of each signal. Signals given as a list are all held."""
    names = as_list(signals)
    _check_declared(names)
    kinds = dict(signals) if isinstance(signals, Mapping) else dict.fromkeys(names, "hold")
    for name, kind in kinds.items():
        if isinstance(kind, Dose):
            kinds[name] = DOSE
        else:
            check_choice(f"The kind of the signal {name!r}, if not a Dose(),", kind, SIGNAL_KINDS)
    return kinds


def _check_declared(names: list[Any]) -> None:
    """Refuse a name that is not an identifier, is a reserved function's, or is declared twice."""
    for name in names:
        if not is_name(name) or name in RESERVED_FUNCTIONS:
            raise ValueError(
                f"{name!r} cannot name an input, parameter, field, signal or function. Use "
                "letters, digits and underscores, and not the name of a function."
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


def _check_called(equalities: list[Equality], functions: Iterable[str]) -> None:
    """Refuse a function's bare name, unless an output is called that too."""
    uncalled = set(functions) - {left.id for _, left, _ in equalities if isinstance(left, ast.Name)}
    for text, *trees in equalities:
        for name in uncalled.intersection(name for tree in trees for name in names_in(tree)):
            raise ValueError(f"{name!r} in {quoted(text)} is a function. Call it, as in {name}(x).")


def _check_used(
    quantities: Mapping[str, Quantity], others: Mapping[str, Iterable[str]], used: set[str]
) -> None:
    """Refuse a declared name that no text uses, unless a parameter is tied to it."""
    tied_to = {quantity for quantity in quantities.values() if isinstance(quantity, str)}
    for kind, names in (("parameter", quantities), *others.items()):
        for name in names:
            if canonical(name) not in used and name not in tied_to:
                raise ValueError(
                    f"The {kind} {name!r} appears in no equation or condition. Remove it, or check "
                    "its spelling."
                )


def _require_field(text: str, expression: Expression) -> None:
    """Refuse an expression that has no field, or whose fields have all cancelled."""
    derivatives = derivatives_in(expression)
    split = linear_in(expression, derivatives)
    if split is not None and not split[0]:
        raise ValueError(
            f"No field is left in {quoted(text)}, so it says nothing about one or contradicts "
            "itself. Correct or remove it."
        )


def _placed_input(text: str, variable: ast.expr, inputs: list[str], seen: Iterable[str]) -> str:
    """The input that `variable` names in a condition's place. It must not have been `seen` yet."""
    for name in inputs:
        if isinstance(variable, ast.Name) and variable.id == canonical(name) and name not in seen:
            return name
    raise ValueError(
        f"The place of {quoted(text)} must set inputs ({listed(inputs)}), each at most once."
    )


def _fixed_number(text: str, value: Expression, quantities: Mapping[str, Quantity]) -> float:
    """The value of a coordinate in a condition's place, which may use fixed parameters."""
    fixed = {name: q for name in value.symbols if isinstance(q := quantities.get(name), float)}
    if value.symbols <= set(fixed):
        with np.errstate(all="ignore"):
            number = float(evaluate(value, {n: np.float64(v) for n, v in fixed.items()}))
        if math.isfinite(number):
            return number
    raise ValueError(f"The place of {quoted(text)} must be a finite number or a fixed parameter.")


def _is_infinite(bound: Any) -> bool:
    return isinstance(bound, float | np.floating) and math.isinf(bound)


def _read_domain(domain: Any, inputs: list[str], constraints: list[Relation]) -> dict[str, Any]:
    """The checked (low, high) by input. Bounds that are numbers must enclose every condition."""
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
    """Refuse conditions that lie outside the range from `low` to `high` of the input `name`.

    Each of the `constraints` needs a `text` and a `place`, as `Relation` and `Constraint` have.
    """
    # A place that was computed may miss the boundary by rounding.
    slack = 1e-12 * (high - low)
    for constraint in constraints:
        if not low - slack <= constraint.place.get(name, low) <= high + slack:
            raise ValueError(
                f"The condition {quoted(constraint.text)} lies outside the domain, where {name} "
                f"runs from {low:g} to {high:g}. Widen `domain` or move the condition."
            )
