"""Questions about how an expression is built."""

from collections.abc import Collection, Iterator

from .expression import Atom, Expression, constant
from .primitives import unexpanded

Linear = tuple[dict[str, Expression], Expression]


def linear_in(expression: Expression, names: Collection[str]) -> Linear | None:
    """Split an expression as Σ coefficient × symbol + rest, over the symbols in `names`.

    Returns the nonzero coefficients by name, and the rest. The result is None if the expression is
    not linear in those symbols, as it is written.
    """
    coefficients: dict[str, Expression] = {}
    rest, names = constant(0.0), expression.symbols.intersection(names)
    if not names:
        return {}, expression
    for monomial, number in expression.terms.items():
        involved = [factor for factor in monomial if not factor[0].symbols.isdisjoint(names)]
        factor = Expression({tuple(f for f in monomial if f not in involved): number})
        if not involved:
            rest += factor
            continue
        (atom, power), inner = involved[0], None
        if atom.function is None:
            inner = {str(atom): constant(1.0)}, constant(0.0)
        elif atom.function is unexpanded:
            inner = linear_in(atom.arguments[0], names)
        if inner is None or len(involved) > 1 or power != 1:
            return None
        rest += inner[1].whole() * factor
        for name, coefficient in inner[0].items():
            total = coefficients.get(name, constant(0.0))
            coefficients[name] = total + coefficient.whole() * factor
    return {name: c for name, c in coefficients.items() if c}, rest


def calls_in(*expressions: Expression) -> Iterator[Atom]:
    """Each distinct function call in the expressions, at any depth."""
    seen: set[Atom] = set()
    pending = list(expressions)
    while pending:
        for atom in pending.pop().atoms:
            if atom.function is not None and atom not in seen:
                seen.add(atom)
                pending += atom.arguments
                yield atom
