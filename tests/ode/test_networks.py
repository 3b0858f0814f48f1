"""Large, sparse systems: their elimination, floors, parts and adjoint."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

from benchmarks.published import chain
from sklearn_pigp import DifferentialOperator, ODERegressor
from sklearn_pigp._ode import backwards
from sklearn_pigp._ode.engine.records import PATTERNED, PlainTape, Tape
from sklearn_pigp._ode.parts import Parts
from sklearn_pigp._ode.simulation import given_theta
from sklearn_pigp.priors import LogUniform
from tests.generators import decades, generated
from tests.support import posed

TIMES = np.array([0.0, 0.3, 1.0, 1.7, 4.0])


class Network:
    """Reactions a + b → c, a few of them switched by a signal or by the time, in random units."""

    def __init__(self, rng):
        self.size = size = int(rng.integers(12, 30))
        self.units, self.start = decades(rng, -9, 9, size), 1.0 * (np.arange(size) < 2)
        sources = [(max(c - int(rng.integers(1, 3)), 0), c) for c in range(1, size)]
        sources += [tuple(rng.permutation(size)[:2]) for _ in range(size // 2)]
        self.reactions = [
            (a, int(rng.integers(a + 1)) if rng.random() < 0.3 else -1, c) for a, c in sources
        ]
        self.rates = decades(rng, -0.5, 3 if rng.random() < 0.7 else 0.5, len(sources))
        self.switches = [
            ["", "on", "", "step(t - 0.8)", "", "on"][i % 6] * (i >= size - 1)
            for i in range(len(sources))
        ]
        self.names = [f"k{i}" for i in range(len(sources))]

    def operator(self):
        terms = [["0"] for _ in range(self.size)]
        for name, switch, (a, b, c) in zip(self.names, self.switches, self.reactions, strict=True):
            factors = [f"(x{i} / {self.units[i]})" for i in (a, b) if i >= 0]
            flow = " * ".join([name, *factors, switch or "1"])
            terms[a].append(f"- {flow}")
            terms[c].append(f"+ {flow}")
        laws = [f"diff(x{i}, t) / {self.units[i]} = {' '.join(own)}" for i, own in enumerate(terms)]
        laws += [f"seen = gain * (x3 / {self.units[3]} + x{self.size - 1} / {self.units[-1]})"]
        starts = [
            f"x{i} = {value} * first at t = 0" for i, value in enumerate(self.start * self.units)
        ]
        priors = dict.fromkeys([*self.names, "gain", "first"], LogUniform(1e-4, 1e4))
        return DifferentialOperator(laws, ["t"], priors, conditions=starts, signals=["on"])

    def seen(self, values, on):
        a, b, c = np.array(self.reactions).T

        def rates(t, x, is_late):
            gates = [{"": 1, "on": on}.get(each, is_late) for each in self.switches]
            flows = values[:-2] * x[a] * np.append(x, 1)[b] * gates
            return np.bincount(c, flows, self.size) - np.bincount(a, flows, self.size)

        options = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-15}
        early = solve_ivp(
            rates, (0, 0.8), self.start * values[-1], args=(0,), t_eval=[0, 0.3, 0.8], **options
        ).y
        late = solve_ivp(rates, (0.8, 4), early[:, -1], args=(1,), t_eval=TIMES[2:], **options).y
        x = np.hstack([early[:, :2], late])
        return values[-2] * (x[3] + x[-1])


@generated(8, times=0.1)
def test_a_random_network_has_scipys_likelihood_and_slopes(rng, monkeypatch):
    monkeypatch.setattr(backwards.Tuning, "fewest_parameters", 1)
    monkeypatch.setattr(backwards.Tuning, "first_steps", int(rng.choice([5, 2000])))
    monkeypatch.setattr("sklearn_pigp._ode.parts.Tuning.worthwhile", 2.0)
    network, levels = Network(rng), [0.0, 1.5, 0.0]
    values = np.append(network.rates, [2.0, 0.7])

    def curves(values):
        off, on = (network.seen(values, level) for level in levels[:2])
        return np.concatenate([off, on, off])

    X = pd.DataFrame(
        {"g": np.repeat([0, 1, 2], 5), "t": np.tile(TIMES, 3), "on": np.repeat(levels, 5)}
    )
    sd = 0.05 * (truth := curves(values)).max()
    y = truth + rng.normal(0, sd, len(X))
    model = ODERegressor(network.operator(), noise={"seen": sd}, group_column="g")
    problem, names = posed(model, X, pd.DataFrame({"seen": y})), [*network.names, "gain", "first"]
    theta = given_theta(problem, {}, dict(zip(names, values, strict=True)))
    assert problem.model.integrator.tape.band == PATTERNED
    assert isinstance(problem.course, Parts) and problem.course.prefers_adjoint
    assert [len(part.runs) for part in problem.course.parts] == [2, 1]
    np.testing.assert_allclose(
        problem.curves(theta, False).values[0], truth, atol=1e-4 * truth.max()
    )

    direction = rng.normal(size=len(values)) * values
    ends = [stats.norm(curves(values + s * direction), sd).logpdf(y).sum() for s in (1e-5, -1e-5)]
    adjoint, forward = (
        problem.by_run(theta, order).gradients[0, :, : len(names)] for order in (1, 2)
    )
    size = np.abs(forward * direction).sum()
    np.testing.assert_allclose(adjoint * values, forward * values, atol=1e-4 * size)
    assert adjoint.sum(axis=0) @ direction == pytest.approx(
        np.subtract(*ends) / 2e-5, abs=1e-3 * size
    )


def cascade(size, extra=""):
    """x₀ stays 1, and each other state is the integral of the last: tⁿ / n!."""
    laws = ["diff(x0, t) = 0", *(f"diff(x{i}, t) = x0 * x{i - 1}" for i in range(1, size))]
    laws[-1] += extra
    starts = [f"x{i} = {int(not i)} at t = 0" for i in range(size)]
    return DifferentialOperator(laws, ["t"], conditions=starts)


def unchecked(operator, times, output):
    """The curve that a fit would start with, which no finer tolerance has confirmed."""
    problem = posed(
        ODERegressor(operator, noise=1.0), times[:, None], pd.DataFrame({output: times})
    )
    return problem.curves(given_theta(problem, {}, {}), False).values[0]


def test_the_end_of_a_long_cascade_keeps_its_relative_accuracy():
    times = np.array([2.0, 3.0])
    np.testing.assert_allclose(
        unchecked(cascade(31), times, "x30"), stats.poisson(times).pmf(30) * np.exp(times), 1e-3
    )


def test_a_seed_at_the_end_of_a_cascade_multiplies_without_its_errors():
    """With x′ = tⁿ / n! + r x, the state is eʳᵗ P(n + 1, r t) / rⁿ⁺¹."""
    times = np.array([1.0, 2.0])
    expected = np.exp(60 * times) * stats.gamma(14).cdf(60 * times) / 60**14
    np.testing.assert_allclose(unchecked(cascade(15, " + 60 * x14"), times, "x14"), expected, 1e-3)


@pytest.mark.parametrize(
    "window", ["step(t - 50) - step(t - 50.001)", "where(50 < t < 50.001, 1, 0)"]
)
def test_a_fast_wave_limits_the_steps_only_while_it_is_switched_on(window):
    law = f"diff(u, t) = sin(10000 * (t - 50)) * ({window})"
    model = ODERegressor(DifferentialOperator(law, ["t"], conditions="u = 0 at t = 0"))
    assert model.simulate([100.0], output="u") == pytest.approx((1 - np.cos(10)) / 1e4, rel=1e-4)


def test_groups_come_to_rest_together_only_if_their_signals_and_values_agree():
    law = DifferentialOperator(
        "diff(u, t) = s - k * u",
        ["t"],
        {"k": LogUniform(0.1, 9)},
        signals=["s"],
        conditions="u = 0 at t = 0",
    )
    before, rates = np.array([1.0, 2.0, 1.0, 1.0]), np.array([1.0, 1.0, 1.0, 3.0])
    X = pd.DataFrame({"g": np.repeat(range(4), 3), "t": [-np.inf, 0, 1] * 4})
    X["s"] = np.column_stack([before, [0] * 4, [0] * 4]).ravel()
    y = np.column_stack([[np.nan] * 4, before / rates, before / rates * np.exp(-rates)]).ravel()
    model = ODERegressor(law, noise=0.01, steady=True, group_column="g")
    found = model.log_likelihood(X, y, {"k": 1.0, "k[3]": 3.0})
    assert found == pytest.approx(8 * stats.norm(0, 0.01).logpdf(0), abs=1e-3)


@pytest.mark.slow
def test_a_thousand_states_and_two_thousand_parameters():
    """The ring repeats itself every twelve states, if their number allows."""
    large, small = (ODERegressor(chain(n)).simulate([0.5], output="x7") for n in (996, 12))
    assert large == pytest.approx(small, rel=1e-4)


@pytest.mark.parametrize(("test", "first"), [("t >= 0", 6.0), ("t > 0", 2.0)])
def test_an_event_at_the_start_follows_rest(test, first):
    law = DifferentialOperator(
        "diff(u, t) = 2 - u", ["t"], conditions="u = 0 at t = 0", events=f"u = 6 when {test}"
    )
    found = ODERegressor(law, steady=True).simulate([0, 1], output="u")
    np.testing.assert_allclose(found, [first, 2 + 4 / np.e], 1e-5)


@generated(10, times=0.1)
def test_the_plain_integrator_gives_what_the_full_one_does(rng, monkeypatch):
    laws = ["diff(u, t) = a * v - u^2 + sin(t)", "diff(v, t) = b * (u - v)"]
    law = DifferentialOperator(laws, ["t"], dict.fromkeys("ab", LogUniform(1e-3, 1e5)))
    model = ODERegressor(law, initial={"u": 1.0, "v": 2.0}, noise=1.0)
    values, found = {"a": decades(rng, -1, 1), "b": decades(rng, -1, 5)}, []
    for kind in (PlainTape, Tape):
        problem = posed(model, TIMES, pd.DataFrame({"u": TIMES}))
        assert type(problem.model.integrator._program) is kind
        found.append(problem.curves(given_theta(problem, {}, values), True))
        monkeypatch.setattr(PlainTape, "if_enough", lambda tape: tape)
    np.testing.assert_allclose(found[0].values, found[1].values, 1e-9)
    np.testing.assert_allclose(found[0].slopes, found[1].slopes, 1e-7, 1e-12)
