"""Evaluate a program's coefficients: the factors that depend on parameters, and not on data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.types import Array
from .evaluation import evaluate_atom
from .expression import Expression


class CoefficientTable:
    """Many polynomials in the parameters, evaluated together in a few NumPy calls.

    Each distinct power of a parameter or of a function call is computed once. The powers are
    gathered and multiplied into monomials, and one matrix product sums the monomials into the
    `expressions`. `names` orders the columns of a parameter vector.
    """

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
        """Map `theta` of shape (batch, names) to values of shape (batch, expressions)."""
        atoms = theta.T
        if self._calls:
            values: dict[str, Any] = dict(zip(self._names, atoms, strict=True))
            atoms = np.vstack([atoms, *(evaluate_atom(atom, values) for atom in self._calls)])
        factors = atoms.take(self._sources, axis=0) ** self._powers
        return np.multiply.reduce(factors.take(self._factors, axis=0)).T @ self._weights
