"""How the uncertainty of a point estimate's physical parameters moves a Gaussian process's mean."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .._inference.laplace import curvature, laplace
from .._parameters.density import Density
from .._parameters.space import ParameterSpace
from .._processes.rows import Rows
from .problem import Uncertainty

# In standard deviations: the steps over which a mean is differenced, and a gradient.
_MEAN_STEP, _GRADIENT_STEP = 0.01, 0.1


def uncertainty_about(density: Density, mode: Array) -> Callable[[Array], Uncertainty]:
    """Laplace's Gaussian at the mode, stretched as far as other noise levels flatten the density.

    Away from the mode the whole Hessian cannot be trusted, but its physical directions can.
    """
    space, centre = density.space, density.space.coordinates(mode)[0]
    whole = laplace(density, centre).root
    columns = whole @ _row_basis(whole[space.physical])
    steps, slopes = _GRADIENT_STEP * columns, space.joint.map(centre[None]).value_slope
    at_mode = curvature(density, centre, steps)

    def at(theta: Array) -> Uncertainty:
        stretch = np.eye(columns.shape[1])
        if (is_moved := theta != mode).any():
            change = curvature(density, space.coordinates(theta)[0], steps) - at_mode
            sizes, axes = np.linalg.eigh(stretch + change / _GRADIENT_STEP**2)
            # No width changes by more than the noise does.
            ratios = [1.0, *(mode[is_moved] / theta[is_moved]) ** 2]
            stretch = axes / np.sqrt(np.clip(sizes, min(ratios), max(ratios)))
        root = space.copies.T * slopes @ columns @ stretch
        return Uncertainty(root, float(np.linalg.slogdet(stretch)[1]))

    return at


def physical_part(space: ParameterSpace, root: Array) -> Array:
    """The columns of a root that move the physical parameters, with the others following them."""
    rows = root[[space.names.index(space.learned[axis]) for axis in space.physical]]
    return root @ _row_basis(rows)


def shifted(theta: Array, root: Array) -> Array:
    """The parameter vectors at which means are differenced: all steps up, then all steps down."""
    return theta + _MEAN_STEP * np.vstack([root.T, -root.T])


@dataclass(frozen=True)
class MeanShifts:
    """`means` gives the process's mean under each of the `shifted` parameter vectors."""

    means: Sequence[Callable[[Rows], Array]] = ()

    def __call__(self, rows: Rows) -> Array:
        """Shape (rows, columns): the move for one standard deviation along each column."""
        found = np.vstack([np.zeros((0, len(rows))), *(mean(rows) for mean in self.means)])
        return np.subtract(*np.split(found, 2)).T / (2 * _MEAN_STEP)


def _row_basis(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.linalg.svd(rows / np.where(lengths > 0, lengths, 1), full_matrices=False)[2].T
