"""Random numbers that leave NumPy's global state alone."""

from typing import Any

import numpy as np

from .types import Array


def generator(random_state: Any) -> np.random.Generator:
    """A NumPy generator for an estimator's `random_state`. A `RandomState` supplies a seed."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            "random_state must be None, a non-negative integer, a RandomState or a Generator, "
            f"not {random_state!r}."
        ) from None


def gaussian_samples(
    mean: Array, covariance: Array, outputs: Array, count: int, rng: np.random.Generator
) -> Array:
    """Draws of shape (rows, count) from a Gaussian whose covariance may be singular.

    `outputs` labels the output of each row. Each output is scaled by its largest standard deviation
    before the matrix is decomposed, so that a small output is not lost in the rounding of a large
    one.
    """
    normal, scale = rng.standard_normal((len(mean), count)), np.ones(len(outputs))
    for output in np.unique(outputs):
        scale[outputs == output] = np.sqrt(covariance.diagonal()[outputs == output].max()) or 1
    variances, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    root = scale[:, None] * (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    return mean[:, None] + root @ normal
