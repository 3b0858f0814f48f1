import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor
from sklearn_pigp.kernels import RBF, Matern, Periodic, RationalQuadratic
from tests.support import prior_covariance

t, x, s, z = sp.symbols("t x s z", real=True)
POINTS = pd.DataFrame(
    {"t": [0.1, 0.5, 0.9] * 2, "x": [0.7, 0.2, 0.7] * 2, "output": list("uuufff")}
)
SYMBOLIC = [
    (RBF({"t": 0.6, "x": 0.9}, 2), 4 * sp.exp(-((t - s) ** 2) / 0.72 - (x - z) ** 2 / 1.62), 4),
    (
        Periodic(1.3, 1, 2, inputs=["t"]) * RBF(0.9, inputs=["x"]),
        sp.exp(-2 * sp.sin(sp.pi * (t - s) / 2) ** 2 / 1.69 - (x - z) ** 2 / 1.62),
        1,
    ),
    (
        RationalQuadratic(0.8, 1, 1.5) + RBF(1, 1),
        ((1 + (t - s) ** 2 / 1.92) * (1 + (x - z) ** 2 / 1.92)) ** -1.5
        + sp.exp(-((t - s) ** 2 + (x - z) ** 2) / 2),
        1,
    ),
]


def terms(highest):
    orders = st.tuples(st.integers(0, min(highest, 2)), st.integers(0, highest))
    coefficients = st.sampled_from(["1", "2.5", "t", "sin(x) + 2", "exp(-t * x)", "1 / (1 + x**2)"])
    return st.lists(
        st.tuples(coefficients, orders), min_size=1, max_size=2, unique_by=lambda term: term[1]
    )


def equation(chosen):
    def derivative(orders):
        steps = [f"{name}, {order}" for name, order in zip("tx", orders, strict=True) if order]
        return f"diff(u, {', '.join(steps)})" if steps else "u"

    return "f = " + " + ".join(f"({c}) * {derivative(orders)}" for c, orders in chosen)


def apply(chosen, expression, first, second):
    names = {"t": first, "x": second}
    return sum(
        sp.sympify(c, names) * sp.diff(expression, first, a, second, b) for c, (a, b) in chosen
    )


@pytest.mark.parametrize(("kernel", "formula", "highest"), SYMBOLIC)
@settings(max_examples=6)
@given(data=st.data())
def test_covariance_equals_sympys_on_generated_operators(kernel, formula, highest, data):
    chosen = data.draw(terms(highest))
    forms = [[("1", (0, 0))], chosen]
    at = POINTS.t[:3].to_numpy(), POINTS.x[:3].to_numpy()
    pairs = (at[0][:, None], at[1][:, None], *at)
    expected = np.block(
        [
            [
                sp.lambdify((t, x, s, z), apply(a, apply(b, formula, s, z), t, x))(*pairs)
                for b in forms
            ]
            for a in forms
        ]
    )
    got = prior_covariance(DifferentialOperator(equation(chosen), ["t", "x"]), kernel, POINTS)
    np.testing.assert_allclose(got, expected, rtol=1e-8, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_matern_derivatives_have_the_spectral_variance_at_zero_lag(order):
    nu, length = order + 0.5, 0.7
    # Moments of the spectral density, a Student t with 2ν degrees of freedom.
    expected = np.prod(
        [(2 * k - 1) * 2 * nu / (2 * nu - 2 * k) for k in range(1, order + 1)]
    ) / length ** (2 * order)
    operator = DifferentialOperator(f"f = diff(u, t, {order})", ["t"])
    assert prior_covariance(operator, Matern(length, 1, nu), POINTS)[3, 3] == pytest.approx(
        expected
    )


@given(
    terms(2),
    st.sampled_from([RBF(0.4, 1), Matern(0.4, 1), Periodic(1, 1, 0.7) * Matern(1, nu=3.5)]),
    st.integers(0, 99),
)
def test_covariances_are_positive_semi_definite(chosen, kernel, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"t": rng.random(14).round(1) + 0.1, "x": rng.random(14), "output": list("uf") * 7}
    )
    operator = DifferentialOperator(equation(chosen), ["t", "x"])
    prior = prior_covariance(operator, kernel, X)
    model = PhysicsInformedGPRegressor(operator, kernel, mean=0, noise=0.01, output_column="output")
    scale = np.sqrt(np.outer(prior.diagonal(), prior.diagonal()))
    for covariance in (prior, model.fit(X[:8], rng.random(8)).predict(X, return_cov=True)[1]):
        assert np.linalg.eigvalsh(covariance / scale).min() > -1e-9


def test_mean_is_the_operator_applied_to_a_linear_mean_plus_the_known_term():
    operator = DifferentialOperator("f = t * u + 3 * diff(u, t) + sin(t)", ["t"])
    times = np.linspace(1, 3, 9)
    model = PhysicsInformedGPRegressor(operator, RBF(1, 1e-6), mean="linear", noise=1e-3)
    model.fit(times, 5 + 2 * times)
    assert (model.params_["mean.u"], model.params_["mean.u.slope.t"]) == pytest.approx(
        (9, 2), rel=1e-5
    )
    expected = times * (5 + 2 * times) + 6 + np.sin(times)
    np.testing.assert_allclose(model.predict(times, output="f"), expected, rtol=1e-5)
