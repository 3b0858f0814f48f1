"""Compute an expression term by term."""

from __future__ import annotations

import operator
from functools import reduce
from typing import Any

from .expression import Atom, Expression


def evaluate(expression: Expression, values: dict[str, Any]) -> Any:
    """On arrays or under autograd. `values` gains the calls' results."""
    terms = []
    for monomial, coefficient in expression.terms.items():
        factors = [power_of(evaluate_atom(atom, values), power) for atom, power in monomial]
        if coefficient != 1 or not factors:
            factors.append(coefficient)
        terms.append(reduce(operator.mul, factors))
    return reduce(operator.add, terms) if terms else 0.0


def evaluate_atom(atom: Atom, values: dict[str, Any]) -> Any:
    if atom not in values and atom.function is not None:
        values[atom] = atom.function(*(evaluate(a, values) for a in atom.arguments))
    return values[atom]


def power_of(value: Any, power: int) -> Any:
    return value if power == 1 else value ** float(power)
