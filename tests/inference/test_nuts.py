import os
import signal
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_info

from benchmarks import cases
from sklearn_pigp._inference.laplace import Gaussian
from sklearn_pigp._parameters.density import Density
from sklearn_pigp.priors import Uniform
from tests.support import (
    GRID,
    fixed_model,
    funnel_density,
    funnel_normals,
    sine_data,
    sine_model,
    sine_operator,
)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SHORT = {"n_draws": 10, "n_warmup": 10}


def sampled(density, size):
    from sklearn_pigp._inference.nuts import sample

    options = {"n_draws": 400, "n_warmup": 100, "n_chains": 12, "target_accept": 0.8}
    start, rng = Gaussian(np.zeros(size), np.eye(size)), np.random.default_rng(0)
    return sample(density, start, rng=rng, tick=lambda: None, **options)


@pytest.mark.slow
def test_sampler_recovers_a_funnel_on_a_curved_ridge():
    for draws in funnel_normals(sampled(funnel_density, 3).draws.reshape(-1, 3)):
        assert stats.kstest(draws, "norm").statistic < 0.04
        assert draws.std() == pytest.approx(1, abs=0.06)


def test_sampler_recovers_skewed_and_bounded_targets():
    def density(u, gradient=True):
        """A log-gamma variable, and a Gaussian whose density fails above 1.5."""
        values = 2 * u[:, 0] - np.exp(u[:, 0]) - u[:, 1] ** 2 / 2
        return np.where(u[:, 1] < 1.5, values, -np.inf), np.c_[2 - np.exp(u[:, 0]), -u[:, 1]]

    chains = sampled(density, 2)
    for draws, truth in zip(
        chains.draws.T, (stats.loggamma(2), stats.truncnorm(-np.inf, 1.5)), strict=True
    ):
        assert stats.kstest(draws.ravel(), truth.cdf).statistic < 0.04
    np.testing.assert_allclose(chains.statistics["lp"][3], density(chains.draws[3])[0])


@pytest.mark.parametrize("name", cases.POSTERIORS)
@pytest.mark.slow
def test_posterior_matches_the_long_independent_run(reference, name):
    model, X, y = cases.POSTERIORS[name]()
    # Long tails need more draws before Monte Carlo error is below the tolerance.
    posterior = model.fit(X, y).sample_posterior(
        1500 if name == "heat_biased" else None, random_state=0
    )
    summary = posterior.summary()
    assert summary["r_hat"].max() <= 1.01
    for parameter, expected in reference["posterior"][name]["summary"].items():
        if "." not in parameter or parameter.startswith("noise."):
            for column, tolerance in (("mean", 0.15), ("q5", 0.5), ("q95", 0.5)):
                assert summary[column][parameter] == pytest.approx(
                    expected[column], abs=tolerance * expected["sd"]
                )
    if name == "table1":
        truth = pd.read_csv(cases.DATA / "table1_truth.csv")
        assert np.sqrt(np.mean((posterior.predict(truth, output="P") - truth.P) ** 2)) <= 1.7


def test_one_parameter_posterior_equals_quadrature(estimator):
    model = fixed_model(estimator, operator=sine_operator(Uniform(0.5, 5), 0.5), noise=0.6).fit(
        *sine_data(n=8)
    )
    grid = np.linspace(0.5, 5, 400)
    weights = np.exp([model.log_marginal_likelihood({"R": R}) for R in grid])
    draws = model.sample_posterior(200, random_state=0)["R"].ravel()
    assert (
        stats.kstest(
            draws, lambda R: np.interp(R, grid, np.cumsum(weights) / weights.sum())
        ).statistic
        < 0.06
    )


def test_the_same_random_state_gives_the_same_draws_and_nothing_global_changes(estimator):
    model = sine_model(estimator).fit(*sine_data())
    first = model.sample_posterior(**SHORT, random_state=1)

    def state():
        return (
            dict(vars(model)),
            np.random.get_state()[1].tobytes(),  # noqa: NPY002
            list(warnings.filters),
            dict(os.environ),
            threadpool_info(),
        )

    before = state()
    assert model.sample_posterior(**SHORT, random_state=1).to_frame().equals(first.to_frame())
    assert not model.sample_posterior(**SHORT, random_state=2).to_frame().equals(first.to_frame())
    assert state() == before


def test_inference_nuts_stores_the_posterior_and_its_means():
    model = sine_model(inference="nuts", random_state=0, **SHORT).fit(*sine_data())
    assert model.params_["R"] == model.posterior_["R"].mean()
    np.testing.assert_array_equal(
        model.predict(GRID, output="f"), model.posterior_.predict(GRID, output="f")
    )
    assert not hasattr(model.set_params(inference="map").fit(*sine_data()), "posterior_")


def test_a_poor_run_warns_and_says_what_to_change():
    model = sine_model().fit(*sine_data())
    with pytest.warns(ConvergenceWarning) as caught:
        posterior = model.sample_posterior(**SHORT, random_state=0)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "R-hat" in messages and "ESS" in messages and "Raise n_draws" in messages
    assert {finding.kind for finding in posterior.diagnose().findings} == {"convergence"}


def test_failed_evaluations_count_as_divergences_and_never_end_the_run(monkeypatch):
    model, evaluate = sine_model().fit(*sine_data()), Density.__call__
    edge = model._fit.problem.model.space.priors["R"]._coordinate(model.params_["R"] * 1.02)

    def failing(self, u, gradient=True):
        return evaluate(self, np.where(u[:, :1] > edge, np.nan, u), gradient)

    monkeypatch.setattr(Density, "__call__", failing)
    with pytest.warns(ConvergenceWarning, match="diverged.*target_accept"):
        posterior = model.sample_posterior(**SHORT, random_state=0)
    assert posterior.n_divergent > 0
    assert posterior["R"].max() <= model.params_["R"] * 1.0201


@pytest.fixture
def ctrl_c():
    """Sends the signal, which a process started in the background would otherwise ignore."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: os.kill(os.getpid(), signal.SIGINT)
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_inside_tensorflow_is_still_a_keyboard_interrupt(monkeypatch, ctrl_c):
    from sklearn_pigp._inference import tfp_nuts

    model, evaluate, pending = sine_model().fit(*sine_data()), tfp_nuts.Sampler.evaluate, [ctrl_c]

    def interrupted_once(*arguments):
        if pending:
            pending.pop()()
            time.sleep(1)
        return evaluate(*arguments)

    monkeypatch.setattr(tfp_nuts.Sampler, "evaluate", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        model.sample_posterior(**SHORT)


@pytest.mark.parametrize("stage", ["optimising", "sampling"])
def test_ctrl_c_stops_the_run_and_leaves_the_estimator_as_it_was(
    estimator, monkeypatch, ctrl_c, stage
):
    X, y = sine_data()
    model, evaluate, calls = sine_model(estimator).fit(X, y), Density.__call__, []
    model.set_params(inference="nuts", n_draws=1000)
    before = dict(vars(model))

    def interrupted(self, u, gradient=True):
        calls.extend([None] * (stage == "optimising" or len(u) == model.n_chains))
        if len(calls) == 30:
            calls.append(None)
            ctrl_c()
        return evaluate(self, u, gradient)

    monkeypatch.setattr(Density, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, 2 * y)
    assert len(calls) < 200
    assert vars(model).keys() == before.keys() and all(
        vars(model)[k] is v for k, v in before.items()
    )


def test_progress_shows_only_when_asked(capsys):
    model = sine_model().fit(*sine_data())
    model.sample_posterior(**SHORT)
    assert "Sampling" not in capsys.readouterr().err
    model.set_params(verbose=1).fit(*sine_data()).sample_posterior(**SHORT)
    shown = capsys.readouterr().err
    assert "Optimising" in shown and "20/20" in shown
