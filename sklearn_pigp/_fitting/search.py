"""What every fitting strategy is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from .._base.finding import Finding
from .._base.progress import Progress, no_progress
from .._base.types import Array
from .._inference.optimize import Mode
from .._problem.problem import Problem

AnyProblem = TypeVar("AnyProblem", bound=Problem)
# A problem with its open choices settled, its modes (highest first), and any doubts.
Outcome = tuple[AnyProblem, list[Mode], list[Finding]]


@dataclass(frozen=True)
class Search:
    """The optimiser's settings. `tick` is called at each evaluation on the full data.

    A `local` search climbs from the earlier modes that it is given, and from nowhere else.
    """

    with_prior: bool
    n_restarts: int | str
    seed: int
    parallel: dict[str, Any]
    tick: Progress = no_progress
    local: bool = False

    def quiet(self) -> "Search":
        """A copy that can be sent to another process."""
        return replace(self, tick=no_progress)

    def density(self, problem: Problem) -> Callable[..., tuple[Array, Array]]:
        density = problem.density(with_prior=self.with_prior)

        def counted(u: Array, gradient: bool = True) -> tuple[Array, Array]:
            self.tick()
            return density(u, gradient)

        return counted


def carried_over(modes: Sequence[Mode], source: Problem, target: Problem) -> list[Mode]:
    """The same parameter values as starts for a problem whose coordinates may differ."""
    theta = source.space.theta_at(np.array([mode.point for mode in modes]))
    theta = theta[:, [source.space.names.index(name) for name in target.space.names]]
    return [Mode(point, -np.inf) for point in target.space.coordinates(theta)]
