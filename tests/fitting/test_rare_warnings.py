"""Warnings that only unusual input earns."""

import multiprocessing

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import UndefinedMetricWarning

from sklearn_pigp import DifferentialOperator, ODERegressor, PhysicsInformedGPRegressor
from sklearn_pigp._inference.laplace import Gaussian
from sklearn_pigp._inference.resampling import resampled
from sklearn_pigp._ode.accuracy import tightened
from sklearn_pigp._results.report import sampler_findings
from sklearn_pigp.priors import LogNormal, Normal, Uniform
from tests.support import bolus, dosed, noisy, posed, sine_data, sine_model, warnings_of

T = np.linspace(0, 4, 20)


def says(text, call, *arguments):
    return any(text in message for message in warnings_of(call, *arguments))


def test_chaos_that_no_tolerance_follows():
    laws = [
        "diff(x, t) = 10 * (y - x)",
        "diff(y, t) = x * (r - z) - y",
        "diff(z, t) = x * y - 8 / 3 * z",
    ]
    model = ODERegressor(
        DifferentialOperator(laws, ["t"], {"r": Normal(28, 1)}),
        initial=dict.fromkeys("xyz", 5),
        noise=0.1,
        rtol=1e-11,
    )
    for end, count in ((2, 0), (60, 1)):
        problem = posed(model, np.linspace(0, end, 20), noisy(0 * T, 5))
        found = tightened(problem, problem.space.theta_of({"r": 28.0})[:, None])[1]
        assert sum("Even at rtol=1e-11" in each.message for each in found) == count


def test_trajectories_that_reach_their_longest():
    summary = pd.DataFrame({"r_hat": [1.0], "ess_bulk": 1000, "ess_tail": 1000})
    statistics = {"diverging": np.zeros(10), "reached_max_treedepth": np.arange(10) < 2}
    (finding,) = sampler_findings(summary, statistics)
    assert finding.message.startswith("20% of transitions hit the longest trajectory")


def test_readings_that_are_all_exact():
    X, y = sine_data(n=4)
    assert says("none is scored", sine_model().fit, X, y, np.zeros(len(y)))


def test_a_step_that_a_parameter_moves_in_a_gaussian_process():
    operator = DifferentialOperator("f = u + step(t - onset)", ["t"], {"onset": Uniform(1, 3)})
    y = noisy(pd.DataFrame({"u": np.sin(T), "f": np.sin(T) + (T > 2)}), 0.05)
    assert says("'onset' moves a step", PhysicsInformedGPRegressor(operator).fit, T, y)


def test_draws_that_blow_up_before_the_time_asked_for():
    law = DifferentialOperator(
        "diff(y, t) = r * y^2", ["t"], {"r": LogNormal(0.1, 1)}, conditions="y = 1 at t = 0"
    )
    model = ODERegressor(law, inference="laplace", random_state=0).fit(
        T, noisy(1 / (1 - T / 10), 0.05)
    )
    assert says("Predictions leave those out", model.predict, [1 / model.params_["r"]])


def test_a_dose_before_the_start():
    table = dosed([-1.0, 0.0], T + 1)
    assert says("at time -1 precedes the start", ODERegressor(bolus()).fit, table, table.c)


def test_a_score_of_readings_that_do_not_vary():
    model = PhysicsInformedGPRegressor().fit(T[:, None], noisy(np.sin(T), 0.1))
    with pytest.warns(UndefinedMetricWarning, match="no scored output has two different"):
        assert np.isnan(model.score(T[:, None], 0 * T))


def test_draws_that_neither_set_of_proposals_can_update():
    def gaussian(centre, sd):
        return lambda u, gradient: (-(((u[:, 0] - centre) / sd) ** 2) / 2, None)

    draws, astray = noisy(np.zeros((400, 1)), 1), Gaussian(np.array([-5.0]), np.eye(1))
    assert says("are worth only", resampled, draws, gaussian(0, 1), gaussian(5, 0.1), astray)


def test_a_fork_from_a_process_that_had_loaded_tensorflow_itself(monkeypatch):
    from sklearn_pigp._inference import tfp_nuts

    def sample():
        with tfp_nuts.Sampler():
            pass

    monkeypatch.setattr(tfp_nuts, "_WAS_LOADED", True)
    monkeypatch.setattr(multiprocessing, "parent_process", object)
    for method in ("fork", "spawn"):
        monkeypatch.setattr(multiprocessing, "get_start_method", lambda allow_none, m=method: m)
        assert says("may hang", sample) == (method == "fork")
