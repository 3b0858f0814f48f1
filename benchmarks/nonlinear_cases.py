"""Nonlinear equations and textbook PDEs, with solutions that do not come from the package.

Each case returns an unfitted estimator, X, y and the true parameters. Priors are two decades wide.
"""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.special import exp1

from benchmarks.cases import DATA
from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor, datasets
from sklearn_pigp.priors import LogUniform


def case(equations, X, y, truth, conditions=None, **operator):
    """The truth lies a quarter of the way into each prior, from alternate ends."""
    priors = {
        name: LogUniform(value / 3, value * 33) if index % 2 else LogUniform(value / 33, value * 3)
        for index, (name, value) in enumerate(truth.items())
    }
    inputs = [name for name in X if name not in operator.get("signals", ())]
    equations = DifferentialOperator(equations, inputs, priors, conditions=conditions, **operator)
    return PhysicsInformedGPRegressor(equations), X, y, truth


def noisy(values, sd, seed):
    return values + np.random.default_rng([seed, 1]).normal(0, sd, np.shape(values))


def table(**axes):
    columns = (each.ravel() for each in np.meshgrid(*axes.values(), indexing="ij"))
    return pd.DataFrame(dict(zip(axes, columns, strict=True)))


def scattered(count, seed, **ranges):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({name: rng.uniform(*ends, count) for name, ends in ranges.items()})


def burgers_solution(t, x, nu=0.1):
    """From −sin πx, by Cole and Hopf's transform and Gauss–Hermite quadrature."""
    nodes, weights = np.polynomial.hermite.hermgauss(120)
    y = np.asarray(x)[:, None] - np.sqrt(4 * nu * np.asarray(t))[:, None] * nodes
    f = weights * np.exp(-np.cos(np.pi * y) / (2 * np.pi * nu))
    return -(f * np.sin(np.pi * y)).sum(axis=1) / f.sum(axis=1)


def burgers(seed=0, conditions=None):
    X = scattered(200, seed, t=(0, 1), x=(-1, 1))
    y = noisy(burgers_solution(X.t, X.x), 0.02, seed)
    law = "diff(u, t) + a * u * diff(u, x) = nu * diff(u, x, 2)"
    return case(law, X, y, {"a": 1.0, "nu": 0.1}, conditions)


def fisher_solution(t, x, D=0.5, r=3.0):
    """Ablowitz and Zeppetella's travelling wave."""
    return (1 + np.exp(np.sqrt(r / (6 * D)) * x - 5 * r * t / 6)) ** -2


def fisher(seed=0):
    X = scattered(200, seed, t=(0, 1), x=(-5, 5))
    y = noisy(fisher_solution(X.t, X.x), 0.002, seed)
    return case("diff(u, t) = D * diff(u, x, 2) + r * u * (1 - u)", X, y, {"D": 0.5, "r": 3.0})


def pulse(t):
    """Pressure, and the flow that a compliance which falls with it would need."""
    P = 100 + 20 * np.sin(2 * np.pi * t) + 8 * np.cos(4 * np.pi * t)
    slope = 40 * np.pi * np.cos(2 * np.pi * t) - 32 * np.pi * np.sin(4 * np.pi * t)
    return pd.DataFrame({"P": P, "Q": P + 1.1 * np.exp(-0.015 * (P - 100)) * slope})


def stiffening_windkessel(seed=0):
    X = table(t=np.linspace(0, 1, 40))
    law = "Q = P / R + C * exp(-b * (P - 100)) * diff(P, t)"
    return case(law, X, noisy(pulse(X.t), [2, 10], seed), {"R": 1.0, "C": 1.1, "b": 0.015})


def pendulum(seed=0):
    X = table(t=np.linspace(0, 10, 100))
    swing = solve_ivp(
        lambda t, s: [s[1], -9.81 * np.sin(s[0]) - 0.15 * s[1]],
        (0, 10),
        [2.6, 0],
        t_eval=X.t,
        rtol=1e-9,
    )
    law = "diff(theta, t, 2) + c * diff(theta, t) + w2 * sin(theta) = 0"
    return case(law, X, noisy(swing.y[0], 0.05, seed), {"w2": 9.81, "c": 0.15})


def scratch_assay():
    data = datasets.fetch_scratch_assay(DATA / "published").query("x > 25")
    law = "diff(u, t) = D * diff(u, x, 2) + r * u * (1 - u / 1.7e-3)"
    walls = ["diff(u, x) = 0 at x = 75", "diff(u, x) = 0 at x = 1875"]
    return case(law, data[["t", "x"]], data.density.to_numpy(), {"D": 1506, "r": 0.075}, walls)


def cold_faced_slab(seed=0):
    X, n = table(t=np.linspace(0.1, 2, 12), x=[0.2, 0.5, 0.8]), np.arange(1, 200, 2)[:, None]
    t, x = X.to_numpy().T
    u = (4 / (np.pi * n) * np.sin(n * np.pi * x) * np.exp(-0.1 * (n * np.pi) ** 2 * t)).sum(axis=0)
    conditions = ["u = 1 at t = 0", "u = 0 at x = 0", "u = 0 at x = 1"]
    return case("diff(u, t) = D * diff(u, x, 2)", X, noisy(u, 0.005, seed), {"D": 0.1}, conditions)


def pumped_well(seed=0):
    """Theis's solution."""
    X = table(t=np.geomspace(5e-4, 0.5, 20), r=[20.0, 80.0])
    h = 800 / (4 * np.pi * 500) * exp1(X.r**2 * 2e-4 / (4 * 500 * X.t))
    law = "S * diff(h, t) = T * diff(r * diff(h, r), r) / r"
    well = ["2 * pi * r * T * diff(h, r) = -800 at r = 1"]
    return case(law, X, noisy(h.to_numpy(), 0.005, seed), {"T": 500, "S": 2e-4}, well)


def fast_and_slow(seed=0):
    X = table(t=np.geomspace(0.02, 24, 14))
    blood = 20 / 19.9 * (np.exp(-0.1 * X.t) - np.exp(-20 * X.t))
    laws = ["diff(gut, t) = -ka * gut", "diff(blood, t) = ka * gut - ke * blood"]
    y, start = noisy(blood, 0.01, seed).rename("blood"), ["gut = 1 at t = 0", "blood = 0 at t = 0"]
    return case(laws, X, y, {"ka": 20, "ke": 0.1}, start)


def soil_temperature(t, x, D=0.002):
    """Under a surface that swings daily, and half as much twice a day; hours and metres."""
    waves = ((8, 2 * np.pi / 24), (3, 4 * np.pi / 24))
    return 15 + sum(np.imag(a * np.exp(1j * w * t - np.sqrt(1j * w / D) * x)) for a, w in waves)


def soil(seed=0):
    """A noisy sensor at the surface gives the boundary value."""
    X = table(t=np.arange(0, 36, 0.5), x=[0.05, 0.15])
    y = noisy(soil_temperature(X.t.to_numpy(), X.x.to_numpy()), 0.1, seed)
    X["surface"] = np.repeat(noisy(soil_temperature(np.unique(X.t), 0), 0.1, seed + 1), 2)
    law, top = "diff(T, t) = D * diff(T, x, 2)", ["T = surface at x = 0"]
    return case(law, X, y, {"D": 0.002}, top, signals={"surface": "linear"})
