"""`new_run`, and what `condition_on` teaches an estimator that integrates."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from sklearn_pigp import (
    DifferentialOperator,
    ODERegressor,
    PhysicsInformedGPRegressor,
    SparsePIGPRegressor,
)
from sklearn_pigp.kernels import Matern
from sklearn_pigp.priors import LogNormal, LogUniform, Normal, Pooled
from tests.support import after_doses, bolus, dosed, no_warnings, noisy, warnings_of

DOSES = np.array([0.0, 8, 16])
TABLE = dosed(DOSES, np.arange(1, 24, 2.0))
RAMP = DifferentialOperator(
    "diff(y, t) = a", ["t"], {"a": Normal(0, 3)}, conditions="y = 0 at t = 0"
)


@pytest.fixture(scope="module")
def model():
    return ODERegressor(bolus()).fit(TABLE, TABLE.c)


def plan(doses, times, amount=100.0):
    rows = pd.DataFrame({"t": times}), pd.DataFrame({"t": doses, "dose": amount})
    return pd.concat(rows, ignore_index=True)


def test_a_new_run_has_only_its_own_doses_in_everything_that_predicts(model):
    X, fitted = plan([4.0], [2, 10, 20]), {name: model.params_[name] for name in "kV"}
    expected, kept = (after_doses(d, X.t, **fitted) for d in ([4.0], np.append(DOSES, 4)))
    posterior = (
        clone(model).set_params(inference="laplace", random_state=0).fit(TABLE, TABLE.c).posterior_
    )
    with no_warnings():
        np.testing.assert_allclose(model.predict(X, new_run=True), expected, rtol=1e-5)
        np.testing.assert_allclose(model.predict(X, new_run=False), kept, rtol=1e-5)
        np.testing.assert_allclose(model.simulate(X, output="c", new_run=True), expected, rtol=1e-5)
        for found in (
            posterior.predict(X, new_run=True),
            np.mean(model.predict_interval(X, new_run=True), axis=0),
            model.sample_y(X, 200, new_run=True).mean(axis=1),
        ):
            np.testing.assert_allclose(found, expected, rtol=0.01)
        assert model.score(X, expected, new_run=True) == pytest.approx(1)
    with pytest.raises(ValueError, match="no column 'dose'"):
        model.predict(X[["t"]], new_run=True)
    with pytest.raises(ValueError, match="True, False or None"):
        model.predict(X, new_run="yes")


@pytest.mark.parametrize(
    ("X", "expected"),
    [
        (plan([0.0], [20]), "2 of the fitted ones stay in force"),
        (plan([8.0], [12], 200.0), "1 of the fitted ones stay in force"),
        (plan([1.0, 20.0], [21], 0.0), "erase 2 of the fitted impulses"),
        (TABLE, None),
        (TABLE.fillna(0), None),
        (TABLE[:4], None),
        (TABLE[TABLE.t > 7], None),
        (TABLE[TABLE.dose.isna()], None),
        (plan([24.0, 32.0], [40]), None),
        (plan([0.0, 12.0, 20.0], [23], 50.0), None),
    ],
)
def test_only_a_partly_rewritten_past_gets_a_warning(model, X, expected):
    for method in (model.predict, model.simulate):
        found = warnings_of(method, X)
        assert len(found) == bool(expected) and all(expected in each for each in found)


@pytest.mark.parametrize(
    "estimator", [ODERegressor, PhysicsInformedGPRegressor, SparsePIGPRegressor]
)
def test_a_constant_changes_from_the_start_only_in_a_new_run(estimator):
    heater = DifferentialOperator(
        "diff(T, t) = k * (q - T)",
        ["t"],
        {"k": LogUniform(0.05, 5)},
        conditions="T = 0 at t = 0",
        signals=["q"],
    )
    X = pd.DataFrame({"t": np.linspace(0, 6, 20), "q": 2.0})
    model = estimator(heater).fit(X, noisy(2 - 2 * np.exp(-0.5 * X.t.to_numpy()), 0.02))
    other = pd.DataFrame({"t": [3.0, 5.0], "q": 3.0})
    assert any("'q' was 2 throughout the fit" in each for each in warnings_of(model.predict, other))
    with no_warnings():
        mean, std = model.predict(other, return_std=True, new_run=True)
    np.testing.assert_allclose(mean, 3 - 3 * np.exp(-model.params_["k"] * other.t), rtol=2e-3)
    assert (std > 1e-3).all() and (std < 0.03).all()


def test_a_new_run_has_a_discrepancy_of_its_own():
    bent = TABLE.assign(c=TABLE.c + np.sin(TABLE.t / 2))
    model = ODERegressor(bolus(), discrepancy={"c": Matern()}).fit(bent, bent.c)
    asked = {"component": "discrepancy", "return_std": True}
    assert np.abs(model.predict(bent, **asked)[0]).max() > 0.5
    mean, std = model.predict(bent, **asked, new_run=True)
    assert not mean.any() and std == pytest.approx(model.params_["discrepancy.c.amplitude"])


@pytest.mark.parametrize("inference", ["map", "laplace"])
@pytest.mark.parametrize("later", [0.5, 30.0])
def test_a_further_reading_updates_the_parameters_as_bayes_rule_does(inference, later):
    t, y = np.array([0.4, 0.7, 1.0, later]), np.array([0.7, 1.5, 2.1, 2.2 * later])
    model = ODERegressor(RAMP, noise=0.3, inference=inference, random_state=0).fit(t[:3], y[:3])
    before = model.params_["a"]
    with no_warnings():
        mean, std = model.predict([1.0], return_std=True, condition_on=(t[3:], y[3:]))
    precision = t @ t / 0.09 + 1 / 9
    assert abs(mean - t @ y / 0.09 / precision) < 0.15 * precision**-0.5
    assert std == pytest.approx(precision**-0.5, rel=0.1)
    assert model.params_["a"] == before


def test_a_new_runs_readings_count_under_its_doses_and_the_fitted_ones_under_theirs(model):
    other = dosed([2.0], [3.0, 30.0], seed=1)
    both = pd.concat([TABLE.assign(g=0), other.assign(g=1)])
    refitted = clone(model).set_params(group_column="g").fit(both, both.c)
    with no_warnings():
        found = model.predict(other, True, new_run=True, condition_on=(other, other.c))
    np.testing.assert_allclose(found[0], refitted.predict(other.assign(g=1)), rtol=1e-3)
    np.testing.assert_allclose(found[1], refitted.predict(other.assign(g=1), True)[1], rtol=0.05)


@pytest.mark.parametrize("inference", ["map", "laplace"])
@pytest.mark.parametrize("label", [0, 9])
def test_a_groups_further_readings_teach_its_own_values_and_the_shared_ones(inference, label):
    parts = [dosed([0.0], [0.2, 0.4, 0.6], seed=g, V=16 + 2 * g).assign(g=g) for g in range(5)]
    table, late = pd.concat(parts), dosed([0.0], [0.3, 6.0, 9.0], seed=9, V=16).assign(g=label)
    operator = bolus(k=LogNormal(0.2, 1), V=Pooled(LogNormal(20, 1)))
    model = ODERegressor(
        operator, noise=0.05, group_column="g", inference=inference, random_state=0
    )
    both, asked = (
        pd.concat([table, late if label else late[1:]]).sort_values("t"),
        pd.DataFrame({"t": 8.0, "g": [label, 3]}),
    )
    mean, std = clone(model).fit(both, both.c).predict(asked, return_std=True)
    found = model.fit(table, table.c).predict(asked, return_std=True, condition_on=(late, late.c))
    assert (np.abs(found[0] - mean) < 0.5 * std).all()
    np.testing.assert_allclose(found[1], std, rtol=0.3)


def test_a_reading_that_contradicts_the_fit_gets_a_warning():
    model = ODERegressor(RAMP).fit(np.arange(1.0, 9), noisy(2 * np.arange(1.0, 9), 0.1))
    with pytest.warns(UserWarning, match="disagree with the fitted ones"):
        model.predict([1.0], condition_on=([12.0], [5.0]))
