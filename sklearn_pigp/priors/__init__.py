"""Prior distributions. Give one wherever a quantity should be learned.

A prior says which values are plausible before the readings are seen. `ByGroup` and `Pooled` wrap a
prior, to give each group of readings, such as a patient, a value of its own.
"""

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
