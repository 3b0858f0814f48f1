"""Make a product zero wherever a step in it is zero, even if another factor is undefined there.

A user who writes step(t − 1) * sqrt(t − 1) means zero before t = 1, but in floating point 0 × NaN
is NaN. The steps of a product are its *gate*. While the gate is zero, each function in the product
that could fail gets a harmless argument in place of its own. The product is then zero, and so are
its derivatives, whichever code evaluates them. A choice by `where` is the sum of two such products.
"""

from .._autodiff.expression import Atom, Expression, Level, call, constant
from .._autodiff.primitives import where
from .functions import Trait, has_trait

# Every function is finite here.
_HARMLESS = constant(0.5)


def gated(product: Expression) -> Expression:
    """Make a product zero wherever its gate is zero, keeping every value that was defined.

    A sum, or a product without steps, is returned as it is.
    """
    if len(product.terms) != 1:
        return product
    ((monomial, coefficient),) = product.terms.items()
    gates = tuple((atom, 1) for atom, power in monomial if power > 0 and _is_gate(atom))
    if not gates:
        return product
    shield, result = _Shield(Expression({gates: 1.0})), constant(coefficient)
    for atom, power in monomial:
        is_gate = (atom, 1) in gates
        result *= atom.raised(power) if is_gate else shield.factor(atom, power)
    return result


def only_if(gate: Expression, value: Expression) -> Expression:
    """`value` where the `gate` is 1, and zero where it is 0, even if the value is undefined."""
    if gate.number is not None:
        return gate * value
    return gate.whole() * _Shield(gate.whole(), always=True).expression(value).whole()


def _is_gate(atom: Atom) -> bool:
    """Whether an atom is a step, or a sum made of steps and signs alone, such as 1 − step(x)."""
    if atom.function is None or atom.name != "unexpanded":
        return atom.function is not None and atom.name == "step"
    inner = atom.arguments[0].atoms
    return all(_is_gate(each) or (each.function and each.name == "sign") for each in inner)


class _Shield:
    """Rewrites the factors of one product so that they stay finite while its `gate` is zero.

    Unless it shields `always`, a gate that varies with the data leaves parameters' factors alone.
    """

    def __init__(self, gate: Expression, *, always: bool = False) -> None:
        self._gate, self._done = gate, dict[Atom, Expression]()
        self._level = Level.MIXED if always else gate.level | Level.DATA
        self._spares_parameters = gate.level & Level.DATA and not always

    def factor(self, atom: Atom, power: int) -> Expression:
        """A power of an atom, with every risky argument or divisor in it made harmless."""
        # What is undefined at all times is a fault in the parameters, and not the gate's concern.
        if self._spares_parameters and not atom.level & Level.DATA:
            return atom.raised(power)
        if atom not in self._done:
            self._done[atom] = self._call(atom) if atom.function else atom.raised()
        return (self._done[atom] if power > 0 else self._harmless(self._done[atom])) ** power

    def _call(self, atom: Atom) -> Expression:
        """A function call with its arguments shielded.

        The first argument is made harmless unless the function is finite everywhere, and so is the
        exponent of a power.
        """
        assert atom.function is not None
        first, *others = map(self.expression, atom.arguments)
        if atom.curve:
            # A table is finite everywhere, but a value beyond its ends would earn a warning.
            return call(atom.function, self._harmless(first, constant(atom.curve.knots[:2].mean())))
        is_safe = has_trait(atom, Trait.TOTAL)
        if atom.name == "power":
            others = [self._harmless(exponent) for exponent in others]
        return call(atom.function, first if is_safe else self._harmless(first), *others)

    def expression(self, expression: Expression) -> Expression:
        total = constant(0.0)
        for monomial, coefficient in expression.terms.items():
            term = constant(coefficient)
            for atom, power in monomial:
                term *= self.factor(atom, power)
            total += term
        return total

    def _harmless(self, value: Expression, safe: Expression = _HARMLESS) -> Expression:
        """An expression that is `value` where the gate is open, and a safe number elsewhere.

        A value is left alone if it has that form already, or varies with neither the data nor the
        gate.
        """
        is_shielded = any(
            atom.arguments[:1] == (self._gate,) and value == atom.raised() and atom.name == "where"
            for atom in value.atoms
        )
        if is_shielded or not value.level & self._level:
            return value
        return call(where, self._gate, value, safe)
