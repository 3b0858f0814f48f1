"""Calibrate a two-element Windkessel to data from a three-element one, with a discrepancy."""

import matplotlib.pyplot as plt
from common import parse, save, show

from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor, plotting
from sklearn_pigp.datasets import make_windkessel
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import Uniform

options = parse(__doc__)
X, y = make_windkessel(R1=0.05, random_state=0)
windkessel = DifferentialOperator(
    "Q = P / R + C * diff(P, t)",
    inputs=["t"],
    parameters={"R": Uniform(0.5, 3), "C": Uniform(0.5, 3)},
)
model = PhysicsInformedGPRegressor(
    windkessel, discrepancy=RBF(), output_column="output", verbose=1, **options.settings
)
posterior = model.fit(X, y).sample_posterior()
show("Posterior (truth: R = 1.05, C = 1.1, noise 4 and 10)", posterior.summary())
print(posterior.diagnose())

figure, axes = plt.subplots(1, 4, figsize=(12, 3), layout="constrained", width_ratios=[3, 3, 2, 2])
plotting.FitDisplay.from_estimator(posterior, ax=axes[:2])
plotting.PosteriorDisplay.from_estimator(
    posterior, truth={"R": 1.05, "C": 1.1}, pairs=False, ax=axes[2:]
)
save(figure, "demo", options)
