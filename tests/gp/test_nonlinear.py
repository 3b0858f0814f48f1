import pickle

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.integrate import solve_ivp
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from benchmarks import nonlinear_cases as cases
from sklearn_pigp import DifferentialOperator, ODERegressor, PhysicsInformedGPRegressor
from sklearn_pigp._autodiff import evaluate
from sklearn_pigp._gp import linearisation
from sklearn_pigp._operators import System
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import LogNormal, LogUniform, Pooled
from tests.support import assert_gradient_matches_differences, no_warnings, noisy


def recovers(case, tolerance, **settings):
    model, X, y, truth = case
    with no_warnings():
        model.set_params(**settings).fit(X, y)
    assert {name: model.params_[name] for name in truth} == pytest.approx(truth, rel=tolerance)
    return model


def logistic_curve(t, r=0.8):
    return 500 / (1 + 24 * np.exp(-r * t))


def logistic(r=None, **settings):
    parameters = {"r": r or LogUniform(0.05, 5), "K": LogUniform(50, 5000)}
    return DifferentialOperator("diff(N, t) = r * N * (1 - N / K)", ["t"], parameters, **settings)


def test_a_nonlinear_term_becomes_its_tangent():
    text = "f = k * sin(u) * diff(u, t)^2 + t * diff(u, t, 2) + exp(u) / k"
    form = System.of(DifferentialOperator(text, ["t"], {"k": 1.7})._equations()).outputs["f"]
    u, v, w = sympy.symbols("u v w")
    f, about = 1.7 * sympy.sin(u) * v**2 + 0.3 * w + sympy.exp(u) / 1.7, {u: 0.4, v: -1.2, w: 9}
    values = {"k": 1.7, "input 0": 0.3, "input 1": 0.4, "input 2": -1.2}
    slopes = [float(f.diff(each).subs(about)) for each in about]
    assert [evaluate(c, dict(values)) for _, c in form.terms] == pytest.approx(slopes)
    known = float(f.subs(about)) - np.dot(slopes, list(about.values()))
    assert evaluate(form.known, dict(values)) == pytest.approx(known)


@pytest.mark.parametrize(
    "conditions", [None, ["u = -sin(pi * x) at t = 0", "u = 0 at x = -1", "u = 0 at x = 1"]]
)
@pytest.mark.slow
def test_burgers_coefficients_are_found(conditions):
    inference = "map" if conditions else "laplace"
    model = recovers(
        cases.burgers(conditions=conditions), 0.05, inference=inference, random_state=0
    )
    X = cases.table(t=[0.2, 0.9], x=np.linspace(-0.9, 0.9, 9))
    np.testing.assert_allclose(model.predict(X), cases.burgers_solution(X.t, X.x), atol=0.02)


@pytest.mark.slow
def test_scratch_assay_agrees_with_the_method_of_lines(reference_ode):
    expected = reference_ode["scratch_assay"]["method_of_lines_with_a_free_initial_profile"]
    found = recovers(cases.scratch_assay(), 0.2).params_
    assert found["D"] == pytest.approx(expected["D"], rel=0.2)
    assert found["r"] == pytest.approx(expected["r"], rel=0.1)


def test_pendulum_in_large_swings_agrees_with_the_integrator():
    model, X, y, truth = cases.pendulum()
    with no_warnings():
        ours, theirs = (
            each.set_params(inference="laplace", random_state=0).fit(X, y).posterior_.summary()
            for each in (model, ODERegressor(model.operator))
        )
    for name in truth:
        assert abs(ours["mean"][name] - theirs["mean"][name]) < theirs["sd"][name]
        assert ours["sd"][name] == pytest.approx(theirs["sd"][name], rel=0.25)


def test_a_nonlinear_output_is_predicted_at_new_points_and_after_storing(estimator):
    model, X, y, truth = cases.stiffening_windkessel()
    model = recovers((estimator(model.operator), X, y, truth), 0.3)
    t = np.linspace(0.01, 0.99, 33)
    mean, std = model.predict(t, output="Q", return_std=True)
    assert np.all(np.abs(mean - cases.pulse(t).Q) < 3.5 * std) and std.max() < 12
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(model)).predict(t, output="Q"), mean, rtol=1e-7
    )
    assert_gradient_matches_differences(model)


def test_an_unmeasured_nonlinear_output_follows_the_field():
    operator = DifferentialOperator("power = v^2 / 50", ["t"])
    t = np.linspace(0, 6, 60)
    model = PhysicsInformedGPRegressor(operator).fit(
        t, pd.Series(noisy(5 * np.sin(t), 0.05), name="v")
    )
    (v, spread), (power, std) = (model.predict(t, True, output=name) for name in ("v", "power"))
    np.testing.assert_allclose(power, v**2 / 50, atol=1e-6)
    np.testing.assert_allclose(std, np.abs(v) / 25 * spread, atol=1e-6)


def test_a_hidden_field_in_a_nonlinear_system_is_recovered():
    t = np.linspace(0, 14, 29)
    S, sick = solve_ivp(
        lambda t, s: [-1.7 * s[0] * s[1] / 763, (1.7 * s[0] / 763 - 0.45) * s[1]],
        (0, 14),
        [760, 3],
        t_eval=t,
        rtol=1e-9,
    ).y
    laws = ["diff(S, t) = -beta * S * I / 763", "diff(I, t) = beta * S * I / 763 - gamma * I"]
    y, truth = pd.Series(noisy(sick, 4), name="I"), {"beta": 1.7, "gamma": 0.45}
    model = recovers(cases.case(laws, cases.table(t=t), y, truth, ["S + I = 763 at t = 0"]), 0.06)
    np.testing.assert_allclose(model.predict(t, output="S"), S, atol=20)


@pytest.mark.parametrize("part", ["discrepancy", "bias"])
def test_a_nonlinear_law_takes_a_discrepancy_or_a_bias(part):
    t = np.linspace(0, 12, 80)
    y = noisy(logistic_curve(t) + 12 * np.sin(3 * t), 2)
    with no_warnings():
        model = PhysicsInformedGPRegressor(logistic(), **{part: RBF()}).fit(t, y)
    assert (model.params_["r"], model.params_["K"]) == pytest.approx((0.8, 500), rel=0.06)
    np.testing.assert_allclose(model.predict(t, component=part), 12 * np.sin(3 * t), atol=8)


def test_a_given_nonlinear_output_drives_a_new_response():
    def inflow(t):
        return 2 + np.sin(t) * (1 + 0.5 * np.sin(t / 4))

    t = np.linspace(0, 30, 91)
    h = solve_ivp(
        lambda t, h: (inflow(t) - 1.2 * h**0.5) / 0.8, (0, 30), [2], t_eval=t, rtol=1e-9
    ).y[0]
    y = pd.DataFrame({"h": noisy(h, 0.02), "q": inflow(t)})
    tank = cases.case(
        "q = A * diff(h, t) + c * sqrt(h)", cases.table(t=t[:45]), y[:45], {"A": 0.8, "c": 1.2}
    )
    model = recovers(tank, 0.03, given=["q"], noise={"q": 1e-3})
    with no_warnings():
        response = model.predict(t[45:], output="h", condition_on=(t[45:], y.q[45:]))
    np.testing.assert_allclose(response, h[45:], atol=0.08)


def test_a_nonlinear_condition_holds():
    # A wall whose far face radiates: u = 1 + a x with −k a = (1 + a)⁴.
    X, slope = cases.table(x=np.linspace(0, 1, 15)), -0.3
    conditions = ["u = 1 at x = 0", "-k * diff(u, x) = u^4 at x = 1"]
    y = noisy(1 + slope * X.x.to_numpy(), 0.002)
    recovers(cases.case("diff(u, x, 2) = 0", X, y, {"k": 0.7**4 / 0.3}, conditions), 0.04)


def test_each_group_has_its_own_linearisation_and_a_new_one_gets_one():
    rates, t = np.array([0.6, 0.7, 0.8, 0.95, 1.1, 1.0]), np.linspace(0, 10, 15)
    X = cases.table(dish=range(6), t=t)
    y, old = noisy(logistic_curve(X.t, rates[X.dish]), 4), X.dish < 5
    operator = logistic(Pooled(LogNormal(1, 1)), conditions=["N = 20 at t = 0"])
    with no_warnings():
        model = PhysicsInformedGPRegressor(operator, group_column="dish").fit(X[old], y[old])
        early = ~old & (X.t < 4)
        learned = model.predict(X[~old], condition_on=(X[early], y[early]))
    np.testing.assert_allclose(model.group_params_["r"], rates[:5], rtol=0.02)
    np.testing.assert_allclose(learned, logistic_curve(t, 1.0), atol=12)
    stored = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(
        stored.predict(X[old]), logistic_curve(X.t, rates[X.dish])[old], atol=6
    )


def test_rounds_that_do_not_settle_warn(monkeypatch):
    monkeypatch.setattr(linearisation.Tuning, "max_rounds", 1)
    t = np.linspace(0, 1, 40)
    model = PhysicsInformedGPRegressor(DifferentialOperator("y = exp(u)", ["t"]))
    with pytest.warns(ConvergenceWarning, match="did not settle"):
        model.fit(t, pd.Series(noisy(np.exp(2 * np.sin(6 * t)), 0.05), name="y"))


def test_a_posterior_that_the_linearisation_distorts_warns():
    # Three readings near the plateau leave the curve's shape open.
    t, operator = np.array([0.0, 9.0, 10.0, 11.0]), logistic(conditions=["N = 20 at t = 0"])
    model = PhysicsInformedGPRegressor(operator, noise=15, inference="laplace", random_state=0)
    with pytest.warns(ConvergenceWarning) as caught:
        clone(model).fit(t, logistic_curve(t))
    assert any("Linearising at each draw" in str(each.message) for each in caught)
