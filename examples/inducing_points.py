"""Many rows: the sparse estimator picks inducing points for the field and the discrepancy."""

from common import parse, save
from windkessel import NAMES, WK2

from sklearn_pigp import SparsePIGPRegressor, datasets, plotting
from sklearn_pigp.kernels import RBF

options = parse(__doc__)
each = 2500 if options.quick else 50_000
X, y = datasets.make_windkessel(each, each, n_replicates=1, R1=0.05, irregular=True, random_state=0)

model = SparsePIGPRegressor(
    WK2, discrepancy=RBF(), output_column="output", n_jobs=2, **options.settings
)
model.fit(X, y)
print({name: round(model.params_[name], 3) for name in NAMES})
print({name: len(points) for name, points in model.inducing_points_.items()})
save(plotting.InducingPointsDisplay.from_estimator(model).figure_, "inducing_points", options)
