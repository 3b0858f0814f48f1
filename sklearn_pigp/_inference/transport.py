"""Coordinates w in which a posterior looks like a standard Gaussian, so NUTS can stride.

Any invertible map from w to u leaves the posterior as it is; a better one makes sampling faster.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._base.types import Array
from .laplace import Gaussian
from .layers import Bend, Layer, Linear, Pullback, ShortBend, Untwist, misfit
from .log_density import LogDensity

Recipe = tuple[type[Bend | Linear | Untwist], ...]

# Layers from u to w, and the share of the best misfit so far that they must beat. A first bend
# hides a funnel from the untwisting; but it keeps far tails safe, so it goes only for a large gain.
_UNTWISTING: list[tuple[Recipe, float]] = [
    ((Bend, Linear, Untwist, ShortBend, Linear), 0.9),
    ((Linear, Untwist, ShortBend, Linear), 0.4),
]
_UNTWIST_DRAWS_PER_DIMENSION = 25
# An untwisting has dimension³ numbers.
_MAX_UNTWISTED_DIMENSION = 32
_DRAWS_PER_DIMENSION = 12


@dataclass(frozen=True)
class Transport(Layer):
    """`layers` lead from w to u."""

    layers: tuple[Layer, ...]

    @classmethod
    def fit(cls, u: Array, gradients: Array) -> Transport:
        """From draws and the log-density's gradients there."""
        size = u.shape[1]
        best, least = _fit_layers((Bend, Linear), u, gradients)
        if 1 < size <= min(_MAX_UNTWISTED_DIMENSION, len(u) / _UNTWIST_DRAWS_PER_DIMENSION):
            for kinds, share in _UNTWISTING:
                layers, left = _fit_layers(kinds, u, gradients)
                if left < share * least:
                    best, least = layers, left
        return cls(best)

    def forward(self, x: Array) -> tuple[Array, Array | float, Pullback]:
        log_volume: Array | float = 0.0
        pullbacks = []
        for layer in self.layers:
            x, change, pullback = layer.forward(x)
            log_volume = log_volume + change
            pullbacks.append(pullback)

        def through_all(gradients: Array) -> Array:
            for pullback in reversed(pullbacks):
                gradients = pullback(gradients)
            return gradients

        return x, log_volume, through_all

    def inverse(self, y: Array) -> Array:
        for layer in reversed(self.layers):
            y = layer.inverse(y)
        return y

    def pull(self, density: LogDensity, w: Array) -> tuple[Array, Array]:
        """The log-density of w, and its gradient."""
        with np.errstate(all="ignore"):
            u, log_volume, pullback = self.forward(w)
            values, gradients = density(u)
            return values + log_volume, pullback(gradients)

    def push(self, w: Array, values: Array) -> tuple[Array, Array]:
        """Undo `pull`: u, and its own log-density."""
        u, log_volume, _ = self.forward(w)
        return u, values - log_volume

    def push_gradients(self, w: Array, gradients: Array) -> Array:
        """Undo `pull` for the gradients, which spares evaluating the density again."""
        pullback, zeros = self.forward(w)[2], np.zeros(w.shape)
        offset = pullback(zeros)
        transposed = np.stack([pullback(zeros + axis) - offset for axis in np.eye(w.shape[1])], 2)
        return np.linalg.solve(transposed, (gradients - offset)[:, :, None])[:, :, 0]


class Geometry(Protocol):
    """What NUTS knows of a posterior's shape before it starts, and how it learns more."""

    @property
    def size(self) -> int: ...

    def transport(self) -> Transport: ...

    def refitted(
        self, density: LogDensity, u: Array, gradients: Callable[[], Array]
    ) -> Transport | None:
        """From draws and, on request, the gradients there. None if the draws are too few."""


@dataclass(frozen=True)
class Dense:
    """The geometry in which any coordinate may depend on any other."""

    start: Gaussian

    @property
    def size(self) -> int:
        return len(self.start.mean)

    def transport(self) -> Transport:
        return Transport((Linear(self.start.mean, self.start.root),))

    def refitted(
        self, density: LogDensity, u: Array, gradients: Callable[[], Array]
    ) -> Transport | None:
        return Transport.fit(u, gradients()) if are_enough(u, self.size) else None


def are_enough(draws: Array, dimension: int) -> bool:
    return len(np.unique(draws[:, 0])) >= _DRAWS_PER_DIMENSION * (dimension + 2)


def _fit_layers(kinds: Recipe, points: Array, gradients: Array) -> tuple[tuple[Layer, ...], float]:
    """Fit each layer to what those before it leave. Return them from w to u, with their misfit."""
    layers: tuple[Layer, ...] = ()
    for kind in kinds:
        layers = (kind.fit(points, gradients), *layers)
        points, gradients = layers[0].backward(points, gradients)
    return layers, misfit(points, gradients)
