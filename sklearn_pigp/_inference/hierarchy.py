"""Coordinates in which NUTS can sample shared parameters φ together with each group's own z.

A group's likelihood depends on z through centre(φ) + scale(φ) × z, here called the seen value. If
the readings pin that value down, z must shift and shrink as φ moves, which makes a funnel. If they
say little, z is independent of φ. The usual cures are the centred and the non-centred form, each of
which suits one extreme (Papaspiliopoulos, Roberts and Sköld, 2007).

This module blends the two. It approximates each group's likelihood by a Gaussian, the stand-in.
With a standard normal prior, that gives z a mean and a covariance at any φ, and the sampler works
relative to those. So each quantity is centred just as far as its own readings warrant.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._base.matrices import diagonals, symmetric_power
from .._base.types import Array
from .laplace import Gaussian
from .layers import Layer, Linear, Pullback
from .log_density import LogDensity
from .redrawing import GroupDensities, Redraw
from .scalings import Links, Scaling, apply, linked
from .transport import OnRequest, Transport, are_enough


class Tuning:
    # A likelihood's curvature is averaged over this many draws. Each costs a few gradients.
    n_curvatures = 100


@dataclass(frozen=True)
class GivenShared(Layer):
    """The layer from (φ, w) to (φ, z), with z = mean(φ) + L(φ)⁻ᵀ root w in each group.

    L Lᵀ is the precision of z under the stand-in, and `root` corrects for what the stand-in misses.
    The stand-in is expanded about the shared point `phi` and the seen values `seen`, of shape
    (groups, own). The slope of its logarithm in the seen value s is

    `pull` − `information` @ (s − `seen`) − `coupling` @ (φ − `phi`).
    """

    links: Links
    phi: Array
    seen: Array
    pull: Array
    information: Array
    coupling: Array
    root: Array

    def forward(self, x: Array) -> tuple[Array, Array | float, Pullback]:
        phi, w = self._split(x)
        centre, by_centre, scale = linked(self.links, phi)
        mean, inverse, slope = self._moments(phi, centre, scale)
        moved, size = apply(self.root, w), w.shape[2]

        def pullback(gradients: Array) -> Array:
            by_phi, by_z = self._split(gradients)
            half = apply(inverse, by_z)
            adjoint = apply(inverse.mT, half)
            scaled = scale.times(adjoint)
            felt = apply(self.information, scaled)
            at_mean = slope - apply(self.information, scale.times(mean))
            in_scale = scale.outer(at_mean, adjoint) - scale.outer(felt, mean)
            # Through Cholesky's factor, and its determinant.
            lower = moved[..., :, None] * half[..., None, :] * (np.tri(size) - np.eye(size) / 2)
            by_precision = inverse.mT @ (lower + lower.mT + np.eye(size)) @ inverse
            in_scale -= scale.between(self.information, by_precision)
            by_phi = by_phi + scale.to_shared(in_scale)
            by_phi -= apply(by_centre.mT, felt.sum(axis=1))
            by_phi -= scaled.reshape(len(x), -1) @ self.coupling.reshape(w[0].size, -1)
            return _join(by_phi, apply(self.root.mT, half))

        log_volume = np.log(diagonals(inverse)).sum(axis=(1, 2))
        return _join(phi, mean + apply(inverse.mT, moved)), log_volume, pullback

    def inverse(self, y: Array) -> Array:
        phi, z = self._split(y)
        centre, _, scale = linked(self.links, phi)
        mean, inverse, _ = self._moments(phi, centre, scale)
        return _join(phi, apply(np.linalg.inv(inverse.mT @ self.root), z - mean))

    @classmethod
    def at_mode(
        cls, links: Links, phi: Array, z: Array, curvature: Array, follows: Array
    ) -> GivenShared:
        """Build the stand-ins from the posterior's mode (φ, z).

        `curvature` is each group's in z, prior included, and `follows` the slope of its mode in φ.
        """
        centre, by_centre, scale = linked(links, phi[None])
        information = _information(curvature, scale)[0]
        # Of the mode's motion, what the centre and scale do not explain is the likelihood's own.
        moved = by_centre + scale.moves(z[None])[0]
        coupling = -scale.transposed_solve(curvature @ follows)[0] - information @ moved
        seen, pull = centre + scale.times(z[None]), scale.transposed_solve(z[..., None])
        identity = np.broadcast_to(np.eye(z.shape[1]), curvature.shape)
        return cls(links, phi, seen[0], pull[0, :, :, 0], information, coupling, identity)

    def refitted(
        self, u: Array, gradients: Array, densities: GroupDensities, direct: Array
    ) -> GivenShared:
        """Fit the stand-ins to draws `u` and the log-density's gradients there.

        Each takes its likelihood's mean slope and mean curvature. That curvature counts every wall
        and ridge, even where the draws spread widely along them, so a move of φ does not drag the
        group across one. The `direct` axes of φ are those that enter the likelihood by themselves.
        """
        (phi, z), size = self._split(u), self.seen.shape[1]
        centre, _, scale = linked(self.links, phi)
        seen = centre + scale.times(z)
        slopes = scale.transposed_solve((self._split(gradients)[1] + z)[..., None])[..., 0]
        chosen = np.linspace(0, len(u) - 1, min(len(u), Tuning.n_curvatures)).astype(int)
        blocks = [self._curvature(densities, u[[draw]], direct) for draw in chosen]
        information, by_direct = (np.mean(each, axis=0) for each in zip(*blocks, strict=True))
        coupling = np.zeros(self.coupling.shape)
        coupling[:, :, direct] = by_direct
        identity = np.broadcast_to(np.eye(size), self.root.shape)
        means = phi.mean(axis=0), seen.mean(axis=0), slopes.mean(axis=0)
        layer = GivenShared(self.links, *means, information, coupling, identity)
        w, by_w = (self._split(each)[1].swapaxes(0, 1) for each in layer.backward(u, gradients))
        return replace(layer, root=_matched_root(w.mT @ w / len(u), by_w.mT @ by_w / len(u)))

    def _curvature(self, densities: GroupDensities, u: Array, direct: Array) -> tuple[Array, Array]:
        """The likelihoods' curvature at one point: in the seen values, and across to `direct`."""
        phi, z = self._split(u)
        scale, count = linked(self.links, phi)[2], phi.shape[1]
        rows = densities(phi, z, 2, whole=True)[2][:, :, count:]
        information = _information(rows[..., count:], scale)
        return information[0], scale.transposed_solve(rows[..., direct])[0]

    def _moments(self, phi: Array, centre: Array, scale: Scaling) -> tuple[Array, ...]:
        """The mean of z, L⁻¹ for its precision L Lᵀ, and the stand-in's slope where z is zero."""
        scale = scale.capped()
        slope = self.pull - apply(self.information, centre - self.seen)
        slope -= np.moveaxis(self.coupling @ (phi - self.phi).T, 2, 0)
        identity = np.eye(centre.shape[2])
        precision = scale.to_z(self.information)
        inverse = np.linalg.inv(np.linalg.cholesky(precision * (1 + 1e-12 * identity) + identity))
        return apply(inverse.mT, apply(inverse, scale.transposed_times(slope))), inverse, slope

    def _split(self, x: Array) -> tuple[Array, Array]:
        """Split points into φ, and an array of shape (batch, groups, own)."""
        return x[:, : len(self.phi)], x[:, len(self.phi) :].reshape(len(x), *self.seen.shape)


@dataclass(frozen=True)
class OnFirst(Layer):
    """A layer that acts on the first `count` coordinates, and passes the rest through."""

    layer: Layer
    count: int

    def forward(self, x: Array) -> tuple[Array, Array | float, Pullback]:
        first, log_volume, inner = self.layer.forward(x[:, : self.count])

        def pullback(gradients: Array) -> Array:
            return np.hstack([inner(gradients[:, : self.count]), gradients[:, self.count :]])

        return np.hstack([first, x[:, self.count :]]), log_volume, pullback

    def inverse(self, y: Array) -> Array:
        return np.hstack([self.layer.inverse(y[:, : self.count]), y[:, self.count :]])

    def fused(self) -> Layer:
        return replace(self, layer=self.layer.fused())


@dataclass(frozen=True)
class Hierarchy:
    """The `Geometry` of a grouped posterior: a transport for φ, and then `GivenShared` for z.

    `shared` approximates the posterior of φ, and `direct` is as in `GivenShared.refitted`.
    """

    shared: Gaussian
    groups: GivenShared
    direct: Array
    densities: GroupDensities

    @property
    def size(self) -> int:
        return len(self.shared.mean) + self.groups.seen.size

    def transport(self) -> Transport:
        return self._joined(Linear(self.shared.mean, self.shared.root), self.groups)

    def refitted(self, density: LogDensity, u: Array, gradients: OnRequest) -> Transport | None:
        """Refit the groups' stand-ins, and then fit a transport for φ to what they leave.

        Each fit involves only φ or one group, so the draws needed do not grow with the groups.
        """
        count = len(self.shared.mean)
        if not are_enough(u, max(count, self.groups.seen.shape[1])):
            return None
        # Undoing the transport would need a matrix over all the groups.
        slopes = density(u)[1]
        groups = self.groups.refitted(u, slopes, self.densities, self.direct)
        by_phi = groups.backward(u, slopes)[1][:, :count]
        return self._joined(Transport.fit(u[:, :count], by_phi) if count else None, groups)

    def extra_move(self, u: Array, rng: np.random.Generator) -> Redraw:
        count = len(self.shared.mean)
        z = u[:, count:].reshape(len(u), *self.groups.seen.shape)
        return Redraw.fit(self.densities, self.groups.links, u[:, :count], z, rng)

    def _joined(self, shared: Layer | None, groups: GivenShared) -> Transport:
        """Stack a layer for φ, if there is one, before the groups' layer."""
        count = len(self.shared.mean)
        return Transport((OnFirst(shared, count), groups) if shared and count else (groups,))


def _join(phi: Array, own: Array) -> Array:
    return np.hstack([phi, own.reshape(len(phi), -1)])


def _information(curvature: Array, scale: Scaling) -> Array:
    """The likelihood's part of a curvature in z, in the seen values, and never negative."""
    return scale.from_z(symmetric_power(curvature - np.eye(curvature.shape[-1]), 1, 0))


def _matched_root(of_draws: Array, of_gradients: Array) -> Array:
    """A root of the geometric mean of the draws' covariance and the gradients' inverse one.

    The two are equal for a Gaussian, and their mean is less noisy than either, as in `Linear.fit`.
    """
    half = symmetric_power(of_draws, 0.5, 1e-30)
    return half @ symmetric_power(half @ of_gradients @ half, -0.25, 1e-2)
