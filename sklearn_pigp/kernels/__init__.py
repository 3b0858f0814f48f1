"""Kernels: the covariance functions of Gaussian processes.

A kernel says how smooth an unknown function is, and how far it varies. Each class states only its
formula, and the derivatives that an equation needs are derived automatically. Rasmussen and
Williams (2006, "Gaussian Processes for Machine Learning") describe the standard kernels.
"""

from .._base.settings import publish
from ._base import Constant, Kernel, Product, StationaryKernel, Sum
from ._profiles import RBF, Matern, Periodic, RationalQuadratic

__all__ = [
    "RBF",
    "Constant",
    "Kernel",
    "Matern",
    "Periodic",
    "Product",
    "RationalQuadratic",
    "StationaryKernel",
    "Sum",
]

publish(__name__, *(globals()[name] for name in __all__))
