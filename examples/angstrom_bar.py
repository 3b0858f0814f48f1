"""A law in space and time with a boundary condition: a bar's diffusivity from two sensors."""

from common import parse, save

from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor, datasets, plotting
from sklearn_pigp.priors import LogUniform

options = parse(
    __doc__, "a folder that holds the published file; without it the file is downloaded"
)
data = datasets.fetch_angstrom_bar(options.data).query("4800 < t <= 6400")
data = data[data.groupby("sensor").cumcount() % 32 == 0]

bar = DifferentialOperator(
    "diff(u, t) = D * diff(u, x, 2) - loss * u",
    inputs=["t", "x"],
    parameters={"D": LogUniform(1e-5, 3e-4), "loss": LogUniform(1e-5, 1e-2)},
    conditions=["diff(u, x) = 0 at x = 0.3"],
)
model = PhysicsInformedGPRegressor(bar, **options.settings).fit(data, data.temperature - 22.2)
print(
    f"D = {model.params_['D']:.3g} m²/s with {model.n_collocation_} points. Data:",
    data.attrs["credit"],
)
save(plotting.FieldDisplay.from_estimator(model).figure_, "angstrom_bar", options)
