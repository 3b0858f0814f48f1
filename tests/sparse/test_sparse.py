import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from benchmarks import cases
from sklearn_pigp import PhysicsInformedGPRegressor, SparsePIGPRegressor, datasets
from sklearn_pigp._sparse import chunk_store as stores
from sklearn_pigp._sparse import sparse_search
from sklearn_pigp.kernels import RBF, Matern
from tests.gp.test_exact import VARYING
from tests.support import GRID, fixed_model, no_warnings, sine_data, sine_model

EXTRAS = st.sampled_from(
    [
        {},
        {"discrepancy": RBF(0.1, 0.3)},
        {"bias": {"f": Matern(0.2, 0.5)}, "kernel": Matern(0.3, 1)},
    ]
)


def random_data(seed, n=8):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"t": rng.random(2 * n), "output": ["u", "f"] * n})
    return X, rng.normal(size=2 * n), rng.uniform(0.5, 2, 2 * n)


@given(
    st.integers(0, 999), st.sampled_from(["fitc", "vfe"]), EXTRAS, st.sampled_from([None, ["f"]])
)
def test_sparse_equals_exact_when_inducing_points_are_the_data(
    seed, approximation, extras, driving
):
    X, y, scale = random_data(seed)
    points = {name: group.t.to_numpy() for name, group in X.groupby("output")}
    exact = fixed_model(given=driving, **extras).fit(X, y, scale)
    sparse = fixed_model(SparsePIGPRegressor, given=driving, **extras)
    sparse.set_params(approximation=approximation, inducing=points, optimize_inducing=False).fit(
        X, y, scale
    )
    assert sparse.log_marginal_likelihood() == pytest.approx(
        exact.log_marginal_likelihood(), rel=1e-5
    )
    for component in ("process", "physics", "discrepancy", "bias"):
        results = (
            model.predict(X, return_cov=True, component=component) for model in (sparse, exact)
        )
        for got, expected in zip(*results, strict=True):
            np.testing.assert_allclose(got, expected, atol=2e-4)


@given(st.integers(0, 999), st.integers(1, 8), EXTRAS)
def test_vfe_bound_never_exceeds_the_exact_likelihood(seed, count, extras):
    X, y, scale = random_data(seed)
    scale[seed % 16] = 0
    points = np.random.default_rng(seed + 1).random((2, count))
    sparse = fixed_model(
        SparsePIGPRegressor,
        inducing={"u": points[0], "f": points[1]},
        optimize_inducing=False,
        **extras,
    )
    exact = fixed_model(**extras).fit(X, y, scale).log_marginal_likelihood()
    assert sparse.fit(X, y, scale).log_marginal_likelihood() <= exact + 1e-6 * abs(exact)


@pytest.mark.parametrize("approximation", ["fitc", "vfe"])
@pytest.mark.parametrize("kernel", [RBF(), Matern(nu=1.5)])
def test_gradient_in_the_inducing_points_agrees_with_finite_differences(approximation, kernel):
    X, y = sine_data()
    points = {"u": np.array([[0.11], [0.52], [0.83]]), "f": np.array([[0.23], [0.66]])}
    model = sine_model(
        SparsePIGPRegressor, operator=VARYING, kernel=kernel, approximation=approximation
    )
    model.set_params(inducing=points, optimize_inducing=False, n_restarts_optimizer=0).fit(
        X, y, np.r_[0, np.ones(39)]
    )
    problem = model._fit.problem
    theta = problem.space.theta_of(model.params_)

    def value(step):
        moved = np.vstack(list(points.values())) + step[:, None]
        return problem.sparse_solver({"u": moved[:3], "f": moved[3:]}).evaluate(theta)[0][0]

    differences = [(value(step) - value(-step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(
        problem.sparse_solver(points).evaluate(theta, moving=True)[2].ravel(),
        differences,
        rtol=1e-3,
        atol=1e-3,
    )


@pytest.mark.parametrize("approximation", ["fitc", "vfe"])
def test_chunks_and_threads_do_not_change_the_result(monkeypatch, approximation):
    X, y = sine_data(n=300)
    model = sine_model(
        SparsePIGPRegressor, inducing=6, approximation=approximation, optimize_inducing=False
    )
    problem = model.fit(X, y)._fit.problem
    theta = 1.1 * problem.space.theta_of(model.params_)
    whole = problem.solver.log_likelihood(theta)
    monkeypatch.setattr(stores, "_MIN_CHUNK_ROWS", 17)
    monkeypatch.setattr(stores, "_CHUNK_ENTRIES", 1)
    threaded = model.set_params(n_jobs=2, n_restarts_optimizer=0).fit(X, y)._fit.problem.solver
    for got, expected in zip(threaded.log_likelihood(theta), whole, strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-5)


@pytest.mark.parametrize("discrepancy", [None, RBF()])
def test_auto_is_within_half_a_posterior_sd_of_the_exact_model(reference, discrepancy):
    model, X, y = cases.long_case("sparse_wk2.csv", cases.windkessel(), discrepancy=discrepancy)
    if discrepancy:
        X, y = datasets.make_windkessel(90, 100, n_replicates=1, R1=0.05, random_state=0)
    with no_warnings():
        sparse = SparsePIGPRegressor(**model.get_params(deep=False)).fit(X, y)
    exact = model.fit(X, y).params_
    sd = model.set_params(inference="laplace", random_state=0).fit(X, y).posterior_.summary()["sd"]
    for name in ("R", "C", "noise.P", "noise.Q"):
        assert abs(sparse.params_[name] - exact[name]) < sd[name] / 2
    assert list(sparse.inducing_points_) == ["P", "discrepancy.P"][: 1 + bool(discrepancy)]


def test_optimised_points_raise_the_bound_and_plug_in_noise_stays_true(reference):
    model, X, y = cases.long_case(
        "sparse_wk2.csv",
        cases.windkessel(),
        estimator=SparsePIGPRegressor,
        inducing={"P": 4, "Q": 4},
    )
    fixed = model.set_params(optimize_inducing=False).fit(X, y).log_marginal_likelihood()
    assert model.set_params(optimize_inducing=True).fit(X, y).log_marginal_likelihood() > fixed + 1
    assert model.params_["noise.Q"] > 15
    model.set_params(noise="plug-in").fit(X, y)
    assert (model.params_["noise.P"], model.params_["noise.Q"]) == pytest.approx((4, 10), rel=0.2)


def test_auto_warns_when_its_cap_leaves_the_approximation_poor(monkeypatch):
    monkeypatch.setattr(sparse_search.Tuning, "max_count", 16)
    t = np.linspace(0, 1, 200)
    with pytest.warns(ConvergenceWarning, match="cap of 16 points"):
        SparsePIGPRegressor().fit(
            t[:, None], np.sin(70 * t) + np.random.default_rng(0).normal(0, 0.05, 200)
        )


def test_many_rows_recover_the_parameters():
    X, y = datasets.make_windkessel(10_000, 10_000, n_replicates=1, irregular=True, random_state=0)
    with no_warnings():
        found = SparsePIGPRegressor(cases.windkessel(), output_column="output").fit(X, y).params_
    assert [found[name] for name in ("R", "C", "noise.P", "noise.Q")] == pytest.approx(
        [1, 1.1, 4, 10], rel=0.02
    )


def test_laws_and_systems_agree_with_the_exact_estimator():
    for exact, X, y in (cases.oscillator(), cases.compartments()):
        sparse = SparsePIGPRegressor(exact.operator).fit(X, y)
        for name in exact.operator.parameters:
            assert sparse.params_[name] == pytest.approx(exact.fit(X, y).params_[name], rel=0.01)


@pytest.mark.parametrize(
    "inducing",
    [
        {"u": [0.0, 0.3, 0.3, 0.3, 0.7, 1.0], "f": [0.1, 0.3, 0.5, 0.5, 0.9]},
        500,
        {"u": np.linspace(0, 1, 90)},
    ],
)
@pytest.mark.parametrize("approximation", ["fitc", "vfe"])
def test_coinciding_or_surplus_points_work(inducing, approximation):
    model = sine_model(SparsePIGPRegressor, inducing=inducing, approximation=approximation)
    assert model.fit(*sine_data()).params_["C"] == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize("inducing", ["auto", 8])
def test_an_output_with_two_readings_works(inducing):
    X, y = sine_data()
    rows = [*range(20), 22, 29]
    exact = sine_model(PhysicsInformedGPRegressor).fit(X.iloc[rows], y[rows])
    sparse = sine_model(SparsePIGPRegressor, inducing=inducing).fit(X.iloc[rows], y[rows])
    np.testing.assert_allclose(
        sparse.predict(GRID, output="u"), exact.predict(GRID, output="u"), atol=0.02
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inducing": {"g": 3}}, "inducing names 'g'"),
        ({"inducing": 0}, "at least 1"),
        ({"inducing": {"u": [np.nan]}}, "NaN"),
        ({"inducing": {"u": np.zeros(6000)}}, "between 1 and 5,000"),
        ({"approximation": "dtc"}, "'vfe', 'fitc'"),
    ],
)
def test_bad_sparse_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        sine_model(SparsePIGPRegressor, **settings).fit(*sine_data())


def test_too_many_exact_rows_are_refused():
    X, y = sine_data(n=2001)
    with pytest.raises(ValueError, match="at most 2,000"):
        sine_model(SparsePIGPRegressor).fit(X, y, noise_scale=X.output == "u")


def test_plug_in_noise_can_be_overridden_for_one_output():
    model = sine_model(SparsePIGPRegressor, noise="plug-in")
    plugged = model.fit(*sine_data()).params_["noise.f"]
    found = model.set_params(noise__u=0.1).fit(*sine_data()).params_
    assert (found["noise.u"], found["noise.f"]) == (0.1, plugged)


def test_the_state_space_solver_is_left_to_the_exact_estimator():
    with pytest.raises(ValueError, match="PhysicsInformedGPRegressor"):
        SparsePIGPRegressor(solver="state-space").fit([[0], [1], [2]], [0, 1, 0])
