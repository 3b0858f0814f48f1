"""An unknown function of a state: learn a real pendulum's restoring force, and find the sine."""

import matplotlib.pyplot as plt
import numpy as np
from common import COLOURS, parse, save, show

from sklearn_pigp import DifferentialOperator, ODERegressor, Unknown, datasets, plotting
from sklearn_pigp.priors import LogUniform

options = parse(
    __doc__, "a folder that holds the published file; without it the file is downloaded"
)
data = datasets.fetch_pendulum(options.data)
# Readings 1 ms apart share their errors, so one in fifty is kept. The angle is taken from hanging.
swings = data[data.piece == 0][: 2000 if options.quick else None : 50]
swings = swings.assign(theta=swings.theta - np.pi)


def fitted(force, parameters=None, functions=None):
    pendulum = DifferentialOperator(
        f"diff(theta, t, 2) = -{force} - c * diff(theta, t)",
        inputs=["t"],
        parameters={"c": LogUniform(0.01, 1), **(parameters or {})},
        functions=functions,
    )
    return ODERegressor(pendulum, **options.settings).fit(swings, swings.theta)


model = fitted("force(theta)", functions={"force": Unknown()})
w2 = fitted("w2 * sin(theta)", {"w2": LogUniform(3, 300)}).params_["w2"]
show("Estimates", model.summary())
print(model.diagnose(), "\nData:", data.attrs["credit"])

angles = np.linspace(swings.theta.min(), swings.theta.max(), 200)
mean, sd = model.predict_function("force", angles, return_std=True)
gap = mean - w2 * np.sin(angles)
print(
    f"The force is within {abs(gap).max() / w2:.1%} of the peak of {w2:.2f} sin(theta), which its "
    f"90% band holds at {np.mean(abs(gap) < 1.645 * sd):.0%} of the angles."
)

figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
((at, *_),) = plotting.FunctionDisplay.from_estimator(model, ax=axes[0]).curves.values()
axes[0].plot(at, w2 * np.sin(at), "--", color=COLOURS[1], label="the sine")
axes[0].legend(fontsize="small", frameon=False)
axes[1].fill_between(angles, gap - 1.645 * sd, gap + 1.645 * sd, alpha=0.25, linewidth=0)
axes[1].plot(angles, gap, color=COLOURS[0])
axes[1].axhline(0, color=COLOURS[1], linestyle="--")
axes[1].set(xlabel="theta", ylabel="the force minus the sine")
save(figure, "restoring_force", options)
