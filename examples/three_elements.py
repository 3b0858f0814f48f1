"""Derivatives on both sides: the three-element Windkessel, typed in two ways."""

from common import intervals, parse, read, save, show

from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor, datasets, plotting
from sklearn_pigp.priors import LogUniform

options = parse(__doc__, "readings of WK3, such as the paper's table1.csv")
X, y = (
    read(options.data, ["t"]) if options.data else datasets.make_windkessel(R1=0.05, random_state=0)
)

parameters = {"R1": LogUniform(0.005, 0.5), "R2": LogUniform(0.3, 3), "C": LogUniform(0.3, 3)}
operators = {
    "unmeasured field": DifferentialOperator(
        ["P = (R1 + R2) * z + R1 * R2 * C * diff(z, t)", "Q = z + R2 * C * diff(z, t)"],
        ["t"],
        parameters,
    ),
    "two-sided law": DifferentialOperator(
        "diff(P, t) + P / (R2 * C) = Q / C * (1 + R1 / R2) + R1 * diff(Q, t)",
        ["t"],
        parameters,
        fields=["P", "Q"],
    ),
}
settings = {"output_column": "output", "inference": "laplace", **options.settings}
posteriors = {
    label: PhysicsInformedGPRegressor(op, **settings).fit(X, y).posterior_
    for label, op in operators.items()
}
show(
    "Means and 90% intervals",
    intervals(posteriors, list(parameters), {"R1": 0.05, "R2": 1, "C": 1.1}),
)
display = plotting.FitDisplay.from_estimator(
    posteriors["unmeasured field"], outputs=["P", "Q", "z"]
)
save(display.figure_, "three_elements", options)
