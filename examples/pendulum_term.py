"""Find what the small-angle law lacks, from a real pendulum in large swings."""

import numpy as np
from common import grid_of, parse, save, show

from sklearn_pigp import DifferentialOperator, ODERegressor, datasets, inspection, plotting
from sklearn_pigp.priors import LogUniform

options = parse(
    __doc__, "a folder that holds the published file; without it the file is downloaded"
)
data = datasets.fetch_pendulum(options.data)
# The file measures the angle from upright, and this law from hanging.
piece = data[data.piece == 0].assign(theta=lambda rows: rows.theta - np.pi)

small_angles = DifferentialOperator(
    "diff(theta, t, 2) = -w2 * theta - c * diff(theta, t)",
    inputs=["t"],
    parameters={"w2": LogUniform(3, 300), "c": LogUniform(0.01, 1)},
)
model = ODERegressor(small_angles, **options.settings).fit(piece, piece.theta)
suggestions = inspection.suggest_terms(model)
columns = ["coefficient", "sd", "log_evidence"]
show("The first suggestions", suggestions.set_index("term")[columns].head(4))
print("Data:", data.attrs["credit"])

mended = ODERegressor(suggestions.operator[0], **options.settings).fit(piece, piece.theta)
models = {"small angles": model, f"with {suggestions.term[0]}": mended}
save(grid_of(plotting.FitDisplay, models, n_columns=1), "pendulum_term", options)
