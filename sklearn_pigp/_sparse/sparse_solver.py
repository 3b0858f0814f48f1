"""The sparse likelihood and its gradient, through inducing variables.

The inducing variables w are the process's values at a few points. Of the readings' covariance K,
they explain Q = cov(y, w) cov(w, w)⁻¹ cov(w, y). With S the noise, both approximations use the
Gaussian density with covariance Q + Λ, for a diagonal Λ:

- FITC, the fully independent training conditional, takes Λ = S + diag(K − Q). See Snelson and
  Ghahramani, "Sparse Gaussian Processes Using Pseudo-inputs" (2005).
- VFE, the variational free energy, takes Λ = S and subtracts the penalty ½ tr(S⁻¹ (K − Q)), which
  makes it a lower bound on the exact log-likelihood. See Titsias, "Variational Learning of Inducing
  Variables in Sparse Gaussian Processes" (2009).

Laws, conditions and exact readings are not approximated. They come before the inducing variables in
the basis, the set of rows whose covariance is factorised. The noisy readings enter only through
sums over chunks, which `chunks.py` computes. If some belong to a `given` output, the objective is
that of all rows minus that of the `given` rows alone.
"""

from collections.abc import Mapping, Sequence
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
from .chunk_store import ChunkStore, sum_present
from .chunks import Basis, Belief, Chunk, Gradients, Sums, chunk_gradients, chunk_sums, pull_blocks

# Leave-one-out results cover at most this many readings of each output, to bound their memory.
MAX_LEFT_OUT = 5000
# A batch is evaluated in parts whose basis matrices have about so many entries, for the same end.
_BATCH_ENTRIES = 2**16


class SparseSolver:
    """A `Solver` for the FITC objective if `fitc` is set, and otherwise for that of VFE.

    Parameters
    ----------
    stores
        Where the noisy readings are kept. The first holds those of the fit.
    exact, constraints
        The readings with no noise, and the rows of laws and conditions.
    inducing
        The rows of the inducing variables.
    taped
        Whether compiled code builds the chunks' covariances.
    reuse
        Whether to prepare for many evaluations, which does not pay for a solver that is used once.
    saved
        Sums that are known already, by the bytes of their parameter vector.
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
        """The objective, its gradient in `theta` and, if `moving`, that in the inducing points.

        The last has shape (batch, inducing points, inputs), and is in warped coordinates. Values
        take one pass over the rows, and gradients a second.
        """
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
        """The sums for each row of `theta`, in the form of `saved`, to spare later passes."""
        found = {}
        for part in pieces(len(theta), _BATCH_ENTRIES // self.size**2):
            fields = vars(self.sums(theta[part])).values()
            for index, row in enumerate(theta[part]):
                found[row.tobytes()] = Sums(*(field[:, [index]] for field in fields))
        return found

    def condition(self, theta: Array) -> Conditioned:
        basis = self._basis(theta)[0]
        spread, mean = _basis_posterior(self.sums(theta), basis)
        groups, inverse = basis.groups, basis.inverse_factor
        return Conditioned(self.model, theta, groups, inverse, mean[0], spread[0])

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
        """Sum function(model, chunk, basis, *arguments) over the chunks of all the stores."""
        model, size = self.model, len(basis.theta) * self.size
        totals = [store.total(model, size, function, basis, *arguments) for store in self._stores]
        return sum_present(totals)

    def _basis(self, theta: Array, moving: bool = False) -> tuple[Basis, Pullback, Pullback]:
        """Factorise the basis. The pullbacks take gradients in its covariance and mean to theta."""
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
        """Carry gradients back through the basis's inverse Cholesky factor L⁻¹.

        The results are the gradient in the basis rows' means, and twice that in their covariance.
        """
        inverse, known = basis.inverse_factor, self._n_known
        scored, given = sums.outer[0] - sums.outer[1], sums.outer[1]
        outer = parts.outer + belief.pull[0] @ scored + belief.pull[1] @ given
        outer[:, :known, :known] += parts.known_shift[:, :, None] * basis.known_shift[:, None]
        symmetric = np.tril(outer) + np.tril(outer, -1).mT
        by_mean = -(parts.known_shift[:, None] @ inverse[:, :known])[:, 0]
        return by_mean, np.ascontiguousarray(-inverse.mT @ symmetric @ inverse)

    def _moving_basis(self, basis: Basis, doubled: Array) -> Array:
        """The gradient in the basis points that comes through the basis's own covariance."""
        gradients = np.zeros((*doubled.shape[:2], self.model.n_inputs))
        # A point's lag to itself stays zero as it moves.
        apart = doubled * (1 - np.eye(self.size))
        for rows, span in zip(basis.groups, self._gram.spans, strict=True):
            cross = Cross(self.model, basis.theta, basis.groups, rows, slopes=True)
            blocks = cross.blocks(rows.points)
            gradients += pull_blocks(blocks, basis, apart[:, :, span])[1]
            gradients += pull_blocks(blocks, basis, doubled[:, :, span])[2]
        return gradients


def _basis_posterior(sums: Sums, basis: Basis) -> tuple[Array, Array]:
    """The posterior of the whitened basis, in the notation of `chunks.py`.

    It returns a matrix R for which Rᵀ R = (I + A Λ⁻¹ Aᵀ)⁻¹ is the inducing variables' covariance,
    and the mean of the whole basis. Both have the leading axis of `Sums`.
    """
    known = basis.known_shift.shape[1]
    outer, size = sums.outer[..., known:, known:], sums.outer.shape[-1] - known
    spread = invert_factors((outer + np.eye(size)).reshape(-1, size, size)).reshape(outer.shape)
    mean = (spread.mT @ (spread @ sums.projected[..., known:, None]))[..., 0]
    return spread, np.concatenate([[basis.known_shift] * 2, mean], axis=-1)


def _belief(basis: Basis, mean: Array, spread: Array) -> Belief:
    """Arrange the results of `_basis_posterior` for the second pass over the rows."""
    known, size = basis.known_shift.shape[1], mean.shape[-1]
    joint, given = spread.mT @ spread
    pull = np.zeros((*mean.shape, size))
    pull[0] = np.eye(size)
    pull[:, :, known:, known:] += [-joint, given - joint]
    return Belief(mean, pull, basis.inverse_factor.mT @ pull)
