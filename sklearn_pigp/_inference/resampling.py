"""Update a posterior's draws for further readings, without sampling again.

This is importance resampling. Each proposed point is weighted by the new density over the density
that proposed it, and points are then picked in proportion to their weights. The weights' effective
sample size, 1 / Σw², says how many independent draws the result is worth.
"""

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._base.messages import warn
from .._base.types import Array
from .laplace import Gaussian
from .log_density import LogDensity


class Tuning:
    # Fresh proposals outnumber the draws, since weighting wastes some. They are spread wider than
    # Laplace's Gaussian, to cover heavier tails.
    proposals_per_draw, widening = 4, 1.25
    # A resample worth less than this share of its draws is too coarse for intervals.
    least_worth = 0.1


def resampled(u: Array, before: LogDensity, after: LogDensity, laplace: Gaussian) -> Array:
    """Turn draws `u` from the density `before` into as many draws from the density `after`.

    Of two sets of proposals, the one with the larger effective sample size is used. The old draws
    serve when the readings teach little, whatever the posterior's shape. When they teach much,
    fresh draws from the `laplace` approximation of the new posterior do better.
    """
    count, size = u.shape
    normal = special.ndtri(
        qmc.LatinHypercube(size, seed=0).random(Tuning.proposals_per_draw * count)
    )
    fresh = laplace.mean + Tuning.widening * normal @ laplace.root.T
    options = [
        (u, _weights(after(u, False)[0] - before(u, False)[0])),
        (fresh, _weights(after(fresh, False)[0] + (normal**2).sum(axis=1) / 2)),
    ]
    proposals, weights = min(options, key=lambda option: option[1] @ option[1])
    if (worth := 1 / (weights @ weights)) < Tuning.least_worth * count:
        warn(
            f"The readings to condition on change the posterior so much that its {count} draws are "
            f"worth only {worth:.0f} afterwards. Fit again with all the readings."
        )
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
    return proposals[np.minimum(chosen, len(weights) - 1)]


def _weights(logs: Array) -> Array:
    """Normalise log-weights to weights that sum to 1. Logs that are not finite count as lowest."""
    return special.softmax(np.nan_to_num(logs, nan=-1e300, posinf=-1e300, neginf=-1e300))
