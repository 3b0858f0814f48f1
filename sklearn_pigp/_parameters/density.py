"""Likelihood times prior, as a function of unconstrained coordinates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .space import ParameterSpace


@dataclass(frozen=True)
class Density:
    """Maps u of shape (batch, learned) to log-densities and their gradients; never raises.

    `prior_weights` scales each parameter's log-prior; 0 leaves it out.
    """

    space: ParameterSpace
    log_likelihood: Callable[[Array, bool], tuple[Array, Array]]
    prior_weights: Array | float = 1.0

    def __call__(self, u: Array, gradient: bool = True) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            mapped = self.space.joint.map(u)
            values, by_theta = self.log_likelihood(self.space.theta(mapped.value), gradient)
            gradients = by_theta @ self.space.copies.T * mapped.value_slope
            log_priors = np.where(self.prior_weights, self.prior_weights * mapped.log_density, 0)
            values = values + log_priors.sum(axis=1)
            gradients += self.prior_weights * mapped.log_density_slope
            failed = ~np.isfinite(values + gradients.sum(axis=1))
        values[failed], gradients[failed] = -np.inf, 0.0
        return values, gradients
