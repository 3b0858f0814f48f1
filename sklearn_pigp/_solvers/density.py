"""Likelihood times prior, as a function of unconstrained coordinates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .._model.parameters import ParameterSpace


@dataclass(frozen=True)
class Density:
    """Maps u of shape (batch, learned) to log-densities and their gradients; never raises."""

    space: ParameterSpace
    log_likelihood: Callable[[Array, bool], tuple[Array, Array]]
    with_prior: bool = True

    def __call__(self, u: Array, gradient: bool = True) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            mapped = self.space.joint.map(u)
            values, by_theta = self.log_likelihood(self.space.theta(mapped.value), gradient)
            gradients = by_theta @ self.space.copies.T * mapped.value_slope
            if self.with_prior:
                values = values + mapped.log_density.sum(axis=1)
                gradients += mapped.log_density_slope
            failed = ~np.isfinite(values + gradients.sum(axis=1))
        values[failed], gradients[failed] = -np.inf, 0.0
        return values, gradients
