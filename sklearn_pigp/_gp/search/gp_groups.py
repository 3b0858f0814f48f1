"""What a physics-informed process lends to the search of its groups."""

from collections.abc import Callable, Sequence
from functools import partial

from ..._base.finding import Finding
from ..._base.types import Array
from ..._fitting.search import Outcome, Search
from ..._groups.group_search import GroupStrategy, with_scouts_priors
from ..gp_problem import GPProblem
from ..linearisation import Rounds, first_expansion


def group_strategy(
    alone: Callable[[GPProblem, Search], Outcome[GPProblem]],
) -> GroupStrategy[GPProblem]:
    """For one search: it counts that search's rounds of linearisation."""
    finish = partial(_linearised_again, Rounds())
    return GroupStrategy(alone, _like_scouts, finish=finish, heeded=_if_unanimous)


def _if_unanimous(doubts: list[list[Finding]]) -> list[Finding]:
    """All groups get the finest of the scouts' grids, which is in doubt if it served none."""
    return doubts[0] if all(doubts) else []


def _like_scouts(problem: GPProblem, scouts: Sequence[GPProblem]) -> GPProblem:
    """The warp of most of them, the finest of their grids, and a first ū under their kernel."""
    warps = [scout.spec.warp for scout in scouts]
    warp = max(warps, key=warps.count)
    scouts = [scout for scout in scouts if scout.spec.warp == warp]
    finest = max(scouts, key=lambda scout: sum(map(len, scout.constraints)))
    problem = with_scouts_priors(problem, scouts).respecified(warp=warp).on_grid(finest.grid)
    if not finest.expansions:
        return problem
    theta = finest.expansions[0][-1]["theta"]
    return problem.about(first_expansion(run, theta) for run in problem.each_run)


def _linearised_again(
    rounds: Rounds, problem: GPProblem, theta: Array
) -> tuple[GPProblem, list[Finding]]:
    if not problem.system.expanded:
        return problem, []
    if rounds.is_over:
        return problem, rounds.findings(problem)
    return rounds.advanced(problem, theta[0]), []
