"""The mode of a posterior, and the Gaussian about it."""

import numpy as np

from .._base.types import Array
from .._inference.laplace import Gaussian, laplace
from .._inference.optimize import climb, polish
from .._problem.fittable import SharedPosterior


def approximate(shared: SharedPosterior, start: Array) -> Gaussian:
    mode = top_of(shared, start)
    root = shared.rough_root(mode)
    steps = _steps(mode, root)
    return laplace(shared.density, mode, steps=steps, passes=2 if root is None else 1)


def top_of(shared: SharedPosterior, start: Array) -> Array:
    if (root := shared.rough_root(start)) is None:
        return polish(shared.density, start).point
    return climb(shared.density, start, root=root, tolerance=0.003, max_steps=30).point


def steps_at(shared: SharedPosterior, point: Array) -> Array:
    """Columns along which to difference the gradient."""
    return _steps(point, shared.rough_root(point))


def _steps(point: Array, rough_root: Array | None) -> Array:
    return 1e-4 * np.eye(len(point)) if rough_root is None else rough_root / 5
