"""Invertible maps, each of which makes a distribution out of a more nearly Gaussian one.

Points and gradients have shape (points, dimension). A layer is fitted to draws of its output and
the log-density's gradients there.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtri

from .._base.types import Array

# The least share of a bend that is straight, which keeps it from ever going flat.
_STRAIGHT = 0.15
# Few draws lie beyond this many standard deviations, so an untwisting levels off there. Stretching
# too little costs little, but too much makes trajectories diverge.
_UNTWIST_REACH = 3.0
_UNTWIST_ROUNDS = 6

# From the gradient of the output's log-density to that of the input's.
Pullback = Callable[[Array], Array]


class Layer(ABC):
    @abstractmethod
    def forward(self, x: Array) -> tuple[Array, Array | float, Pullback]:
        """The output, the log of the Jacobian's determinant up to a constant, and the pullback."""

    @abstractmethod
    def inverse(self, y: Array) -> Array: ...

    def backward(self, y: Array, gradients: Array) -> tuple[Array, Array]:
        """Draws and gradients of the output, as those of the input."""
        x = self.inverse(y)
        return x, self.forward(x)[2](gradients)


@dataclass(frozen=True)
class Linear(Layer):
    """y = centre + root @ x, which undoes correlations."""

    centre: Array
    root: Array

    @classmethod
    def fit(cls, y: Array, gradients: Array) -> Linear:
        # For a Gaussian, the draws' covariance and the inverse of the gradients' are equal. Their
        # geometric mean is far less noisy than either, and respects stiff corners.
        spread = _power(_covariance(y), 0.5)
        return cls(y.mean(axis=0), spread @ _power(spread @ _covariance(gradients) @ spread, -0.25))

    def forward(self, x: Array) -> tuple[Array, float, Pullback]:
        return self.centre + x @ self.root.T, 0.0, lambda gradients: gradients @ self.root

    def inverse(self, y: Array) -> Array:
        return np.linalg.solve(self.root, (y - self.centre).T).T


@dataclass(frozen=True)
class Bend(Layer):
    """y = offset + slope x + skew x² + tails x √(x² + 4), which rises since |skew| ≤ tails.

    It acts on each coordinate alone, and undoes skew and the exponential tails that logs and
    logits leave. Beyond its reach it follows its tangent.
    """

    reach: ClassVar = 2.75

    offset: Array
    slope: Array
    skew: Array
    tails: Array

    @classmethod
    def fit(cls, y: Array, gradients: Array) -> Bend:
        """Match each coordinate's quantiles to a standard Gaussian's."""
        x = ndtri((np.arange(len(y)) + 0.5) / len(y))
        hyperbola = x * np.sqrt(x * x + 4)
        basis = np.column_stack([x, hyperbola + x * x, hyperbola - x * x])
        # Stragglers and stuck chains gather at the extremes, so those count for less.
        weights = 1 / np.sqrt(1 + x * x / 2)
        mean = np.average(basis, axis=0, weights=weights**2)
        settings = []
        for column in np.sort(y, axis=0).T:
            floor, level = _STRAIGHT * column.std(), np.average(column, weights=weights**2)
            target = (column - level - floor * x) * weights
            slope, right, left = found = nnls((basis - mean) * weights[:, None], target)[0]
            settings.append((level - mean @ found, slope + floor, right - left, right + left))
        return cls(*np.array(settings).T.copy())

    def forward(self, x: Array) -> tuple[Array, Array, Pullback]:
        y, first, curving = self._with_slopes(x)
        return y, np.add.reduce(np.log(first), 1), lambda gradients: gradients * first + curving

    def inverse(self, y: Array) -> Array:
        """Newton's steps from a table. Beyond the table the bend is straight, so one is exact."""
        grid = np.linspace(-self.reach, self.reach, 201)
        table = self._with_slopes(grid[:, None])[0]
        x = np.column_stack([np.interp(*pair, grid) for pair in zip(y.T, table.T, strict=True)])
        for _ in range(3):
            reached, first, _ = self._with_slopes(x)
            x += (y - reached) / first
        return x

    def _with_slopes(self, x: Array) -> tuple[Array, Array, Array]:
        """y, dy/dx, and the slope of log dy/dx."""
        near = np.minimum(np.maximum(x, -self.reach), self.reach)
        root = np.sqrt(near * near + 4)
        ratio, skewed = near / root, self.skew * near
        chord, turned = self.slope + skewed + self.tails * root, self.tails * ratio
        first = chord + skewed + turned * near
        curving = (2 * self.skew + turned * (3 - ratio * ratio)) / first * (near == x)
        return self.offset + chord * near + first * (x - near), first, curving


class ShortBend(Bend):
    """For the input of other curved layers, which would compound its stretching of the tails."""

    reach: ClassVar = 1.75


@dataclass(frozen=True)
class Untwist(Layer):
    """yᵢ = xᵢ exp(Σₐ hₐ scales[a, i]) + Σₐᵦ hₐ hᵦ shifts[a, b, i], where h is x levelled off.

    Scales undo funnels, such as a parameter whose spread follows the noise; shifts straighten
    curved ridges. A coordinate depends only on those before it in some order, so the Jacobian is
    triangular.
    """

    scales: Array
    shifts: Array

    @classmethod
    def fit(cls, y: Array, gradients: Array) -> Untwist:
        """From whitened draws, by a few natural-gradient steps that each lower the `misfit`."""
        size = y.shape[1]
        # A coordinate that sets the spread of others goes before them.
        effects = ((y + gradients) * y).T @ y
        rank = np.argsort(np.argsort((effects**2).sum(axis=1) - (effects**2).sum(axis=0)))
        earlier = rank[:, None] < rank
        best, draws = cls(np.zeros((size, size)), np.zeros((size,) * 3)), (y, gradients)
        least = misfit(*draws)
        for _ in range(_UNTWIST_ROUNDS):
            scales, shifts = best._corrected(*draws)
            scales, shifts = scales * earlier, shifts * earlier * earlier[:, None]
            for share in (1, 0.5, 0.25):
                trial = cls(
                    best.scales + share * (scales - best.scales),
                    best.shifts + share * (shifts - best.shifts),
                )
                # A chain stuck on a cliff can suggest an untwisting so wild that it overflows.
                with np.errstate(all="ignore"):
                    left = misfit(*(moved := trial.backward(y, gradients)))
                if left < least:
                    best, draws, least = trial, moved, left
                    break
            else:
                break
        return best

    def forward(self, x: Array) -> tuple[Array, Array, Pullback]:
        shrink = _UNTWIST_REACH / np.hypot(x, _UNTWIST_REACH)
        h, size = x * shrink, x.shape[1]
        logs = h @ self.scales
        scale = np.exp(logs)
        half_slopes = (h @ self.shifts.reshape(size, -1)).reshape(-1, size, size)
        scaled = scale * x

        def pullback(gradients: Array) -> Array:
            by_h = (gradients * scaled + 1) @ self.scales.T
            by_h += 2 * (half_slopes @ gradients[:, :, None])[:, :, 0]
            return gradients * scale + by_h * shrink**3

        return scaled + (h[:, None] @ half_slopes)[:, 0], np.add.reduce(logs, axis=1), pullback

    def inverse(self, y: Array) -> Array:
        x = y
        # Each pass settles one more coordinate.
        for _ in range(y.shape[1]):
            x = x + (y - self.forward(x)[0]) / self._levelled(x)[1]
        return x

    def _levelled(self, x: Array) -> tuple[Array, Array]:
        h = x * _UNTWIST_REACH / np.hypot(x, _UNTWIST_REACH)
        return h, np.exp(h @ self.scales)

    def _corrected(self, x: Array, gradients: Array) -> tuple[Array, Array]:
        """Scales and shifts that explain how the gradients differ from a Gaussian's."""
        size, linear = x.shape[1], Linear.fit(x, gradients)
        excess = gradients + np.linalg.solve(linear.root @ linear.root.T, (x - linear.centre).T).T
        h, scale = self._levelled(x)
        pairs = (h[:, :, None] * h[:, None]).reshape(len(x), -1)
        # A product of two coordinates stands twice among the pairs.
        repeats = 2 - np.eye(size).reshape(-1, 1)
        information = repeats * (scale**-2).mean(axis=0)
        scales = _regress(self.scales, h, excess * (x - linear.centre), 2.0)
        shifts = _regress(self.shifts.reshape(-1, size), pairs, excess / scale, information)
        return scales, shifts.reshape(self.shifts.shape)


def misfit(x: Array, gradients: Array) -> float:
    """The Fisher divergence from a standard Gaussian that whitening would leave."""
    try:
        x, gradients = Linear.fit(x, gradients).backward(x, gradients)
    except np.linalg.LinAlgError:
        return np.inf
    return float(((x + gradients) ** 2).sum(axis=1).mean())


def _regress(current: Array, features: Array, targets: Array, information: Array | float) -> Array:
    """Add each feature's own slope to `current`, then shrink what is within the draws' noise."""
    features = features - features.mean(axis=0)
    norms = (features**2).sum(axis=0)[:, None] * information
    updated = current + features.T @ targets / norms
    variance = (features**2).T @ targets**2 / norms**2
    return updated * (1 - 2 * variance / np.maximum(updated**2, 2 * variance + 1e-300))


def _covariance(rows: Array) -> Array:
    return np.atleast_2d(np.cov(rows.T))


def _power(matrix: Array, exponent: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-12 * values.max()) ** exponent) @ axes.T
