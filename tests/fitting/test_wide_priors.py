import numpy as np
import pandas as pd
import pytest

from benchmarks import cases
from sklearn_pigp import DifferentialOperator, KennedyOHaganRegressor, PhysicsInformedGPRegressor
from sklearn_pigp.priors import Gamma, HalfNormal, LogUniform, Normal, Uniform
from tests.support import no_warnings, noisy, sine_data, sine_model, sine_operator

WIDE = Uniform(0, 1e6)


@pytest.mark.parametrize(
    "prior",
    [WIDE, HalfNormal(1e6), Normal(0, 1e6), Uniform(-1e6, 1e6), Gamma(1e-3, 1e-3)],
    ids=repr,
)
def test_a_vague_prior_gives_the_answer_and_the_uncertainty_of_a_narrow_one(estimator, prior):
    settings = {"inference": "laplace", "random_state": 0}
    narrow = sine_model(estimator, **settings).fit(*sine_data()).posterior_
    with no_warnings():
        model = sine_model(estimator, operator=sine_operator(prior, prior), **settings)
        wide = model.fit(*sine_data()).posterior_
    for name in ("R", "C"):
        assert abs(wide[name].mean() - narrow[name].mean()) < 0.5 * narrow[name].std()
        assert wide[name].std() == pytest.approx(narrow[name].std(), rel=0.2)


@pytest.mark.parametrize("prior", [Uniform(0, 1e-3), LogUniform(1e-30, 1)], ids=repr)
def test_a_capacitance_is_found_six_decades_down(prior):
    t = np.linspace(0, 2e-4, 40)
    operator = DifferentialOperator("1e4 * C * diff(v, t) + v = 0", ["t"], {"C": prior})
    with no_warnings():
        model = PhysicsInformedGPRegressor(operator).fit(t, noisy(5 * np.exp(-t / 4.7e-5), 0.02))
    assert model.params_["C"] == pytest.approx(4.7e-9, rel=0.01)


def test_a_frequency_is_found_under_two_wide_priors():
    t = np.linspace(0, 10, 50)
    law = "diff(u, t, 2) + c * diff(u, t) + k * u = 0"
    model = PhysicsInformedGPRegressor(DifferentialOperator(law, ["t"], {"k": WIDE, "c": WIDE}))
    with no_warnings():
        model.fit(t, noisy(np.exp(-0.2 * t) * np.cos(3 * t), 0.02))
    assert [model.params_["k"], model.params_["c"]] == pytest.approx([9.04, 0.4], rel=0.03)


def test_a_hidden_field_is_scaled_by_where_the_parameters_lie():
    model, t, blood = cases.compartments()
    model.set_params(operator__parameters={"ka": WIDE, "ke": WIDE}, n_collocation=60)
    model.fit(pd.DataFrame({"t": 3600 * t[:, 0]}), blood)
    rates = [3600 * model.params_[name] for name in ("ka", "ke")]
    assert rates == pytest.approx([1, 0.3], rel=0.05)


def test_a_parameter_that_is_truly_zero_keeps_its_uncertainty():
    def spread(prior):
        text, parameters = "f = u / 2 + diff(u, t) / 2 + b", {"b": prior}
        model = sine_model(operator=DifferentialOperator(text, ["t"], parameters), random_state=0)
        return model.set_params(inference="laplace").fit(*sine_data()).posterior_["b"].std()

    assert spread(Normal(0, 1e9)) == pytest.approx(spread(Normal(0, 1)), rel=0.1)


def test_an_emulator_says_when_its_runs_miss_the_right_decade():
    t = np.linspace(0, 60, 12)[:, None]
    model = KennedyOHaganRegressor(lambda X, k: np.exp(-k * X[:, 0]), {"k": WIDE}, n_runs=6)
    with pytest.warns(UserWarning, match="top decade.*'k'.*LogUniform"):
        model.fit(t, noisy(np.exp(-0.06 * t[:, 0]), 0.01))
