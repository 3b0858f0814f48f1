"""Predictions of a Gaussian process that is conditioned on some rows.

These are the usual formulas of Gaussian process regression (Rasmussen and Williams, 2006), in a
form that also covers sparse approximations. `theta` always has shape (batch, names).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from .._base.matrices import column_squares, diagonals
from .._base.randomness import gaussian_samples
from .._base.resources import check_square
from .._base.types import Array
from .blocks import Cross, PriorMoments, prior_mean, spans
from .processes import Processes
from .rows import Rows

# Queries and batches are split so that their matrices hold about this many numbers.
CHUNK_ENTRIES = 2**18

AnyModel = TypeVar("AnyModel", bound=Processes)


@dataclass(frozen=True)
class Conditioned(Generic[AnyModel]):
    """A process given the data, which act through `basis` rows whose covariance is L Lᵀ.

    `inverse_factor` is L⁻¹. With v = L⁻¹ cov(basis, query), the prior mean moves by vᵀ `shift` and
    the prior covariance falls by vᵀv. A sparse solver leaves its last basis rows uncertain, and
    adds back |`spread` v|² over those rows.
    """

    model: AnyModel
    theta: Array
    basis: Sequence[Rows]
    inverse_factor: Array
    shift: Array
    spread: Array | None = None

    @classmethod
    def on_nothing(cls, model: AnyModel, theta: Array) -> "Conditioned[AnyModel]":
        """The prior itself, conditioned on no rows."""
        return cls(model, theta, [], np.zeros((len(theta), 0, 0)), np.zeros((len(theta), 0)))

    def mean(self, rows: Rows) -> Array:
        """The posterior mean, of shape (batch, rows)."""
        return self.mean_alone()(rows)

    def mean_alone(self) -> Callable[[Rows], Array]:
        """`mean`, as a function that does not keep the factor in memory."""
        model, theta, basis, weights = self.model, self.theta, self.basis, self.weights

        def mean(rows: Rows) -> Array:
            cross = Cross(model, theta, basis, rows).value(rows.points)
            return prior_mean(model, theta, rows) + (weights[:, None] @ cross)[:, 0]

        return mean

    @property
    def chunk_length(self) -> int:
        """The most rows to predict at once, so that memory stays bounded."""
        return max(CHUNK_ENTRIES // max(self.shift.size, len(self.theta)), 256)

    @property
    def weights(self) -> Array:
        """The w for which the posterior mean is the prior's plus wᵀ cov(basis, query)."""
        return (self.shift[:, None] @ self.inverse_factor)[:, 0]

    def deviations(self, groups: Sequence[Rows], count: int, rng: np.random.Generator) -> Array:
        """Joint draws about the mean, of shape (count, n), for a batch of one."""
        kinds = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        check_square(len(kinds))
        return gaussian_samples(0.0 * kinds, self.joint(groups)[1][0], kinds, count, rng).T

    def responses(self, rows: Rows, columns: Array) -> Array:
        """The change in the mean at `rows` if each of the `columns` is added to the residuals.

        `columns` has shape (batch, basis rows, k), and the result (batch, rows, k).
        """
        return self.project(rows)[1].mT @ (self.inverse_factor @ columns)

    def marginals(self, rows: Rows) -> tuple[Array, Array]:
        """The posterior mean and variance, each of shape (batch, rows)."""
        mean, explained, unsure = self.project(rows)
        prior = PriorMoments(self.model, self.theta, rows).variance(rows.points).value()
        return mean, np.maximum(prior - column_squares(explained) + column_squares(unsure), 0)

    def joint(self, groups: Sequence[Rows]) -> tuple[Array, Array]:
        """The mean (batch, n) and covariance (batch, n, n) of the n rows of stacked groups."""
        parts = zip(*map(self.project, groups), strict=True)
        mean, explained, unsure = (np.concatenate(part, axis=-1) for part in parts)
        covariance = unsure.mT @ unsure
        covariance -= explained.mT @ explained
        for rows, span in zip(groups, spans(groups), strict=True):
            covariance[:, :, span] += Cross(self.model, self.theta, groups, rows).value(rows.points)
        covariance = (covariance + covariance.mT) / 2
        diagonal = diagonals(covariance)
        np.maximum(diagonal, 0, out=diagonal)
        return mean, covariance

    def project(self, rows: Rows) -> tuple[Array, Array, Array]:
        """Return the mean, v and `spread` v, in the notation of the class's docstring."""
        cross = Cross(self.model, self.theta, self.basis, rows).value(rows.points)
        explained = self.inverse_factor @ cross
        mean = prior_mean(self.model, self.theta, rows) + (self.shift[:, None] @ explained)[:, 0]
        if self.spread is None:
            return mean, explained, explained[:, :0]
        return mean, explained, self.spread @ explained[:, -self.spread.shape[1] :]


class Process(Protocol):
    """What dense and state-space posteriors both offer. `Conditioned` describes each member."""

    @property
    def theta(self) -> Array: ...
    @property
    def basis(self) -> Sequence[Rows]: ...
    @property
    def weights(self) -> Array: ...
    @property
    def chunk_length(self) -> int: ...
    def mean(self, rows: Rows) -> Array: ...

    def mean_alone(self) -> Callable[[Rows], Array]: ...
    def marginals(self, rows: Rows) -> tuple[Array, Array]: ...
    def joint(self, groups: Sequence[Rows]) -> tuple[Array, Array]: ...
    def deviations(self, groups: Sequence[Rows], count: int, rng: np.random.Generator) -> Array: ...
    def responses(self, rows: Rows, columns: Array) -> Array: ...
