"""The forms of term that are tried, as functions of the variables in a model."""

from collections.abc import Iterator, Sequence
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .amendments import LEVEL


class Tuning:
    # Prior weights, by which a simpler term wins a tie: of a variable or a constant, of a textbook
    # nonlinearity, and of a rarer one.
    plain, usual, rare = 1.0, 0.5, 0.2
    # A saturation is screened at these multiples of its variable's size, and then learned.
    levels = 0.1, 0.7
    # Below the first size a sine is its argument, and above the second it is hardly of an angle.
    angles = 0.1, 7.0
    # A variable counts as an amount if it dips below zero by less than this share of its peak.
    dip = 0.02


class Variable(NamedTuple):
    """An expression's text, fit to be a factor, and its values at a sample of the readings."""

    text: str
    values: Array

    @property
    def is_signed(self) -> bool:
        return bool(self.values.min() < -Tuning.dip * self.values.max())

    @property
    def bare(self) -> str:
        """The text as the argument of a function."""
        return self.text[1:-1] if self.text.startswith("(") else self.text

    @property
    def magnitude(self) -> str:
        return f"abs({self.bare})" if self.is_signed else self.text

    @property
    def levels(self) -> list[float]:
        return [rounded(share * size_of(self.values)) for share in Tuning.levels]

    @property
    def may_be_angle(self) -> bool:
        is_in_range = Tuning.angles[0] < np.abs(self.values).max() < Tuning.angles[1]
        return bool(is_in_range and (self.is_signed or self.text.startswith("(")))


class Form(NamedTuple):
    """A term with its values, its prior weight, the variables that it `uses`, and any level."""

    text: str
    values: Array
    weight: float
    uses: tuple[str, ...] = ()
    level: float = 1.0


def size_of(values: Array) -> float:
    """The root of the mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


def rounded(number: float) -> float:
    """To two digits, as befits a guess that a user will read."""
    return float(f"{number:.2g}")


def of_one(variable: Variable) -> Iterator[Form]:
    """Powers, a sine, saturations and excesses of one variable."""
    (a, x), usual, rare = variable, Tuning.usual, Tuning.rare
    is_speed = a.startswith("diff(")
    yield Form(a, x, Tuning.plain)
    yield Form(f"{a}^2", x**2, usual)
    yield Form(f"{a}^3", x**3, usual)
    if variable.is_signed:
        yield Form(f"{a} * {variable.magnitude}", x * np.abs(x), usual if is_speed else rare)
    else:
        yield Form(f"{a}^4", x**4, rare)
        yield Form(f"sqrt(max({variable.bare}, 0))", np.sqrt(np.abs(x)), rare)
    if variable.may_be_angle:
        yield Form(f"sin({variable.bare})", np.sin(x), rare)
    # A quantity that stays well above zero may relax, or radiate, towards a level of its own.
    for level in (x.min(), x.max()) if a.isidentifier() and x.min() > Tuning.dip * x.max() else ():
        level = float(f"{level:.4g}")
        yield Form(f"{a} - {LEVEL}", x - level, usual / 2, level=level)
        yield Form(f"{a}^4 - {LEVEL}^4", x**4 - level**4, rare / 2, level=level)
    for level in variable.levels:
        text = f"{a} / ({LEVEL} + {variable.magnitude})"
        yield Form(text, x / (level + np.abs(x)), usual / 2, level=level)


def of_two(variables: Sequence[Variable]) -> Iterator[Form]:
    """Products of two variables, of which one may be squared or saturated."""
    for (a, x), (b, y) in combinations(variables, 2):
        yield Form(f"{a} * {b}", x * y, Tuning.usual, (a, b))
    for first, (b, y) in permutations(variables, 2):
        a, x = first
        yield Form(f"{a}^2 * {b}", x**2 * y, Tuning.rare, (a, b))
        for level in first.levels:
            text = f"{b} * {a} / ({LEVEL} + {first.magnitude})"
            yield Form(text, y * x / (level + np.abs(x)), Tuning.rare / 2, (a, b), level)


def substitutes(variable: Variable) -> Iterator[Form]:
    """What equals a variable while that is small, so that its coefficient keeps its meaning."""
    a, x = variable
    if variable.may_be_angle:
        weight = Tuning.rare if "diff(" in a else Tuning.plain
        yield Form(f"sin({variable.bare})", np.sin(x), weight)
    for level in (rounded(size_of(x) * share) for share in (1 / 3, 3)):
        text = f"{a} / (1 + {variable.magnitude} / {LEVEL})"
        yield Form(text, x / (1 + np.abs(x) / level), Tuning.usual / 2, level=level)
