"""The Windkessel model of the paper's Table 1 by hand in PyMC, sampled by nutpie.

Usage: python nutpie_posterior.py SEED DATA_FOLDER. Prints one line of JSON.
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

seed, folder = sys.argv[1:]
data = pd.read_csv(Path(folder) / "table1.csv")
P, Q = data[data.output == "P"], data[data.output == "Q"]


def kernel(name):
    """An RBF kernel between two tables, with its first two derivatives in the lag."""
    amplitude = pm.HalfNormal(f"{name}_amplitude", 20)
    length = pm.HalfNormal(f"{name}_length", 0.2357)

    def between(left, right):
        lag = left.t.to_numpy()[:, None] - right.t.to_numpy()
        k = amplitude**2 * pt.exp(-0.5 * lag**2 / length**2)
        return k, -lag / length**2 * k, (lag**2 / length**4 - 1 / length**2) * k

    return between


with pm.Model() as model:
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
print(json.dumps(found | {"means": {name: float(draws[name].mean()) for name in "RC"}}))
