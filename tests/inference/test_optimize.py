import numpy as np
import pytest
from scipy import optimize, special, stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from benchmarks import cases
from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor
from sklearn_pigp._inference.laplace import laplace
from sklearn_pigp._inference.optimize import polish
from sklearn_pigp.kernels import Periodic
from sklearn_pigp.priors import HalfNormal, LogUniform, Normal, Uniform
from tests.support import fixed_model, sine_data, sine_operator


def test_mle_gives_the_papers_pi_opt_row(reference):
    model, X, y = cases.long_case("table1.csv", cases.windkessel(), inference="mle")
    found = model.fit(X, y).params_
    assert [found[name] for name in ("R", "C", "noise.P", "noise.Q")] == pytest.approx(
        [0.93, 0.96, 7.89, 8.35], abs=0.005
    )


@pytest.mark.parametrize(
    ("prior", "value", "log_jacobian"),
    [
        (Uniform(1, 9), lambda u: 1 + 8 * special.expit(u), lambda x: np.log((x - 1) * (9 - x))),
        (
            LogUniform(1, 9),
            lambda u: 9 ** special.expit(u),
            lambda x: np.log(x * np.log(x) * np.log(9 / x)),
        ),
        (HalfNormal(2), np.exp, np.log),
        (Normal(3, 1), lambda u: u + 3, lambda x: 0),
    ],
)
def test_map_is_the_mode_in_the_documented_coordinates(prior, value, log_jacobian):
    model = fixed_model(operator=sine_operator(prior, 0.5), noise=1.0).fit(*sine_data(n=5))

    def objective(u):
        R = value(u)
        return (
            -model.log_marginal_likelihood({"R": R}) - prior.to_scipy().logpdf(R) - log_jacobian(R)
        )

    best = optimize.minimize_scalar(objective, bounds=(-2.5, 2.5), options={"xatol": 1e-8})
    assert model.params_["R"] == pytest.approx(value(best.x), rel=1e-4)


def test_mle_stays_inside_the_support():
    model = fixed_model(operator=sine_operator(2.0, Uniform(0.05, 0.3)), inference="mle").fit(
        *sine_data()
    )
    assert 0.2999 < model.params_["C"] <= 0.3


def test_optimiser_steps_back_from_points_where_the_density_fails():
    def density(u, gradient=True):
        values = np.where(u[:, 0] < 0.31, -50 * (u[:, 0] - 0.3) ** 2, -np.inf)
        return values, -100 * (u - 0.3)

    assert polish(density, np.zeros(1)).point == pytest.approx([0.3], abs=1e-5)


def test_laplace_recovers_a_badly_scaled_gaussian():
    covariance = np.array([[1e-8, 5e-5], [5e-5, 1.0]])
    target = stats.multivariate_normal(cov=covariance)
    root = laplace(lambda u: (target.logpdf(u), -u @ np.linalg.inv(covariance)), np.zeros(2)).root
    np.testing.assert_allclose(root @ root.T, covariance, rtol=1e-5)


@pytest.mark.parametrize("period", [0.37, 1.9])
def test_an_unknown_period_is_found_without_help(period):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 10, 120)
    y = np.exp(np.sin(2 * np.pi * t / period)) + rng.normal(0, 0.1, len(t))
    model = PhysicsInformedGPRegressor(kernel=Periodic()).fit(t[:, None], y)
    assert model.params_["kernel.period"] == pytest.approx(period, rel=0.005)


def test_a_forcing_frequency_is_found_from_a_wide_prior():
    t = np.linspace(0, 30, 90)
    operator = DifferentialOperator("f = u + sin(w * t)", ["t"], {"w": LogUniform(0.5, 8)})
    noise = np.random.default_rng(0).normal(0, 0.2, (90, 2))
    model = PhysicsInformedGPRegressor(operator).fit(
        t, np.c_[t / 10, t / 10 + np.sin(4.3 * t)] + noise
    )
    assert model.params_["w"] == pytest.approx(4.3, rel=0.005)


@pytest.mark.parametrize(("n", "cycles"), [(300, 45), (900, 150)])
def test_fine_detail_is_not_mistaken_for_noise(n, cycles):
    t = np.linspace(0, 1, n)
    y = np.sin(2 * np.pi * cycles * t) + np.random.default_rng(0).normal(0, 0.1, n)
    assert PhysicsInformedGPRegressor().fit(t[:, None], y).params_["noise.y"] == pytest.approx(
        0.1, rel=0.2
    )


def test_climbing_ends_once_only_rounding_noise_is_left():
    rng, calls = np.random.default_rng(0), []

    def density(u, gradient=True):
        calls.append(u)
        # Level to within rounding, under a gradient that still points somewhere.
        return rng.normal(0, 1e-12, len(u)), np.full_like(u, 1e-4)

    assert polish(density, np.zeros(2)).converged
    assert len(calls) <= 5


@pytest.mark.parametrize("seed", range(6))
def test_a_lone_start_reaches_scikit_learns_likelihood(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 10, (80, 1))
    y = np.sin(X[:, 0]) + rng.normal(0, 0.2, len(X))
    peer = GaussianProcessRegressor(sk.ConstantKernel() * sk.RBF() + sk.WhiteKernel()).fit(X, y)
    model = PhysicsInformedGPRegressor(mean=0, inference="mle", n_restarts_optimizer=0).fit(X, y)
    assert model.log_marginal_likelihood() > peer.log_marginal_likelihood_value_ - 1e-5
