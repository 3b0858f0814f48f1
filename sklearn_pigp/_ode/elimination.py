"""Solve symbolic equations for unknowns in which they are linear, by Gaussian elimination."""

from collections.abc import Sequence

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
    left = list(equations)
    while pivot := _pivot(left, unknowns):
        position, name, value = pivot
        del left[position]

        def put(into: Expression, name: str = name, value: Expression = value) -> Expression:
            return substitute(into, {name: value.whole()}) if name in into.symbols else into

        solved = {other: put(each) for other, each in solved.items()} | {name: value}
        left = [(text, put(residual)) for text, residual in left]
    return solved, left


def _pivot(
    equations: list[tuple[str, Expression]], unknowns: Sequence[str]
) -> tuple[int, str, Expression] | None:
    """Choose the next equation to solve: its position, the unknown, and that unknown's value.

    An equation with a lone unknown comes first, and then a divisor that no state can make zero.
    """
    options = []
    for position, (_, residual) in enumerate(equations):
        present = [name for name in unknowns if name in residual.symbols]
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
