"""The paper's heat study: diffusivity from readings of temperature and source."""

from common import intervals, parse, read, save, show
from rod import TRUTH, paper_model

from sklearn_pigp import datasets, plotting

options = parse(__doc__, "the paper's heat.csv")
X, y = read(options.data, ["t", "x"]) if options.data else datasets.make_heat(random_state=0)

posterior = paper_model(**options.settings).fit(X, y).sample_posterior()
show("Means and 90% intervals", intervals({"heat": posterior}, list(TRUTH), TRUTH))
pairs = plotting.PosteriorDisplay.from_estimator(posterior, parameters=list(TRUTH), truth=TRUTH)
save(pairs.figure_, "heat_posterior", options)
save(plotting.FieldDisplay.from_estimator(posterior).figure_, "heat_field", options)
