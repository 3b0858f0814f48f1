"""Replay an expression over many rows and parameter vectors, with its gradient.

Each monomial splits into a part that varies with the parameters, a part that varies with the
data, and a mixed part such as exp(−r²/2ℓ²). Terms that share a mixed part are then one matrix
product, coefficients @ basis, and the basis can be kept from one evaluation to the next.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.types import Array
from .coefficients import CoefficientTable
from .evaluation import evaluate_atom, power_of
from .expression import Atom, Expression, Level, Monomial
from .recording import derivative

# exp is ten times slower where it underflows, and e⁻³⁰⁰ is as good as zero.
LOWEST_EXPONENT = -300.0
# Functions whose slope is finite wherever their value is.
_SMOOTH = ("exp", "sin", "cos", "unexpanded")


@dataclass(frozen=True)
class _Product:
    """mixed × (coefficients[:, columns] @ basis)."""

    mixed: Monomial
    basis: tuple[Monomial, ...]
    columns: slice


@dataclass(frozen=True)
class Contraction:
    """Gives a gradient from the weighted sums, or moments, that a replay takes over the rows.

    Each entry multiplies one of the `moments` by the coefficient in one of the `columns`, and adds
    to the slope in the parameter that its row of `names` marks.
    """

    moments: Array
    columns: Array
    names: Array

    def __call__(self, coefficients: Array, moments: Array) -> Array:
        entries = moments.take(self.moments, axis=1) * coefficients.take(self.columns, axis=1)
        return entries @ self.names


class Program:
    """An expression compiled for batches of parameter vectors.

    `names` orders the columns of a parameter vector, and gradients are taken in `learned`.
    `slopes` are further expressions, evaluated row by row on request.
    """

    def __init__(
        self,
        expression: Expression,
        names: Sequence[str],
        learned: Sequence[str] = (),
        slopes: Sequence[Expression] = (),
    ) -> None:
        self.symbols = expression.symbols.union(*(s.symbols for s in slopes)) - set(names)
        self._coefficients: list[Expression] = []
        self._calls: dict[Atom, list[list[_Product]]] = {}
        self._value = self._plan(expression)
        self._slopes = [self._plan(slope) for slope in slopes]
        self.gradient = self._plan_gradient(expression, names, learned)
        self._may_have_cusp = any(
            f.function.__name__ not in _SMOOTH for f in self._calls if f.function
        )
        self._table = CoefficientTable(self._coefficients, names)

    def bind(self, columns: Mapping[str, Array]) -> Bases:
        """Attach data: an array of the same length for each of `symbols`."""
        return Bases(columns)

    def coefficients(self, theta: Array) -> Array:
        """The part of the work that no data enter, for `theta` of shape (batch, names)."""
        return self._table(theta)

    def replay(self, coefficients: Array, bases: Bases) -> Replay:
        return Replay(self, coefficients, bases)

    def _plan(self, expression: Expression) -> list[_Product]:
        products = []
        for mixed, by_data in _split(expression).items():
            self._plan_calls(mixed)
            start = len(self._coefficients)
            self._coefficients.extend(by_data.values())
            products.append(_Product(mixed, tuple(by_data), slice(start, len(self._coefficients))))
        return products

    def _plan_calls(self, mixed: Monomial) -> None:
        for atom, _ in mixed:
            if atom not in self._calls:
                self._calls[atom] = [self._plan(argument) for argument in atom.arguments]

    def _plan_gradient(
        self, expression: Expression, names: Sequence[str], learned: Sequence[str]
    ) -> Contraction:
        """A weighted sum of any partial derivative is a combination of a few shared moments."""
        entries = [
            (mixed, data, coefficient, names.index(name))
            for name in learned
            for mixed, by_data in _split(derivative(expression, name)).items()
            for data, coefficient in by_data.items()
        ]
        moments: dict[Monomial, dict[Monomial, None]] = {}
        for mixed, data, _, _ in entries:
            self._plan_calls(mixed)
            moments.setdefault(mixed, {})[data] = None
        self._moments = [(mixed, tuple(basis)) for mixed, basis in moments.items()]
        pairs = [(mixed, data) for mixed, basis in self._moments for data in basis]
        position = {pair: index for index, pair in enumerate(pairs)}
        first = len(self._coefficients)
        self._coefficients.extend(entry[2] for entry in entries)
        return Contraction(
            np.array([position[entry[:2]] for entry in entries], dtype=int),
            np.arange(first, len(self._coefficients)),
            np.eye(len(names))[[entry[3] for entry in entries]],
        )


class JointPrograms:
    """The work on parameters alone, for several programs at once.

    Their coefficients lie end to end from `starts`, and their moments likewise.
    """

    def __init__(self, programs: Sequence[Program]) -> None:
        self.starts = np.cumsum([0, *(len(p._coefficients) for p in programs)])
        expressions = [each for p in programs for each in p._coefficients]
        self.coefficients = CoefficientTable(expressions, programs[0]._table._names)
        firsts = np.cumsum([0, *(sum(len(basis) for _, basis in p._moments) for p in programs)])
        shifted = (
            (first + p.gradient.moments, start + p.gradient.columns, p.gradient.names)
            for p, first, start in zip(programs, firsts, self.starts, strict=False)
        )
        self.gradient = Contraction(*map(np.concatenate, zip(*shifted, strict=True)))


class Bases(dict[tuple[Monomial, ...], Array]):
    """Data monomials stacked as matrices, each built when first needed."""

    def __init__(self, columns: Mapping[str, Array]) -> None:
        self._atoms: dict[str, Any] = dict(columns)
        self._powers: dict[tuple[Atom, int], Array] = {}

    def __missing__(self, basis: tuple[Monomial, ...]) -> Array:
        rows = [self._monomial(monomial) for monomial in basis]
        if len(rows) == 1:
            matrix = rows[0][None]
        else:
            matrix = np.empty((len(rows), max(np.size(row) for row in rows)))
            for target, row in zip(matrix, rows, strict=True):
                target[:] = row
        self[basis] = matrix
        return matrix

    def combined(self, coefficients: Array, basis: tuple[Monomial, ...]) -> Array:
        """Each member's weighted sum of the monomials, row by row."""
        return coefficients @ self[basis] if len(basis) > 1 else coefficients * self[basis]

    def moments(self, weights: Array, basis: tuple[Monomial, ...]) -> Array:
        """Each member's weighted sum over the rows, monomial by monomial."""
        return weights @ self[basis].T

    def _monomial(self, monomial: Monomial) -> Any:
        product: Any = None
        for atom, power in monomial:
            factor = self._power(atom, power)
            product = factor if product is None else product * factor
        return 1.0 if product is None else product

    def _power(self, atom: Atom, power: int) -> Array:
        if (atom, power) not in self._powers:
            value = np.asarray(evaluate_atom(atom, self._atoms), dtype=float)
            # Multiplying up is several times faster than NumPy's general power.
            self._powers[atom, power] = (
                self._power(atom, power - 1) * value if 1 < power < 32 else power_of(value, power)
            )
        return self._powers[atom, power]


class StackedBases(Bases):
    """Data for several sets of rows, end to end. Members of a batch take the sets in turn."""

    def __init__(self, columns: Mapping[str, Array], n_sets: int) -> None:
        super().__init__(columns)
        self._n_sets = n_sets

    def combined(self, coefficients: Array, basis: tuple[Monomial, ...]) -> Array:
        by_set = coefficients.reshape(-1, self._n_sets, 1, len(basis))
        stacked = self._stacked(basis)
        return (by_set @ stacked if len(basis) > 1 else by_set * stacked).reshape(
            len(coefficients), -1
        )

    def moments(self, weights: Array, basis: tuple[Monomial, ...]) -> Array:
        by_set = weights.reshape(-1, self._n_sets, weights.shape[1], 1)
        return (self._stacked(basis) @ by_set).reshape(len(weights), -1)

    def _stacked(self, basis: tuple[Monomial, ...]) -> Array:
        return self[basis].reshape(len(basis), self._n_sets, -1).swapaxes(0, 1)


class Replay:
    """One evaluation. Results have shape (batch, rows), or (batch, 1) if no data enter."""

    def __init__(self, program: Program, coefficients: Array, bases: Bases) -> None:
        self._program, self._coefficients, self._bases = program, coefficients, bases
        self._mixed: dict[Monomial, Array] = {}
        self._waves: dict[tuple[Expression, ...], tuple[Array, Array]] = {}

    def value(self) -> Array:
        return self._sum(self._program._value)

    def slope(self, index: int) -> Array:
        slope = self._sum(self._program._slopes[index])
        # At the tip of a cusp, the slopes on its two sides cancel.
        return np.where(np.isfinite(slope), slope, 0) if self._program._may_have_cusp else slope

    def gradient(self, weights: Array) -> Array:
        """The gradient of Σ weights × value, of shape (batch, names)."""
        program = self._program
        moments = []
        weighted: dict[Monomial, Array] = {(): weights}
        for mixed, basis in program._moments:
            if basis != ((),):
                moments.append(self._bases.moments(self._weighted(mixed, weighted), basis))
            elif mixed:
                split = 0 if mixed in self._mixed else len(mixed) - 1
                parts = self._weighted(mixed[:split], weighted), self._monomial(mixed[split:])
                moments.append(np.vecdot(*parts)[:, None])
            else:
                moments.append(weights.sum(axis=1, keepdims=True))
        if not moments:
            return np.zeros((len(weights), program.gradient.names.shape[1]))
        joined = np.concatenate(moments, axis=1)
        if program._may_have_cusp and np.isnan(joined).any() and np.isfinite(weights).all():
            joined = self._moments_at_cusps(weights)
        return program.gradient(self._coefficients, joined)

    def _moments_at_cusps(self, weights: Array) -> Array:
        """The moments, with 0 × ∞ taken as 0.

        In exp(−√(r / ℓ)) the slope at r = 0 is infinite, but no ℓ moves r / ℓ away from 0.
        """
        moments = []
        for mixed, basis in self._program._moments:
            weighted = weights * self._monomial(mixed) if mixed else weights
            ones = np.ones((len(weights), 1))
            rows = (self._bases.combined(ones, (each,)) if each else ones for each in basis)
            moments += [np.nansum(weighted * row, axis=1) for row in rows]
        return np.column_stack(moments)

    def _weighted(self, mixed: Monomial, known: dict[Monomial, Array]) -> Array:
        """The weights times a monomial, in one product from what is at hand."""
        if mixed not in known:
            split = 0 if mixed in self._mixed else len(mixed) - 1
            known[mixed] = self._weighted(mixed[:split], known) * self._monomial(mixed[split:])
        return known[mixed]

    def _sum(self, products: list[_Product]) -> Array:
        total = None
        for product in products:
            term = self._coefficients[:, product.columns]
            if product.basis != ((),):
                term = self._bases.combined(term, product.basis)
            if product.mixed:
                # A term with data in it is a fresh array, which can take the result.
                fresh = term if product.basis != ((),) else None
                term = np.multiply(term, self._monomial(product.mixed), out=fresh)
            total = term if total is None else total + term
        return np.zeros((len(self._coefficients), 1)) if total is None else total

    def _monomial(self, monomial: Monomial) -> Array:
        value = self._mixed.get(monomial)
        if value is None:
            atom, power = monomial[-1]
            if len(monomial) > 1:
                value = self._monomial(monomial[:-1]) * self._monomial(monomial[-1:])
            elif 1 < abs(power) < 32:
                step = 1 if power > 0 else -1
                value = self._monomial(((atom, power - step),)) * self._monomial(((atom, step),))
            elif power != 1:
                value = power_of(self._monomial(((atom, 1),)), power)
            else:
                value = self._call(atom)
            self._mixed[monomial] = value
        return value

    def _call(self, atom: Atom) -> Array:
        function = atom.function.fun  # type: ignore[union-attr]
        if function in (np.sin, np.cos):
            return self._wave(atom)[function is np.cos]
        arguments = [self._sum(plan) for plan in self._program._calls[atom]]
        if function is not np.exp:
            return np.asarray(function(*arguments), dtype=float)
        # Mixed values are fresh arrays, so this one can be overwritten.
        (exponent,) = arguments
        return np.exp(np.maximum(exponent, LOWEST_EXPONENT, out=exponent), out=exponent)

    def _wave(self, atom: Atom) -> tuple[Array, Array]:
        """The sine and cosine of the atom's argument; derivatives need both.

        One tangent gives the two, and NumPy vectorises it on processors where it does neither.
        """
        if atom.arguments not in self._waves:
            tangent = np.tan(0.5 * self._sum(self._program._calls[atom][0]))
            doubled = 2 / (1 + tangent * tangent)
            self._waves[atom.arguments] = tangent * doubled, doubled - 1
        return self._waves[atom.arguments]


def _split(expression: Expression) -> dict[Monomial, dict[Monomial, Expression]]:
    """Group terms by mixed part, then by data part; what is left involves parameters only."""
    groups: dict[Monomial, dict[Monomial, dict[Monomial, float]]] = {}
    for monomial, coefficient in sorted(expression.terms.items()):
        mixed, data, parameters = (
            tuple(factor for factor in monomial if factor[0].level == level)
            for level in (Level.MIXED, Level.DATA, Level.PARAMETER)
        )
        groups.setdefault(mixed, {}).setdefault(data, {})[parameters] = coefficient
    return {
        mixed: {data: Expression(terms) for data, terms in sorted(by_data.items())}
        for mixed, by_data in groups.items()
    }
