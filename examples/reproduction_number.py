"""An unknown function of time: the reproduction number of influenza in Baltimore, 1918."""

import matplotlib.pyplot as plt
from common import parse, save, show

from sklearn_pigp import DifferentialOperator, ODERegressor, Unknown, datasets, plotting
from sklearn_pigp.priors import LogNormal, LogUniform

options = parse(
    __doc__, "a folder that holds the published file; without it the file is downloaded"
)
days = datasets.fetch_baltimore_flu(options.data)

# R is how many people each case infects, whatever the cause of its changes, so no count of the
# susceptible is needed. The source's mean time from one case to the next is 2.6 days.
epidemic = DifferentialOperator(
    [
        "infections = R(t) * I / generation",
        "diff(I, t) = infections - I / generation",
        "cases = integral(infections, t, t - 1, t)",
    ],
    inputs=["t"],
    parameters={"generation": 2.6, "seed": LogUniform(0.1, 1000)},
    conditions=["I = seed at t = 0"],
    functions={"R": Unknown(LogNormal(1, 0.5))},
)
model = ODERegressor(epidemic, likelihood="negative-binomial", **options.settings)
show("Estimates", model.fit(days, days.cases).summary())
print(model.diagnose(), "\nData:", days.attrs["credit"])

figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
plotting.FitDisplay.from_estimator(model, ax=axes[0])
plotting.FunctionDisplay.from_estimator(model, ax=axes[1])
axes[1].axhline(1, color="black", linewidth=0.6)
save(figure, "reproduction_number", options)
