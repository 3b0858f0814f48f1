"""What all the functions of `inspection` share: bad input, workers, progress and Ctrl-C."""

import pickle

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from sklearn.pipeline import make_pipeline

from sklearn_pigp import ODERegressor, PhysicsInformedGPRegressor, inspection
from sklearn_pigp._base import progress
from sklearn_pigp.priors import Uniform
from tests.support import noisy, ode, run_python, times

T = np.linspace(0, 10, 30)
Y = noisy(1 + 4 * np.exp(-0.4 * T), 0.03)
CALLS = {
    "profile": lambda model, **more: pd.Series(inspection.profile(model, "k", **more)["values"]),
    "compare": lambda model, **more: inspection.compare({"a": model, "b": model}, **more),
    "terms": lambda model, **more: inspection.suggest_terms(model, ["1", "c^2"], **more).iloc[
        :, :6
    ],
    "next": lambda model, **more: inspection.next_measurements(model, T, 2, **more),
}


@pytest.fixture(scope="module")
def model():
    laws = ["diff(c, t) = -k * c", "twice = two * c"]
    return ODERegressor(ode(laws, "k", priors={"two": 2})).fit(T, Y)


@pytest.mark.parametrize(
    "call", [*CALLS.values(), lambda model: inspection.report(model, "a.html")]
)
def test_only_a_fitted_estimator_is_taken(call, model):
    with pytest.raises(ValueError, match="not fitted yet"):
        call(ODERegressor(model.operator))
    with pytest.raises(ValueError, match=r"not Pipeline. From a pipeline pass its last step"):
        call(make_pipeline(model))


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        ("profile", ["K"], "Did you mean 'k'"),
        ("profile", ["two"], "is fixed"),
        ("profile", ["k", 95], "level must lie between 0 and 1"),
        ("suggest_terms", [[]], "terms is empty"),
        ("suggest_terms", ["c +"], "Cannot read"),
        ("suggest_terms", ["2c"], r"Write 2 \* c"),
        ("suggest_terms", ["d^2"], "The term 'd\\^2' cannot be read. Unknown name 'd'"),
        ("suggest_terms", ["c = 1"], "Leave out its coefficient"),
        ("suggest_terms", [[3]], "must be an expression as text"),
        ("suggest_terms", [None, 0], "max_terms must be a whole number"),
        ("next_measurements", [[]], "candidates has no rows"),
        ("next_measurements", [times([])], "candidates has no rows"),
        ("next_measurements", [[1, 2], 3], "offer only 2 readings"),
        ("next_measurements", [[1], 0], "n must be a whole number"),
        ("next_measurements", [[1], 1, "K"], "Did you mean 'k'"),
        ("next_measurements", [[1], 1, "k[1]"], "not a learned parameter"),
        ("next_measurements", [[1], 1, "two"], "is fixed"),
        ("next_measurements", [[1], 1, None, "twice"], "noise of 'twice' is unknown"),
        ("next_measurements", [[1], 1, None, "x"], "'x'"),
        ("next_measurements", [[-1]], "starts at t = 0"),
        ("next_measurements", [[np.nan]], "NaN"),
        ("report", [3], "path must name a file"),
        ("report", ["."], "is a folder"),
    ],
)
def test_bad_input_is_named(model, function, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(inspection, function)(model, *arguments)


def test_compare_needs_a_dict_and_suggestions_need_equations(model):
    for models in {}, [model], model:
        with pytest.raises(ValueError, match="dict of fitted estimators"):
            inspection.compare(models)
    with pytest.raises(ValueError, match=r"no equations to amend.*ODERegressor"):
        inspection.suggest_terms(PhysicsInformedGPRegressor().fit(T[:, None], Y))


@pytest.mark.parametrize("name", CALLS)
def test_the_model_is_unchanged_and_a_stored_copy_gives_the_same(name, model, capsys):
    stored = pickle.dumps(model)
    found = CALLS[name](model, verbose=1)
    assert pickle.dumps(model) == stored
    assert "started" in (shown := capsys.readouterr().err) and "done" in shown
    np.testing.assert_allclose(
        *(
            pd.DataFrame(each).select_dtypes("number")
            for each in (CALLS[name](pickle.loads(stored)), found)
        ),
        1e-6,
    )


@pytest.mark.parametrize("name", CALLS)
def test_ctrl_c_stops_the_work(name, model, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(progress.Progress, "__call__", interrupt)
    with pytest.raises(KeyboardInterrupt):
        CALLS[name](model)


@pytest.mark.slow
def test_processes_and_a_dask_cluster_give_the_same_results(model):
    distributed = pytest.importorskip("distributed")
    alone = {name: call(model) for name, call in CALLS.items()}

    def check(**options):
        for name, call in CALLS.items():
            pd.testing.assert_frame_equal(
                pd.DataFrame(call(model, **options)), pd.DataFrame(alone[name])
            )

    check(n_jobs=2)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
        distributed.get_task_stream(client) as stream,
        parallel_config(backend="dask"),
    ):
        check()
    assert len(stream.data) >= len(CALLS)


def test_diagnose_names_the_function_that_answers_each_finding(model):
    assert "inspection.suggest_terms(model)" in model.diagnose().findings[0].message
    law = ode("diff(c, t) = 0.4 - a * b * c", "a b")
    (finding,) = ODERegressor(law).fit(T, Y).diagnose().findings
    assert "inspection.profile(model, 'a')" in finding.message
    assert "inspection.next_measurements(" in finding.message
    with pytest.warns(match=r"inspection.profile\(model, 'k'\)"):
        ODERegressor(ode("diff(c, t) = 0.4 - k * c", priors={"k": Uniform(0.5, 1)})).fit(T, Y)


def test_nothing_loads_tensorflow_or_opens_a_figure(tmp_path):
    script = f"""
import sys, numpy as np
from sklearn_pigp import PhysicsInformedGPRegressor, inspection
t = np.linspace(0, 5, 20)[:, None]
model = PhysicsInformedGPRegressor().fit(t, np.sin(t[:, 0]) + 0.1 * np.cos(99 * t[:, 0]))
inspection.compare({{1: model}}), inspection.profile(model, "noise.y")
inspection.report(model, {str(tmp_path / "a.html")!r})
print([name for name in ("tensorflow", "numba", "matplotlib.pyplot") if name in sys.modules])
"""
    assert run_python("-c", script).strip() == "[]"
