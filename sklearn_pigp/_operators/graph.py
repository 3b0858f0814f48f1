"""What a set of equations says, as expressions. Linear forms and ODEs are views of this."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .._autodiff import Expression, Level, linear_in, symbol
from ..priors._rule import Quantity

SIGNAL_KINDS = ("hold", "linear", "impulse")


# The names of these symbols hold a space, so they cannot clash with a user's.
def input_symbol(index: int) -> Expression:
    return symbol(f"input {index}", Level.DATA)


def field_symbol(index: int, orders: Iterable[int]) -> Expression:
    """A field, differentiated so many times in each input."""
    return symbol(" ".join(map(str, ["field", index, *orders])), Level.DATA)


def channel_symbol(index: int) -> Expression:
    return symbol(f"channel {index}", Level.DATA)


def derivatives_in(expression: Expression) -> dict[str, tuple[int, tuple[int, ...]]]:
    """The field and orders behind each field symbol."""
    parts = {name: name.split() for name in sorted(expression.symbols) if name.startswith("field ")}
    return {name: (int(p[1]), tuple(map(int, p[2:]))) for name, p in parts.items()}


def channels_in(expression: Expression) -> dict[str, int]:
    names = (name for name in sorted(expression.symbols) if name.startswith("channel "))
    return {name: int(name.split()[1]) for name in names}


@dataclass(frozen=True)
class Channel:
    """A signal, or the slope of a linear one, as it was `lag` ago."""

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
    """`outputs` starts with the fields, and `definitions` holds the text of the others."""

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
        return [*self.outputs.values(), *(relation.residual for relation in self.relations)]

    @property
    def sources(self) -> set[str]:
        """The signals that add to a law as a term of their own, as an inflow does."""
        found = set()
        for law in (relation for relation in self.relations if not relation.place):
            for name, index in channels_in(law.residual).items():
                split = linear_in(law.residual, [name])
                gain = split[0].get(name) if split else None
                if gain is not None and not derivatives_in(gain) and not channels_in(gain):
                    found.add(self.channels[index].signal)
        return found

    def uses_value_of(self, name: str) -> bool:
        """Whether the origin of an input matters."""
        symbols = input_symbol(self.inputs.index(name)).symbols
        placed = any(name in relation.place for relation in self.relations)
        return placed or any(expression.symbols & symbols for expression in self.expressions)
