"""Coordinates for a posterior over shared φ and a block z for each group.

What a group's readings see is centre(φ) + scale(φ) × z. If they say much, z must shift and shrink
as φ moves; if they say little, it need not. A Gaussian stand-in for each group's likelihood tells
by how much, so each quantity is centred just as far as its own data warrant, and no funnel is left.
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
from .transport import Transport, are_enough

# The centre and scale of shape (batch, own), and their slopes of shape (batch, own, shared).
Links = Callable[[Array], tuple[Array, Array, Array, Array]]


@dataclass(frozen=True)
class GivenShared(Layer):
    """From (φ, w) to (φ, z), with z = mean(φ) + L(φ)⁻ᵀ root w in each group.

    The stand-in's slope is `pull` − `information` @ (seen − `seen`) − `coupling` @ (φ − `phi`).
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
        (mean, inverse, slope) = self._moments(phi, links)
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
            by_phi = (
                by_phi
                + _apply(by_scale.mT, in_scale.sum(axis=1))
                - _apply(by_centre.mT, felt.sum(axis=1))
            )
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
        """`curvature` is each group's in z, and `follows` the slope of its mode in φ."""
        centre, scale, by_centre, by_scale = (each[0] for each in links(phi[None]))
        information = _positive(curvature - np.eye(z.shape[1])) / np.outer(scale, scale)
        # Of the mode's motion, what the centre and scale do not explain is the likelihood's own.
        moved = by_centre + z[:, :, None] * by_scale
        coupling = -(curvature @ follows) / scale[:, None] - information @ moved
        identity = np.broadcast_to(np.eye(z.shape[1]), curvature.shape)
        return cls(links, phi, centre + scale * z, z / scale, information, coupling, identity)

    def refitted(self, u: Array, gradients: Array, direct: Array) -> GivenShared:
        """From draws and the density's gradients. The readings see the `direct` axes of φ."""
        (phi, z), size = self._split(u), self.seen.shape[1]
        centre, scale = (each[:, None] for each in self.links(phi)[:2])
        seen, slopes = centre + scale * z, (self._split(gradients)[1] + z) / scale
        causes = np.concatenate(
            [seen, np.broadcast_to(phi[:, None, direct], (*z.shape[:2], len(direct)))], axis=2
        )
        causes = (causes - causes.mean(axis=0)).swapaxes(0, 1)
        sizes = causes.std(axis=1, keepdims=True) + 1e-300
        causes = causes / sizes
        ridge = 1e-9 * len(u) * np.eye(causes.shape[2])
        effects = (
            -np.linalg.solve(causes.mT @ causes + ridge, causes.mT @ slopes.swapaxes(0, 1)).mT
            / sizes
        )
        units = sizes[:, :, :size] * sizes[:, :, :size].mT
        coupling = np.zeros(self.coupling.shape)
        coupling[:, :, direct] = effects[:, :, size:]
        information = _positive(effects[:, :, :size] * units) / units
        identity = np.broadcast_to(np.eye(size), self.root.shape)
        layer = GivenShared(
            self.links,
            phi.mean(axis=0),
            seen.mean(axis=0),
            slopes.mean(axis=0),
            information,
            coupling,
            identity,
        )
        w = layer.inverse(u)
        w, by_w = (
            self._split(each)[1].swapaxes(0, 1) for each in (w, layer.forward(w)[2](gradients))
        )
        return replace(layer, root=_matched_root(w.mT @ w / len(u), by_w.mT @ by_w / len(u)))

    def _moments(self, phi: Array, links: tuple[Array, ...]) -> tuple[Array, ...]:
        """The mean of z, L⁻¹ for its precision L Lᵀ, and the stand-in's slope where z is zero."""
        centre, scale = links[0][:, None], np.clip(np.nan_to_num(links[1][:, None]), 0, 1e50)
        slope = self.pull - _apply(self.information, centre - self.seen)
        slope -= np.moveaxis(self.coupling @ (phi - self.phi).T, 2, 0)
        identity = np.eye(scale.shape[2])
        precision = (
            scale[..., None] * self.information * scale[..., None, :] * (1 + 1e-12 * identity)
        )
        inverse = np.linalg.inv(np.linalg.cholesky(precision + identity))
        return _apply(inverse.mT, _apply(inverse, scale * slope)), inverse, slope

    def _split(self, x: Array) -> tuple[Array, Array]:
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
    """The geometry that NUTS starts from and learns, for a grouped posterior."""

    shared: Gaussian
    groups: GivenShared
    direct: Array

    @property
    def size(self) -> int:
        return len(self.shared.mean) + self.groups.seen.size

    def transport(self) -> Transport:
        return self._joined(Linear(self.shared.mean, self.shared.root), self.groups)

    def refitted(
        self, density: LogDensity, u: Array, gradients: Callable[[], Array]
    ) -> Transport | None:
        count = len(self.shared.mean)
        if not are_enough(u, max(count, len(self.direct) + self.groups.seen.shape[1])):
            return None
        # Undoing the transport would need a matrix over all the groups.
        slopes = density(u)[1]
        groups = self.groups.refitted(u, slopes, self.direct)
        by_phi = groups.forward(groups.inverse(u))[2](slopes)[:, :count]
        return self._joined(Transport.fit(u[:, :count], by_phi) if count else None, groups)

    def _joined(self, shared: Layer | None, groups: GivenShared) -> Transport:
        count = len(self.shared.mean)
        return Transport((OnFirst(shared, count), groups) if shared and count else (groups,))


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _join(phi: Array, own: Array) -> Array:
    return np.hstack([phi, own.reshape(len(phi), -1)])


def _positive(matrices: Array) -> Array:
    return symmetric_power(matrices, 1, 0)


def _matched_root(of_draws: Array, of_gradients: Array) -> Array:
    """A root of the geometric mean of the draws' covariance and the gradients' inverse one."""
    half = symmetric_power(of_draws, 0.5, 1e-30)
    return half @ symmetric_power(half @ of_gradients @ half, -0.25, 1e-2)
