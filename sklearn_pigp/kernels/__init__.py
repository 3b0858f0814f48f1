"""Covariance functions. Each states its formula only; autograd derives the rest."""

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

publish(
    __name__,
    RBF,
    Constant,
    Kernel,
    Matern,
    Periodic,
    Product,
    RationalQuadratic,
    StationaryKernel,
    Sum,
)
