"""Correlated pooled values, mostly in a linear mixed model, for which Laplace's method is exact."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold

from sklearn_pigp import DifferentialOperator, ODERegressor, PhysicsInformedGPRegressor, plotting
from sklearn_pigp._groups.grouped_problem import GroupedProblem
from sklearn_pigp._results.approximation import approximate
from sklearn_pigp.priors import ByGroup, LogNormal, Normal, Pooled
from tests.generators import generated, pick
from tests.support import (
    assert_gradient_matches_differences,
    no_warnings,
    posed,
    warnings_of,
)

MARKED = Pooled(Normal(0, 3), correlated=True)
# Not in alphabetical order, nor in that of the equation.
NAMES = ["c", "a", "b"]
PAIRS = ["correlation.c.a", "correlation.c.b", "correlation.a.b"]
TRUE = np.array([[1, 0.6, -0.4], [0.6, 1, 0.2], [-0.4, 0.2, 1]])
NOISE = 0.3


def design(t):
    return np.column_stack([np.sin(t), 1 - np.cos(t), np.sin(2 * t) / 2])


def waves(n_groups, size=3, seed=0, noise=NOISE, **settings):
    """u is `design` times the first `size` of c, a and b. All groups share their times."""
    rng, t = np.random.default_rng(seed), np.linspace(0.5, 6, 6)
    values = rng.multivariate_normal(np.ones(size), TRUE[:size, :size], n_groups)
    y = values @ design(t)[:, :size].T + rng.normal(0, noise, (n_groups, len(t)))
    X = pd.DataFrame({"t": np.tile(t, n_groups), "g": np.repeat(range(n_groups), len(t))})
    law = DifferentialOperator(
        "diff(u, t) = a * sin(t) + b * cos(2 * t) + c * cos(t)",
        ["t"],
        {name: MARKED if axis < size else 0 for axis, name in enumerate(NAMES)},
        conditions="u = 0 at t = 0",
    )
    return ODERegressor(law, group_column="g", noise=noise, **settings), X, y.ravel()


def population(params):
    """The mean and covariance of a group's c, a and b."""
    matrix = np.eye(3)
    for (i, j), name in zip(combinations(range(3), 2), PAIRS, strict=True):
        matrix[i, j] = matrix[j, i] = params.get(name, 0)
    spreads = np.array([params.get(f"{name}.spread", 0) for name in NAMES])
    return np.array([params[name] for name in NAMES]), matrix * np.outer(spreads, spreads)


def exact_log_likelihood(X, y, params):
    (mean, covariance), rows = population(params), design(X.t[:6].to_numpy())
    if np.linalg.eigvalsh(covariance)[0] < -1e-12:
        return -1e10
    scatter = rows @ covariance @ rows.T + NOISE**2 * np.eye(6)
    return stats.multivariate_normal(rows @ mean, scatter).logpdf(y.reshape(-1, 6)).sum()


def exact_maximum(X, y, fixed):
    start = dict.fromkeys([*NAMES, *(f"{n}.spread" for n in NAMES)], 1.0) | dict.fromkeys(PAIRS, 0)
    names = [name for name in start if name not in fixed]

    def loss(values):
        return -exact_log_likelihood(X, y, dict(zip(names, values, strict=True)) | fixed)

    bounds = [(-0.8, 0.8) if name in PAIRS else (0.1, 3) for name in names]
    best = optimize.minimize(loss, [start[n] for n in names], method="SLSQP", bounds=bounds).x
    return dict(zip(names, best, strict=True))


@pytest.fixture(scope="module")
def fitted():
    model, X, y = waves(30)
    with no_warnings():
        return model.fit(X, y), X, y


def test_mle_and_its_likelihood_are_those_of_the_linear_mixed_model():
    model, X, y = waves(30, inference="mle")
    with no_warnings():
        found = model.fit(X, y).params_
    assert [name for name in found if name.startswith("correlation")] == PAIRS
    for name, value in exact_maximum(X, y, {}).items():
        assert found[name] == pytest.approx(value, abs=0.005), name
    for changes in ({}, {"correlation.a.b": -0.5, "c.spread": 2.0}):
        expected = exact_log_likelihood(X, y, found | changes)
        assert model.log_marginal_likelihood(changes) == pytest.approx(expected, abs=1e-3)
    (mean, covariance), rows = population(found), design(X.t[:6].to_numpy())
    gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + NOISE**2 * np.eye(6))
    expected = mean + (y.reshape(-1, 6) - rows @ mean) @ gain.T
    np.testing.assert_allclose(model.group_params_[NAMES], expected, atol=1e-3)


@pytest.mark.parametrize(
    "fixed",
    [{PAIRS[2]: -0.1}, {PAIRS[1]: -0.3, PAIRS[2]: 0.3, "a.spread": 0.8}, dict.fromkeys(PAIRS, 0.2)],
)
def test_fixing_correlations_gives_the_mixed_models_constrained_maximum(fitted, fixed):
    model, X, y = fitted
    problem = pickle.loads(pickle.dumps(model))._fit.problem.fixing(fixed)
    space = GroupedProblem.from_state(problem.to_state()).space
    start = space.coordinates(space.theta_of(model.params_))[0]
    theta = space.theta_at(problem.refit(start, with_prior=False).point[None])[0]
    found = dict(zip(space.names, theta, strict=True))
    for name, value in (exact_maximum(X, y, fixed) | fixed).items():
        assert found[name] == pytest.approx(value, abs=0.01), name


def test_the_shared_coordinates_map_to_correlations_with_fishers_widths(fitted):
    model, _, _ = fitted
    problem, space = model._fit.problem, model._fit.problem.space.shared
    point = problem.space.coordinates(model._fit.theta)[0]
    gaussian = approximate(problem.shared(point), point[: len(space.learned)])
    draws = space.theta_at(gaussian.draw((4000,), np.random.default_rng(0)))
    for name in PAIRS:
        own = draws[:, space.names.index(name)]
        assert np.median(own) == pytest.approx(model.params_[name], abs=0.03)
        assert np.arctanh(own).std() == pytest.approx(30**-0.5, rel=0.2)


@generated(6)
def test_any_mixture_of_quantities_has_the_stated_density_and_exact_gradients(rng):
    names = list("abcde")
    kinds = rng.permutation(
        ["marked", "marked", *rng.choice(["marked", "pooled", "own", "one"], 3)]
    )
    priors = {name: pick(rng, Normal(0, 1), LogNormal(1, 0.5)) for name in names}
    wrap = {"marked": lambda p: Pooled(p, correlated=True), "pooled": Pooled, "own": ByGroup}
    given = {n: wrap.get(k, lambda p: p)(priors[n]) for n, k in zip(names, kinds, strict=True)}
    equation = "diff(u, t) = a + b * t + c * sin(t) + d * e * cos(t)"
    law = DifferentialOperator(equation, ["t"], given, conditions="u = 0 at t = 0")
    X = pd.DataFrame({"t": rng.uniform(0, 2, 12), "g": np.repeat(range(3), 4)})
    model = ODERegressor(law, group_column="g", noise=1, rtol=1e-10)
    problem = GroupedProblem.around(posed(model, X, rng.normal(size=12)))
    space, density = problem.space, problem.density()
    u = rng.normal(0, 0.6, (1, len(space.learned)))
    steps = 1e-5 * np.eye(u.size)
    differences = (density(u + steps)[0] - density(u - steps)[0]) / 2e-5
    np.testing.assert_allclose(density(u)[1][0], differences, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(space.coordinates(space.theta_at(u)), u, atol=1e-8)

    # Standard normal z give the values the covariance that the named correlations state.
    pooled, found = [n for n in space.own if n in space.shared.names], []
    for z in np.eye(space.n_own):
        u[0, space.n_shared : space.n_shared + space.n_own] = z
        at = dict(zip(space.names, space.theta_at(u)[0], strict=True))
        seen = {n: np.log if isinstance(priors[n], LogNormal) else float for n in pooled}
        found.append([(f(at[f"{n}[0]"]) - f(at[n])) / at[f"{n}.spread"] for n, f in seen.items()])
    stated = np.array([[at.get(f"correlation.{i}.{j}", 0) for i in pooled] for j in pooled])
    assert np.count_nonzero(stated) == len([*combinations(kinds[kinds == "marked"], 2)])
    expected = stated + stated.T + np.eye(len(pooled))
    np.testing.assert_allclose(np.transpose(found) @ found, expected, atol=1e-9)


def test_a_new_group_follows_the_correlations_before_and_after_its_first_reading():
    model, X, y = waves(200)
    mean, covariance = population(model.fit(X, y).params_)
    at = pd.DataFrame({"t": [1.0, 2.0, 4.0, 5.5], "g": "new"})
    rows, first = design(at.t.to_numpy()), design(np.array([np.pi]))[0]
    predicted, scatter = model.predict(at, return_cov=True)
    np.testing.assert_allclose(predicted, rows @ mean, atol=0.02)
    np.testing.assert_allclose(scatter, rows @ covariance @ rows.T, rtol=0.1, atol=0.15)
    # At t = π only `a` is seen, so what is learned of the others comes through the correlations.
    gain = covariance @ first / (first @ covariance @ first + NOISE**2)
    reading = pd.DataFrame({"t": [np.pi], "g": "new"}), [6.0]
    predicted, std = model.predict(at, return_std=True, condition_on=reading)
    np.testing.assert_allclose(predicted, rows @ (mean + gain * (6 - first @ mean)), atol=0.15)
    after = covariance - np.outer(gain, first @ covariance)
    np.testing.assert_allclose(std, np.sqrt(np.diag(rows @ after @ rows.T)), rtol=0.15)


def test_results_storage_and_displays_know_the_correlations(fitted):
    model, X, y = fitted
    with no_warnings():
        assert str(model.diagnose()) == "No problems found."
        sampled = clone(model).set_params(inference="laplace", n_draws=50, random_state=0).fit(X, y)
        assert str(sampled.diagnose()) == "No problems found."
    posterior, new = sampled.posterior_, X[:6].assign(g=-1)
    expected = [model.params_[name] for name in PAIRS]
    np.testing.assert_allclose(posterior.summary().q50[PAIRS], expected, atol=0.04)
    assert set(PAIRS) <= set(posterior.to_arviz(log_likelihood=False)["posterior"])
    for each in (model, posterior):
        stored = pickle.dumps(each)
        assert b"sklearn_pigp.priors._" not in stored and b"._parameters" not in stored
        np.testing.assert_array_equal(
            pickle.loads(stored).predict(new, True), each.predict(new, True)
        )
        assert list(plotting.GroupsDisplay.from_estimator(each).population) == NAMES
    further = posterior.predict(X[:6], condition_on=(X[:1], y[:1]))
    np.testing.assert_allclose(further, posterior.predict(X[:6]), atol=NOISE)
    display = plotting.PosteriorDisplay.from_estimator(posterior, parameters=PAIRS[:1])
    grid, heights = display.axes_.flat[0].lines[0].get_data()
    np.testing.assert_allclose(heights, stats.beta(2.5, 2.5, -1, 2).pdf(grid))


@pytest.mark.slow
def test_a_grid_search_can_mark_a_quantity():
    model, X, y = waves(8)
    grid = {"operator__parameters__b": [Pooled(Normal(0, 3)), MARKED]}
    search = GridSearchCV(model, grid, cv=GroupKFold(2), error_score="raise").fit(X, y, groups=X.g)
    is_marked = search.best_params_["operator__parameters__b"].correlated
    assert sum(name in search.best_estimator_.params_ for name in PAIRS) == (3 if is_marked else 1)


def test_a_maximum_likelihood_at_a_perfect_correlation_is_reached():
    model, X, _ = waves(10, inference="mle")
    y = (1 + np.outer(np.linspace(-1, 1, 10), [1, 2, -1])) @ design(X.t[:6].to_numpy()).T
    with no_warnings():
        found = model.fit(X, y.ravel()).params_
        assert np.isfinite(model.predict(X[:6].assign(g=-1), return_std=True)).all()
    assert [found[name] for name in PAIRS] == pytest.approx([1, -1, -1], abs=0.01)
    expected = exact_log_likelihood(X, y, found)
    assert model.log_marginal_likelihood() == pytest.approx(expected, abs=0.01)


def test_a_gaussian_process_finds_the_correlation_of_its_groups_values():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 8)
    logs = rng.multivariate_normal([0, 0], 0.09 * TRUE[:2, :2], 8)
    (R, C), u = (np.exp(logs) * [2, 0.5]).T[:, :, None], np.sin(5 * t)
    y = np.hstack([np.tile(u, (8, 1)), u / R + 5 * C * np.cos(5 * t)]) + rng.normal(
        0, 0.01, (8, 16)
    )
    one = pd.DataFrame({"t": np.tile(t, 2), "output": np.repeat(["u", "f"], 8)})
    X = pd.concat([one.assign(g=group) for group in range(8)])
    priors = dict.fromkeys("RC", Pooled(LogNormal(1, 1), correlated=True))
    law = DifferentialOperator("f = u / R + C * diff(u, t)", ["t"], priors)
    model = PhysicsInformedGPRegressor(law, noise=0.01, output_column="output", group_column="g")
    with no_warnings():
        found = model.fit(X, y.ravel()).params_
    np.testing.assert_allclose(model.group_params_, np.hstack([R, C]), rtol=0.1)
    # With the values all but known, this is the density of the correlation's coordinate.
    z = [np.log(model.group_params_[n] / found[n]) / found[f"{n}.spread"] for n in "RC"]
    grid = np.linspace(-0.99, 0.99, 199)
    heights = [
        stats.multivariate_normal(cov=[[1, r], [r, 1]]).logpdf(np.c_[*z]).sum() for r in grid
    ]
    best = grid[np.argmax(heights + 2 * np.log(1 - grid**2))]
    assert found["correlation.R.C"] == pytest.approx(best, abs=0.03)
    assert_gradient_matches_differences(model)


def test_a_pooled_prior_stored_without_the_setting_is_uncorrelated():
    old = Pooled(Normal(0, 3))
    del vars(old)["correlated"]
    loaded = pickle.loads(pickle.dumps(old))
    assert "correlated" not in vars(loaded)
    assert {loaded} == {Pooled(Normal(0, 3))} != {MARKED}
    assert repr(loaded) == "Pooled(prior=Normal(loc=0, scale=3), spread=None)"
    assert eval(repr(MARKED)) == MARKED


def test_misuse_is_named(fitted):
    model, X, y = fitted
    tied = Pooled(Normal(0, 3), PAIRS[0], correlated=True)
    for call, message in [
        (lambda: waves(3, size=1)[0].fit(X, y), "Only 'c' has correlated=True.*Mark another"),
        (lambda: Pooled(correlated="a"), "True or False"),
        (lambda: model.log_marginal_likelihood({PAIRS[0]: 1.5}), "correlation.c.a.*between -1"),
        (lambda: model.log_marginal_likelihood(dict.fromkeys(PAIRS, -0.6)), "positive definite"),
        (lambda: model.log_marginal_likelihood({"correlation.a.c": 0}), "no parameter"),
        (lambda: clone(model).set_params(operator__parameters__a=tied).fit(X, y), "be tied"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    found = warnings_of(clone(model).fit, X[:6], y[:6])
    assert any("Only one group" in each and PAIRS[0] in each for each in found)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.01, 0.3, 3])
def test_nuts_matches_importance_sampling_however_much_a_group_says(noise):
    model, X, y = waves(6, noise=noise)
    posterior = model.fit(X, y).sample_posterior(300, random_state=0)
    # Correlations come from their prior, and spreads from a log-normal that covers their posterior.
    # The weights hold the likelihood with the typical values integrated out.
    rng, count, rows = np.random.default_rng(0), 1_000_000, design(X.t[:6].to_numpy())
    unit = rng.normal(size=(count, 3, 6))
    unit /= np.linalg.norm(unit, axis=2, keepdims=True)
    proposal = stats.lognorm(0.6 + noise / 4)
    matrices, spreads = unit @ unit.mT, proposal.rvs((count, 3), random_state=rng)
    own = np.linalg.lstsq(rows, y.reshape(-1, 6).T)[0]
    scatter = matrices * spreads[:, None] * spreads[:, :, None]
    scatter += noise**2 * np.linalg.inv(rows.T @ rows)
    logs = (stats.halfnorm(scale=3).logpdf(spreads) - proposal.logpdf(spreads)).sum(axis=1)
    for covariance, squares, times in [
        (scatter, np.cov(own), 5),
        (scatter / 6 + 9 * np.eye(3), np.outer(*[own.mean(axis=1)] * 2), 1),
    ]:
        traces = (np.linalg.inv(covariance) * squares).sum(axis=(1, 2))
        logs -= times * (np.linalg.slogdet(covariance)[1] + traces) / 2
    weights = np.exp(logs - logs.max())
    assert weights.sum() ** 2 / (weights @ weights) > 1000
    expected = dict(zip(PAIRS, matrices[:, [0, 0, 1], [1, 2, 2]].T, strict=True))
    # Six groups say little of nine shared values, and a rare transition diverges in their tails.
    assert posterior.n_divergent < 0.002 * posterior[PAIRS[0]].size
    for name, draws in (expected | {"b.spread": spreads[:, 2]}).items():
        mean = np.average(draws, weights=weights)
        sd = np.sqrt(np.average((draws - mean) ** 2, weights=weights))
        assert abs(posterior[name].mean() - mean) < 0.1 * sd
        assert posterior[name].std() == pytest.approx(sd, rel=0.1)


def patients(seed, count=100):
    """A bolus of 100 each, with a correlation of 0.7 in the population. Also the sample's."""
    rng, t = np.random.default_rng(seed), np.array([0.5, 1, 2, 4, 8, 12, 24])
    logs = rng.multivariate_normal([0, 0], 0.09 * np.array([[1, 0.7], [0.7, 1]]), count)
    CL, V = (np.exp(logs) * [2, 20]).T[:, :, None]
    y = 100 / V * np.exp(-CL / V * t) + rng.normal(0, 0.2, (count, len(t)))
    X = pd.DataFrame({"t": np.tile(t, count), "id": np.repeat(range(count), len(t))})
    priors = {n: Pooled(LogNormal(at, 1), correlated=True) for n, at in {"CL": 1, "V": 10}.items()}
    laws = ["diff(A, t) = -CL / V * A", "c = A / V"]
    law = DifferentialOperator(laws, ["t"], priors, conditions="A = 100 at t = 0")
    readings = pd.Series(y.ravel(), name="c")
    return ODERegressor(law, group_column="id"), X, readings, np.corrcoef(logs.T)[0, 1]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 5))]
)
def test_a_hundred_patients_give_their_samples_correlation(seed):
    model, X, y, expected = patients(seed)
    with no_warnings():
        assert model.fit(X, y).params_["correlation.CL.V"] == pytest.approx(expected, abs=0.1)
