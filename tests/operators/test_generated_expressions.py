"""Random equations against SymPy, through each of the three things that evaluate them."""

import functools

import numpy as np
import pytest
import sympy as sp

from sklearn_pigp import DifferentialOperator, ODERegressor
from sklearn_pigp._autodiff import Program, derivative, evaluate
from sklearn_pigp._operators.graph import derivatives_in
from sklearn_pigp._problem.queries import Query
from sklearn_pigp.priors import Normal
from tests.generators import generated
from tests.generators.expressions import FIELDS, Writer, a, b, shift, t, x

close = functools.partial(pytest.approx, rel=1e-7, abs=1e-7)


@functools.cache
def field_slope(index, orders):
    return sp.diff(list(FIELDS.values())[index], t, orders[0], x, orders[1])


@generated(200, times=10)
def test_text_means_what_sympy_makes_of_it_and_has_the_same_derivatives(rng):
    writer = Writer(rng)
    piece = writer.piece(int(rng.integers(2, 6)))
    # The second equation uses every name, and the first keeps a field whatever cancels.
    equations = [f"f = {piece.text} + w", "g = a * b * u * v"]
    operator = DifferentialOperator(equations, ["t", "x"], {"a": 1, "b": 1}, fields=[*FIELDS, "w"])
    f = operator._equations().outputs["f"]

    data = {"input 0": writer.at_point(t), "input 1": writer.at_point(x)}
    for name, (index, orders) in derivatives_in(f).items():
        data[name] = writer.at_point(field_slope(index, orders)) if index < 2 else 0.0
    theta = np.array([[writer.at_point(a), writer.at_point(b)]])
    values = {n: np.float64(v) for n, v in (data | {"a": theta[0, 0], "b": theta[0, 1]}).items()}
    slopes = [writer.at_point(sp.diff(piece.meaning, each)) for each in (a, b, shift)]

    with np.errstate(all="ignore"):
        assert evaluate(f, values) == close(piece.value), piece.text
        found = [evaluate(derivative(f, name), values) for name in ("a", "b", "field 0 0 0")]
        assert found == close(slopes), piece.text
        program = Program(f, ["a", "b"], ["a", "b"])
        run = program.replay(
            program.coefficients(theta), program.bind({n: np.array([v]) for n, v in data.items()})
        )
        assert run.value().item() == close(piece.value), piece.text
        assert run.gradient(np.ones((1, 1)))[0] == close(slopes[:2]), piece.text


@generated(60)
def test_the_integrators_own_derivatives_are_sympys(rng):
    writer = Writer(rng, calculus=False)
    piece, names = writer.piece(int(rng.integers(2, 6))), ["a", "b", "initial.u", "initial.v"]
    symbols = [a, b, *map(sp.Symbol, FIELDS)]
    equations = [f"f = {piece.text} + w", "diff(u, t) = a", "diff(v, t) = b", "diff(w, t) = w"]
    operator = DifferentialOperator(equations, ["t"], dict.fromkeys("ab", Normal(0, 1)))
    start = np.array([[writer.at_point(t)]])
    problem = ODERegressor(operator, initial={"w": 0})._unfitted(start)
    theta = problem.space.theta_of(dict(zip(names, map(writer.at_point, symbols), strict=True)))
    found = problem.forecaster.solve(theta, Query(start, np.array([3])), True)
    assert found.values.item() == close(piece.value), piece.text
    slopes = [writer.at_point(sp.diff(piece.meaning, each)) for each in symbols]
    assert found.slopes[0, 0] == close(slopes), piece.text
