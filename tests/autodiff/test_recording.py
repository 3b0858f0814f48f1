import warnings

import autograd.numpy as anp
import numpy as np
import pytest
from autograd import elementwise_grad, grad
from autograd.core import primitive_vjps

from sklearn_pigp._autodiff import (
    Level,
    Program,
    constant,
    derivative,
    evaluate,
    record,
    symbol,
    unexpanded,
)
from sklearn_pigp._autodiff.verification import verify

X, A, B = symbol("x", Level.DATA), symbol("a", Level.PARAMETER), symbol("b", Level.PARAMETER)
POINTS = np.linspace(0.1, 1.7, 9)
FORMULAS = [
    lambda x, a, b: a**2 * anp.exp(-((x / b) ** 2) / 2),
    lambda x, a, b: anp.exp(-2 * anp.sin(np.pi * x / a) ** 2 / b**2) * anp.exp(-x),
    lambda x, a, b: (1 + x**2 / (2 * a)) ** -b,
    lambda x, a, b: anp.tanh(a * x) / (b + anp.sqrt(x)) + anp.log(a + b),
    lambda x, a, b: anp.where(x < a, x**3, b * anp.cos(x)),
    lambda x, a, b: anp.maximum(1 - x / (3 * a), 0) ** 5 * b,
    lambda x, a, b: x**b * anp.exp(a * x) / anp.exp(x * a),
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_recorded_derivatives_equal_nested_autograd(formula):
    expression, direct = record(formula, X, A, B), formula
    for _ in range(3):
        expression, direct = derivative(expression, "x"), elementwise_grad(direct)
        replayed = evaluate(expression, {"x": POINTS, "a": 0.8, "b": 1.3})
        np.testing.assert_allclose(replayed, direct(POINTS, 0.8, 1.3), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("formula", FORMULAS)
def test_program_gives_values_and_gradients_for_a_batch(formula):
    theta, weights = (
        np.array([[0.8, 1.3], [1.15, 0.6]]),
        np.random.default_rng(0).normal(size=(2, 9)),
    )
    program = Program(record(formula, X, A, B), ["a", "b"], ["a", "b"])
    run = program.replay(program.coefficients(theta), program.bind({"x": POINTS}))
    for row, weight, value, gradient in zip(
        theta, weights, run.value(), run.gradient(weights), strict=True
    ):
        np.testing.assert_allclose(value, formula(POINTS, *row))
        expected = grad(lambda p, w=weight: anp.sum(w * formula(POINTS, p[0], p[1])))(row)
        np.testing.assert_allclose(gradient, expected, atol=1e-12)


def test_eighth_derivative_of_a_gaussian_is_one_hermite_polynomial():
    expression = record(lambda x: anp.exp(-(x**2) / 2), X)
    for _ in range(8):
        expression = derivative(expression, "x")
    assert sorted(expression.terms.values()) == [-420, -28, 1, 105, 210]


def test_unexpanded_sum_keeps_its_digits():
    expression = record(lambda x: unexpanded(x - 1.7e9) ** 2, X)
    assert evaluate(expression, {"x": 1.7e9 + 0.5}) == 0.25


@pytest.mark.parametrize("formula", [lambda x: x if x > 0.5 else 0 * x, lambda x: anp.sum(x)])
def test_code_that_is_not_elementwise_is_refused(formula):
    with pytest.raises(ValueError):
        record(formula, X)


def test_numbers_beside_a_symbol_survive_the_summing_of_gradients():
    found = derivative(record(lambda x, a: x + a * anp.log(x) - 0.1 * x + x / 100, X, A), "x")
    np.testing.assert_allclose(evaluate(found, {"x": POINTS, "a": 0.8}), 0.91 + 0.8 / POINTS)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("factor", [2.0, 1.001, 0.0])
def test_a_wrong_derivative_fails_its_check(formula, factor):
    expression = record(formula, X, A, B)
    with pytest.raises(RuntimeError, match="failed its numerical check"):
        verify(expression, "x", derivative(expression, "x") * constant(factor))


def test_a_fault_in_autograd_is_caught_as_the_derivative_is_recorded(monkeypatch):
    monkeypatch.setitem(primitive_vjps, anp.arcsinh, lambda *_: lambda g: (g,))
    with pytest.raises(RuntimeError, match="failed its numerical check"):
        derivative(record(lambda x, a: a * anp.arcsinh(x), X, A), "x")


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: anp.log(1 + 1e-13 * x),
        lambda x: x + 1e-12 * anp.sin(1e12 * x),
        lambda x: anp.floor(1e9 * x),
        lambda x: anp.exp(-1e5 / x),
        lambda x: anp.sqrt(unexpanded(x - 273.15)),
        lambda x: anp.cos(anp.exp(anp.exp(x))),
        lambda x: anp.tanh(1e8 * unexpanded(x - 1.7e9)),
    ],
)
def test_awkward_numbers_do_not_fail_a_right_derivative(formula):
    found = evaluate(derivative(record(formula, X), "x"), {"x": np.float64(300.0)})
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(found, grad(formula)(300.0), rtol=1e-2, atol=1e-300)
