"""Counts and a hidden state: an SIR model of influenza in a boarding school of 763 boys."""

import numpy as np
from common import parse, save, show

from sklearn_pigp import DifferentialOperator, ODERegressor, datasets, plotting
from sklearn_pigp.priors import LogUniform

options = parse(
    __doc__, "a folder that holds the published file; without it the file is downloaded"
)
data = datasets.fetch_influenza(options.data)

epidemic = DifferentialOperator(
    ["new = beta * S * I / 763", "diff(S, t) = -new", "diff(I, t) = new - gamma * I"],
    inputs=["t"],
    parameters={"beta": LogUniform(0.1, 10), "gamma": LogUniform(0.05, 5)},
    conditions=["S = 762 at t = 0", "I = 1 at t = 0"],
)
model = ODERegressor(epidemic, likelihood="negative-binomial", **options.settings)
posterior = model.fit(data, data.in_bed.rename("I")).sample_posterior()
show("Posterior", posterior.summary())
low, high = np.quantile(posterior["beta"] / posterior["gamma"], [0.05, 0.95])
print(f"R0 lies between {low:.1f} and {high:.1f}. Data:", data.attrs["credit"])
display = plotting.FitDisplay.from_estimator(posterior, outputs=["I", "S", "new"])
save(display.figure_, "influenza", options)
