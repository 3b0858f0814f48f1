"""Predictions of a Gaussian process by Kalman smoothing, in time linear in the rows.

The points to predict join the data as rows of infinite variance, which tell the filter nothing. One
pass forwards and one backwards then give the posterior at each of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic

import numpy as np

from ..._base.batches import pieces
from ..._base.matrices import diagonals
from ..._base.types import Array
from ..blocks import Cross, prior_mean, spans
from ..conditioned import AnyModel
from ..rows import Rows
from .engine.sweep_records import ADJOINT, SIMULATE
from .track import Track

# Work is split so that an array over a batch's rows holds about this many numbers.
BATCH_ENTRIES = 2**21


@dataclass(frozen=True)
class Smoothed(Generic[AnyModel]):
    """A process given the `basis` rows, with the methods of `Conditioned`.

    For each group of the basis, `residuals` holds the values less their prior means, and
    `variances` the noise. Both broadcast to (batch, rows). K is the basis's covariance with noise.
    """

    model: AnyModel
    theta: Array
    basis: Sequence[Rows]
    residuals: Sequence[Any]
    variances: Sequence[Any]

    @property
    def chunk_length(self) -> int:
        return max(BATCH_ENTRIES // len(self.theta), sum(map(len, self.basis)))

    @cached_property
    def weights(self) -> Array:
        """K⁻¹ times the residuals, for the stacked rows."""
        track = Track(self.model, self.basis)
        slopes = self._sweep(track, self.theta, self.residuals).firsts
        return -np.hstack([slopes[:, place] for place in track.places])

    def precisions(self) -> Array:
        """The diagonal of K⁻¹, of shape (batch, rows), from which leave-one-out results follow."""
        track = Track(self.model, self.basis)
        slopes = self._sweep(track, self.theta, [0.0] * len(self.basis)).seconds
        return -2 * np.hstack([slopes[:, place] for place in track.places])

    def mean(self, rows: Rows) -> Array:
        explained = self._explained(self._track_with([rows]), self.theta, self.residuals)
        return prior_mean(self.model, self.theta, rows) + explained

    def mean_alone(self) -> Callable[[Rows], Array]:
        return self.mean

    def marginals(self, rows: Rows) -> tuple[Array, Array]:
        track = self._track_with([rows])
        explained = self._explained(track, self.theta, self.residuals)
        mean = prior_mean(self.model, self.theta, rows) + explained
        # Variances do not depend on the residuals, but their rounding errors would.
        variances = self._sweep(track, self.theta, [0.0] * len(self.basis)).seconds
        return mean, np.maximum(variances[:, track.places[-1]], 0)

    def joint(self, groups: Sequence[Rows]) -> tuple[Array, Array]:
        """The mean and covariance of stacked groups of rows.

        The smoother gives only variances. So each column of the covariance comes from smoothing the
        prior covariance between the basis and one query, as if that were the residuals.
        """
        track, size = self._track_with(groups), sum(map(len, groups))
        covariance = np.empty((len(self.theta), size, size))
        for member, theta in enumerate(self.theta[:, None]):
            for rows, span in zip(groups, spans(groups), strict=True):
                among, across = (Cross(self.model, theta, g, rows) for g in (groups, self.basis))
                for piece in pieces(len(rows), BATCH_ENTRIES // track.size):
                    columns = across.value(rows.points[piece])[0].T
                    known = self._response(track, member, columns)
                    covariance[member, span][piece] = among.value(rows.points[piece])[0].T - known
        covariance = (covariance + covariance.mT) / 2
        np.maximum(diagonals(covariance), 0, out=diagonals(covariance))
        return np.hstack([self.mean(rows) for rows in groups]), covariance

    def deviations(self, groups: Sequence[Rows], count: int, rng: np.random.Generator) -> Array:
        """Joint draws about the mean, of shape (count, n), for a batch of one.

        Each is a draw from the prior, less its smoothed mean given its own values at the basis.
        This is the simulation smoother of Durbin and Koopman (Biometrika, 2002).
        """
        track, parts = self._track_with(groups), []
        for piece in pieces(count, BATCH_ENTRIES // track.size):
            batch = len(range(count)[piece])
            theta = self.theta.repeat(batch, axis=0)
            normal = rng.standard_normal((batch, track.size))
            variances = track.arranged([*self.variances, *[0.0] * len(groups)], batch)
            prior = track.sweep(SIMULATE, theta[:, None], normal, variances).firsts
            at_rows = [prior[:, place] for place in track.places]
            known = self._explained(track, theta, at_rows[: len(self.basis)])
            parts.append(np.hstack(at_rows[len(self.basis) :]) - known)
        return np.vstack(parts)

    def responses(self, rows: Rows, columns: Array) -> Array:
        track = self._track_with([rows])
        return np.array([self._response(track, i, own.T).T for i, own in enumerate(columns)])

    def _response(self, track: Track, member: int, residuals: Array) -> Array:
        """For one member of the batch, the queries' means under each row of other `residuals`."""
        pairs = zip(self.variances, self.basis, strict=True)
        variances = [np.broadcast_to(v, (len(self.theta), len(r)))[[member]] for v, r in pairs]
        parts = [residuals[:, span] for span in spans(self.basis)]
        theta = self.theta[[member]].repeat(len(residuals), axis=0)
        return replace(self, variances=variances)._explained(track, theta, parts)

    def _track_with(self, queries: Sequence[Rows]) -> Track:
        """A track of the basis followed by the rows to predict."""
        return Track(self.model, [*self.basis, *(replace(rows, known=False) for rows in queries)])

    def _explained(self, track: Track, theta: Array, residuals: Sequence[Any]) -> Array:
        """How far these residuals move the mean at the track's queries, by (batch, rows)."""
        means = self._sweep(track, theta, residuals).firsts
        return np.hstack([means[:, place] for place in track.places[len(self.basis) :]])

    def _sweep(self, track: Track, theta: Array, residuals: Sequence[Any]) -> Any:
        """Filter and smooth, treating the track's groups after the basis as queries."""
        n_queries = len(track.groups) - len(self.basis)
        padded = [*residuals, *[0.0] * n_queries], [*self.variances, *[np.inf] * n_queries]
        with np.errstate(all="ignore"):
            arranged = (track.arranged(parts, len(theta)) for parts in padded)
            return track.sweep(ADJOINT, theta[:, None], *arranged)
