"""Prior distributions. Give one wherever a quantity should be learned."""

from .._base.settings import publish
from ._distributions import Gamma, HalfNormal, LogNormal, LogUniform, Normal, Prior, Uniform
from ._groups import ByGroup, Pooled

__all__ = [
    "ByGroup",
    "Gamma",
    "HalfNormal",
    "LogNormal",
    "LogUniform",
    "Normal",
    "Pooled",
    "Prior",
    "Uniform",
]

publish(__name__, ByGroup, Pooled, Gamma, HalfNormal, LogNormal, LogUniform, Normal, Prior, Uniform)
