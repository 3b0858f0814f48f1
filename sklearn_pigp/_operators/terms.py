"""Linear forms: sums of derivatives of unknown functions, Σ c(x, φ) ∂ᵃu, plus a known term.

The coefficients c and the known term may vary with the inputs x and the parameters φ.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from .._autodiff import Expression, constant, derivative

# The name of a process, and the order of its derivative in each input.
Derivative = tuple[str, tuple[int, ...]]


@dataclass(frozen=True)
class LinearForm:
    """A linear combination of derivatives of processes, plus a known term.

    A process is a field or any other unknown function, such as a discrepancy. `terms` pairs each
    derivative with its coefficient.
    """

    terms: tuple[tuple[Derivative, Expression], ...] = ()
    known: Expression = field(default_factory=lambda: constant(0.0))

    @classmethod
    def of(cls, process: str, n_inputs: int) -> LinearForm:
        """The form that is just the value of one process."""
        return cls((((process, (0,) * n_inputs), constant(1.0)),))

    @classmethod
    def sum(cls, forms: Iterable[LinearForm]) -> LinearForm:
        """Add forms, collecting the coefficients of each derivative and dropping zeros."""
        terms: dict[Derivative, Expression] = {}
        known = constant(0.0)
        for form in forms:
            known += form.known
            for key, coefficient in form.terms:
                terms[key] = terms.get(key, constant(0.0)) + coefficient
        return cls(tuple((key, c) for key, c in sorted(terms.items()) if c), known)

    def times(self, factor: Expression) -> LinearForm:
        """The form multiplied by an expression that holds no process."""
        return LinearForm(tuple((key, c * factor) for key, c in self.terms), self.known * factor)

    def differentiated(self, index: int) -> LinearForm:
        """The derivative of the form in the input at `index`, by the product rule."""
        name = f"input {index}"
        raised = (
            ((process, tuple(n + (i == index) for i, n in enumerate(orders))), coefficient)
            for (process, orders), coefficient in self.terms
        )
        slopes = tuple((key, derivative(coefficient, name)) for key, coefficient in self.terms)
        known = derivative(self.known, name)
        return LinearForm.sum([LinearForm(tuple(raised)), LinearForm(slopes, known)])

    @property
    def expressions(self) -> list[Expression]:
        """The known term, and then each coefficient."""
        return [self.known, *(coefficient for _, coefficient in self.terms)]

    @property
    def symbols(self) -> frozenset[str]:
        """The names of the symbols in the known term and the coefficients."""
        return frozenset().union(*(expression.symbols for expression in self.expressions))

    @property
    def processes(self) -> list[str]:
        """The names of the processes in the terms, each once."""
        return list(dict.fromkeys(process for (process, _), _ in self.terms))
