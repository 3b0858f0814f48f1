"""The paper's heat study with a biased temperature sensor, with and without a bias term."""

from common import compare, grid_of, intervals, parse, read, redraw_legend, save, show
from rod import KERNEL, TRUTH, paper_model

from sklearn_pigp import datasets, plotting

options = parse(__doc__, "the paper's heat.csv")
X, y = (
    read(options.data, ["t", "x"], "y_biased")
    if options.data
    else datasets.make_heat(biased=True, random_state=0)
)

posteriors = {
    label: paper_model(bias=bias, **options.settings).fit(X, y).sample_posterior()
    for label, bias in (("no bias term", None), ("bias term", KERNEL))
}
show("Means and 90% intervals", intervals(posteriors, list(TRUTH), TRUTH))
save(compare(posteriors, list(TRUTH), TRUTH), "heat_bias_posteriors", options)

figure = grid_of(plotting.FitDisplay, posteriors, 1, outputs="u", along="x", at={"t": 0.25})
for ax in figure.axes:
    x = ax.lines[-1].get_xdata()
    ax.plot(x, datasets.heat_solution(0.25, x)["u"], "k--", label="truth")
    redraw_legend(ax)
save(figure, "heat_bias_fits", options)
