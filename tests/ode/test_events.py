import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from benchmarks.as_written import bouncing
from sklearn_pigp import Dose, ODERegressor, PhysicsInformedGPRegressor
from tests.generators import generated, pick
from tests.support import assert_matches_with_slopes, ode, times

BALL = ["diff(h, t) = v", "diff(v, t) = -g"]


@generated(6)
def test_a_ball_bounces_as_its_closed_form_does_almost_to_its_last_bounce(rng):
    values = {"g": rng.uniform(1, 30), "e": rng.uniform(0.3, 0.95), "h0": 10 ** rng.uniform(-2, 2)}
    end = np.sqrt(2 * values["h0"] / values["g"]) * (1 + values["e"]) / (1 - values["e"])
    t, floor = np.sort(rng.uniform(0, 0.995 * end, 8)), pick(rng, 0, 3)
    test = pick(rng, f"h < {floor}", f"h <= {floor} and v < 0", f"not {floor} <= h")
    laws = pick(rng, BALL, ["diff(h, t, 2) = -g", "v = diff(h, t)"])
    target = "v" if laws is BALL else "diff(h, t)"
    start = f"h = h0 + {floor}; v = 0; n = 0"
    events = [f"{target} = -e * v, n = n + 1 when {test}"]
    model = ODERegressor(ode([*laws, f"up = h - {floor}"], "g e h0", start, events=events))
    assert_matches_with_slopes(
        model, times(t), values, "up", lambda **v: bouncing(t, **v)[0], tolerance=1e-4
    )
    assert list(model.simulate(times(t), values, output="n")) == list(bouncing(t, **values)[1])


@generated(8)
def test_random_hybrid_systems_match_scipys_events_with_their_slopes(rng):
    """A neuron-like state that is reset at a threshold, which may move with time."""
    values = {
        "a": rng.uniform(2, 4),
        "top": rng.uniform(0.8, 1.2),
        "r": rng.uniform(0.1, 0.5),
        "d": rng.uniform(0.05, 0.3),
    }
    threshold, reset = (
        pick(rng, "top", "top + sin(t) / 5"),
        pick(rng, "r", "r * u * cos(t)", "r - w"),
    )
    law, t = (
        pick(rng, "a - u - w", "a - u * u - w * u", "a + 50 * (w - w * u) / 100"),
        np.sort(rng.uniform(0, 6, 9)),
    )
    event = f"u = {reset}, w = w + d * u when u > {threshold}"
    model = ODERegressor(
        ode(
            [f"diff(u, t) = {law}", "diff(w, t) = -w"],
            " ".join(values),
            "u = 0; w = 0",
            events=[event],
        )
    )

    def oracle(**values):
        def value(text, t, x):
            return eval(
                text, {"sin": np.sin, "cos": np.cos, "t": t, "u": x[0], "w": x[1], **values}
            )

        def crossing(t, x):
            return x[0] - value(threshold, t, x)

        crossing.terminal, crossing.direction, now, x, found = True, 1, 0.0, [0.0, 0.0], []
        while len(found) < len(t):
            run = solve_ivp(
                lambda t, x: [value(law, t, x), -x[1]], (now, 6), x, "DOP853",
                events=crossing, dense_output=True, rtol=1e-13, atol=1e-13, max_step=0.1,
            )  # fmt: skip
            now, x = run.t[-1], run.y[:, -1]
            found += [run.sol(each)[0] for each in t[len(found) :] if each <= now]
            x = [value(reset, now, x), x[1] + values["d"] * x[0]]
        return np.array(found)

    assert_matches_with_slopes(model, times(t), values, "u", oracle, tolerance=1e-4)


@pytest.mark.parametrize("kind", ["impulse", "hold", Dose(lag="lag")], ids=str)
def test_an_event_that_a_delayed_signal_sets_off_moves_with_the_lag(kind):
    inflow = {"impulse": "delay(amt, lag)", "hold": "0"}.get(str(kind), "amt")
    test = "delay(amt, lag) > 1" if kind == "hold" else "A > 1"
    laws = [f"diff(A, t) = {inflow} - A", "diff(B, t) = -k * B"]
    operator = ode(
        laws, "k lag", "A = 0; B = 1", signals={"amt": kind}, events=[f"B = B + t when {test}"]
    )
    X = pd.DataFrame({"t": [0, 1, 4.0], "amt": [0, 5, np.nan]})

    def oracle(k, lag):
        return np.exp(-4 * k) + (1 + lag) * np.exp(-k * (3 - lag)) * np.ones(1)

    assert_matches_with_slopes(ODERegressor(operator), X, {"k": 0.3, "lag": 0.7}, "B", oracle, [2])


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        (["u = u + 1 when t > 2"], [0, 0, 1]),
        (["u = u + 1 when t >= 2"], [0, 1, 1]),
        (["u = u + 1 when t >= 0"], [0, 0, 0]),
        (["u = u + 1 when mod(t, 0.4) < 0.1"], [2, 5, 7]),
        (["u = u + 1 when t > 1.5", "u = 10 * u when t > 1.5"], [0, 10, 10]),
        (["u = u + 5 when u > 0.5", "u = 1 when t > 1.5"], [0, 6, 6]),
        (["u = w, w = u when t > 1.5", "u = u + w when t > 2.5"], [0, 7, 7]),
    ],
    ids=str,
)
def test_events_fire_when_their_tests_turn_true_in_the_order_listed(events, expected):
    model = ODERegressor(
        ode(["diff(u, t) = 0", "diff(w, t) = 0"], "", "u = 0; w = 7", events=events)
    )
    assert list(model.simulate(times(1, 2, 3), output="u")) == expected
    assert model.simulate(times(2), output="u") == expected[1]


@pytest.mark.parametrize(
    ("laws", "start", "events"),
    [
        (["diff(h, t) = v", "diff(v, t) = -9.8"], "h = 1; v = 0", ["v = -0.7 * v when h < 0"]),
        (["diff(h, t) = v", "diff(v, t) = -9.8"], "h = 6; v = 0", ["v = -0.2 * v when h < 5"]),
        (["diff(u, t) = 1"], "u = 0", ["u = -9 when u > 1", "u = 2 when u < -5"]),
        (["diff(u, t) = 1e6"], "u = 0", ["u = 0 when u > 1"]),
    ],
)
def test_an_event_that_fires_without_end_is_an_error(laws, start, events):
    with pytest.raises(ValueError, match=r"fires without end.*100,000 times"):
        ODERegressor(ode(laws, "", start, events=events)).simulate(times(10))


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("v = -v", "needs one 'when'"),
        ("v = -v when h", "needs a test"),
        ("v = -v when h == 0", "which way"),
        ("v = -v when h = 0", "compare with"),
        ("g = 2 when h < 0", "sets 'g', but only a state can jump"),
        ("vv = -v when h < 0", "Unknown name 'vv'.*Did you mean 'v'"),
        ("2 * v = 1 when h < 0", "must be a different state"),
        ("v = 1, v = 2 when h < 0", "must be a different state"),
        ("diff(v, t) = 0 when h < 0", "that the laws determine"),
        ("v = __import__('os') when h < 0", "equation language"),
        ("v = 0 when integral(h, t, t - 1, t) > 1", "only an output can"),
        (["v = 0 when h < 0"] * 101, "limit is 100"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_a_bad_event_gets_an_error_that_names_the_cause(event, message):
    with pytest.raises(ValueError, match=message):
        ODERegressor(ode(BALL, "g", "h = 1; v = 0", events=event)).simulate(times(1), {"g": 1})


def test_a_gp_refuses_events_and_names_the_estimator_that_takes_them():
    with pytest.raises(ValueError, match=r"events.*ODERegressor"):
        PhysicsInformedGPRegressor(ode(BALL, "g", events="v = 0 when h < 0")).fit(
            times(0, 1), [0, 1]
        )


@pytest.mark.parametrize(
    "test", ["mod(t, 24) <= 0", "0 >= mod(t, 24) and n < 9", "t == 5 or n > 3"]
)
def test_a_test_that_holds_for_an_instant_is_refused_and_its_remedy_works(test):
    def counter(test):
        return ode(["diff(u, t) = -k * u"], "k", "u = 1; n = 0", events=[f"n = n + 1 when {test}"])

    with pytest.raises(ValueError, match=r"mod\(t, 24\) < 12"):
        counter(test)
    model = ODERegressor(counter("mod(t, 24) < 12"))
    assert list(model.simulate(times([23, 25, 49, 241]), {"k": 0}, output="n")) == [0, 1, 2, 10]


def test_a_ball_can_be_brought_to_rest():
    laws, start = ["diff(h, t) = v", "diff(v, t) = -g * flying"], "h = 1; v = 0; flying = 1"
    event = "v = where(v < -0.1, -0.8 * v, 0), flying = where(v < -0.1, 1, 0) when h < 0"
    model = ODERegressor(ode(laws, "g", start, events=[event]))
    assert model.simulate(times([12, 99]), {"g": 9.8}, output="h") == pytest.approx(
        [0, 0], abs=1e-9
    )
