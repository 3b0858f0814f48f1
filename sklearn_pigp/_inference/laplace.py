"""Laplace's approximation: the Gaussian that matches a density's curvature at its mode.

The curvature comes from finite differences of the gradient. For the approximation, see Tierney and
Kadane (1986), "Accurate Approximations for Posterior Moments and Marginal Densities".
"""

from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .log_density import LogDensity


class Tuning:
    # Priors have widths near 1 in these coordinates, so no direction should be much wider. One
    # with under this share of the precision at that width is flat, and has no true peak.
    widest, flat_share = 3.0, 0.1
    # The first step must fit inside any peak. Later ones divide the width, to outgrow noise.
    first_step, steps_per_width = 1e-4, 10


@dataclass(frozen=True)
class Gaussian:
    """The distribution of mean + root @ w, for standard normal w.

    `proper` is false if the density was flat or curved upwards in some direction, so that the width
    in that direction is only a guess.
    """

    mean: Array
    root: Array
    proper: bool = True

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Return independent draws, of shape (*shape, dimension)."""
        return self.mean + rng.standard_normal((*shape, len(self.mean))) @ self.root.T


def curvature(density: LogDensity, point: Array, steps: Array) -> Array:
    """Return −stepsᵀ H steps for the Hessian H, by central differences of the gradient.

    Each column of `steps` is one step.
    """
    gradients = density(np.vstack([point + steps.T, point - steps.T]))[1]
    matrix = -np.subtract(*np.split(gradients, 2)) @ steps / 2
    return (matrix + matrix.T) / 2


def laplace(
    density: LogDensity, mode: Array, *, passes: int = 2, steps: Array | None = None
) -> Gaussian:
    """Approximate a density by a Gaussian at its `mode`.

    The first pass differences along the columns of `steps`, which by default are tiny. Each later
    pass scales its steps to the widths found so far, so that rounding noise matters less.
    """
    root, proper = np.eye(len(mode)), True
    steps = Tuning.first_step * root if steps is None else steps
    for _ in range(passes if len(mode) else 0):
        inverse = np.linalg.inv(steps)
        precisions, axes = np.linalg.eigh(inverse.T @ curvature(density, mode, steps) @ inverse)
        proper = bool(precisions.min() > Tuning.flat_share / Tuning.widest**2)
        root = (axes / np.sqrt(np.maximum(np.abs(precisions), Tuning.widest**-2))) @ axes.T
        steps = root / Tuning.steps_per_width
    return Gaussian(mode, root, proper)
