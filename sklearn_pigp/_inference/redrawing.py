"""Draw each group's own values afresh between the transitions of NUTS.

One group whose posterior has two peaks, a wall or a thin curved ridge holds up a whole chain. But
given the shared coordinates φ the groups are independent, and each has few coordinates. So each is
offered some candidates, and picks among those and its present values by their importance weights.
That leaves the posterior exactly as it is, however poor the candidates (Andrieu, Doucet and
Holenstein, 2010, "Particle Markov Chain Monte Carlo Methods").

The candidates come from a mixture of Student's distributions in the seen values (see `hierarchy`),
where a likelihood's peaks do not move with φ. Each part of the mixture is centred on an earlier
draw or on a peak, and takes its shape from the curvature there.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Protocol

import numpy as np

from .._base.matrices import symmetric_power
from .._base.types import Array
from .scalings import Links, apply, linked


class Tuning:
    # The mixture has parts at so many draws, and at the ends of so many climbs from the priors,
    # which find the peaks that no chain has visited.
    n_draws, n_climbs = 36, 12
    # More parts lie in the tails, where a chain would otherwise wait long for a better candidate.
    n_outliers = 12
    # A climb need only come near its peak, so it ends at this gain in log-density.
    rough_gain = 0.05
    # These cost about as much as six gradients.
    n_candidates = 16
    # Tails this heavy keep a value far from every part from having an enormous weight.
    freedom = 5
    # No part is more than a few times as wide as a prior, whose curvature is about 1.
    least_curvature = 0.1
    # A group that moves in this share of so many trials needs no help from NUTS.
    often, n_trials = 0.6, 24


class GroupDensities(Protocol):
    """Each group's log-density in z. The shapes are (batch, shared) and (batch, groups, own)."""

    def __call__(
        self, phi: Array, z: Array, order: int, *, whole: bool = False
    ) -> tuple[Array, Array, Array]:
        """The values, with gradients from `order` 1, and from 2 curvatures in z, or in (φ, z)."""

    def modes(self, phi: Array, z: Array, tol: float) -> tuple[Array, Array]:
        """The peaks that are reached from z, and their values."""


@dataclass(frozen=True)
class Redraw:
    """A `Move` of points u, which hold φ and then every z, that changes only the z.

    `centres` has shape (groups, parts, own). `roots` holds a root of each part's scale matrix,
    `whiteners` that root's inverse, and `log_heights` the inverse's log-determinant.
    """

    densities: GroupDensities
    links: Links
    centres: Array
    roots: Array
    whiteners: Array
    log_heights: Array

    @classmethod
    def fit(
        cls, densities: GroupDensities, links: Links, phi: Array, z: Array, rng: np.random.Generator
    ) -> Redraw:
        """Shape the mixture from some draws of (φ, z)."""
        centre, _, scale = linked(links, phi)
        seen = centre + scale.times(z)
        chosen = rng.integers(len(phi), size=Tuning.n_climbs + Tuning.n_draws + Tuning.n_outliers)
        phi, climbing = phi[chosen], slice(Tuning.n_climbs)
        typical = seen[chosen[: Tuning.n_climbs + Tuning.n_draws]]
        centre, _, scale = linked(links, phi)
        z = scale.solve(_with_outliers(typical, seen) - centre)
        starts = rng.standard_normal(z[climbing].shape)
        z[climbing] = densities.modes(phi[climbing], starts, Tuning.rough_gain)[0]
        centres = (centre + scale.times(z)).swapaxes(0, 1)
        # A root is taken in z, where the priors have put all the coordinates in similar units.
        in_z = symmetric_power(densities(phi, z, 2)[2], -0.5, Tuning.least_curvature)
        columns = [scale.times(column).swapaxes(0, 1) for column in np.moveaxis(in_z, -1, 0)]
        whiteners = np.linalg.inv(roots := np.stack(columns, axis=-1))
        return cls(densities, links, centres, roots, whiteners, np.linalg.slogdet(whiteners)[1])

    def __call__(self, u: Array, rng: np.random.Generator) -> Array:
        (n_groups, _, size), count = self.centres.shape, 1 + Tuning.n_candidates
        phi, z = np.split(u, [u.shape[1] - n_groups * size], axis=1)
        each_phi = phi.repeat(count, axis=0)
        centre, _, scale = linked(self.links, each_phi)
        with np.errstate(all="ignore"):
            # Each chain has `count` options, of which the first is to stay.
            options = scale.solve(self._candidates(len(each_phi), rng) - centre)
            options[::count] = z.reshape(len(u), n_groups, size)
            heights = self.densities(each_phi, options, 0)[0]
            log_weights = heights - self._log_density(centre + scale.times(options))
        log_weights[np.isnan(log_weights)] = -np.inf
        # The largest after Gumbel's noise is a draw in proportion to the weights.
        noisy = (log_weights + rng.gumbel(size=log_weights.shape)).reshape(len(u), count, n_groups)
        picks = noisy.argmax(axis=1) + count * np.arange(len(u))[:, None]
        return np.hstack([phi, options[picks, np.arange(n_groups)].reshape(len(u), -1)])

    def mixed_axes(self, u: Array, rng: np.random.Generator) -> list[int]:
        """The axes of the groups that often move when this is tried on some of the draws `u`."""
        n_groups, _, size = self.centres.shape
        count, tried = u.shape[1] - n_groups * size, u[rng.integers(len(u), size=Tuning.n_trials)]
        rates = (self(tried, rng) != tried)[:, count::size].mean(axis=0)
        axes = count + np.flatnonzero((rates >= Tuning.often).repeat(size))
        # NUTS needs something to move.
        return axes.tolist()[size if len(axes) == u.shape[1] else 0 :]

    def _candidates(self, count: int, rng: np.random.Generator) -> Array:
        """Seen values from the mixture, of shape (count, groups, own)."""
        n_groups, n_parts, size = self.centres.shape
        parts = np.arange(n_groups), rng.integers(n_parts, size=(count, n_groups))
        widths = np.sqrt(Tuning.freedom / rng.chisquare(Tuning.freedom, (count, n_groups, 1)))
        steps = widths * rng.standard_normal((count, n_groups, size))
        return self.centres[parts] + apply(self.roots[parts], steps)

    def _log_density(self, seen: Array) -> Array:
        """The mixture's log-density up to a constant, of shape (batch, groups)."""
        power, found = (Tuning.freedom + seen.shape[2]) / 2, np.empty(seen.shape[:2])
        for group, values in enumerate(seen.transpose(1, 2, 0)):
            whitened = self.whiteners[group] @ (values - self.centres[group, :, :, None])
            squares = np.einsum("pib,pib->pb", whitened, whitened)
            logs = self.log_heights[group, :, None] - power * np.log1p(squares / Tuning.freedom)
            top = logs.max(axis=0)
            found[:, group] = top + np.log(np.exp(logs - top).sum(axis=0))
        return found


def _with_outliers(chosen: Array, seen: Array) -> Array:
    """Add to the `chosen` draws, one at a time, each group's draw that is furthest from them."""
    spread, groups = seen.std(axis=0) + 1e-300, np.arange(seen.shape[1])

    def distances(point: Array) -> Array:
        return (((seen - point) / spread) ** 2).sum(axis=2)

    points, nearest = list(chosen), reduce(np.minimum, map(distances, chosen))
    for _ in range(Tuning.n_outliers):
        points.append(seen[nearest.argmax(axis=0), groups])
        nearest = np.minimum(nearest, distances(points[-1]))
    return np.array(points)
