"""The linear map S from a group's coordinates z to the values that its likelihood sees.

S depends on the shared coordinates φ. It is diagonal unless the group's values are correlated, and
each case has its own class, since the diagonal one is much cheaper. Vectors have the shape (batch,
groups, own), and matrices one more axis.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.types import Array

# The centre and scale of shape (batch, own), and their slopes of shape (batch, own, shared). For
# correlated values the scale is a matrix, so it and its slopes have a second axis of own values.
Links = Callable[[Array], tuple[Array, Array, Array, Array]]
# A scale is capped here, so that its square stays finite.
_LARGEST = 1e50


@dataclass(frozen=True)
class DiagonalScaling:
    """S as its diagonal, of shape (batch, 1, own), with its slopes, of (batch, own, shared)."""

    scale: Array
    slopes: Array

    def capped(self) -> DiagonalScaling:
        """The same, but finite."""
        return DiagonalScaling(np.clip(np.nan_to_num(self.scale), 0, _LARGEST), self.slopes)

    def times(self, z: Array) -> Array:
        """S z."""
        return self.scale * z

    def transposed_times(self, x: Array) -> Array:
        """Sᵀ x."""
        return self.scale * x

    def solve(self, x: Array) -> Array:
        """S⁻¹ x."""
        return x / self.scale

    def transposed_solve(self, matrices: Array) -> Array:
        """S⁻ᵀ M."""
        return matrices / self.scale[..., None]

    def to_z(self, information: Array) -> Array:
        """Sᵀ M S, which turns a curvature in the seen values into one in z."""
        return self.scale[..., None] * information * self.scale[..., None, :]

    def from_z(self, curvature: Array) -> Array:
        """S⁻ᵀ M S⁻¹, which undoes `to_z`."""
        return curvature / (self.scale[..., None] * self.scale[..., None, :])

    def moves(self, z: Array) -> Array:
        """The slopes of S z in φ, of shape (batch, groups, own, shared)."""
        return z[..., None] * self.slopes[:, None]

    def outer(self, left: Array, right: Array) -> Array:
        """The gradient of leftᵀ S right, in the entries that S has."""
        return left * right

    def between(self, left: Array, right: Array) -> Array:
        """`left` @ S @ `right` for symmetric matrices, in the entries that S has."""
        return apply(right * left, self.scale)

    def to_shared(self, by_scale: Array) -> Array:
        """Turn each group's gradient in the entries of S into the total gradient in φ."""
        return apply(self.slopes.mT, by_scale.sum(axis=1))


@dataclass(frozen=True)
class FullScaling:
    """S of shape (batch, 1, own, own), with its slopes, of (batch, own, own, shared).

    Its methods mean what those of `DiagonalScaling` do.
    """

    scale: Array
    slopes: Array

    def capped(self) -> FullScaling:
        return FullScaling(np.clip(np.nan_to_num(self.scale), -_LARGEST, _LARGEST), self.slopes)

    def times(self, z: Array) -> Array:
        return z @ self.scale[:, 0].mT

    def transposed_times(self, x: Array) -> Array:
        return x @ self.scale[:, 0]

    def solve(self, x: Array) -> Array:
        return x @ self._inverse()[:, 0].mT

    def transposed_solve(self, matrices: Array) -> Array:
        return self._inverse().mT @ matrices

    def to_z(self, information: Array) -> Array:
        return self.scale.mT @ information @ self.scale

    def from_z(self, curvature: Array) -> Array:
        inverse = self._inverse()
        return inverse.mT @ curvature @ inverse

    def moves(self, z: Array) -> Array:
        return (z[:, None] @ self.slopes).swapaxes(1, 2)

    def outer(self, left: Array, right: Array) -> Array:
        return left[..., :, None] * right[..., None, :]

    def between(self, left: Array, right: Array) -> Array:
        return left @ self.scale @ right

    def to_shared(self, by_scale: Array) -> Array:
        return np.einsum("bijs,bij->bs", self.slopes, by_scale.sum(axis=1))

    def _inverse(self) -> Array:
        # A spread that has underflowed must give NaN, as a division would, and not an exception.
        scale = self.capped().scale
        is_regular = (np.linalg.slogdet(scale)[0] != 0)[..., None, None]
        return np.linalg.inv(np.where(is_regular, scale, np.nan))


Scaling = DiagonalScaling | FullScaling


def scaling_of(scale: Array, slopes: Array) -> Scaling:
    """Wrap a batch of diagonals, or of whole matrices, with their slopes in φ on a last axis."""
    return (DiagonalScaling if scale.ndim == 2 else FullScaling)(scale[:, None], slopes)


def linked(links: Links, phi: Array) -> tuple[Array, Array, Scaling]:
    """The centre, with an axis for the groups; its slopes; and the scale."""
    centre, scale, by_centre, by_scale = links(phi)
    return centre[:, None], by_centre, scaling_of(scale, by_scale)


def apply(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by its vector, broadcasting over the leading axes."""
    return np.einsum("...ij,...j->...i", matrices, vectors)
