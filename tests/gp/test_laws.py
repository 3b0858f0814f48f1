import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from benchmarks import cases
from sklearn_pigp import DifferentialOperator, ODERegressor, PhysicsInformedGPRegressor
from sklearn_pigp._gp.search.kernel_limits import floored
from sklearn_pigp.kernels import RBF, Matern
from sklearn_pigp.priors import LogUniform, Normal, Uniform
from tests.support import no_warnings


def fitted(case):
    model, X, y = case
    with no_warnings():
        return model.fit(X, y)


@pytest.mark.slow
def test_oscillators_frequency_is_found_from_a_wide_prior():
    errors = [abs(fitted(cases.oscillator(seed)).params_["omega"] / 2 - 1) for seed in range(20)]
    assert np.sum(np.array(errors) < 0.05) >= 18


def test_the_check_of_the_kernel_cannot_slip_between_the_collocation_points():
    model = fitted(cases.oscillator())
    problem, name = model._fit.problem, "kernel.length_scale"
    gap = np.ptp(cases.oscillator()[1]) / (model.n_collocation_["t"] - 1)
    theta = [problem.space.theta_of(model.params_ | {name: n * gap}) for n in (1, 3)]
    points = problem.space.coordinates(np.vstack(theta))
    below, above = problem.density()(points)[0] - floored(problem).density()(points)[0]
    assert below > 100 and above == pytest.approx(0, abs=1e-6)


def test_forecast_follows_the_solution_inside_the_domain_and_warns_outside():
    future = np.linspace(10, 14, 30)
    model = fitted(cases.oscillator(domain={"t": (0, 14)}))
    lower, upper = model.predict_interval(future, 0.99)
    assert np.all((lower < cases.oscillation(future)) & (cases.oscillation(future) < upper))
    # The law leaves only the parameters and the start uncertain, as it does for an integrator.
    integrated = ODERegressor(model.operator).fit(*cases.oscillator()[1:])
    expected = np.ptp(integrated.predict_interval(future, 0.99), axis=0)
    np.testing.assert_allclose(upper - lower, expected, rtol=0.1)
    with pytest.warns(UserWarning, match=r"domain=\{'t': \(0.0, 14.0\)\}"):
        fitted(cases.oscillator()).predict(future)


@pytest.mark.parametrize("kernel", [RBF(), Matern()], ids=repr)
@pytest.mark.parametrize("discrepancy", [False, True])
def test_heater_agrees_with_the_published_fit(reference, kernel, discrepancy):
    model, X, y = cases.heater(kernel, kernel if discrepancy else None)
    # RBF alone is too sure of a2: under a rougher kernel it moves by over twice its sd.
    is_too_smooth = isinstance(kernel, RBF) and not discrepancy
    with pytest.warns(UserWarning, match="kernel") if is_too_smooth else no_warnings():
        found = model.fit(X, y).params_
    assert found["K"] == pytest.approx(0.767, rel=0.03)
    assert found["a1"] == pytest.approx(167, rel=0.08)
    assert found["a2"] == pytest.approx(2620, rel=0.2)


@pytest.mark.slow
def test_angstrom_bar_gives_the_diffusivity(reference):
    assert 2.7e-5 < fitted(cases.angstrom_bar()).params_["D"] < 3.7e-5


@pytest.mark.parametrize("two_sided", [False, True])
def test_three_element_windkessel_recovers_r1(reference, two_sided):
    assert fitted(cases.three_element_windkessel(two_sided)).params_["R1"] == pytest.approx(
        0.05, abs=0.015
    )


def test_rates_and_the_hidden_compartment_are_recovered():
    model, t = fitted(cases.compartments()), np.linspace(0, 10, 40)
    assert (model.params_["ka"], model.params_["ke"]) == pytest.approx((1, 0.3), rel=0.05)
    np.testing.assert_allclose(
        model.predict(t, output="gut"), cases.compartment_truth(t)[0], atol=0.02
    )
    assert set(model.kernel_) == {"gut", "blood"} and "kernel.gut.amplitude" in model.params_


@pytest.mark.parametrize("case", [cases.oscillator, cases.compartments])
def test_doubling_the_collocation_points_barely_moves_the_estimates(case):
    model, X, y = case()
    found = model.fit(X, y).params_
    sd = (
        clone(model)
        .set_params(inference="laplace", random_state=0)
        .fit(X, y)
        .posterior_.summary()["sd"]
    )
    finer = model.set_params(n_collocation=2 * model.n_collocation_["t"]).fit(X, y).params_
    for name in model.operator.parameters:
        assert abs(finer[name] - found[name]) < sd[name] / 5


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.slow
def test_nuts_mixes_under_a_law():
    summary = fitted(cases.oscillator()).sample_posterior(random_state=0).summary()
    assert summary["r_hat"].max() <= 1.01
    assert abs(summary["mean"]["omega"] - 2) < 3 * summary["sd"]["omega"]


@pytest.mark.slow
def test_too_few_points_warn_and_auto_refines():
    model, t = cases.oscillator()[0], np.linspace(0, 10, 200)
    y = cases.oscillation(t, 19, 0.005) + np.random.default_rng(0).normal(0, 0.1, len(t))
    priors = {"omega": LogUniform(4, 60), "zeta": LogUniform(0.001, 0.1)}
    model = fitted((model.set_params(operator__parameters=priors), t, y))
    assert model.n_collocation_["t"] > 100
    assert (model.params_["omega"], model.params_["zeta"]) == (
        pytest.approx(19, rel=0.002),
        pytest.approx(0.005, rel=0.1),
    )
    model, X, y = cases.oscillator()
    with pytest.warns(ConvergenceWarning, match=r"between them.*n_collocation=\{'t': 16\}"):
        model.set_params(n_collocation=8, kernel=RBF(0.8)).fit(X, y)


def test_initial_dirichlet_and_robin_conditions_with_parameters_as_values():
    # u = A exp(−D k² t) sin(k x) meets u′ + h u = 0 at x = 1 when h = −k cot k.
    k, rng = 2.0, np.random.default_rng(0)
    X = pd.DataFrame({"t": rng.random(40), "x": rng.random(40)})
    y = 1.5 * np.exp(-0.3 * k**2 * X.t) * np.sin(k * X.x) + rng.normal(0, 0.01, 40)
    operator = DifferentialOperator(
        ["diff(u, t) = D * diff(u, x, 2)", "slope = diff(u, x)"],
        ["t", "x"],
        {"D": LogUniform(0.05, 2), "A": Uniform(0, 5), "h": LogUniform(0.2, 5)},
        conditions=["u = A * sin(2 * x) at t = 0", "u = 0 at x = 0", "slope + h * u = 0 at x = 1"],
    )
    model = fitted((PhysicsInformedGPRegressor(operator), X, y))
    assert [model.params_[name] for name in ("D", "A", "h")] == pytest.approx(
        [0.3, 1.5, -k / np.tan(k)], rel=0.1
    )
    assert model.predict([[0.5, 0.0]], output="slope") == pytest.approx(
        1.5 * k * np.exp(-0.6), rel=0.03
    )


def test_a_law_whose_rest_level_is_a_parameter_far_from_zero(estimator):
    t = np.linspace(0, 600, 40)
    y = 293 + 60 * np.exp(-t / 200) + np.random.default_rng(0).normal(0, 0.3, 40)
    parameters = {"tau": LogUniform(20, 2000), "room": Normal(280, 30)}
    model = fitted(
        (estimator(DifferentialOperator("tau * diff(T, t) = room - T", ["t"], parameters)), t, y)
    )
    assert (model.params_["tau"], model.params_["room"] - 273) == pytest.approx((200, 20), rel=0.05)


def test_a_fitted_model_predicts_and_scores_the_response_to_a_new_signal(estimator):
    def power(t):
        return 1 + np.sin(t) * (1 + np.sin(t / 5))

    t, rng = np.linspace(0, 30, 91), np.random.default_rng(0)
    truth = solve_ivp(lambda t, T: (2 * power(t) - T) / 1.5, (0, 30), [0.5], t_eval=t, rtol=1e-8).y[
        0
    ]
    y = pd.DataFrame({"T": truth + rng.normal(0, 0.03, 91), "Q": power(t)})
    operator = DifferentialOperator(
        "Q = (tau * diff(T, t) + T) / K",
        ["t"],
        {"tau": LogUniform(0.3, 9), "K": LogUniform(0.3, 9)},
    )
    model = estimator(operator, given=["Q"], noise={"Q": 1e-3}).fit(t[:45], y[:45])
    assert (model.params_["K"], model.params_["tau"]) == pytest.approx((2, 1.5), rel=0.03)
    with no_warnings():
        response = model.predict(t[45:], output="T", condition_on=(t[45:], y.Q[45:]))
    np.testing.assert_allclose(response, truth[45:], atol=0.1)
    assert model.score(t[45:], y[45:]) > 0.99
    with pytest.warns(UserWarning, match="disagree with the fitted"):
        model.predict(t[:5], condition_on=(t[:45], y.Q[:45] + 3))
    with pytest.warns(UserWarning, match="disagree with the fitted"):
        model.score(t[:45], y[:45] + 3)


@pytest.mark.parametrize(
    ("equations", "conditions", "named"),
    [
        (
            ["diff(u, t) = -k * u"],
            ["u = 1 at t = 0", "u = 2 at t = 0"],
            "'u = 1 at t = 0', 'u = 2 at t = 0'",
        ),
        (
            ["diff(u, t) = k", "diff(u, t) = k + 1"],
            [],
            r"'diff\(u, t\) = k', 'diff\(u, t\) = k \+ 1'",
        ),
        (
            ["diff(u, t) = -k * u"],
            ["u = 0 at t = 0", "diff(u, t) = 1 at t = 0"],
            "'u = 0 at t = 0'",
        ),
        (["k * diff(u, t) = 0"], ["u = 1 at t = 0", "u = 2 at t = 1"], "'u = 2 at t = 1'"),
    ],
)
def test_a_system_that_contradicts_itself_is_named(estimator, equations, conditions, named):
    operator = DifferentialOperator(equations, ["t"], {"k": Uniform(1, 2)}, conditions=conditions)
    t = np.linspace(0, 1, 12)
    with pytest.raises(ValueError, match=named) as caught:
        estimator(operator).fit(t, 1 + np.sin(t))
    assert "contradict" in str(caught.value)


def test_a_grid_that_cannot_fit_in_memory_or_has_no_room_is_refused(estimator):
    operator = DifferentialOperator("diff(u, t) = diff(u, x, 2)", ["t", "x"])
    with pytest.raises(ValueError, match=r"collocation grid.*GB of memory"):
        estimator(operator, n_collocation={"t": 10**5, "x": 10**5}).fit([[0, 0], [1, 1]], [0, 1])
    with pytest.raises(ValueError, match=r"x = 0.*domain="):
        estimator(operator).fit([[0, 0], [1, 0]], [0, 1])


def cooling(seed, domain=None):
    parameters = {"k": LogUniform(0.1, 5), "room": Uniform(0, 40)}
    t = np.linspace(0, 5, 25)
    y = 20 + 60 * np.exp(-0.7 * t) + np.random.default_rng(seed).normal(0, 0.5, len(t))
    return (
        DifferentialOperator("diff(T, t) = -k * (T - room)", ["t"], parameters, domain=domain),
        t,
        y,
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("inference", ["map", "mle"])
def test_a_fit_does_not_break_its_law_to_follow_noise(seed, inference):
    def solution(t, k, room, start):
        return room + start * np.exp(-k * t)

    operator, t, y = cooling(seed)
    model = fitted((PhysicsInformedGPRegressor(operator, inference=inference), t, y))
    best, covariance = curve_fit(solution, t, y, [1, 20, 50])
    mean, std = model.predict(t, return_std=True)
    assert model.params_["k"] == pytest.approx(best[0], abs=0.2 * np.sqrt(covariance[0, 0]))
    np.testing.assert_allclose(mean, solution(t, *best), atol=0.1)
    assert 0.1 < std[0] < 0.5


@pytest.mark.parametrize(
    ("domain", "message"), [((100, 106), "Widen `domain`"), ((0, 900), "Shorten `domain`")]
)
def test_a_domain_that_misses_or_dwarfs_the_readings_warns(domain, message):
    operator, t, y = cooling(0, {"t": domain})
    with pytest.warns(ConvergenceWarning, match=message):
        PhysicsInformedGPRegressor(operator, n_collocation=40).fit(t, y)


def test_a_singular_coefficient_is_named_with_its_place(estimator):
    operator = DifferentialOperator("diff(u, x, 2) + diff(u, x) / x = -1", ["x"])
    with pytest.raises(ValueError, match=r"diff\(u, x\) / x = -1' is not finite at x = 0"):
        estimator(operator).fit([0, 0.5, 1], [1, 0.9, 0.7])
