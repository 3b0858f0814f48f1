"""Coordinates w in which a posterior looks like a standard Gaussian, so NUTS can stride.

u = bend(centre + root @ w). The linear step undoes correlations. The bend acts on each coordinate
alone and undoes skew and the exponential tails that logs and logits leave. Any such map leaves the
posterior as it is; a better one only makes sampling faster.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtri

from .._base.types import Array
from .density import LogDensity

# The least share of a bend that is straight, which keeps it from ever going flat.
_STRAIGHT = 0.15


@dataclass(frozen=True)
class Bend:
    """u = offset + slope v + skew v² + tails v √(v² + 4), which rises since |skew| ≤ tails."""

    offset: Array
    slope: Array
    skew: Array
    tails: Array

    @classmethod
    def fit(cls, u: Array) -> Bend:
        """Match each coordinate's quantiles to a standard Gaussian's."""
        v = ndtri((np.arange(len(u)) + 0.5) / len(u))
        hyperbola = v * np.sqrt(v * v + 4)
        basis = np.column_stack([v, hyperbola + v * v, hyperbola - v * v])
        # Stragglers and stuck chains gather at the extremes, so those count for less.
        weights = 1 / np.sqrt(1 + v * v / 2)
        mean = np.average(basis, axis=0, weights=weights**2)
        settings = []
        for column in np.sort(u, axis=0).T:
            floor, level = _STRAIGHT * column.std(), np.average(column, weights=weights**2)
            target = (column - level - floor * v) * weights
            slope, right, left = found = nnls((basis - mean) * weights[:, None], target)[0]
            settings.append((level - mean @ found, slope + floor, right - left, right + left))
        return cls(*np.array(settings).T)

    def __call__(self, v: Array) -> tuple[Array, Array, Array]:
        """u, du/dv, and the slope of log du/dv."""
        root = np.sqrt(v * v + 4)
        ratio, skewed = v / root, self.skew * v
        u = self.offset + v * (self.slope + skewed + self.tails * root)
        first = self.slope + 2 * skewed + self.tails * (root + v * ratio)
        return u, first, (2 * self.skew + self.tails * ratio * (3 - ratio * ratio)) / first

    def inverse(self, u: Array) -> Array:
        reach = np.abs(u - self.offset) / self.slope
        low, high = -reach, reach
        for _ in range(60):
            middle = (low + high) / 2
            below = self(middle)[0] < u
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return (low + high) / 2


@dataclass(frozen=True)
class Transport:
    centre: Array
    root: Array
    bend: Bend

    @classmethod
    def linear(cls, centre: Array, root: Array) -> Transport:
        zeros = np.zeros(len(centre))
        return cls(centre, root, Bend(zeros, zeros + 1, zeros, zeros))

    @classmethod
    def fit(cls, u: Array, gradients: Array) -> Transport:
        """From draws and the log-density's gradients there, each of shape (draws, dimension)."""
        bend = Bend.fit(u)
        v = bend.inverse(u)
        _, first, curving = bend(v)
        # For a Gaussian, the draws' covariance and the inverse of the gradients' are equal. Their
        # geometric mean is far less noisy than either, and respects stiff corners.
        spread = _power(_covariance(v), 0.5)
        stiffness = spread @ _covariance(gradients * first + curving) @ spread
        return cls(v.mean(axis=0), spread @ _power(stiffness, -0.25), bend)

    def inverse(self, u: Array) -> Array:
        return np.linalg.solve(self.root, (self.bend.inverse(u) - self.centre).T).T

    def pull(self, density: LogDensity, w: Array) -> tuple[Array, Array]:
        """The log-density of w, and its gradient."""
        with np.errstate(all="ignore"):
            u, first, curving = self.bend(self.centre + w @ self.root.T)
            values, gradients = density(u)
            return values + np.log(first).sum(axis=1), (gradients * first + curving) @ self.root

    def push(self, w: Array, values: Array, gradients: Array) -> tuple[Array, Array, Array]:
        """Undo `pull`: u, with its own log-density and gradient."""
        u, first, curving = self.bend(self.centre + w @ self.root.T)
        by_v = np.linalg.solve(self.root.T, gradients.T).T
        return u, values - np.log(first).sum(axis=1), (by_v - curving) / first


def _covariance(rows: Array) -> Array:
    return np.atleast_2d(np.cov(rows.T))


def _power(matrix: Array, exponent: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-12 * values.max()) ** exponent) @ axes.T
