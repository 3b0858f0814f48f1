"""What further readings of one run would tell about the parameters.

Given the fitted readings, new ones are about Gaussian, with a mean m and a covariance C that depend
on the parameters. Fisher's information is then m′ᵀ C⁻¹ m′ + tr(C⁻¹ C′ C⁻¹ C′) / 2, where the primes
are slopes (Mardia and Marshall, 1984). The slopes are central differences along the columns of a
root of the present covariance, so what is known already has the identity as its information.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._base.batches import pieces
from .._base.resources import evaluating
from .._base.types import Array
from .._problem.problem import Problem
from .._problem.queries import Query


class Tuning:
    # In standard deviations: short enough to be linear, and long enough to outgrow a solver's
    # error.
    step = 0.02
    # A reading that repeats an exact one keeps this share of its variance, so that none is zero.
    jitter = 1e-10


@dataclass(frozen=True)
class Prospects:
    """Some possible readings. `slopes` are those of their means, of shape (columns, readings).

    `scatter` holds their variances if they are independent, and otherwise their covariance.
    `scatter_slopes` has a first axis over the columns.
    """

    slopes: Array
    scatter: Array
    scatter_slopes: Array

    @classmethod
    def of(cls, problem: Problem, theta: Array, root: Array, query: Query, is_joint: bool) -> Self:
        """The prospects in a problem of one run, at `theta` with this root of its covariance."""
        rows, found = theta + Tuning.step * np.vstack([0 * theta, root.T, -root.T]), []
        with evaluating(problem.size):
            for conditional in problem.conditionals(rows, len(query) * is_joint):
                parts = pieces(len(query), len(query) if is_joint else conditional.chunk_length)
                each = zip(
                    *(conditional.as_gaussian(query[p], is_joint) for p in parts), strict=True
                )
                found.append([np.hstack(arrays) for arrays in each])
            means, scatters = map(np.concatenate, zip(*found, strict=True))
            slopes, scatter_slopes = (
                np.subtract(*np.split(each[1:], 2)) / (2 * Tuning.step)
                for each in (means, scatters)
            )
        # A reading that cannot occur, such as the logarithm of a curve at zero, teaches nothing.
        slopes, scatter = np.nan_to_num(slopes, posinf=0, neginf=0), scatters[0]
        variances = np.einsum("ii->i", scatter) if is_joint else scatter
        variances[:] = np.where(variances > 0, variances * (1 + Tuning.jitter), np.inf)
        return cls(slopes, scatter, np.nan_to_num(scatter_slopes))

    def information(self, chosen: list[int]) -> Array:
        """The information in some of the readings, as the sum of what each adds to those before."""
        total = np.zeros((len(self.slopes),) * 2)
        for count, index in enumerate(chosen):
            (root,) = self.further(chosen[:count], np.array([index]))
            total += root.T @ root
        return total

    def further(self, chosen: list[int], among: Array) -> Array:
        """For each reading `among` some, a matrix R such that it adds Rᵀ R to the `chosen` ones."""
        slopes = self.slopes[:, among]
        if self.scatter.ndim == 1:
            variances, by_variance = self.scatter[among], self.scatter_slopes[:, among]
            by_weights = np.zeros((len(slopes), 0, len(among)))
        else:
            # Given the chosen readings, another's mean is a weighted sum of them, so the slopes of
            # the weights count too.
            known = np.array(chosen, dtype=int)
            cross, by_cross = (c[..., known[:, None], among] for c in self._with_slopes)
            own, by_own = (c[..., known[:, None], known] for c in self._with_slopes)
            variances, by_variance = (c[..., among, among] for c in self._with_slopes)
            weights = np.linalg.solve(own, cross)
            slopes = slopes - self.slopes[:, known] @ weights
            variances = np.maximum(variances - (weights * cross).sum(0), Tuning.jitter * variances)
            by_variance = by_variance + (weights * (by_own @ weights - 2 * by_cross)).sum(axis=1)
            by_weights = np.linalg.inv(np.linalg.cholesky(own)) @ (by_cross - by_own @ weights)
        rows = slopes[:, None], by_variance[:, None] / np.sqrt(2 * variances), by_weights
        return (np.hstack(rows) / np.sqrt(variances)).T

    @property
    def _with_slopes(self) -> tuple[Array, Array]:
        return self.scatter, self.scatter_slopes
