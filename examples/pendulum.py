"""A long record: a real pendulum in large swings, 9,167 readings, with no starting values."""

import matplotlib.pyplot as plt
from common import parse, save

from sklearn_pigp import DifferentialOperator, ODERegressor, datasets, plotting
from sklearn_pigp.priors import LogUniform

options = parse(
    __doc__, "a folder that holds the published file; without it the file is downloaded"
)
data = datasets.fetch_pendulum(options.data)
piece = data[data.piece == 0]

# The angle is measured from upright, so gravity has a plus sign.
pendulum = DifferentialOperator(
    "diff(theta, t, 2) = w2 * sin(theta) - c * diff(theta, t)",
    inputs=["t"],
    parameters={"w2": LogUniform(3, 300), "c": LogUniform(0.01, 1)},
)
model = ODERegressor(pendulum, **options.settings).fit(piece, piece.theta)
print({name: round(value, 4) for name, value in model.params_.items()})
print("The source's fit: w2 = 64.22, c = 0.067. Data:", data.attrs["credit"])
print(model.diagnose())

figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
plotting.FitDisplay.from_estimator(model, ax=axes[0])
plotting.ResidualsDisplay.from_estimator(model, ax=axes[1])
save(figure, "pendulum", options)
