"""Read what an operator has besides its equations: its tables, its events and its doses."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

from .._autodiff import Expression, Level, constant, symbol
from .._autodiff.piecewise import Piecewise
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

# Turns a syntax tree into an expression. Its first argument is the text that errors quote.
Read = Callable[[str, ast.expr], Expression]


def read_functions(functions: Any) -> dict[str, Piecewise]:
    """The curve of each known function. Python's functions are refused, since none is ever run."""
    is_dict = functions is None or isinstance(functions, Mapping)
    if not is_dict or not all(isinstance(each, Table) for each in (functions or {}).values()):
        raise ValueError(
            f"functions must be a dict such as {{'OCV': Table(x, y)}}, not {functions!r}. Write a "
            "formula in the equations themselves, or tabulate it."
        )
    for name in set(functions or ()) & set(CALLABLE):
        raise ValueError(f"The language already has a function {name!r}. Rename the Table.")
    return {name: table._curve() for name, table in (functions or {}).items()}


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
            if has_symbol(value, "field", "integral", "tap") or any(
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
