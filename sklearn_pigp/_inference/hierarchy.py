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

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._base.matrices import diagonals, symmetric_power
from .._base.types import Array
from .laplace import Gaussian
from .layers import Layer, Linear, Pullback
from .log_density import LogDensity
from .transport import OnRequest, Transport, are_enough

# The centre and scale of shape (batch, own), and their slopes of shape (batch, own, shared).
Links = Callable[[Array], tuple[Array, Array, Array, Array]]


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
        links = _, scale, by_centre, by_scale = self.links(phi)
        mean, inverse, slope = self._moments(phi, links)
        moved = _apply(self.root, w)
        scale = scale[:, None]
        size = scale.shape[2]

        def pullback(gradients: Array) -> Array:
            by_phi, by_z = self._split(gradients)
            half = _apply(inverse, by_z)
            adjoint = _apply(inverse.mT, half)
            felt = _apply(self.information, scale * adjoint)
            in_scale = adjoint * (slope - _apply(self.information, scale * mean)) - mean * felt
            # Through Cholesky's factor, and its determinant.
            lower = moved[..., :, None] * half[..., None, :] * (np.tri(size) - np.eye(size) / 2)
            by_precision = inverse.mT @ (lower + lower.mT + np.eye(size)) @ inverse
            in_scale -= _apply(by_precision * self.information, scale)
            by_phi = by_phi + _apply(by_scale.mT, in_scale.sum(axis=1))
            by_phi -= _apply(by_centre.mT, felt.sum(axis=1))
            by_phi -= (scale * adjoint).reshape(len(x), -1) @ self.coupling.reshape(w[0].size, -1)
            return _join(by_phi, _apply(self.root.mT, half))

        log_volume = np.log(diagonals(inverse)).sum(axis=(1, 2))
        return _join(phi, mean + _apply(inverse.mT, moved)), log_volume, pullback

    def inverse(self, y: Array) -> Array:
        phi, z = self._split(y)
        mean, inverse, _ = self._moments(phi, self.links(phi))
        return _join(phi, _apply(np.linalg.inv(inverse.mT @ self.root), z - mean))

    @classmethod
    def at_mode(
        cls, links: Links, phi: Array, z: Array, curvature: Array, follows: Array
    ) -> GivenShared:
        """Build the stand-ins from the posterior's mode (φ, z).

        `curvature` is each group's in z, prior included, and `follows` the slope of its mode in φ.
        """
        centre, scale, by_centre, by_scale = (each[0] for each in links(phi[None]))
        information = _positive(curvature - np.eye(z.shape[1])) / np.outer(scale, scale)
        # Of the mode's motion, what the centre and scale do not explain is the likelihood's own.
        moved = by_centre + z[:, :, None] * by_scale
        coupling = -(curvature @ follows) / scale[:, None] - information @ moved
        identity = np.broadcast_to(np.eye(z.shape[1]), curvature.shape)
        return cls(links, phi, centre + scale * z, z / scale, information, coupling, identity)

    def refitted(self, u: Array, gradients: Array, direct: Array) -> GivenShared:
        """Fit the stand-ins to draws `u` and the log-density's gradients there.

        In each group, the likelihood's slope is regressed on the seen values and on the `direct`
        axes of φ, which are those that enter the likelihood by themselves.
        """
        (phi, z), size = self._split(u), self.seen.shape[1]
        centre, scale = (each[:, None] for each in self.links(phi)[:2])
        seen, slopes = centre + scale * z, (self._split(gradients)[1] + z) / scale
        common = np.broadcast_to(phi[:, None, direct], (*z.shape[:2], len(direct)))
        causes = np.concatenate([seen, common], axis=2)
        causes = (causes - causes.mean(axis=0)).swapaxes(0, 1)
        sizes = causes.std(axis=1, keepdims=True) + 1e-300
        causes = causes / sizes
        # The tiny ridge keeps the regression solvable where a cause does not vary.
        gram = causes.mT @ causes + 1e-9 * len(u) * np.eye(causes.shape[2])
        effects = -np.linalg.solve(gram, causes.mT @ slopes.swapaxes(0, 1)).mT / sizes
        units = sizes[:, :, :size] * sizes[:, :, :size].mT
        coupling = np.zeros(self.coupling.shape)
        coupling[:, :, direct] = effects[:, :, size:]
        information = _positive(effects[:, :, :size] * units) / units
        identity = np.broadcast_to(np.eye(size), self.root.shape)
        means = phi.mean(axis=0), seen.mean(axis=0), slopes.mean(axis=0)
        layer = GivenShared(self.links, *means, information, coupling, identity)
        w, by_w = (self._split(each)[1].swapaxes(0, 1) for each in layer.backward(u, gradients))
        return replace(layer, root=_matched_root(w.mT @ w / len(u), by_w.mT @ by_w / len(u)))

    def _moments(self, phi: Array, links: tuple[Array, ...]) -> tuple[Array, ...]:
        """The mean of z, L⁻¹ for its precision L Lᵀ, and the stand-in's slope where z is zero."""
        centre, scale = links[0][:, None], np.clip(np.nan_to_num(links[1][:, None]), 0, 1e50)
        slope = self.pull - _apply(self.information, centre - self.seen)
        slope -= np.moveaxis(self.coupling @ (phi - self.phi).T, 2, 0)
        identity = np.eye(scale.shape[2])
        precision = scale[..., None] * self.information * scale[..., None, :]
        inverse = np.linalg.inv(np.linalg.cholesky(precision * (1 + 1e-12 * identity) + identity))
        return _apply(inverse.mT, _apply(inverse, scale * slope)), inverse, slope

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


@dataclass(frozen=True)
class Hierarchy:
    """The `Geometry` of a grouped posterior: a transport for φ, and then `GivenShared` for z.

    `shared` approximates the posterior of φ, and `direct` is as in `GivenShared.refitted`.
    """

    shared: Gaussian
    groups: GivenShared
    direct: Array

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
        if not are_enough(u, max(count, len(self.direct) + self.groups.seen.shape[1])):
            return None
        # Undoing the transport would need a matrix over all the groups.
        slopes = density(u)[1]
        groups = self.groups.refitted(u, slopes, self.direct)
        by_phi = groups.backward(u, slopes)[1][:, :count]
        return self._joined(Transport.fit(u[:, :count], by_phi) if count else None, groups)

    def _joined(self, shared: Layer | None, groups: GivenShared) -> Transport:
        """Stack a layer for φ, if there is one, before the groups' layer."""
        count = len(self.shared.mean)
        return Transport((OnFirst(shared, count), groups) if shared and count else (groups,))


def _apply(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by its vector, broadcasting over the leading axes."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _join(phi: Array, own: Array) -> Array:
    return np.hstack([phi, own.reshape(len(phi), -1)])


def _positive(matrices: Array) -> Array:
    """Symmetrise each matrix, and raise its negative eigenvalues to zero."""
    return symmetric_power(matrices, 1, 0)


def _matched_root(of_draws: Array, of_gradients: Array) -> Array:
    """A root of the geometric mean of the draws' covariance and the gradients' inverse one.

    The two are equal for a Gaussian, and their mean is less noisy than either, as in `Linear.fit`.
    """
    half = symmetric_power(of_draws, 0.5, 1e-30)
    return half @ symmetric_power(half @ of_gradients @ half, -0.25, 1e-2)
