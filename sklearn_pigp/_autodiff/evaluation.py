"""Compute an expression directly, term by term. `Program` is faster for repeated use."""

import operator
from functools import reduce
from typing import Any

from .expression import Atom, Expression


def evaluate(expression: Expression, values: dict[str, Any]) -> Any:
    """The value of an expression, given a number, array or autograd value for each symbol's name.

    The result of each function call is added to `values`, so a repeated call is computed once.
    """
    terms = []
    for monomial, coefficient in expression.terms.items():
        factors = [power_of(evaluate_atom(atom, values), power) for atom, power in monomial]
        if coefficient != 1 or not factors:
            factors.append(coefficient)
        terms.append(reduce(operator.mul, factors))
    return reduce(operator.add, terms) if terms else 0.0


def evaluate_atom(atom: Atom, values: dict[str, Any]) -> Any:
    """The value of a symbol or a function call, which is looked up in `values` or added to it."""
    if atom not in values and atom.function is not None:
        values[atom] = atom.function(*(evaluate(a, values) for a in atom.arguments))
    return values[atom]


def power_of(value: Any, power: int) -> Any:
    """Raise to a whole power, as a float, since NumPy refuses negative powers of integers."""
    return value if power == 1 else value ** float(power)
