"""What the integrated and the Gaussian-process methods each lend to the search of their groups."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from ..._base.finding import Finding
from ..._base.types import Array
from ..._fitting.search import Outcome, Search
from ..._fitting.wide_priors import across_decades
from ..._groups.group_search import AnyRuns, Likelihood, Strategy
from ..._ode.accuracy import tightened
from ..._ode.ode_problem import ODEProblem
from ..._ode.ode_search import fit_ode, smoothed_stages
from ..._parameters.settled import Settled
from ..gp_problem import GPProblem
from ..linearisation import Rounds, first_expansion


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


INTEGRATED = Strategy(
    partial(across_decades, solve=fit_ode),
    _with_settled,
    _ode_stages,
    tightened,
    nearby=ODEProblem.cut_off,
)


def collocated(alone: Callable[[GPProblem, Search], Outcome[GPProblem]]) -> Strategy[GPProblem]:
    finish = partial(_linearised_again, Rounds())
    return Strategy(alone, _like_scouts, lambda problem: [], finish, _if_unanimous)


def _if_unanimous(doubts: list[list[Finding]]) -> list[Finding]:
    """All groups get the finest of the scouts' grids, which is in doubt if it served none."""
    return doubts[0] if all(doubts) else []


def _like_scouts(problem: GPProblem, scouts: Sequence[GPProblem]) -> GPProblem:
    """The warp of most of them, the finest of their grids, and a first ū under their kernel."""
    warp = max((scout.warp for scout in scouts), key=[scout.warp for scout in scouts].count)
    scouts = [scout for scout in scouts if scout.warp == warp]
    finest = max(scouts, key=lambda scout: sum(map(len, scout.constraints)))
    problem = replace(_with_settled(problem, scouts), warp=warp, grid=finest.grid)
    if not finest.expansions:
        return problem
    theta = finest.expansions[0][-1]["theta"]
    return problem.about(first_expansion(run, theta) for run in problem.each_run())


def _linearised_again(
    rounds: Rounds, problem: GPProblem, theta: Array
) -> tuple[GPProblem, list[Finding]]:
    if not problem.system.expanded:
        return problem, []
    if rounds.is_over:
        return problem, rounds.findings(problem)
    return rounds.advanced(problem, theta[0]), []
