import numpy as np
import pandas as pd
import pytest

from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor
from sklearn_pigp.priors import HalfNormal, LogUniform
from tests.support import no_warnings, noisy

LAG = DifferentialOperator(
    "q = (tau * diff(T, t) + T) / K", ["t"], {"tau": LogUniform(0.5, 50), "K": LogUniform(0.2, 20)}
)


def driven(dead_time, n=120):
    """A first-order lag with tau = 5 and K = 2, by its frequency response."""
    t, parts = np.arange(float(n)), [(1.0, 0.15), (0.8, 0.37), (0.5, 0.61)]
    q = sum(a * np.sin(w * t) for a, w in parts)
    T = sum(2 * a * (np.exp(1j * w * (t - dead_time)) / (1 + 5j * w)).imag for a, w in parts)
    return t, noisy(pd.DataFrame({"T": T, "q": q}), 0.01)


@pytest.mark.parametrize("noise", [None, HalfNormal(10)], ids=repr)
def test_a_given_signals_noise_does_not_absorb_a_missing_dead_time(estimator, noise):
    model = estimator(LAG, given=["q"], noise=noise).fit(*driven(4))
    assert model.params_["noise.q"] == pytest.approx(0.01, rel=0.25)
    assert "misfit" in [finding.kind for finding in model.diagnose().findings]


def test_a_right_equation_stays_clean_and_the_noise_stays_a_learned_parameter():
    model = PhysicsInformedGPRegressor(LAG, given=["q"], inference="laplace", random_state=0)
    with no_warnings():
        model.fit(*driven(0))
    assert [model.params_["tau"], model.params_["K"]] == pytest.approx([5, 2], rel=0.01)
    assert "noise.q" in model.posterior_.summary().index
    assert not model.diagnose().findings


def test_an_outlier_in_a_given_signal_is_named():
    t, table = driven(0, 60)
    table.loc[50, "q"] = -999
    with pytest.warns(UserWarning, match="'q' has a gross outlier.*row 50"):
        PhysicsInformedGPRegressor(LAG, given=["q"]).fit(t, table)
