"""Choose a kernel, and whether to have a discrepancy, by cross-validation."""

import pandas as pd
from common import parse, read, save, show
from sklearn.model_selection import GridSearchCV, GroupKFold
from windkessel import WK2

from sklearn_pigp import PhysicsInformedGPRegressor, datasets, plotting
from sklearn_pigp.kernels import RBF, Matern, RationalQuadratic

options = parse(__doc__, "readings of P and Q, such as the paper's table1.csv")
X, y = (
    read(options.data, ["t"])
    if options.data
    else datasets.make_windkessel(40, 40, R1=0.05, random_state=0)
)

search = GridSearchCV(
    PhysicsInformedGPRegressor(WK2, output_column="output", **options.settings),
    {"kernel": [RBF(), Matern(), RationalQuadratic()], "discrepancy": [None, RBF()]},
    cv=GroupKFold(3),
)
# Replicates of one time stay in one fold, or each would be predicted from its twins.
search.fit(X, y, groups=X.t)
results = pd.DataFrame(search.cv_results_)[["param_kernel", "param_discrepancy", "mean_test_score"]]
show("Mean R² on held-out times", results.sort_values("mean_test_score", ascending=False))
save(plotting.FitDisplay.from_estimator(search.best_estimator_).figure_, "grid_search", options)
