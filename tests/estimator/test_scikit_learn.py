import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_html_repr
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor, SparsePIGPRegressor
from sklearn_pigp.kernels import RBF, Matern
from sklearn_pigp.priors import Uniform
from tests.support import GRID, fixed_model, run_python, sine_data, sine_model

FOLDS = KFold(3, shuffle=True, random_state=0)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks([PhysicsInformedGPRegressor(), SparsePIGPRegressor()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_clone_pickle_and_html_view(estimator):
    model = sine_model(estimator, kernel=Matern(), noise={"u": Uniform(0, 1)})
    assert (
        clone(model).get_params()
        == model.get_params()
        == pickle.loads(pickle.dumps(model)).get_params()
    )
    assert "DifferentialOperator" in estimator_html_repr(model.fit(*sine_data()))
    assert model.operator_.parameters == {name: model.params_[name] for name in "RC"}
    assert model.operator.parameters["R"] == Uniform(0.5, 5)
    with pytest.raises(NotFittedError):
        clone(model).predict(GRID, output="u")


def test_set_params_reaches_into_dicts_and_default_kernels():
    shared = RBF(0.3)
    model = sine_model(noise=0.1, bias=shared).set_params(
        kernel__length_scale=0.2,
        noise__f=None,
        operator__parameters__R=2.0,
        bias__u__amplitude=0.01,
    )
    assert (model.kernel, model.noise, model.bias) == (
        RBF(0.2),
        {"u": 0.1, "f": None},
        {"u": RBF(0.3, 0.01)},
    )
    assert shared == RBF(0.3)
    assert model.get_params()["noise__u"] == 0.1
    found = model.fit(*sine_data()).params_
    assert (found["R"], found["kernel.length_scale"], found["noise.u"]) == (2.0, 0.2, 0.1)

    system = DifferentialOperator("diff(u, t) = diff(v, x)", ["t", "x"], fields=["u", "v"])
    model = PhysicsInformedGPRegressor(system, Matern(1.0)).set_params(kernel__u__length_scale__x=2)
    assert model.kernel == {"u": Matern({"t": 1.0, "x": 2}), "v": Matern(1.0)}


@pytest.mark.parametrize(
    "path", ["kernel__scale", "noise__g", "kernal__length_scale", "operator__parameters__Z"]
)
def test_a_misspelt_setting_is_an_error(path):
    with pytest.raises(ValueError):
        sine_model().set_params(**{path: 1.0})


def test_changing_settings_after_a_fit_leaves_its_predictions_alone():
    model = sine_model(kernel=RBF()).fit(*sine_data())
    before = model.predict(GRID, output="f")
    model.kernel.length_scale, model.operator.equations = 5.0, "f = R * C * u"
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict(GRID, output="f"), before
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.slow
def test_searches_work_in_parallel_after_sampling(estimator):
    X, y = sine_data()
    model = sine_model(estimator)
    model.fit(X, y).sample_posterior(10, 10)
    grid = [{"kernel": [RBF(), Matern(nu=3.5)]}, {"kernel__length_scale": [0.04, 0.3]}]
    search = GridSearchCV(model, grid, cv=FOLDS, n_jobs=2, error_score="raise").fit(X, y)
    scores = search.cv_results_["mean_test_score"]
    assert scores[2] < scores[3] and search.best_score_ > 0.99
    assert cross_val_score(model, X, y, cv=FOLDS, n_jobs=2).mean() == pytest.approx(scores[0])
    assert clone(model).set_params(n_jobs=2).fit(X, y).params_ == pytest.approx(
        model.params_, rel=1e-4
    )


@pytest.mark.parametrize("routing", [False, True])
def test_noise_scale_follows_its_rows_through_cross_validation(estimator, routing):
    X, y = sine_data()
    scale = np.linspace(0.5, 3, 40)
    with sklearn.config_context(enable_metadata_routing=routing):
        options = {
            "params": {"noise_scale": scale},
            "return_estimator": True,
            "error_score": "raise",
        }
        fits = cross_validate(fixed_model(estimator), X, y, cv=FOLDS, **options)["estimator"]
    for fit, (train, _) in zip(fits, FOLDS.split(X), strict=True):
        direct = fixed_model(estimator).fit(X.iloc[train], y[train], scale[train])
        assert fit.log_marginal_likelihood() == direct.log_marginal_likelihood()


@pytest.mark.parametrize("routing", [False, True])
def test_return_std_passes_through_a_pipeline(estimator, routing):
    X, y = sine_data()
    to_seconds = FunctionTransformer(lambda table: table.assign(t=table.ms / 1000))
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline = Pipeline([("seconds", to_seconds), ("model", fixed_model(estimator))])
        pipeline.fit(X.assign(ms=1000 * X.t, t=0), y)
        got = pipeline.predict(pd.DataFrame({"ms": 1000 * GRID.t}), return_std=True, output="f")
    np.testing.assert_allclose(
        got, fixed_model(estimator).fit(X, y).predict(GRID, True, output="f")
    )


def test_score_is_the_mean_of_each_outputs_own_r2_with_bias_included(estimator):
    (X, y), (_, new) = sine_data(), sine_data(seed=1, noise=0.3)
    model, weights = fixed_model(estimator, bias=RBF(1.0, 1.0)).fit(X, y), np.linspace(1, 2, 40)
    predicted = model.predict(X) + model.predict(X, component="bias")
    each = [
        r2_score(new[rows], predicted[rows], sample_weight=weights[rows])
        for rows in (slice(20), slice(20, 40))
    ]
    assert model.score(X, new, weights) == pytest.approx(np.mean(each))
    assert model.score(X[:21], new[:21], weights[:21]) == pytest.approx(each[0])


def test_point_estimates_never_load_tensorflow():
    script = """
import sys
import sklearn_pigp
assert not {"tensorflow", "arviz", "matplotlib", "dask"} & set(sys.modules)
from tests.support import *
for inference in ("map", "mle", "laplace"):
    model = sine_model(inference=inference).fit(*sine_data())
    model.predict(GRID, True, output="f"), model.diagnose()
print("tensorflow" in sys.modules)
"""
    assert run_python("-c", script).strip() == "False"
