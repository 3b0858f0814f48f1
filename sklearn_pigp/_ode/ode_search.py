"""Find the best mode of an initial-value problem from its priors alone.

A wrong frequency drifts out of phase with the readings, which riddles the likelihood with false
peaks. Two routes smooth those away, and then give the smoothing up by stages: nudging the states
towards their readings, and fitting a span of time that grows. A third route climbs directly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.resources import evaluating
from .._base.types import Array
from .._data.readings import Readings
from .._fitting.multistart import candidates_for, contenders, multistart, screened
from .._fitting.search import Outcome, Search, carried_over
from .._groups.group_search import ByRun
from .._inference.optimize import Mode, climb, polish, ranked
from .._inference.scoring import Curved, ascend, covariance_root
from .._results.residual_checks import is_patterned
from .._results.rivals import HOPELESS
from .integrator import FAILURES
from .ode_problem import UNEASED, Easing, ODEProblem

_STARTS, _MAX_ROUNDS = 8, 5
_GAINS, _SPANS = (0.6, 0.25, 0.08, 0.02), (1 / 16, 1 / 8, 1 / 4, 1 / 2)
# Readings of each output that the search starts with, and how many of them fall in a radian.
_PILOT_ROWS, _ROWS_PER_RADIAN, _GROWTH = 300, 2.0, 5
# About what one stage of a route takes, for estimates of the time left.
_EVALUATIONS_PER_STAGE = 15
_ROUGH = Easing(slack=30.0, max_steps=3000)

# A problem, and how its likelihood is eased.
Eased = tuple[ODEProblem, Easing]


def fit_ode(problem: ODEProblem, earlier: Sequence[Mode], search: Search) -> Outcome[ODEProblem]:
    plain = _without_processes(problem)
    with evaluating(problem.size):
        if not plain.space.learned:
            modes = ranked([climb(plain.density(), np.zeros(0))])
        elif search.local:
            modes = carried_over(earlier, problem, plain)
        else:
            modes = _explore(plain, search)
        if not modes:
            raise ValueError(_why_undefined(plain))
        modes = _finish(plain, modes, search)
        if plain is not problem:
            modes = _with_processes(problem, plain, modes, search)
    return problem, modes, []


def _explore(problem: ODEProblem, search: Search) -> list[Mode]:
    """Try more starts for as long as the best fit leaves a pattern in its residuals."""
    pilot, *longer = (problem.on_sample(sample) for sample in _growing_samples(problem))
    automatic, modes, patience = search.n_restarts == "auto", list[Mode](), 2
    count = _STARTS if automatic else int(search.n_restarts) + 1
    for number in range(_MAX_ROUNDS if automatic else 1):
        n_starts = count * (1 + (number > 0))
        candidates = candidates_for(pilot.space, n_starts, search.seed + number)
        # Should every start need more steps than a search would like to spend, it spends them.
        rough = _ROUGH if modes or not number else Easing(slack=_ROUGH.slack)
        best = modes[0].value if modes else -np.inf
        routes = list(_routes(pilot, rough))
        expected = _EVALUATIONS_PER_STAGE * sum(map(len, routes))
        search.tick.stage(f"round {number + 1} of the search", expected)
        for route in routes:
            starts = screened(candidates, _curved(route[0], search)(candidates, 0)[0], n_starts)
            modes = ranked([*modes, *_follow(route, starts, search)])
        patience -= bool(modes) and modes[0].value < best + 1
        if modes and (not patience or not leaves_pattern(pilot, modes[0])):
            break
    for stage in longer:
        search.tick.stage(f"the climb on {len(stage.readings):,} readings", _EVALUATIONS_PER_STAGE)
        modes = _follow([(stage, Easing(slack=_ROUGH.slack))], [*_contenders(modes, 4)], search)
    return modes


def eased_likelihoods(problem: ODEProblem) -> list[ByRun]:
    """One route from a smooth likelihood on few readings to nearly the true one."""
    pilot, *longer = (problem.on_sample(sample) for sample in _growing_samples(problem))
    route = next(_routes(pilot, _ROUGH)) + [
        (each, Easing(slack=_ROUGH.slack)) for each in longer[:-1]
    ]
    return [partial(each.by_run, easing=easing) for each, easing in route]


def _routes(pilot: ODEProblem, rough: Easing) -> Iterator[list[Eased]]:
    readings, last = pilot.readings, (pilot, rough)
    if any(pilot.model.flow.state_behind(int(i)) is not None for i in np.unique(readings.outputs)):
        yield [*((pilot, replace(rough, gain=gain)) for gain in _GAINS), last]
    elapsed = readings.points[:, 0] - pilot.starts[readings.runs]
    early = [readings[elapsed <= np.quantile(elapsed, share)] for share in _SPANS]
    early = [part for part in early if len(part) >= len(pilot.space.learned)]
    if early:
        yield [*((pilot.on_sample(part), rough) for part in early), last]
    yield [last]


def _follow(route: list[Eased], starts: Sequence[Array | Mode], search: Search) -> list[Mode]:
    """The first stage has far to go and the last must arrive, so those get more steps."""

    def stage(number: int, modes: Sequence[Mode]) -> list[Mode]:
        is_last, points = number == len(route) - 1, np.array([mode.point for mode in modes])
        density, steps = _curved(route[number], search), 40 if is_last or not number else 15
        return ascend(density, points, tolerance=0.01 if is_last else 0.2, max_steps=steps)

    return multistart(starts, [partial(stage, number) for number in range(len(route))])


def _finish(problem: ODEProblem, modes: list[Mode], search: Search) -> list[Mode]:
    """Climb to the very top, at the user's own tolerance, with or without the priors."""
    search.tick.stage("the last climb", _EVALUATIONS_PER_STAGE)
    curved = _curved((problem, UNEASED), search, with_prior=search.with_prior)
    modes = ranked(ascend(curved, _contenders(modes, 4), tolerance=1e-6, max_steps=40))
    if not modes:
        raise ValueError(_why_undefined(problem))
    if not modes[0].converged:
        root = covariance_root(curved, modes[0].point)
        modes[0] = polish(search.density(problem), modes[0].point, root)
    return modes


def _with_processes(
    problem: ODEProblem, plain: ODEProblem, modes: list[Mode], search: Search
) -> list[Mode]:
    """Let the discrepancies and biases take up part of the residuals, at several length scales."""
    space, density, starts = problem.space, search.density(problem), []
    search.tick.stage("the fit of the added processes", 8 * _EVALUATIONS_PER_STAGE)
    shares = np.full((3, len(space.learned)), 0.5)
    shares[1:, space.with_role("length_scale")] = [[0.05], [0.9]]
    bases = space.theta_at(space.starts(shares))
    for rank, values in enumerate(plain.space.theta_at(_contenders(modes, 2))):
        for theta in bases[: 1 if rank or problem.size > 1000 else None].copy():
            theta[[space.names.index(name) for name in plain.space.names]] = values
            starts.append(space.coordinates(theta))

    def root_at(mode: Mode) -> Array:
        return covariance_root(problem.curved(), mode.point, 4.0)

    found = multistart(
        starts, [lambda modes: [climb(density, m.point, root=root_at(m)) for m in modes]]
    )
    if not found:
        raise ValueError(_why_undefined(plain))
    return ranked([polish(density, found[0].point, root_at(found[0])), *found[1:]])


def _without_processes(problem: ODEProblem) -> ODEProblem:
    if not problem.model.formulas:
        return problem
    return problem.respecified(settings=replace(problem.spec.settings, discrepancy=None, bias=None))


def _curved(stage: Eased, search: Search, *, with_prior: bool = True) -> Curved:
    return search.tick.counting(stage[0].curved(with_prior=with_prior, easing=stage[1]))


def _contenders(modes: list[Mode], count: int) -> Array:
    """Eased likelihoods and samples rank modes only roughly, so lower ones than usual stay in."""
    return np.array([mode.point for mode in contenders(modes, count, 3 * HOPELESS)])


def leaves_pattern(problem: ODEProblem, mode: Mode) -> bool:
    left_out = problem.leave_one_out(problem.space.theta_at(mode.point[None]))
    return any(is_patterned(problem, each) for each in left_out)


def _growing_samples(problem: ODEProblem) -> Iterator[Readings]:
    """Thinned no further than the readings' pace allows, and so perhaps only their beginning."""
    readings = problem.residuals.readings
    series = readings.runs * len(problem.layout.outputs) + readings.outputs
    order = np.argsort(series, kind="stable")
    counts = np.bincount(series)
    place = np.empty(len(readings), dtype=int)
    place[order] = np.arange(len(readings)) - np.repeat(np.cumsum(counts) - counts, counts)
    needed = (
        _ROWS_PER_RADIAN * problem.spec.hints.rate * (problem.ends - problem.starts)[readings.runs]
    )
    budget = _PILOT_ROWS
    while budget * 2 < counts.max():
        stride = np.maximum(counts[series] // np.maximum(needed, budget), 1)
        yield readings[(place % stride == 0) & (place < 1.5 * budget * stride)]
        budget *= _GROWTH
    yield readings


def _why_undefined(problem: ODEProblem) -> str:
    theta = problem.space.central_theta()
    curves = problem.curves(np.repeat(theta[:, None], len(problem.starts), axis=1), False)
    opening = "No start was found at which the readings are possible. At the priors' centre"
    if curves.outcomes.any():
        return (
            f"{opening} the solution {FAILURES[curves.outcomes.max()]}. Check the equations' signs "
            "and units, the initial state, and that the priors cover values at which a solution "
            "exists up to the last reading."
        )
    readings = problem.residuals.readings
    logged = np.array([problem.model.is_logged(name) for name in problem.layout.outputs])
    wrong = ~np.isfinite(curves.values[0]) | (logged[readings.outputs] & (curves.values[0] <= 0))
    index = np.argmax(wrong)
    return (
        f"{opening} {problem.layout.outputs[readings.outputs[index]]!r} is "
        f"{curves.values[0, index]:g} in row {readings.rows[index]}, which its likelihood cannot "
        'produce a reading from. Drop that reading, or use the likelihood "combined".'
    )
