"""The paper's real-data study: resistance and compliance from three of a patient's heartbeats."""

import pandas as pd
from common import compare, grid_of, intervals, parse, read, save, show
from windkessel import NAMES, paper_model

from sklearn_pigp import datasets, plotting

options = parse(
    __doc__,
    "the paper's patient.csv",
    exact_zeros="also fit with the closed valve's zero inflow as exact",
)
if options.data:
    X, y = read(options.data, ["t"])
else:
    X, y = datasets.make_windkessel(60, 51, n_replicates=1, R1=0.05, n_cycles=3, random_state=0)
    y[(X.output == "Q") & (datasets.windkessel_solution(X.t).Q < 0.01)] = 0.0

scales = {"": None}
if options.exact_zeros:
    # A noise scale of 0 conditions on a reading. Scoring these zeros instead would bias R.
    is_inflow = X.output.str.strip().str.upper() == "Q"
    scales[", exact zeros"] = 1.0 - (is_inflow & (pd.to_numeric(y) == 0))

posteriors = {}
for suffix, noise_scale in scales.items():
    for discrepancy in (False, True):
        label = "WK2" + " + discrepancy" * discrepancy + suffix
        model = paper_model("periodic", discrepancy, **options.settings).fit(X, y, noise_scale)
        posteriors[label] = model.sample_posterior()
        show(label, posteriors[label].summary())
show("Means and 90% intervals", intervals(posteriors, NAMES))
save(compare(posteriors, NAMES), "patient_posteriors", options)
save(grid_of(plotting.FitDisplay, posteriors), "patient_fits", options)
