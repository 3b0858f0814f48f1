"""Systems on which an integrator goes wrong without noticing, and the checks of its accuracy."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.integrate import solve_ivp
from sklearn.exceptions import ConvergenceWarning

from sklearn_pigp import DifferentialOperator, ODERegressor, PhysicsInformedGPRegressor
from sklearn_pigp.priors import LogUniform, Normal
from tests.support import no_warnings, noisy

LORENZ = [
    "diff(x, t) = 10 * (y - x)",
    "diff(y, t) = x * (r - z) - y",
    "diff(z, t) = x * y - 8 / 3 * z",
]


def from_rest(laws, parameters=None, **start):
    conditions = [f"{state} = {value} at t = 0" for state, value in start.items()]
    return ODERegressor(DifferentialOperator(laws, ["t"], parameters, conditions=conditions))


def lorenz(t):
    def rates(_, s):
        return 10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]

    return solve_ivp(rates, (0, t[-1]), [-5, -7, 20], "DOP853", t, rtol=1e-13, atol=1e-13).y[0]


def test_an_implicit_form_with_a_number_beside_a_parameter_gives_the_right_values():
    t = np.linspace(0, 40, 25)
    y = 3 * special.lambertw(2 * np.exp(2 - 0.1 * t)).real
    priors = {"v": LogUniform(0.01, 10), "K": LogUniform(0.1, 100)}
    law = DifferentialOperator("diff(s + K * log(s), t) = -v", ["t"], priors)
    found = ODERegressor(law).fit(t, noisy(y, 0.002)).params_
    assert (found["v"], found["K"]) == pytest.approx((0.3, 3), rel=0.01)


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("step(t - 2) * sqrt(t - 2)", 2 / 3),
        ("(1 - step(2 - t)) * (t - 2)^a", 1 / 2.5),
        ("step(t - 2.5) * (1 + log(t - 2))", 0.5 * np.log(2)),
        ("step(t - 2) * 1000 * exp(-1000 * (t - 2))", 1),
        ("(step(t - 1) - step(t - 2)) * asin(2 * t - 3)^2", np.pi**2 / 4 - 2),
        ("step(t - 1) / t", np.log(3)),
        ("step(t - 2) * (t - 2) * log(t - 2)", -0.25),
        ("step(t - 2) * exp(-1 / (t - 2)) / (t - 2)^2", np.exp(-1)),
        ("step(t - 2) * 0.7 * (t - 2)^-0.3 * exp(-(t - 2)^0.7)", 1 - np.exp(-1)),
        ("exp(-log(t)^2 / 2) / t", np.sqrt(2 * np.pi) * special.ndtr(np.log(3))),
        ("0.5 / sqrt(t)", np.sqrt(3)),
        ("floor(t)", 3),
        ("ceil(-t) + mod(t, 2)", -0.5),
        ("floor(2 * mod(t, 1))", 1.5),
        (
            "log10(1 + t) + cot(1 + t / 2)",
            (4 * np.log(4) - 3) / np.log(10) + 2 * np.log(np.sin(2.5) / np.sin(1)),
        ),
        ("acos(t / 3)", 3),
    ],
)
def test_switched_terms_and_further_functions_integrate_exactly(rate, integral):
    model = from_rest(f"diff(x, t) = {rate} + 0 * a", {"a": 1.5}, x=0)
    with no_warnings():
        assert model.simulate([3.0], output="x") == pytest.approx(integral, rel=2e-5)


@pytest.mark.parametrize("onset", [0, 0.7, 2])
def test_a_pole_at_a_switch_is_passed_only_if_it_has_an_integral(onset):
    def total(power):
        law = f"diff(x, t) = step(t - {onset}) * (t - {onset})^{power}"
        return from_rest(law, x=0).simulate([onset + 4.0], output="x")

    assert total(-0.5) == pytest.approx(4, rel=1e-4)
    with pytest.raises(ValueError, match="blows up"):
        total(-1)


def test_a_gaussian_process_also_ignores_what_a_zero_step_multiplies():
    t = np.linspace(0, 4, 30)
    u = noisy(np.sin(t), 0.01)
    y = pd.DataFrame({"u": u, "f": noisy(np.sin(t) + 2 * np.maximum(t - 2, 0) ** 0.7, 0.01, 1)})
    operator = DifferentialOperator(
        "f = u + a * step(t - 2) * (t - 2)^p", ["t"], dict.fromkeys("ap", LogUniform(0.1, 10))
    )
    found = PhysicsInformedGPRegressor(operator).fit(t, y).params_
    assert (found["a"], found["p"]) == pytest.approx((2, 0.7), rel=0.02)


def test_a_period_inside_mod_moves_every_jump_that_follows_from_it():
    def total(period, t):
        return np.floor(t / period) + np.minimum(t % period, 1)

    t, law = np.linspace(0.3, 20, 40), "diff(x, t) = step(1 - mod(t, period))"
    model = from_rest(law, {"period": Normal(3, 0.2)}, x=0).set_params(noise=0.01)
    std = model.fit(t, total(3.1, t)).predict([19.0], return_std=True)[1]
    slopes = (total(3.1001, t) - total(3.1, t)) / 1e-4
    assert model.params_["period"] == pytest.approx(3.1, rel=1e-4)
    assert std == pytest.approx(6 * 0.01 / np.linalg.norm(slopes), rel=0.01)


@pytest.mark.parametrize("ligand", [0, 1e-30])
def test_a_state_that_is_nothing_beside_stiff_ones_keeps_its_own_digits(ligand):
    laws = [
        "diff(L, t) = -0.02 * L",
        "diff(R, t) = 2 - R - 4000 * R + 1000 * A - 9000 * R * L",
        "diff(A, t) = 4000 * R - 1000 * A + 8000 * R * L",
    ]
    found = from_rest(laws, L=ligand, R=1, A=0).simulate([200.0]).iloc[0]
    assert list(found) == pytest.approx([ligand * np.exp(-4), 2, 8], rel=1e-4, abs=0)


def test_a_system_that_starts_at_rest_stays_there():
    laws = [
        "diff(x, t) = v",
        "diff(v, t) = 9.81 - 7 * x - 3000 * v - 0.3 * x^3",
        "diff(w, t) = v - w",
    ]
    rest = float(next(root.real for root in np.roots([0.3, 0, 7, -9.81]) if not root.imag))
    with no_warnings():
        found = from_rest(laws, x=rest, v=0, w=0).simulate([5000.0]).iloc[0]
    assert list(found) == pytest.approx([rest, 0, 0], abs=1e-12)


def test_lognormal_readings_far_below_their_peak_are_fitted_as_shares():
    t = np.linspace(0, 30, 25)
    curve = 1e9 / (2 * np.exp(t) - 1)
    law = DifferentialOperator("diff(N, t) = -k * N - N^2 / 1e9", ["t"], {"k": LogUniform(0.1, 10)})
    model = ODERegressor(law, likelihood="lognormal").fit(t, curve * np.exp(noisy(0 * t, 0.02)))
    np.testing.assert_allclose(model.predict(t), curve, rtol=0.03)


def test_simulate_tightens_its_tolerance_through_chaos_and_then_says_when_it_cannot():
    model, t = from_rest(LORENZ, {"r": 28}, x=-5, y=-7, z=20), np.linspace(0, 12, 50)
    with no_warnings():
        np.testing.assert_allclose(model.simulate(t, output="x"), lorenz(t), atol=5e-3)
    with pytest.warns(ConvergenceWarning, match="accuracy could not be confirmed"):
        model.simulate([60.0])


def test_one_time_at_a_zero_of_the_solution_is_no_cause_for_doubt():
    with no_warnings():
        found = from_rest(["diff(x, t) = cos(t) - x^3 + sin(t)^3"], x=0).simulate(
            [np.pi], output="x"
        )
    assert abs(found) < 1e-5


def test_rtol_is_tightened_only_if_its_errors_would_move_the_estimates():
    t = np.linspace(0, 8, 80)
    model = from_rest(LORENZ, {"r": Normal(28, 1)}, x=-5, y=-7, z=20)
    assert model.fit(t[:15], noisy(lorenz(t[:15]), 0.1)).rtol_ == 1e-6
    model.set_params(rtol=1e-3).fit(t, noisy(lorenz(t), 0.01))
    assert model.rtol == 1e-3 and model.rtol_ < 1e-4
    assert model.params_["r"] == pytest.approx(28, abs=1e-3)
