"""The steps that a physics-informed process contributes to the search over groups.

That search, in `_groups/group_search.py`, first fits a few groups alone, and calls them scouts.
Here the scouts' grids and warps are passed on to all the groups.
"""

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
    """The strategy for a search in which `alone` fits a single group.

    It counts the rounds of linearisation, so each search needs a fresh one.
    """
    finish = partial(_linearised_again, Rounds())
    return GroupStrategy(alone, _like_scouts, finish=finish, heeded=_if_unanimous)


def _if_unanimous(doubts: list[list[Finding]]) -> list[Finding]:
    """Keep the scouts' doubts only if all had some, since all groups get the finest grid."""
    return doubts[0] if all(doubts) else []


def _like_scouts(problem: GPProblem, scouts: Sequence[GPProblem]) -> GPProblem:
    """Give all groups the scouts' commonest warp, their finest grid, and a first linearisation."""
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
    """Do one more round of linearisation. Returning the same problem ends the search."""
    if not problem.system.expanded:
        return problem, []
    if rounds.is_over:
        return problem, rounds.findings(problem)
    return rounds.advanced(problem, theta[0]), []
