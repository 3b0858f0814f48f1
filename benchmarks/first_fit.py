"""Time a small nonlinear fit, with whatever it must compile. Prints one line of JSON."""

import json
import time

import numpy as np

from sklearn_pigp import DifferentialOperator, ODERegressor
from sklearn_pigp.priors import LogUniform

t = np.linspace(0, 10, 30)
y = 5 / (1 + 9 * np.exp(-t)) + np.random.default_rng(0).normal(0, 0.1, len(t))
began, priors = time.perf_counter(), dict.fromkeys("rK", LogUniform(0.1, 100))
ODERegressor(DifferentialOperator("diff(u, t) = r * u * (1 - u / K)", ["t"], priors)).fit(t, y)
print(json.dumps({"seconds": time.perf_counter() - began}))
