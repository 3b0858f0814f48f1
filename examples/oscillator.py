"""A law with no source: frequency and damping from readings of position alone, and a forecast."""

import numpy as np
from common import parse, redraw_legend, save

from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor, plotting
from sklearn_pigp.priors import LogUniform


def truth(t):
    return np.exp(-0.2 * t) * np.cos(2 * np.sqrt(0.99) * t)


options = parse(__doc__)
t = np.linspace(0, 10, 25)
u = truth(t) + np.random.default_rng(0).normal(0, 0.1, len(t))

oscillator = DifferentialOperator(
    "diff(u, t, 2) + 2 * ζ * ω * diff(u, t) + ω² * u = 0",
    inputs=["t"],
    parameters={"ω": LogUniform(0.5, 8), "ζ": LogUniform(0.01, 1)},
    domain={"t": (0, 14)},
)
model = PhysicsInformedGPRegressor(oscillator, inference="laplace", **options.settings).fit(t, u)
print(f"omega = {model.params_['ω']:.3f} (truth 2), zeta = {model.params_['ζ']:.3f} (truth 0.1)")

display = plotting.FitDisplay.from_estimator(model)
display.axes_[0].plot(
    display.bands["u"].x, truth(display.bands["u"].x), "k--", linewidth=1, label="truth"
)
redraw_legend(display.axes_[0])
save(display.figure_, "oscillator", options)
