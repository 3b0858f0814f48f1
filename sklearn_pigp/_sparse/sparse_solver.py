"""FITC and VFE: the likelihood through inducing variables, summed over chunks of rows."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from .._base.batches import pieces
from .._base.matrices import column_squares, diagonals
from .._base.types import Array
from .._data.readings import Readings
from .._gp.model.gp_model import Model
from .._problem.described import LeftOut
from .._processes.blocks import Cross
from .._processes.conditioned import Conditioned
from .._processes.dense.factors import invert_factors
from .._processes.dense.gram import Gram, Pullback, ignore_empty_rows
from .._processes.rows import Rows, collapse
from .chunk_store import ChunkStore
from .chunks import (
    Basis,
    Belief,
    Chunk,
    Gradients,
    Sums,
    chunk_gradients,
    chunk_sums,
    through_blocks,
)

# Leave-one-out results cover at most this many readings of each output.
MAX_LEFT_OUT = 5000
_BATCH_ENTRIES = 2**16


class SparseSolver:
    """`exact` holds the readings with no noise. `saved` maps a theta's bytes to its `Sums`.

    If it is `taped`, compiled code builds the chunks.
    """

    def __init__(
        self,
        model: Model,
        stores: Sequence[ChunkStore],
        exact: Readings,
        constraints: Sequence[Rows],
        inducing: Sequence[Rows],
        *,
        fitc: bool,
        taped: bool = False,
        reuse: bool = True,
        saved: Mapping[bytes, Sums] | None = None,
    ) -> None:
        self.model, self.fitc, self._taped = model, fitc, taped
        self._stores, self._saved = stores, saved or {}
        known = [*constraints, *(collapse(r, noise_free=True)[0] for r in model.rows(exact))]
        self._n_known = sum(map(len, known))
        self._gram = Gram(model, [*known, *inducing], reuse=reuse)
        self.size = self._gram.size

    def log_likelihood(self, theta: Array, gradient: bool = True) -> tuple[Array, Array]:
        values, gradients = np.empty(len(theta)), np.zeros(theta.shape)
        for part in pieces(len(theta), _BATCH_ENTRIES // self.size**2):
            values[part], gradients[part], _ = self.evaluate(theta[part], gradient=gradient)
        return values, gradients

    def evaluate(
        self, theta: Array, *, gradient: bool = True, moving: bool = False
    ) -> tuple[Array, Array, Array]:
        """The objective, with gradients in theta and, if `moving`, in the inducing points."""
        basis, through_covariance, through_mean = self._basis(theta, moving)
        sums = self._total(chunk_sums, basis)
        spread, mean = _basis_posterior(sums, basis)
        known = self._n_known
        explained = (mean[..., known:] * sums.projected[..., known:]).sum(axis=-1)
        bounds = sums.scalar - sums.penalty + 0.5 * explained
        bounds += np.log(np.diagonal(spread, axis1=-2, axis2=-1)).sum(axis=-1)
        values, by_theta, by_points = bounds[0] - bounds[1], np.zeros(theta.shape), np.zeros(0)
        if gradient:
            belief = _belief(basis, mean, spread)
            parts = self._total(chunk_gradients, basis, belief)
            by_mean, doubled = self._through_factor(basis, sums, belief, parts)
            by_points = parts.points + self._moving_basis(basis, doubled) if moving else by_points
            by_theta = parts.theta + through_mean(by_mean) + through_covariance(doubled)
        values[~np.isfinite(values + by_theta.sum(axis=1))] = -np.inf
        return values, by_theta, by_points[:, self._n_known :] if moving else by_points

    def sums(self, theta: Array) -> Sums:
        """All that predictions at these parameters need from the noisy rows."""
        if all(row.tobytes() in self._saved for row in theta):
            saved = [vars(self._saved[row.tobytes()]).values() for row in theta]
            return Sums(*(np.concatenate(field, axis=1) for field in zip(*saved, strict=True)))
        return self._total(chunk_sums, self._basis(theta)[0])

    def sums_by_vector(self, theta: Array) -> dict[bytes, Sums]:
        """For `saved`, so that predicting at these parameters needs no pass over the rows."""
        found = {}
        for part in pieces(len(theta), _BATCH_ENTRIES // self.size**2):
            fields = vars(self.sums(theta[part])).values()
            for index, row in enumerate(theta[part]):
                found[row.tobytes()] = Sums(*(field[:, [index]] for field in fields))
        return found

    def condition(self, theta: Array) -> Conditioned:
        basis = self._basis(theta)[0]
        spread, mean = _basis_posterior(self.sums(theta), basis)
        return Conditioned(
            self.model, theta, basis.groups, basis.inverse_factor, mean[0], spread[0]
        )

    def leave_one_out(self, theta: Array) -> list[LeftOut]:
        basis = self._basis(theta)[0]
        spread, mean = _basis_posterior(self.sums(theta), basis)
        results = []
        for rows in self.model.rows(self._stores[0].sample(MAX_LEFT_OUT)):
            if not rows.known and rows.source is not None:
                chunk = Chunk(self.model, rows, basis)
                unsure = column_squares(spread[0] @ chunk.whitened[:, self._n_known :])
                residuals, kept = chunk.residuals_about(mean[0]), 1 - unsure / chunk.noise
                left = rows.label, rows.source, residuals / kept, chunk.noise / kept
                results.append(LeftOut.gaussian(*left))
        return results

    def _total(self, function: Any, basis: Basis, *arguments: Any) -> Any:
        size = len(basis.theta) * self.size
        totals = [
            store.total(self.model, size, function, basis, *arguments) for store in self._stores
        ]
        return reduce(add, (total for total in totals if total is not None))

    def _basis(self, theta: Array, moving: bool = False) -> tuple[Basis, Pullback, Pullback]:
        matrices, through_covariance = self._gram.covariance(theta)
        ignore_empty_rows(diagonals(matrices))
        inverse, known = invert_factors(matrices), self._n_known
        residuals, through_mean = self._gram.residuals(theta)
        shift = (inverse[:, :known, :known] @ residuals[:, :known, None])[:, :, 0]
        n_moving = moving * self.model.n_inputs
        basis = Basis(theta, self._gram.groups, inverse, shift, self.fitc, n_moving, self._taped)
        return basis, through_covariance, through_mean

    def _through_factor(
        self, basis: Basis, sums: Sums, belief: Belief, parts: Gradients
    ) -> tuple[Array, Array]:
        """Carry gradients back through L⁻¹, to the basis rows' means and (doubled) covariance."""
        inverse, known = basis.inverse_factor, self._n_known
        scored, given = sums.outer[0] - sums.outer[1], sums.outer[1]
        outer = parts.outer + belief.pull[0] @ scored + belief.pull[1] @ given
        outer[:, :known, :known] += parts.known_shift[:, :, None] * basis.known_shift[:, None]
        symmetric = np.tril(outer) + np.tril(outer, -1).mT
        by_mean = -(parts.known_shift[:, None] @ inverse[:, :known])[:, 0]
        return by_mean, np.ascontiguousarray(-inverse.mT @ symmetric @ inverse)

    def _moving_basis(self, basis: Basis, doubled: Array) -> Array:
        gradients = np.zeros((*doubled.shape[:2], self.model.n_inputs))
        # A point's lag to itself stays zero as it moves.
        apart = doubled * (1 - np.eye(self.size))
        for rows, span in zip(basis.groups, self._gram.spans, strict=True):
            cross = Cross(self.model, basis.theta, basis.groups, rows, slopes=True)
            blocks = cross.blocks(rows.points)
            gradients += through_blocks(blocks, basis, apart[:, :, span])[1]
            gradients += through_blocks(blocks, basis, doubled[:, :, span])[2]
        return gradients


def _basis_posterior(sums: Sums, basis: Basis) -> tuple[Array, Array]:
    """A root R of the inducing variables' covariance Rᵀ R = (I + A Λ⁻¹ Aᵀ)⁻¹; the basis's mean."""
    known = basis.known_shift.shape[1]
    outer, size = sums.outer[..., known:, known:], sums.outer.shape[-1] - known
    spread = invert_factors((outer + np.eye(size)).reshape(-1, size, size)).reshape(outer.shape)
    mean = (spread.mT @ (spread @ sums.projected[..., known:, None]))[..., 0]
    return spread, np.concatenate([[basis.known_shift] * 2, mean], axis=-1)


def _belief(basis: Basis, mean: Array, spread: Array) -> Belief:
    known, size = basis.known_shift.shape[1], mean.shape[-1]
    joint, given = spread.mT @ spread
    pull = np.zeros((*mean.shape, size))
    pull[0] = np.eye(size)
    pull[:, :, known:, known:] += [-joint, given - joint]
    return Belief(mean, pull, basis.inverse_factor.mT @ pull)
