"""Prior distributions. Give one wherever a quantity should be learned.

A prior says which values are plausible before the readings are seen. Its method `truncated`
confines it between bounds. `ByGroup` and `Pooled` wrap a prior, to give each group of readings,
such as a patient, a value of its own.
"""

from .._base.settings import publish
from ._by_score import Cauchy, LogLaplace, Rayleigh
from ._distributions import Beta, Gamma, HalfNormal, Laplace, LogNormal, LogUniform, Normal, Uniform
from ._groups import ByGroup, Pooled
from ._prior import Prior, Truncated

__all__ = [
    "Beta",
    "ByGroup",
    "Cauchy",
    "Gamma",
    "HalfNormal",
    "Laplace",
    "LogLaplace",
    "LogNormal",
    "LogUniform",
    "Normal",
    "Pooled",
    "Prior",
    "Rayleigh",
    "Uniform",
]

publish(__name__, Beta, Gamma, HalfNormal, Laplace, LogNormal, LogUniform, Normal, Uniform)
publish(__name__, Cauchy, LogLaplace, Rayleigh)
# Users make a `Truncated` through `Prior.truncated`, but pickles need a lasting name for it.
publish(__name__, ByGroup, Pooled, Prior, Truncated)
