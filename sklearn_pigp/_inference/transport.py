"""A change of coordinates from u to w, in which a posterior looks like a standard Gaussian.

NUTS takes its longest steps on such a Gaussian. Any invertible map leaves the posterior as it is,
once its Jacobian is included, so a better map changes only the speed. For the idea, see Parno and
Marzouk (2018), "Transport Map Accelerated Markov Chain Monte Carlo". The map here is a stack of
`layers`. A few stacks are fitted to the warm-up's draws, and their `misfit` decides between them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from .._base.types import Array
from .fused import Fused
from .laplace import Gaussian
from .layers import Bend, Layer, Linear, PlainLayer, Pullback, ShortBend, Untwist, misfit
from .log_density import LogDensity

# The kinds of layer to fit, in order from u to w.
Recipe = tuple[type[Bend | Linear | Untwist], ...]
# Gives the gradients at some draws, which are computed only if they are needed.
OnRequest = Callable[[], Array]


class Tuning:
    # Each recipe comes with the share of the best misfit so far that it must beat. This one is
    # dearer to evaluate than a bend alone, so it needs a clear gain.
    bent_first: tuple[Recipe, float] = (Bend, Linear, Untwist, ShortBend, Linear), 0.9
    # A first bend hides a funnel from the untwisting; but it keeps far tails safe, so it is dropped
    # only for a large gain.
    untwisted_first: tuple[Recipe, float] = (Linear, Untwist, ShortBend, Linear), 0.4
    # An untwisting has dimension³ numbers, so it needs few dimensions and many draws for each.
    untwist_dimensions, untwist_draws = 32, 25
    # With fewer distinct draws for each dimension, a fit would mostly follow their noise.
    draws_per_dimension = 12


@dataclass(frozen=True)
class Transport(Layer):
    """A stack of layers, which leads from the sampler's coordinates w to the density's u."""

    layers: tuple[Layer, ...]

    @classmethod
    def fit(cls, u: Array, gradients: Array) -> Transport:
        """Fit to draws and the log-density's gradients there, with an untwisting if it helps."""
        size = u.shape[1]
        best, least = _fit_layers((Bend, Linear), u, gradients)
        if 1 < size <= min(Tuning.untwist_dimensions, len(u) / Tuning.untwist_draws):
            for kinds, share in (Tuning.bent_first, Tuning.untwisted_first):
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

    def fused(self) -> Layer:
        plain = [layer for layer in self.layers if isinstance(layer, PlainLayer)]
        if len(plain) == len(self.layers):
            return Fused(plain)
        return Transport(tuple(layer.fused() for layer in self.layers))

    @cached_property
    def _for_sampling(self) -> Layer:
        return self.fused()

    def pull(self, density: LogDensity, w: Array) -> tuple[Array, Array]:
        """The log-density of w, and its gradient."""
        with np.errstate(all="ignore"):
            u, log_volume, pullback = self._for_sampling.forward(w)
            values, gradients = density(u)
            return values + log_volume, pullback(gradients)

    def push(self, w: Array, values: Array) -> tuple[Array, Array]:
        """Undo `pull`: u, and its own log-density."""
        u, log_volume, _ = self._for_sampling.forward(w)
        return u, values - log_volume

    def push_gradients(self, w: Array, gradients: Array) -> Array:
        """Undo `pull` for the gradients, which spares evaluating the density again.

        A pullback is affine in its argument. Applying it to each unit vector gives its matrix at
        every point, and solving with that matrix inverts it.
        """
        pullback, zeros = self.forward(w)[2], np.zeros(w.shape)
        offset = pullback(zeros)
        transposed = np.stack([pullback(zeros + axis) - offset for axis in np.eye(w.shape[1])], 2)
        return np.linalg.solve(transposed, (gradients - offset)[:, :, None])[:, :, 0]


class Move(Protocol):
    """A step of the chains, beside those of NUTS, that leaves the posterior as it is."""

    def __call__(self, u: Array, rng: np.random.Generator) -> Array:
        """Take the chains' points `u` to others."""

    def mixed_axes(self, u: Array, rng: np.random.Generator) -> list[int]:
        """The axes that this move explores well without NUTS, judged on the draws `u`."""


class Geometry(Protocol):
    """What NUTS knows of a posterior's shape before it starts, and how it learns more."""

    @property
    def size(self) -> int:
        """The number of coordinates."""

    def transport(self) -> Transport:
        """Return the transport with which the warm-up begins."""

    def refitted(self, density: LogDensity, u: Array, gradients: OnRequest) -> Transport | None:
        """Fit a transport to the draws `u`, or return None if they are too few."""

    def extra_move(self, u: Array, rng: np.random.Generator) -> Move | None:
        """Fit to the draws `u` a move that helps where NUTS is slow, if there is any."""


@dataclass(frozen=True)
class Dense:
    """The geometry in which any coordinate may depend on any other. It starts from a Gaussian."""

    start: Gaussian

    @property
    def size(self) -> int:
        return len(self.start.mean)

    def transport(self) -> Transport:
        return Transport((Linear(self.start.mean, self.start.root),))

    def refitted(self, density: LogDensity, u: Array, gradients: OnRequest) -> Transport | None:
        return Transport.fit(u, gradients()) if are_enough(u, self.size) else None

    def extra_move(self, u: Array, rng: np.random.Generator) -> None:
        return None


def are_enough(draws: Array, dimension: int) -> bool:
    """Whether there are enough distinct draws to fit a transport. A stuck chain repeats one."""
    return len(np.unique(draws[:, 0])) >= Tuning.draws_per_dimension * (dimension + 2)


def _fit_layers(kinds: Recipe, points: Array, gradients: Array) -> tuple[tuple[Layer, ...], float]:
    """Fit each layer to what those before it leave. Return them from w to u, with their misfit."""
    layers: tuple[Layer, ...] = ()
    for kind in kinds:
        layers = (kind.fit(points, gradients), *layers)
        points, gradients = layers[0].backward(points, gradients)
    return layers, misfit(points, gradients)
