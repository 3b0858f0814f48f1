import copy
import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from sklearn.model_selection import KFold, cross_val_score

from benchmarks.cases import windkessel
from sklearn_pigp import SparsePIGPRegressor, datasets
from sklearn_pigp._data.layout import Layout
from sklearn_pigp._data.partitions import read_partitions
from sklearn_pigp._data.readings import Readings
from sklearn_pigp._sparse.dask_store import DaskStore
from tests.support import GRID, fixed_model, sine_data, sine_model


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    # Otherwise a timer from one test's restart may close that worker during the next test's.
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patient, LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def data():
    X, y = datasets.make_windkessel(3000, 3000, n_replicates=1, irregular=True, random_state=0)
    table = dd.from_pandas(X.assign(y=y), npartitions=4)
    model = SparsePIGPRegressor(windkessel(), output_column="output")
    return model.fit(X, y), table[["t", "output"]], table["y"]


def test_a_dask_fit_equals_the_in_memory_fit_and_no_rows_reach_the_client(
    client, data, monkeypatch
):
    local, X, y = data
    received = []

    def spy(self, state):
        received.append(len(state["values"]))
        vars(self).update(state)

    monkeypatch.setattr(Readings, "__setstate__", spy, raising=False)
    model = SparsePIGPRegressor(windkessel(), output_column="output").fit(X, y)
    assert received and max(received) == 0
    assert model.params_ == pytest.approx(local.params_, rel=1e-6)

    stored = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(
        stored.predict(GRID, True, output="Q"), local.predict(GRID, True, output="Q"), rtol=1e-5
    )
    with pytest.raises(ValueError, match="without their rows"):
        stored.log_marginal_likelihood()


def test_dask_arrays_with_exact_rows_and_a_posterior(client):
    X, y = sine_data()
    X, y, scale = X[["t"]][:20].to_numpy(), y.reshape(2, 20).T, np.r_[0, np.ones(19)]
    model = sine_model(
        SparsePIGPRegressor, output_column=None, inference="laplace", random_state=0, n_draws=10
    )
    expected = model.fit(X, y, scale).predict(GRID)
    model.fit(*(da.from_array(array, chunks=7) for array in (X, y, scale)))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(GRID), expected, atol=1e-4)


def test_restarts_and_cross_validation_run_under_joblibs_dask_backend(client):
    X, y = sine_data()
    model, folds = sine_model(n_jobs=2), KFold(2, shuffle=True, random_state=0)
    with joblib.parallel_config(backend="dask"):
        found, scores = (
            model.fit(X, y).params_,
            cross_val_score(sine_model(), X, y, cv=folds, n_jobs=2),
        )
    assert found == pytest.approx(sine_model().fit(X, y).params_, rel=1e-6)
    np.testing.assert_allclose(scores, cross_val_score(sine_model(), X, y, cv=folds), rtol=1e-6)


def test_mismatched_collections_are_named(client, data):
    local, X, y = data
    for bad, message in (
        (y.compute(), "must be one too"),
        (y.repartition(npartitions=2), "4 partitions"),
    ):
        with pytest.raises(ValueError, match=message):
            local.fit(X, bad)


def test_a_fit_survives_the_loss_of_a_worker(client, data, monkeypatch):
    local, X, y = data
    total, calls = DaskStore.total, []

    def kill_during_fit(self, *arguments):
        calls.append(None)
        if len(calls) == 5:
            holder = next(iter(client.who_has(self._futures).values()))[0]
            client.restart_workers([holder])
        return total(self, *arguments)

    monkeypatch.setattr(DaskStore, "total", kill_during_fit)
    model = SparsePIGPRegressor(windkessel(), output_column="output").fit(X, y)
    assert len(calls) > 5
    assert model.params_ == pytest.approx(local.params_, rel=1e-6)


def restless_table(log):
    """Four partitions of y = 2t with scale t + 1, which come in a new order at each reading."""

    def partition(index):
        with log.open("a") as file:
            file.write(f"{index}\n")
        t = np.random.default_rng().permutation(50) + 50.0 * index
        return pd.DataFrame({"t": t, "y": 2 * t, "scale": t + 1})

    meta = pd.DataFrame({"t": [], "y": [], "scale": []})
    return dd.from_map(partition, range(4), meta=meta)


def assert_paired(readings):
    t = readings.points[:, 0]
    np.testing.assert_array_equal(np.sort(t), np.arange(200))
    np.testing.assert_array_equal([readings.values, readings.scales], [2 * t, t + 1])
    np.testing.assert_array_equal(readings.rows, np.arange(200))


@pytest.mark.parametrize("shuffle", [None, "tasks", "p2p"])
def test_each_partition_is_read_once_and_stays_paired_when_its_worker_is_lost(
    client, tmp_path, shuffle
):
    table = restless_table(log := tmp_path / "reads")
    table = table.shuffle("y", shuffle_method=shuffle) if shuffle else table
    store = DaskStore(read_partitions(None, None, table[["t"]], table["y"], table["scale"]))
    assert_paired(Readings.join(store.apply(copy.copy)))
    assert sorted(log.read_text().split()) == ["0", "1", "2", "3"]

    client.restart_workers([next(iter(client.who_has(store._futures).values()))[0]])
    assert_paired(Readings.join(store.apply(copy.copy)))
    assert len(log.read_text().split()) > 4


def test_collections_that_are_brought_into_memory_stay_paired(client, tmp_path):
    table = restless_table(log := tmp_path / "reads")
    layout = Layout(("t",), ("y",), ("y",))
    assert_paired(layout.read(table[["t"]], table["y"], table["scale"]))
    assert len(log.read_text().split()) == 4


def test_collections_whose_rows_are_in_different_orders_are_refused(client, data):
    local, X, y = data
    with pytest.raises(ValueError, match="same rows in different orders"):
        local.fit(X, y.map_partitions(lambda part: part.iloc[::-1]))


def test_partitions_share_one_time_origin_and_a_guessed_output_is_announced(client):
    t = pd.Timestamp("2026-01-01") + pd.to_timedelta(np.arange(20)[::-1], unit="s")
    table = dd.from_pandas(pd.DataFrame({"t (UTC)": t, "level": np.arange(20.0)}), npartitions=3)
    model = fixed_model(SparsePIGPRegressor, output_column=None, inducing=5)
    with pytest.warns(UserWarning, match="taken to measure 'u'"):
        model.fit(table[["t (UTC)"]], table["level"])
    assert model.time_origins_ == {"t": "2026-01-01T00:00:00"}
