"""Simulated systems with one unknown function each. The readings come from SciPy's integrator."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from sklearn_pigp import DifferentialOperator, ODERegressor, Unknown
from sklearn_pigp.priors import LogNormal, LogUniform


@dataclass(frozen=True)
class Case:
    """`laws` call f(`argument`), whose `truth` is also given as `formula`, in x.

    `rates(t, state, f)` is the same system for SciPy. `read(states)` gives the outputs' true values
    by name, and `noise` their scatter: a standard deviation, or None for counts.
    """

    laws: list[str]
    parameters: dict
    start: dict[str, float]
    level: object
    argument: str
    formula: str
    truth: Callable
    rates: Callable
    read: Callable
    times: np.ndarray
    noise: float | None
    settings: dict = field(default_factory=dict)

    def model(self, known=False, **settings):
        laws, functions = self.laws, {"f": Unknown(self.level)}
        if known:
            formula = "(" + self.formula.replace("X", f"({self.argument})") + ")"
            laws, functions = [law.replace(f"f({self.argument})", formula) for law in laws], None
        conditions = [f"{name} = {value} at t = 0" for name, value in self.start.items()]
        operator = DifferentialOperator(
            laws, ["t"], self.parameters, conditions=conditions, functions=functions
        )
        return ODERegressor(operator, **self.settings | settings)

    def states(self):
        solution = solve_ivp(
            self.rates,
            (0, self.times[-1]),
            list(self.start.values()),
            t_eval=self.times,
            args=(self.truth,),
            rtol=1e-10,
            atol=1e-10,
        )
        return solution.y

    def data(self, seed):
        rng, clean = np.random.default_rng(seed), pd.DataFrame(self.read(self.states()))
        noisy = rng.poisson(clean) if self.noise is None else rng.normal(clean, self.noise)
        return pd.DataFrame({"t": self.times}), pd.DataFrame(noisy, columns=clean.columns)

    def arguments(self, count=50):
        """Even values of the argument, over the range that the true solution covers."""
        seen = dict(zip(self.start, self.states(), strict=True), t=self.times)[self.argument]
        return np.linspace(seen.min(), seen.max(), count)

    def with_truth(self, formula, truth):
        return replace(self, formula=formula, truth=truth)


def forced_spring(push=1.5, frequency=1.1):
    return Case(
        ["diff(x, t) = v", f"diff(v, t) = {push} * sin({frequency} * t) - c * v - f(x)"],
        {"c": LogUniform(0.03, 3)},
        {"x": 0, "v": 0},
        0,
        "x",
        "X + 0.5 * X^3",
        lambda x: x + 0.5 * x**3,
        lambda t, s, f: (s[1], push * np.sin(frequency * t) - 0.3 * s[1] - f(s[0])),
        lambda s: {"x": s[0]},
        np.linspace(0.15, 30, 200),
        0.05,
    )


CASES = {
    "A spring, of its stretch": forced_spring(),
    "Friction, of an unmeasured speed": Case(
        ["diff(x, t) = v", "diff(v, t) = -k * x - f(v)"],
        {"k": LogUniform(0.4, 40)},
        {"x": 2, "v": 0},
        0,
        "v",
        "0.3 * tanh(2 * X) + 0.05 * X",
        lambda v: 0.3 * np.tanh(2 * v) + 0.05 * v,
        lambda t, s, f: (s[1], -4 * s[0] - f(s[1])),
        lambda s: {"x": s[0]},
        np.linspace(0.1, 16, 160),
        0.02,
    ),
    "Growth, of the population": Case(
        ["diff(N, t) = N * f(N) - h * N * (1 + sin(t / 3))"],
        {"h": LogUniform(0.01, 1)},
        {"N": 20},
        0,
        "N",
        "0.2 * log(1000 / X)",
        lambda n: 0.2 * np.log(1000 / n),
        lambda t, s, f: s * f(s) - 0.1 * s * (1 + np.sin(t / 3)),
        lambda s: {"N": s[0]},
        np.linspace(0.5, 50, 100),
        8.0,
    ),
    "Transmission, of time": Case(
        [
            "new = f(t) * S * I / 1e6",
            "diff(S, t) = -new",
            "diff(I, t) = new - gamma * I",
        ],
        {"gamma": 0.2},
        {"S": 1e6, "I": 50},
        LogNormal(0.3, 1),
        "t",
        "0.28 - 0.12 * tanh((X - 25) / 6) + 0.12 * exp(-((X - 60) / 10)^2)",
        lambda t: 0.28 - 0.12 * np.tanh((t - 25) / 6) + 0.12 * np.exp(-(((t - 60) / 10) ** 2)),
        lambda t, s, f: (-f(t) * s[0] * s[1] / 1e6, f(t) * s[0] * s[1] / 1e6 - 0.2 * s[1]),
        lambda s: {"I": s[1]},
        np.arange(1.0, 81),
        None,
        {"likelihood": "poisson"},
    ),
    "Heating, of time": Case(
        ["diff(T, t) = f(t) - (T - 20) / tau"],
        {"tau": 300.0},
        {"T": 20},
        None,
        "t",
        "0.05 + 0.03 * sin(X / 200) + 0.02 * cos(X / 90)",
        lambda t: 0.05 + 0.03 * np.sin(t / 200) + 0.02 * np.cos(t / 90),
        lambda t, s, f: f(t) - (s - 20) / 300,
        lambda s: {"T": s[0]},
        np.linspace(20, 3600, 180),
        0.2,
    ),
    "Predation, of the prey": Case(
        ["diff(u, t) = r * u - u * w * f(u)", "diff(w, t) = 0.5 * u * w * f(u) - d * w"],
        {"r": LogUniform(0.1, 10), "d": LogUniform(0.05, 5)},
        {"u": 3, "w": 1},
        LogNormal(1, 1),
        "u",
        "0.8 / (1 + 0.05 * X)",
        lambda u: 0.8 / (1 + 0.05 * u),
        lambda t, s, f: (s[0] * (1 - s[1] * f(s[0])), s[1] * (0.5 * s[0] * f(s[0]) - 0.6)),
        lambda s: {"u": s[0], "w": s[1]},
        np.linspace(0.25, 25, 100),
        0.1,
    ),
}
