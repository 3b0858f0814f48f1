"""One change to a set of equations, and the operator that it gives."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._operators import DifferentialOperator
from .._operators.syntax import parse_value, tidy
from ..priors import LogNormal, Normal, Prior
from .equation_text import (
    EquationText,
    Term,
    as_factor,
    factors_of,
    product_key,
    products_in,
    with_factor,
    written,
)

# Stands in a term for its saturation constant, until that has a name or a value.
LEVEL = "{K}"


class Tuning:
    # A saturation may set in anywhere within a decade or so of the guess.
    level_width = 1.5
    # A substitute has no coefficient of its own, but a refit may move the old one so far.
    refitted_factor = 0.5, 2.0


class Amended(NamedTuple):
    """An amended operator.

    `coefficient` is an expression of parameters, which multiplies `term` on the right side.
    `changed` holds the positions of the equations that differ. `factor` and `level` name the new
    parameters, if there are any.
    """

    operator: DifferentialOperator
    term: str
    coefficient: str
    changed: tuple[int, ...]
    factor: str | None
    level: str | None


@dataclass(frozen=True, kw_only=True)
class Amendment:
    """A term that joins some equations, perhaps in the place of another; or a factor's substitute.

    Attributes
    ----------
    term
        The new term, or the new factor. It may hold `LEVEL`, for which `level` is the guess. If it
        is empty, a term is only dropped.
    joins
        The equations that it joins, by position, each with its sign there.
    drops
        The position of a term that it replaces in the first of those.
    substitutes
        For a substitute: the key of the products that take it, and the text of the old factor.
    new_fields
        The outputs that the term makes into fields.
    raises_order
        Whether it has a higher derivative than the equations do.
    sign
        The only sign of its coefficient under which a new state is stable; or 0 for either.
    scale
        The size of coefficient at which it would rival the present terms.
    weight
        Its prior probability, in proportion to the others'.
    """

    term: str
    joins: tuple[tuple[int, int], ...] = ()
    drops: int | None = None
    substitutes: tuple[Any, str] | None = None
    new_fields: tuple[str, ...] = ()
    raises_order: bool = False
    sign: int = 0
    level: float = 1.0
    scale: float = 1.0
    weight: float = 1.0

    @property
    def family(self) -> tuple[Any, ...]:
        """What is equal for the amendments that bring the same term to the same equations."""
        return self.term, self.joins, self.substitutes

    @property
    def model(self) -> tuple[Any, ...]:
        """What is equal for the amendments that give the same equations."""
        return self.family, self.drops

    @property
    def adds_state(self) -> bool:
        return bool(self.new_fields) or self.raises_order

    @property
    def only_joins(self) -> bool:
        """Whether a coefficient of zero would undo it."""
        return bool(self.joins) and self.drops is None and not self.adds_state

    @property
    def bounds(self) -> tuple[float, float]:
        """The coefficients of its `direction` that it can bring about."""
        if self.substitutes is not None:
            return (0.0, np.inf) if LEVEL in self.term else Tuning.refitted_factor
        return 0.0 if self.sign > 0 else -np.inf, 0.0 if self.sign < 0 else np.inf

    def direction(self, source: EquationText) -> tuple[tuple[int, str], ...]:
        """By equation, what it adds to the right side for a coefficient of 1, less any drop."""
        term = self.term.replace(LEVEL, repr(float(self.level)))
        if self.substitutes is None:
            return tuple((index, f"{sign} * ({term})") for index, sign in self.joins)
        new, found = self._parsed(source, term), []
        for index in range(len(source.texts)):
            for old in source.terms(index):
                text = written(with_factor(old.node, *self.substitutes, new))
                found += [(index, f"{old.sign} * ({text} - ({old.text}))")] * (text != old.text)
        return tuple(found)

    def applied(self, source: EquationText, taken: Iterable[str]) -> Amended:
        """Write the operator. New parameters avoid the names `taken`."""
        if not self.term and self.drops is not None:
            texts = {index: source.without(index, self.drops) for index, _ in self.joins}
            return Amended(source.edited(texts, {}), "", "", tuple(texts), None, None)
        parameters: dict[str, Prior] = {}
        term, level, factor = self.term, None, None
        if self.substitutes is None:
            factor = source.free_name("c", taken)
            parameters[factor] = Normal(0.0, self.scale).truncated(*self.bounds)
        if LEVEL in term:
            level = source.free_name("K", taken)
            term, parameters[level] = (
                term.replace(LEVEL, level),
                LogNormal(self.level, Tuning.level_width),
            )
        if factor is None:
            texts, term, coefficient = self._substituted(source, self._parsed(source, term))
        else:
            texts, coefficient = self._joined(source, f"{factor} * {as_factor(term)}"), factor
        operator = source.edited(texts, parameters, self.new_fields)
        return Amended(operator, term, coefficient, tuple(texts), factor, level)

    def _joined(self, source: EquationText, product: str) -> dict[int, str]:
        texts, product = {}, product.removesuffix(" * 1")
        for index, sign in self.joins:
            old = source.texts[index] if self.drops is None else source.without(index, self.drops)
            text = f"{old.strip()} {'+' if sign > 0 else '-'} {product}"
            texts[index] = text.replace("= 0 + ", "= ").replace("= 0 - ", "= -")
        return texts

    def _substituted(self, source: EquationText, new: ast.expr) -> tuple[dict[int, str], str, str]:
        """The changed equations, and the first changed product's varying and constant parts."""
        assert self.substitutes is not None
        texts, changed = {}, list[Term]()
        for index, sides in enumerate(source.sides):
            products = (product for term in source.terms(index) for product in products_in(term))
            if own := [each for each in products if product_key(each.node) == self.substitutes[0]]:
                swapped = (with_factor(side, *self.substitutes, new) for side in sides)
                texts[index], changed = " = ".join(map(written, swapped)), changed + own
        sign, above, below = factors_of(with_factor(changed[0].node, *self.substitutes, new))

        def part(varies: bool) -> str:
            tops = [as_factor(written(f)) for f in above if source.varies(f) == varies] or ["1"]
            bottoms = [as_factor(written(f)) for f in below if source.varies(f) == varies]
            return " / ".join([" * ".join(tops), *bottoms])

        return texts, part(True), f"{sign * changed[0].sign} * {part(False)}"

    @staticmethod
    def _parsed(source: EquationText, text: str) -> ast.expr:
        return parse_value(tidy(text), source.vocabulary)
