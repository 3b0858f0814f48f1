"""Choose a few draws that stand for many, so that predictions from them are cheap.

The choice starts from evenly spaced draws. Each in turn is then exchanged for whichever draw brings
the chosen ones' means and covariances closest to those of all the draws.
"""

import numpy as np

from .._base.types import Array

# Each chosen draw is reconsidered this often. Every pass costs the same, and gains less.
_EXCHANGE_PASSES = 4


def representative(draws: Array, count: int) -> Array:
    """The positions of `count` rows whose means and covariances are close to those of all rows.

    Evenly spaced draws would miss the spread by 1 / √(2 count). Unlike sigma points, these are
    real draws, so they stay on a curved ridge and in each mode.
    """
    varying = draws[:, np.ptp(draws, axis=0) > 0]
    if count >= len(draws) or not varying.size:
        return np.arange(min(count, len(draws)))
    z = _whitened(varying / varying.std(axis=0))

    # Sums of this kernel measure the squared error of the first two moments.
    def kernel(products: Array) -> Array:
        return 4 * products + products**2

    norms = (z**2).sum(axis=1)
    # Its mean over all draws is `norms`, since they are whitened.
    cost = kernel(norms) / 2 - count * norms
    chosen = list(np.arange(count) * len(z) // count)
    cost += kernel(z @ z[chosen].T).sum(axis=1)
    for _ in range(_EXCHANGE_PASSES * count):
        cost -= kernel(z @ z[chosen.pop(0)])
        free = cost.copy()
        free[chosen] = np.inf
        chosen.append(free.argmin())
        cost += kernel(z @ z[chosen[-1]])
    return np.sort(chosen)


def _whitened(draws: Array) -> Array:
    """Transform draws to zero mean and unit covariance, dropping directions that do not vary."""
    axes, sizes, _ = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)
    return axes[:, sizes > 1e-8 * sizes[0]] * np.sqrt(len(draws))
