"""Profiles against SciPy's least squares on closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from sklearn_pigp import ODERegressor, SparsePIGPRegressor, inspection, plotting
from sklearn_pigp.priors import ByGroup, LogNormal, LogUniform, Normal, Pooled, Uniform
from tests.generators import generated
from tests.support import (
    Dense,
    fixed_model,
    no_warnings,
    noisy,
    ode,
    sine_data,
    sine_model,
    sine_operator,
)

T = np.linspace(0.2, 10, 14)


def scipy_ends(curve, start, y, level=0.95):
    """The interval of the first argument of `curve`, with the others and the noise maximised."""

    def height(first):
        rest = optimize.least_squares(lambda p: curve(first, *p) - y, start[1:], xtol=1e-13)
        return -len(y) / 2 * (np.log(4 * np.pi * rest.cost / len(y)) + 1)

    top = optimize.least_squares(lambda p: curve(*p) - y, start, xtol=1e-13).x[0]
    bar, ends = height(top) - stats.chi2.ppf(level, 1) / 2, []
    for factor in (0.95, 1 / 0.95):
        far = top * factor
        while height(far) > bar:
            far *= factor
        ends.append(optimize.brentq(lambda value: height(value) - bar, top, far))
    return ends, height


@generated(6, times=0.1)
def test_ends_and_heights_are_scipys_in_any_units_under_any_prior(rng):
    unit, size, level = 10 ** rng.uniform(-4, 4), 10 ** rng.uniform(-6, 6), rng.uniform(0.6, 0.99)
    k, t = rng.uniform(0.15, 0.6) / unit, T * unit
    y = size * (np.exp(-k * t) + rng.normal(0, rng.uniform(0.01, 0.08), len(t)))
    prior = [LogUniform(k / 30, 30 * k), Normal(k, k / 50), Uniform(0.99 * k, 1.01 * k)]
    law = ode(["diff(c, t) = -k * c", "half = log(2) / k"], priors={"k": prior[rng.integers(3)]})
    model = ODERegressor(law).fit(t, y)
    ends, height = scipy_ends(lambda k, a: a * np.exp(-k * T), [k * unit, 1], y / size, level)
    found = inspection.profile(model, "k", level)
    np.testing.assert_allclose([found.low * unit, found.high * unit], ends, rtol=2e-3)
    expected = [height(value * unit) - len(t) * np.log(size) for value in found["values"]]
    np.testing.assert_allclose(found.log_likelihood, expected, atol=0.01)
    half = inspection.profile(model, "half", level)
    np.testing.assert_allclose([half.high, half.low], unit * np.log(2) / np.array(ends), rtol=2e-3)


def test_values_are_an_attribute_like_the_rest():
    model = ODERegressor(ode("diff(c, t) = -k * c", "k")).fit(T, noisy(np.exp(-T / 3), 0.03))
    found = inspection.profile(model, "k")
    assert found.values is found["values"] and (np.diff(found.values) > 0).all()
    assert found.values[0] < found.low < found.estimate < found.high < found.values[-1]


def test_a_quantity_of_several_parameters_has_the_profile_of_the_model_written_in_it():
    y = noisy(5 * (1 - np.exp(-0.3 * T)), 0.25)
    law = ode(["diff(c, t) = a - k * c", "rest = a / k"], "a k", "c = 0")
    found = inspection.profile(ODERegressor(law).fit(T, y), "rest")
    ends, _ = scipy_ends(lambda rest, k: rest * (1 - np.exp(-k * T)), [5, 0.3], y)
    np.testing.assert_allclose([found.low, found.high], ends, rtol=2e-3)


@pytest.mark.parametrize("prior", [LogUniform(0.01, 10), Uniform(0.2, 3), LogNormal(1, 0.5)])
def test_both_ends_are_open_if_only_a_product_is_determined_whatever_bounds_the_other(prior):
    law = ode("diff(c, t) = -a * b * c", priors={"a": prior, "b": prior})
    model = ODERegressor(law).fit(T, noisy(np.exp(-0.4 * T), 0.03))
    with no_warnings():
        found = inspection.profile(model, "a")
    assert (found.low, found.high) == (-np.inf, np.inf)
    assert np.ptp(found.log_likelihood) < 0.01


def test_a_saturation_that_is_never_reached_has_only_a_lower_end():
    law = ode("diff(c, t) = -v * c / (K + c)", "v K", "c = 1")
    found = inspection.profile(ODERegressor(law).fit(T, noisy(np.exp(-0.3 * T), 0.02)), "K")
    assert 0.5 < found.low < 50 and found.high == np.inf


def test_a_rate_that_may_be_nil_is_open_below_if_positive_and_crosses_zero_if_signed():
    y = noisy(np.ones(len(T)), 0.05, 1)
    ends = []
    for prior in LogUniform(1e-4, 1), Normal(0, 1):
        model = ODERegressor(ode("diff(c, t) = -k * c", priors={"k": prior})).fit(T, y)
        ends.append([(found := inspection.profile(model, "k")).low, found.high])
    assert ends[0][0] == -np.inf < ends[1][0] < 0
    assert ends[0][1] == pytest.approx(ends[1][1], rel=0.01)


def test_two_separate_answers_are_both_covered_with_a_warning():
    law = ode(["diff(g, t) = -a * g", "diff(c, t) = b * g - k * c"], "a b k", "g = 1; c = 0")
    y = pd.DataFrame({"c": noisy(4 * (np.exp(-0.2 * T) - np.exp(-1.5 * T)), 0.03)})
    with pytest.warns(match="another mode.*inspection.profile"):
        model = ODERegressor(law, n_restarts_optimizer=20).fit(T, y)
    with pytest.warns(match="separate ranges"):
        found = inspection.profile(model, "k")
    assert found.low < 0.2 and found.high > 1.5


def test_a_gp_follows_its_closed_form():
    (X, y), law = sine_data(noise=0.1), sine_operator(2.0, 0.5)
    found = inspection.profile(fixed_model(operator=law, mean=Normal(0, 1)).fit(X, y), "mean.u")
    dense, unit = Dense(X, y), Dense.weights(X)[0]
    precision = unit @ np.linalg.solve(dense.matrix, unit)
    centre = 0.2 + unit @ np.linalg.solve(dense.matrix, dense.residual) / precision
    expected = stats.norm.interval(0.95, centre, precision**-0.5)
    np.testing.assert_allclose([found.low, found.high], expected, rtol=2e-3)


def test_the_sparse_estimator_agrees_with_the_exact_one():
    exact, sparse = (
        inspection.profile(model.fit(*sine_data()), "R")
        for model in (sine_model(), sine_model(SparsePIGPRegressor))
    )
    np.testing.assert_allclose([sparse.low, sparse.high], [exact.low, exact.high], rtol=5e-3)


def test_groups_own_values_are_maximised_and_pooled_ones_integrated():
    X = pd.DataFrame({"t": np.tile(T[::3], 6), "g": np.repeat(np.arange(6), 5)})
    starts = 3 + np.random.default_rng(0).normal(0, 0.5, 6)
    y = noisy(starts[X.g] * np.exp(-0.3 * X.t.to_numpy()), 0.1, 1)

    def fitted(start):
        law = ode("diff(c, t) = -k * c", "k", "c = a", priors={"a": start})
        return ODERegressor(law, group_column="g").fit(X, y)

    found = inspection.profile(model := fitted(ByGroup(Normal(3, 3))), "k")
    ends, _ = scipy_ends(lambda k, *a: np.take(a, X.g) * np.exp(-k * X.t), [0.3, *starts], y)
    np.testing.assert_allclose([found.low, found.high], ends, rtol=3e-3)
    with pytest.raises(ValueError, match="group's own value"):
        inspection.profile(model, "a[2]")

    def height(typical, k, spread, noise):
        curve = np.exp(-k * T[::3])
        matrix = spread**2 * np.outer(curve, curve) + noise**2 * np.eye(5)
        return stats.multivariate_normal(typical * curve, matrix).logpdf(y.reshape(6, 5)).sum()

    found = inspection.profile(fitted(Pooled(Normal(3, 3))), "a")
    for end in found.low, found.high:
        best = optimize.minimize(
            lambda p, end=end: -height(end, *np.exp(p)), np.log([0.3, 0.5, 0.1])
        )
        assert -best.fun == pytest.approx(found.threshold, abs=0.02)


def test_the_display_draws_each_profile_and_says_which_ends_are_open():
    law = ode("diff(c, t) = -v * c / (K + c)", "v K", "c = 1")
    model = ODERegressor(law).fit(T, noisy(np.exp(-0.3 * T), 0.02))
    display = plotting.ProfileDisplay.from_estimator(model)
    assert [ax.get_xlabel() for ax in display.axes_] == ["v", "K"]
    assert display.axes_[1].get_legend().get_texts()[0].get_text().endswith("to open")
    again = inspection.ProfileDisplay(display.profiles[1]).plot()
    np.testing.assert_array_equal(again.axes_[0].lines[0].get_xdata(), display.profiles[1].values)


@pytest.mark.filterwarnings("ignore:'a' = ")
def test_a_top_that_only_positivity_holds_at_zero_is_warned_of():
    law = ode(["diff(c, t) = -k * c", "y = c + a"], "k", "c = 3", priors={"a": Uniform(0, 1)})
    y = pd.DataFrame({"y": noisy(3 * np.exp(-0.5 * T) - 0.2, 0.03)})
    with pytest.warns(match="would take 'a' below zero"):
        inspection.profile(ODERegressor(law).fit(T, y), "a")
