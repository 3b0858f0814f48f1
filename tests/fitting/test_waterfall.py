import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from sklearn_pigp import DifferentialOperator, ODERegressor, plotting
from sklearn_pigp.priors import LogUniform, Pooled, Uniform
from tests.support import no_warnings, noisy, sine_data, sine_model, warnings_of

T = np.linspace(0, 4, 20)


def decay(prior=None, **settings):
    law = DifferentialOperator("diff(u, t) = -k * u", ["t"], {"k": prior or LogUniform(0.01, 10)})
    return ODERegressor(law, **settings)


def rugged(**settings):
    """Every turn of k makes a peak, and each is a little lower than the one nearer to 40."""
    laws = ["diff(u, t) = 0", "y = u * (2 - cos(k) + 0.1 * sqrt(1 + (k - 40)^2))"]
    law = DifferentialOperator(laws, ["t"], {"k": Uniform(0, 300)}, conditions="u = 1 at t = 0")
    return ODERegressor(law, noise={"y": 0.1}, **settings), T, pd.DataFrame({"y": 0 * T})


def test_starts_that_agree_end_the_search_and_are_drawn():
    with no_warnings():
        model = decay().fit(T, noisy(np.exp(-T), 0.02))
    display = plotting.WaterfallDisplay.from_estimator(pickle.loads(pickle.dumps(model)))
    assert 8 <= len(display.heights) <= 24
    ranks, gaps = display.axes_[0].lines[0].get_data()
    assert len(ranks) > 4 and gaps.max() < 0.25


def test_a_best_fit_that_only_one_start_found_is_doubted():
    model, X, y = rugged(n_restarts_optimizer=3)
    messages = [each for each in warnings_of(model.fit, X, y) if "only one of" in each]
    heights = plotting.WaterfallDisplay.from_estimator(model).heights
    assert heights[0] - heights[1] > 1 and len(messages) == 1
    assert f"only one of {len(heights)} starts" in str(model.diagnose())
    assert not [
        m for m in warnings_of(model.set_params(start={"k": 38}).fit, X, y) if "only one" in m
    ]


def test_the_automatic_search_goes_on_until_the_best_is_found_again():
    model, X, y = rugged()
    warnings_of(model.fit, X, y)
    grid = np.linspace(0, 300, 300_001)
    best = grid[np.argmin(-np.cos(grid) + 0.1 * np.sqrt(1 + (grid - 40) ** 2))]
    assert model.params_["k"] == pytest.approx(best, abs=0.05)


def test_a_gaussian_process_has_a_waterfall_and_pooled_groups_say_why_not():
    assert len(plotting.WaterfallDisplay.from_estimator(sine_model().fit(*sine_data())).heights) > 1
    X = pd.DataFrame({"t": np.tile(T, 3), "g": np.repeat([0, 1, 2], len(T))})
    model = decay(Pooled(LogUniform(0.1, 10)), group_column="g").fit(X, noisy(np.exp(-X.t), 0.02))
    with pytest.raises(ValueError, match="values of their own"):
        plotting.WaterfallDisplay.from_estimator(model)


@pytest.mark.slow
def test_a_dask_cluster_climbs_the_starts_to_the_same_ends():
    distributed = pytest.importorskip("distributed")
    model, y = decay(n_restarts_optimizer=11), noisy(np.exp(-T), 0.02)
    alone = clone(model).fit(T, y)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
        distributed.get_task_stream(client) as stream,
        joblib.parallel_config(backend="dask"),
    ):
        model.fit(T, y)
    assert len({task["worker"] for task in stream.data}) == 2
    assert model.params_ == pytest.approx(alone.params_, rel=1e-9)
    np.testing.assert_allclose(model._fit.heights, alone._fit.heights, 1e-9)
