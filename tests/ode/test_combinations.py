"""Each way of writing a model works with each of the estimator's other abilities."""

import io
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold

from sklearn_pigp import Dose, ODERegressor, Table, plotting
from sklearn_pigp.kernels import Matern
from sklearn_pigp.priors import LogNormal, Pooled
from tests.problem.test_storage import PublicOnly
from tests.support import assert_gradient_matches_differences, ode, times, warnings_of

T = np.linspace(0.4, 12, 16)
TRUE = {"k": 0.3, "a": 2.0}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def written(name):
    """A model whose output y depends on k and a, with the rows at which it is read."""
    priors, X, settings = {"k": LogNormal(0.4, 0.5), "a": LogNormal(1.5, 0.5)}, times(T), {}
    laws, start, extras = ["diff(u, t) = -k * u", "y = a * u"], "u = 30", {}
    if name == "choice and table":
        laws[0] = "diff(u, t) = -k * where(t < 3 * a, f(u), u / 4)"
        extras = {"functions": {"f": Table([0, 10, 40], [0, 12, 30], "cubic")}}
    elif name == "event":
        laws, extras = [laws[0], "y = u"], {"events": ["u = 10 * a when u < 8"]}
    elif name == "window":
        laws[1] = "y = integral(u, t, t - a, t)"
    elif name == "rest":
        laws, extras, settings = (
            ["diff(u, t) = a * q - k * u", "y = u"],
            {"signals": ["q"]},
            {"steady": True},
        )
        X = times(-np.inf, 0, T, np.inf).assign(q=[8.0, *[2.0] * (len(T) + 2)])
    elif name == "doses":
        laws, start = ["diff(u, t) = dose - k * u", "y = u"], "u = 0"
        extras = {"signals": {"dose": Dose(duration="a")}}
        doses = pd.DataFrame(
            {"t": [0, 0], "AMT": [60, 90], "RATE": [-2, 0], "II": 6, "SS": [1, 0], "EVID": [1, 4]}
        )
        X = pd.concat([doses[:1], times(T[:8]), doses[1:], times(T[:8])], ignore_index=True)
    elif name == "scatter":
        laws, settings = [*laws, "s = a * (0.02 + y / 400)"], {"noise": {"y": "s"}}
    operator = ode([*laws, "half_life = log(2) / k"], "", start, priors=priors, **extras)
    return ODERegressor(operator, n_restarts_optimizer=2, random_state=0, **settings), X


def readings(model, X, name, seed=0, values=TRUE):
    mu, rng = model.simulate(X, values, output="y"), np.random.default_rng(seed)
    is_count = model.likelihood in ("poisson", "negative-binomial")
    y = rng.poisson(mu) if is_count else mu + rng.normal(0, 2 * (0.02 + mu / 400))
    if name == "censored":
        y = [f"<{6:g}" if each < 6 else f">{40:g}" if each > 40 else each for each in y]
    return pd.Series(y, name="y", index=X.index)


def assert_near_the_truth(model):
    table = model.summary(0.999)
    for name, value in (TRUE | {"half_life": np.log(2) / 0.3}).items():
        assert 0.9 * table.low[name] < value < 1.1 * table.high[name]
    assert table.sd["k"] < 0.12


NAMES = ["choice and table", "event", "window", "rest", "doses", "scatter", "censored"]
each_form = pytest.mark.parametrize("name", NAMES)


@each_form
def test_it_is_fitted_diagnosed_drawn_cloned_and_stored(name):
    model, X = written(name)
    y = readings(model, X, name)
    model = clone(model).fit(X, y)
    assert_near_the_truth(model)
    assert_gradient_matches_differences(model, shift=0.01)
    assert not [each for each in model.diagnose().findings if each.kind != "misfit"]
    loaded = PublicOnly(io.BytesIO(pickle.dumps(model))).load()
    band = model.predict_interval(X, include_noise=True)
    np.testing.assert_array_equal(loaded.predict_interval(X, include_noise=True), band)
    assert model.score(X, y) > 0.98 and model.sample_y(X, 3, include_noise=True).shape == (
        len(X),
        3,
    )
    assert (
        model.predict(X, True, condition_on=(X, y))[1] <= 1.001 * model.predict(X, True)[1]
    ).all()
    for display in (plotting.FitDisplay, plotting.ResidualsDisplay):
        assert np.isfinite(display.from_estimator(model).axes_[0].get_xlim()).all()
    plt.close("all")
    assert "half" in model.operator_._repr_latex_()


@each_form
@pytest.mark.slow
@pytest.mark.parametrize(
    "likelihood", ["lognormal", "combined", "student", "poisson", "negative-binomial"]
)
def test_it_takes_each_likelihood(name, likelihood):
    model, X = written(name)
    if name == "scatter" and likelihood == "poisson":
        with pytest.raises(ValueError, match="has no noise"):
            model.set_params(likelihood=likelihood).fit(X, np.ones(len(X)))
        return
    if name == "scatter" and likelihood in ("lognormal", "negative-binomial"):
        model.set_params(
            operator__equations=[
                *model.operator.equations[:2],
                "half_life = log(2) / k",
                "s = a / 50",
            ]
        )
    model.set_params(likelihood=likelihood)
    messages = warnings_of(lambda: model.fit(X, readings(model, X, name)).summary())
    # A sawtooth read in small counts has a jagged likelihood, of which the user must be told.
    if (name, likelihood) in [("event", "poisson"), ("event", "negative-binomial")]:
        assert any("far from Gaussian" in each or "another mode" in each for each in messages)
    else:
        assert_near_the_truth(model)
    low, high = model.predict_interval(X, include_noise=True)
    assert (low <= high).all()


@each_form
@pytest.mark.slow
def test_it_takes_groups_a_discrepancy_and_a_grid_search(name):
    model, X = written(name)
    rates = {label: 0.3 * np.exp(0.1 * (label - 1.5)) for label in range(4)}
    y = pd.concat(
        [readings(model, X, name, g, TRUE | {"k": k}) for g, k in rates.items()], ignore_index=True
    )
    X = pd.concat([X.assign(g=label) for label in rates], ignore_index=True)
    model.set_params(group_column="g", operator__parameters__k=Pooled(LogNormal(0.4, 0.5)))
    np.testing.assert_allclose(model.fit(X, y).group_params_.k, list(rates.values()), 0.05)
    assert np.isfinite(model.predict(X[X.g == 0].assign(g=9), return_std=True)).all()
    search = GridSearchCV(
        model, {"rtol": [1e-5]}, cv=GroupKFold(2), refit=False, error_score="raise"
    )
    assert search.fit(X, y, groups=X.g).best_score_ > 0
    model.set_params(discrepancy={"y": Matern()}).fit(X, y)
    np.testing.assert_allclose(model.group_params_.k, list(rates.values()), 0.1)
    assert np.isfinite(model.predict(X, return_std=True)).all()


@each_form
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_sampler_agrees_with_the_curvature(name):
    model, X = written(name)
    y = readings(model, X, name)
    gaussian = model.fit(X, y).summary()
    sampled = (
        model.set_params(inference="nuts", n_draws=100, n_warmup=100, n_chains=4)
        .fit(X, y)
        .summary()
    )
    names = ["k", "a", "half_life"]
    assert (abs(sampled.estimate - gaussian.estimate) < 0.6 * gaussian.sd)[names].all()
    np.testing.assert_allclose(sampled.sd[names], gaussian.sd[names], 0.45)
    assert np.isfinite(model.posterior_.to_arviz().log_likelihood["y"]).all()
