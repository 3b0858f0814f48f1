"""The search from many starts, on which each method builds its own search.

A density may have several modes (local maxima), and an optimiser climbs to only one. So candidate
starts are spread over the priors by a Latin hypercube, a random design that covers each parameter's
range evenly. One evaluation each screens them. The chosen ones are climbed along a route of one or
more stages, and the distinct modes come back highest first.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from scipy.stats import qmc

from .._base.resources import evaluating
from .._base.types import Array
from .._inference.log_density import LogDensity
from .._inference.optimize import Mode, climb, climb_off_edges, follow, polish, ranked
from .._parameters.space import ParameterSpace
from .._problem.problem import Problem
from .._problem.runs import AnyRuns, RunsProblem
from .._results.rivals import HOPELESS
from .search import EVALUATIONS_PER_CLIMB, Outcome, Search
from .waterfall import as_start, descended

# One stage of a route: it climbs from each of some modes, and says where it got to.
Stage = Callable[[Sequence[Mode]], Sequence[Mode]]
# Starts in basins that the modes found so far have missed.
Missed = Callable[[LogDensity, list[Mode]], list[Array]]


class Tuning:
    # Screening a candidate costs one evaluation, and climbing from it dozens.
    candidates_per_start = 8
    # The priors' outermost tails hold values too extreme to evaluate.
    tail_share = 0.005
    # Stages are only roughly in agreement, so each passes on most of its modes, and at least a few.
    surviving_share, fewest_survivors = 2 / 3, 4
    # Beyond these, modes are too low to be worth another climb.
    n_contenders = 3
    # Automatic restarts for matrices up to each order. Dearer evaluations get fewer.
    restarts_by_size = (150, 6), (500, 4), (np.inf, 2)
    # A search that has the modes of a coarser problem needs this many times fewer.
    warm_saving = 3
    # The gains at which a climb ends: on an easier form, which only has to lead to the right basin;
    # and at last, where a mode is to be ranked.
    stage_gain, last_gain = 0.5, 3e-3
    # Readings of each output that lead to a far mode as well as all of a long record would.
    pilot_rows = 600


def multistart(starts: Sequence[Array | Mode], route: Sequence[Stage]) -> list[Mode]:
    """Climb from the starts through each stage of a route. Return the modes, highest first.

    Only the better modes of one stage go on to the next.
    """
    climbing = [each if isinstance(each, Mode) else as_start(each) for each in starts]
    modes: list[Mode] = []
    for stage in route:
        modes = ranked(descended(stage(climbing), climbing)) if climbing else []
        count = max(int(Tuning.surviving_share * len(climbing)), Tuning.fewest_survivors)
        climbing = modes[:count]
    return modes


def spread_shares(size: int, count: int, seed: int, tail: float = Tuning.tail_share) -> Array:
    """Prior probabilities for `ParameterSpace.starts`, of shape (1 + count, size).

    The first row is the centre. The rest are a Latin hypercube that omits a `tail` at each end.
    """
    shares = qmc.LatinHypercube(size, seed=seed).random(count)
    return np.vstack([np.full(size, 0.5), tail + (1 - 2 * tail) * shares])


def candidates_for(space: ParameterSpace, n_starts: int, seed: int) -> Array:
    """The central guess, followed by enough points over the priors to choose `n_starts` from."""
    count = Tuning.candidates_per_start * n_starts
    return space.starts(spread_shares(len(space.learned), count, seed))


def screened(candidates: Array, heights: Array, count: int) -> list[Array]:
    """Choose up to `count` starts from candidates whose log-densities are `heights`.

    The first candidate leads, and the highest take half the places. The rest are taken in their
    given order, for variety. A candidate whose density is zero is never chosen.
    """
    highest = np.argsort(-heights, kind="stable")[: count // 2]
    order = [i for i in dict.fromkeys([0, *highest, *range(len(heights))]) if heights[i] > -np.inf]
    return list(candidates[order[:count]])


def contenders(
    modes: Sequence[Mode], count: int = Tuning.n_contenders, within: float = HOPELESS
) -> list[Mode]:
    """Those of the first `count` modes whose log-density is `within` so much of the best.

    A small change in the problem could make any of them the highest.
    """
    return [mode for mode in modes[:count] if not mode.value < modes[0].value - within]


def explore(
    problem: RunsProblem, search: Search, earlier: Sequence[Mode] = (), missed: Missed | None = None
) -> list[Mode]:
    """Climb by L-BFGS from many starts, and from any `earlier` modes of a similar problem.

    L-BFGS is the quasi-Newton optimiser of Byrd and others (1995). Of several modes, only the
    highest is polished to full precision. A `local` search only follows the earlier modes.

    If the number of restarts is automatic, `missed` may propose further starts once the first modes
    are known. The result is empty if the likelihood could be computed nowhere.
    """
    space, density, earlier = problem.space, search.density(problem), earlier[: Tuning.n_contenders]
    is_automatic, n_restarts = search.n_restarts == "auto", _n_restarts(problem, search, earlier)
    with evaluating(problem.size):
        if not space.learned:
            return ranked([climb(density, np.zeros(0))])
        if search.local:
            search.tick.stage("a refinement", EVALUATIONS_PER_CLIMB * len(earlier))
            return ranked([follow(density, mode) for mode in earlier])
        n_climbs = n_restarts + 2 + len(earlier) + 2 * is_automatic
        search.tick.stage("the search from many starts", EVALUATIONS_PER_CLIMB * n_climbs)
        candidates = candidates_for(space, n_restarts, search.seed)
        if search.start:
            candidates[:1] = search.started(space, candidates[:1])
        if not (n_restarts or earlier or is_automatic):
            # With nothing to rank, a pause would only lose the curvature learnt on the way.
            ends = descended(
                [climb_off_edges(density, candidates[0], polish)], [as_start(candidates[0])]
            )
            search.waterfall.record(ranked(ends))
            return ranked(ends)
        # The central guess is climbed whatever its height, so it takes no other's place.
        heights = density(candidates[1:], False)[0] if n_restarts else np.zeros(0)
        starts = screened(candidates, np.append(np.finfo(float).min, heights), 1 + n_restarts)
        route = [partial(_climb_all, problem, search)]
        modes = multistart([*earlier, *starts], route)
        if is_automatic and missed and modes:
            modes = ranked([*modes, *multistart(missed(density, modes), route)])
        search.waterfall.record(modes)
        return ranked([*(polish(density, mode.point) for mode in modes[:1]), *modes[1:]])


def fit_from_priors(problem: AnyRuns, search: Search) -> Outcome[AnyRuns]:
    """The whole search for a method that has only parameters to find, and no grid or the like."""
    if not (modes := explore(problem, search)):
        raise ValueError(
            "The likelihood could not be computed at any starting point. Keep the priors to values "
            "at which the model is finite."
        )
    return problem, modes, []


def climb_from(problem: Problem, points: Array, *, is_far: bool) -> Mode:
    """Find a mode from the highest of some starts.

    If it `is_far`, it is also sought through any easier forms, and on a sample of a long record.
    """
    pilot, counts = problem, np.bincount(problem.readings.runs)
    if is_far and counts.max() > 2 * Tuning.pilot_rows:
        pilot = problem.on_sample(problem.readings.sample(Tuning.pilot_rows * len(counts)))
    easier, ends = pilot.eased() if is_far else [], []
    with evaluating(problem.size):
        for route in ([pilot], [*easier, pilot])[: 1 + bool(easier)]:
            point = highest(route[0], points)
            for stage in route[:-1]:
                point = stage.refit(point, with_prior=True, tolerance=Tuning.stage_gain).point
            ends.append(pilot.refit(point, with_prior=True, tolerance=Tuning.last_gain))
        if pilot is problem:
            return max(ends, key=lambda mode: mode.value)
        point = highest(problem, np.vstack([points, *(end.point for end in ends)]))
        return problem.refit(point, with_prior=True, tolerance=Tuning.last_gain)


def highest(problem: Problem, points: Array) -> Array:
    """The one of some points at which the density is highest."""
    return points[problem.density()(points, False)[0].argmax()]


def _n_restarts(problem: RunsProblem, search: Search, earlier: Sequence[Mode]) -> int:
    """The number of starts besides the central guess: the user's, or one to suit the cost."""
    if search.n_restarts != "auto":
        return int(search.n_restarts)
    count = next(count for size, count in Tuning.restarts_by_size if problem.size <= size)
    return count // Tuning.warm_saving if earlier else count


def _climb_all(problem: RunsProblem, search: Search, starts: Sequence[Mode]) -> list[Mode]:
    """Climb from every start, sharing the climbs among the search's jobs."""
    # Other processes cannot move this one's progress bar.
    density = (search if effective_n_jobs(search.n_jobs) == 1 else search.quiet()).density(problem)
    climbs = (delayed(climb_off_edges)(density, start.point) for start in starts)
    return list(Parallel(search.n_jobs, prefer="threads" if search.in_threads else None)(climbs))
