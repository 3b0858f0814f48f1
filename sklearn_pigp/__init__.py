"""Bayesian calibration of differential equations, as scikit-learn estimators."""

from . import datasets, kernels, plotting, priors
from ._base.finding import Finding
from ._base.settings import publish as _publish
from ._estimators.exact import PhysicsInformedGPRegressor
from ._estimators.kennedy_ohagan import KennedyOHaganRegressor
from ._estimators.ode import ODERegressor
from ._estimators.sparse import SparsePIGPRegressor
from ._operators import DifferentialOperator
from ._results.findings import Report
from ._results.posterior import Posterior

__version__ = "0.1.0"

__all__ = [
    "DifferentialOperator",
    "Finding",
    "KennedyOHaganRegressor",
    "ODERegressor",
    "PhysicsInformedGPRegressor",
    "Posterior",
    "Report",
    "SparsePIGPRegressor",
    "datasets",
    "kernels",
    "plotting",
    "priors",
]

_publish(
    __name__,
    DifferentialOperator,
    Finding,
    KennedyOHaganRegressor,
    ODERegressor,
    PhysicsInformedGPRegressor,
    Posterior,
    Report,
    SparsePIGPRegressor,
)
