"""The layers of a transport map: invertible maps that each undo one departure from a Gaussian.

A layer maps an input x, which is nearer to a standard Gaussian, to an output y, which is nearer to
the posterior. It is fitted to draws of y and the log-density's gradients there. Points and
gradients have shape (points, dimension).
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

# From the gradient of the output's log-density to that of the input's.
Pullback = Callable[[Array], Array]
# The kinds of layer that compiled code can apply.
LINEAR, BEND, UNTWIST = range(3)


class Tuning:
    # The least share of a bend that is straight, which keeps it from ever going flat.
    straight_share = 0.15
    # Few draws lie beyond these many standard deviations, so each kind of layer stops curving
    # there. Stretching too little costs little, but too much makes trajectories diverge.
    bend_reach, short_bend_reach, untwist_reach = 2.75, 1.75, 3.0
    # An untwisting need only be rough, so it gets few steps. One that overshoots is shortened.
    untwist_rounds, step_shares = 6, (1, 0.5, 0.25)


class Layer(ABC):
    """An invertible map from x to y, through which a log-density and its gradient can pass."""

    @abstractmethod
    def forward(self, x: Array) -> tuple[Array, Array | float, Pullback]:
        """Return y, the log of the Jacobian's determinant up to a constant, and the pullback.

        The pullback includes the gradient of that log-determinant.
        """

    @abstractmethod
    def inverse(self, y: Array) -> Array:
        """Return the x that `forward` maps to y."""

    def backward(self, y: Array, gradients: Array) -> tuple[Array, Array]:
        """Convert draws of y and their gradients to draws of x and theirs."""
        x = self.inverse(y)
        return x, self.forward(x)[2](gradients)

    def fused(self) -> Layer:
        """The same map, with whatever can be compiled made ready for many small batches."""
        return self


class PlainLayer(Layer):
    """A layer that compiled code can apply, given its `kind` and its `numbers`."""

    kind: ClassVar[int]

    @abstractmethod
    def numbers(self) -> Array:
        """The layer's settings end to end, in the order that `engine.layer_sweeps` reads them."""


@dataclass(frozen=True)
class Linear(PlainLayer):
    """y = centre + root @ x, which undoes correlations."""

    kind: ClassVar = LINEAR

    centre: Array
    root: Array

    @classmethod
    def fit(cls, y: Array, gradients: Array) -> Linear:
        """Match the draws' mean, and a covariance that both draws and gradients inform."""
        # For a Gaussian, the draws' covariance and the inverse of the gradients' are equal. Their
        # geometric mean is far less noisy than either, and respects stiff corners.
        spread = _power(_covariance(y), 0.5)
        return cls(y.mean(axis=0), spread @ _power(spread @ _covariance(gradients) @ spread, -0.25))

    def forward(self, x: Array) -> tuple[Array, float, Pullback]:
        return self.centre + x @ self.root.T, 0.0, lambda gradients: gradients @ self.root

    def inverse(self, y: Array) -> Array:
        return np.linalg.solve(self.root, (y - self.centre).T).T

    def numbers(self) -> Array:
        return np.concatenate([self.centre, self.root.T, self.root], axis=None)


@dataclass(frozen=True)
class Bend(PlainLayer):
    """A rising curve for each coordinate alone, which undoes skew and long tails.

    The curve is y = offset + slope x + skew x² + tails x √(x² + 4), which rises since |skew| ≤
    tails. It suits the exponential tails that logs and logits leave. Where |x| exceeds `reach`, it
    follows its tangent.
    """

    kind: ClassVar = BEND
    reach: ClassVar = Tuning.bend_reach

    offset: Array
    slope: Array
    skew: Array
    tails: Array

    @classmethod
    def fit(cls, y: Array, gradients: Array) -> Bend:
        """Match each coordinate's quantiles to a standard Gaussian's.

        The sorted draws are regressed on three curves: a line, and one that steepens on each side.
        Non-negative least squares keeps |skew| ≤ tails, so that the bend is invertible.
        """
        x = ndtri((np.arange(len(y)) + 0.5) / len(y))
        hyperbola = x * np.sqrt(x * x + 4)
        basis = np.column_stack([x, hyperbola + x * x, hyperbola - x * x])
        # Stragglers and stuck chains gather at the extremes, so those count for less.
        weights = 1 / np.sqrt(1 + x * x / 2)
        mean = np.average(basis, axis=0, weights=weights**2)
        settings = []
        for column in np.sort(y, axis=0).T:
            floor = Tuning.straight_share * column.std()
            level = np.average(column, weights=weights**2)
            target = (column - level - floor * x) * weights
            slope, right, left = found = nnls((basis - mean) * weights[:, None], target)[0]
            settings.append((level - mean @ found, slope + floor, right - left, right + left))
        return cls(*np.array(settings).T.copy())

    def forward(self, x: Array) -> tuple[Array, Array, Pullback]:
        y, first, curving = self._with_slopes(x)
        return y, np.add.reduce(np.log(first), 1), lambda gradients: gradients * first + curving

    def inverse(self, y: Array) -> Array:
        """Interpolate in a table, and refine by Newton's steps, which are exact beyond `reach`."""
        grid = np.linspace(-self.reach, self.reach, 201)
        table = self._with_slopes(grid[:, None])[0]
        x = np.column_stack([np.interp(*pair, grid) for pair in zip(y.T, table.T, strict=True)])
        for _ in range(3):
            reached, first, _ = self._with_slopes(x)
            x += (y - reached) / first
        return x

    def numbers(self) -> Array:
        settings = [self.reach], self.offset, self.slope, self.skew, self.tails
        return np.concatenate(settings)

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
    """A bend that goes straight sooner, since later curved layers would compound its stretching."""

    reach: ClassVar = Tuning.short_bend_reach


@dataclass(frozen=True)
class Untwist(PlainLayer):
    """A map that couples the coordinates, to undo funnels and curved ridges.

    It is yᵢ = xᵢ exp(Σₐ hₐ scales[a, i]) + Σₐᵦ hₐ hᵦ shifts[a, b, i], where h follows x near zero
    and levels off far from it. Scales undo funnels, such as a parameter whose spread follows the
    noise; shifts straighten ridges. A coordinate depends only on those before it in some order, so
    the Jacobian is triangular.
    """

    kind: ClassVar = UNTWIST

    scales: Array
    shifts: Array

    @classmethod
    def fit(cls, y: Array, gradients: Array) -> Untwist:
        """Fit to whitened draws, by a few natural-gradient steps that each lower the `misfit`."""
        size = y.shape[1]
        # A coordinate that sets the spread of others goes before them.
        effects = ((y + gradients) * y).T @ y
        rank = np.argsort(np.argsort((effects**2).sum(axis=1) - (effects**2).sum(axis=0)))
        earlier = rank[:, None] < rank
        best, draws = cls(np.zeros((size, size)), np.zeros((size,) * 3)), (y, gradients)
        least = misfit(*draws)
        for _ in range(Tuning.untwist_rounds):
            scales, shifts = best._corrected(*draws)
            scale_step = scales * earlier - best.scales
            shift_step = shifts * earlier * earlier[:, None] - best.shifts
            for share in Tuning.step_shares:
                trial = cls(best.scales + share * scale_step, best.shifts + share * shift_step)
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
        shrink = Tuning.untwist_reach / np.hypot(x, Tuning.untwist_reach)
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

    def numbers(self) -> Array:
        return np.concatenate([[Tuning.untwist_reach], self.scales, self.shifts], axis=None)

    def _levelled(self, x: Array) -> tuple[Array, Array]:
        """Return h, and the factor that multiplies each coordinate."""
        h = x * Tuning.untwist_reach / np.hypot(x, Tuning.untwist_reach)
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
    """Measure how far some draws are from Gaussian, by the Fisher divergence after whitening.

    A standard Gaussian's gradient at x is −x, so this is the mean square of x + gradient.
    """
    try:
        x, gradients = Linear.fit(x, gradients).backward(x, gradients)
    except np.linalg.LinAlgError:
        return np.inf
    return float(((x + gradients) ** 2).sum(axis=1).mean())


def _regress(current: Array, features: Array, targets: Array, information: Array | float) -> Array:
    """Add each feature's own slope to `current`, then shrink what is within the draws' noise.

    `features` has shape (draws, features), `targets` (draws, dimension), and the result (features,
    dimension). A coefficient within √2 standard errors of zero becomes zero, so that the layer does
    not fit chance patterns.
    """
    features = features - features.mean(axis=0)
    norms = (features**2).sum(axis=0)[:, None] * information
    updated = current + features.T @ targets / norms
    variance = (features**2).T @ targets**2 / norms**2
    return updated * (1 - 2 * variance / np.maximum(updated**2, 2 * variance + 1e-300))


def _covariance(rows: Array) -> Array:
    return np.atleast_2d(np.cov(rows.T))


def _power(matrix: Array, exponent: float) -> Array:
    """A power of a symmetric matrix, with tiny eigenvalues raised so that it stays finite."""
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-12 * values.max()) ** exponent) @ axes.T
