"""A parsed set of equations, as expressions. Linear forms and ODEs are both derived from it.

The expressions hold four kinds of symbol: parameters under the user's names, inputs, derivatives of
fields, and channels. A channel is a signal as one term sees it, perhaps delayed or differentiated.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .._autodiff import Expression, Level, linear_in, symbol
from ..priors._rule import Quantity

SIGNAL_KINDS = ("hold", "linear", "impulse")


# The names of these symbols hold a space, so they cannot clash with a user's.
def input_symbol(index: int) -> Expression:
    """The symbol of the input at this position."""
    return symbol(f"input {index}", Level.DATA)


def field_symbol(index: int, orders: Iterable[int]) -> Expression:
    """The symbol of the field at `index`, differentiated `orders` times in each input."""
    return symbol(" ".join(map(str, ["field", index, *orders])), Level.DATA)


def channel_symbol(index: int) -> Expression:
    """The symbol of the channel at this position in `Equations.channels`."""
    return symbol(f"channel {index}", Level.DATA)


def derivatives_in(expression: Expression) -> dict[str, tuple[int, tuple[int, ...]]]:
    """For each field symbol in an expression, by name: the field's position and the orders."""
    parts = {name: name.split() for name in sorted(expression.symbols) if name.startswith("field ")}
    return {name: (int(p[1]), tuple(map(int, p[2:]))) for name, p in parts.items()}


def channels_in(expression: Expression) -> dict[str, int]:
    """For each channel symbol in an expression, by name: the channel's position."""
    names = (name for name in sorted(expression.symbols) if name.startswith("channel "))
    return {name: int(name.split()[1]) for name in names}


@dataclass(frozen=True)
class Channel:
    """A signal as it was `lag` ago, or the slope that a "linear" signal had then."""

    signal: str
    lag: Expression
    is_slope: bool = False


@dataclass(frozen=True)
class Relation:
    """A law or condition: `residual` is zero wherever the inputs in `place` take their values."""

    text: str
    residual: Expression
    place: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Equations:
    """Everything that a `DifferentialOperator` says, parsed and checked.

    Attributes
    ----------
    outputs
        The expression of everything that can be measured, starting with the fields themselves.
    definitions
        The text of the equation that defines each output other than a field.
    relations
        The laws, which have no place, and then the conditions.
    domain
        The (low, high) that the user gave, by input.
    signals
        The kind of each signal, which is one of `SIGNAL_KINDS`.
    channels
        What each channel symbol stands for.
    """

    inputs: tuple[str, ...]
    fields: tuple[str, ...]
    outputs: Mapping[str, Expression]
    definitions: Mapping[str, str] = field(default_factory=dict)
    parameters: Mapping[str, Quantity] = field(default_factory=dict)
    relations: tuple[Relation, ...] = ()
    domain: Mapping[str, Any] = field(default_factory=dict)
    signals: Mapping[str, str] = field(default_factory=dict)
    channels: tuple[Channel, ...] = ()

    @classmethod
    def plain(cls, inputs: tuple[str, ...]) -> "Equations":
        """Ordinary regression: one field, y, and no equation."""
        return cls(inputs, ("y",), {"y": field_symbol(0, [0] * len(inputs))})

    @property
    def expressions(self) -> list[Expression]:
        """The expression of each output, and then the residual of each law and condition."""
        return [*self.outputs.values(), *(relation.residual for relation in self.relations)]

    @property
    def sources(self) -> set[str]:
        """The signals that add to a law as a term of their own, as an inflow does.

        The law is linear in such a signal, with a coefficient that holds no field and no other
        signal.
        """
        found = set()
        for law in (relation for relation in self.relations if not relation.place):
            for name, index in channels_in(law.residual).items():
                split = linear_in(law.residual, [name])
                gain = split[0].get(name) if split else None
                if gain is not None and not derivatives_in(gain) and not channels_in(gain):
                    found.add(self.channels[index].signal)
        return found

    def uses_value_of(self, name: str) -> bool:
        """Whether an input appears outside `diff` or places a condition, so its origin matters."""
        symbols = input_symbol(self.inputs.index(name)).symbols
        placed = any(name in relation.place for relation in self.relations)
        return placed or any(expression.symbols & symbols for expression in self.expressions)
