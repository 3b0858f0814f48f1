"""Random linear models of a Gaussian process, with their covariances from SymPy."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
import sympy as sp

from sklearn_pigp import DifferentialOperator
from sklearn_pigp.kernels import RBF, Matern, Periodic, RationalQuadratic
from tests.generators import pick

r, length, extra = sp.symbols("r length extra", positive=True)
t, x, a, b = sp.symbols("t x a b")
u = sp.Function("u")(t, x)


def _matern(nu):
    """Bessel's K of a half-integer order is e⁻ᶻ times a polynomial in 1 / z."""
    z = sp.Symbol("z", positive=True)
    bessel = (
        sp.sqrt(sp.pi / (2 * z))
        * sp.exp(-z)
        * sum(
            sp.factorial(nu - sp.S.Half + k)
            / sp.factorial(k)
            / sp.factorial(nu - sp.S.Half - k)
            / (2 * z) ** k
            for k in range(int(nu) + 1)
        )
    )
    profile = sp.expand(bessel * z**nu * 2 ** (1 - nu) / sp.gamma(nu))
    return profile.subs(z, sp.sqrt(2 * nu) * r / length)


PROFILES = {
    "rbf": lambda: sp.exp(-((r / length) ** 2) / 2),
    "rational": lambda: (1 + (r / length) ** 2 / (2 * extra)) ** -extra,
    "periodic": lambda: sp.exp(-2 * (sp.sin(sp.pi * r / extra) / length) ** 2),
    **{nu: functools.partial(_matern, sp.Rational(str(nu))) for nu in (1.5, 2.5, 3.5, 4.5)},
}
COEFFICIENTS = [
    "a",
    "b",
    "1 + a",
    "a * b",
    "1 / b",
    "2.5",
    "a * t + 0.1",
    "exp(-b * t)",
    "a + sin(t)",
]
IN_SPACE = ["x", "1 / (1 + a * x**2)", "b * (1 - x / 100) - 0.1"]


@functools.cache
def _slope(family, order):
    return sp.lambdify((r, length, extra), sp.diff(PROFILES[family](), r, order))


@dataclass(frozen=True)
class Factor:
    """A kernel with a unit amplitude, which is a product over the inputs."""

    family: object
    length: float
    extra: float

    def kernel(self, amplitude):
        if self.family == "rational":
            return RationalQuadratic(self.length, amplitude, self.extra)
        if self.family == "periodic":
            return Periodic(self.length, amplitude, self.extra)
        return (
            RBF(self.length, amplitude)
            if self.family == "rbf"
            else Matern(self.length, amplitude, self.family)
        )

    def slope(self, lags, order):
        return _slope(self.family, order)(np.abs(lags), self.length, self.extra) * np.sign(
            lags
        ) ** (order % 2)


@dataclass(frozen=True)
class Covariance:
    """A sum of amplitudes squared times products of one or two factors."""

    terms: list

    @classmethod
    def random(cls, rng, order, markov=False):
        def factor(*families):
            return Factor(pick(rng, *families), rng.uniform(0.6, 1.5), rng.uniform(0.7, 2))

        materns = [nu for nu in (1.5, 2.5, 3.5, 4.5) if nu > order]
        families = materns if markov else [*materns, "rbf", "rbf", "rational", "periodic"]
        terms = [(rng.uniform(0.5, 2), [factor(*families)]) for _ in range(pick(rng, 1, 1, 2))]
        if rng.random() < 0.2 and order < 2:
            terms[0][1].append(factor("periodic"))
        return cls(terms)

    def kernel(self):
        products = (
            math.prod((other.kernel(None) for other in others), start=first.kernel(amplitude))
            for amplitude, (first, *others) in self.terms
        )
        return functools.reduce(lambda left, right: left + right, products)

    def slope(self, lags, orders):
        """In the lags, whose last axis is the input. Leibniz's rule serves a product."""

        def along(factors, lag, order):
            first, *rest = factors
            if not rest:
                return first.slope(lag, order)
            parts = (first.slope(lag, k) * along(rest, lag, order - k) for k in range(order + 1))
            return sum(math.comb(order, k) * part for k, part in enumerate(parts))

        return sum(
            amplitude**2
            * math.prod(along(factors, lags[..., i], orders[i]) for i in range(lags.shape[-1]))
            for amplitude, factors in self.terms
        )


@dataclass(frozen=True)
class LinearModel:
    """The outputs u and f. `terms` has f's coefficient of each derivative, and `known` the rest."""

    text: str
    inputs: list
    terms: dict
    known: object

    @classmethod
    def random(cls, rng, n_inputs):
        options = COEFFICIENTS + IN_SPACE * (n_inputs - 1)
        steps = ["t", "t", "t, 2"] + ["x", "x, 2", "t, x"] * (n_inputs - 1)
        c, d, e = (f"({pick(rng, *options)})" for _ in range(3))
        step, first = pick(rng, *steps), pick(rng, *"tx"[:n_inputs])
        derivative = pick(
            rng,
            f"{c} * diff(u, {step})",
            f"diff({c} * u, {step})",
            f"diff({c} * diff(u, {first}), {first})",
        )
        text = f"{derivative} + {d} * u" + pick(rng, "", f" - {e}") + " + 0.01 * a * b * u"
        return cls(text, ["t", "x"][:n_inputs], *_expanded(text))

    @property
    def order(self):
        return max(map(max, self.terms))

    def operator(self, parameters):
        return DifferentialOperator(f"f = {self.text}", self.inputs, parameters)

    def _weights(self, X, values):
        arguments, is_f = (X.t, X.get("x", 0.0), values["a"], values["b"]), X.output == "f"
        weights = {orders: np.where(is_f, c(*arguments), 0.0) for orders, c in self.terms.items()}
        weights[0, 0] = np.where(is_f, weights[0, 0], 1.0)
        return weights, np.where(is_f, self.known(*arguments), 0.0)

    def mean(self, X, values, level):
        weights, known = self._weights(X, values)
        return level * weights[0, 0] + known

    def covariance(self, left, right, values, covariance):
        lags = left[self.inputs].to_numpy()[:, None] - right[self.inputs].to_numpy()
        pairs = itertools.product(*(self._weights(X, values)[0].items() for X in (left, right)))
        return sum(
            np.outer(c, d) * (-1) ** sum(q) * covariance.slope(lags, np.add(p, q).tolist())
            for (p, c), (q, d) in pairs
        )


@functools.cache
def _expanded(text):
    expression = sp.sympify(text, {"u": u, "diff": sp.diff})
    found = {(0, 0): u} | {
        (d.variables.count(t), d.variables.count(x)): d for d in expression.atoms(sp.Derivative)
    }
    marks = {term: sp.Dummy() for term in found.values()}
    plain = expression.xreplace(marks)

    def function(part):
        return sp.lambdify((t, x, a, b), part, "numpy")

    terms = {orders: function(sp.diff(plain, marks[term])) for orders, term in found.items()}
    return terms, function(plain.xreplace(dict.fromkeys(marks.values(), 0)))
