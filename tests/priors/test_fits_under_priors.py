"""Fits of u = slope × t with known noise, whose posterior is found by quadrature."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone

from sklearn_pigp import DifferentialOperator, ODERegressor, plotting
from sklearn_pigp.priors import Beta, ByGroup, Gamma, Laplace, LogNormal, Normal, Pooled
from tests.support import no_warnings, noisy, sine_data, sine_model, sine_operator

T = np.linspace(0.1, 1, 10)
CASES = [
    (Laplace(0.3, 0.2), stats.laplace(0.3, 0.2).pdf),
    (Beta(2, 5), stats.beta(2, 5).pdf),
    (Laplace(0.3, 1).truncated(0.1, 2), lambda x: np.exp(-abs(x - 0.3)) * (x > 0.1) * (x < 2)),
    (Gamma(2, 3).truncated(None, 0.6), lambda x: stats.gamma(2, scale=1 / 3).pdf(x) * (x < 0.6)),
]


def ramp(prior, **settings):
    law = DifferentialOperator(
        "diff(u, t) = slope", ["t"], {"slope": prior}, conditions="u = 0 at t = 0"
    )
    return ODERegressor(law, **{"noise": 0.1, "random_state": 0} | settings)


def moments(pdf, y, noise):
    grid = np.linspace(-4, 4, 400_001)
    weights = pdf(grid) * stats.norm.pdf(grid, T @ y / (T @ T), noise / np.sqrt(T @ T))
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


@pytest.mark.parametrize("noise", [0.01, 0.1, 0.5])
@pytest.mark.parametrize("offset", [0, 0.5])
def test_a_mode_at_laplaces_kink_converges_quietly_with_the_posteriors_width(noise, offset):
    # Below an offset of 1, the mode of the value's own density is the kink itself.
    y = (0.3 + offset * noise**2 / (T @ T) / 0.2) * T
    mean, sd = moments(stats.laplace(0.3, 0.2).pdf, y, noise)
    with no_warnings():
        model = ramp(Laplace(0.3, 0.2), noise=noise).fit(T, y)
        _, band = model.predict([1.0], return_std=True)
        draws = clone(model).set_params(inference="laplace").fit(T, y).posterior_["slope"]
    assert abs(model.params_["slope"] - mean) < 0.15 * sd
    assert band[0] == pytest.approx(sd, rel=0.2)
    # Where prior and readings weigh about the same, the Gaussian errs on the wide side.
    assert 0.95 < draws.std() / sd < 1.4


@pytest.mark.parametrize(("prior", "pdf"), CASES)
@pytest.mark.parametrize(
    ("inference", "error"), [("laplace", 0.3), pytest.param("nuts", 0.07, marks=pytest.mark.slow)]
)
def test_posteriors_match_quadrature_and_are_stored_and_drawn(prior, pdf, inference, error):
    y = noisy(0.35 * T, 0.1)
    with no_warnings():
        model = ramp(prior, inference=inference).fit(T, y)
        assert str(model.diagnose()) == "No problems found."
    mean, sd = moments(pdf, y, 0.1)
    assert abs(model.posterior_["slope"].mean() - mean) < error * sd
    assert model.posterior_["slope"].std() == pytest.approx(sd, rel=error)
    loaded = pickle.loads(pickle.dumps(model))
    assert clone(loaded).get_params()["operator__parameters__slope"] == prior
    grid, heights = (
        plotting.PosteriorDisplay.from_estimator(loaded).axes_.flat[0].lines[0].get_data()
    )
    np.testing.assert_allclose(heights / heights.max(), pdf(grid) / pdf(grid).max())


@pytest.mark.parametrize("inference", ["map", "mle"])
@pytest.mark.parametrize("prior", [Normal(0, 1).truncated(None, 1), Beta(1, 1)])
def test_an_estimate_that_a_bound_holds_back_is_reported(prior, inference):
    with pytest.warns(UserWarning, match="'slope' = .* pressed against the upper edge"):
        model = ramp(prior, inference=inference).fit(T, 1.5 * T)
    assert 0.98 < model.params_["slope"] <= 1


def test_a_distant_bound_changes_neither_the_estimate_nor_the_diagnosis():
    y, prior = noisy(7 * T, 2), Normal(10, 1)
    whole, cut = (ramp(each, noise=2).fit(T, y) for each in (prior, prior.truncated(0, 100)))
    assert cut.params_["slope"] == pytest.approx(whole.params_["slope"], abs=1e-3)
    assert str(cut.diagnose()) == str(whole.diagnose())


@pytest.mark.parametrize("prior", [Laplace(0, 1e6), Normal(0, 1e6).truncated(0, None)])
def test_a_vague_prior_finds_a_small_value(prior):
    law = DifferentialOperator("diff(u, t) = -k * u", ["t"], {"k": prior})
    with no_warnings():
        model = ODERegressor(law).fit(500 * T, noisy(np.exp(-2 * T), 0.003))
    assert model.params_["k"] == pytest.approx(0.004, rel=0.03)


def test_a_gaussian_process_takes_them_and_cuts_a_noise_level_at_zero():
    operator = sine_operator(LogNormal(1, 1).truncated(0.5, 5), Beta(2, 2))
    with no_warnings():
        model = sine_model(operator=operator, noise=Laplace(0, 0.2)).fit(*sine_data())
    assert [model.params_["R"], model.params_["C"]] == pytest.approx([2, 0.5], rel=0.1)
    assert pickle.loads(pickle.dumps(model))._fit.problem.space.priors["noise.u"] == Laplace(
        0, 0.2
    ).truncated(0)


@pytest.mark.parametrize("varying", [Pooled, ByGroup])
@pytest.mark.parametrize("prior", [prior for prior, _ in CASES[:3]])
def test_they_serve_for_values_that_differ_by_group(varying, prior):
    slopes = np.array([0.2, 0.3, 0.35, 0.5])
    X = pd.DataFrame({"t": np.tile(T, 4), "g": np.repeat(range(4), len(T))})
    with no_warnings():
        model = ramp(varying(prior), noise=0.01, group_column="g").fit(X, slopes[X.g] * X.t)
    assert model.group_params_.slope.to_numpy() == pytest.approx(slopes, abs=0.003)
