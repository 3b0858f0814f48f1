"""The settings that every method's search takes, and the form of its result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from .._base.finding import Finding
from .._base.progress import Progress, no_progress
from .._base.types import Array
from .._inference.log_density import LogDensity
from .._inference.optimize import Mode
from .._parameters.space import Space
from .._problem.fittable import Fittable
from .waterfall import Waterfall

# About what a climb takes, for estimates of the time left.
EVALUATIONS_PER_CLIMB = 25

_Solved = TypeVar("_Solved")
# A problem with its open choices settled, its modes (highest first), and any doubts.
Outcome = tuple[_Solved, list[Mode], list[Finding]]


@dataclass(frozen=True)
class Search:
    """The optimiser's settings.

    Attributes
    ----------
    with_prior
        Whether to maximise the posterior density rather than the likelihood.
    n_restarts, seed
        The number of starts besides the central guess, or "auto"; and the seed that places them.
    n_jobs, in_threads
        Restarts are shared among `n_jobs` processes, or threads if `in_threads`.
    tick
        Reports progress. It is called at each evaluation on the full data.
    local
        Whether to climb only from the earlier modes that the search is given.
    start
        Values by name that the user wants tried, besides the search's own.
    is_checked
        Whether to make the checks that cost a further fit.
    waterfall
        Gets the record of where the starts ended.
    """

    with_prior: bool
    n_restarts: int | str
    seed: int
    n_jobs: int | None = None
    in_threads: bool = False
    tick: Progress = no_progress
    local: bool = False
    start: Mapping[str, float] = field(default_factory=dict)
    is_checked: bool = True
    waterfall: Waterfall = field(default_factory=Waterfall)

    def quiet(self) -> "Search":
        """A copy that reports no progress, and so can be sent to another process."""
        return replace(self, tick=no_progress)

    def started(self, space: Space, points: Array) -> Array:
        """Some points of a space, with the values of `start` in place of their own."""
        theta = space.theta_at(points)
        for name in self.start.keys() & set(space.learned):
            theta[:, space.names.index(name)] = self.start[name]
        return space.coordinates(theta)

    def density(self, problem: Fittable) -> LogDensity:
        """The log-density to climb, which reports each of its evaluations to `tick`."""
        return self.tick.counting(problem.density(with_prior=self.with_prior))


def carried_over(modes: Sequence[Mode], source: Fittable, target: Fittable) -> list[Mode]:
    """Turn modes of `source` into starts for `target`, whose coordinates may differ."""
    theta = source.space.theta_at(np.array([mode.point for mode in modes]))
    theta = theta[:, [source.space.names.index(name) for name in target.space.names]]
    return [Mode(point, -np.inf) for point in target.space.coordinates(theta)]


def points_at(space: Space, starts: Sequence[Mapping[str, float]]) -> Array:
    """The coordinates of values by name. A parameter with none takes its central guess."""
    centre = np.zeros(len(space.learned))
    centre[: len(space.shared.learned)] = space.shared.central_point()
    guess = dict(zip(space.names, space.theta_at(centre[None])[0], strict=True))
    return space.coordinates(np.vstack([space.theta_of(guess | dict(each)) for each in starts]))
