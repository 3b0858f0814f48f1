"""The probabilities of a truncated prior, and its form as a `scipy.stats` distribution.

Any truncated prior is a truncated standard normal in the score of its value. The probabilities of
that are kept as logarithms and taken from the nearer tail, so they hold where the share of the
whole prior between the bounds is too small for a float.
"""

from typing import Any

import numpy as np
from scipy import special, stats

from .._base.types import Array

# Scores over which moments are summed. The trapezoidal rule converges fast under a Gaussian weight.
_NODES = np.linspace(-30, 30, 6001)


def score_between(score: Array, low: float, high: float) -> Array:
    """The quantile of a standard normal truncated to (low, high), at the probability of `score`."""
    below, above = special.log_ndtr(score), special.log_ndtr(-score)
    left = np.logaddexp(above + special.log_ndtr(low), below + special.log_ndtr(high))
    right = np.logaddexp(above + special.log_ndtr(-low), below + special.log_ndtr(-high))
    return np.where(left < right, 1, -1) * special.ndtri_exp(np.minimum(left, right))


def _log_mass(low: Array | float, high: Array | float) -> Array:
    """The logarithm of a standard normal's probability between two scores."""
    near, far = special.log_ndtr(np.minimum(high, -low)), special.log_ndtr(np.minimum(low, -high))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(near > far, near + np.log(-np.expm1(far - near)), -np.inf)


class TruncatedDistribution(stats.rv_continuous):
    """SciPy's interface to the prior `truncated`."""

    def __init__(self, truncated: Any, **settings: Any) -> None:
        self.truncated, (low, high) = truncated, truncated._support()
        # Settings that hold frozen distributions are compared by their names.
        super().__init__(**settings | {"a": low, "b": high, "name": repr(truncated)})

    def _updated_ctor_param(self) -> dict[str, Any]:
        # SciPy freezes a distribution by constructing it again from these.
        return super()._updated_ctor_param() | {"truncated": self.truncated}

    def _logpdf(self, x: Array) -> Array:
        return self.truncated.prior._log_pdf(x) - _log_mass(*self.truncated._scores)

    def _pdf(self, x: Array) -> Array:
        return np.exp(self._logpdf(x))

    def _cdf(self, x: Array) -> Array:
        low, high = self.truncated._scores
        return np.exp(_log_mass(low, self.truncated.prior._score(x)) - _log_mass(low, high))

    def _sf(self, x: Array) -> Array:
        low, high = self.truncated._scores
        return np.exp(_log_mass(self.truncated.prior._score(x), high) - _log_mass(low, high))

    def _ppf(self, q: Array) -> Array:
        return self.truncated._quantile(q)

    def _isf(self, q: Array) -> Array:
        return self.truncated._at_score(-special.ndtri(q))

    def _stats(self) -> tuple[float, float, float, float]:
        """The mean, variance, skewness and excess kurtosis."""
        with np.errstate(over="ignore"):
            values = self.truncated._at_score(_NODES)
        # Some families' quantiles overflow, at scores whose weight is nil.
        kept = np.isfinite(values)
        values, weights = values[kept], special.softmax(-(_NODES[kept] ** 2) / 2)
        mean = weights @ values
        # The weights enter before the powers, which would overflow in a heavy tail.
        second, third, fourth = (((values - mean) * weights ** (1 / n)) ** n for n in (2, 3, 4))
        variance = second.sum()
        return mean, variance, third.sum() / variance**1.5, fourth.sum() / variance**2 - 3
