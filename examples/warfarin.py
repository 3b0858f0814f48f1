"""A table in NONMEM's layout: warfarin in 32 subjects, with a lag and weight as a covariate."""

from common import parse, save, show

from sklearn_pigp import DifferentialOperator, ODERegressor, datasets, plotting
from sklearn_pigp.priors import LogNormal, Pooled

options = parse(
    __doc__, "a folder that holds the published file; without it the file is downloaded"
)
data = datasets.fetch_warfarin(options.data).query("dvid == 1")
data = data[data.id < 9] if options.quick else data

medians = {"lag": 0.5, "ka": 1, "V": 10, "Cl": 0.1}
drug = DifferentialOperator(
    [
        "conc = blood / (V * wt / 70)",
        "diff(gut, time) = delay(amt, lag) - ka * gut",
        "diff(blood, time) = ka * gut - Cl * (wt / 70)^0.75 * conc",
    ],
    inputs=["time"],
    parameters={name: Pooled(LogNormal(median, 1)) for name, median in medians.items()},
    conditions=["gut = 0 at time = 0", "blood = 0 at time = 0"],
    signals={"amt": "impulse", "wt": "hold"},
)
# Learned, the noise at zero would collapse onto the exact zeros before the lag.
model = ODERegressor(
    drug, group_column="id", likelihood="combined", noise={"conc": 0.25}, **options.settings
)
# Bands from draws, since a linearisation is poor just after an uncertain lag.
model.set_params(inference="laplace").fit(data, data.dv.rename("conc"))
print({name: round(value, 3) for name, value in model.params_.items() if "[" not in name})
show("The first subjects", model.group_params_.head())
print("Data:", data.attrs["credit"])
save(plotting.FitDisplay.from_estimator(model).figure_, "warfarin_fits", options)
save(plotting.GroupsDisplay.from_estimator(model).figure_, "warfarin_groups", options)
