"""A nonlinear PDE: both coefficients of Burgers' equation, with no initial or boundary values."""

import numpy as np
import pandas as pd
from common import parse, save

from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor, plotting
from sklearn_pigp.priors import LogUniform


def steepening_wave(t, x, nu=0.1):
    """The solution that starts as −sin πx, by Cole and Hopf's transform."""
    nodes, weights = np.polynomial.hermite.hermgauss(120)
    sources = x[:, None] - np.sqrt(4 * nu * t)[:, None] * nodes
    shares = weights * np.exp(-np.cos(np.pi * sources) / (2 * np.pi * nu))
    return np.average(-np.sin(np.pi * sources), weights=shares, axis=1)


options = parse(__doc__)
rng, count = np.random.default_rng(0), 50 if options.quick else 200
t, x = rng.uniform(0, 0.2 if options.quick else 1, count), rng.uniform(-1, 1, count)
u = steepening_wave(t, x) + rng.normal(0, 0.02, count)

burgers = DifferentialOperator(
    "diff(u, t) + a * u * diff(u, x) = nu * diff(u, x, 2)",
    inputs=["t", "x"],
    parameters={"a": LogUniform(0.05, 5), "nu": LogUniform(0.02, 2)},
)
model = PhysicsInformedGPRegressor(burgers, inference="laplace", **options.settings)
model.fit(pd.DataFrame({"t": t, "x": x}), u)
print("The truth is a = 1 and nu = 0.1.", model.posterior_.summary().iloc[:2, :4], sep="\n")
save(plotting.FieldDisplay.from_estimator(model).figure_, "burgers", options)
