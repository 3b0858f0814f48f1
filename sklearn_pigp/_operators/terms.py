"""Linear forms, Σ c(x, φ) ∂ᵃu plus a known term."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from .._autodiff import Expression, constant, derivative

Derivative = tuple[str, tuple[int, ...]]


@dataclass(frozen=True)
class LinearForm:
    """Coefficients by (process, order of derivative in each input), and a known term."""

    terms: tuple[tuple[Derivative, Expression], ...] = ()
    known: Expression = field(default_factory=lambda: constant(0.0))

    @classmethod
    def of(cls, process: str, n_inputs: int) -> LinearForm:
        return cls((((process, (0,) * n_inputs), constant(1.0)),))

    @classmethod
    def sum(cls, forms: Iterable[LinearForm]) -> LinearForm:
        terms: dict[Derivative, Expression] = {}
        known = constant(0.0)
        for form in forms:
            known += form.known
            for key, coefficient in form.terms:
                terms[key] = terms.get(key, constant(0.0)) + coefficient
        return cls(tuple((key, c) for key, c in sorted(terms.items()) if c), known)

    def times(self, factor: Expression) -> LinearForm:
        return LinearForm(tuple((key, c * factor) for key, c in self.terms), self.known * factor)

    def differentiated(self, index: int) -> LinearForm:
        """In the input at that position."""
        name = f"input {index}"
        raised = (
            ((process, tuple(n + (i == index) for i, n in enumerate(orders))), coefficient)
            for (process, orders), coefficient in self.terms
        )
        slopes = tuple((key, derivative(coefficient, name)) for key, coefficient in self.terms)
        return LinearForm.sum(
            [LinearForm(tuple(raised)), LinearForm(slopes, derivative(self.known, name))]
        )

    @property
    def expressions(self) -> list[Expression]:
        return [self.known, *(coefficient for _, coefficient in self.terms)]

    @property
    def symbols(self) -> frozenset[str]:
        return frozenset().union(*(expression.symbols for expression in self.expressions))

    @property
    def processes(self) -> list[str]:
        return list(dict.fromkeys(process for (process, _), _ in self.terms))
