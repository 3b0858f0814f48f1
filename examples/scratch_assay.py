"""A nonlinear PDE on real data: cells that wander and divide until they close a scratch."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import COLOURS, parse, save

from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor, datasets
from sklearn_pigp.priors import LogUniform

options = parse(
    __doc__, "a folder that holds the published file; without it the file is downloaded"
)
everything = datasets.fetch_scratch_assay(options.data)
# The column at the image's edge holds too few cells at every time.
data = everything.query("x > 25").iloc[:: 7 if options.quick else 1]

fisher = DifferentialOperator(
    "diff(u, t) = D * diff(u, x, 2) + r * u * (1 - u / K)",
    inputs=["t", "x"],
    parameters={"D": LogUniform(50, 5000), "r": LogUniform(0.01, 1), "K": 1.7e-3},
    conditions=["diff(u, x) = 0 at x = 75", "diff(u, x) = 0 at x = 1875"],
)
model = PhysicsInformedGPRegressor(fisher, **options.settings).fit(data, data.density.rename("u"))
print("D = {D:.0f} µm²/h, r = {r:.3f} /h.".format(**model.params_), everything.attrs["credit"])

figure, ax = plt.subplots(figsize=(7.5, 4), layout="constrained")
x = np.linspace(75, 1875, 200)
for colour, (t, readings) in zip(COLOURS, data.groupby("t"), strict=True):
    low, high = model.predict_interval(at := pd.DataFrame({"t": t, "x": x}))
    ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
    ax.plot(x, model.predict(at), color=colour, label=f"{t:g} h")
    ax.plot(readings.x, readings.density, ".", color=colour, markersize=3)
ax.set(xlabel="position (µm)", ylabel="cells per µm²")
figure.legend(loc="outside upper center", ncols=5, frameon=False)
save(figure, "scratch_assay", options)
