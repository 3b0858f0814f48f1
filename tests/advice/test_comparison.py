"""The log evidence against quadrature of closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from sklearn_pigp import (
    KennedyOHaganRegressor,
    ODERegressor,
    PhysicsInformedGPRegressor,
    inspection,
)
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import (
    Beta,
    ByGroup,
    Gamma,
    HalfNormal,
    Laplace,
    LogNormal,
    LogUniform,
    Normal,
    Pooled,
    Uniform,
)
from tests.generators import generated
from tests.support import Dense, fixed_model, noisy, ode, sine_data, sine_model

T = np.linspace(0.3, 8, 8)
RATES = [
    LogUniform(0.01, 10),
    Uniform(0, 2),
    Uniform(0.28, 1),
    LogNormal(1, 1),
    Gamma(2, 3),
    Beta(1.5, 3),
    Normal(0, 1),
    Laplace(0, 1),
    HalfNormal(1),
    Normal(1, 1).truncated(0.1, 2),
]


def evidence(model):
    return inspection.compare({"only": model}).log_evidence["only"]


def nodes(prior, count):
    """Values that each stand for an equal share of a prior."""
    return prior.to_scipy().ppf((np.arange(count) + 0.5) / count)


def quadrature(log_likelihood, *priors, count=150):
    """The mean of the likelihood over the priors, with the readings along the last axis."""
    grids = np.meshgrid(*(nodes(prior, count) for prior in priors), indexing="ij", sparse=True)
    heights = log_likelihood(*(grid[..., None] for grid in grids)).sum(axis=-1)
    return special.logsumexp(heights) - np.log(heights.size)


@pytest.mark.filterwarnings("ignore::UserWarning")
@generated(12, times=0.1)
def test_the_evidence_is_that_of_quadrature_under_any_prior_and_likelihood(rng):
    rate, noise = (
        RATES[rng.integers(len(RATES))],
        [LogUniform(0.02, 2), HalfNormal(0.5)][rng.integers(2)],
    )
    t = T[: rng.integers(3, 9)]
    y = 3 * np.exp(-0.3 * t + rng.normal(0, 0.15, len(t)))
    family, density = [
        ("normal", lambda mu, sd: stats.norm.logpdf(y, mu, sd)),
        ("lognormal", lambda mu, sd: stats.lognorm.logpdf(y, sd, scale=mu)),
        ("student", lambda mu, sd: stats.t.logpdf(y, 4, mu, sd)),
    ][rng.integers(3)]
    law = ode("diff(c, t) = -k * c", "", "c = 3", priors={"k": rate})
    model = ODERegressor(law, likelihood=family, noise=noise).fit(t, y)
    expected = quadrature(lambda k, sd: density(3 * np.exp(-k * t), sd), rate, noise, count=700)
    assert evidence(model) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("prior", [Uniform(0.05, 3), LogUniform(0.02, 20), Normal(0.3, 1)])
@pytest.mark.filterwarnings("ignore:The posterior has another mode")
def test_a_curved_ridge_is_integrated_too(prior):
    y = noisy(3 * np.exp(-0.3 * T), 0.1)
    law = ode("diff(c, t) = -a * b * c", "", "c = 3", priors={"a": prior, "b": prior})
    with np.errstate(over="ignore"):
        expected = quadrature(
            lambda a, b: stats.norm.logpdf(y, 3 * np.exp(-a * b * T), 0.1), prior, prior, count=1000
        )
    assert evidence(ODERegressor(law, noise=0.1).fit(T, y)) == pytest.approx(expected, abs=0.3)


def test_two_equal_modes_both_count():
    y, prior = noisy(np.exp(-0.2 * T) + np.exp(-2 * T), 0.02), LogUniform(0.02, 10)
    laws = ["diff(u, t) = -a * u", "diff(v, t) = -b * v", "c = u + v"]
    law = ode(laws, "", "u = 1; v = 1", priors={"a": prior, "b": prior})
    with pytest.warns(match="another mode"):
        model = ODERegressor(law, noise=0.02).fit(T, pd.DataFrame({"c": y}))
    expected = quadrature(
        lambda a, b: stats.norm.logpdf(y, np.exp(-a * T) + np.exp(-b * T), 0.02),
        prior,
        prior,
        count=900,
    )
    assert evidence(model) == pytest.approx(expected, abs=0.1)


def test_a_vague_prior_costs_the_log_of_its_width():
    y = noisy(3 * np.exp(-0.3 * T), 0.1)
    narrow, vague = (
        evidence(ODERegressor(ode("diff(c, t) = -k * c", priors={"k": Uniform(0, top)})).fit(T, y))
        for top in (1, 1e6)
    )
    assert narrow - vague == pytest.approx(np.log(1e6), abs=0.15)


@pytest.mark.parametrize("is_pooled", [True, False])
def test_groups_own_values_are_integrated_out(is_pooled):
    X = pd.DataFrame({"t": np.tile(T[::3], 4), "g": np.repeat(np.arange(4), 3)})
    y = noisy(3 * np.exp(-np.array([0.2, 0.3, 0.35, 0.5])[X.g] * X.t.to_numpy()), 0.25)
    typical, spread, noise = LogNormal(0.3, 0.7), HalfNormal(0.5), LogUniform(0.1, 1)
    rate = Pooled(typical, spread=spread) if is_pooled else ByGroup(typical)
    law = ode("diff(c, t) = -k * c", "", "c = 3", priors={"k": rate})

    def each_group(sd, centre=0.3, width=0.7):
        k = (centre * np.exp(width * nodes(Normal(0, 1), 200)))[..., None, None]
        curves = 3 * np.exp(-k * T[::3])
        heights = stats.norm.logpdf(y.reshape(4, 3), curves, sd[..., None, None]).sum(axis=-1)
        return special.logsumexp(heights, axis=-2) - np.log(200)

    expected = quadrature(each_group, *[noise, typical, spread][: 3 if is_pooled else 1], count=16)
    model = ODERegressor(law, noise=noise, group_column="g").fit(X, y)
    assert evidence(model) == pytest.approx(expected, abs=0.2)


def test_a_gp_with_nothing_to_learn_has_its_likelihood_and_one_with_a_mean_its_closed_form():
    X, y = sine_data(noise=0.1)
    dense, unit = Dense(X, y), Dense.weights(X)[0]
    assert evidence(fixed_model().fit(X, y)) == pytest.approx(dense.log_density(), abs=1e-4)
    wider = stats.multivariate_normal(cov=dense.matrix + 4 * np.outer(unit, unit))
    found = evidence(fixed_model(mean=Normal(0.2, 2)).fit(X, y))
    assert found == pytest.approx(wider.logpdf(dense.residual), abs=0.05)


def test_an_emulator_is_not_credited_with_its_own_simulations():
    X, y, prior = pd.DataFrame({"t": T}), noisy(3 * np.exp(-0.3 * T), 0.1), Uniform(0.15, 0.6)
    model = KennedyOHaganRegressor(
        lambda X, k: 3 * np.exp(-k * X.t), {"k": prior}, noise=0.1, discrepancy=None
    )
    expected = quadrature(lambda k: stats.norm.logpdf(y, 3 * np.exp(-k * T), 0.1), prior)
    assert evidence(model.fit(X, y)) == pytest.approx(expected, abs=0.3)


def test_models_of_any_kind_are_ranked_best_first_in_any_order_of_rows():
    t = np.linspace(0, 8, 30)
    X, y = pd.DataFrame({"t": t}), noisy(3 * np.exp(-0.3 * t), 0.03)
    table = inspection.compare(
        {
            "second order": ODERegressor(ode("diff(c, t) = -k * c^2", "k")).fit(X, y),
            ("gp", 1): PhysicsInformedGPRegressor(kernel=RBF()).fit(X, y),
            "first order": ODERegressor(ode("diff(c, t) = -k * c", "k")).fit(X[::-1], y[::-1]),
        }
    )
    assert list(table.index) == ["first order", ("gp", 1), "second order"]
    np.testing.assert_allclose(table.probability, special.softmax(table.log_evidence))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_models_of_different_readings_are_refused():
    law, y = ode("diff(c, t) = -k * c", "k"), noisy(3 * np.exp(-0.3 * T), 0.1)
    model = ODERegressor(law).fit(T, y)
    censored = [*y[:-1], f"<{y[-1]}"]
    for other in (T[1:], y[1:]), (T, np.log(y)), (T, y[::-1]), (2 * T, y), (T, censored):
        with pytest.raises(ValueError, match="'a' and 'b' were fitted to different readings"):
            inspection.compare({"a": model, "b": ODERegressor(law).fit(*other)})
    models = {name: sine_model(given=name).fit(*sine_data()) for name in (None, "f")}
    with pytest.raises(ValueError, match=r"40 and the other 20 .`given`"):
        inspection.compare(models)
