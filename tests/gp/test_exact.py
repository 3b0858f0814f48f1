import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from sklearn_pigp import DifferentialOperator
from sklearn_pigp._processes.dense import gram
from sklearn_pigp.kernels import RBF, Matern, Periodic, RationalQuadratic
from sklearn_pigp.priors import Gamma, HalfNormal, LogNormal, Normal, Uniform
from tests.support import (
    GRID,
    Dense,
    assert_gradient_matches_differences,
    fixed_model,
    sine_data,
    sine_model,
)


def replicated():
    X, y = sine_data(n=8)
    rng = np.random.default_rng(1)
    rows = rng.integers(16, size=30)
    return X.iloc[rows], y[rows] + rng.normal(0, 0.1, 30), rng.uniform(0.5, 2, 30)


def test_collapsed_replicates_keep_the_likelihood_and_predictions(estimator):
    X, y, scale = replicated()
    model, dense = fixed_model(estimator).fit(X, y, scale), Dense(X, y, scale)
    assert model.log_marginal_likelihood() == pytest.approx(dense.log_density(), abs=0.01)
    for got, expected in zip(
        model.predict(X[:9], return_cov=True), dense.predict(X[:9]), strict=True
    ):
        np.testing.assert_allclose(got, expected, atol=1e-4)


def test_given_rows_are_conditioned_on_and_not_scored(estimator):
    X, y, scale = replicated()
    dense = Dense(X, y, scale)
    expected = dense.log_density() - dense.log_density((X.output == "f").to_numpy())
    model = fixed_model(estimator, given=["f"]).fit(X, y, scale)
    assert model.log_marginal_likelihood() == pytest.approx(expected, abs=1e-3)


def test_exact_readings_are_conditioned_on_but_zero_noise_is_scored(estimator):
    X, y = sine_data(n=5)
    scale = np.r_[np.ones(5), np.zeros(5)]
    dense = Dense(X, y, scale)
    exact = fixed_model(estimator).fit(X, y, scale)
    assert exact.log_marginal_likelihood() == pytest.approx(
        dense.log_density() - dense.log_density(slice(5, None)), abs=1e-3
    )
    np.testing.assert_allclose(exact.predict(X[5:]), y[5:], atol=1e-6)
    scored = fixed_model(noise={"u": 0.1, "f": 0}).fit(X, y)
    assert scored.log_marginal_likelihood() == pytest.approx(dense.log_density(), abs=1e-6)


def test_left_out_densities_equal_refits_without_each_reading(estimator):
    X, y, scale = replicated()
    order = np.argsort(X.output == "f", kind="stable")
    X, y, scale = X.iloc[order], y[order], scale[order]
    expected = []
    for index in range(len(y)):
        rest = np.arange(len(y)) != index
        (mean,), ((variance,),) = Dense(X[rest], y[rest], scale[rest]).predict(X[~rest])
        expected.append(norm(mean, np.sqrt(variance + (0.1 * scale[index]) ** 2)).logpdf(y[index]))
    model = fixed_model(estimator, inference="laplace", n_draws=4, n_chains=2).fit(X, y, scale)
    got = model.posterior_.to_arviz()["log_likelihood"]["y"].values
    np.testing.assert_allclose(got[1, 2], expected, atol=1e-3)


VARYING = DifferentialOperator(
    "f = u / R + C * exp(-k * t) * diff(u, t) + offset * sin(k * t)",
    ["t"],
    {"R": Gamma(4, 2), "C": LogNormal(0.5, 1), "k": Normal(0, 0.3), "offset": Uniform(-1, 1)},
)
LAW = DifferentialOperator(
    ["f = u / 2 + C * diff(u, t)", "diff(u, t, 2) = -w**2 * u"],
    ["t"],
    {"C": Uniform(0, 1), "w": Uniform(4, 9), "u0": Normal(0, 1)},
    conditions=["u = u0 at t = 0"],
)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {"kernel": RationalQuadratic(), "mean": "linear", "bias": {"f": Matern(nu=0.5)}},
        {
            "kernel": Periodic(period=Uniform(0.8, 1.2)) * Matern(),
            "discrepancy": Periodic(period="kernel.k1.period"),
        },
        {
            "operator": VARYING,
            "kernel": RBF(Normal(0.2, 0.2)) + Matern(nu=1.5),
            "noise": {"u": HalfNormal(1), "f": "noise.u"},
        },
        {"given": ["f"], "discrepancy": RBF()},
        {"operator": LAW, "kernel": Matern(nu=3.5), "n_collocation": 10},
    ],
)
def test_gradient_agrees_with_finite_differences(estimator, settings):
    X, y, scale = replicated()
    model = sine_model(estimator, n_restarts_optimizer=0, **settings)
    if "inducing" in model.get_params():
        model.set_params(inducing=5, optimize_inducing=False)
        assert_gradient_matches_differences(model.set_params(approximation="fitc").fit(X, y, scale))
        model.set_params(approximation="vfe")
    assert_gradient_matches_differences(model.fit(X, y, scale))


def test_tiled_evaluation_of_large_problems_equals_the_indexed_one(monkeypatch):
    X, y = sine_data(n=60)
    indexed = sine_model(operator=VARYING, given=["f"]).fit(X, y)
    monkeypatch.setattr(gram, "MAX_INDEXED_ORDER", 0)
    monkeypatch.setattr(gram, "TILE_ENTRIES", 500)
    tiled = sine_model(operator=VARYING, given=["f"], n_restarts_optimizer=0).fit(X, y)
    assert tiled.log_marginal_likelihood(indexed.params_) == pytest.approx(
        indexed.log_marginal_likelihood()
    )
    assert_gradient_matches_differences(tiled)


def test_a_failed_factorisation_rejects_that_point_alone(estimator):
    density = sine_model(estimator).fit(*sine_data())._fit.problem.density()
    u = np.zeros((4, 7))
    u[1], u[2, 2] = np.nan, 1e4
    values, gradients = density(u)
    assert list(np.isneginf(values)) == [False, True, True, False]
    assert np.isfinite(gradients).all()
    assert values[0] == pytest.approx(density(u[:1])[0][0])


def test_too_many_distinct_rows_point_to_the_sparse_estimator():
    t = np.arange(20_001.0)
    with pytest.raises(ValueError, match=r"20,001 distinct rows.*SparsePIGPRegressor"):
        sine_model().fit(pd.DataFrame({"t": t, "output": "u"}), np.sin(t))


def test_replicates_do_not_count_towards_the_limit():
    X, y = sine_data(n=10, noise=0)
    noise = np.random.default_rng(0).normal(0, 0.05, 30_000)
    model = sine_model().fit(pd.concat([X] * 1500), np.tile(y, 1500) + noise)
    assert model.params_["noise.u"] == pytest.approx(0.05, rel=0.03)
    np.testing.assert_allclose(
        model.predict(GRID, output="u"), np.sin(2 * np.pi * GRID.t), atol=0.005
    )
