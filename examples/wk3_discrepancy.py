"""The paper's second study: too simple an equation, with and without a discrepancy."""

from common import compare, grid_of, intervals, parse, read, save, show
from windkessel import KERNELS, NAMES, WK3_TRUTH, paper_model

from sklearn_pigp import datasets, plotting

options = parse(__doc__, "readings of WK3, such as the paper's table1.csv")
X, y = (
    read(options.data, ["t"]) if options.data else datasets.make_windkessel(R1=0.05, random_state=0)
)

posteriors = {
    name + " + discrepancy" * discrepancy: paper_model(name, discrepancy, **options.settings)
    .fit(X, y)
    .sample_posterior()
    for name in KERNELS
    for discrepancy in (False, True)
}
show("Means and 90% intervals", intervals(posteriors, NAMES, WK3_TRUTH))
pair = {label: posteriors[label] for label in ("RBF", "RBF + discrepancy")}
save(compare(pair, NAMES, WK3_TRUTH), "wk3_posteriors", options)
save(grid_of(plotting.FitDisplay, pair), "wk3_fits", options)
save(grid_of(plotting.ResidualsDisplay, pair), "wk3_residuals", options)
save(
    plotting.ComponentsDisplay.from_estimator(pair["RBF + discrepancy"]).figure_,
    "wk3_components",
    options,
)
