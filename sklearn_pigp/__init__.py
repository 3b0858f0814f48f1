"""Bayesian calibration of differential equations, as scikit-learn estimators."""

from . import _migrations as _migrations
from . import datasets, inspection, io, kernels, plotting, priors
from ._base.finding import Finding
from ._base.settings import publish as _publish
from ._emulator.emulator_estimator import KennedyOHaganRegressor
from ._gp.gp_estimator import PhysicsInformedGPRegressor
from ._ode.ode_estimator import ODERegressor
from ._operators import DifferentialOperator, Dose, Table, Unknown
from ._pde.pde_estimator import PDERegressor
from ._results.posterior import Posterior
from ._results.report import Report
from ._sparse.sparse_estimator import SparsePIGPRegressor

__version__ = "0.1.0"

__all__ = [
    "DifferentialOperator",
    "Dose",
    "Finding",
    "KennedyOHaganRegressor",
    "ODERegressor",
    "PDERegressor",
    "PhysicsInformedGPRegressor",
    "Posterior",
    "Report",
    "SparsePIGPRegressor",
    "Table",
    "Unknown",
    "datasets",
    "inspection",
    "io",
    "kernels",
    "plotting",
    "priors",
]

_publish(
    __name__,
    DifferentialOperator,
    Dose,
    Finding,
    KennedyOHaganRegressor,
    ODERegressor,
    PDERegressor,
    PhysicsInformedGPRegressor,
    Posterior,
    Report,
    SparsePIGPRegressor,
    Table,
    Unknown,
)
