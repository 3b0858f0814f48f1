"""The LKJ prior of a correlation matrix, and the matrix's unconstrained coordinates.

The density is det(R)^(η − 1) (Lewandowski, Kurowicka and Joe, 2009, "Generating random correlation
matrices based on vines and extended onion method"). Not every set of correlations makes a positive
definite matrix, but every set of partial correlations does. So each coordinate is the logit of a
partial correlation, stretched over (−1, 1).

A root of R has a unit vector for each quantity, and the correlations are their dot products. Each
vector is built against those before it, one at a time. A partial correlation is the share of the
vector's remaining length that goes along the next of them, once the directions already used are
taken out. A correlation that is fixed sets its own share, and so must come before the free ones.

Slopes come from the complex step, which has no truncation error (Squire and Trapp, 1998, "Using
complex variables to estimate derivatives of real functions").
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special, stats

from .._base.types import Array
from ._distributions import Beta
from ._joint import JointPrior
from ._prior import Mapped, Prior

# The positions of two quantities, the lower first.
Pair = tuple[int, int]
_STEP = 1e-30


class Tuning:
    # LKJ's η. At 2 the density vanishes at a singular matrix, which keeps a mode away from one.
    concentration = 2.0
    # A partial correlation that has rounded to ±1 is brought back to this, to keep u finite.
    largest_share = 1 - 1e-13


@dataclass(frozen=True)
class Correlation(Prior):
    """The marginal prior of one correlation among `size` quantities: a beta on (−1, 1)."""

    size: int

    def _check(self) -> None:
        self._require(self.size > 1, "a correlation needs two quantities")

    def to_scipy(self) -> Any:
        (shape,) = self._settings()
        return stats.beta(shape, shape, -1, 2)

    def _settings(self) -> tuple[float, ...]:
        return (Tuning.concentration - 1 + self.size / 2,)

    def _quantile(self, probability: Array) -> Array:
        (shape,) = self._settings()
        return 2 * special.betaincinv(shape, shape, probability) - 1

    def _coordinate(self, value: Array) -> Array:
        return 2 * np.arctanh(value)

    @staticmethod
    def _map(u: Array, *settings: Any) -> Mapped:
        unit = Beta._map(u, settings[0], settings[0], 0.0, 1.0)
        return unit._replace(value=np.tanh(u / 2), value_slope=2 * unit.value_slope)

    def _cut_at_zero(self) -> Prior:
        raise ValueError("A correlation may be negative, so nothing positive can be tied to it.")


class Built(NamedTuple):
    """A batch of correlation matrices R, or the slopes of one.

    `root` @ `root`.T is R. `values` holds the free correlations, and the sum of `log_densities` is
    the log-density of their coordinates, up to a constant.
    """

    root: Array
    values: Array
    log_densities: Array


class CorrelationMatrix:
    """Maps coordinates u to the `free` correlations of `size` quantities, given the `fixed` ones.

    `steps` lists each quantity in the order of building, with the earlier ones in the order in
    which it is built against them. It raises a ValueError if the fixed values allow no such order,
    or no matrix.
    """

    def __init__(self, size: int, fixed: Mapping[Pair, float]) -> None:
        self.size, self.fixed = size, dict(fixed)
        self.free = [pair for pair in combinations(range(size), 2) if pair not in fixed]
        self._axes = {pair: axis for axis, pair in enumerate(self.free)}
        self.steps = _steps(size, fixed)
        built = (_pair(new, old) for new, earlier in self.steps for old in earlier)
        self._order = [self._axes[pair] for pair in built if pair not in fixed]
        with np.errstate(all="ignore"):
            root = self.at(np.zeros((1, len(self.free)))).root[0]
        if not all(root[new, place] > 0 for place, (new, _) in enumerate(self.steps)):
            raise ValueError(
                "No population has these correlations. Each must lie strictly between -1 and 1, "
                "and together they must make a positive definite matrix."
            )

    def at(self, u: Array) -> Built:
        """The matrices at coordinates of shape (batch, free)."""
        return self._built(len(u), u.dtype, lambda axis, centre, reach: u[:, axis])

    def with_slopes(self, u: Array) -> tuple[Built, Built]:
        """The matrices, and their slopes, which have the coordinates as their second axis."""
        batch, count = u.shape
        # The first row of each point is not moved, so that this serves when nothing is free.
        moved = u[:, None] + 1j * _STEP * np.eye(count + 1, count, -1)
        found = self.at(moved.reshape(batch * (count + 1), count))
        parts = [part.reshape(batch, count + 1, *part.shape[1:]) for part in found]
        slopes = Built(*(part[:, 1:].imag / _STEP for part in parts))
        return Built(*(part[:, 0].real for part in parts)), slopes

    def coordinates(self, values: Array) -> Array:
        """The finite coordinates of free correlations of shape (batch, free)."""
        u, limit = np.empty(values.shape), Tuning.largest_share

        def choose(axis: int, centre: Array, reach: Array) -> Array:
            share = np.nan_to_num((values[:, axis] - centre) / reach)
            u[:, axis] = 2 * np.arctanh(np.clip(share, -limit, limit))
            return u[:, axis]

        with np.errstate(all="ignore"):
            self._built(len(u), u.dtype, choose)
        return u

    def to_values(self, point: Array, by_coordinates: Array) -> Array:
        """Turn the gradient in u at a single point into the gradient in the correlations."""
        order, by_values = self._order, np.empty(len(point))
        slopes = self.with_slopes(point[None])[1].values[0][np.ix_(order, order)]
        by_values[order] = linalg.solve_triangular(
            slopes, by_coordinates[order], check_finite=False
        )
        return by_values

    def whitened(self, root: Array, x: Array) -> Array:
        """Solve `root` @ z = x for z. The shapes are (batch, size, size) and (batch, any, size)."""
        z = np.zeros(x.shape)
        for place, (new, _) in enumerate(self.steps):
            row = root[:, None, new]
            z[..., place] = (x[..., new] - (row * z).sum(axis=-1)) / row[..., place]
        return z

    def _built(self, batch: int, dtype: Any, choose: Callable[[int, Array, Array], Array]) -> Built:
        """Build the root, asking `choose(axis, centre, reach)` for each coordinate in its turn.

        The correlation on that axis can then lie anywhere within `reach` of `centre`.
        """
        root = np.zeros((batch, self.size, self.size), dtype)
        values, log_densities = np.empty((2, batch, len(self.free)), dtype)
        for place, (new, earlier) in enumerate(self.steps):
            remaining, used = np.ones(batch, dtype), list[Array]()
            for old in earlier:
                direction = root[:, old]
                for other in used:
                    direction = direction - _dot(direction, other)[:, None] * other
                length = np.sqrt(_dot(direction, direction))
                centre, reach = _dot(root[:, new], root[:, old]), remaining * length
                if (pair := _pair(new, old)) in self.fixed:
                    share = (self.fixed[pair] - centre) / reach
                    left = np.sqrt(1 - share**2)
                else:
                    half = choose(axis := self._axes[pair], centre, reach) / 2
                    share, left = np.tanh(half), 1 / np.cosh(half)
                    values[:, axis] = centre + reach * share
                    # Each step multiplies det(R) by left², and the Jacobian by reach × left².
                    log_densities[:, axis] = 2 * Tuning.concentration * np.log(left) + np.log(reach)
                used.append(direction / length[:, None])
                root[:, new] += (share * remaining)[:, None] * used[-1]
                remaining = remaining * left
            root[:, new, place] = remaining
        return Built(root, values, log_densities)


class CorrelatedPrior(JointPrior):
    """A joint prior whose last parameters are the free correlations of a `matrix`.

    Among more than two quantities, a correlation depends on other coordinates than its own. Its
    `value_slope` is then only that in its own, and `along` holds only if the others are zero.
    """

    def __init__(
        self, priors: Sequence[Prior], magnitudes: Mapping[int, float], matrix: CorrelationMatrix
    ) -> None:
        super().__init__(priors, magnitudes)
        self.matrix, self.axes = matrix, slice(len(priors) - len(matrix.free), None)

    def map(self, u: Array) -> Mapped:
        mapped, (built, slopes) = super().map(u), self.matrix.with_slopes(u[:, self.axes])
        mapped.value[:, self.axes] = built.values
        mapped.value_slope[:, self.axes] = slopes.values.diagonal(axis1=1, axis2=2)
        mapped.log_density[:, self.axes] = built.log_densities
        mapped.log_density_slope[:, self.axes] = slopes.log_densities.sum(axis=2)
        return mapped

    def to_coordinates(self, u: Array, mapped: Mapped, by_values: Array) -> Array:
        gradients = super().to_coordinates(u, mapped, by_values)
        slopes = self.matrix.with_slopes(u[:, self.axes])[1].values
        gradients[:, self.axes] = (slopes @ by_values[:, self.axes, None])[:, :, 0]
        return gradients

    def to_values(self, point: Array, by_coordinates: Array) -> Array:
        gradient = super().to_values(point, by_coordinates)
        if self.matrix.free:
            gradient[self.axes] = self.matrix.to_values(point[self.axes], by_coordinates[self.axes])
        return gradient

    def coordinates(self, values: Array) -> Array:
        u, own = super().coordinates(values), values[..., self.axes]
        rows = own.reshape(math.prod(own.shape[:-1]), own.shape[-1])
        u[..., self.axes] = self.matrix.coordinates(rows).reshape(own.shape)
        return u


def _steps(size: int, fixed: Mapping[Pair, float]) -> list[tuple[int, list[int]]]:
    """Order the quantities so that those to which each is tied by `fixed` are tied to each other.

    Then no choice of the free correlations can rule out a fixed one. Maximum cardinality search
    finds such an order if there is one (Tarjan and Yannakakis, 1984).
    """
    steps: list[tuple[int, list[int]]] = []
    while len(steps) < size:
        done = [new for new, _ in steps]
        waiting = [new for new in range(size) if new not in done]
        ties = {new: [old for old in done if _pair(new, old) in fixed] for new in waiting}
        new, tied = max(ties.items(), key=lambda item: len(item[1]))
        if any(_pair(*two) not in fixed for two in combinations(tied, 2)):
            raise ValueError(
                "The fixed correlations link four or more quantities in a ring, which is not "
                "supported. Fix one across the ring too, or leave one of them free."
            )
        steps.append((new, tied + [old for old in done if old not in tied]))
    return steps


def _pair(one: int, other: int) -> Pair:
    return min(one, other), max(one, other)


def _dot(left: Array, right: Array) -> Array:
    """Each row's dot product, with no conjugate, as the complex step needs."""
    return np.einsum("bi,bi->b", left, right)
