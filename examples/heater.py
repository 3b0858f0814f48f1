"""A driving input: calibrate a lab heater, then predict its response to a new schedule."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import COLOURS, parse, redraw_legend, save

from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor, datasets, plotting
from sklearn_pigp.kernels import Matern
from sklearn_pigp.priors import LogUniform

options = parse(
    __doc__, "a folder that holds the published file; without it the file is downloaded"
)
data = datasets.fetch_tclab(options.data).iloc[::8]

heater = DifferentialOperator(
    "Q1 = (a2 * diff(T1, Time, 2) + a1 * diff(T1, Time) + T1 - 22.2) / K",
    inputs=["Time"],
    parameters={
        "K": LogUniform(0.1, 10),
        "a1": LogUniform(20, 2000),
        "a2": LogUniform(100, 30_000),
    },
)
model = PhysicsInformedGPRegressor(heater, Matern(), given=["Q1"], **options.settings)
model.fit(data, data[["T1", "Q1"]])
print({name: round(model.params_[name], 3) for name in heater.parameters})
print("The source's fit: K = 0.767, a1 = 167, a2 = 2620. Data:", data.attrs["credit"])

plan = pd.DataFrame({"Time": np.arange(904, 1500, 8)})
plan["Q1"] = np.interp(plan.Time, [904, 950, 1200, 1250], [50, 90, 90, 10])
mean, std = model.predict(plan, return_std=True, output="T1", condition_on=(plan, plan.Q1))

figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
plotting.FitDisplay.from_estimator(model, ax=axes)
axes[0].fill_between(
    plan.Time, mean - 1.645 * std, mean + 1.645 * std, color=COLOURS[1], alpha=0.25
)
axes[0].plot(plan.Time, mean, "--", color=COLOURS[1], label="new schedule")
axes[1].plot(plan.Time, plan.Q1, "--", color=COLOURS[1])
redraw_legend(axes[0])
save(figure, "heater", options)
