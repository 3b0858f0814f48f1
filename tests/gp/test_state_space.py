import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from benchmarks import cases, long_cases, nonlinear_cases
from sklearn_pigp import (
    DifferentialOperator,
    ODERegressor,
    PhysicsInformedGPRegressor,
    SparsePIGPRegressor,
)
from sklearn_pigp._fitting.search import Search
from sklearn_pigp._ode import correlated
from sklearn_pigp._problem.queries import Query
from sklearn_pigp._processes.state_space import track
from sklearn_pigp.kernels import RBF, Constant, Matern, Periodic
from sklearn_pigp.priors import LogNormal, LogUniform, Normal, Pooled, Uniform
from tests.support import assert_gradient_matches_differences, no_warnings, noisy

SOLVERS = ("dense", "state-space")


def kernels(order):
    matern = st.integers(order, 4).map(lambda p: Matern(LogNormal(1.5, 0.3), nu=p + 0.5))
    wave = st.just(Periodic(LogNormal(1.2, 0.3), period=Uniform(2, 5)))
    parts = st.one_of(matern, matern, wave, st.builds(lambda a, b: a * b, wave, matern))
    sums = st.builds(lambda a, b: a + b, parts, st.one_of(matern, st.just(Constant())))
    return st.one_of(parts, sums, st.builds(lambda a, b: (a + Constant()) * b, matern, wave))


@st.composite
def models(draw):
    coefficient = st.sampled_from(["a", "1 / b", "(1 + t / 9)", "exp(-a * t / 9)", "a * b", "q"])
    orders = draw(st.lists(st.integers(0, 3), min_size=1, max_size=3, unique=True))
    terms = [f"{draw(coefficient)} * {f'diff(u, t, {n})' if n else 'u'}" for n in orders]
    text = f"f = {' + '.join(terms)} + b * diff(v, t) + a * sin(t) + q"
    parameters = {"a": Uniform(0.5, 2), "b": LogNormal(1, 0.3)}
    conditions = draw(st.sampled_from([None, ["u = a at t = 1"]]))
    operator = DifferentialOperator(
        text, ["t"], parameters, fields=["u", "v"], conditions=conditions, signals={"q": "linear"}
    )
    added = st.one_of(st.none(), kernels(0))
    return PhysicsInformedGPRegressor(
        operator,
        {"u": draw(kernels(max(orders))), "v": draw(kernels(1))},
        mean=draw(st.sampled_from([None, "linear"])),
        discrepancy=draw(added),
        bias={"f": draw(added)},
        given=draw(st.sampled_from([None, ["f"]])),
        output_column="output",
    )


def posed(model, X, y, noise_scale=None):
    return model._pose(model._read(X, y, noise_scale), Search(True, 0, 0))


def assert_agree(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@settings(max_examples=30, phases=[Phase.generate])
@given(models(), st.integers(0, 2**16), st.booleans())
@pytest.mark.slow
def test_filter_equals_the_dense_solver(model, seed, has_exact_rows):
    rng = np.random.default_rng(seed)
    # Rounding makes replicates, and readings of several outputs at one time.
    t, outputs = rng.uniform(0, 9, 40).round(1), ["u", "v", "f"] * 13 + ["u"]
    X = pd.DataFrame({"t": t, "output": outputs, "q": 2 + np.cos(t)})
    scales = rng.uniform(0.5, 2, 40) * ~(has_exact_rows & (np.arange(40) < 3))
    y, results = np.sin(t) + rng.normal(0, 0.3, 40), []
    query = Query(np.append(rng.uniform(-1, 10, 9), t[:3])[:, None], np.arange(12) % 3)
    for solver in SOLVERS:
        problem = posed(model.set_params(solver=solver), X, y, scales)
        shares = np.random.default_rng(seed).uniform(0.3, 0.7, (2, len(problem.space.learned)))
        theta = problem.space.theta_at(u := problem.space.starts(shares))
        (conditional,) = problem.conditionals(theta)
        marginals, left_out = conditional.marginals(query), problem.leave_one_out(theta)
        arrays = *problem.density()(u), marginals.mean, marginals.variance
        results.append([*arrays, conditional.joint(query)[1], *(out.scores for out in left_out)])
    for expected, found in zip(*results, strict=True):
        assert_agree(found, expected)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 3.5, 4.5])
@pytest.mark.parametrize("unrolled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_gaps_from_a_millionth_to_a_million_length_scales_match_scikit_learn(
    nu, unrolled, monkeypatch
):
    monkeypatch.setattr(track, "_UNROLLED_ROWS", 0 if unrolled else 10**9)
    monkeypatch.setattr(track, "_KEPT_ENTRIES", 1)
    gaps = np.random.default_rng(0).permutation(np.geomspace(1e-6, 1e6, 120))
    X = np.cumsum(gaps)[:, None]
    y = noisy(np.sin(X[:, 0]), 0.05)
    peer = GaussianProcessRegressor(4 * sk.Matern(1.0, nu=nu), alpha=0.05**2, optimizer=None).fit(
        X, y
    )
    kernel = Matern(1.0, 2.0, nu)
    model = PhysicsInformedGPRegressor(kernel=kernel, mean=0, noise=0.05, solver="state-space").fit(
        X, y
    )
    assert model.log_marginal_likelihood() == pytest.approx(
        peer.log_marginal_likelihood_value_, rel=1e-6
    )
    for found, expected in zip(
        model.predict(X + 0.3, True), peer.predict(X + 0.3, True), strict=True
    ):
        assert_agree(found, expected)
    assert_gradient_matches_differences(
        model.set_params(kernel=Matern(LogNormal(1, 1), nu=nu)).fit(X, y)
    )


def test_noise_free_rows_are_interpolated_and_twins_count_once():
    t = np.array([0, 1e-3, 0.4, 0.4, 1, 2.5, 1e5])
    model = PhysicsInformedGPRegressor(kernel=Matern(1.0, 1.0), mean=0, noise=0)
    dense, filtered = (
        clone(model).set_params(solver=s).fit(t[:, None], np.sin(t)) for s in SOLVERS
    )
    assert filtered.log_marginal_likelihood() == pytest.approx(
        dense.log_marginal_likelihood(), rel=1e-6
    )
    mean, std = filtered.predict(t[:, None], return_std=True)
    np.testing.assert_allclose(mean, np.sin(t), atol=1e-7)
    assert std.max() < 1e-5


@pytest.fixture(scope="module")
def three_beats():
    model, X, y = long_cases.heartbeats(3)
    return [clone(model).set_params(solver=s).fit(X[:200], y[:200]) for s in SOLVERS], X, y


def test_both_solvers_give_one_fit_and_condition_alike(three_beats):
    (dense, filtered), X, y = three_beats
    assert (dense.solver_, filtered.solver_) == SOLVERS
    assert filtered.params_ == pytest.approx(dense.params_, rel=2e-3)
    stored, later = pickle.loads(pickle.dumps(filtered)), (X[200:], y.Q[200:])
    for found, expected in zip(
        *(m.predict(X, True, condition_on=later) for m in (stored, dense)), strict=True
    ):
        assert_agree(found, expected, 2e-3)


def test_joint_draws_have_the_predicted_covariance(three_beats):
    model, X = three_beats[0][1], three_beats[1][195:230:5]
    mean, covariance = model.predict(X, return_cov=True, output="Q")
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), model.sample_y(X, 4000, output="Q") - mean[:, None]
    )
    np.testing.assert_allclose(white @ white.T / 4000, np.eye(len(X)), atol=0.08)


def test_groups_are_filtered_in_one_batch():
    _, X, y = long_cases.heartbeats(2)
    X = X.assign(subject=np.arange(200) % 7 % 4)
    operator = cases.windkessel(R=Pooled(LogNormal(1, 0.3)))
    results = []
    for solver in SOLVERS:
        model = PhysicsInformedGPRegressor(
            operator, Matern(), group_column="subject", solver=solver
        )
        problem = posed(model.set_params(given=["Q"], mean="linear"), X, y)
        shares = np.random.default_rng(0).uniform(0.3, 0.7, (8, len(problem.space.learned)))
        theta = problem.space.theta_at(problem.space.starts(shares)).reshape(2, 4, -1)
        results.append(problem.by_run(theta, 1)[:2])
    for expected, found in zip(*results, strict=True):
        assert_agree(found, expected)


@pytest.mark.slow
def test_a_linearised_equation_is_filtered_on_a_long_record():
    """The pressure is a draw from the prior, as a sum of waves from Matérn 7/2's spectrum."""
    model, _, _, truth = nonlinear_cases.stiffening_windkessel()
    rng, t = np.random.default_rng(0), np.linspace(0, 60, 2500)
    rates = rng.standard_t(7, 2000) / 0.2
    phases, size = np.outer(t, rates) + rng.uniform(0, 2 * np.pi, 2000), 15 / 1000**0.5
    P, slope = 100 + size * np.cos(phases).sum(axis=1), -size * np.sin(phases) @ rates
    y = pd.DataFrame({"P": P, "Q": P + 1.1 * np.exp(-0.015 * (P - 100)) * slope})
    with no_warnings():
        model.set_params(kernel=Matern(nu=3.5)).fit(t, noisy(y, [2, 10]))
    assert model.solver_ == "state-space"
    assert {name: model.params_[name] for name in truth} == pytest.approx(truth, rel=0.05)


def test_a_law_is_filtered():
    model, X, y = cases.oscillator()
    found = [
        clone(model).set_params(kernel=Matern(nu=4.5), solver=s).fit(X, y).params_ for s in SOLVERS
    ]
    assert found[1]["omega"] == pytest.approx(found[0]["omega"], abs=0.005)


@pytest.mark.slow
def test_a_hundred_heartbeats_give_the_parameters_and_the_noise():
    model, X, y = long_cases.heartbeats()
    with no_warnings():
        found = model.fit(X, y).params_
    assert (found["R"], found["C"]) == pytest.approx((1, 1.1), rel=0.02)
    assert (found["noise.P"], found["noise.Q"]) == pytest.approx((4, 10), rel=0.1)
    assert model.sample_y(X, 2).shape == (10_000, 2, 2)


def test_a_record_thousands_of_length_scales_long_finds_its_scale():
    rng, t = np.random.default_rng(0), np.arange(30_000.0)
    # An Ornstein–Uhlenbeck process with length scale 8, sampled exactly.
    memory = np.exp(-1 / 8)
    path = pd.Series(rng.normal(size=len(t))).ewm(alpha=1 - memory, adjust=False).mean()
    y = noisy(path.to_numpy() * np.sqrt((1 + memory) / (1 - memory)), 0.3)
    with no_warnings():
        model = PhysicsInformedGPRegressor(kernel=Matern(nu=0.5)).fit(t[:, None], y)
    assert model.params_["kernel.length_scale"] == pytest.approx(8, rel=0.1)
    assert not model.diagnose().findings


@pytest.mark.parametrize(
    ("kernel", "X", "cause"),
    [
        (RBF(), [[0], [1]], r"RBF\(\) of 'y' has no finite state"),
        (Matern() * Matern(), [[0], [1]], "no finite state"),
        (Matern(), [[0, 1], [1, 0]], "one input, and there are 2"),
    ],
)
def test_a_model_that_the_filter_cannot_serve_is_refused(kernel, X, cause):
    with pytest.raises(ValueError, match=cause):
        PhysicsInformedGPRegressor(kernel=kernel, solver="state-space").fit(X, [0, 1])


def test_auto_filters_only_what_is_long_and_the_other_routes_name_it():
    t = np.arange(25_000.0)[:, None]
    y = noisy(np.sin(t[:, 0] / 3), 0.1)
    model = PhysicsInformedGPRegressor(kernel=Matern(5.0, 1.0), mean=0, noise=0.1)
    assert [model.fit(t[:n], y[:n]).solver_ for n in (50, 2000)] == list(SOLVERS)
    assert model.fit(t[:2000] % 20, y[:2000]).solver_ == "dense"
    with pytest.raises(ValueError, match='solver="state-space"'):
        PhysicsInformedGPRegressor().fit(t, y)
    with pytest.warns(UserWarning, match='solver="state-space"'):
        SparsePIGPRegressor(kernel=Matern(5.0, 1.0), mean=0, noise=0.1).fit(t[:2000], y[:2000])


@pytest.mark.parametrize("likelihood", ["normal", "lognormal"])
@pytest.mark.parametrize("grouped", [False, True])
def test_an_integrated_models_discrepancy_is_the_same_by_either_route(
    likelihood, grouped, monkeypatch
):
    X = pd.DataFrame({"t": np.linspace(0, 6, 60), "run": np.arange(60) % 5 // 3})
    y = noisy(5 * np.exp(-0.3 * X.t) + 0.2 * np.sin(2 * X.t), 0.03)
    law = DifferentialOperator("diff(u, t) = -k * u", ["t"], {"k": LogUniform(0.03, 3)})
    model = ODERegressor(
        law,
        likelihood=likelihood,
        discrepancy=Matern(),
        bias=Constant(0.05),
        initial={"u": Normal(5, 1)},
    )
    dense = model.set_params(group_column="run" if grouped else None).fit(X, y)
    results = [dense.log_marginal_likelihood(), *dense.predict(X, True)]
    monkeypatch.setattr(correlated, "is_faster", lambda *_: True)
    filtered = pickle.loads(pickle.dumps(dense))
    for found, expected in zip(
        [filtered.log_marginal_likelihood(), *filtered.predict(X, True)], results, strict=True
    ):
        assert_agree(found, expected, 1e-5)
    assert clone(model).fit(X, y).params_ == pytest.approx(dense.params_, rel=5e-3)
