"""A system with initial values: a drug's absorption and elimination, from blood samples alone."""

import numpy as np
import pandas as pd
from common import parse, redraw_legend, save
from scipy.integrate import solve_ivp

from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor, plotting
from sklearn_pigp.priors import LogUniform

options = parse(__doc__)
truth = solve_ivp(
    lambda t, a: [-a[0], a[0] - 0.3 * a[1]], (0, 10), [1, 0], dense_output=True, rtol=1e-8
).sol
t = np.linspace(0.5, 10, 20)
blood = pd.Series(truth(t)[1] + np.random.default_rng(0).normal(0, 0.03, len(t)), name="blood")

drug = DifferentialOperator(
    ["diff(gut, t) = -ka * gut", "diff(blood, t) = ka * gut - ke * blood"],
    inputs=["t"],
    parameters={"ka": LogUniform(0.2, 5), "ke": LogUniform(0.05, 2)},
    fields=["gut", "blood"],
    conditions=["gut = 1 at t = 0", "blood = 0 at t = 0"],
)
model = PhysicsInformedGPRegressor(drug, inference="laplace", **options.settings).fit(t, blood)
print(f"ka = {model.params_['ka']:.3f} (truth 1), ke = {model.params_['ke']:.3f} (truth 0.3)")

display = plotting.FitDisplay.from_estimator(model, outputs=["gut", "blood"])
for ax, amounts in zip(display.axes_, truth(display.bands["gut"].x), strict=True):
    ax.plot(display.bands["gut"].x, amounts, "k--", linewidth=1, label="truth")
    redraw_legend(ax)
save(display.figure_, "compartments", options)
