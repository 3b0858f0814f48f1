"""The paper's heat equation and priors, for the two examples that use them."""

from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import HalfNormal, Normal, Uniform

HEAT = DifferentialOperator(
    "f = diff(u, t) - alpha * diff(u, x, 2)", ["t", "x"], {"alpha": Uniform(0, 10)}
)
KERNEL = RBF({"t": HalfNormal(1), "x": HalfNormal(1 / 3)}, HalfNormal(5))
TRUTH = {"alpha": 1, "noise.u": 0.2, "noise.f": 1}


def paper_model(**settings):
    return PhysicsInformedGPRegressor(
        HEAT, KERNEL, mean=Normal(0, 1), noise=Uniform(0, 3), output_column="output", **settings
    )
