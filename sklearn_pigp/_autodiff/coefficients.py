"""The part of a program's work that only the parameters enter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.types import Array
from .evaluation import evaluate_atom
from .expression import Expression

if TYPE_CHECKING:
    from .program import Program


class CoefficientTable:
    """Many polynomials in the parameters, evaluated together in a few NumPy calls."""

    def __init__(self, expressions: Sequence[Expression], names: Sequence[str]) -> None:
        monomials = {m: None for expression in expressions for m in expression.terms}
        factors = sorted({factor for monomial in monomials for factor in monomial})
        self._names = list(names)
        self._calls = sorted({atom for atom, _ in factors if atom.function is not None})
        columns = [*names, *self._calls]
        # The last factor, anything to the power 0, pads short monomials.
        self._sources = np.array([columns.index(atom) for atom, _ in factors] + [0])
        self._powers = np.array([power for _, power in factors] + [0], dtype=float)[:, None]
        position = {factor: index for index, factor in enumerate(factors)}
        width = max([1, *map(len, monomials)])
        self._factors = np.full((width, len(monomials)), len(factors))
        for index, monomial in enumerate(monomials):
            self._factors[: len(monomial), index] = [position[factor] for factor in monomial]
        row = {monomial: index for index, monomial in enumerate(monomials)}
        self._weights = np.zeros((len(monomials), len(expressions)))
        for index, expression in enumerate(expressions):
            for monomial, coefficient in expression.terms.items():
                self._weights[row[monomial], index] = coefficient

    def __call__(self, theta: Array) -> Array:
        atoms = theta.T
        if self._calls:
            values: dict[str, Any] = dict(zip(self._names, atoms, strict=True))
            atoms = np.vstack([atoms, *(evaluate_atom(atom, values) for atom in self._calls)])
        factors = atoms.take(self._sources, axis=0) ** self._powers
        return np.multiply.reduce(factors.take(self._factors, axis=0)).T @ self._weights


class JointPrograms:
    """The work on parameters alone, for several programs at once.

    Their coefficients lie end to end from `starts`, and their moments likewise.
    """

    def __init__(self, programs: Sequence[Program]) -> None:
        self.starts = np.cumsum([0, *(len(p._coefficients) for p in programs)])
        expressions = [each for p in programs for each in p._coefficients]
        self.coefficients = CoefficientTable(expressions, programs[0]._table._names)
        moments, columns, first = [], [], 0
        for program, start in zip(programs, self.starts, strict=False):
            moments.append(first + program._moment_of_entry)
            columns.append(start + np.arange(len(program._coefficients))[program._gradient_columns])
            first += sum(len(basis) for _, basis in program._moments)
        self._moments, self._columns = np.concatenate(moments), np.concatenate(columns)
        self._names = np.vstack([program._name_of_entry for program in programs])

    def gradient(self, coefficients: Array, moments: Array) -> Array:
        entries = moments.take(self._moments, axis=1) * coefficients.take(self._columns, axis=1)
        return entries @ self._names
