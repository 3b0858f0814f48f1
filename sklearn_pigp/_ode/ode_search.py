"""Find the best mode of an initial-value problem from its priors alone.

A solution with the wrong frequency drifts in and out of phase with the readings, which fills the
likelihood with false peaks. So the search climbs from many starts along three *routes*. A route is
a series of ever less smoothed likelihoods, each climbed from the peaks of the one before:

1. The measured states are nudged towards their readings, less at each stage.
2. Only the earliest readings are fitted, over a span of time that grows at each stage.
3. The likelihood is climbed directly.

The climbs use the Levenberg–Marquardt method. A long record is searched on a sample of its
readings, the *pilot*. Discrepancies and biases are left out until the end, since they make each
evaluation dear.

Sources: Marquardt (1963), "An Algorithm for Least-Squares Estimation of Nonlinear Parameters". For
nudging, compare Abarbanel and others (2009), "Dynamical State and Parameter Estimation".
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.resources import evaluating
from .._base.types import Array
from .._data.readings import Readings
from .._fitting.multistart import candidates_for, contenders, multistart, screened
from .._fitting.rounds import FIRST_STARTS, MOST_ROUNDS, Rounds
from .._fitting.search import Outcome, Search, carried_over
from .._groups.group_search import ByRun
from .._inference.optimize import Mode, climb, polish, ranked
from .._inference.scoring import Curved, ascend, covariance_root
from .._operators.functions import jumps_with
from .._results.residual_checks import is_patterned
from .._results.rivals import HOPELESS
from .climbs import Climb
from .integrator import FAILURES, REMEDIES
from .legs import FAR
from .ode_problem import UNEASED, Easing, ODEProblem


class Tuning:
    # The weight of priors that should only keep a climb off their bounds.
    faint_prior = 0.03
    # Spans grow gradually enough for each stage to start near its own peak.
    spans = 1 / 16, 1 / 8, 1 / 4, 1 / 2
    # The search starts on about so many readings of each output, since it needs many evaluations,
    # and refines on this factor more at a time. Fewer in a radian could hide an oscillation.
    pilot_rows, growth, rows_per_radian = 300, 5, 2.0
    # A sample saves too little unless the record is this many times longer. Strides are whole
    # numbers, so a sample may exceed its budget by the second factor before its end is cut off.
    least_saving, overshoot = 2, 1.5
    # Telling peaks apart needs little accuracy, and a start that needs many steps is seldom good.
    loose, rough = Easing(slack=30.0), Easing(slack=30.0, max_steps=3000)
    # Steps of a climb. A route's first stage has far to go and its last must arrive; those between
    # only follow a peak that moves a little.
    long_climb, short_climb = 40, 15
    # Many parameters make long, curved valleys, which take more steps.
    steps_per_parameter = 8
    # The gain in log-density at which a climb ends: coarse within a route, fine enough to rank the
    # modes at its end, and negligible for the estimates themselves.
    stage_tolerance, route_tolerance, final_tolerance = 0.2, 0.01, 1e-6
    # A climb that stalls on a rough likelihood is at the top if within so many times its roughness.
    rough_tops = 30
    # Eased likelihoods and samples rank modes only roughly, so more and lower ones stay in.
    n_contenders, within = 4, 3 * HOPELESS
    # Two thresholds with priors two decades wide may both be reached at one candidate in fifty.
    more_candidates = 8
    # A discrepancy may explain fine or broad structure, so besides the median its length scale
    # starts at these quantiles, unless its matrices exceed this order and climbs are dear.
    length_quantiles, dear_size = (0.05, 0.9), 1000


# About what one stage of a route takes, for estimates of the time left.
_EVALUATIONS_PER_STAGE = 15
# Multiples of this spread evenly between 0 and 1, and never repeat.
_GOLDEN = (5**0.5 - 1) / 2

# A problem, and how its likelihood is eased.
Eased = tuple[ODEProblem, Easing]


def fit_ode(problem: ODEProblem, earlier: Sequence[Mode], search: Search) -> Outcome[ODEProblem]:
    """Find the modes of one run, highest first. A local search only refines the `earlier` ones."""
    plain = _without_processes(problem)
    with evaluating(problem.size):
        if not plain.space.learned:
            modes = ranked([climb(plain.density(), np.zeros(0))])
        elif search.local:
            modes = carried_over(earlier, problem, plain)
        else:
            modes = _explore(plain, search)
        if search.start and not search.local and plain.space.learned:
            given = ranked(_from_start(plain, search))
            # A fit that only the user's own values lead to is no surprise.
            if given and (not modes or _is_as_good(plain, given[0], modes[0])):
                search.waterfall.is_wary = False
            modes = ranked([*modes, *given])
        if not modes:
            raise ValueError(_why_undefined(plain))
        modes = _finish(plain, modes, search)
        if plain is not problem:
            modes = _with_processes(problem, plain, modes, search)
    return problem, modes, []


def _explore(problem: ODEProblem, search: Search) -> list[Mode]:
    """Search the pilot in rounds, and then refine the best modes on ever more readings.

    With automatic restarts, more rounds follow while the best fit leaves a pattern in its
    residuals, or while too few starts have found it.
    """
    pilot, *longer = map(problem.on_sample, _growing_samples(problem))
    work = len(problem.model.flow.states) * len(problem.starts) * len(problem.space.learned)
    modes, rounds = list[Mode](), Rounds(search.n_restarts, len(problem.space.shown), work)
    for number, n_starts in enumerate(rounds.sizes):
        # Should every start need more steps than a search would like to spend, it spends them.
        rough = Tuning.rough if modes or not number else Tuning.loose
        modes = ranked([*modes, *_round(pilot, n_starts, rough, search, number)])
        search.waterfall.record(modes, is_wary=True)
        rounds.note(search.waterfall)
        if rounds.is_sure and (rounds.is_spent or not leaves_pattern(pilot, modes[0])):
            break
        if not modes and rounds.is_spent:
            break
    for stage in longer:
        search.tick.stage(f"the climb on {len(stage.readings):,} readings", _EVALUATIONS_PER_STAGE)
        modes = _follow([(stage, Tuning.loose)], [*_contenders(modes)], search)
    return modes


def _round(pilot: ODEProblem, count: int, rough: Easing, search: Search, number: int) -> list[Mode]:
    """Climb from `count` new starts along every route.

    Priors pull all starts towards their centres, and so into the same few basins. So they count for
    little in every other round, and in all if the likelihood alone is to decide.
    """
    candidates = candidates_for(pilot.space, count, search.seed + number)[bool(number) :]
    routes, modes = list(_routes(pilot, rough)), []
    weight = 1.0 if search.with_prior and not number % 2 else Tuning.faint_prior
    expected = _EVALUATIONS_PER_STAGE * sum(map(len, routes))
    search.tick.stage(f"round {number + 1} of the search", expected)
    for route in routes:
        starts = screened(candidates, _curved(route[0], search)(candidates, 0)[0], count)
        if number:
            starts += _with_thresholds_in_play(route[0], count, search, number)
        modes += _follow(route, starts, search, weight)
    if weight == 1 or not (modes := ranked(modes)):
        return modes
    # Only the fits that may turn out best are climbed again; the rest are just measured.
    weight, close = float(search.with_prior), contenders(modes, len(modes), Tuning.within)
    ends = _follow([(pilot, rough)], close, search, weight)
    far = partial(Climb(pilot, rough, weight, Tuning.route_tolerance, 0), tick=search.tick)
    return [*ends, *multistart(modes[len(close) :], [far])]


def _with_thresholds_in_play(stage: Eased, count: int, search: Search, number: int) -> list[Array]:
    """Starts at which the parameters that decide when things jump all have an effect.

    A threshold that is never reached has no slope, so no climb can bring it into play, and most of
    its prior may be like that. So many more candidates than usual are tried.
    """
    space, watched = stage[0].space, stage[0].model.flow.watched
    deciding = {space.source.get(name) for each in watched for name in jumps_with(each)}
    if not (is_deciding := np.isin(space.learned, [*filter(None, deciding)])).any():
        return []
    seed = search.seed + MOST_ROUNDS + number
    candidates = candidates_for(space, Tuning.more_candidates * count, seed)
    heights, slopes, *_ = _curved(stage, search, with_prior=False)(candidates, 1)
    n_in_play = np.isfinite(heights) * np.count_nonzero(slopes[:, is_deciding], axis=1)
    is_best = n_in_play == n_in_play.max()
    return screened(candidates[is_best], heights[is_best], count)


def _is_as_good(problem: ODEProblem, mode: Mode, other: Mode) -> bool:
    ours, theirs = problem.density()(np.array([mode.point, other.point]), False)[0]
    return bool(ours > theirs - 1)


def _from_start(problem: ODEProblem, search: Search) -> list[Mode]:
    """Climb from the user's values along every route. Other parameters take several guesses."""
    space = problem.space
    points = search.started(space, candidates_for(space, FIRST_STARTS, search.seed))
    heights = _curved((problem, Tuning.loose), search)(points, 0)[0]
    starts = screened(points, heights, Tuning.n_contenders)
    return [
        mode for route in _routes(problem, Tuning.loose) for mode in _follow(route, starts, search)
    ]


def eased_likelihoods(problem: ODEProblem) -> list[ByRun]:
    """The likelihoods through which a fit of groups climbs, from the smoothest to nearly the true.

    They are the first route that applies to the pilot, and then any larger samples short of the
    whole record.
    """
    pilot, *longer = map(problem.on_sample, _growing_samples(problem))
    route = next(_routes(pilot, Tuning.rough)) + [(each, Tuning.loose) for each in longer[:-1]]
    return [partial(each.by_run, easing=easing) for each, easing in route]


def _routes(pilot: ODEProblem, rough: Easing) -> Iterator[list[Eased]]:
    """Yield the routes that apply."""
    readings, last = pilot.readings, (pilot, rough)
    if nudged := pilot.eased():
        yield [*((pilot, replace(rough, gain=each.easing.gain)) for each in nudged), last]
    elapsed = np.clip(readings.points[:, 0] - pilot.starts[readings.runs], -FAR, FAR)
    early = [readings[elapsed <= np.quantile(elapsed, share)] for share in Tuning.spans]
    early = [part for part in early if len(part) >= len(pilot.space.learned)]
    if early and pilot.may_drift_out_of_phase:
        yield [*((pilot.on_sample(part), rough) for part in early), last]
    yield [last]


def _follow(
    route: list[Eased], starts: Sequence[Array | Mode], search: Search, prior_weight: float = 1.0
) -> list[Mode]:
    """Climb from the starts through each stage of a route, and return the modes at its end."""
    stages = []
    for number, (problem, easing) in enumerate(route):
        is_last = number == len(route) - 1
        steps = _long_climb(problem) if is_last or not number else Tuning.short_climb
        tolerance = Tuning.route_tolerance if is_last else Tuning.stage_tolerance
        stage = Climb(problem, easing, prior_weight, tolerance, steps)
        stages.append(partial(stage, tick=search.tick))
    return multistart(starts, stages)


def _long_climb(problem: ODEProblem) -> int:
    return max(Tuning.long_climb, Tuning.steps_per_parameter * len(problem.space.shown))


def _finish(problem: ODEProblem, modes: list[Mode], search: Search) -> list[Mode]:
    """Climb the best modes to the very top, at the problem's own tolerance.

    The priors count only if the search asks for them. If the highest climb does not converge,
    `polish` completes it.
    """
    search.tick.stage("the last climb", _EVALUATIONS_PER_STAGE)
    curved = _curved((problem, UNEASED), search, with_prior=search.with_prior)
    starts, steps = _contenders(modes), _long_climb(problem)
    tolerance = max(Tuning.final_tolerance, problem.roughness)
    modes = ranked(ascend(curved, starts, tolerance=tolerance, max_steps=steps))
    if not modes:
        raise ValueError(_why_undefined(problem))
    if problem.roughness and not modes[0].converged:
        near = Tuning.rough_tops * problem.roughness
        (modes[0],) = ascend(curved, modes[0].point[None], tolerance=near, max_steps=1)
    if not modes[0].converged:
        root = covariance_root(curved, modes[0].point)
        modes[0] = polish(search.density(problem), modes[0].point, root)
    return modes


def _with_processes(
    problem: ODEProblem, plain: ODEProblem, modes: list[Mode], search: Search
) -> list[Mode]:
    """Fit the whole problem from the modes of the `plain` one, which has no discrepancy or bias.

    The best mode is tried with several length scales, and the runner-up with one.
    """
    space, density, starts = problem.space, search.density(problem), []
    search.tick.stage("the fit of the added processes", 8 * _EVALUATIONS_PER_STAGE)
    shares = np.full((3, len(space.learned)), 0.5)
    shares[1:, space.with_role("length_scale")] = np.array(Tuning.length_quantiles)[:, None]
    bases = space.theta_at(space.starts(shares))
    for rank, values in enumerate(plain.space.theta_at(_contenders(modes, 2))):
        for theta in bases[: 1 if rank or problem.size > Tuning.dear_size else None].copy():
            theta[[space.names.index(name) for name in plain.space.names]] = values
            starts.append(space.coordinates(theta))
    if not search.start.keys() <= set(plain.space.names):
        starts += [*search.started(space, np.array(starts[:1]))]
    found = ranked([climb(density, start, root=problem.climbing_root(start)) for start in starts])
    if not found:
        raise ValueError(_why_undefined(plain))
    best = found[0].point
    return ranked([polish(density, best, problem.climbing_root(best)), *found[1:]])


def _without_processes(problem: ODEProblem) -> ODEProblem:
    if not problem.model.formulas:
        return problem
    return problem.respecified(settings=replace(problem.spec.settings, discrepancy=None, bias=None))


def _curved(stage: Eased, search: Search, *, with_prior: bool = True) -> Curved:
    """The density of one stage, with its evaluations counted for the display of progress."""
    return search.tick.counting(stage[0].curved(with_prior=with_prior, easing=stage[1]))


def _contenders(modes: list[Mode], count: int = Tuning.n_contenders) -> Array:
    """The points of the first few modes that might yet turn out to be the highest."""
    return np.array([mode.point for mode in contenders(modes, count, Tuning.within)])


def leaves_pattern(problem: ODEProblem, mode: Mode) -> bool:
    """Whether the residuals of any output show a pattern, which suggests a false peak."""
    left_out = problem.leave_one_out(problem.space.theta_at(mode.point[None]))
    return any(is_patterned(problem, each) for each in left_out)


def _growing_samples(problem: ODEProblem) -> Iterator[Readings]:
    """Yield ever larger samples of the readings, and finally all of them.

    Each run's readings of each output are thinned evenly, but never so far as to hide the changes
    that they show. If that leaves too many, the sample holds only the earliest.
    """
    readings = problem.residuals.readings
    series = readings.runs * len(problem.layout.outputs) + readings.outputs
    order = np.argsort(series, kind="stable")
    counts = np.bincount(series)
    place = np.empty(len(readings), dtype=int)
    place[order] = np.arange(len(readings)) - np.repeat(np.cumsum(counts) - counts, counts)
    durations = (problem.ends - problem.starts)[readings.runs]
    needed = Tuning.rows_per_radian * problem.spec.hints.rate * durations
    budget = Tuning.pilot_rows
    while budget * Tuning.least_saving < counts.max():
        stride = np.maximum(counts[series] // np.maximum(needed, budget), 1)
        # Sensors at several places take turns, so an even stride could see only one of them.
        turns = place // stride * _GOLDEN % 1 * (readings.points.shape[1] > 1)
        is_taken = place % stride == np.floor(turns * stride)
        yield readings[is_taken & (place < Tuning.overshoot * budget * stride)]
        budget *= Tuning.growth
    yield readings


def _why_undefined(problem: ODEProblem) -> str:
    """The error message for a search that found no start with a finite likelihood."""
    theta = problem.space.central_theta()
    curves = problem.curves(np.repeat(theta[:, None], len(problem.starts), axis=1), False)
    opening = "No start was found at which the readings are possible. At the priors' centre"
    if (outcome := curves.outcomes.max()) in REMEDIES:
        return f"{opening} the solution {FAILURES[outcome]}. {REMEDIES[outcome]}"
    if curves.outcomes.any():
        return (
            f"{opening} the solution {FAILURES[curves.outcomes.max()]}. Check the equations' signs "
            "and units, the initial state, and that the priors cover values at which a solution "
            "exists up to the last reading."
        )
    if fault := problem.residuals.scatter_fault(curves):
        return f"{opening}: {fault}"
    readings = problem.residuals.readings
    logged = np.array([problem.model.is_logged(name) for name in problem.layout.outputs])
    wrong = ~np.isfinite(curves.values[0]) | (
        logged[readings.outputs] & (readings.marks <= 0) & (curves.values[0] <= 0)
    )
    index = np.argmax(wrong)
    return (
        f"{opening} {problem.layout.outputs[readings.outputs[index]]!r} is "
        f"{curves.values[0, index]:g} in row {readings.rows[index]}, which its likelihood cannot "
        'produce a reading from. Drop that reading, or use the likelihood "combined".'
    )
