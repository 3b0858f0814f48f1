"""Levenberg–Marquardt steps on Fisher's information, for many starts at once."""

from collections.abc import Callable

import numpy as np

from .._base.matrices import diagonals, inverse_root
from .._base.types import Array
from .optimize import Mode

# Values, gradients and, for an order of 2, positive matrices that stand for minus the Hessians.
Curved = Callable[[Array, int], tuple[Array, Array, Array]]

# Priors have widths near 1 in these coordinates.
_LONGEST_STEP = 1.5


def ascend(density: Curved, starts: Array, *, tolerance: float, max_steps: int) -> list[Mode]:
    found = ascend_rows(
        lambda u, rows: density(u, 2), starts, tolerance=tolerance, max_steps=max_steps
    )
    return [Mode(u, float(value), bool(done)) for u, value, done in zip(*found, strict=True)]


def ascend_rows(
    density: Callable[[Array, Array], tuple[Array, Array, Array]],
    starts: Array,
    *,
    tolerance: float,
    max_steps: int,
) -> tuple[Array, Array, Array]:
    """Each start climbs until a full Gauss–Newton step would gain less than `tolerance`.

    The density is told which starts its points belong to. Returns the points, their values, and
    whether each got there.
    """
    u = starts.copy()
    values, gradients, curvatures = density(u, np.arange(len(u)))
    damping = 1 + 1e-4 * diagonals(curvatures).max(axis=1, initial=0)
    active, converged = values > -np.inf, np.zeros(len(u), dtype=bool)
    for _ in range(max_steps):
        if not len(rows := np.flatnonzero(active)):
            break
        sizes, axes = np.linalg.eigh(curvatures[rows])
        sizes, slopes = np.maximum(sizes, 0), (gradients[rows, None] @ axes)[:, 0]
        converged[rows] = (slopes**2 / (sizes + 1e-2)).sum(axis=1) < 2 * tolerance
        along = slopes / (sizes + damping[rows, None])
        steps = (axes @ along[:, :, None])[:, :, 0]
        shrink = np.minimum(1, _LONGEST_STEP / (np.abs(steps).max(axis=1, initial=0) + 1e-300))[
            :, None
        ]
        expected = (shrink * along * (slopes - shrink * along * sizes / 2)).sum(axis=1)
        active[rows] = going = ~converged[rows] & (expected > 1e-4 * tolerance)
        if not going.any():
            break
        rows, trial = rows[going], (u[rows] + shrink * steps)[going]
        found = density(trial, rows)
        ratio = (found[0] - values[rows]) / expected[going]
        damping[rows] *= np.select([ratio > 0.6, ratio > 0.2, ratio > 0], [0.15, 0.7, 2.0], 8.0)
        damping[rows] = np.maximum(damping[rows], np.where(ratio > 0, 1e-3, 1.0))
        for kept, new in zip((u, values, gradients, curvatures), (trial, *found), strict=True):
            kept[rows[ratio > 0]] = new[ratio > 0]
    return u, values, converged


def covariance_root(density: Curved, point: Array, floor: float = 0.1) -> Array:
    """A root of the inverse curvature, with no direction wider than 1 / √floor."""
    return inverse_root(density(point[None], 2)[2][0], floor)
