"""The uncertainty of a point estimate, and how any method's predictions can carry it.

The estimate's covariance is that of Laplace's approximation. It reaches a prediction by the delta
method: the predicted mean is differenced along each column of the covariance's root, and the
squares of those moves add to its variance.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._inference.laplace import curvature, laplace
from .._parameters.density import Density
from .._parameters.space import ParameterSpace
from .conditional import Conditional
from .queries import Marginals, Query

# In standard deviations: the steps over which a mean is differenced, and a gradient. Each is short
# enough to be about linear, and long enough to outgrow rounding.
_MEAN_STEP, _GRADIENT_STEP = 0.01, 0.1

Conditionals = Iterable[Conditional]


class Uncertainty(NamedTuple):
    """A root of a point estimate's covariance, in the form that its problem's `conditionals` take.

    `log_volume` is the log of that root's determinant, up to a constant.
    """

    root: Array
    log_volume: float


def laplace_uncertainty(density: Density, mode: Array) -> Callable[[Array], Uncertainty]:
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


def linearised(
    given: Callable[[Array], Conditionals], space: ParameterSpace, theta: Array, root: Array | None
) -> Conditionals:
    """Return the Gaussian conditionals `given(theta)`, widened by the uncertainty in any `root`."""
    if root is None:
        return given(theta)
    means = [each.mean_alone() for each in given(differencing_points(space, theta, root))]
    return (_Linearised(each, means) for each in given(theta))


def differencing_points(space: ParameterSpace, theta: Array, root: Array) -> Array:
    """The parameter vectors at which means are differenced: all steps up, then all steps down.

    Only the directions that move physical parameters count, with the others following them.
    """
    rows = root[[space.names.index(space.learned[axis]) for axis in space.physical]]
    columns = (root @ _row_basis(rows)).T
    # Rows of `theta` differ only for a new group, whose own scatter dwarfs these steps.
    return np.median(theta, axis=0) + _MEAN_STEP * np.vstack([columns, -columns])


@dataclass(frozen=True)
class _Linearised(Conditional):
    """A conditional widened by the delta method. `means` predict at the differencing points."""

    plain: Conditional
    means: Sequence[Callable[[Query], Array]]

    @property
    def chunk_length(self) -> int:
        return self.plain.chunk_length

    def mean(self, query: Query) -> Array:
        return self.plain.mean(query)

    def marginals(self, query: Query) -> Marginals:
        each = self.plain.marginals(query)
        return Marginals(each.mean, each.variance + (self._moves(query) ** 2).sum(axis=1))

    def joint(self, query: Query) -> tuple[Array, Array]:
        (means, covariances), moves = self.plain.joint(query), self._moves(query)
        return means, covariances + moves @ moves.T

    def samples(self, query: Query, count: int, rng: np.random.Generator) -> Array:
        samples, moves = self.plain.samples(query, count, rng), self._moves(query)
        return samples + moves @ rng.standard_normal((moves.shape[1], count))

    def _moves(self, query: Query) -> Array:
        """Shape (query, columns): the move for one standard deviation along each column."""
        found = np.vstack([np.zeros((0, len(query))), *(mean(query) for mean in self.means)])
        return np.subtract(*np.split(found, 2)).T / (2 * _MEAN_STEP)


def _row_basis(rows: Array) -> Array:
    """Orthonormal columns whose span includes the rows, however much the rows' lengths differ."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.linalg.svd(rows / np.where(lengths > 0, lengths, 1), full_matrices=False)[2].T
