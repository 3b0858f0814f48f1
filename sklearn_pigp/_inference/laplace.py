"""The Gaussian that matches a density's curvature at its mode."""

from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .log_density import LogDensity

# Priors have widths near 1 in these coordinates, so no direction should be much wider than this.
_WIDEST = 3.0


@dataclass(frozen=True)
class Gaussian:
    """mean + root @ w for standard normal w. `proper` is false if the curvature was too flat."""

    mean: Array
    root: Array
    proper: bool = True

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        return self.mean + rng.standard_normal((*shape, len(self.mean))) @ self.root.T


def curvature(density: LogDensity, point: Array, steps: Array) -> Array:
    """−stepsᵀ H steps, by central differences of the gradient along each column of `steps`."""
    gradients = density(np.vstack([point + steps.T, point - steps.T]))[1]
    matrix = -np.subtract(*np.split(gradients, 2)) @ steps / 2
    return (matrix + matrix.T) / 2


def laplace(
    density: LogDensity, mode: Array, *, passes: int = 2, steps: Array | None = None
) -> Gaussian:
    """Each pass after the first steps by a tenth of the widths found so far, to outgrow noise."""
    root, proper = np.eye(len(mode)), True
    steps = 1e-4 * root if steps is None else steps
    for _ in range(passes if len(mode) else 0):
        inverse = np.linalg.inv(steps)
        precisions, axes = np.linalg.eigh(inverse.T @ curvature(density, mode, steps) @ inverse)
        proper = bool(precisions.min() > 0.1 / _WIDEST**2)
        root = (axes / np.sqrt(np.maximum(np.abs(precisions), _WIDEST**-2))) @ axes.T
        steps = root / 10
    return Gaussian(mode, root, proper)
