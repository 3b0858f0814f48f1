"""The object that computes predictions, once the parameters are given."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._base.matrices import diagonals
from .._base.types import Array
from .queries import Marginals, Query


class Conditional(ABC):
    """What the readings say about the outputs, for a batch of parameter vectors.

    The defaults serve Gaussian values that are independent once the parameters are known, as
    readings about a curve are.
    """

    @property
    def chunk_length(self) -> int:
        """The longest query that `mean` and `marginals` should be given at once."""
        return 2**12

    @abstractmethod
    def marginals(self, query: Query) -> Marginals:
        """The distribution of each wanted value by itself."""

    def mean(self, query: Query) -> Array:
        """The mean of each wanted value, of shape (batch, n)."""
        return self.marginals(query).mean

    def mean_alone(self) -> Callable[[Query], Array]:
        """`mean`, as a function that need not keep the rest of this object in memory."""
        return self.mean

    def joint(self, query: Query) -> tuple[Array, Array]:
        """Means of shape (batch, n), and covariances of shape (batch, n, n)."""
        each = self.marginals(query)
        return each.mean, each.variance[:, None] * np.eye(len(query))

    def as_gaussian(self, query: Query, is_joint: bool) -> tuple[Array, Array]:
        """Gaussians that would tell as much about the parameters as the queried readings.

        It returns their means, and their covariances if it `is_joint`, or else their variances.
        """
        each = self.marginals(query)
        means, variances = each.mean, each.variance
        if query.scales is not None:
            noise = variances - self.marginals(replace(query, include_noise=False)).variance
            variances = variances + (query.scales**2 - 1) * noise
        if not is_joint:
            return means, variances
        covariances = self.joint(query)[1]
        diagonals(covariances)[:] = variances
        return means, covariances

    def samples(self, query: Query, count: int, rng: np.random.Generator) -> Array:
        """Joint draws of shape (n, count), for a batch of one."""
        each = self.marginals(query)
        return rng.normal(each.mean.T, np.sqrt(each.variance.T), (len(query), count))
