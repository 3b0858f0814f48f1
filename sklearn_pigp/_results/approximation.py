"""Laplace's approximation to the posterior of the shared parameters.

This is the Gaussian with the same mode and curvature (Tierney and Kadane, 1986). With groups the
gradient is only rough, and the posterior offers a `rough_root` by which to scale the steps.
"""

import numpy as np

from .._base.types import Array
from .._inference.laplace import Gaussian, laplace
from .._inference.optimize import climb, polish
from .._problem.fittable import SharedPosterior


class Tuning:
    # A rough gradient cannot place a mode more finely than this gain, so its climb is kept short.
    gain, max_steps = 0.003, 30
    # An exact gradient is differenced over a tiny step. A rough one needs a fair part of a
    # standard deviation, or its errors would swamp the difference.
    step, steps_per_width = 1e-4, 5


def approximate(shared: SharedPosterior, start: Array) -> Gaussian:
    """Climb from `start` to the nearest mode, and return the Gaussian there."""
    mode = find_mode(shared, start)
    root = shared.rough_root(mode)
    return laplace(shared.density, mode, steps=_steps(mode, root), passes=2 if root is None else 1)


def find_mode(shared: SharedPosterior, start: Array) -> Array:
    """The coordinates of the mode that a climb from `start` reaches."""
    if (root := shared.rough_root(start)) is None:
        return polish(shared.density, start).point
    top = climb(shared.density, start, root=root, tolerance=Tuning.gain, max_steps=Tuning.max_steps)
    return top.point


def steps_at(shared: SharedPosterior, point: Array) -> Array:
    """Steps, as columns, over which to difference the gradient to get the curvature."""
    return _steps(point, shared.rough_root(point))


def _steps(point: Array, root: Array | None) -> Array:
    return Tuning.step * np.eye(len(point)) if root is None else root / Tuning.steps_per_width
