import pickle

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.special import erfc

from benchmarks import nonlinear_cases as cases
from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor
from sklearn_pigp.kernels import RBF, Matern
from sklearn_pigp.priors import LogUniform, Uniform
from tests.gp.test_nonlinear import recovers
from tests.support import assert_gradient_matches_differences, no_warnings, noisy, warnings_of


def test_conditions_may_disagree_at_a_corner():
    assert recovers(cases.cold_faced_slab(), 0.05).warp_ == {"t": "log"}


@pytest.mark.slow
def test_a_step_in_flux_and_a_hot_lid_are_ordinary():
    X = cases.table(t=np.linspace(10, 600, 15), x=[0.005, 0.02])
    depth = np.sqrt(4 * 1e-6 * X.t)
    rise = (
        2000 / 1.5 * (depth / np.pi**0.5 * np.exp(-((X.x / depth) ** 2)) - X.x * erfc(X.x / depth))
    )
    start = ["T = 293 at t = 0", "-k * diff(T, x) = 2000 at x = 0"]
    law, y = "diff(T, t) = a * diff(T, x, 2)", noisy(293 + rise.to_numpy(), 0.05)
    recovers(cases.case(law, X, y, {"a": 1e-6, "k": 1.5}, start), 0.06)

    X, n = cases.scattered(25, 0, x=(0.1, 0.9), y=(0.1, 0.85)), np.arange(1, 99, 2)[:, None]
    x, y = X.to_numpy().T
    u = (
        400 / (np.pi * n) * np.sin(n * np.pi * x) * np.sinh(n * np.pi * y) / np.sinh(n * np.pi)
    ).sum(0)
    sides = ["u = 0 at x = 0", "u = 0 at x = 1", "u = 0 at y = 0", "u = lid at y = 1"]
    recovers(
        cases.case("diff(u, x, 2) + diff(u, y, 2) = 0", X, noisy(u, 0.3), {"lid": 100}, sides), 0.03
    )


@pytest.mark.parametrize("second", ["u = 2 at x = 0", "u = 2 at x = 0, t = 0.5"])
def test_conditions_that_disagree_on_all_of_one_are_still_refused(second):
    model, X, y, _ = cases.cold_faced_slab()
    with pytest.raises(ValueError, match="contradict each other"):
        model.set_params(operator__conditions=["u = 0 at x = 0", second]).fit(X, y)


def test_a_pumped_well_is_fitted_on_log_scales_and_stored():
    model = recovers(cases.pumped_well(), 0.2)
    assert model.params_["T"] == pytest.approx(500, rel=0.05)
    assert model.warp_ == {"t": "log", "r": "log"}
    X = cases.table(t=[0.001, 0.3], r=[30.0, 60.0])
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(model)).predict(X), model.predict(X), rtol=1e-6
    )


def test_rates_two_hundred_times_apart_are_found_quietly(estimator):
    model, *data = cases.fast_and_slow()
    assert recovers((estimator(model.operator), *data), 0.08).warp_ == {"t": "log"}


def test_an_even_scale_is_kept_where_it_serves_or_a_length_scale_is_given():
    t = np.geomspace(0.01, 10, 30)
    operator = DifferentialOperator("diff(u, t) = -k * u", ["t"], {"k": LogUniform(0.03, 3)})
    y = noisy(np.exp(-0.3 * t), 0.01)
    assert not PhysicsInformedGPRegressor(operator).fit(t, y).warp_
    model, X, y, _ = cases.fast_and_slow()
    for settings in ({"warp": None, "kernel": None}, {"warp": "auto", "kernel": RBF(3.0)}):
        warnings_of(model.set_params(n_collocation=40, **settings).fit, X, y)
        assert not model.warp_


def test_a_warped_prior_has_the_covariance_of_the_chain_rule():
    operator = DifferentialOperator("f = t * diff(u, t, 2) + 3 * diff(u, t)", ["t"])
    model = PhysicsInformedGPRegressor(operator, RBF(0.7, 2), mean=0, noise=1e15, warp={"t": "log"})
    places = [1.0, 2.5, 40.0]
    found = model.fit(places, np.zeros(3)).predict(places, output="f", return_cov=True)[1]
    a, b = sympy.symbols("a b")
    kernel = 4 * sympy.exp(-((sympy.asinh(10 * a) - sympy.asinh(10 * b)) ** 2) / (2 * 0.7**2))
    for t in (a, b):
        kernel = t * kernel.diff(t, 2) + 3 * kernel.diff(t)
    np.testing.assert_allclose(
        found, [[float(kernel.subs({a: p, b: q})) for q in places] for p in places], rtol=1e-8
    )


@pytest.mark.parametrize(
    ("warp", "message"),
    [("log", "dict like"), ({"time": "log"}, "names 'time'"), ({"t": "sqrt"}, "'log'")],
)
def test_a_wrong_warp_is_named(warp, message):
    model, X, y, _ = cases.fast_and_slow()
    with pytest.raises(ValueError, match=message):
        model.set_params(warp=warp).fit(X, y)


@pytest.mark.slow
def test_a_noisy_sensor_gives_a_boundary_value():
    model = recovers(cases.soil(), 0.05)
    X = cases.table(t=np.linspace(5, 30, 9), x=[0.1])
    np.testing.assert_allclose(model.predict(X), cases.soil_temperature(X.t, X.x), atol=0.15)


def heated_room(kind):
    t = np.arange(0, 60.0)
    power = 1.0 * ((t >= 10) & (t < 35)) if kind == "hold" else 1 + np.sin(t / 4)
    fine = np.arange(0, 59.001, 0.001)
    drive = np.interp(fine, t, power) if kind == "linear" else power[fine.astype(int)]
    response = np.exp(-fine / 8) * np.cumsum(5 / 8 * drive * np.exp(fine / 8)) * 0.001
    X, y = pd.DataFrame({"t": t, "q": power}), noisy(response[::1000], 0.03)
    return cases.case("tau * diff(T, t) + T = K * q", X, y, {"tau": 8, "K": 5}, signals={"q": kind})


@pytest.mark.parametrize(
    ("kind", "kernel"), [("linear", RBF()), ("hold", RBF()), ("hold", Matern())]
)
def test_a_signal_drives_a_law(kind, kernel):
    assert_gradient_matches_differences(recovers(heated_room(kind), 0.04, kernel=kernel))


def test_later_values_of_a_signal_steer_a_forecast_and_changed_ones_warn(estimator):
    model, X, y, _ = heated_room("linear")
    model = estimator(model.operator.set_params(domain={"t": (0, 59)})).fit(X[:40], y[:40])
    with no_warnings():
        np.testing.assert_allclose(model.predict(X[40:]), y[40:], atol=0.2)
    with pytest.warns(UserWarning, match="known only up to"):
        model.predict(X[["t"]][50:])
    with pytest.warns(UserWarning, match="blends two experiments"):
        model.predict(X[:20].assign(q=3.0))


def test_a_signal_in_an_output_can_be_changed_for_a_prediction(estimator):
    t = np.linspace(0, 10, 80)
    X = pd.DataFrame({"t": t, "load": np.random.default_rng(1).integers(0, 2, 80)})
    operator = DifferentialOperator(
        "y = u + b * load", ["t"], {"b": Uniform(0, 5)}, signals=["load"]
    )
    model = estimator(operator).fit(X, pd.Series(noisy(np.sin(t) + 2 * X.load, 0.05), name="y"))
    np.testing.assert_allclose(model.predict(X.assign(load=1)), np.sin(t) + 2, atol=0.08)


@pytest.mark.parametrize(
    ("text", "kind"),
    [("diff(u, t) = q - k * u", "impulse"), ("diff(u, t) = delay(q, k) - u", "hold")],
)
def test_an_impulse_or_a_learned_delay_names_the_integrator(estimator, text, kind):
    operator = DifferentialOperator(text, ["t"], {"k": Uniform(0, 1)}, signals={"q": kind})
    with pytest.raises(ValueError, match="ODERegressor"):
        estimator(operator).fit([[0, 1], [1, 0]], [0, 1])


def test_a_wrong_equation_shows_as_misfit_and_does_not_bend_the_field():
    t = np.arange(60.0)
    operator = DifferentialOperator(
        "diff(T, t) = -0.1 * (T - room)", ["t"], {"room": Uniform(0, 60)}
    )
    y = noisy(20 + 60 * np.exp(-0.04 * t), 0.3)
    model = PhysicsInformedGPRegressor(operator).fit(t, y)
    design = np.column_stack([np.ones(60), np.exp(-0.1 * t)])
    np.testing.assert_allclose(model.predict(t), design @ np.linalg.lstsq(design, y)[0], atol=0.3)
    assert "misfit" in [finding.kind for finding in model.diagnose().findings]
