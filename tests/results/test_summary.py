import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.exceptions import NotFittedError

from sklearn_pigp import KennedyOHaganRegressor, ODERegressor, PhysicsInformedGPRegressor
from sklearn_pigp.priors import ByGroup, LogNormal, Normal, Pooled, Uniform
from tests.generators import generated
from tests.support import no_warnings, noisy, ode, sine_data, sine_model, times

DECAY = ["diff(u, t) = -k * u", "half_life = log(2) / k"]
T = np.linspace(0, 5, 30)


@generated(4, times=0.1)
def test_a_straight_line_gets_students_intervals(rng):
    count, level = int(rng.integers(7, 40)), rng.choice([0.8, 0.9, 0.95])
    t = np.sort(rng.uniform(0, 5, count))
    y, wide = rng.normal(1 + 2 * t, 0.3), dict.fromkeys("ab", Normal(0, 30))
    operator = ode(["diff(u, t) = b", "at_two = a + 2 * b"], start="u = a", priors=wide)
    table = ODERegressor(operator, noise=LogNormal(0.3, 20)).fit(times(t), y).summary(level)
    design = np.c_[np.ones(count), t]
    best, (squares,), *_ = np.linalg.lstsq(design, y)
    for name, weights in {"a": [1, 0], "b": [0, 1], "at_two": [1, 2]}.items():
        error = np.sqrt(
            weights @ np.linalg.solve(design.T @ design, weights) * squares / (count - 2)
        )
        ends = stats.t(count - 2, best @ weights, error).interval(level)
        found = table.loc[name, ["estimate", "low", "high"]]
        np.testing.assert_allclose(found, [best @ weights, *ends], rtol=0, atol=0.06 * error)


@pytest.mark.parametrize("estimator", [ODERegressor, PhysicsInformedGPRegressor])
def test_a_derived_quantity_follows_its_parameter_with_or_without_draws(estimator):
    operator, y = (
        ode(DECAY, start="u = 2", priors={"k": LogNormal(1, 1)}),
        noisy(2 * np.exp(-T / 2), 0.05),
    )
    with no_warnings():
        point = estimator(operator).fit(times(T), y)
        drawn = estimator(operator, inference="laplace", random_state=0).fit(times(T), y)
        table = point.summary()
    assert (
        list(table.columns) == ["estimate", "sd", "low", "high"] and table.index[-1] == "half_life"
    )
    assert table.estimate["k"] == point.params_["k"] == pytest.approx(0.5, rel=0.05)
    np.testing.assert_allclose(
        table.loc["half_life", ["low", "high"]], np.log(2) / table.loc["k", ["high", "low"]], 1e-6
    )
    np.testing.assert_allclose(drawn.posterior_["half_life"], np.log(2) / drawn.posterior_["k"])
    np.testing.assert_allclose(drawn.summary().loc["half_life"], table.loc["half_life"], 0.15)
    assert drawn.summary().estimate["k"] == pytest.approx(drawn.params_["k"])
    assert "half_life" in drawn.posterior_.summary().index
    mean, std = point.predict(times(1), True, output="half_life")
    assert (mean[0], std[0]) == pytest.approx(tuple(table.loc["half_life"][:2]), rel=0.15)


def test_an_output_with_no_field_can_be_measured(estimator):
    X, y = sine_data()
    extra = pd.DataFrame({"t": np.linspace(0, 1, 9), "output": "g"})
    model = sine_model(estimator).set_params(
        operator__equations=["f = u / R + C * diff(u, t)", "g = R * t"]
    )
    model.fit(pd.concat([X, extra]), np.append(y, noisy(2 * extra.t, 0.001)))
    assert model.params_["R"] == pytest.approx(2, abs=0.003) and model.summary().sd["R"] < 0.003


def test_with_groups_it_lists_shared_quantities_and_each_group_has_its_derived_ones():
    X = pd.concat([times(T).assign(g=label) for label in range(5)])
    y = noisy(2 * np.exp(-(0.3 + 0.1 * X.g) * X.t), 0.05).rename("u")
    priors = {"k": Pooled(LogNormal(1, 1)), "u0": ByGroup(Uniform(1, 3))}
    model = ODERegressor(
        ode([*DECAY, "area = u0 / k"], start="u = u0", priors=priors), group_column="g"
    )
    point = model.fit(X, y).summary()
    assert list(point.index) == ["k", "k.spread", "noise.u", "half_life"]
    posterior = model.set_params(inference="laplace", random_state=0).fit(X, y).posterior_
    np.testing.assert_allclose(model.summary()[["low", "high"]], point[["low", "high"]], 0.05)
    np.testing.assert_allclose(posterior["area[3]"], posterior["u0[3]"] / posterior["k[3]"])
    for name in ("area", "half_life[9]"):
        with pytest.raises(KeyError):
            posterior[name]


def test_every_estimator_has_a_summary_once_it_is_fitted():
    model = KennedyOHaganRegressor(
        lambda X, a: np.sin(a * X[:, 0]), {"a": Uniform(0.5, 1.5)}, n_runs=8
    )
    with pytest.raises(NotFittedError):
        model.summary()
    row = model.fit(T[::3, None], noisy(np.sin(T[::3]), 0.02)).summary(0.99).loc["a"]
    assert row.low < 1 < row.high < row.low + 0.3
    with pytest.raises(ValueError, match="level must lie"):
        model.summary(90)
