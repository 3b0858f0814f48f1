"""Dosing records as NONMEM takes them: phenobarbital in 59 newborns, with few readings each."""

import pandas as pd
from common import parse, save, show

from sklearn_pigp import DifferentialOperator, Dose, ODERegressor, datasets, plotting
from sklearn_pigp.priors import LogNormal, Pooled

options = parse(
    __doc__, "a folder that holds the published file; without it the file is downloaded"
)
data = datasets.fetch_phenobarbital(options.data)
data = data[data.ID < 13] if options.quick else data

# The clearance and the volume are per kilogram.
drug = DifferentialOperator(
    ["diff(A, TIME) = iv - CL * WT * DV", "DV = A / (V * WT)", "half_life = log(2) * V / CL"],
    inputs=["TIME"],
    parameters={
        "CL": Pooled(LogNormal(0.005, 1), correlated=True),
        "V": Pooled(LogNormal(1, 1), correlated=True),
    },
    conditions=["A = 0 at TIME = 0"],
    signals={"iv": Dose(), "WT": "hold"},
)
model = ODERegressor(drug, group_column="ID", likelihood="lognormal", **options.settings)
show("The population", model.fit(data, data.DV).summary())

regimen = pd.DataFrame({"TIME": [0, 12], "AMT": [3.75, 0], "II": 12, "SS": [1, 0]})
low, high = model.predict_interval(regimen.assign(ID="new", WT=1.5))
print(
    f"\nA new baby of 1.5 kg on 3.75 mg twice a day: a trough of {low[1]:.0f} to {high[1]:.0f} mg/L"
)
print("Data:", data.attrs["credit"])
save(plotting.FitDisplay.from_estimator(model).figure_, "phenobarbital", options)
