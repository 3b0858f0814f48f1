"""Random systems against `expm`, closed forms, and `solve_ivp` begun again at each jump."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from scipy.integrate import solve_ivp

from sklearn_pigp import DifferentialOperator, Dose, ODERegressor
from sklearn_pigp._ode.simulation import _peaks_and_signs
from sklearn_pigp._problem.queries import Query
from tests.generators import decades, generated, pick
from tests.support import no_warnings


def solutions(operator, table, times):
    """As a fit integrates them, and as `simulate` does, which checks its own accuracy."""
    model, count = ODERegressor(operator), len(operator.outputs)
    X = pd.concat([pd.DataFrame({"t": times}), table], ignore_index=True)
    with no_warnings():
        problem, checked = model._unfitted(X), model.simulate(X)[: len(times)].to_numpy()
    query = Query(np.repeat(times, count)[:, None], np.tile(range(count), len(times)))
    return problem.forecaster.solve(problem.space.theta_of({}), query, False).values.reshape(
        -1, count
    ), checked


def assert_close(found, expected, sizes, text):
    for each, tolerance in zip(found, (1e-3, 2e-4), strict=True):
        assert (np.abs(each - expected) <= tolerance * sizes).all(), text


class Signals:
    """Doses and a held rate, each of which takes effect after its own delay."""

    def __init__(self, rng, span):
        self.lags = [pick(rng, 0.0, span * decades(rng, -3, -0.7)) for _ in range(2)]
        self.doses = span * np.sort(np.append(rng.random(rng.integers(4)), 0.0))
        self.changes = span * np.sort(np.append(rng.random(rng.integers(4)), 0.0))
        self.amounts, self.rates = rng.random(len(self.doses)), rng.random(len(self.changes)) / span
        self.dose, self.rate = f"delay(dose, {self.lags[0]})", f"delay(rate, {self.lags[1]})"
        self.kinds = {"dose": "impulse", "rate": "hold"}
        columns = {"t": self.doses, "dose": self.amounts}, {"t": self.changes, "rate": self.rates}
        self.table = pd.concat(map(pd.DataFrame, columns))

    def walk(self, advance, state, kick, times, breaks=()):
        """The states at `times`. `advance` takes one over a stretch in which nothing jumps."""
        doses, changes = self.doses + self.lags[0], self.changes + self.lags[1]
        stops, found = np.unique([0, *doses, *changes, *times, *breaks]), {0.0: state}
        for begin, end in pairwise(stops[(stops >= 0) & (stops <= times.max())]):
            state = state + kick * self.amounts[doses == begin].sum()
            rate = self.rates[max(np.searchsorted(changes, begin, side="right") - 1, 0)]
            found[end] = state = advance(state, begin, end, rate)
        return np.array([found[time] for time in times])


@generated(25)
def test_linear_systems_follow_their_matrix_exponential(rng):
    size, span = int(rng.integers(1, 6)), decades(rng, -4, 6)
    # Flows between compartments over up to seven decades, and perhaps a rotation.
    flows = decades(rng, -1, pick(rng, 1, 3, 6), (size, size)) * (rng.random((size, size)) < 0.5)
    spin = np.triu(rng.normal(0, 10, (size, size)), 1) * (rng.random() < 0.3)
    matrix = (flows - np.diag(flows.sum(axis=0) + rng.random(size)) + spin - spin.T) / span
    units, signals = decades(rng, -9, 9, size), Signals(rng, span)
    start, kick, gain = rng.random((3, size)) * (rng.random((3, size)) < 0.6)
    laws = [
        f"diff(y{i}, t) = {units[i]} * ({kick[i]} * {signals.dose} + {gain[i]} * {signals.rate}"
        + "".join(f" + {matrix[i, j]} * y{j} / {units[j]}" for j in range(size))
        + ")"
        for i in range(size)
    ]
    conditions = [f"y{i} = {start[i] * units[i]} at t = 0" for i in range(size)]
    operator = DifferentialOperator(laws, ["t"], conditions=conditions, signals=signals.kinds)

    def advance(state, begin, end, rate):
        driven = np.block([[matrix, gain[:, None] * rate], [np.zeros(size + 1)]])
        return (linalg.expm(driven * (end - begin)) @ np.append(state, 1))[:-1]

    times = np.concatenate([span * rng.random(pick(rng, 3, 150)), signals.doses, [span]])
    expected = signals.walk(advance, start, kick, times)
    sizes = np.abs(expected).max(axis=0) + 1e-5 * max(start.max(), kick.max(), gain.max())
    assert_close(solutions(operator, signals.table, times), expected * units, sizes * units, laws)


def forcing(rng):
    """Text and a function of the time s, in spans; and where SciPy must stop so as not to miss it.

    The function's second argument is the middle of the stretch, which settles every jump.
    """
    c, w, period = rng.uniform(0.1, 0.9), decades(rng, -6, -1.5), decades(rng, -1.3, -0.3)
    near, starts = c + w * np.array([-30, -6, -2, 0, 2, 6, 30]), period * np.arange(1 / period + 1)
    duty, turn = decades(rng, -3, -0.5), 2 * np.pi / period
    return pick(
        rng,
        ("1", lambda s, m: 1.0, []),
        (f"exp(-((s - {c}) / {w})^2) / {w}", lambda s, m: np.exp(-(((s - c) / w) ** 2)) / w, near),
        (f"{w} / ({w}^2 + (s - {c})^2)", lambda s, m: w / (w**2 + (s - c) ** 2), near),
        (
            f"(tanh((s - {c}) / {w}) - tanh((s - {c}) / {w} - 5)) / {10 * w}",
            lambda s, m: (np.tanh((s - c) / w) - np.tanh((s - c) / w - 5)) / (10 * w),
            near,
        ),
        (f"s * exp(-s / {w}) / {w}^2", lambda s, m: s * np.exp(-s / w) / w**2, near - c),
        (
            f"exp((cos({turn} * s) - 1) / {duty}^2) / {duty}",
            lambda s, m: np.exp((np.cos(turn * s) - 1) / duty**2) / duty,
            np.add.outer(starts, np.array([-7, 0, 7]) * duty / turn).ravel(),
        ),
        (f"step(s - {c}) * step({c + w} - s) / {w}", lambda s, m: (c < m < c + w) / w, [c, c + w]),
        (f"step(s - {c}) * (s - {c})^0.5", lambda s, m: max(s - c, 0) ** 0.5, [c]),
        (
            f"step({duty * period} - mod(s, {period})) / {duty}",
            lambda s, m: (m % period < duty * period) / duty,
            [*starts, *(starts + duty * period)],
        ),
        (
            f"step(cos({turn} * s) - cos({np.pi * duty})) / {duty}",
            lambda s, m: (np.cos(turn * m) > np.cos(np.pi * duty)) / duty,
            np.add.outer(starts, np.array([-0.5, 0.5]) * duty * period).ravel(),
        ),
        (f"ceil(s / {period}) * {period}", lambda s, m: np.ceil(m / period) * period, starts),
        (f"abs(sin({turn / 2} * s))", lambda s, m: abs(np.sin(turn / 2 * s)), starts),
    )


@generated(30)
def test_reaction_networks_follow_scipy_through_pulses_steps_and_doses(rng):
    size, span, fastest = int(rng.integers(1, 5)), decades(rng, -3, 5), pick(rng, 1, 1, 5)
    units, signals = decades(rng, -9, 9, size), Signals(rng, span)
    start, kick, gain, force = rng.random((4, size)) * (rng.random((4, size)) < 0.6)
    (text, push, breaks), names = forcing(rng), [f"(y{i} / {units[i]})" for i in range(size)]
    terms = [f"{force[i]} * {text} - {names[i]} + 0 * s" for i in range(size)]
    reactions = []
    for _ in range(size + 1):
        (i, j, k), speed = rng.integers(size, size=3), decades(rng, -0.5, fastest)
        law, function = pick(
            rng,
            ("{0}", lambda p, q: p),
            ("{0} * {1}", lambda p, q: p * q),
            ("{0} / (0.1 + {0})", lambda p, q: p / (0.1 + p)),
            ("{0} * (1 - {0} / (2 + {0} + {1}))", lambda p, q: p * (1 - p / (2 + p + q))),
        )
        reactions.append((i, j, k, speed, function))
        terms[i] += f" - {speed} * {law.format(names[i], names[j])}"
        terms[k] += f" + {speed * (i != k)} * {law.format(names[i], names[j])}"
    laws = [
        f"diff(y{i}, t) = {units[i]} * (({terms[i]}) / {span} + {kick[i]} * {signals.dose} + "
        f"{gain[i]} * {signals.rate})"
        for i in range(size)
    ]
    conditions = [f"y{i} = {start[i] * units[i]} at t = 0" for i in range(size)]
    operator = DifferentialOperator(
        [*laws, f"s = t / {span}"], ["t"], conditions=conditions, signals=signals.kinds
    )

    def advance(state, begin, end, rate):
        def rates(s, y):
            total = force * push(s, (begin + end) / 2 / span) - y + gain * rate * span
            for i, j, k, speed, function in reactions:
                total[i] -= (flow := speed * function(y[i], y[j]))
                total[k] += flow * (i != k)
            return total

        stretch = begin / span, end / span
        if stretch[1] - stretch[0] < 1e-14:
            return state
        return solve_ivp(rates, stretch, state, "LSODA", rtol=1e-10, atol=1e-14).y[:, -1]

    times = np.append(span * rng.random(6), span)
    expected = signals.walk(advance, start, kick, times, span * np.array(breaks))
    sizes = np.abs(expected).max(axis=0) + 1e-5 * max(start.max(), kick.max(), force.max(), 0.01)
    found = [each[:, :size] for each in solutions(operator, signals.table, times)]
    assert_close(found, expected * units, sizes * units, laws)


@generated(10, times=0.3)
def test_a_population_returns_from_a_fall_of_any_depth(rng):
    span, first, depth = decades(rng, -2, 4), decades(rng, -6, 12), rng.uniform(2, 150)
    rate, fast = 2 * depth / span, pick(rng, 1, 1e6) / span
    text, logarithm = pick(
        rng,
        (f"{rate} * (1 - 2 * step({span / 2} - t))", lambda s: -depth * (1 - np.abs(2 * s - 1))),
        (
            f"-{rate} * sin(2 * pi * t / {span})",
            lambda s: depth * (np.cos(2 * np.pi * s) - 1) / np.pi,
        ),
        (f"{rate} * (2 * clock - 1)", lambda s: 2 * depth * s * (s - 1)),
    )
    # The last state may be stiff, which changes the method.
    laws = [
        f"diff(N, t) = ({text}) * N",
        f"diff(clock, t) = 1 / {span}",
        f"diff(z, t) = {fast} * (clock - z)",
    ]
    conditions = [f"N = {first} at t = 0", "clock = 0 at t = 0", "z = 0 at t = 0"]
    shares = np.array([rng.uniform(0.6, 1), 1])
    found = solutions(DifferentialOperator(laws, ["t"], conditions=conditions), None, span * shares)
    expected = first * np.exp(logarithm(shares))
    np.testing.assert_allclose([each[:, 0] for each in found], [expected] * 2, rtol=2e-3)


@pytest.mark.parametrize("is_record", [False, True])
def test_a_brief_spike_after_a_lag_sets_the_scale_for_what_is_left_of_it(is_record):
    source, settings = "delay(dose, 2613.6)", {"signals": {"dose": "impulse"}}
    if is_record:
        source, settings = "dose", {"signals": {"dose": Dose(lag=2613.6)}}
    laws = [f"diff(a, t) = {source} - 14.8 * a", "diff(b, t) = 14.8 * a - 3e-4 * b"]
    conditions = ["a = 0 at t = 0", "b = 0 at t = 0"]
    operator = DifferentialOperator(laws, ["t"], conditions=conditions, **settings)
    X = pd.DataFrame({"t": [0, *np.linspace(2700, 24000, 50)], "dose": [1] + 50 * [np.nan]})
    X = X.rename(columns={"dose": "AMT"}) if is_record else X
    run = ODERegressor(operator)._unfitted(X)
    query = Query(X[["t"]].to_numpy(), np.zeros(len(X), dtype=int))
    peaks, _ = _peaks_and_signs(run.forecaster, run.space.theta_of({}), query)
    assert peaks == pytest.approx(1, rel=1e-3)
