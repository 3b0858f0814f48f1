"""Each likelihood, through the estimator, against scipy.stats about a closed-form curve."""

import numpy as np
import pytest
from scipy import stats

from sklearn_pigp import DifferentialOperator, ODERegressor
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import LogUniform
from tests.support import assert_gradient_matches_differences, no_warnings

T = np.linspace(0, 5, 120)
MU = 60 * np.exp(-0.5 * T)
FAMILIES = {
    "normal": ({"u": 2.0}, lambda mu: stats.norm(mu, 2)),
    "lognormal": ({"u": 0.2}, lambda mu: stats.lognorm(0.2, scale=mu)),
    "combined": ({"u": 1.0, "u.relative": 0.1}, lambda mu: stats.norm(mu, np.hypot(1, 0.1 * mu))),
    "student": ({"u": 2.0}, lambda mu: stats.t(4, mu, 2)),
    "poisson": ({}, stats.poisson),
    "negative-binomial": ({"u": 0.25}, lambda mu: stats.nbinom(16, 16 / (16 + mu))),
}
each_family = pytest.mark.parametrize("family", FAMILIES)


def decay(k=0.5):
    return DifferentialOperator("diff(u, t) = -k * u", ["t"], {"k": k})


def readings(family):
    return FAMILIES[family][1](MU).rvs(random_state=0)


def fixed(family):
    model = ODERegressor(
        decay(), initial={"u": 60}, likelihood=family, noise=FAMILIES[family][0], rtol=1e-8
    )
    return model.fit(T, readings(family))


def log_density(distribution, y):
    return distribution.logpmf(y) if hasattr(distribution.dist, "pmf") else distribution.logpdf(y)


@each_family
def test_log_likelihood_is_scipys_in_all_and_by_reading(family):
    expected = log_density(FAMILIES[family][1](MU), readings(family))
    assert fixed(family).log_marginal_likelihood() == pytest.approx(expected.sum(), rel=1e-6)
    model = fixed(family).set_params(operator__parameters__k=LogUniform(0.4999999, 0.5000001))
    data = (
        model.set_params(inference="laplace", n_draws=2)
        .fit(T, readings(family))
        .posterior_.to_arviz()
    )
    np.testing.assert_allclose(data["log_likelihood"]["y"][0, 0], expected, atol=1e-3)


@each_family
def test_new_readings_follow_the_table(family):
    model, distribution = fixed(family), FAMILIES[family][1](MU[::40])
    mean, std = model.predict(T[::40], return_std=True, include_noise=True)
    np.testing.assert_allclose([mean, std], [distribution.mean(), distribution.std()], rtol=1e-5)
    interval = model.predict_interval(T[::40], 0.9, include_noise=True)
    np.testing.assert_allclose(interval, distribution.interval(0.9), rtol=1e-5)
    draws = model.sample_y(T[::40], 20_000, include_noise=True)
    np.testing.assert_allclose(draws.mean(axis=1), distribution.mean(), rtol=0.02)
    np.testing.assert_allclose(draws.std(axis=1), distribution.std(), rtol=0.06)
    np.testing.assert_allclose(model.predict(T[::40]), MU[::40], rtol=1e-6)


@each_family
def test_parameters_are_recovered_quietly_and_the_gradient_is_right(family):
    with no_warnings():
        model = ODERegressor(decay(LogUniform(0.01, 1)), likelihood=family).fit(T, readings(family))
    assert model.params_["k"] == pytest.approx(0.5, rel=0.1)
    noises = {name[6:]: value for name, value in model.params_.items() if name.startswith("noise")}
    assert noises == pytest.approx(FAMILIES[family][0], rel=0.35)
    assert_gradient_matches_differences(model, shift=0.003)


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_a_discrepancy_and_a_bias_are_a_gp_on_the_residuals(family):
    link = np.log if family == "lognormal" else np.asarray
    y, new = readings(family), np.array([0.3, 2.2, 6.0])
    settings = {"initial": {"u": 60}, "likelihood": family, "noise": 0.5, "rtol": 1e-8}
    model = ODERegressor(decay(), discrepancy=RBF(1.0, 0.7), bias=RBF(0.2, 0.3), **settings).fit(
        T, y
    )

    def kernel(left, length, amplitude):
        return amplitude**2 * np.exp(-(((left[:, None] - T) / length) ** 2) / 2)

    covariance = kernel(T, 1, 0.7) + kernel(T, 0.2, 0.3) + 0.25 * np.eye(len(T))
    expected = stats.multivariate_normal(link(MU), covariance).logpdf(link(y))
    expected -= np.log(y).sum() if family == "lognormal" else 0
    assert model.log_marginal_likelihood() == pytest.approx(expected, rel=1e-6)
    gain = np.linalg.solve(covariance, kernel(new, 1, 0.7).T).T
    mean, std = model.predict(new, return_std=True, component="discrepancy")
    np.testing.assert_allclose(mean, gain @ (link(y) - link(MU)), atol=1e-5)
    np.testing.assert_allclose(std**2, 0.49 - (gain * kernel(new, 1, 0.7)).sum(axis=1), atol=1e-6)
    np.testing.assert_allclose(
        link(model.predict(new)), link(60 * np.exp(-new / 2)) + mean, atol=1e-5
    )

    model.set_params(operator=decay(LogUniform(0.1, 1)), initial=None, noise=None, bias=None)
    assert_gradient_matches_differences(model.set_params(discrepancy=RBF()).fit(T, y), shift=0.003)


def test_student_discounts_what_normal_reports_as_an_outlier():
    y, model = readings("normal"), ODERegressor(decay(LogUniform(0.01, 1)))
    y[17] = -999
    with pytest.warns(UserWarning, match="row 17 .* reads -999"):
        model.fit(T, y)
    with no_warnings():
        model.set_params(likelihood="student").fit(T, y)
    assert model.params_["k"] == pytest.approx(0.5, rel=0.03)


@pytest.mark.parametrize(
    ("settings", "value", "message"),
    [
        ({"likelihood": "lognormal"}, 0, "Row 3 reads 0 .* positive"),
        ({"likelihood": "poisson"}, 2.5, "Row 3 reads 2.5 .* whole number"),
        ({"likelihood": "negative-binomial"}, -1, "Row 3 reads -1"),
        ({"likelihood": "gaussian"}, 1, "must be one of 'normal'"),
        ({"likelihood": "poisson", "noise": {"u": 1}}, 1, "has no noise"),
        ({"likelihood": "student", "discrepancy": RBF()}, 1, "needs the likelihood"),
        ({"noise": {"u.relative": 1}}, 1, "noise names 'u.relative'"),
    ],
)
def test_what_a_likelihood_cannot_take_is_named(settings, value, message):
    with pytest.raises(ValueError, match=message):
        ODERegressor(decay(), **settings).fit(range(5), [9, 5, 3, value, 1])
