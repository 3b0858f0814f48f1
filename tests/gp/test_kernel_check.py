import numpy as np
import pandas as pd
import pytest
from scipy import special

from benchmarks import nonlinear_cases
from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor
from sklearn_pigp.kernels import RBF, Matern
from sklearn_pigp.priors import LogUniform, Pooled
from tests.support import no_warnings, noisy, warnings_of


def spikes(seed):
    """f = u + u′ / 2, for a pulse that is far sharper than the swell on which it rides."""
    t = np.linspace(0, 6, 25)
    z = (t - 3.1) / 0.17
    u, slope = np.sin(t) + np.exp(-z * z), np.cos(t) - 2 * z / 0.17 * np.exp(-z * z)
    table = pd.DataFrame({"t": t, "u": u, "f": u + slope / 2})
    table[["u", "f"]] = noisy(table[["u", "f"]], 0.02, seed)
    return table


def test_a_kernel_that_is_too_smooth_is_named_beside_one_that_moves_the_estimate():
    prior = Pooled(LogUniform(0.05, 5))
    operator = DifferentialOperator("f = u + C * diff(u, t)", ["t"], {"C": prior})
    table = pd.concat([spikes(g).assign(g=g) for g in range(4)])
    model = PhysicsInformedGPRegressor(operator, group_column="g")
    found = " ".join(warnings_of(model.fit, table, table[["u", "f"]]))
    assert "With kernel=RationalQuadratic(alpha=2.0), 'C' moves" in found


@pytest.mark.parametrize("seed", range(4))
def test_a_kernel_that_is_too_rough_gives_the_smooth_ones_estimates_or_a_warning(seed):
    model, *_ = nonlinear_cases.stiffening_windkessel()
    X = pd.DataFrame({"t": np.linspace(0, 1, 100)})
    y = noisy(nonlinear_cases.pulse(X.t), 2, seed)
    smooth = model.set_params(inference="laplace", random_state=0).fit(X, y).posterior_["b"]
    found = warnings_of(model.set_params(kernel=Matern(nu=1.5), inference="map").fit, X, y)
    is_named = any("With kernel=RBF()" in each for each in found)
    assert is_named or abs(model.params_["b"] - smooth.mean()) < smooth.std()


@pytest.mark.parametrize("kernel", [RBF(), Matern(), RBF() + Matern()], ids=repr)
def test_estimates_that_any_kernel_gives_raise_no_alarm(kernel):
    t = np.linspace(0, 6, 40)
    y = noisy(pd.DataFrame({"u": np.sin(t), "f": np.sin(t) + np.cos(t) / 2}), 0.05)
    operator = DifferentialOperator("f = u + C * diff(u, t)", ["t"], {"C": LogUniform(0.05, 5)})
    with no_warnings():
        assert PhysicsInformedGPRegressor(operator, kernel).fit(t, y).params_["C"] == pytest.approx(
            0.5, 0.1
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_front_gives_the_right_dispersion_or_a_warning(seed):
    t, depth, v, D = np.linspace(0.4, 24, 50), 20.0, 1.6, 0.15
    behind, ahead = ((depth + sign * v * t) / np.sqrt(4 * D * t) for sign in (-1, 1))
    c = (special.erfc(behind) + np.exp(-(behind**2)) * special.erfcx(ahead)) / 2
    law = DifferentialOperator(
        "diff(c, t) + v * diff(c, x) = D * diff(c, x, 2)",
        ["t", "x"],
        {"D": LogUniform(0.01, 10), "v": LogUniform(0.1, 10)},
        conditions=["c = 0 at t = 0", "c = 1 at x = 0"],
    )
    model = PhysicsInformedGPRegressor(law)
    found = warnings_of(model.fit, pd.DataFrame({"t": t, "x": depth}), noisy(c, 0.01, seed))
    assert found or model.params_["D"] == pytest.approx(D, rel=0.2)
