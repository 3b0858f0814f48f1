"""The mode of a posterior, and the Gaussian about it."""

import numpy as np

from .._base.types import Array
from .._inference.laplace import Gaussian, laplace
from .._inference.log_density import LogDensity
from .._inference.optimize import climb, polish
from .._problem.problem import Parametric


def approximate(problem: Parametric, start: Array) -> Gaussian:
    density = problem.density()
    mode = top_of(problem, density, start)
    passes = 2 if problem.rough_root(mode) is None else 1
    return laplace(density, mode, steps=steps_at(problem, mode), passes=passes)


def top_of(problem: Parametric, density: LogDensity, start: Array) -> Array:
    if (root := problem.rough_root(start)) is None:
        return polish(density, start).point
    return climb(density, start, root=root, tolerance=0.003, max_steps=30).point


def steps_at(problem: Parametric, point: Array) -> Array:
    """Columns along which to difference the gradient."""
    root = problem.rough_root(point)
    return 1e-4 * np.eye(len(point)) if root is None else root / 5
