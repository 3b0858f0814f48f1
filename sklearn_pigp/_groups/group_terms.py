"""The posterior of a grouped model, group by group, and with the groups' values integrated out.

Nothing here is larger than the groups times the square of one group's parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.batches import pieces
from .._base.types import Array
from .._inference.scoring import ascend_rows
from .._parameters.density import Evaluation
from .._parameters.pooling import GroupedSpace
from .._problem.problem import Uncertainty

_STEP = 1e-3
_BATCH_ENTRIES = 2**20


class Terms(NamedTuple):
    """Each group's log-likelihood plus the log-prior of its z, and derivatives in (φ, z)."""

    values: Array
    gradients: Array
    curvatures: Array


@dataclass(frozen=True)
class GroupTerms:
    """`by_run` is the likelihood; `is_curved` says whether it gives Fisher's information too.

    `unpooled_weight` scales the priors of values that are by group but not pooled.
    """

    space: GroupedSpace
    by_run: Callable[[Array, int], Evaluation]
    is_curved: bool
    unpooled_weight: float = 1.0

    def __call__(self, phi: Array, z: Array, order: int, *, whole: bool = False) -> Terms:
        """The curvature is that in z; or if `whole`, in φ and z."""
        size = _BATCH_ENTRIES // (z.shape[1] * (phi.shape[1] + z.shape[2] + 1) ** 2)
        with np.errstate(all="ignore"):
            parts = [self._terms(phi[part], z[part], order, whole) for part in pieces(len(z), size)]
        return (
            parts[0] if len(parts) == 1 else Terms(*map(np.concatenate, zip(*parts, strict=True)))
        )

    def joint(self, u: Array, gradient: bool = True) -> tuple[Array, Array]:
        """The log-density of all the coordinates together."""
        phi, z = self.space.split(u)
        terms, count = self(phi, z, int(gradient)), phi.shape[1]
        with np.errstate(all="ignore"):
            prior = self.space.shared.joint.map(phi)
        values = terms.values.sum(axis=1) + prior.log_density.sum(axis=1)
        by_phi = terms.gradients[:, :, :count].sum(axis=1) + prior.log_density_slope
        gradients = np.hstack([by_phi, terms.gradients[:, :, count:].reshape(len(u), -1)])
        failed = ~np.isfinite(values)
        values[failed], gradients[failed] = -np.inf, 0.0
        return values, gradients

    def modes(
        self,
        phi: Array,
        z: Array,
        tolerance: float,
        *,
        max_steps: int = 30,
        pooled_only: bool = False,
    ) -> tuple[Array, Array]:
        """Climb in z, for each member of the batch and each group at once. Returns z and values."""
        count, free = phi.shape[1], self.space.is_pooled | (not pooled_only)
        shape = z.shape[0] * z.shape[1], z.shape[2]

        def density(points: Array, rows: Array) -> tuple[Array, Array, Array]:
            # Groups that have finished get NaN, which costs next to nothing.
            members, place = np.unique(rows // z.shape[1], return_inverse=True)
            asked = np.full((len(members), *z.shape[1:]), np.nan)
            asked[place, rows % z.shape[1]] = points
            values, gradients, curvatures = (
                each[place, rows % z.shape[1]] for each in self(phi[members], asked, 2)
            )
            return values, gradients[:, count:] * free, curvatures * np.outer(free, free)

        found, values, _ = ascend_rows(
            density, z.reshape(shape), tolerance=tolerance, max_steps=max_steps
        )
        return found.reshape(z.shape), values.reshape(z.shape[:2])

    def population_curvature(self, phi: Array, z: Array) -> tuple[Array, Array, Array]:
        """At one point: that of φ with z free to follow it, how z follows, and that of z alone."""
        curvatures, count = self(phi[None], z[None], 2, whole=True).curvatures[0], len(phi)
        own, coupling = curvatures[:, count:, count:], curvatures[:, count:, :count]
        own = own + 1e-9 * np.eye(z.shape[1])
        follows = -np.linalg.solve(own, coupling)
        shared = (curvatures[:, :count, :count] + coupling.mT @ follows).sum(axis=0)
        return shared + np.diag(self.space.shared.joint.curvature(phi[None])[0]), follows, own

    def _terms(self, phi: Array, z: Array, order: int, whole: bool) -> Terms:
        space, count = self.space, phi.shape[1]
        spread = space.spread(phi, z)
        found = self.by_run(
            space.inner.theta(spread.values), order if self.is_curved else min(order, 1)
        )
        weights = np.where(space.is_pooled, 1.0, self.unpooled_weight)
        values = found.values + np.where(weights, spread.log_prior, 0).sum(axis=2)
        chain = space.inner.copies.T @ spread.slopes
        gradients = (found.gradients[:, :, None] @ chain)[:, :, 0]
        curvatures, first = np.zeros(0), 0 if whole else count
        if order > 1 and self.is_curved:
            curvatures = chain[..., first:].mT @ found.information @ chain[..., first:]
        elif order > 1:
            curvatures = self._by_differences(spread.values, chain[..., first:], found.gradients)
        gradients[:, :, count:] += weights * spread.log_prior_slope
        failed = ~np.isfinite(values + gradients.sum(axis=2))
        if order > 1:
            of_prior = np.ones(z.shape)
            if not space.is_pooled.all():
                flat = z[:, :, ~space.is_pooled].reshape(-1, len(space.unpooled.priors))
                of_prior[:, :, ~space.is_pooled] = space.unpooled.curvature(flat).reshape(
                    *z.shape[:2], -1
                )
            np.einsum("bgii->bgi", curvatures)[:, :, count - first :] += weights * of_prior
            failed |= ~np.isfinite(curvatures).all(axis=(2, 3))
            curvatures[failed] = np.eye(curvatures.shape[-1])
        values[failed], gradients[failed] = -np.inf, 0.0
        return Terms(values, gradients, curvatures)

    def _by_differences(self, values: Array, chain: Array, gradients: Array) -> Array:
        """The likelihood's curvature along the columns of `chain`, with none of it negative."""
        theta = self.space.inner.theta(values)
        steps = _STEP / 10 * np.moveaxis(chain, -1, 0)
        moved = self.by_run((theta + steps).reshape(-1, *theta.shape[1:]), 1).gradients
        changes = np.moveaxis(moved.reshape(steps.shape) - gradients, 0, -2) @ chain / (-_STEP / 10)
        sizes, axes = np.linalg.eigh(np.nan_to_num(changes + changes.mT, posinf=0, neginf=0) / 2)
        return axes * np.maximum(sizes, 0)[..., None, :] @ axes.mT


class GroupRoots(NamedTuple):
    """Roots of the covariance of inner parameters: a new group's, and each fitted group's.

    The first columns stand for φ, which all groups have in common.
    """

    new: Array
    fitted: Array


def group_uncertainty(terms: GroupTerms, theta: Array) -> Uncertainty:
    space, count = terms.space, terms.space.n_shared
    phi, z = space.split(space.coordinates(theta))
    shared, follows, own = terms.population_curvature(phi[0], z[0])
    sizes, axes = np.linalg.eigh(shared)
    of_phi = axes / np.sqrt(np.maximum(sizes, 1e-6))
    roots = np.zeros((len(own), count + space.n_own, count + space.n_own))
    roots[:, :count, :count] = of_phi
    new = space.inner.copies.T @ space.spread(phi, 0 * z[:, :1]).slopes[0, 0] @ roots[0]
    roots[:, count:, :count] = follows @ of_phi
    roots[:, count:, count:] = np.linalg.inv(np.linalg.cholesky(own)).mT
    fitted = space.inner.copies.T @ space.spread(phi, z).slopes[0] @ roots
    physical = np.ix_(space.shared.physical, space.shared.physical)
    log_precision = np.linalg.slogdet(own)[1].sum() + np.linalg.slogdet(shared[physical])[1]
    return Uncertainty(GroupRoots(new, fitted), -log_precision / 2)


class Marginal:
    """The likelihood of φ, with pooled values integrated out and unpooled ones maximised.

    It remembers the groups' modes at the best φ so far, and climbs from there.
    """

    def __init__(self, terms: GroupTerms, phi: Array, z: Array) -> None:
        self._terms, self._best = terms, -np.inf
        self._remember(phi, z)

    def with_weight(self, unpooled_weight: float) -> Marginal:
        return Marginal(replace(self._terms, unpooled_weight=unpooled_weight), self._phi, self._z)

    def __call__(self, theta: Array, gradient: bool = True) -> tuple[Array, Array]:
        """As a problem's `log_likelihood`, over the shared space."""
        shared = self._terms.space.shared
        values, gradients = np.empty(len(theta)), np.zeros(theta.shape)
        columns = [shared.names.index(name) for name in shared.learned]
        for row, phi in enumerate(shared.coordinates(theta)):
            z = self.modes_at(phi)
            values[row] = self.value(phi, z)
            if values[row] > self._best:
                self._best = values[row]
                self._remember(phi, z)
            if gradient and values[row] > -np.inf:
                gradients[row, columns] = (
                    self._slope(phi, z) / shared.joint.map(phi[None]).value_slope[0]
                )
        return values, gradients

    def modes_at(self, phi: Array, *, pooled_only: bool = False) -> Array:
        if not self._z.size:
            return self._z
        centre, scale = (each[0] for each in self._terms.space.links(phi[None])[:2])
        # Readings that say much hold a group's value as φ moves, and those that say little its z.
        starts, phis = np.array([self._z, (self._seen - centre) / scale]), np.array([phi, phi])
        better = self._terms(phis, starts, 0).values.argmax(axis=0)
        start = starts[better, np.arange(len(better))]
        return self._terms.modes(phi[None], start[None], 1e-7, pooled_only=pooled_only)[0][0]

    def value(self, phi: Array, z: Array) -> float:
        terms = self._terms(phi[None], z[None], 2 * bool(self._terms.space.is_pooled.any()))
        return float((terms.values - self._half_log_determinants(terms)).sum())

    def _remember(self, phi: Array, z: Array) -> None:
        centre, scale = (each[0] for each in self._terms.space.links(phi[None])[:2])
        self._phi, self._z, self._seen = phi, z, centre + scale * z

    def _half_log_determinants(self, terms: Terms) -> Array:
        pooled = self._terms.space.is_pooled
        if not pooled.any():
            return np.zeros(terms.values.shape)
        return np.linalg.slogdet(terms.curvatures[:, :, pooled][:, :, :, pooled])[1] / 2

    def _slope(self, phi: Array, z: Array) -> Array:
        """At a mode only Laplace's determinant feels how z follows φ. That is differenced."""
        count = len(phi)
        slope = self._terms(phi[None], z[None], 1).gradients[0]
        if not self._terms.space.is_pooled.any():
            return slope[:, :count].sum(axis=0)
        steps = _STEP * np.vstack([np.eye(slope.shape[1]), -np.eye(slope.shape[1])])
        moved = self._terms(phi + steps[:, :count], z + steps[:, None, count:], 2)

        def differenced(values: Array) -> Array:
            return np.subtract(*np.split(values, 2)) / (2 * _STEP)

        # A reading that a group's curve only just reaches makes its determinant jump.
        by_determinant = np.clip(differenced(self._half_log_determinants(moved)).T, -20, 20)
        hessians = np.moveaxis(differenced(moved.gradients[:, :, count:]), 0, 2)
        follows = -np.linalg.pinv(hessians[:, :, count:]) @ hessians[:, :, :count]
        pull = slope[:, None, count:] - by_determinant[:, None, count:]
        return (slope[:, :count] - by_determinant[:, :count] + (pull @ follows)[:, 0]).sum(axis=0)
