"""Expressions: polynomials whose variables are symbols and function calls.

An *atom* is a symbol, or a call of a function on other expressions. A *monomial* is a product of
whole powers of atoms, and an *expression* is a sum of monomials with numerical coefficients.

Autograd's raw trace grows exponentially with the order of a derivative. Arithmetic on expressions
collects like terms, which keeps them small: the nth derivative of a Gaussian becomes a Hermite
polynomial times one `exp`.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable
from enum import IntEnum
from functools import cached_property
from typing import Any

import autograd.numpy as anp

from .piecewise import Piecewise
from .primitives import OWN_PRIMITIVES, unexpanded

# Larger products stay factored: ten Matérn factors would expand to 3¹⁰ terms.
_MAX_EXPANDED_TERMS = 25
# A sum below this share of its last term is only rounding error, so the terms have cancelled.
_CANCELLATION = 1e-14


class Level(IntEnum):
    """Whether a value varies with the parameters, the data or both. Levels combine by `|`."""

    CONSTANT = 0
    PARAMETER = 1
    DATA = 2
    MIXED = 3


class Atom(str):
    """A symbol or a function call. It is a string, so that atoms sort alike in every process.

    Attributes
    ----------
    function, arguments
        The autograd primitive and the expressions that it is called on. A symbol has neither.
    level
        The `Level` of its value.
    symbols
        The names of the symbols in it, at any depth.
    nonnegative, is_sign
        Whether it is a symbol that is never negative, or that takes only the values ±1.
    """

    function: Callable[..., Any] | None = None
    arguments: tuple[Expression, ...] = ()
    level: int
    symbols: frozenset[str]
    nonnegative = False
    is_sign = False

    @property
    def name(self) -> str:
        """The name of the function, or of the symbol."""
        return self.function.__name__ if self.function else str(self)

    @property
    def curve(self) -> Piecewise | None:
        """The piecewise function that is called, if this is a call of one."""
        return self.function if isinstance(self.function, Piecewise) else None

    def raised(self, power: int = 1) -> Expression:
        """The expression that consists of this atom to a power."""
        return Expression({((self, power),): 1.0})

    def __getstate__(self) -> dict[str, Any]:
        # Autograd's primitives are closures, so they travel to worker processes by name.
        return {**vars(self), "function": self.curve or (self.function and self.name)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        function = state["function"]
        if isinstance(function, str):
            function = OWN_PRIMITIVES.get(function) or getattr(anp, function)
        vars(self).update(state, function=function)


Monomial = tuple[tuple[Atom, int], ...]


class Expression:
    """An immutable sum of monomials, with the usual arithmetic operators.

    `terms` maps each monomial to its coefficient. The constant term has the empty monomial, and
    zero has no terms, which makes it the only expression that is false.
    """

    def __init__(self, terms: dict[Monomial, float]) -> None:
        self.terms = terms

    @cached_property
    def key(self) -> str:
        """A hash of the terms that is the same in every process. Equality compares it."""
        text = repr(sorted(self.terms.items()))
        return hashlib.blake2b(text.encode(), digest_size=12).hexdigest()

    @cached_property
    def atoms(self) -> list[Atom]:
        """The distinct atoms of the terms, without looking inside function calls."""
        return sorted({atom for monomial in self.terms for atom, _ in monomial})

    @cached_property
    def symbols(self) -> frozenset[str]:
        """The names of all its symbols, including those inside function calls."""
        return frozenset().union(*(atom.symbols for atom in self.atoms))

    @cached_property
    def level(self) -> int:
        return _joint_level(self.atoms)

    @cached_property
    def size(self) -> int:
        """The number of terms and factors, with every call written out wherever it occurs.

        A call is stored only once, so this can be exponentially larger than the memory in use.
        """
        atoms = (atom for monomial in self.terms for atom, _ in monomial)
        return len(self.terms) + sum(1 + sum(a.size for a in atom.arguments) for atom in atoms)

    @cached_property
    def depth(self) -> int:
        """The number of levels of nesting: 1 if there is no function call."""
        return 1 + max((a.depth for atom in self.atoms for a in atom.arguments), default=0)

    @property
    def number(self) -> float | None:
        """The value if the expression is a constant, and otherwise None."""
        return None if self.atoms else self.terms.get((), 0.0)

    @property
    def nonnegative(self) -> bool:
        """Whether its form alone shows that it is never negative."""
        return all(c > 0 for c in self.terms.values()) and all(a.nonnegative for a in self.atoms)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self.key == other.key

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __add__(self, other: Expression) -> Expression:
        return _collected([*self.terms.items(), *other.terms.items()])

    def __neg__(self) -> Expression:
        return Expression({monomial: -c for monomial, c in self.terms.items()})

    def __sub__(self, other: Expression) -> Expression:
        return self + -other

    def __mul__(self, other: Expression) -> Expression:
        left, right = sorted((self, other), key=lambda factor: len(factor.terms))
        if len(left.terms) > 1 and len(left.terms) * len(right.terms) > _MAX_EXPANDED_TERMS:
            left, right = left.whole(), right.whole()
        return _collected(
            (_normalised(a + b) if a and b else a or b, c * d)
            for a, c in left.terms.items()
            for b, d in right.terms.items()
        )

    def __truediv__(self, other: Expression) -> Expression:
        return self * other**-1

    def __pow__(self, exponent: int) -> Expression:
        if exponent in (0, 1):
            return self if exponent else constant(1.0)
        if exponent == 2 or (not self and exponent > 0):
            return self * self
        if not self:
            return constant(float("inf"))
        ((monomial, coefficient),) = self.whole().terms.items()
        powers = tuple((atom, power * exponent) for atom, power in monomial)
        return Expression({_normalised(powers): float(anp.power(coefficient, exponent))})

    def whole(self) -> Expression:
        """The same value as a single term, so that products and powers do not multiply it out."""
        return self if len(self.terms) <= 1 else call(unexpanded, self)


def constant(value: float) -> Expression:
    """The expression of a number."""
    return Expression({(): float(value)} if value else {})


def symbol(
    name: str, level: Level, *, nonnegative: bool = False, is_sign: bool = False
) -> Expression:
    """A named variable. A symbol that `is_sign` takes the values ±1, so its square drops out."""
    atom = Atom(name)
    atom.level, atom.symbols = level, frozenset([name])
    atom.nonnegative, atom.is_sign = nonnegative, is_sign
    return atom.raised()


def call(function: Callable[..., Any], *arguments: Expression) -> Expression:
    """An elementwise autograd primitive applied to expressions, or its value if all are numbers."""
    numbers = [argument.number for argument in arguments]
    if None not in numbers:
        return constant(function(*numbers))
    atom = Atom(f"{function.__name__}({','.join(argument.key for argument in arguments)})")
    atom.function, atom.arguments = function, arguments
    atom.level = _joint_level(arguments)
    atom.symbols = frozenset().union(*(argument.symbols for argument in arguments))
    return atom.raised()


def _joint_level(parts: Iterable[Atom | Expression]) -> int:
    level = 0
    for part in parts:
        level |= part.level
    return level


def _collected(terms: Iterable[tuple[Monomial, float]]) -> Expression:
    """The sum of some terms, with like terms added together and cancelled ones dropped."""
    sums: dict[Monomial, float] = {}
    for monomial, coefficient in terms:
        total = sums.get(monomial, 0.0) + coefficient
        if abs(total) < _CANCELLATION * abs(coefficient) or total == 0:
            sums.pop(monomial, None)
        else:
            sums[monomial] = total
    return Expression(sums)


def _normalised(factors: Monomial) -> Monomial:
    """A product in its standard form: sorted, with each atom once and exponentials merged."""
    powers: dict[Atom, int] = {}
    for atom, power in factors:
        powers[atom] = powers.get(atom, 0) + power
    exponentials = [atom for atom in powers if atom.function is anp.exp]
    if len(exponentials) > 1 or any(powers[atom] != 1 for atom in exponentials):
        # One exp of a sum costs less than a product of several.
        exponent = constant(0.0)
        for atom in exponentials:
            exponent += atom.arguments[0] * constant(powers[atom])
        if exponent.atoms or not exponent:
            powers = {atom: power for atom, power in powers.items() if atom not in exponentials}
            powers.update((atom, 1) for atom in call(anp.exp, exponent).atoms)
    reduced = ((atom, power % 2 if atom.is_sign else power) for atom, power in powers.items())
    return tuple(sorted(factor for factor in reduced if factor[1]))
