"""Random equation text, built side by side with the SymPy expression that it means.

Each piece knows its value at one point. That keeps it inside its functions' domains, and says which
branch a jump or a kink is on, so that SymPy has only smooth expressions to differentiate.
"""

import math
from typing import NamedTuple

import sympy as sp

from tests.generators import pick

t, x, a, b, shift = sp.symbols("t x a b shift")
# The fields are particular functions, so SymPy's chain rule stands in for ours.
FIELDS = {
    "u": shift + sp.exp(t / 2 - x / 3) + t * x / 5,
    "v": sp.Rational(3, 2) - sp.sin(t + 2 * x / 3) / 2,
}
SUM, PRODUCT, POWER, ATOM = range(4)
# Each with the arguments at which it is well conditioned.
SMOOTH = {
    "sin": (sp.sin, lambda z: abs(z) < 30),
    "cos": (sp.cos, lambda z: abs(z) < 30),
    "tan": (sp.tan, lambda z: abs(z) < 30 and abs(math.cos(z)) > 0.1),
    "cot": (sp.cot, lambda z: abs(z) < 30 and abs(math.sin(z)) > 0.1),
    "asin": (sp.asin, lambda z: abs(z) < 0.95),
    "acos": (sp.acos, lambda z: abs(z) < 0.95),
    "atan": (sp.atan, lambda z: True),
    "sinh": (sp.sinh, lambda z: abs(z) < 5),
    "cosh": (sp.cosh, lambda z: abs(z) < 5),
    "tanh": (sp.tanh, lambda z: abs(z) < 10),
    "exp": (sp.exp, lambda z: abs(z) < 5),
    "erf": (sp.erf, lambda z: abs(z) < 5),
    "log": (sp.log, lambda z: z > 0.02),
    "log10": (lambda z: sp.log(z) / sp.log(10), lambda z: z > 0.02),
    "sqrt": (sp.sqrt, lambda z: z > 0.02),
}


class Piece(NamedTuple):
    """`derivatives` is how many more the language allows: none across a jump, one at a kink."""

    text: str
    binding: int
    meaning: sp.Expr
    value: float
    derivatives: int = 4

    def within(self, binding):
        return self.text if self.binding >= binding else f"({self.text})"


class Writer:
    """Without `calculus`, the fields are plain symbols and x does not appear."""

    def __init__(self, rng, calculus=True):
        self.rng, self.calculus = rng, calculus
        self.leaves = {"t": t, "a": a, "b": b} | (
            {"x": x, **FIELDS} if calculus else {name: sp.Symbol(name) for name in FIELDS}
        )
        symbols = [t, x, a, b, *map(sp.Symbol, FIELDS)]
        self.point = {s: sp.Float(rng.uniform(0.3, 2)) for s in symbols} | {shift: sp.Float(0)}

    def at_point(self, expression):
        return float(sp.sympify(expression).xreplace(self.point))

    def piece(self, depth):
        while True:
            makers = [self._sum] * 3 + [self._product] * 4 + [self._power, self._call, self._call]
            makers += [self._rough, self._switched] + [self._derivative] * 2 * self.calculus
            made = pick(self.rng, *makers)(depth - 1) if depth else self._leaf()
            if made is not None and abs(made.value) < 1e4:
                return made

    def _below(self, depth):
        return self.piece(int(self.rng.integers(max(depth - 2, 0), depth + 1)))

    def _made(self, text, binding, meaning, *parts, derivatives=4):
        allowed = min([derivatives, *(part.derivatives for part in parts)])
        return Piece(text, binding, sp.sympify(meaning), self.at_point(meaning), allowed)

    def _leaf(self):
        if self.rng.random() < 0.3:
            number = pick(self.rng, "1", "1", "2", "3", "0.5", "0.1", "100", "2.5e-1", "pi")
            return self._made(number, ATOM, sp.pi if number == "pi" else sp.Rational(number))
        name = pick(self.rng, *self.leaves, "u", "a")
        return self._made(name, ATOM, self.leaves[name])

    def _sum(self, depth):
        left, right, sign = self._below(depth), self._below(depth), pick(self.rng, 1, -1)
        if self.rng.random() < 0.15:
            text = f"-{left.within(PRODUCT)}"
            left = left._replace(text=text, binding=SUM, meaning=-left.meaning)
        text = f"{left.text} {'+' if sign > 0 else '-'} {right.within(PRODUCT)}"
        return self._made(text, SUM, left.meaning + sign * right.meaning, left, right)

    def _product(self, depth):
        left, right = self._below(depth), self._below(depth)
        divides = self.rng.random() < 0.4 and abs(right.value) > 0.02
        text = f"{left.within(PRODUCT)} {'/' if divides else '*'} {right.within(POWER)}"
        return self._made(
            text, PRODUCT, left.meaning * right.meaning ** (1 - 2 * divides), left, right
        )

    def _power(self, depth):
        base, exponent = self._below(depth), self.piece(min(depth, 1))
        if base.value < 0.05 or abs(exponent.value) > 4 or self.rng.random() < 0.5:
            number = pick(
                self.rng, "2", "3", "-1", "-2", *["0.5", "1.5", "-0.25"] * (base.value > 0)
            )
            exponent = self._made(number, ATOM, sp.Rational(number))
        if abs(base.value) < 0.05:
            return None
        text = f"{base.within(ATOM)}{pick(self.rng, '^', '**')}{exponent.within(ATOM)}"
        return self._made(text, POWER, base.meaning**exponent.meaning, base, exponent)

    def _call(self, depth):
        inner = self._below(depth)
        name = pick(self.rng, *(name for name, (_, fits) in SMOOTH.items() if fits(inner.value)))
        return self._made(f"{name}({inner.text})", ATOM, SMOOTH[name][0](inner.meaning), inner)

    def _rough(self, depth):
        p, q = self._below(depth), self._below(depth)
        ratio = p.value / q.value if abs(q.value) > 0.02 else 0.0
        to_whole = [abs(z - round(z)) for z in (p.value, ratio)]
        name, parts, distance, meaning, derivatives = pick(
            self.rng,
            ("abs", [p], abs(p.value), p.meaning * (1 if p.value > 0 else -1), 1),
            ("max", [p, q], abs(p.value - q.value), max(p, q, key=lambda z: z.value).meaning, 1),
            ("min", [p, q], abs(p.value - q.value), min(p, q, key=lambda z: z.value).meaning, 1),
            ("step", [p], abs(p.value), int(p.value > 0), 0),
            ("sign", [p], abs(p.value), 1 if p.value > 0 else -1, 0),
            ("floor", [p], to_whole[0], math.floor(p.value), 0),
            ("ceil", [p], to_whole[0], math.ceil(p.value), 0),
            ("mod", [p, q], to_whole[1], p.meaning - q.meaning * math.floor(ratio), 0),
        )
        text = f"{name}({', '.join(part.text for part in parts)})"
        return (
            self._made(text, ATOM, meaning, *parts, derivatives=derivatives)
            if distance > 1e-3
            else None
        )

    def _switched(self, depth):
        """A term that is undefined while its step is zero."""
        inner, name = self._below(depth), pick(self.rng, "sqrt", "log")
        # A constant that is undefined is refused as a typo, whatever multiplies it.
        if abs(inner.value) < 0.02 or not self.at_point(sp.diff(inner.meaning, t)):
            return None
        meaning = SMOOTH[name][0](inner.meaning) if inner.value > 0 else 0
        text = f"step({inner.text}) * {name}({inner.text})"
        return self._made(text, PRODUCT, meaning, inner, derivatives=0)

    def _derivative(self, depth):
        inner, along = self._below(min(depth, 2)), pick(self.rng, [t], [x], [t], [x, 2], [t, x])
        order = 1 + (len(along) > 1)
        if inner.derivatives < order:
            return None
        text = f"diff({inner.text}, {', '.join(map(str, along))})"
        left = inner.derivatives - order
        return self._made(text, ATOM, sp.diff(inner.meaning, *along), derivatives=left)
