"""The bands of point estimates, against regression's closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sklearn_pigp import (
    DifferentialOperator,
    KennedyOHaganRegressor,
    ODERegressor,
    PhysicsInformedGPRegressor,
    SparsePIGPRegressor,
)
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import ByGroup, LogNormal, LogUniform, Normal, Uniform
from tests.support import no_warnings, noisy, warnings_of

AT, FLAT = np.array([0.5, 2.0, 3.5]), LogUniform(1e-4, 1e3)
PARABOLA = DifferentialOperator(
    "diff(y, t) = a + 2 * b * t",
    ["t"],
    dict.fromkeys("ab", Normal(0, 300)),
    conditions="y = 0 at t = 0",
)


def regression(design, y, new, level, with_noise=False):
    """Student's band, which is also the posterior's under flat priors."""
    weights, (squares,), *_ = np.linalg.lstsq(design, y)
    freedom, leverage = len(y) - design.shape[1], new @ np.linalg.inv(design.T @ design) @ new.T
    scale = np.sqrt(squares / freedom * (leverage.diagonal() + with_noise))
    return np.array(stats.t.interval(level, freedom, new @ weights, scale))


def powers(t):
    return np.column_stack([t, t**2])


@pytest.mark.parametrize("count", [5, 12, 50])
@pytest.mark.parametrize(
    "estimator", [ODERegressor, PhysicsInformedGPRegressor, SparsePIGPRegressor]
)
def test_bands_are_students_at_every_level(estimator, count):
    t = np.linspace(0.3, 4, count)
    y = noisy(2 * t - 0.4 * t**2, 0.2)
    model = estimator(PARABOLA, noise=FLAT).fit(t, y)
    for level, with_noise in ((0.5, False), (0.95, False), (0.95, True), (0.99, False)):
        found = np.array(model.predict_interval(AT, level, include_noise=with_noise))
        expected = regression(powers(t), y, powers(AT), level, with_noise)
        assert (np.abs(found - expected) < 0.03 * np.ptp(expected, axis=0)).all()
    mean, std = pickle.loads(pickle.dumps(model)).predict(AT, return_std=True)
    np.testing.assert_allclose(
        stats.norm.interval(0.95, mean, std), model.predict_interval(AT, 0.95), 1e-4
    )
    assert list(mean) == list(model.predict(AT))


@pytest.mark.parametrize("estimator", [ODERegressor, PhysicsInformedGPRegressor])
def test_each_groups_own_value_costs_the_noise_a_degree_of_freedom(estimator):
    X = pd.DataFrame({"t": np.tile([1.0, 2.5, 4.0], 6), "g": np.repeat(range(6), 3)})
    design = X.t.to_numpy()[:, None] * np.eye(6)[X.g]
    y = noisy(design @ np.arange(1, 7), 0.3)
    ramp = DifferentialOperator(
        "diff(y, t) = a", ["t"], {"a": ByGroup(Normal(0, 100))}, conditions="y = 0 at t = 0"
    )
    found = estimator(ramp, noise=FLAT, group_column="g").fit(X, y).predict_interval(X, 0.95)
    expected = regression(design, y, design, 0.95)
    assert (np.abs(found - expected) < 0.03 * np.ptp(expected, axis=0)).all()


def test_lognormal_bands_are_those_of_a_regression_on_the_logarithm():
    t, later = np.arange(10.0), np.array([0.0, 5, 20, 40])
    logs = noisy(16 - 1.2 * t, 0.5)
    decay = DifferentialOperator("diff(N, t) = -k * N", ["t"], {"k": LogUniform(0.01, 100)})
    model = ODERegressor(
        decay, likelihood="lognormal", noise=FLAT, initial={"N": LogUniform(1, 1e14)}
    )
    model.fit(t, np.exp(logs))
    for with_noise in (False, True):
        expected = regression(np.vander(t, 2), logs, np.vander(later, 2), 0.95, with_noise)
        found = np.log(model.predict_interval(later, 0.95, include_noise=with_noise))
        drawn = np.quantile(
            model.sample_y(later, 5000, include_noise=with_noise), [0.025, 0.975], axis=1
        )
        assert (
            np.abs([found - expected, np.log(drawn) - expected]) < 0.04 * np.ptp(expected, axis=0)
        ).all()


def test_laplaces_approximation_says_when_few_readings_make_it_too_narrow():
    def found(count):
        t = np.linspace(0.3, 4, count)
        return warnings_of(
            ODERegressor(PARABOLA, inference="laplace", random_state=0).fit, t, noisy(2 * t, 0.2)
        )

    assert "too narrow" in found(6)[0] and not found(30)


def test_a_simulators_band_carries_its_parameter():
    t = np.linspace(0.5, 4, 8)
    y = noisy(1.5 * t, 0.3)
    model = KennedyOHaganRegressor(
        lambda X, a: a * X[:, 0], {"a": Uniform(0, 3)}, discrepancy=None, noise=FLAT
    ).fit(t[:, None], y)
    expected = regression(t[:, None], y, AT[:, None], 0.95)
    np.testing.assert_allclose(
        np.ptp(model.predict_interval(AT[:, None], 0.95), axis=0), np.ptp(expected, axis=0), 0.1
    )


def test_a_gps_mle_stays_the_plug_in():
    t = np.linspace(0.3, 4, 12)
    model = PhysicsInformedGPRegressor(PARABOLA, inference="mle").fit(t, noisy(2 * t, 0.2))
    assert model.predict(AT, return_std=True)[1].max() < 1e-3


def test_a_lognormal_band_stays_small_where_the_curve_leaves_zero():
    laws = ["diff(gut, t) = delay(dose, lag) - 2 * gut", "diff(c, t) = 2 * gut - 0.2 * c"]
    start, lag = ["gut = 0 at t = 0", "c = 0 at t = 0"], {"lag": LogNormal(0.8, 0.3)}
    operator = DifferentialOperator(laws, ["t"], lag, conditions=start, signals={"dose": "impulse"})
    X = pd.DataFrame({"t": [0, 4, 6, 9], "dose": [10, None, None, None]})
    model = ODERegressor(operator, likelihood="lognormal", noise=0.2)
    low, high = model.fit(X, pd.Series([None, 5.8, 3.9, 2.2], name="c")).predict_interval(
        np.linspace(0, 9, 900)
    )
    assert low.min() == 0 and high.max() < 12


def test_a_band_stops_at_zero_only_if_the_equations_forbid_less():
    def lowest(loss):
        laws = [
            "diff(gut, t) = delay(dose, lag) - 2 * gut",
            f"diff(c, t) = 2 * gut - 0.2 * c{loss}",
        ]
        start = ["gut = 0 at t = 0", "c = 0 at t = 0"]
        operator = DifferentialOperator(
            laws, ["t"], {"lag": LogNormal(0.8, 0.3)}, conditions=start, signals={"dose": "impulse"}
        )
        X = pd.DataFrame({"t": [0, 4, 6, 9], "dose": [10, None, None, None]})
        with no_warnings():
            model = ODERegressor(operator, noise=1).fit(
                X, pd.Series([None, 5.8, 3.9, 2.2], name="c")
            )
        after = np.linspace(0, 2, 200)
        return model.predict_interval(after)[0].min(), model.sample_y(after, 50).min()

    assert lowest("") == (0, 0)
    assert max(lowest(" - 1e-9")) < -1


@pytest.mark.parametrize("groups", [None, "id"])
@pytest.mark.parametrize("discrepancy", [None, RBF(1.0, 0.2)])
def test_a_curve_with_nothing_to_learn_has_no_uncertainty_of_its_own(groups, discrepancy):
    X = pd.DataFrame({"t": np.linspace(0, 5, 20), "id": 1})
    operator = DifferentialOperator("diff(u, t) = -k * u", ["t"], {"k": 1.0})
    model = ODERegressor(operator, initial={"u": 1}, discrepancy=discrepancy, group_column=groups)
    model.fit(X, noisy(np.exp(-X.t.to_numpy()), 0.05))
    assert not model.predict(X, return_cov=True, component="physics")[1].any()
    np.testing.assert_allclose(model.sample_y(X, component="physics")[:, 0], np.exp(-X.t), 1e-5)
    std, covariance = model.predict(X, True)[1], model.predict(X, return_cov=True)[1]
    np.testing.assert_allclose(covariance.diagonal(), std**2)
    np.testing.assert_allclose(model.sample_y(X, 4000).std(axis=1), std, rtol=0.1, atol=1e-12)
