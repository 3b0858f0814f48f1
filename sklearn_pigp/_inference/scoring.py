"""Climb from many starts at once, by Levenberg–Marquardt steps on Fisher's information.

Each step is Newton's, with the information in place of minus the Hessian (Fisher scoring), and with
a damping added to its diagonal. The damping falls when a step gains about what the quadratic model
predicted, and rises when it does not. See Marquardt (1963), "An Algorithm for Least-Squares
Estimation of Nonlinear Parameters".
"""

from collections.abc import Callable

import numpy as np

from .._base.matrices import diagonals, inverse_root
from .._base.types import Array
from .optimize import Mode

# Values, gradients and, for an order of 2, positive matrices that stand for minus the Hessians.
Curved = Callable[[Array, int], tuple[Array, Array, Array]]
# The same three, for some points and the numbers of the starts that they belong to.
CurvedByRow = Callable[[Array, Array], tuple[Array, Array, Array]]


class Tuning:
    # Priors have widths near 1 in these coordinates, so a longer step would leap across one.
    longest_step = 1.5
    # The first damping is a prior's curvature plus this share of the largest, to start cautiously.
    first_damping = 1e-4
    # Added to each curvature in the test of convergence, so that a flat direction can pass it.
    least_curvature = 1e-2
    # A start whose damped step promises less than this share of the tolerance is stuck.
    stuck_share = 1e-4
    # The share of its promised gain that makes a step good or fair. The damping's factor after a
    # good, fair, poor or failed step lets steps grow while the quadratic model holds.
    good_gain, fair_gain, damping_factors = 0.6, 0.2, (0.15, 0.7, 2.0, 8.0)
    # The least damping after a success and after a failure, so that it can recover in a few steps.
    least_damping = 1e-3, 1.0


def ascend(density: Curved, starts: Array, *, tolerance: float, max_steps: int) -> list[Mode]:
    """Climb one density from each row of `starts`, and return where each climb ended."""
    ends = ascend_rows(lambda u, _: density(u, 2), starts, tolerance=tolerance, max_steps=max_steps)
    return [Mode(u, float(value), bool(done)) for u, value, done in zip(*ends, strict=True)]


def ascend_rows(
    density: CurvedByRow, starts: Array, *, tolerance: float, max_steps: int
) -> tuple[Array, Array, Array]:
    """Climb from each start until a full Gauss–Newton step would gain less than `tolerance`.

    The density is told which starts its points belong to, so each start may climb a different
    function. Returns the points, their values, and whether each climb converged.
    """
    u = starts.copy()
    values, gradients, curvatures = density(u, np.arange(len(u)))
    damping = 1 + Tuning.first_damping * diagonals(curvatures).max(axis=1, initial=0)
    active, converged = values > -np.inf, np.zeros(len(u), dtype=bool)
    for _ in range(max_steps):
        if not len(rows := np.flatnonzero(active)):
            break
        sizes, axes = np.linalg.eigh(curvatures[rows])
        sizes, slopes = np.maximum(sizes, 0), (gradients[rows, None] @ axes)[:, 0]
        converged[rows] = (slopes**2 / (sizes + Tuning.least_curvature)).sum(axis=1) < 2 * tolerance
        along = slopes / (sizes + damping[rows, None])
        steps = (axes @ along[:, :, None])[:, :, 0]
        lengths = np.abs(steps).max(axis=1, initial=0, keepdims=True)
        shrink = np.minimum(1, Tuning.longest_step / (lengths + 1e-300))
        expected = (shrink * along * (slopes - shrink * along * sizes / 2)).sum(axis=1)
        active[rows] = going = ~converged[rows] & (expected > Tuning.stuck_share * tolerance)
        if not going.any():
            break
        rows, trial = rows[going], (u[rows] + shrink * steps)[going]
        found = density(trial, rows)
        ratio = (found[0] - values[rows]) / expected[going]
        grades = [ratio > Tuning.good_gain, ratio > Tuning.fair_gain, ratio > 0]
        damping[rows] *= np.select(grades, Tuning.damping_factors[:-1], Tuning.damping_factors[-1])
        damping[rows] = np.maximum(damping[rows], np.where(ratio > 0, *Tuning.least_damping))
        for kept, new in zip((u, values, gradients, curvatures), (trial, *found), strict=True):
            kept[rows[ratio > 0]] = new[ratio > 0]
    return u, values, converged


def covariance_root(density: Curved, point: Array, floor: float = 0.1) -> Array:
    """A root of the inverse curvature, with no direction wider than 1 / √floor."""
    return inverse_root(density(point[None], 2)[2][0], floor)
