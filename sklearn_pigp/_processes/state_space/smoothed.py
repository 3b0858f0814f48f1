"""A process given its rows, by Kalman smoothing: what `Conditioned` offers, in linear time."""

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

BATCH_ENTRIES = 2**21


@dataclass(frozen=True)
class Smoothed(Generic[AnyModel]):
    """For each group of the `basis`, `residuals` and `variances` broadcast to (batch, rows)."""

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
        """The diagonal of K⁻¹."""
        track = Track(self.model, self.basis)
        slopes = self._sweep(track, self.theta, [0.0] * len(self.basis)).seconds
        return -2 * np.hstack([slopes[:, place] for place in track.places])

    def mean(self, rows: Rows) -> Array:
        explained = self._explained(self._with([rows]), self.theta, self.residuals)
        return prior_mean(self.model, self.theta, rows) + explained

    def mean_alone(self) -> Callable[[Rows], Array]:
        return self.mean

    def marginals(self, rows: Rows) -> tuple[Array, Array]:
        track = self._with([rows])
        mean = prior_mean(self.model, self.theta, rows) + self._explained(
            track, self.theta, self.residuals
        )
        # Variances do not depend on the residuals, but their rounding errors would.
        variances = self._sweep(track, self.theta, [0.0] * len(self.basis)).seconds
        return mean, np.maximum(variances[:, track.places[-1]], 0)

    def joint(self, groups: Sequence[Rows]) -> tuple[Array, Array]:
        track, size = self._with(groups), sum(map(len, groups))
        covariance = np.empty((len(self.theta), size, size))
        for member, theta in enumerate(self.theta[:, None]):
            for rows, span in zip(groups, spans(groups), strict=True):
                among, across = (Cross(self.model, theta, g, rows) for g in (groups, self.basis))
                for piece in pieces(len(rows), BATCH_ENTRIES // track.size):
                    columns = across.value(rows.points[piece])[0].T
                    known = self.member(member).response(track, columns)
                    covariance[member, span][piece] = among.value(rows.points[piece])[0].T - known
        covariance = (covariance + covariance.mT) / 2
        np.maximum(diagonals(covariance), 0, out=diagonals(covariance))
        return np.hstack([self.mean(rows) for rows in groups]), covariance

    def deviations(self, groups: Sequence[Rows], count: int, rng: np.random.Generator) -> Array:
        """The prior's draws, less what their own rows would reveal."""
        track, parts = self._with(groups), []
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
        """How the mean moves with each of the `columns`, of shape (batch, stacked rows, k)."""
        track = self._with([rows])
        each = (self.member(index).response(track, own.T).T for index, own in enumerate(columns))
        return np.array(list(each))

    def member(self, index: int) -> "Smoothed[AnyModel]":
        shapes = [(len(self.theta), len(rows)) for rows in self.basis]
        residuals, variances = (
            [
                np.broadcast_to(part, shape)[[index]]
                for part, shape in zip(parts, shapes, strict=True)
            ]
            for parts in (self.residuals, self.variances)
        )
        return replace(self, theta=self.theta[[index]], residuals=residuals, variances=variances)

    def response(self, track: Track, residuals: Array) -> Array:
        """For a batch of one: the queries' means under each row of other `residuals`."""
        parts = [residuals[:, span] for span in spans(self.basis)]
        return self._explained(track, self.theta.repeat(len(residuals), axis=0), parts)

    def _with(self, queries: Sequence[Rows]) -> Track:
        return Track(self.model, [*self.basis, *(replace(rows, known=False) for rows in queries)])

    def _explained(self, track: Track, theta: Array, residuals: Sequence[Any]) -> Array:
        means = self._sweep(track, theta, residuals).firsts
        return np.hstack([means[:, place] for place in track.places[len(self.basis) :]])

    def _sweep(self, track: Track, theta: Array, residuals: Sequence[Any]) -> Any:
        n_queries = len(track.groups) - len(self.basis)
        padded = [*residuals, *[0.0] * n_queries], [*self.variances, *[np.inf] * n_queries]
        with np.errstate(all="ignore"):
            return track.sweep(
                ADJOINT, theta[:, None], *(track.arranged(p, len(theta)) for p in padded)
            )
