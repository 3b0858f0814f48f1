"""Partial pooling: the absorption and clearance of theophylline in twelve subjects."""

from common import parse, save, show

from sklearn_pigp import DifferentialOperator, ODERegressor, datasets, plotting
from sklearn_pigp.priors import LogNormal, Pooled

options = parse(
    __doc__, "a folder that holds the published file; without it the file is downloaded"
)
data = datasets.fetch_theoph(options.data)

drug = DifferentialOperator(
    ["diff(gut, Time) = -ka * gut", "diff(conc, Time) = ka * gut * ke / Cl - ke * conc"],
    inputs=["Time"],
    parameters={
        "ka": Pooled(LogNormal(1, 1)),
        "ke": Pooled(LogNormal(0.1, 1)),
        "Cl": Pooled(LogNormal(0.05, 1)),
    },
    conditions=["gut = Dose at Time = 0", "conc = 0 at Time = 0"],
    signals=["Dose"],
)
model = ODERegressor(drug, group_column="Subject", **options.settings)
posterior = model.fit(data, data.conc).sample_posterior()
show("Posterior", posterior.summary())
show("Each subject's mode", model.group_params_)
print("Data:", data.attrs["credit"])
save(plotting.FitDisplay.from_estimator(posterior).figure_, "theophylline_fits", options)
save(plotting.GroupsDisplay.from_estimator(posterior).figure_, "theophylline_groups", options)
