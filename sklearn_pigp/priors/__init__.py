"""Prior distributions. Give one wherever a quantity should be learned."""

from .._base.settings import publish
from ._distributions import Gamma, HalfNormal, LogNormal, LogUniform, Normal, Prior, Uniform

__all__ = ["Gamma", "HalfNormal", "LogNormal", "LogUniform", "Normal", "Prior", "Uniform"]

publish(__name__, Gamma, HalfNormal, LogNormal, LogUniform, Normal, Prior, Uniform)
