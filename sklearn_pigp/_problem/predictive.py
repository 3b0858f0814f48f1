"""Prediction: what estimators, posteriors and displays may ask of a problem in order to predict."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Self

from .._base.types import Array
from .._data.readings import Readings
from .._data.timeline import Timeline
from .conditional import Conditional
from .uncertainty import Uncertainty


class Predictive(ABC):
    """Predictions at given parameters, under new signals or after further readings.

    A `root` is a matrix R for which R Rᵀ is the covariance of a point estimate.
    """

    @abstractmethod
    def conditionals(
        self, theta: Array, n_joint: int = 0, root: Array | None = None
    ) -> Iterable[Conditional]:
        """Split `theta` into conditionals, each small enough for a joint query of `n_joint`.

        With a `root`, their spreads include that uncertainty of the parameters.
        """

    @abstractmethod
    def uncertainty_about(self, mode: Array) -> Callable[[Array], Uncertainty]:
        """A function that gives the uncertainty at the mode, or there with other noise levels."""

    @abstractmethod
    def spread_by_run(self, point: Array, root: Array) -> tuple[Array, Array]:
        """Each run's own `theta` at a point, and a root of its covariance.

        `root` is that of the shared coordinates. The results have the shapes (runs, names) and
        (runs, names, columns). The first columns stand for those of `root`, and any others are
        independent between runs. With groups, a last run stands for any new group.
        """

    @abstractmethod
    def along(self, timeline: Timeline, *, scored: bool = False, wary: bool = False) -> Self:
        """The problem with the new groups and signals of a table's rows.

        If it is `wary`, it warns where they rewrite part of what was fitted. `scored` says that the
        rows are about to be compared with readings.
        """

    @abstractmethod
    def as_new_run(self) -> Self:
        """Another experiment on the same system, with no signals and no readings yet."""

    @abstractmethod
    def with_readings(self, readings: Readings) -> Self:
        """The problem with further readings to condition on."""

    @abstractmethod
    def updated_draws(self, theta: Array, before: Self, runs: Array) -> Array:
        """Update draws from the problem `before`, to which this one adds readings of `runs`."""

    def completed(self, theta: Array) -> Array:
        """Extend the fitted problem's parameter vectors with values for any new groups."""
        return theta

    def check_points(self, points: Array, runs: Array) -> None:  # noqa: B027
        """Warn of, or refuse, points at which predictions cannot be trusted."""
