"""A nonlinear system: Lotka and Volterra's equations on the Hudson's Bay Company's pelts."""

import numpy as np
from common import parse, save, show

from sklearn_pigp import DifferentialOperator, ODERegressor, datasets, plotting
from sklearn_pigp.priors import LogUniform

options = parse(
    __doc__, "a folder that holds the published file; without it the file is downloaded"
)
data = datasets.fetch_lynx_hare(options.data)

predation = DifferentialOperator(
    [
        "diff(hare, t) = (alpha - beta * lynx) * hare",
        "diff(lynx, t) = (delta * hare - gamma) * lynx",
    ],
    inputs=["t"],
    parameters=dict.fromkeys(["alpha", "beta", "gamma", "delta"], LogUniform(0.005, 5)),
)
model = ODERegressor(predation, likelihood="lognormal", **options.settings)
posterior = model.fit(data, data[["hare", "lynx"]]).sample_posterior()
show("Posterior", posterior.summary())
period = 2 * np.pi / np.sqrt(posterior["alpha"] * posterior["gamma"])
print(
    f"Small cycles last {period.mean():.1f} ± {period.std():.1f} years. Data:", data.attrs["credit"]
)
save(
    plotting.FitDisplay.from_estimator(posterior, include_noise=True).figure_, "lynx_hare", options
)
