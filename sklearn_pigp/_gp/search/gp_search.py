"""Where to start optimising a problem, and how hard to look."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._autodiff import calls_in
from ..._base.resources import evaluating
from ..._base.types import Array
from ..._data.pace import stretches
from ..._data.readings import Readings
from ..._fitting.multistart import contenders, explore
from ..._fitting.search import EVALUATIONS_PER_CLIMB, Outcome, Search
from ..._inference.laplace import laplace
from ..._inference.log_density import LogDensity
from ..._inference.optimize import Mode, peaks_along, polish, ranked
from ..faults import why_undefined
from ..gp_problem import AnyGP, GPProblem

# An exact problem with more rows than this is explored on a sample of about half as many.
MAX_EXPLORED_ROWS, MAX_FILTERED_ROWS = 800, 5000

Fitter = Callable[[AnyGP, Sequence[Mode], Search], Outcome[AnyGP]]


def fit_exact(problem: AnyGP, earlier: Sequence[Mode], search: Search) -> Outcome[AnyGP]:
    """`earlier` modes come from the same problem on a coarser collocation grid."""
    n_readings = problem.size - sum(map(len, problem.constraints))
    limit = MAX_EXPLORED_ROWS
    if problem.is_filtered:
        n_readings, limit = len(problem.readings), MAX_FILTERED_ROWS
    if n_readings <= limit or search.local or not problem.space.learned:
        return problem, explore_process(problem, search, earlier), []
    pilot = problem.on_sample(pilot_sample(problem, problem.readings, limit // 2))
    modes = explore_process(pilot, search, earlier)
    # A sample may rank close modes wrongly, but not distant ones.
    starts = [mode.point for mode in contenders(modes, within=10)]
    with evaluating(pilot.size):
        roots = [laplace(pilot.density(), start, passes=1).root for start in starts]
    share = pilot.size / problem.size
    share = len(pilot.readings) / len(problem.readings) if problem.is_filtered else share
    density, shrink = search.density(problem), share**0.4
    search.tick.stage("the climb on all the readings", EVALUATIONS_PER_CLIMB * len(starts))
    with evaluating(problem.size):
        modes = [polish(density, s, shrink * root) for s, root in zip(starts, roots, strict=True)]
        if search.n_restarts == "auto":
            # Detail too fine for the sample shows only now.
            modes += [polish(density, s) for s in _missed_length_scales(problem, density, modes)]
    return problem, finish(problem, ranked(modes)), []


def pilot_sample(problem: GPProblem, readings: Readings, count: int) -> Readings:
    """Scattered readings would miss a long record's detail, so it is sampled in stretches."""
    if problem.spec.detail is not None:
        return stretches(readings, problem.spec.detail, count)
    return readings.sample(count // int(np.count_nonzero(problem.summary.count)))


def explore_process(problem: GPProblem, search: Search, earlier: Sequence[Mode] = ()) -> list[Mode]:
    """Climb from many starts, then look along each rugged parameter for peaks that they missed."""

    def missed(density: LogDensity, modes: list[Mode]) -> list[Array]:
        peaks = _missed_peaks(problem, density, modes)
        return peaks + _missed_length_scales(problem, density, modes)

    return finish(problem, explore(problem, search, earlier, missed))


def finish(problem: GPProblem, modes: list[Mode]) -> list[Mode]:
    """Pass modes through; if there are none, explain why."""
    if not modes:
        raise ValueError(why_undefined(problem))
    return modes


def _missed_peaks(problem: GPProblem, density: LogDensity, modes: list[Mode]) -> list[Array]:
    space = problem.space
    # A fast oscillation shows only under a short length scale, so look under those too.
    probabilities = np.full((2, len(space.learned)), 0.5)
    scales = space.with_role("length_scale")
    probabilities[1, scales] = 0.05
    bases = [modes[0].point, *space.starts(probabilities)[: 1 + scales.any()]]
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
    problem: GPProblem, density: LogDensity, modes: list[Mode]
) -> list[Array]:
    """Fine detail passes for noise under any long length scale, so try much shorter ones."""
    space, starts = problem.space, []
    base, axes = space.central_point(), np.flatnonzero(space.with_role("length_scale")).tolist()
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
    # Without a law or a parameter inside a function such as sin, nothing in the model can
    # oscillate.
    expressions = (each for form in problem.system.outputs.values() for each in form.expressions)
    may_oscillate = bool(problem.constraints) or any(calls_in(*expressions))
    return space.scan(name, 64 if may_oscillate else 8)
