"""Quantiles of a predicted value, whose distribution need not be Gaussian.

A future reading is uncertain twice: the curve is uncertain, and the reading scatters about the
curve by its likelihood. The distribution function of the reading is the likelihood's, averaged over
the curve's Gaussian and over the batch of parameters. Bisection inverts it.
"""

from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .._problem.queries import Marginals
from .likelihoods import LIKELIHOODS, Likelihood

FAMILIES = list(LIKELIHOODS)
# Standard normal values and weights, over which the curve's own uncertainty is averaged.
_NODES = np.linspace(-4, 4, 65)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


@dataclass(frozen=True)
class ReadingMarginals(Marginals):
    """The distribution of each wanted value. All arrays have shape (batch, n).

    The curve is Gaussian, with the mean `centre` and the standard deviation `spread`. The value
    scatters about it by the likelihood at position `family` in FAMILIES, with the parameters
    `noise` and `relative`. No quantile lies below `lowest`.
    """

    centre: Array
    spread: Array
    family: Array
    noise: Array
    relative: Array
    lowest: Array

    def mixture_quantile(self, probability: Array | float) -> Array:
        quantiles = np.empty(self.mean.shape[1])
        probability = np.broadcast_to(probability, quantiles.shape)
        for family in np.unique(self.family[0]):
            where, name = self.family[0] == family, FAMILIES[family]
            own = ReadingMarginals(*(array[:, where] for array in vars(self).values()))
            if name == "normal":
                quantiles[where] = Marginals.mixture_quantile(own, probability[where])
            elif name == "lognormal" and not own.spread.any() and (own.centre > 0).all():
                logs = Marginals(np.log(own.centre), own.noise**2)
                quantiles[where] = np.exp(logs.mixture_quantile(probability[where]))
            else:
                quantiles[where] = own._bisect(LIKELIHOODS[name], probability[where])
        return np.maximum(quantiles, self.lowest.min(axis=0))

    def _bisect(self, likelihood: Likelihood, probability: Array) -> Array:
        """Quantiles of the mixture over the batch, for values that share one likelihood.

        A count's quantile is the least whole number at which the distribution function reaches the
        probability.
        """
        # Cantelli's inequality brackets each component's quantile, and so the mixture's.
        tail = np.minimum(probability, 1 - probability)
        reach = np.sqrt(self.variance / tail) + np.abs(self.mean - self.centre)
        low, high = (self.mean - reach).min(axis=0), (self.mean + reach).max(axis=0)
        nodes, weights = (_NODES, _WEIGHTS) if self.spread.any() else (np.zeros(1), np.ones(1))
        curves = self.centre + self.spread * nodes[:, None, None]
        if likelihood.is_count:
            low, high = np.maximum(np.floor(low) - 1, -1), np.ceil(high)
        with np.errstate(all="ignore"):
            # These halvings narrow the bracket to 1e-12 of its width.
            for _ in range(40):
                if likelihood.is_count and not (high - low > 1).any():
                    break
                middle = np.ceil((low + high) / 2) if likelihood.is_count else (low + high) / 2
                shares = likelihood.cdf(middle, curves, self.noise, self.relative)
                below = weights @ shares.mean(axis=1) < probability
                low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.abs(high) if likelihood.is_count else high
