"""Evaluate an expression and its gradient, over many rows of data and many parameter vectors.

Each monomial splits into a part that varies with the parameters, a part that varies with the data,
and a *mixed* part such as exp(−r²/2ℓ²). Terms that share a mixed part are then one matrix product,
coefficients @ basis. The *coefficients* are the parameter parts, with a row for each member of a
batch of parameter vectors. The *basis* stacks the data parts, and can be kept from one evaluation
to the next.

A likelihood needs only the gradient of a weighted sum over the rows. The derivatives split in the
same way, so that gradient follows from a few *moments*: the sums over the rows of weight × mixed
part × data part. No array over the rows is formed for any one parameter.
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
# Below this power, repeated multiplication is several times faster than NumPy's general power.
_MULTIPLIED_POWER = 32


@dataclass(frozen=True)
class _Product:
    """The terms that share one mixed part: mixed × (coefficients[:, columns] @ basis)."""

    mixed: Monomial
    basis: tuple[Monomial, ...]
    columns: slice


@dataclass(frozen=True)
class Contraction:
    """Turns the moments of a replay into a gradient of shape (batch, names).

    The gradient is a sum of entries. Entry i multiplies the moment at `moments[i]` by the
    coefficient at `columns[i]`, and adds to the slope in the parameter that the one-hot row
    `names[i]` marks.
    """

    moments: Array
    columns: Array
    names: Array

    def __call__(self, coefficients: Array, moments: Array) -> Array:
        entries = moments.take(self.moments, axis=1) * coefficients.take(self.columns, axis=1)
        return entries @ self.names


class Program:
    """An expression prepared for evaluation on arrays, for batches of parameter vectors.

    To evaluate it, pass the results of `coefficients` and `bind` to `replay`.

    Parameters
    ----------
    names
        The parameters, in the order of a parameter vector's columns. Other symbols are data.
    learned
        The parameters in which the gradient is taken. It is zero in the others.
    slopes
        Further expressions, which `Replay.slope` evaluates row by row on request.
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
        self._may_have_cusp = any(f.name not in _SMOOTH for f in self._calls if f.function)
        self._table = CoefficientTable(self._coefficients, names)

    def bind(self, columns: Mapping[str, Array]) -> Bases:
        """Attach data: an array of the same length for each of `symbols`."""
        return Bases(columns)

    def coefficients(self, theta: Array) -> Array:
        """The factors that depend on parameters alone, for `theta` of shape (batch, names)."""
        return self._table(theta)

    def replay(self, coefficients: Array, bases: Bases) -> Replay:
        """Begin one evaluation. Nothing is computed until a value or a gradient is asked for."""
        return Replay(self, coefficients, bases)

    def _plan(self, expression: Expression) -> list[_Product]:
        """Write an expression as a sum of products, and register their coefficients and calls."""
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
        """List the moments that the partial derivatives need, and say how to combine them.

        The derivatives in different parameters share most of their moments.
        """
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
    """Computes the coefficients and the gradient of several programs in one step.

    The programs' coefficients lie end to end, and `starts` says where each program's begin.
    `gradient` takes their moments end to end too, and gives the sum of their gradients.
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
    """A program's data, as a cache that maps each basis to a matrix of shape (monomials, rows).

    A basis is a tuple of monomials in the data. Its matrix is built when it is first needed.
    """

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
        """Sum the basis with `coefficients` of shape (batch, monomials), giving (batch, rows)."""
        return coefficients @ self[basis] if len(basis) > 1 else coefficients * self[basis]

    def moments(self, weights: Array, basis: tuple[Monomial, ...]) -> Array:
        """Sum over the rows with `weights` of shape (batch, rows), giving (batch, monomials)."""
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
            if 1 < power < _MULTIPLIED_POWER:
                self._powers[atom, power] = self._power(atom, power - 1) * value
            else:
                self._powers[atom, power] = power_of(value, power)
        return self._powers[atom, power]


class StackedBases(Bases):
    """Data for several equally long sets of rows, laid end to end.

    Member i of a batch is evaluated on set i modulo `n_sets` only, so one replay serves all the
    sets.
    """

    def __init__(self, columns: Mapping[str, Array], n_sets: int) -> None:
        super().__init__(columns)
        self._n_sets = n_sets

    def combined(self, coefficients: Array, basis: tuple[Monomial, ...]) -> Array:
        by_set = coefficients.reshape(-1, self._n_sets, 1, len(basis))
        stacked = self._stacked(basis)
        sums = by_set @ stacked if len(basis) > 1 else by_set * stacked
        return sums.reshape(len(coefficients), -1)

    def moments(self, weights: Array, basis: tuple[Monomial, ...]) -> Array:
        by_set = weights.reshape(-1, self._n_sets, weights.shape[1], 1)
        return (self._stacked(basis) @ by_set).reshape(len(weights), -1)

    def _stacked(self, basis: tuple[Monomial, ...]) -> Array:
        """The matrix of a basis, with shape (sets, monomials, rows of one set)."""
        return self[basis].reshape(len(basis), self._n_sets, -1).swapaxes(0, 1)


class Replay:
    """One evaluation of a program, which keeps its mixed parts for the value and the gradient.

    Values have shape (batch, rows), or (batch, 1) if they do not depend on the data.
    """

    def __init__(self, program: Program, coefficients: Array, bases: Bases) -> None:
        self._program, self._coefficients, self._bases = program, coefficients, bases
        self._mixed: dict[Monomial, Array] = {}
        self._waves: dict[tuple[Expression, ...], tuple[Array, Array]] = {}

    def value(self) -> Array:
        """The value of the program's expression."""
        return self._sum(self._program._value)

    def slope(self, index: int) -> Array:
        """The value of one of the program's further `slopes`."""
        slope = self._sum(self._program._slopes[index])
        # At the tip of a cusp, the slopes on its two sides cancel.
        return np.where(np.isfinite(slope), slope, 0) if self._program._may_have_cusp else slope

    def gradient(self, weights: Array) -> Array:
        """The gradient in the parameters of Σ weights × value, summed over the rows.

        `weights` has shape (batch, rows), and the result has shape (batch, names).
        """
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
        """The weights times a mixed monomial, reusing and adding to the products in `known`."""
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
        """The value of a mixed monomial, built from shorter ones so that they are shared."""
        value = self._mixed.get(monomial)
        if value is None:
            atom, power = monomial[-1]
            if len(monomial) > 1:
                value = self._monomial(monomial[:-1]) * self._monomial(monomial[-1:])
            elif 1 < abs(power) < _MULTIPLIED_POWER:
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
            return self._sine_and_cosine(atom)[function is np.cos]
        arguments = [self._sum(plan) for plan in self._program._calls[atom]]
        if function is not np.exp:
            return np.asarray(function(*arguments), dtype=float)
        # Mixed values are fresh arrays, so this one can be overwritten.
        (exponent,) = arguments
        return np.exp(np.maximum(exponent, LOWEST_EXPONENT, out=exponent), out=exponent)

    def _sine_and_cosine(self, atom: Atom) -> tuple[Array, Array]:
        """The sine and cosine of the atom's argument, since derivatives need both.

        Both follow from the tangent of the half angle. NumPy vectorises the tangent on processors
        where it vectorises neither sine nor cosine.
        """
        if atom.arguments not in self._waves:
            tangent = np.tan(0.5 * self._sum(self._program._calls[atom][0]))
            doubled = 2 / (1 + tangent * tangent)
            self._waves[atom.arguments] = tangent * doubled, doubled - 1
        return self._waves[atom.arguments]


def _split(expression: Expression) -> dict[Monomial, dict[Monomial, Expression]]:
    """Group an expression's terms by their mixed part, and then by their data part.

    Each group's remaining factors involve only parameters, and sum to one coefficient.
    """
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
