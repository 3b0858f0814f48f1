"""Where to start optimising a problem, and how hard to look."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs
from scipy.stats import qmc

from ..._base.types import Array
from ..._data.pace import stretches
from ..._data.readings import Readings
from ..._fitting.search import Outcome, Search
from ..._inference.laplace import laplace
from ..._inference.optimize import (
    Mode,
    climb,
    climb_all,
    climb_off_edges,
    follow,
    peaks_along,
    polish,
    promising,
    ranked,
)
from ..._results.rivals import HOPELESS
from ..faults import why_undefined
from ..gp_problem import GPProblem

# An exact problem with more rows than this is explored on a sample of about half as many.
MAX_EXPLORED_ROWS, MAX_FILTERED_ROWS = 800, 5000
_CANDIDATES_PER_RESTART = 8
# About what a climb takes, for estimates of the time left.
_EVALUATIONS_PER_START = 25

AnyGP = TypeVar("AnyGP", bound=GPProblem)
Fitter = Callable[[AnyGP, Sequence[Mode], Search], Outcome[AnyGP]]


def fit_exact(problem: AnyGP, earlier: Sequence[Mode], search: Search) -> Outcome[AnyGP]:
    """`earlier` modes come from the same problem on a coarser collocation grid."""
    n_readings = problem.size - sum(map(len, problem.constraints))
    limit = MAX_EXPLORED_ROWS
    if problem.is_filtered:
        n_readings, limit = len(problem.readings), MAX_FILTERED_ROWS
    if n_readings <= limit or search.local or not problem.space.learned:
        return problem, explore(problem, search, earlier), []
    pilot = problem.on_sample(pilot_sample(problem, problem.readings, limit // 2))
    modes = explore(pilot, search, earlier)
    # A sample may rank close modes wrongly, but not distant ones.
    starts = [mode.point for mode in modes[:3] if mode.value > modes[0].value - 10]
    with pilot.threads():
        roots = [laplace(pilot.density(), start, passes=1).root for start in starts]
    density, shrink = (
        search.density(problem),
        (
            len(pilot.readings) / len(problem.readings)
            if problem.is_filtered
            else pilot.size / problem.size
        )
        ** 0.4,
    )
    search.tick.stage("the climb on all the readings", _EVALUATIONS_PER_START * len(starts))
    with problem.threads():
        modes = [polish(density, s, shrink * root) for s, root in zip(starts, roots, strict=True)]
        if search.n_restarts == "auto":
            # Detail too fine for the sample shows only now.
            modes += [polish(density, s) for s in _missed_length_scales(problem, density, modes)]
    return problem, finish(problem, ranked(modes)), []


def pilot_sample(problem: GPProblem, readings: Readings, count: int) -> Readings:
    """Scattered readings would miss a long record's detail, so it is sampled in stretches."""
    if problem.detail is not None:
        return stretches(readings, problem.detail, count)
    return readings.sample(count // int(np.count_nonzero(problem.summary.count)))


def explore(problem: GPProblem, search: Search, earlier: Sequence[Mode] = ()) -> list[Mode]:
    """Climb from many starts, then look along each rugged parameter for peaks that they missed."""
    space, density = problem.space, search.density(problem)
    size, automatic = len(space.learned), search.n_restarts == "auto"
    n_restarts = (
        _automatic_restarts(problem, bool(earlier)) if automatic else int(search.n_restarts)
    )
    # Other processes cannot move this one's progress bar.
    alone = effective_n_jobs(search.parallel["n_jobs"]) == 1
    shared = density if alone else problem.density(with_prior=search.with_prior)
    with problem.threads():
        if not size:
            return finish(problem, ranked([climb(density, np.zeros(0))]))
        if search.local:
            search.tick.stage("a refinement", _EVALUATIONS_PER_START * min(len(earlier), 3))
            return finish(problem, ranked([follow(density, mode) for mode in earlier[:3]]))
        expected = _EVALUATIONS_PER_START * (n_restarts + 2 + len(earlier[:3]) + 2 * automatic)
        search.tick.stage("the search from many starts", expected)
        count = _CANDIDATES_PER_RESTART * n_restarts
        probabilities = qmc.LatinHypercube(size, seed=search.seed).random(count)
        candidates = space.starts(np.vstack([np.full(size, 0.5), 0.005 + 0.99 * probabilities]))
        starts = [mode.point for mode in earlier[:3]]
        starts += [candidates[0], *promising(density, candidates[1:], n_restarts)]
        if len(starts) == 1 and not automatic:
            # With nothing to rank, a pause would only lose the curvature learnt on the way.
            return finish(problem, ranked([climb_off_edges(density, starts[0], polish)]))
        modes = ranked(climb_all(shared, starts, **search.parallel))
        if automatic and modes:
            starts = _missed_peaks(problem, density, modes)
            starts += _missed_length_scales(problem, density, modes)
            modes = ranked([*modes, *climb_all(shared, starts, **search.parallel)])
        return finish(
            problem, ranked([*(polish(density, mode.point) for mode in modes[:1]), *modes[1:]])
        )


def contenders(modes: Sequence[Mode]) -> list[Mode]:
    """The modes that a small change in the problem could make the highest."""
    return [mode for mode in modes[:3] if not mode.value < modes[0].value - HOPELESS]


def finish(problem: GPProblem, modes: list[Mode]) -> list[Mode]:
    """Pass modes through; if there are none, explain why."""
    if not modes:
        raise ValueError(why_undefined(problem))
    return modes


def _automatic_restarts(problem: GPProblem, warm: bool) -> int:
    size = problem.size
    restarts = 6 if size <= 150 else 4 if size <= 500 else 2
    return restarts // 3 if warm else restarts


def _missed_peaks(
    problem: GPProblem, density: Callable[..., Any], modes: list[Mode]
) -> list[Array]:
    space = problem.space
    # A fast oscillation shows only under a short length scale, so look under those too.
    probabilities = np.full((2, len(space.learned)), 0.5)
    scales = [
        i for i, name in enumerate(space.learned) if space.by_name[name].role == "length_scale"
    ]
    probabilities[1, scales] = 0.05
    bases = [modes[0].point, *space.starts(probabilities)[: 1 + bool(scales)]]
    starts: list[Array] = []
    for axis in space.rugged:
        grid = space.joint.along(axis, _scan_values(problem, space.learned[axis]))
        seen = [int(np.searchsorted(grid, mode.point[axis])) for mode in modes]
        for base in bases:
            peaks = peaks_along(density, base, axis, grid, 3)
            # One peak means a smooth direction, which climbing has already followed.
            for peak in peaks[:2] if len(peaks) > 1 else []:
                cell = int(np.searchsorted(grid, peak.point[axis]))
                if all(abs(cell - other) > 1 for other in seen):
                    seen.append(cell)
                    starts.append(peak.point)
    return starts


def _missed_length_scales(
    problem: GPProblem, density: Callable[..., Any], modes: list[Mode]
) -> list[Array]:
    """Fine detail passes for noise under any long length scale, so try much shorter ones."""
    space, starts = problem.space, []
    base = space.starts(np.full((1, len(space.learned)), 0.5))[0]
    axes = [i for i, name in enumerate(space.learned) if space.by_name[name].role == "length_scale"]
    for axis in axes if len(axes) <= 4 else []:
        shortest = min(space.joint.map(np.array([mode.point for mode in modes])).value[:, axis])
        span = space.by_name[space.learned[axis]].span
        values = (
            span / 4 / 2.5 ** np.arange(np.log(problem.summary.count.max()) // np.log(2.5), -1, -1)
        )
        grid = space.joint.along(axis, values)
        usable = np.isfinite(grid)
        for peak in peaks_along(density, base, axis, grid[usable], 1):
            value = space.joint.map(peak.point[None]).value[0, axis]
            if value < shortest / 4 and peak.value > modes[0].value - problem.summary.n_rows:
                starts.append(peak.point)
    return starts


def _scan_values(problem: GPProblem, name: str) -> Array:
    """Values over a prior's range, close enough together to land on each peak of the likelihood."""
    space = problem.space
    prior, parameter = space.priors[name], space.by_name[name]
    low, high = prior._quantile(np.array([0.002, 0.998]))
    if parameter.role == "period":
        count = int(np.clip(8 * parameter.span * (1 / low - 1 / high), 16, 2000))
        return 1 / np.linspace(1 / low, 1 / high, count)
    return space.scan(name, 64 if problem.may_oscillate else 8)
