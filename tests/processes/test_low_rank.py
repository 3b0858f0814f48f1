"""The short cut for smooth kernels, against scikit-learn and SciPy."""

import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from benchmarks import cases
from sklearn_pigp import PhysicsInformedGPRegressor
from sklearn_pigp._processes.dense import low_rank
from sklearn_pigp.datasets import make_windkessel


def covariance(length, noise):
    rng = np.random.default_rng(0)
    t, units = rng.uniform(0, 10, 200), 10.0 ** rng.choice([-6, 4], 200)
    matrix = np.exp(-0.5 * ((t[:, None] - t) / length) ** 2) + noise * np.eye(200)
    return np.asfortranarray(matrix * np.outer(units, units)), noise * units**2, units, t


@pytest.mark.parametrize(
    ("length", "noise", "expected"), [(1, 0.01, True), (0.1, 0.01, False), (1, 1e-9, False)]
)
def test_only_a_smooth_and_noisy_covariance_takes_it(length, noise, expected):
    assert low_rank.has_low_rank(*covariance(length, noise)[:2]) == expected


@pytest.mark.parametrize("length", [0.05, 1, 100])
def test_it_is_the_gaussian_density_in_any_units(length):
    matrix, noise, units, t = covariance(length, 1e-3)
    plain = matrix / np.outer(units, units)
    value, alpha = low_rank.solve_low_rank(matrix, noise, np.sin(t) * units, True)
    expected = stats.multivariate_normal(cov=plain).logpdf(np.sin(t)) - np.log(units).sum()
    assert value - 100 * np.log(2 * np.pi) == pytest.approx(expected, rel=1e-9)
    exact = np.linalg.solve(plain, np.sin(t))
    np.testing.assert_allclose(alpha * units, exact, atol=1e-6)
    doubled = np.linalg.inv(plain) - np.outer(exact, exact)
    np.testing.assert_allclose(
        np.tril(matrix * np.outer(units, units)), np.tril(doubled), atol=1e-3
    )


def test_an_indefinite_process_is_not_cut_down_to_its_positive_part():
    matrix, noise, units, t = covariance(1, 0.1)
    matrix -= 1e-4 * np.outer(units * np.sin(9 * t), units * np.sin(9 * t))
    assert low_rank.solve_low_rank(matrix, noise, units, False) is None


def test_a_fit_reaches_scikit_learns_likelihood():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (200, 1))
    y = np.sin(X[:, 0]) + rng.normal(0, 0.2, 200)
    kernel = kernels.ConstantKernel() * kernels.RBF() + kernels.WhiteKernel()
    expected = GaussianProcessRegressor(kernel).fit(X, y).log_marginal_likelihood_value_
    model = PhysicsInformedGPRegressor(mean=0, inference="mle").fit(X, y)
    assert model.log_marginal_likelihood() == pytest.approx(expected, abs=1e-5)


def test_two_outputs_have_the_full_factors_value_and_gradient(monkeypatch):
    X, y = make_windkessel(200, 200, n_replicates=1, irregular=True, random_state=0)
    model = PhysicsInformedGPRegressor(
        cases.windkessel(), output_column="output", n_restarts_optimizer=0
    ).fit(X, y)
    problem, taken, solve = model._fit.problem, [], low_rank.solve_low_rank
    theta = problem.space.theta_of(model.params_) * [[1.1], [1.3]]
    monkeypatch.setattr(low_rank, "solve_low_rank", lambda *a: taken.append(1) or solve(*a))
    values, slopes = problem.log_likelihood(theta)
    monkeypatch.setattr(low_rank, "FEWEST_ROWS", 10**6)
    expected, exact = problem.log_likelihood(theta)
    assert len(taken) == 2
    assert values == pytest.approx(expected, rel=1e-10)
    assert slopes == pytest.approx(exact, rel=1e-6, abs=1e-6)
