"""The density: what searches, samplers and the checks of parameters may ask of a problem.

`theta` always has shape (batch, names), and a point or `u` is in unconstrained coordinates.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._base.types import Array
from .._inference.laplace import Gaussian, Tuning, curvature
from .._inference.log_density import LogDensity
from .._inference.optimize import Mode
from .._inference.transport import Dense, Geometry
from .._parameters.density import Density
from .._parameters.space import ParameterSpace, Space
from ..priors import Prior


class Quadratic(NamedTuple):
    """The slope of a log-posterior at a point, and minus its Hessian or a stand-in for that."""

    gradient: Array
    curvature: Array


@dataclass(frozen=True)
class SharedPosterior:
    """The posterior of the parameters that all runs share, which are few enough to check whole.

    Without groups that is every parameter. With groups, each group's own values have been
    integrated out, and a subclass says how to bring them back.
    """

    density: Density

    @property
    def space(self) -> ParameterSpace:
        return self.density.space

    def rough_root(self, point: Array) -> Array | None:
        """A guess at a root of the covariance, if the gradient is too rough for tiny steps."""
        return None

    def geometry(self, gaussian: Gaussian) -> Geometry:
        """The shape of the whole posterior, given a Gaussian approximation of this part."""
        return Dense(gaussian)

    def stand_ins(self, theta: Array) -> list[tuple["SharedPosterior", Array]]:
        """Simpler posteriors, each with a start, that show what this one's priors may hide."""
        return []

    def integrated(self) -> "SharedPosterior":
        """The posterior with every value that is not shared integrated out, and none maximised."""
        return self

    def log_constant(self, point: Array) -> float:
        """What the `integrated` density lacks, near a point, to be likelihood times prior."""
        return -self.space.joint.log_mass()


class Fittable(ABC):
    """A log-density over named parameters, any of which can be fixed."""

    @property
    @abstractmethod
    def space(self) -> Space:
        """The parameters by name, with their priors and their coordinates."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The order of the matrix that an evaluation factorises, as a measure of its cost."""

    @abstractmethod
    def log_likelihood(self, theta: Array, gradient: bool = True) -> tuple[Array, Array]:
        """Values, and gradients in theta. The value is −inf where it cannot be computed."""

    @abstractmethod
    def density(self, *, with_prior: bool = True, n_evaluations: int = 0) -> LogDensity:
        """The log-posterior in coordinates, prepared as well as `n_evaluations` can repay."""

    @abstractmethod
    def shared(self, point: Array, *, with_prior: bool = True) -> SharedPosterior:
        """The posterior of the shared parameters near `point`. Their coordinates come first."""

    @abstractmethod
    def fixing(self, values: Mapping[str, float]) -> Self:
        """The same problem with some learned parameters held at values. Other priors stay."""

    @abstractmethod
    def with_priors(self, priors: Mapping[str, Prior]) -> Self:
        """The same problem with other priors for some shared parameters."""

    @abstractmethod
    def refit(self, point: Array, *, with_prior: bool, tolerance: float | None = None) -> Mode:
        """The mode nearest to `point`, to within about `tolerance` in log-density."""

    def quadratic(self, point: Array) -> Quadratic:
        """The shape of the shared parameters' posterior at a point, which need not be its mode."""
        density, step = self.density(), Tuning.first_step
        bend = curvature(density, point, step * np.eye(len(point))) / step**2
        return Quadratic(density(point[None])[1][0], bend)

    def eased(self) -> list[Self]:
        """Any forms of the problem that have fewer false peaks, the smoothest first."""
        return []
