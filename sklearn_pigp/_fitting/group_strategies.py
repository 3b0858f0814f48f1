"""What the integrated and the Gaussian-process methods each lend to the search of their groups."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.finding import Finding
from .._base.types import Array
from .._parameters.settled import Settled
from .._problems.gp import GPProblem
from .._problems.ode import ODEProblem
from .group_search import AnyRuns, Likelihood, Strategy
from .ode_accuracy import tightened
from .ode_search import fit_ode, smoothed_stages
from .strategy import Outcome, Search
from .wide_priors import across_decades


def _with_settled(problem: AnyRuns, scouts: Sequence[AnyRuns]) -> AnyRuns:
    """The middle one of the priors and magnitudes that the scouts settled."""
    priors = {
        n: sorted((s.space.priors[n] for s in scouts), key=lambda p: p._magnitude())
        for n in scouts[0].settled.priors
    }
    sizes: dict[str, list[float]] = {}
    for name, size in (item for scout in scouts for item in scout.settled.magnitudes.items()):
        sizes[name] = sorted([*sizes.get(name, []), size])
    middles = (
        {name: each[len(each) // 2] for name, each in found.items()} for found in (priors, sizes)
    )
    return replace(problem, settled=Settled(*middles))  # type: ignore[arg-type]


def _ode_stages(problem: ODEProblem) -> list[Likelihood]:
    return [
        partial(stage.by_run, scouting=scouting) for stage, scouting in smoothed_stages(problem)
    ]


INTEGRATED = Strategy(partial(across_decades, solve=fit_ode), _with_settled, _ode_stages, tightened)


def collocated(alone: Callable[[GPProblem, Search], Outcome[GPProblem]]) -> Strategy[GPProblem]:
    return Strategy(alone, _with_finest_grid, lambda problem: [], _checked_grid)


def _with_finest_grid(problem: GPProblem, scouts: Sequence[GPProblem]) -> GPProblem:
    problem = _with_settled(problem, scouts)
    if problem.grid is None:
        return problem
    counts = np.max([scout.grid.counts for scout in scouts if scout.grid], axis=0)
    return replace(problem, grid=replace(problem.grid, counts=tuple(map(int, counts))))


def _checked_grid(problem: GPProblem, theta: Array) -> tuple[GPProblem, list[Finding]]:
    return problem, problem.doubts_of_run_draws(theta)
