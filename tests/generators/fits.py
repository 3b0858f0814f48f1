"""Random small calibrations of every kind, with readings from closed forms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sklearn_pigp import (
    DifferentialOperator,
    KennedyOHaganRegressor,
    ODERegressor,
    PhysicsInformedGPRegressor,
    SparsePIGPRegressor,
)
from sklearn_pigp.kernels import RBF, Matern, RationalQuadratic
from sklearn_pigp.priors import ByGroup, Gamma, HalfNormal, LogNormal, LogUniform, Pooled, Uniform
from tests.generators import pick

LIKELIHOODS = ("normal", "lognormal", "combined", "student", "poisson", "negative-binomial")


@dataclass
class Calibration:
    """`table` is wide: the time, perhaps a dose and a group g, and each of the `outputs`."""

    model: object
    table: pd.DataFrame
    outputs: list
    truth: dict

    @property
    def data(self):
        return self.table.drop(columns=self.outputs), self.table[self.outputs]


def prior_about(rng, value):
    return pick(
        rng,
        LogUniform(value / 5, value * 20),
        LogNormal(value * 1.5, 1),
        Uniform(value / 4, value * 5),
        Gamma(2, 1 / value),
        HalfNormal(3 * value),
    )


def _groups(rng, truth, n_groups):
    """Priors, and each group's own values. The first parameter varies."""
    priors, name = {n: prior_about(rng, v) for n, v in truth.items()}, next(iter(truth))
    if not n_groups:
        return priors, [truth]
    priors[name] = pick(rng, Pooled, Pooled, ByGroup)(priors[name])
    return priors, [truth | {name: truth[name] * rng.lognormal(0, 0.2)} for _ in range(n_groups)]


def _stacked(tables, n_groups):
    parts = (table.assign(g=g) if n_groups else table for g, table in enumerate(tables))
    return pd.concat(parts, ignore_index=True)


def _logistic(t, k, V):
    return {"c": 10 * V / (1 + (V / 2 - 1) * np.exp(-4 * k * t))}


def _chain(t, k, V):
    gut = 2000 * np.exp(-3 * k * t)
    return {"gut": gut, "c": 1.5 * (2000 * np.exp(-k * t) - gut) / V}


def _doses(t, k, V, lag):
    return {"c": sum(2000 / V * np.exp(-k * (t - at - lag)) * (t > at + lag) for at in (0, 4))}


def _switched(t, k, V, lag):
    return {"c": 20 + 10 * V * (1 - np.exp(-k * np.maximum(t - 6 * lag, 0)))}


SYSTEMS = [
    (_logistic, ["diff(c, t) = 4 * k * c * (1 - c / (10 * V))"], []),
    (
        _chain,
        ["diff(gut, t) = -3 * k * gut", "diff(A, t) = 3 * k * gut - k * A", "c = A / V"],
        ["A = 0 at t = 0"],
    ),
    (_doses, ["diff(c, t) = delay(dose, lag) / V - k * c"], ["c = 0 at t = 0"]),
    (_switched, ["diff(c, t) = k * (20 + 10 * V * step(t - 6 * lag) - c)"], ["c = 20 at t = 0"]),
]


def _scattered(rng, curve, likelihood):
    if likelihood in ("poisson", "negative-binomial"):
        return rng.poisson(
            curve * (rng.gamma(50, 1 / 50, len(curve)) if likelihood != "poisson" else 1)
        )
    if likelihood in ("lognormal", "combined"):
        return curve * rng.lognormal(0, 0.05, len(curve))
    return curve + rng.normal(0, 0.02 * curve.max(), len(curve))


def integrated(rng, n_groups=0, **settings):
    solution, laws, conditions = pick(rng, *SYSTEMS)
    truth = {"k": rng.uniform(0.2, 0.4), "V": rng.uniform(10, 30)}
    truth |= {"lag": rng.uniform(0.2, 0.4)} if "lag" in laws[0] else {}
    (priors, own), likelihood = _groups(rng, truth, n_groups), pick(rng, *LIKELIHOODS)
    signals = {"dose": "impulse"} if "dose" in laws[0] else None
    if signals:
        # No reading falls where the dose might arrive, at which the likelihood would jump.
        priors |= {"lag": Uniform(0.1, 0.5), "V": LogNormal(truth["V"], 0.05)}
    tables = []
    for values in own:
        t = np.sort(np.append(rng.uniform(0.6, 3.9, 7), rng.uniform(4.6, 8, 7))).round(3)
        curves = {n: _scattered(rng, c, likelihood) for n, c in solution(t, **values).items()}
        doses = [pd.DataFrame({"t": [0.0, 4.0], "dose": 2000.0})] if signals else []
        tables.append(pd.concat([*doses, pd.DataFrame({"t": t, **curves})]))
    operator = DifferentialOperator(
        laws, ["t"], priors, conditions=conditions, signals=signals, domain={"t": (0, 8)}
    )
    if likelihood in ("normal", "lognormal") and rng.random() < 0.4:
        settings = {
            pick(rng, "discrepancy", "bias"): {"c": pick(rng, RBF(), Matern(nu=1.5))}
        } | settings
    model = ODERegressor(
        operator, likelihood=likelihood, group_column="g" if n_groups else None, **settings
    )
    return Calibration(model, _stacked(tables, n_groups), list(curves), truth)


def process(rng, n_groups=0, sparse=False, **settings):
    """A wave through an operator that is linear or not; or a decay under a law."""
    truth = {"k": rng.uniform(0.3, 0.6), "V": rng.uniform(1, 3)}
    (priors, own), form = _groups(rng, truth, n_groups), pick(rng, *["linear"] * 4, "cubic", "law")
    text = {
        "linear": "f = V * diff(c, t) + k * (c - 0.1 * c)",
        "cubic": "f = V * diff(c, t) + k * c * (1 + c^2 / 10)",
        "law": "diff(c, t) = k * (V - c)",
    }[form]
    tables = []
    for values in own:
        t, phase = np.sort(rng.uniform(0, 8, 14)).round(3), rng.uniform(0, 6)
        c, (k, V) = 2 * np.sin(t + phase), values.values()
        f = 2 * V * np.cos(t + phase) + k * c * (0.9 if form == "linear" else 1 + c**2 / 10)
        curves = {"c": V + 3 * np.exp(-k * t)} if form == "law" else {"c": c, "f": f}
        noisy = {name: curve + rng.normal(0, 0.1, len(t)) for name, curve in curves.items()}
        tables.append(pd.DataFrame({"t": t, **noisy}))
    kernel = pick(rng, RBF(), RBF(), Matern(), RationalQuadratic())
    chosen = {"kernel": kernel, "discrepancy": pick(rng, None, None, Matern(nu=1.5))}
    if sparse:
        chosen["approximation"] = pick(rng, "vfe", "fitc")
    else:
        chosen["solver"] = (
            pick(rng, "dense", "state-space") if isinstance(kernel, Matern) else "dense"
        )
        chosen["group_column"] = "g" if n_groups else None
    estimator = SparsePIGPRegressor if sparse else PhysicsInformedGPRegressor
    model = estimator(DifferentialOperator(text, ["t"], priors), **chosen | settings)
    return Calibration(model, _stacked(tables, n_groups), list(curves), truth)


def _simulator(X, k, V):
    return V * np.exp(-k * X.t)


def emulated(rng, **settings):
    truth, t = {"k": rng.uniform(0.3, 0.6), "V": rng.uniform(1, 3)}, np.linspace(0, 4, 6)
    table = pd.DataFrame({"t": t})
    table["y"] = _simulator(table, **truth) + rng.normal(0, 0.05, len(t))
    priors = {"k": pick(rng, Uniform, LogUniform)(0.2, 0.8), "V": Uniform(0.5, 4)}
    model = KennedyOHaganRegressor(
        _simulator, priors, n_runs=8, discrepancy=pick(rng, None, "auto"), **settings
    )
    return Calibration(model, table, ["y"], truth)


def any_calibration(rng, **settings):
    return pick(
        rng,
        *[lambda: integrated(rng, **settings)] * 5,
        *[lambda: process(rng, **settings)] * 3,
        lambda: integrated(rng, int(rng.integers(2, 6)), **settings),
        lambda: process(rng, int(rng.integers(2, 4)), **settings),
        lambda: process(rng, sparse=True, **settings),
        lambda: emulated(rng, **settings),
    )()
