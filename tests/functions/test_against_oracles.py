"""Unknown functions against SciPy's splines, finite differences and scikit-learn's GP."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from sklearn_pigp import ODERegressor, Unknown
from sklearn_pigp._functions.basis import Basis
from sklearn_pigp._functions.stand_in import stand_in_at
from sklearn_pigp._groups.grouped_problem import GroupedProblem
from sklearn_pigp._problem.queries import Query
from sklearn_pigp.kernels import RBF, Constant, Matern, Periodic, RationalQuadratic
from sklearn_pigp.priors import LogNormal, Normal, Pooled
from tests.generators import generated, pick
from tests.support import no_warnings, ode, posed, times

T = np.linspace(0.3, 4, 9)
# Each use of f: the rate of u, the output, and both again in Python. `f(x, n)` is a derivative.
USES = [
    ("f(t) - k * u", "u", lambda t, u, k, f: f(t) - k * u, lambda t, u, k, f: u),
    ("k - u * f(u)", "u", lambda t, u, k, f: k - u * f(u), lambda t, u, k, f: u),
    (
        "f(k * sin(t) + u / 9)",
        "u",
        lambda t, u, k, f: f(k * np.sin(t) + u / 9),
        lambda t, u, k, f: u,
    ),
    ("-k * u", "f(u) * f(t)", lambda t, u, k, f: -k * u, lambda t, u, k, f: f(u) * f(t)),
    ("f(2) - k * u", "u", lambda t, u, k, f: f(2) - k * u, lambda t, u, k, f: u),
    ("-k * u", "diff(f(u), t)", lambda t, u, k, f: -k * u, lambda t, u, k, f: -k * u * f(u, 1)),
    ("diff(f(t), t, 2) - k * u", "u", lambda t, u, k, f: f(t, 2) - k * u, lambda t, u, k, f: u),
    (
        "where(t > 2, f(u), 0) - k * u",
        "f(t) * integral(k, t, t - 0.25, t) + u",
        lambda t, u, k, f: (t > 2) * f(u) - k * u,
        lambda t, u, k, f: f(t) * k / 4 + u,
    ),
]


@generated(16)
def test_solutions_and_their_slopes_are_scipys_for_any_use_of_a_function(rng):
    (rate, output, of_rate, of_output), low, high = pick(rng, *USES), -8.0, 12.0
    functions = {"f": Unknown(Normal(0, 1), domain=(low, high))}
    laws = [f"diff(u, t) = {rate}", f"y = {output}"]
    operator = ode(laws, "k", "u = 1 + f(0.5) / 9", functions=functions)
    problem = posed(ODERegressor(operator, rtol=1e-11), times(T), pd.Series(T, name="y"))
    basis, weights = problem.functions.bases["f"], problem.description.functions["f"].weights
    values = {"k": rng.uniform(0.3, 1), "f.level": rng.uniform(0.2, 0.6)}
    values |= dict(zip(weights, rng.normal(0, 0.3, basis.size), strict=True))
    outer = (basis.size - basis.n_cells - 3) // 2
    knots = low + (high - low) / basis.n_cells * (np.arange(basis.size + 4) - 3 - outer)

    def oracle(values):
        spline = BSpline(knots, [values[name] for name in weights], 3)

        def f(x, order=0):
            return spline(x, order) + values["f.level"] * (not order)

        exactly = {"t_eval": T, "rtol": 1e-11, "atol": 1e-12, "args": (values["k"], f)}
        u = solve_ivp(of_rate, (0, 4), [1 + f(0.5) / 9], "DOP853", **exactly).y[0]
        return of_output(T, u, values["k"], f)

    theta = problem.space.theta_of(values | {"noise.y": 1})
    found = problem.forecaster.attempt(theta, Query(T[:, None], np.ones(9, int)), 1e-11, True)
    np.testing.assert_allclose(found.values[0], oracle(values), atol=1e-7)
    moves = dict(zip(values, 1e-3 * rng.normal(size=len(values)), strict=True))
    up, down = (oracle({n: values[n] + sign * moves[n] for n in values}) for sign in (1, -1))
    direction = [moves[problem.space.names[column]] for column in problem.model.moving]
    np.testing.assert_allclose(found.slopes[0] @ direction, (up - down) / 2, atol=1e-6)


@generated(4)
def test_the_integrator_and_predictions_agree_on_a_function_far_outside_its_domain(rng):
    operator = ode(
        ["diff(u, t) = 1", "y = f(sinh(u))"], "", "u = -6", functions={"f": Unknown(domain=(0, 1))}
    )
    t = np.sort(rng.uniform(0, 12, 300))
    problem = posed(ODERegressor(operator), times(t), pd.Series(t, name="y"))
    theta, function = (
        rng.normal(size=(1, len(problem.space.names))),
        problem.description.functions["f"],
    )
    expected = function.values(np.sinh(t - 6), dict(zip(problem.space.names, theta.T, strict=True)))
    np.testing.assert_allclose(problem.curves(theta[:, None], False).values, expected, atol=1e-9)


@pytest.mark.parametrize("n_cells", [12, 48, 192])
def test_splines_add_up_to_one_and_follow_a_smooth_function_to_fourth_order(n_cells):
    basis, x = Basis(-1.0, 2.0, n_cells, (0, 1)), np.linspace(-0.5, 1.5, 400)
    far = np.sinh(np.linspace(-5, 5, 4000))
    assert basis.design(far).sum(axis=1) == pytest.approx(1)
    assert (np.diff(basis.position.fun(far)) >= 0).all()
    error = basis.design(x) @ basis.from_values @ np.sin(2 * basis.centres) - np.sin(2 * x)
    assert np.abs(error).max() < (2 * 3 / n_cells) ** 4 / 20


@generated(10)
def test_the_gradient_is_right_with_the_weights_integrated_out(rng):
    kernel = pick(
        rng,
        None,
        RBF(),
        Matern(nu=0.5),
        RationalQuadratic(),
        Periodic(),
        RBF() + Constant(),
        RBF("k"),
    )
    likelihood = pick(
        rng, "normal", "lognormal", "combined", "student", "poisson", "negative-binomial"
    )
    is_grouped, rate = bool(rng.integers(2)), LogNormal(0.5, 0.3)
    functions = {
        "f": Unknown(LogNormal(9, 0.3), kernel),
        "g": Unknown(pick(rng, 0, None), RBF(amplitude=0.3)),
    }
    priors = {"k": Pooled(rate) if is_grouped and kernel != RBF("k") else rate}
    operator = ode(
        ["diff(u, t) = f(t) + g(u) - k * u"], "", "u = 9", priors=priors, functions=functions
    )
    X = times(T, T).assign(id=np.repeat([0, 1], len(T)))
    model = ODERegressor(
        operator, likelihood=likelihood, rtol=1e-12, group_column="id" if is_grouped else None
    )
    inner = posed(model, X, rng.poisson(14, len(X)))
    whole = GroupedProblem.around if is_grouped else lambda same: same
    space = whole(inner).space
    theta = space.theta_at(0.02 * rng.normal(size=(1, len(space.learned))))[0]
    stand_in = stand_in_at(whole(inner), theta, inner.functions.prior.root(space.names, theta))
    problem = whole(inner.with_functions(inner.functions.choices.with_stand_in(stand_in)))

    u, direction = 0.1 * rng.normal(size=(2, len(problem.space.learned)))
    np.testing.assert_allclose(
        problem.space.coordinates(problem.space.theta_at(u[None]))[0], u, atol=1e-5
    )
    values, gradients = problem.density()(u + np.outer([0, 0.01, -0.01], direction))
    assert gradients[0] @ direction == pytest.approx(
        (values[1] - values[2]) / 0.02, rel=2e-3, abs=2e-3
    )


@generated(4)
def test_a_stand_in_gives_a_linear_models_evidence_at_any_other_noise_and_kernel(rng):
    t = np.sort(rng.uniform(0, 10, rng.integers(5, 40)))
    y = pd.Series(rng.normal(size=len(t)), name="y")
    operator = ode(["diff(u, t) = 1", "y = f(u)"], "", "u = 0", functions={"f": Unknown(0, RBF())})
    inner = posed(ODERegressor(operator, rtol=1e-10), times(t), y)
    names, theta = inner.space.names, inner.space.central_theta()[0]
    stand_in = stand_in_at(inner, theta, inner.functions.prior.root(names, theta))
    problem = inner.with_functions(inner.functions.choices.with_stand_in(stand_in))

    space, gaps = problem.space, []
    for u in rng.normal(size=(3, len(space.learned))):
        u[space.weight_axes] = 0
        theta = space.theta_at(u[None])[0]
        root = problem.functions.bases["f"].design(t) @ problem.functions.prior.root(names, theta)
        covariance = root @ root.T + theta[names.index("noise.y")] ** 2 * np.eye(len(t))
        exact = stats.multivariate_normal(cov=covariance).logpdf(y)
        exact += space.joint.map(u[None]).log_density.sum()
        gaps.append(problem.density()(u[None], False)[0][0] - exact)
    assert np.ptp(gaps) < 1e-3


def regression(kernel, seed=0, **settings):
    """A function that is read directly, which makes the model an ordinary Gaussian process."""
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 10, 40))
    y = pd.Series(np.sin(t) + 0.2 * t + rng.normal(0, 0.2, len(t)), name="y")
    operator = ode(["diff(u, t) = 1", "y = f(u)"], "", "u = 0", functions={"f": Unknown(0, kernel)})
    return ODERegressor(operator, **settings).fit(times(t), y), t[:, None], y


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (RBF(1.5, 1.0), sk.RBF(1.5)),
        (Matern(2.0, 1.0), sk.Matern(2.0, nu=2.5)),
        (RationalQuadratic(1.5, 1.0, 0.7), sk.RationalQuadratic(1.5, 0.7)),
        (Periodic(0.8, 1.0, 15.0), sk.ExpSineSquared(0.8, 15.0)),
    ],
)
def test_a_function_that_is_read_directly_is_scikit_learns_gp(ours, theirs):
    with no_warnings():
        model, t, y = regression(ours, noise=0.2)
    peer, at = (
        GaussianProcessRegressor(theirs, alpha=0.04, optimizer=None).fit(t, y),
        np.linspace(0.3, 9.3, 50),
    )
    (mean, sd), (their_mean, their_sd) = (
        model.predict_function("f", at, True),
        peer.predict(at[:, None], True),
    )
    assert np.abs((mean - their_mean) / their_sd).max() < 0.5
    assert sd == pytest.approx(their_sd, rel=0.2)
    assert model.log_marginal_likelihood() == pytest.approx(
        peer.log_marginal_likelihood_value_, abs=0.5
    )
    far_mean, far_sd = model.predict_function("f", [-1e3, 1e3], True)
    assert far_mean == pytest.approx([0, 0], abs=0.1)
    assert far_sd == pytest.approx([1, 1], rel=0.2)


def exact_log_posterior(logs, t, y):
    """Of the logs of the amplitude, the length scale and the noise, under LogNormal(1, 1) each."""
    amplitude, length, noise = np.exp(logs)
    kernel = amplitude**2 * sk.RBF(length) + sk.WhiteKernel(noise**2)
    peer = GaussianProcessRegressor(kernel, optimizer=None).fit(t, y)
    return peer.log_marginal_likelihood_value_ - np.sum(np.square(logs)) / 2


NAMES, PRIOR = ["f.amplitude", "f.length_scale", "noise.y"], LogNormal(1, 1)


@generated(3, times=0.1)
def test_the_kernel_and_the_noise_are_at_their_marginal_mode(rng):
    model, t, y = regression(RBF(PRIOR, PRIOR), rng.integers(10**6), noise=PRIOR)
    found = np.log([model.params_[name] for name in NAMES])
    top = optimize.minimize(lambda logs: -exact_log_posterior(logs, t, y), [0, 0.5, -1.5])
    assert exact_log_posterior(found, t, y) > -top.fun - 0.1


@pytest.mark.slow
def test_nuts_agrees_with_quadrature_over_the_kernel_and_the_noise():
    model, t, y = regression(
        RBF(PRIOR, PRIOR), noise=PRIOR, inference="nuts", n_draws=200, random_state=0
    )
    axes = np.linspace(-1, 2.5, 16), np.linspace(-0.3, 1.6, 16), np.linspace(-2.2, -1, 12)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    weights = special.softmax([exact_log_posterior(logs, t, y) for logs in grid])
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    draws = np.log(model.posterior_.to_frame()[NAMES])
    assert np.abs((draws.mean() - mean) / sd).max() < 0.2
    assert list(draws.std()) == pytest.approx(sd, rel=0.15)
    assert list(model.posterior_.summary().index) == NAMES
