import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.base import clone

from sklearn_pigp._results.arviz_bridge import arviz
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import Uniform
from tests.support import GRID, Dense, fixed_model, sine_data, sine_model, sine_operator

MIXED = GRID.assign(output=list("ufuffuf"))


@pytest.fixture(scope="module", params=["map", "laplace"])
def model(request, estimator):
    settings = {"discrepancy": RBF(), "bias": {"f": RBF()}, "n_draws": 10, "random_state": 0}
    return sine_model(estimator, inference=request.param, **settings).fit(*sine_data())


@pytest.mark.parametrize("component", ["process", "physics", "discrepancy", "bias"])
@pytest.mark.parametrize("include_noise", [False, True])
def test_std_is_the_root_of_the_covariances_diagonal(model, component, include_noise):
    options = {"component": component, "include_noise": include_noise}
    (mean, std), (again, covariance) = (
        model.predict(MIXED, True, **options),
        model.predict(MIXED, return_cov=True, **options),
    )
    np.testing.assert_allclose(std**2, covariance.diagonal(), rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose([again, model.predict(MIXED, **options)], [mean, mean], atol=1e-6)


def test_process_is_physics_plus_discrepancy_on_its_own_output_alone(model):
    parts = [model.predict(MIXED, component=name) for name in ("physics", "discrepancy", "bias")]
    np.testing.assert_allclose(model.predict(MIXED), parts[0] + parts[1], atol=1e-6)
    assert list(parts[1] != 0) == list(MIXED.output == "u") == list(parts[2] == 0)


def test_include_noise_adds_exactly_the_noise_variance(model):
    if model.inference == "map":
        # Its bands allow for an uncertain noise level, so give it levels that are known.
        model = clone(model).set_params(noise={"u": 0.04, "f": 0.06}).fit(*sine_data())
    values = getattr(model, "posterior_", model.params_)
    expected = np.diag([np.mean(values[f"noise.{output}"] ** 2) for output in MIXED.output])
    with_noise, without = (
        model.predict(MIXED, return_cov=True, include_noise=flag)[1] for flag in (True, False)
    )
    np.testing.assert_allclose(with_noise - without, expected, atol=1e-12)


def test_samples_have_the_predicted_moments_and_repeat(model):
    samples, (mean, covariance) = model.sample_y(MIXED, 4000), model.predict(MIXED, return_cov=True)
    std = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose((samples.mean(axis=1) - mean) / std, 0, atol=0.08)
    np.testing.assert_allclose((np.cov(samples) - covariance) / np.outer(std, std), 0, atol=0.12)
    np.testing.assert_array_equal(model.sample_y(MIXED, 3), model.sample_y(MIXED, 3))


def test_posterior_predictions_are_the_mixture_over_draws():
    X, y = sine_data(n=4)
    model = fixed_model(
        operator=sine_operator(2.0, Uniform(0.05, 2)),
        inference="laplace",
        n_chains=2,
        n_draws=6,
        random_state=0,
    )
    posterior = model.fit(X, y).posterior_
    each = [
        fixed_model(operator=sine_operator(2.0, C)).fit(X, y).predict(MIXED, True)
        for C in posterior["C"].ravel()
    ]
    means, stds = np.swapaxes(each, 0, 1)
    expected = means.mean(axis=0), np.sqrt(np.mean(stds**2, axis=0) + means.var(axis=0))
    np.testing.assert_allclose(posterior.predict(MIXED, True), expected)
    for end, share in zip(posterior.predict_interval(MIXED, 0.8), (0.1, 0.9), strict=True):
        np.testing.assert_allclose(norm(means, stds).cdf(end).mean(axis=0), share, atol=1e-7)
    posterior.n_prediction_draws = 3
    np.testing.assert_allclose(posterior.predict(MIXED), means[::4].mean(axis=0))


def test_wide_results_follow_ys_columns_and_samples_are_joint(estimator):
    X, y = sine_data(n=3)
    model = fixed_model(estimator, output_column=None).fit(
        X[:3], pd.DataFrame({"f": y[3:], "u": y[:3]})
    )
    mean, covariance = Dense(X, y).predict(pd.concat([GRID.assign(output=name) for name in "fu"]))
    np.testing.assert_allclose(model.predict(GRID), mean.reshape(2, 7).T, atol=1e-4)
    blocks = np.stack([covariance[:7, :7], covariance[7:, 7:]], axis=-1)
    np.testing.assert_allclose(model.predict(GRID, return_cov=True)[1], blocks, atol=1e-3)
    assert model.predict(GRID, True)[1].shape == model.predict_interval(GRID)[0].shape == (7, 2)
    samples = model.sample_y(GRID, 5000)
    assert samples.shape == (7, 2, 5000)
    assert np.cov(samples[1])[0, 1] == pytest.approx(
        covariance[1, 8], abs=0.05 * np.sqrt(covariance[1, 1] * covariance[8, 8])
    )


def test_condition_on_equals_a_fit_to_all_readings_at_the_same_parameters(estimator):
    X, y = sine_data()
    early = (X.t < 0.5).to_numpy()
    got = (
        fixed_model(estimator)
        .fit(X[early], y[early])
        .predict(MIXED, True, condition_on=(X[~early], y[~early]))
    )
    mean, covariance = Dense(X, y).predict(MIXED)
    np.testing.assert_allclose(got, [mean, np.sqrt(covariance.diagonal())], atol=1e-4)


def test_likelihood_at_replaced_values_carries_ties_along():
    X, y = sine_data()
    model = sine_model(noise={"u": None, "f": "noise.u"}).fit(X, y)
    values = {
        "R": 2,
        "C": 0.5,
        "kernel.amplitude": 1.5,
        "kernel.length_scale": 0.25,
        "mean.u": 0.2,
        "noise.u": 0.1,
    }
    assert model.log_marginal_likelihood(model.params_ | values) == pytest.approx(
        Dense(X, y).log_density()
    )
    for bad, message in (({"noise.f": 3}, "tied to 'noise.u'"), ({"r": 1}, "Did you mean 'R'")):
        with pytest.raises(ValueError, match=message):
            model.log_marginal_likelihood(bad)


def test_bad_requests_are_refused_before_any_large_allocation(model):
    many = np.zeros(10**6)
    for call, message in (
        (lambda: model.predict(many, return_cov=True, output="u"), "GB of memory"),
        (lambda: model.sample_y(many, output="u"), "GB of memory"),
        (lambda: model.predict(MIXED, True, True), "At most one"),
        (lambda: model.predict(GRID), "lacks the label column"),
        (lambda: model.predict(GRID, output="g"), "Unknown output 'g'"),
        (lambda: model.predict(MIXED, component="all"), "component must be"),
        (lambda: model.predict_interval(MIXED, 90), "between 0 and 1"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.filterwarnings("ignore")
def test_arviz_summarises_plots_and_compares_our_posteriors():
    import matplotlib.pyplot as plt

    az, (X, y) = arviz(), sine_data()
    good = sine_model(mean=0.0).fit(X, y).sample_posterior(40, 40, random_state=0)
    bad = (
        sine_model(operator=sine_operator(2.0, 1.5), inference="laplace", n_draws=40)
        .fit(X, y)
        .posterior_
    )
    data, ours = good.to_arviz(), good.summary()
    assert list(ours.columns) == ["mean", "sd", "q5", "q50", "q95", "ess_bulk", "ess_tail", "r_hat"]
    assert "mean.u" not in ours.index and good["mean.u"].shape == (12, 40)
    shared = ["mean", "sd", "ess_bulk", "r_hat"]
    theirs = az.summary(data, round_to="none").loc[ours.index, shared]
    np.testing.assert_allclose(ours[shared], theirs.astype(float), rtol=1e-6)
    np.testing.assert_array_equal(data["observed_data"]["y"], y)
    assert int(data["sample_stats"]["diverging"].sum()) == good.n_divergent
    assert az.loo(data, pointwise=True).pareto_k.shape == (40,)
    assert az.compare({"bad": bad.to_arviz(), "good": data}).index[0] == "good"
    assert az.plot_trace(data, var_names=["R"]) is not None
    plt.close("all")
