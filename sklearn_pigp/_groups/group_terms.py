"""The log-posterior of a grouped model, as a sum of one term for each group.

φ (`phi`) holds the coordinates that all groups share, with shape (batch, shared), and z each
group's own, with shape (batch, groups, own). Given φ the groups are independent. So the curvature
(minus the Hessian) has one small block for each group, and memory grows only in proportion to the
number of groups.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.batches import in_pieces
from .._base.matrices import diagonals, inverse_root, symmetric_power
from .._base.types import Array
from .._inference.scoring import ascend_rows
from .._parameters.density import Evaluation, prior_terms
from .._parameters.pooling import GroupedSpace

# The step for differencing gradients, in coordinates whose priors have widths near 1.
_STEP = 1e-4
# Batches are split so that their curvatures hold about this many numbers, which bounds memory.
_BATCH_ENTRIES = 2**20


class Terms(NamedTuple):
    """Each group's log-likelihood plus the log-prior of its z, with derivatives.

    The arrays' first axes are (batch, groups). The gradients are in φ followed by the group's z.
    """

    values: Array
    gradients: Array
    curvatures: Array


class Curvature(NamedTuple):
    """The curvature of the log-posterior at one point, in blocks.

    Attributes
    ----------
    shared
        The curvature in φ when each z moves to stay at its mode (a Schur complement).
    follows
        The slope of each group's mode in φ, of shape (groups, own, shared).
    own
        Each group's curvature in z at fixed φ, of shape (groups, own, own).
    """

    shared: Array
    follows: Array
    own: Array

    def roots(self, floor: float) -> Array:
        """For each group, a matrix R such that R Rᵀ is the covariance of (φ, z).

        The first columns stand for φ, whose precision is raised to at least `floor`.
        """
        (n_groups, n_own, count), of_phi = self.follows.shape, inverse_root(self.shared, floor)
        roots = np.zeros((n_groups, count + n_own, count + n_own))
        roots[:, :count, :count], roots[:, count:, :count] = of_phi, self.follows @ of_phi
        roots[:, count:, count:] = np.linalg.inv(np.linalg.cholesky(self.own)).mT
        return roots


@dataclass(frozen=True)
class GroupTerms:
    """Evaluates the groups' terms, and maximises them over z.

    `by_run` and `gives_information` are those of a `RunsProblem`. `unpooled_weight` scales the
    log-priors of values that differ by group but are not pooled.
    """

    space: GroupedSpace
    by_run: Callable[[Array, int], Evaluation]
    gives_information: bool
    unpooled_weight: float = 1.0

    def __call__(self, phi: Array, z: Array, order: int, *, whole: bool = False) -> Terms:
        """The terms, with derivatives up to `order`. Curvatures are in z, or (φ, z) if `whole`."""
        size = _BATCH_ENTRIES // (z.shape[1] * (phi.shape[1] + z.shape[2] + 1) ** 2)
        with np.errstate(all="ignore"):
            return in_pieces(partial(self._terms, order=order, whole=whole), size, phi, z)

    def joint(self, u: Array, gradient: bool = True) -> tuple[Array, Array]:
        """The log-posterior and its gradient, for rows `u` that hold φ and then every z."""
        phi, z = self.space.split(u)
        terms, count = self(phi, z, int(gradient)), phi.shape[1]
        log_prior, prior_slope, _ = prior_terms(self.space.shared, phi, 1)
        values = terms.values.sum(axis=1) + log_prior
        by_phi = terms.gradients[:, :, :count].sum(axis=1) + prior_slope
        gradients = np.hstack([by_phi, terms.gradients[:, :, count:].reshape(len(u), -1)])
        failed = ~np.isfinite(values)
        values[failed], gradients[failed] = -np.inf, 0.0
        return values, gradients

    def modes(
        self, phi: Array, z: Array, tol: float, *, max_steps: int = 30, pooled_only: bool = False
    ) -> tuple[Array, Array]:
        """Climb in z, for all members of the batch and all groups at once.

        A climb ends when it gains less than about `tol`. With `pooled_only`, the other values stay
        where they are. Returns the z that were reached, and the terms' values there.
        """
        count, free = phi.shape[1], self.space.is_pooled | (not pooled_only)
        shape = z.shape[0] * z.shape[1], z.shape[2]

        def density(points: Array, rows: Array) -> tuple[Array, Array, Array]:
            # Groups that have finished get NaN, which costs next to nothing.
            members, place = np.unique(rows // z.shape[1], return_inverse=True)
            asked = np.full((len(members), *z.shape[1:]), np.nan)
            asked[place, rows % z.shape[1]] = points
            terms = self(phi[members], asked, 2)
            values, gradients, curvatures = (each[place, rows % z.shape[1]] for each in terms)
            return values, gradients[:, count:] * free, curvatures * np.outer(free, free)

        found, values, _ = ascend_rows(
            density, z.reshape(shape), tolerance=tol, max_steps=max_steps
        )
        return found.reshape(z.shape), values.reshape(z.shape[:2])

    def best_modes(
        self, phi: Array, starts: Array, tol: float, *, max_steps: int = 30, edge: float = 0.0
    ) -> tuple[Array, Array]:
        """Each group's highest mode at one φ, and its value.

        `starts` has shape (starts, groups, own). The first start wins unless another beats it by
        `edge`, which is deducted from the others' values.
        """
        phis = np.tile(phi, (len(starts), 1))
        found, values = self.modes(phis, starts, tol, max_steps=max_steps)
        values[1:] -= edge
        return found[values.argmax(axis=0), np.arange(found.shape[1])], values.max(axis=0)

    def curvature_at(self, phi: Array, z: Array) -> Curvature:
        """The curvature at a single point, so `phi` and `z` have no batch axis."""
        curvatures, count = self(phi[None], z[None], 2, whole=True).curvatures[0], len(phi)
        # As in `Link.information`.
        settings = self.space.shared.setting_axes
        curvatures[:, settings] = curvatures[:, :, settings] = 0.0
        own, coupling = curvatures[:, count:, count:], curvatures[:, count:, :count]
        # A value that nothing determines would make the matrix singular.
        own = own + 1e-9 * np.eye(z.shape[1])
        follows = -np.linalg.solve(own, coupling)
        shared = (curvatures[:, :count, :count] + coupling.mT @ follows).sum(axis=0)
        of_priors = prior_terms(self.space.shared, phi[None], 2)[2][0]
        return Curvature(shared + of_priors, follows, own)

    def _terms(self, phi: Array, z: Array, order: int, whole: bool) -> Terms:
        """Evaluate the inner problem, and carry its derivatives to (φ, z) by the chain rule."""
        space, count = self.space, phi.shape[1]
        spread = space.spread(phi, z)
        inner_order = order if self.gives_information else min(order, 1)
        found = self.by_run(space.inner.theta(spread.values), inner_order)
        weights = np.where(space.is_pooled, 1.0, self.unpooled_weight)
        values = found.values + np.where(weights, spread.log_prior, 0).sum(axis=2)
        chain = space.inner.copies.T @ spread.slopes
        gradients = (found.gradients[:, :, None] @ chain)[:, :, 0]
        curvatures, first = np.zeros(0), 0 if whole else count
        if order > 1 and self.gives_information:
            curvatures = chain[..., first:].mT @ found.information @ chain[..., first:]
        elif order > 1:
            curvatures = self._by_differences(spread.values, chain[..., first:], found.gradients)
        gradients[:, :, count:] += weights * spread.log_prior_slope
        failed = ~np.isfinite(values + gradients.sum(axis=2))
        if order > 1:
            of_prior = np.ones(z.shape)
            if not space.is_pooled.all():
                flat = z[:, :, ~space.is_pooled].reshape(-1, len(space.unpooled.priors))
                unpooled = space.unpooled.curvature(flat)
                of_prior[:, :, ~space.is_pooled] = unpooled.reshape(*z.shape[:2], -1)
            diagonals(curvatures)[:, :, count - first :] += weights * of_prior
            failed |= ~np.isfinite(curvatures).all(axis=(2, 3))
            curvatures[failed] = np.eye(curvatures.shape[-1])
        values[failed], gradients[failed] = -np.inf, 0.0
        return Terms(values, gradients, curvatures)

    def _by_differences(self, values: Array, chain: Array, gradients: Array) -> Array:
        """The likelihood's curvature along the columns of `chain`, from differences of gradients.

        Negative eigenvalues are raised to zero, so that a Newton step always leads uphill.
        """
        theta = self.space.inner.theta(values)
        steps = _STEP * np.moveaxis(chain, -1, 0)
        moved = self.by_run((theta + steps).reshape(-1, *theta.shape[1:]), 1).gradients
        changes = np.moveaxis(moved.reshape(steps.shape) - gradients, 0, -2) @ chain / -_STEP
        return symmetric_power(np.nan_to_num(changes, posinf=0, neginf=0), 1, 0)
