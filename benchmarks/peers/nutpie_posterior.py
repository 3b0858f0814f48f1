"""Two models by hand in PyMC, sampled by nutpie.

Usage: python nutpie_posterior.py table1|warfarin SEED DATA_FOLDER. Prints one line of JSON.
"""

import json
import sys
import time
from pathlib import Path

import arviz
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt


def kernel(name):
    """An RBF kernel between two tables, with its first two derivatives in the lag."""
    amplitude = pm.HalfNormal(f"{name}_amplitude", 20)
    length = pm.HalfNormal(f"{name}_length", 0.2357)

    def between(left, right):
        lag = left.t.to_numpy()[:, None] - right.t.to_numpy()
        k = amplitude**2 * pt.exp(-0.5 * lag**2 / length**2)
        return k, -lag / length**2 * k, (lag**2 / length**4 - 1 / length**2) * k

    return between


def table1(folder):
    """The Windkessel model of the paper's Table 1."""
    data = pd.read_csv(folder / "table1.csv")
    P, Q = data[data.output == "P"], data[data.output == "Q"]
    R, C = pm.Uniform("R", 0.5, 3), pm.Uniform("C", 0.5, 3)
    mean, noise = pm.Normal("mean", P.y.mean(), 20), pm.Uniform("noise", 0, 20, shape=2)
    physics, discrepancy = kernel("kernel"), kernel("discrepancy")
    pp = physics(P, P)[0] + discrepancy(P, P)[0]
    k, slope, _ = physics(P, Q)
    pq = k / R - C * slope
    k, _, curvature = physics(Q, Q)
    rows = [pp, pq], [pq.T, k / R**2 - C**2 * curvature]
    covariance = pt.concatenate([pt.concatenate(row, axis=1) for row in rows])
    output = np.repeat([0, 1], [len(P), len(Q)])
    centre = pt.stack([mean, mean / R])[output]
    pm.MvNormal("y", centre, covariance + pt.diag(noise[output] ** 2), observed=np.r_[P.y, Q.y])


def warfarin(folder):
    """Bateman's closed form after a lag, with non-centred subjects."""
    data = pd.read_csv(folder / "published/warfarin_data.csv", na_values=".").query("dvid == 1")
    data = data.assign(amt=data.groupby("id").amt.transform("max")).dropna(subset="dv")
    subject, (t, dose, conc) = pd.factorize(data.id)[0], data[["time", "amt", "dv"]].T.values

    def pooled(name, median):
        typical, spread = pm.LogNormal(name, np.log(median), 1), pm.HalfNormal(f"{name}_sd", 0.5)
        return typical * pt.exp(spread * pm.Normal(f"{name}_z", shape=data.id.nunique()))[subject]

    lag, ka, V, Cl = map(pooled, ["lag", "ka", "V", "Cl"], [0.5, 1, 10, 0.1])
    since, ke = pt.maximum(t - lag, 0), Cl / V
    curve = dose * ka / V / (ka - ke) * (pt.exp(-ke * since) - pt.exp(-ka * since))
    relative = pm.LogNormal("relative", np.log(0.1), 1.5)
    pm.Normal("y", curve, pt.sqrt(0.25**2 + (relative * curve) ** 2), observed=conc)


name, seed, folder = sys.argv[1:]
with pm.Model() as model:
    {"table1": table1, "warfarin": warfarin}[name](Path(folder))

began = time.perf_counter()
compiled = nutpie.compile_pymc_model(model)
ready = time.perf_counter()
draws = nutpie.sample(compiled, chains=4, seed=int(seed), progress_bar=False).posterior
found = {"compiling": ready - began, "seconds": time.perf_counter() - ready}
columns = [
    each.T
    for variable in model.free_RVs
    for values in [np.asarray(draws[variable.name])]
    for each in values.reshape(*values.shape[:2], -1).T
]
found["ess"] = min(float(arviz.ess(each, method="bulk")) for each in columns)
found["r_hat"] = max(float(arviz.rhat(each)) for each in columns)
means = {each.name: float(draws[each.name].mean()) for each in model.free_RVs}
print(json.dumps(found | {"means": means}))
