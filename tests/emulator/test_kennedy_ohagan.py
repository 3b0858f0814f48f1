import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from sklearn.base import clone

from sklearn_pigp import KennedyOHaganRegressor
from sklearn_pigp.kernels import RBF, Matern
from sklearn_pigp.priors import LogUniform, Uniform
from tests.support import assert_gradient_matches_differences

X = pd.DataFrame({"t": np.tile(np.linspace(0, 6, 10), 3)})
PRIORS = {"rate": LogUniform(0.5, 2), "capacity": Uniform(6, 12), "start": 1.0}


def logistic(X, rate, capacity, start):
    return capacity / (1 + (capacity / start - 1) * np.exp(-rate * X["t"]))


Y = logistic(X, 1.1, 9.0, 1.0) + np.random.default_rng(0).normal(0, 0.15, len(X))


def test_without_a_discrepancy_it_agrees_with_least_squares_on_the_simulator_itself():
    model = KennedyOHaganRegressor(
        logistic, PRIORS, discrepancy=None, inference="laplace", random_state=0
    ).fit(X, Y)
    best, covariance = curve_fit(lambda _, *free: logistic(X, *free, 1.0), None, Y, [1, 9])
    summary, errors = (
        model.posterior_.summary().loc[["rate", "capacity"]],
        np.sqrt(covariance.diagonal()),
    )
    np.testing.assert_array_less(np.abs(summary["mean"] - best), errors)
    np.testing.assert_allclose(summary["sd"], errors, rtol=0.5)
    between = X[:9] + 0.3
    np.testing.assert_allclose(model.predict(between), logistic(between, 1.1, 9.0, 1.0), atol=0.15)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict(between), model.predict(between)
    )


def test_runs_form_a_latin_hypercube_and_settings_nest():
    runs = []

    def recording(X, **parameters):
        runs.append(parameters)
        return logistic(X, **parameters)

    model = clone(KennedyOHaganRegressor(recording, PRIORS, n_runs=8, n_restarts_optimizer=0))
    model.set_params(parameters__start=0.9, discrepancy__amplitude=0.1).fit(X, Y)
    assert [run["start"] for run in runs] == [0.9] * 8
    for name in ("rate", "capacity"):
        np.testing.assert_allclose(model.design_[name], [run[name] for run in runs])
        assert sorted((8 * PRIORS[name].to_scipy().cdf(model.design_[name])).astype(int)) == list(
            range(8)
        )
    assert model.params_["discrepancy.y.amplitude"] == 0.1


@pytest.mark.parametrize("kernel", [RBF(), Matern(nu=1.5)])
def test_gradient_agrees_with_finite_differences(kernel):
    model = KennedyOHaganRegressor(
        logistic, PRIORS, n_runs=5, kernel=kernel, n_restarts_optimizer=0
    )
    assert_gradient_matches_differences(model.fit(X, Y))


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (
            lambda X, **p: 1 / 0,
            r"raised ZeroDivisionError.* at rate=[\d.]+, capacity=[\d.]+, start=1",
        ),
        (lambda X, **p: np.nan * X["t"], r"NaN or infinity at rate=[\d.]+, capacity="),
        (lambda X, **p: [1.0], "one value for each of the 10 rows"),
    ],
)
def test_a_failed_run_is_reported_with_its_parameters(simulator, message):
    with pytest.raises(ValueError, match=message):
        KennedyOHaganRegressor(simulator, PRIORS).fit(X, Y)


def test_the_simulator_receives_datetimes_as_datetimes():
    times = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=6, freq="h")})
    model = KennedyOHaganRegressor(
        lambda X, a: a * X.t.dt.hour, {"a": Uniform(1, 3)}, n_runs=5, noise=0.01, discrepancy=None
    )
    assert model.fit(times, 2.2 * np.arange(6)).params_["a"] == pytest.approx(2.2, rel=0.01)
