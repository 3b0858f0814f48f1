import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

from sklearn_pigp import Dose, ODERegressor, PhysicsInformedGPRegressor
from tests.generators import generated, pick
from tests.support import assert_matches_with_slopes, ode, times

LIMITS = [
    "t",
    "t - 1",
    "t - a",
    "t + a / 2",
    "0",
    "-3",
    "2.5",
    "a",
    "3 * a",
    "t - width",
    "a * width",
]


@generated(12)
def test_random_integrals_match_quadrature_with_their_slopes(rng):
    values = {"k": rng.uniform(0.1, 1), "a": rng.uniform(0.3, 2)}
    integrands = [pick(rng, "u", "k * u * u", "u * sin(a * t)", "t") for _ in range(2)]
    limits = [pick(rng, (), *[(pick(rng, *LIMITS), pick(rng, *LIMITS))] * 4) for _ in range(2)]
    first, second = (
        f"integral({', '.join([each, 't', *ends])})"
        for each, ends in zip(integrands, limits, strict=True)
    )
    shape = pick(rng, "{} + {}", "u * {} / (9 + {}**2)", "exp(-k * t) * {} - width * {}")
    laws = ["diff(u, t) = -k * u", f"y = a * width + {shape.format(first, second)}"]
    model = ODERegressor(ode(laws, "k a", "u = 2", signals=["width"]))
    X = pd.DataFrame({"t": rng.uniform(0, 6, 7), "width": rng.uniform(0.2, 3, 7)})

    def oracle(k, a):
        def value(text, t, width=0):
            names = {"sin": np.sin, "exp": np.exp, "k": k, "a": a, "u": 2 * np.exp(-k * t)}
            return eval(text, names | {"t": t, "width": width})

        def at(t, width):
            totals = []
            for integrand, ends in zip(integrands, limits, strict=True):
                low, high = (max(value(each, t, width), 0) for each in ends or ("0", "t"))
                totals.append(quad(lambda s, text=integrand: value(text, s), low, high)[0])
            return a * width + value(shape.format(*(f"({each!r})" for each in totals)), t, width)

        return np.array([at(*row) for row in X.to_numpy()])

    assert_matches_with_slopes(model, X, values, "y", oracle)


def test_each_draw_has_its_own_limits():
    t = np.linspace(1, 6, 12)
    laws = ["diff(u, t) = 1", "y = integral(u, t, t - width, t)"]
    model = ODERegressor(ode(laws, "width", "u = 0"), inference="laplace", random_state=0)
    model.fit(times(t), pd.Series(0.5 * t - 0.125, name="y") + np.resize([0.01, -0.01], 12))
    draws = model.posterior_["width"]
    mean, std = model.set_params().predict(times(4), return_std=True)
    expected = 4 * draws - draws**2 / 2
    assert (mean[0], std[0]) == pytest.approx((expected.mean(), expected.std()), rel=0.1)


def test_a_law_may_use_an_integral_from_the_start():
    model = ODERegressor(ode("diff(u, t) = -4 * integral(u, t)", "", "u = 1"))
    np.testing.assert_allclose(model.simulate(times(1, 2), output="u"), np.cos([2, 4]), rtol=1e-4)


def test_integrals_count_doses_and_begin_again_at_a_reset():
    laws = ["diff(A, t) = dose - A", "given = integral(dose, t)", "area = integral(A, t, t - 9, t)"]
    X = pd.DataFrame({"t": [0, 1, 5, 0, 2], "amt": [3, 4, 0, 6, 0], "evid": [1, 1, 0, 4, 0]})
    found = ODERegressor(ode(laws, "", "A = 0", signals={"dose": Dose()})).simulate(X).iloc[[2, 4]]
    np.testing.assert_allclose(found.given, [7, 6])
    np.testing.assert_allclose(found.area, found.given - found.A, rtol=1e-6)


def test_a_days_total_stays_accurate_long_after_a_huge_epidemic():
    laws = ["diff(u, t) = -u", "cases = integral(u, t, t - 1, t)"]
    found = ODERegressor(ode(laws, "", "u = 1e8")).simulate(times(5, 18), output="cases")
    np.testing.assert_allclose(found, 1e8 * (np.e - 1) * np.exp([-5, -18]), rtol=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y = integral(u)", "integral takes an integrand"),
        ("y = integral(u, t, 0)", "integral takes an integrand"),
        ("y = integral(u, u)", "must run over 't'"),
        ("y = integral(u, t, 0, u)", "limits made of"),
        ("y = integral(integral(u, t, 0, 1), t)", "only an output can"),
        ("y = diff(integral(u, t, t - 1, t), t)", "differentiates an integral"),
        ("diff(w, t) = integral(u, t, t - 1, t)", "only an output can"),
    ],
)
def test_a_bad_integral_gets_an_error_that_names_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        ODERegressor(ode(["diff(u, t) = -u", text], "", "u = 1")).simulate(times(1))


def test_a_moving_window_has_no_final_value_and_a_gp_takes_no_integral():
    operator = ode(["diff(u, t) = -u", "y = integral(u, t, t - 1, t)"], "", "u = 1")
    with pytest.raises(ValueError, match="infinite time"):
        ODERegressor(operator).simulate(times(np.inf), output="y")
    with pytest.raises(ValueError, match=r"integral.*ODERegressor"):
        PhysicsInformedGPRegressor(operator).fit(times(0, 1), [0, 1])
