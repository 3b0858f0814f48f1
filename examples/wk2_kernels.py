"""The paper's first study: the right equation, under three kernels."""

from common import compare, grid_of, intervals, parse, read, save, show
from windkessel import KERNELS, NAMES, WK2_TRUTH, paper_model

from sklearn_pigp import datasets, plotting

options = parse(__doc__, "readings of WK2, such as the paper's sparse_wk2.csv")
X, y = read(options.data, ["t"]) if options.data else datasets.make_windkessel(random_state=0)

posteriors = {
    name: paper_model(name, False, **options.settings).fit(X, y).sample_posterior()
    for name in KERNELS
}
show("Means and 90% intervals", intervals(posteriors, NAMES, WK2_TRUTH))
save(compare(posteriors, NAMES, WK2_TRUTH), "wk2_kernels_posteriors", options)
save(grid_of(plotting.FitDisplay, posteriors), "wk2_kernels_fits", options)
