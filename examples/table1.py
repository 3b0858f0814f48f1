"""The paper's Table 1: a point estimate, Kennedy and O'Hagan's method, and this one."""

import time
import warnings

import numpy as np
import pandas as pd
from common import compare, intervals, parse, read, save, show
from windkessel import NAMES, PARAMETERS, WK2, WK3_TRUTH, at_times, inflow_cycle, pressure_cycle

from sklearn_pigp import KennedyOHaganRegressor, PhysicsInformedGPRegressor, datasets
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import HalfNormal, Normal, Uniform

options = parse(
    __doc__, "the paper's table1.csv, with table1_truth.csv and published/Inflow_time.rds beside it"
)
if options.data:
    X, y = read(options.data, ["t"])
    truth = pd.read_csv(options.data.with_name("table1_truth.csv"))
    inflow = inflow_cycle(options.data.parent / "published" / "Inflow_time.rds")
else:
    X, y = datasets.make_windkessel(R1=0.05, random_state=0)
    truth, inflow = datasets.windkessel_solution(np.linspace(0, 0.9, 30), R1=0.05), inflow_cycle()
is_pressure = X.output == "P"


def with_inflow(table):
    """The simulator needs the inflow, so KOH takes it as a known input."""
    return pd.DataFrame({"t": table.t, "Q": at_times(inflow, table.t)})


def simulator(X, R, C):
    return at_times(pressure_cycle(inflow, R, C), X.t)


kernel = RBF(HalfNormal(0.2357), HalfNormal(20))
priors = {"discrepancy": kernel, "mean": Normal(y[is_pressure].mean(), 20), "noise": Uniform(0, 20)}
shared = {"output_column": "output", **options.settings}
# KOH is the costly one. This keeps 3,000 draws; the paper ran 3 chains of 1,000.
shorter = {"n_draws": 250, **options.settings}
studies = {
    "PI-opt": (PhysicsInformedGPRegressor(WK2, inference="mle", **shared), X, y, truth),
    "KOH": (
        KennedyOHaganRegressor(simulator, PARAMETERS, inference="nuts", **shorter),
        with_inflow(X[is_pressure]),
        y[is_pressure],
        with_inflow(truth),
    ),
    "ours": (
        PhysicsInformedGPRegressor(WK2, kernel, inference="nuts", **priors, **shared),
        X,
        y,
        truth,
    ),
}
# A first, tiny run imports TensorFlow, so that no time below includes that.
with warnings.catch_warnings(action="ignore"):
    PhysicsInformedGPRegressor(WK2, **shared).fit(X, y).sample_posterior(1, 0, 1)

posteriors, extra = {}, {}
for label, (model, inputs, readings, grid) in studies.items():
    started = time.perf_counter()
    model.fit(inputs, readings)
    seconds, errors = time.perf_counter() - started, model.predict(grid, output=0) - truth.P
    extra[label] = {"RMSE": f"{np.sqrt(np.mean(errors**2)):.2f}", "seconds": f"{seconds:.1f}"}
    if hasattr(model, "posterior_"):
        posteriors[label] = {
            name.replace(".y", ".P"): model.posterior_[name] for name in model.posterior_
        }
    else:
        extra[label] |= {name: f"{model.params_[name]:.2f}" for name in NAMES}

table = pd.DataFrame(extra).T.combine_first(intervals(posteriors, NAMES, WK3_TRUTH))
show(
    "Means and 90% intervals",
    table.loc[["truth", *studies], [*NAMES, "RMSE", "seconds"]].fillna(""),
)
save(compare(posteriors, NAMES[:3], WK3_TRUTH), "table1", options)
