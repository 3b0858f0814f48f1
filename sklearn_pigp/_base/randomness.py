"""Random numbers that leave NumPy's global state alone."""

from typing import Any

import numpy as np

from .types import Array


def generator(random_state: Any) -> np.random.Generator:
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
    """Tolerates singular matrices, and outputs of very different sizes."""
    normal, scale = rng.standard_normal((len(mean), count)), np.ones(len(outputs))
    for output in np.unique(outputs):
        scale[outputs == output] = np.sqrt(covariance.diagonal()[outputs == output].max()) or 1
    variances, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    root = scale[:, None] * (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    return mean[:, None] + root @ normal
