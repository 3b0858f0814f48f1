import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize

from sklearn_pigp import ODERegressor
from sklearn_pigp.priors import LogUniform
from tests.generators import decades, generated
from tests.support import assert_matches_with_slopes, no_warnings, noisy, ode, times, warnings_of


@generated(8)
def test_a_closed_network_rests_with_its_total_and_then_follows_the_signal(rng):
    """Compartments in a ring, with unequal volumes, so the conserved total has learned weights."""
    size = int(rng.integers(2, 5))
    values = {
        f"{kind}{i}": decades(rng, *ends)
        for i in range(size)
        for kind, ends in (("k", (-2, 2)), ("V", (-1, 1)))
    }
    flows = [f"k{i} * c{i}" + " * q" * (i == 0) for i in range(size)]
    laws = [f"V{i} * diff(c{i}, t) = {flows[i - 1]} - {flows[i]}" for i in range(size)]
    start = ";".join(f"c{i} = {i}" for i in range(size))
    model = ODERegressor(ode(laws, " ".join(values), start, signals=["q"]), steady=True)
    X = pd.DataFrame({"t": [-np.inf, 0, 0.3, 2, np.inf], "q": [0.5, 2, 2, 2, 2]})

    def oracle(**v):
        k, V = (np.array([v[f"{kind}{i}"] for i in range(size)]) for kind in "kV")
        before, after = (k * np.where(np.arange(size), 1, q) for q in (0.5, 2))
        first, last = (V @ np.arange(size) / (V @ (1 / each)) / each for each in (before, after))
        matrix = (np.roll(np.diag(after), 1, axis=0) - np.diag(after)) / V[:, None]
        return np.array([first, *(linalg.expm(matrix * t) @ first for t in (0, 0.3, 2)), last])[
            :, 0
        ]

    assert_matches_with_slopes(model, X, values, "c0", oracle, tolerance=1e-4)


@generated(6)
def test_binding_rests_at_the_root_of_its_quadratic(rng):
    values = {name: decades(rng, -2, 2) for name in ("on", "off", "R0", "L0")}
    laws = [
        "net = on * R * L - off * C",
        "diff(R, t) = -net",
        "diff(L, t) = -net",
        "diff(C, t) = net",
    ]
    model = ODERegressor(ode(laws, " ".join(values), "R = R0; L = L0; C = 0"), steady=True)

    def oracle(on, off, R0, L0):
        total = R0 + L0 + off / on
        return np.full(3, 2 * R0 * L0 / (total + np.sqrt(total**2 - 4 * R0 * L0)))

    assert_matches_with_slopes(model, times(0, 1, np.inf), values, "C", oracle, tolerance=1e-4)


@generated(4)
def test_an_epidemics_final_size_solves_its_classical_equation(rng):
    values = {
        "beta": rng.uniform(0.3, 2),
        "gamma": rng.uniform(0.05, 0.25),
        "seed": decades(rng, -2, 2),
    }
    laws = ["new = beta * S * I / 1e6", "diff(S, t) = -new", "diff(I, t) = new - gamma * I"]
    model = ODERegressor(
        ode([*laws, "total = integral(new, t)"], " ".join(values), "S = 1e6; I = seed")
    )

    def oracle(beta, gamma, seed):
        def gap(total):
            return total + 1e6 * np.expm1(-beta / gamma * (total + seed) / 1e6)

        return np.array([optimize.brentq(gap, 1e4, 1e6, xtol=1e-10, rtol=1e-15)])

    assert_matches_with_slopes(model, times(np.inf), values, "total", oracle, tolerance=1e-4)


@pytest.mark.parametrize(
    ("laws", "start", "expected"),
    [
        ("diff(u, t) = u * (1 - u)", "u = 1e-9", 1),
        ("diff(u, t) = u * (1 - u)", "u = 0", 0),
        ("diff(u, t) = u - u^3", "u = -0.55", -1),
        ("diff(u, t) = u - u^3", "u = 0.45", 1),
        ("diff(u, t) = -u^2", "u = 1", 0),
        ("diff(u, t) = 1e-7 * (3 - u)", "u = 1", 3),
        ("diff(u, t) = 1e7 * (3 - u)", "u = 1", 3),
        ("diff(u, t, 2) = 2 - u - 0.01 * diff(u, t)", "u = 0; diff(u, t) = 0", 2),
        ("diff(u, t, 2) = 2 - u", "u = 2; diff(u, t) = 0", 2),
        ("diff(u, t) = 1 - u + 5 * step(t)", "u = 0", 1),
        ("diff(u, t) = 3 * (4 - u) + integral(4 - u, t) - u", "u = 0", 4),
        (["diff(u, t) = 2 - u - u * w", "diff(w, t) = w * (u - 1)"], "u = 0; w = 0", 2),
        (["diff(u, t) = 2 - u", "area = integral(u, t)"], "u = 0", 2),
    ],
    ids=str,
)
def test_the_initial_state_picks_the_rest_that_the_system_would_reach(laws, start, expected):
    model = ODERegressor(ode(laws, "", start), steady=True)
    assert model.simulate(times(0), output="u")[0] == pytest.approx(expected, rel=1e-5, abs=1e-5)


def test_the_final_rest_waits_for_late_signals_and_steps():
    laws = ["diff(u, t) = delay(q, 50) + step(t - 900) - u", "area = integral(exp(-t), t)"]
    X = pd.DataFrame({"t": [0, 3, np.inf], "q": [1, 4, np.nan]})
    found = ODERegressor(ode(laws, "", "u = 0", signals=["q"])).simulate(X)
    np.testing.assert_allclose(found.iloc[-1], [5, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("laws", "start"),
    [
        ("diff(u, t) = 1", "u = 0"),
        ("diff(u, t) = u", "u = 1"),
        ("diff(u, t) = 1 / (1 + u)", "u = 1"),
        ("diff(u, t, 2) = -u", "u = 1; diff(u, t) = 0"),
        ("diff(u, t, 2) = (1 - u^2) * diff(u, t) - u", "u = 0.01; diff(u, t) = 0"),
    ],
)
@pytest.mark.parametrize("steady", [True, False])
def test_a_system_that_never_comes_to_rest_is_an_error(laws, start, steady):
    with pytest.raises(ValueError, match="never comes to rest"):
        ODERegressor(ode(laws, "", start), steady=steady).simulate(times(1 if steady else np.inf))


def test_fit_says_so_if_no_parameters_let_the_system_rest():
    model = ODERegressor(ode("diff(u, t) = k", "k", "u = 0"), steady=True, n_restarts_optimizer=1)
    with pytest.raises(ValueError, match="never comes to rest"):
        model.fit(times(1, 2), [1, 2])


def test_rows_before_the_start_need_steady():
    model = ODERegressor(ode("diff(u, t) = q - u", "", "u = 0", signals=["q"]))
    with pytest.raises(ValueError, match="steady=True"):
        model.simulate(pd.DataFrame({"t": [-np.inf, 1], "q": [1, 2]}))


def test_a_dose_response_curve_is_fitted_from_readings_at_rest_alone():
    X = pd.DataFrame({"t": np.inf, "q": np.geomspace(0.1, 100, 20), "well": range(20)})
    operator = ode("diff(u, t) = top * q / (half + q) - u", "top half", "u = 0", signals=["q"])
    y = noisy(8 * X.q / (3 + X.q), 0.05).rename("u")
    with no_warnings():
        model = ODERegressor(operator, group_column="well").fit(X, y)
        assert not model.diagnose().findings
    expected, _ = optimize.curve_fit(lambda q, top, half: top * q / (half + q), X.q, y)
    assert [model.params_["top"], model.params_["half"]] == pytest.approx(expected, rel=1e-3)
    np.testing.assert_allclose(model.predict(X), y, atol=0.2)


def test_an_initial_state_that_rest_forgets_is_named():
    X = pd.DataFrame({"t": np.arange(12.0), "q": 1 + (np.arange(12) > 2)})
    y = noisy(2 * (2 - np.exp(-0.5 * np.maximum(X.t - 3, 0))), 0.02).rename("u")
    operator = ode("diff(u, t) = q - k * u", priors={"k": LogUniform(0.05, 5)}, signals=["q"])
    model = ODERegressor(operator, steady=True)
    (message,) = warnings_of(model.fit, X, y)
    assert "'initial.u'" in message and model.params_["k"] == pytest.approx(0.5, rel=0.02)


@generated(6)
def test_totals_at_rest_are_right_in_any_unit_of_time(rng):
    k, back = decades(rng, -19, 3) * np.array([1, rng.uniform(0.2, 5)])
    laws = ["diff(y, t) = -k * y", "diff(z, t) = k * y", "area = integral(y, t)"]
    end, values = times([np.inf]), {"k": k}
    chain = ODERegressor(ode(laws, "k", "y = 1; z = 0")).simulate(end, values).iloc[0]
    assert [chain.y, chain.z, chain.area * k] == pytest.approx([0, 1, 1], abs=1e-5)
    alone = ODERegressor(ode(laws[:1], "k", "y = 1")).simulate(end, values, output="y")
    assert alone == pytest.approx([0], abs=1e-6)
    laws = ["diff(y, t) = b * z - k * y", "diff(z, t) = k * y - b * z"]
    pair = ODERegressor(ode(laws, "k b", "y = 1; z = 0"))
    assert pair.simulate(end, {"k": k, "b": back}, output="y") == pytest.approx(
        [back / (k + back)], rel=1e-5
    )


@pytest.mark.parametrize("k", [0, 1e-7, 0.1])
@pytest.mark.parametrize(
    "inflow", ["where(10 < t < 11, 1, 0)", "exp(-(t - 30)^2) / sqrt(pi)", "t^5 * exp(-t) / 120"]
)
def test_an_inflow_after_the_last_finite_row_counts_once(inflow, k):
    laws = [f"diff(y, t) = {inflow} - k * y", "total = y + integral(k * y, t)"]
    model = ODERegressor(ode(laws, "k", "y = 0"))
    assert model.simulate(times([np.inf]), {"k": k}, output="total") == pytest.approx([1], 1e-4)


def test_a_total_that_grows_ever_more_slowly_has_no_rest():
    model = ODERegressor(ode(["diff(y, t) = -k * y^2", "area = integral(y, t)"], "k", "y = 1"))
    with pytest.raises(ValueError, match="never comes to rest"):
        model.simulate(times([np.inf]), {"k": 1}, output="area")
