"""Carry draws from one posterior to the posterior that has some further readings too."""

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._base.messages import warn
from .._base.types import Array
from .laplace import Gaussian
from .log_density import LogDensity

# Fresh proposals to each draw, and how much wider than Laplace's Gaussian they are spread.
_PROPOSALS, _WIDER = 4, 1.25
# A resample worth less than this share of its draws is too coarse for intervals.
_TOO_FEW = 0.1


def resampled(u: Array, before: LogDensity, after: LogDensity, laplace: Gaussian) -> Array:
    """Importance resampling, from whichever proposals leave more of their worth.

    The old draws `u` serve when the readings teach little, whatever the posterior's shape. When
    they teach much, draws from the `laplace` approximation of the new posterior do.
    """
    count, size = u.shape
    normal = special.ndtri(qmc.LatinHypercube(size, seed=0).random(_PROPOSALS * count))
    fresh = laplace.mean + _WIDER * normal @ laplace.root.T
    options = [
        (u, _weights(after(u, False)[0] - before(u, False)[0])),
        (fresh, _weights(after(fresh, False)[0] + (normal**2).sum(axis=1) / 2)),
    ]
    proposals, weights = min(options, key=lambda option: option[1] @ option[1])
    if (worth := 1 / (weights @ weights)) < _TOO_FEW * count:
        warn(
            f"The readings to condition on change the posterior so much that its {count} draws are "
            f"worth only {worth:.0f} afterwards. Fit again with all the readings."
        )
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
    return proposals[np.minimum(chosen, len(weights) - 1)]


def _weights(logs: Array) -> Array:
    return special.softmax(np.nan_to_num(logs, nan=-1e300, posinf=-1e300, neginf=-1e300))
