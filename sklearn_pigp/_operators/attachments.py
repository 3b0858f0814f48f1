"""Read what an operator has besides its equations: its functions, its events and its doses."""

import ast
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from .._autodiff import Expression, Level, constant, symbol
from .._autodiff.piecewise import Piecewise
from ..priors import Prior
from ..priors._rule import Quantity, ungrouped
from .dose import Dose, compartment_name
from .event_text import EventText
from .graph import (
    Channel,
    DoseRule,
    Event,
    channels_in,
    derivatives_in,
    has_symbol,
)
from .syntax import (
    CALLABLE,
    Vocabulary,
    parse_value,
    quoted,
    tidy,
)
from .table import Table
from .unknown import Unknown
from .unknown_calls import level_name

# Turns a syntax tree into an expression. Its first argument is the text that errors quote.
Read = Callable[[str, ast.expr], Expression]


def read_functions(functions: Any) -> tuple[dict[str, Piecewise], dict[str, Unknown]]:
    """The tables' curves, and the unknown functions. Python's are refused, as none is ever run."""
    is_dict = functions is None or isinstance(functions, Mapping)
    if not is_dict or not all(isinstance(f, Table | Unknown) for f in (functions or {}).values()):
        raise ValueError(
            "functions must be a dict such as {'OCV': Table(x, y), 'beta': Unknown()}, not "
            f"{functions!r}. Write a formula in the equations themselves, or tabulate it."
        )
    functions = functions or {}
    for name in set(functions) & set(CALLABLE):
        kind = type(functions[name]).__name__
        raise ValueError(f"The language already has a function {name!r}. Rename the {kind}.")
    tables = {name: each._curve() for name, each in functions.items() if isinstance(each, Table)}
    return tables, {name: each for name, each in functions.items() if name not in tables}


def positive_unknowns(unknowns: Iterable[str], quantities: Mapping[str, Quantity]) -> set[str]:
    """The functions whose level has a prior that allows no negative value, or is tied to one."""
    positive = set()
    for name in unknowns:
        level = quantities[level_name(name)]
        # A loop of ties is refused later, when all the names are known.
        for _ in quantities:
            level = quantities.get(level, level) if isinstance(level, str) else ungrouped(level)
        level = ungrouped(level)
        if isinstance(level, Prior) and not level._is_signed():
            positive.add(name)
    return positive


def read_event(event: EventText, read: Read) -> Event:
    jumps: dict[str, Expression] = {}
    for left, right in event.assignments:
        target = read(event.text, left)
        names = list(derivatives_in(target))
        if len(names) != 1 or target != symbol(names[0], Level.DATA) or names[0] in jumps:
            raise ValueError(
                f"Each left side in the event {quoted(event.text)} must be a different state: a "
                "field, or a derivative such as diff(h, t)."
            )
        jumps[names[0]] = read(event.text, right)
    return Event(event.text, read(event.text, event.test), jumps)


def read_dose(
    name: str,
    dose: Dose,
    vocabulary: Vocabulary,
    read: Read,
    channels: list[Channel],
    kinds: Mapping[str, str],
) -> DoseRule:
    """Read the settings of a dose, which may use only what is known on the dose's row."""
    settings = {}
    for key, given in dose._settings().items():
        if isinstance(given, str):
            settings[key] = value = read(f"{key}={given}", parse_value(tidy(given), vocabulary))
            used = (channels[index] for index in channels_in(value).values())
            if has_symbol(value, "field", "integral", "tap", "unknown") or any(
                each.lag or each.is_slope or kinds[each.signal] not in ("hold", "linear")
                for each in used
            ):
                raise ValueError(
                    f"The {key} of the dose {name!r} is {quoted(given)}, but it may use only "
                    "parameters, and held or linear signals as they are on the dose's row."
                )
        elif given is not None:
            settings[key] = constant(given)
    return DoseRule(None if dose.cmt is None else compartment_name(dose.cmt), settings)
