"""Solve symbolic equations for unknowns in which they are linear, by Gaussian elimination."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._autodiff import Expression, evaluate, linear_in, substitute
from .._operators.graph import derivatives_in


def eliminate(
    equations: Sequence[tuple[str, Expression]], unknowns: Sequence[str]
) -> tuple[dict[str, Expression], list[tuple[str, Expression]]]:
    """Solve equations, given as (text, residual), for unknowns by Gaussian elimination.

    Each round solves one equation for an unknown in which it is linear, and substitutes the result
    everywhere else. Returns the solved unknowns by symbol, and the equations that it could not use.
    """
    solved: dict[str, Expression] = {}
    left, ranks = dict(enumerate(equations)), {name: rank for rank, name in enumerate(unknowns)}
    # Where each symbol occurs, in equations by position and in solutions by name. With that, an
    # explicit system takes time in proportion to its size.
    uses: dict[str, set[Any]] = defaultdict(set)
    for position, (_, residual) in left.items():
        for name in residual.symbols:
            uses[name].add(position)
    while pivot := _pivot(left, ranks):
        position, name, value = pivot
        del left[position]
        users, replacement = uses.pop(name), {name: value.whole()}
        for key in users & solved.keys():
            solved[key] = substitute(solved[key], replacement)
        for key in users & left.keys():
            left[key] = left[key][0], substitute(left[key][1], replacement)
        solved[name] = value
        for other in value.symbols:
            uses[other] |= {name, *users}
    return solved, list(left.values())


def _pivot(
    equations: Mapping[int, tuple[str, Expression]], ranks: Mapping[str, int]
) -> tuple[int, str, Expression] | None:
    """Choose the next equation to solve: its position, the unknown, and that unknown's value.

    An equation with a lone unknown comes first, and then a divisor that no state can make zero.
    """
    options = []
    for position, (_, residual) in equations.items():
        present = sorted(filter(ranks.__contains__, residual.symbols), key=ranks.__getitem__)
        for rank, name in enumerate(present):
            by, rest = linear_in(residual, [name]) or ({}, residual)
            if name in by and not vanishes(by[name]):
                value = -(rest.whole() / by[name].whole())
                if len(present) == 1:
                    return position, name, value
                risk = bool(derivatives_in(by[name])), len(present), position, rank
                options.append((risk, (position, name, value)))
    return min(options)[1] if options else None


def vanishes(expression: Expression) -> bool:
    """Whether an expression is identically zero, judged by evaluating it at arbitrary values."""
    if len(expression.terms) == 1:
        ((monomial, _),) = expression.terms.items()
        sums = (a for a, n in monomial if n > 0 and a.name == "unexpanded" and a.function)
        return any(vanishes(atom.arguments[0]) for atom in sums)
    names, arbitrary = sorted(expression.symbols), np.array([0.31, 0.83, 1.7])
    values = {name: arbitrary + 0.37 * (i * 0.618 % 1) for i, name in enumerate(names)}
    with np.errstate(all="ignore"):
        terms = [evaluate(Expression({m: c}), values) for m, c in expression.terms.items()]
        return bool(np.all(np.abs(sum(terms)) <= 1e-10 * sum(map(np.abs, terms))))
