"""Initial-value problems that the benchmarks and the tests share.

The classic systems are simulated by SciPy, from right-hand sides written out here by hand.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.integrate import odeint

from benchmarks.cases import DATA
from sklearn_pigp import DifferentialOperator, ODERegressor, datasets
from sklearn_pigp.kernels import Matern
from sklearn_pigp.priors import HalfNormal, LogNormal, LogUniform, Normal

PUBLISHED = DATA / "published"


def lynx_hare(discrepancy=False):
    operator = DifferentialOperator(
        [
            "diff(hare, t) = (alpha - beta * lynx) * hare",
            "diff(lynx, t) = (delta * hare - gamma) * lynx",
        ],
        ["t"],
        dict.fromkeys(["alpha", "gamma"], Normal(1, 0.5))
        | dict.fromkeys(["beta", "delta"], Normal(0.05, 0.05)),
    )
    kernel = Matern(nu=1.5, amplitude=HalfNormal(0.3), length_scale=LogNormal(3, 0.5))
    model = ODERegressor(
        operator,
        initial=dict.fromkeys(operator.outputs, LogNormal(10, 1)),
        likelihood="lognormal",
        noise=LogNormal(np.exp(-1), 1),
        discrepancy=dict.fromkeys(operator.outputs, kernel) if discrepancy else None,
    )
    data = datasets.fetch_lynx_hare(PUBLISHED, download_if_missing=False)
    return model, data[["t"]], data[["hare", "lynx"]]


def influenza():
    operator = DifferentialOperator(
        ["diff(S, t) = -beta * S * I / 763", "diff(I, t) = beta * S * I / 763 - gamma * I"],
        ["t"],
        {"beta": Normal(2, 1), "gamma": Normal(0.4, 0.5)},
        conditions=["S = 762 at t = 0", "I = 1 at t = 0"],
    )
    data = datasets.fetch_influenza(PUBLISHED, download_if_missing=False)
    model = ODERegressor(operator, likelihood="negative-binomial", noise=HalfNormal(0.5))
    return model, data[["t"]], data.in_bed.rename("I")


def pendulum():
    operator = DifferentialOperator(
        "diff(theta, t, 2) = w2 * sin(theta) - c * diff(theta, t)",
        ["t"],
        {"w2": LogUniform(3, 300), "c": LogUniform(0.01, 1)},
    )
    data = datasets.fetch_pendulum(PUBLISHED, download_if_missing=False)
    return ODERegressor(operator), data[["t", "piece"]], data.theta


# By their names in reference_ode.json.
POSTERIORS = {
    "lynx_hare": lynx_hare,
    "lynx_hare_discrepancy": lambda: lynx_hare(discrepancy=True),
    "influenza": influenza,
}


@dataclass(frozen=True)
class Classic:
    """`rates(state, t, parameters, signals)` restates the equations for SciPy.

    `measured` gives the state behind each output. States in `start` that the conditions leave open
    are learned. The noise is a share of each output's spread.
    """

    equations: list[str]
    rates: Callable
    truth: dict[str, float]
    start: dict[str, float]
    measured: dict[str, int]
    times: np.ndarray
    conditions: tuple[str, ...] = ()
    signals: dict[str, tuple[str, np.ndarray, np.ndarray]] = field(default_factory=dict)
    noise: float = 0.05

    @property
    def open_states(self):
        return [] if self.conditions else list(self.start)

    def solve(self, values, start, rtol=1e-10):
        """Piece by piece between the changes of the signals. A dose goes to the first state."""
        lag, state = values.get("lag", 0), np.array(start, dtype=float)
        changes = [times + lag for _, times, _ in self.signals.values()]
        edges = np.unique(np.clip([0, self.times[-1], *np.ravel(changes)], 0, self.times[-1]))
        found = np.tile(state, (len(self.times), 1))
        for begin, end in pairwise(edges):
            held = []
            for kind, times, amounts in self.signals.values():
                held.append(amounts[np.searchsorted(times + lag, begin, "right") - 1])
                state[0] += amounts[times + lag == begin].sum() * (kind == "impulse")
            inside = (begin < self.times) & (self.times <= end)
            arguments = [values[name] for name in self.truth], held
            path = odeint(
                self.rates,
                state,
                [begin, *self.times[inside], end],
                arguments,
                rtol=rtol,
                atol=rtol * 1e-4,
                mxstep=5000,
            )
            found[inside], state = path[1:-1], path[-1].copy()
        return found[:, list(self.measured.values())]

    def problem(self, seed):
        """An estimator, X and y. Each prior is two decades wide, with the truth anywhere in it."""
        rng = np.random.default_rng(seed)
        lows = {name: value / 100 ** rng.uniform(0.05, 0.95) for name, value in self.truth.items()}
        operator = DifferentialOperator(
            self.equations,
            ["t"],
            {name: LogUniform(low, 100 * low) for name, low in lows.items()},
            conditions=self.conditions,
            signals={name: kind for name, (kind, _, _) in self.signals.items()},
        )
        curves = self.solve(self.truth, list(self.start.values()))
        noisy = curves + self.noise * curves.std(axis=0) * rng.standard_normal(curves.shape)
        parts = [pd.DataFrame(noisy, columns=list(self.measured)).assign(t=self.times)]
        parts += [pd.DataFrame({"t": t, name: v}) for name, (_, t, v) in self.signals.items()]
        table = pd.concat(parts, ignore_index=True)
        return (
            ODERegressor(operator, random_state=seed),
            table[["t", *self.signals]],
            table[list(self.measured)],
        )


def _fitzhugh_nagumo(measured):
    return Classic(
        ["diff(V, t) = c * (V - V^3 / 3 + R)", "diff(R, t) = -(V - a + b * R) / c"],
        lambda y, t, p, s: [
            p[2] * (y[0] - y[0] ** 3 / 3 + y[1]),
            -(y[0] - p[0] + p[1] * y[1]) / p[2],
        ],
        {"a": 0.2, "b": 0.2, "c": 3.0},
        {"V": -1.0, "R": 1.0},
        measured,
        np.linspace(0, 20, 101),
    )


def _pinene(y, t, k, s):
    exchange = k[3] * y[2] - k[4] * y[4]
    return [
        -(k[0] + k[1]) * y[0],
        k[0] * y[0],
        k[1] * y[0] - k[2] * y[2] - exchange,
        k[2] * y[2],
        exchange,
    ]


def _robertson(y, t, k, s):
    back, paired = k[2] * y[1] * y[2], k[1] * y[1] ** 2
    return [back - k[0] * y[0], k[0] * y[0] - back - paired, paired]


def _building(y, t, p, held):
    through_wall = (y[1] - y[0]) / p[0]
    return [(through_wall + held[0]) / p[2], ((held[1] - y[1]) / p[1] - through_wall) / p[3]]


_HOURS = np.arange(0.0, 96, 3)

CLASSICS = {
    "FitzHugh–Nagumo": _fitzhugh_nagumo({"V": 0, "R": 1}),
    "FitzHugh–Nagumo, one field hidden": _fitzhugh_nagumo({"V": 0}),
    "Lotka–Volterra, six cycles": Classic(
        ["diff(x, t) = (a - b * y) * x", "diff(y, t) = (d * x - g) * y"],
        lambda y, t, p, s: [(p[0] - p[1] * y[1]) * y[0], (p[3] * y[0] - p[2]) * y[1]],
        {"a": 0.55, "b": 0.028, "g": 0.8, "d": 0.024},
        {"x": 34.0, "y": 6.0},
        {"x": 0, "y": 1},
        np.linspace(0, 62, 125),
    ),
    "Lorenz": Classic(
        ["diff(x, t) = s * (y - x)", "diff(y, t) = x * (r - z) - y", "diff(z, t) = x * y - b * z"],
        lambda y, t, p, s: [
            p[0] * (y[1] - y[0]),
            y[0] * (p[1] - y[2]) - y[1],
            y[0] * y[1] - p[2] * y[2],
        ],
        {"s": 10.0, "r": 28.0, "b": 8 / 3},
        {"x": -8.0, "y": 7.0, "z": 27.0},
        {"x": 0, "y": 1, "z": 2},
        np.linspace(0, 5, 101),
    ),
    "Robertson's stiff kinetics": Classic(
        [
            "diff(A, t) = -k1 * A + k3 * B * C",
            "diff(B, t) = k1 * A - k3 * B * C - k2 * B^2",
            "diff(C, t) = k2 * B^2",
        ],
        _robertson,
        {"k1": 0.04, "k2": 3e7, "k3": 1e4},
        {"A": 1.0, "B": 0.0, "C": 0.0},
        {"A": 0, "B": 1, "C": 2},
        np.geomspace(1e-4, 1e5, 40),
        ("A = 1 at t = 0", "B = 0 at t = 0", "C = 0 at t = 0"),
    ),
    "Five linear reactions (α-pinene)": Classic(
        [
            "diff(A, t) = -(k1 + k2) * A",
            "diff(B, t) = k1 * A",
            "diff(C, t) = k2 * A - (k3 + k4) * C + k5 * E",
            "diff(D, t) = k3 * C",
            "diff(E, t) = k4 * C - k5 * E",
        ],
        _pinene,
        {"k1": 5.9e-5, "k2": 3e-5, "k3": 2e-5, "k4": 2.7e-4, "k5": 4e-5},
        {"A": 100.0, "B": 0.0, "C": 0.0, "D": 0.0, "E": 0.0},
        {name: index for index, name in enumerate("ABCDE")},
        np.linspace(1200, 36_000, 20),
        ("A = 100 at t = 0", *(f"{name} = 0 at t = 0" for name in "BCDE")),
    ),
    "Ringdown, 40 cycles": Classic(
        ["diff(u, t, 2) + 2 * zeta * omega * diff(u, t) + omega^2 * u = 0"],
        lambda y, t, p, s: [y[1], -2 * p[1] * p[0] * y[1] - p[0] ** 2 * y[0]],
        {"omega": 2 * np.pi * 440, "zeta": 0.008},
        {"u": 1e-3, "u.t": 1.0},
        {"u": 0},
        np.linspace(0, 40 / 440, 401),
    ),
    "Two-node building, held signals": Classic(
        [
            "Ci * diff(Ti, t) = (Te - Ti) / Ri + heat",
            "Ce * diff(Te, t) = (Ti - Te) / Ri + (outside - Te) / Ro",
        ],
        _building,
        {"Ri": 1.0, "Ro": 4.0, "Ci": 1.5, "Ce": 6.0},
        {"Ti": 18.0, "Te": 15.0},
        {"Ti": 0},
        np.linspace(0, 96, 193),
        signals={
            "heat": ("hold", _HOURS, 5.0 * (np.sin(_HOURS**2) > 0)),
            "outside": ("hold", _HOURS, 5 - 4 * np.cos(_HOURS * np.pi / 12)),
        },
    ),
    "Repeated doses, learned lag": Classic(
        ["diff(gut, t) = delay(dose, lag) - ka * gut", "diff(conc, t) = ka * gut / V - ke * conc"],
        lambda y, t, p, s: [-p[0] * y[0], p[0] * y[0] / p[2] - p[1] * y[1]],
        {"ka": 1.2, "ke": 0.15, "V": 30.0, "lag": 0.8},
        {"gut": 0.0, "conc": 0.0},
        {"conc": 1},
        np.linspace(0.25, 60, 90),
        ("gut = 0 at t = 0", "conc = 0 at t = 0"),
        {"dose": ("impulse", np.arange(0.0, 48, 12), np.array([200.0, 100, 100, 100]))},
    ),
    "Van der Pol, velocity hidden": Classic(
        ["diff(x, t, 2) = mu * (1 - x^2) * diff(x, t) - k * x"],
        lambda y, t, p, s: [y[1], p[0] * (1 - y[0] ** 2) * y[1] - p[1] * y[0]],
        {"mu": 3.0, "k": 1.5},
        {"x": 0.5, "x.t": 0.0},
        {"x": 0},
        np.linspace(0, 40, 161),
    ),
    "SEIR, only the infectious seen": Classic(
        [
            "diff(S, t) = -beta * S * I / 1e5",
            "diff(E, t) = beta * S * I / 1e5 - sigma * E",
            "diff(I, t) = sigma * E - gamma * I",
        ],
        lambda y, t, p, s: [
            -(new := p[0] * y[0] * y[2] / 1e5),
            new - p[1] * y[1],
            p[1] * y[1] - p[2] * y[2],
        ],
        {"beta": 0.6, "sigma": 0.25, "gamma": 0.15},
        {"S": 99_990.0, "E": 0.0, "I": 10.0},
        {"I": 2},
        np.arange(2.0, 122, 2),
        ("S = 99990 at t = 0", "E = 0 at t = 0", "I = 10 at t = 0"),
    ),
}
