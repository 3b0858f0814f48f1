"""The compiled likelihoods against NumPy and LAPACK, and the draws on any number of cores."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import cases
from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor, SparsePIGPRegressor
from sklearn_pigp._autodiff.row_tape import ROWS, Op
from sklearn_pigp._base import cores
from sklearn_pigp._fitting.search import Search
from sklearn_pigp._gp import linear_problem
from sklearn_pigp._processes.dense.engine import plan as records
from sklearn_pigp._processes.dense.engine.row_machine import replay_block
from sklearn_pigp._sparse import sparse_problem as sparse
from sklearn_pigp.datasets import make_windkessel
from sklearn_pigp.kernels import RBF, Constant, Matern, Periodic
from sklearn_pigp.priors import LogNormal

EQUATIONS = [
    "f = a * u + b * diff(u, t)",
    "f = exp(-a * t) * diff(u, t, 2) + sin(b * t) * u + a * t^3",
    "f = u / (1 + a * t^2) + sqrt(1 + t) * b * diff(u, t)",
    ["f = a * u", "diff(u, t) = -b * u + cos(t)"],
]
KERNELS = [RBF(), Matern(nu=2.5), Periodic(), RBF() + Constant(), Periodic() * Matern(nu=2.5)]


def posed(model, X, y, noise_scale=None):
    return model._pose(model._read(X, y, noise_scale), Search(True, 0, 0))


def some_parameters(problem, rng, count=5):
    space = problem.space
    return space.theta_at(space.starts(rng.uniform(0.3, 0.7, (count, len(space.learned)))))


def applied(op, x, offset=0):
    code = [(Op.LOAD, 3, 0, 0), (op, 4, 3, 0), (Op.SCALE, ROWS, 0, 4 + offset)]
    found, room = np.empty((1, 1, len(x))), records.registers(6)
    replay_block(np.array(code), np.ones((1, 1)), x[None].copy(), room, found, np.zeros((1, 1, 0)))
    return found[0, 0]


def test_the_elementary_functions_are_numpys_to_rounding():
    x = np.random.default_rng(0).uniform(-1, 1, 3001) * np.geomspace(1e-8, 300, 3001)
    assert applied(Op.EXP, x) == pytest.approx(np.exp(x), rel=1e-15, abs=0)
    assert applied(Op.WAVE, 30 * x) == pytest.approx(np.sin(30 * x), rel=0, abs=2e-15)
    assert applied(Op.WAVE, 30 * x, 1) == pytest.approx(np.cos(30 * x), rel=0, abs=2e-15)
    edges = applied(Op.EXP, np.array([-np.inf, -1e300, 0, 710, np.inf, np.nan]))
    np.testing.assert_allclose(edges, [0, 0, 1, np.inf, np.inf, np.nan], atol=1e-100)
    assert np.isnan(applied(Op.WAVE, np.array([1e300, np.inf, np.nan]))).all()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from(EQUATIONS), st.sampled_from(KERNELS), st.integers(0, 10**6))
def test_the_compiled_dense_likelihood_equals_lapacks(equations, kernel, seed):
    rng = np.random.default_rng(seed)
    t = np.round(rng.uniform(0, 3, count := rng.integers(3, 40)), rng.integers(1, 4))
    y = pd.DataFrame({"u": np.sin(t), "f": np.cos(t)}) + rng.normal(0, 0.1, (count, 2))
    model = PhysicsInformedGPRegressor(
        DifferentialOperator(equations, ["t"], dict.fromkeys("ab", LogNormal(1, 0.5))),
        kernel,
        mean=[None, "linear"][seed % 2],
        discrepancy=[None, RBF(), None][seed % 3],
        given=[None, ["f"]][seed % 5 == 0],
        n_collocation=6,
    )
    problem = posed(model, t[:, None], y, rng.uniform(0.5, 2, count))
    theta, compiled = some_parameters(problem, rng), problem.solver.compiled()
    assert compiled != problem.solver.log_likelihood
    (values, slopes), (expected, exact) = compiled(theta), problem.log_likelihood(theta)
    assert values == pytest.approx(expected, rel=1e-7, abs=1e-6)
    assert slopes * theta == pytest.approx(exact * theta, rel=1e-5, abs=1e-4)


def test_a_member_that_fails_leaves_the_others_alone():
    model = PhysicsInformedGPRegressor(cases.windkessel(), output_column="output")
    problem = posed(model, *make_windkessel(random_state=0))
    theta, compiled = some_parameters(problem, np.random.default_rng(0)), problem.solver.compiled()
    before = compiled(theta)[0]
    theta[1], theta[3] = np.nan, 1e200
    with np.errstate(all="ignore"):
        assert list(compiled(theta)[0]) == [before[0], -np.inf, before[2], -np.inf, before[4]]


def test_a_function_with_no_instruction_falls_back():
    operator = DifferentialOperator("f = tanh(a * t) * u", ["t"], {"a": LogNormal(1, 1)})
    t = np.linspace(0, 1, 8)
    y = pd.DataFrame({"u": t, "f": t * t})
    solver = posed(PhysicsInformedGPRegressor(operator), t[:, None], y).solver
    assert solver.compiled() == solver.log_likelihood


@pytest.mark.parametrize("approximation", ["vfe", "fitc"])
@pytest.mark.parametrize("equations", [*EQUATIONS, "f = tanh(a * t) * u + b * diff(u, t)"])
def test_taped_chunks_equal_the_array_programs(equations, approximation, monkeypatch):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 3, 700)
    y = pd.DataFrame({"u": np.sin(t), "f": np.cos(t)}) + rng.normal(0, 0.1, (700, 2))
    operator = DifferentialOperator(equations, ["t"], dict.fromkeys("ab", LogNormal(1, 0.5)))
    model = SparsePIGPRegressor(operator, Matern(), approximation=approximation, n_collocation=5)
    problem, results = posed(model, t[:, None], y), []
    inducing = {"u": np.linspace(0.1, 2.9, 6)[:, None], "f": np.array([[0.4], [1.7]])}
    theta = some_parameters(problem, rng, 2)
    for rows in (10**9, 0):
        monkeypatch.setattr(sparse, "_TAPED_ROWS", rows)
        results.append(problem.sparse_solver(inducing).evaluate(theta, moving=True))
    for expected, found in zip(*results, strict=True):
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-7 * np.abs(expected).max())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_seed_gives_the_same_draws_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(cores, "_WORTH_A_THREAD", 1e-9)
    monkeypatch.setattr(linear_problem, "WORTH_COMPILING", 0)
    model = PhysicsInformedGPRegressor(cases.windkessel(), output_column="output")
    model.fit(*make_windkessel(random_state=0))
    one, *others = (
        model.set_params(n_jobs=n_jobs).sample_posterior(20, 20, random_state=0).to_frame()
        for n_jobs in (1, 2, 5)
    )
    assert all(one.equals(other) for other in others)
