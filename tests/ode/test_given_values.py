"""`log_likelihood` and `start`, which both take values from the user."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sklearn_pigp import ODERegressor
from sklearn_pigp.priors import ByGroup, LogNormal, LogUniform, Pooled
from tests.ode.test_censoring import T, decay
from tests.support import no_warnings, noisy, ode, times


def test_log_likelihood_takes_each_groups_values_and_the_fitted_ones():
    X = pd.concat([times(T).assign(g=label) for label in (7, 8)])
    y = noisy(5 * np.exp(-np.where(X.g == 7, 0.2, 0.5) * X.t), 0.1).rename("u")

    def expected(k7, k8, u0, sd):
        return stats.norm(u0 * np.exp(-np.where(X.g == 7, k7, k8) * X.t), sd).logpdf(y).sum()

    model = decay(group_column="g").set_params(operator__parameters__k=Pooled(LogNormal(0.3, 1)))
    values = {"k": 0.2, "k[8]": 0.45, "u0": 5, "noise.u": 0.1}
    assert model.log_likelihood(X, y, values) == pytest.approx(
        expected(0.2, 0.45, 5, 0.1), abs=1e-3
    )
    with pytest.raises(ValueError, match=r"log_likelihood needs a value for 'noise.u'"):
        model.log_likelihood(X, y, {"k": 1, "u0": 1})
    fitted = [model.fit(X, y).params_[name] for name in ("k[7]", "k[8]", "u0", "noise.u")]
    assert model.log_likelihood(X, y) == pytest.approx(expected(*fitted), abs=1e-3)
    assert model.log_likelihood(X, y, {"u0": 4}) == pytest.approx(
        expected(*fitted[:2], 4, fitted[3]), 1e-4
    )
    assert model.log_likelihood(X[:12], y[:12]) + model.log_likelihood(
        X[12:], y[12:]
    ) == pytest.approx(expected(*fitted), abs=1e-3)


def test_parameters_with_no_solution_have_no_likelihood():
    model = ODERegressor(ode("diff(u, t) = k * u^2", "k", "u = 1"), noise=1)
    with pytest.warns(UserWarning, match="blows up"):
        assert model.log_likelihood(times(2), [1], {"k": 1}) == -np.inf


def test_a_start_finds_a_peak_too_narrow_for_the_search():
    t = np.sort(np.random.default_rng(0).uniform(0, 200, 40))
    laws = ["diff(u, t) = 0", "y = u * sin(w * t)"]
    model = ODERegressor(ode(laws, "w", "u = 1"), n_restarts_optimizer=0)
    y = pd.Series(noisy(np.sin(77.7 * t), 0.05), name="y")
    with no_warnings():
        assert model.set_params(start__w=77.701).fit(times(t), y).params_["w"] == pytest.approx(
            77.7, 1e-5
        )
    for start, message in [
        ({"ww": 1}, "Did you mean 'w'"),
        ({"w": -1}, "its prior allows"),
        ([1], "dict"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.set_params(start=start).fit(times(t), y)


def test_a_start_serves_groups_too():
    t = np.sort(np.random.default_rng(0).uniform(0, 200, 30))
    rates, laws = {"a": 77.7, "b": 31.3}, ["diff(u, t) = 0", "y = u * sin(w * t)"]
    X = pd.concat([times(t).assign(g=label) for label in rates])
    operator = ode(laws, "", "u = 1", priors={"w": ByGroup(LogUniform(1, 1000))})
    start = {f"w[{label}]": rate + 0.001 for label, rate in rates.items()}
    model = ODERegressor(
        operator, group_column="g", noise=0.05, start=start, n_restarts_optimizer=0
    )
    model.fit(X, noisy(np.sin(X.g.map(rates) * X.t), 0.05).rename("y"))
    assert dict(model.group_params_.w) == pytest.approx(rates, 1e-5)


def test_with_groups_the_marginal_likelihood_follows_a_fixed_value_that_is_changed():
    X = pd.concat([times(T).assign(g=label) for label in range(3)])
    y = noisy(5 * np.exp(-(0.2 + X.g / 10) * X.t), 0.1).rename("u")
    pooled = Pooled(LogNormal(0.3, 1), spread=0.4)
    model = decay(group_column="g", noise=0.1).set_params(operator__parameters__k=pooled).fit(X, y)

    def by_quadrature(sd, spread):
        z = np.linspace(-5, 5, 4001)
        curves = model.params_["u0"] * np.exp(-np.outer(model.params_["k"] * np.exp(spread * z), T))
        each = (stats.norm(curves, sd).pdf(y[X.g == g].to_numpy()).prod(axis=1) for g in range(3))
        return sum(np.log(np.trapezoid(one * stats.norm.pdf(z), z)) for one in each)

    found = model.log_marginal_likelihood({"noise.u": 0.2, "k.spread": 0.8})
    assert found == pytest.approx(by_quadrature(0.2, 0.8), abs=0.05)
