"""Optimise the parameters on one collocation grid and under one linearisation.

The likelihood of a Gaussian process often has several peaks, such as one at each alias of a
frequency, or one that calls fine detail noise. So after the usual climbs from many starts, the
search scans each physical parameter, period and length scale for peaks that it missed. A large
problem is explored on a sample, and only its best modes are climbed on all the readings. The scans
are our own heuristics.
"""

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

# Optimises a problem, given any modes of an earlier fit to start from.
Fitter = Callable[[AnyGP, Sequence[Mode], Search], Outcome[AnyGP]]


class Tuning:
    # Many starts cost too much on more rows than these, so they use a sample of half as many.
    max_dense_rows, max_filtered_rows = 800, 5000
    # A sample may rank modes wrongly that are this close in log-density, but not distant ones.
    close_modes = 10
    # Widths fall as the root of the rows at best, so a sample's are shrunk by a little less.
    shrink_power = 0.4
    # A fast oscillation shows only under a short length scale, such as this quantile of its prior.
    short_quantile = 0.05
    # Each peak of a scan costs a climb, so only the highest are followed.
    n_peaks = 2
    # Scans stop short of the tails of a prior, whose values may be too extreme to evaluate.
    scanned_range = 0.002, 0.998
    # A model that can oscillate has narrow peaks, and needs a finer scan than one that cannot.
    fine_scan, coarse_scan = 64, 8
    # Peaks in frequency are about 1 / span wide, so each gets several values, within these counts.
    values_per_peak, period_scan = 8, (16, 2000)
    # Each length scale needs a scan of its own, which is too dear for more than these.
    max_scanned_scales = 4
    # Peaks in a length scale are broad, so scanned values can be the first ratio apart. Climbing
    # covers what is within the second ratio of the span, or of a length scale already found.
    scale_step, shorter_ratio = 2.5, 4


def fit_exact(problem: AnyGP, earlier: Sequence[Mode], search: Search) -> Outcome[AnyGP]:
    """Find the modes of an exactly solved problem, by way of a sample if it has many readings.

    `earlier` modes are further starts. They come from a similar problem, such as the same one on a
    coarser collocation grid.
    """
    n_readings, limit = problem.size - sum(map(len, problem.constraints)), Tuning.max_dense_rows
    if problem.is_filtered:
        n_readings, limit = len(problem.readings), Tuning.max_filtered_rows
    if n_readings <= limit or search.local or not problem.space.learned:
        return problem, explore_process(problem, search, earlier), []
    pilot = problem.on_sample(pilot_sample(problem, problem.readings, limit // 2))
    modes = explore_process(pilot, search, earlier)
    starts = [mode.point for mode in contenders(modes, within=Tuning.close_modes)]
    with evaluating(pilot.size):
        roots = [laplace(pilot.density(), start, passes=1).root for start in starts]
    share = pilot.size / problem.size
    share = len(pilot.readings) / len(problem.readings) if problem.is_filtered else share
    density, shrink = search.density(problem), share**Tuning.shrink_power
    search.tick.stage("the climb on all the readings", EVALUATIONS_PER_CLIMB * len(starts))
    with evaluating(problem.size):
        modes = [polish(density, s, shrink * root) for s, root in zip(starts, roots, strict=True)]
        if search.n_restarts == "auto":
            # Detail too fine for the sample shows only on all the readings.
            modes += [polish(density, s) for s in _missed_scales(problem, density, modes)]
    return problem, require_modes(problem, ranked(modes)), []


def pilot_sample(problem: GPProblem, readings: Readings, count: int) -> Readings:
    """About `count` readings on which to explore a large problem.

    Scattered readings would miss the detail of a long record, so that is sampled in stretches.
    """
    if problem.spec.detail is not None:
        return stretches(readings, problem.spec.detail, count)
    return readings.sample(count // int(np.count_nonzero(problem.summary.count)))


def explore_process(problem: GPProblem, search: Search, earlier: Sequence[Mode] = ()) -> list[Mode]:
    """Climb from many starts, and from any peaks that scans reveal. The best mode comes first."""

    def missed(density: LogDensity, modes: list[Mode]) -> list[Array]:
        return _missed_peaks(problem, density, modes) + _missed_scales(problem, density, modes)

    return require_modes(problem, explore(problem, search, earlier, missed))


def require_modes(problem: GPProblem, modes: list[Mode]) -> list[Mode]:
    """Return the modes, or raise an error that explains why there are none."""
    if not modes:
        raise ValueError(why_undefined(problem))
    return modes


def _missed_peaks(problem: GPProblem, density: LogDensity, modes: list[Mode]) -> list[Array]:
    """Starts at new peaks along each physical parameter and period.

    Each is scanned through the best mode, through the centre of the priors, and through that centre
    with short length scales.
    """
    space = problem.space
    probabilities = np.full((2, len(space.learned)), 0.5)
    scales = space.with_role("length_scale")
    probabilities[1, scales] = Tuning.short_quantile
    bases = [modes[0].point, *space.starts(probabilities)[: 1 + scales.any()]]
    starts: list[Array] = []
    for axis in space.rugged:
        grid = space.joint.along(axis, _scan_values(problem, space.learned[axis]))
        seen = [int(np.searchsorted(grid, mode.point[axis])) for mode in modes]
        for base in bases:
            peaks = peaks_along(density, base, axis, grid, Tuning.n_peaks + 1)
            # One peak means a smooth direction, which climbing has already followed.
            for peak in peaks[: Tuning.n_peaks] if len(peaks) > 1 else []:
                cell = int(np.searchsorted(grid, peak.point[axis]))
                if all(abs(cell - other) > 1 for other in seen):
                    seen.append(cell)
                    starts.append(peak.point)
    return starts


def _missed_scales(problem: GPProblem, density: LogDensity, modes: list[Mode]) -> list[Array]:
    """Starts with much shorter length scales, since under long ones detail passes for noise."""
    space, starts = problem.space, []
    base, axes = space.central_point(), np.flatnonzero(space.with_role("length_scale")).tolist()
    step, ratio = Tuning.scale_step, Tuning.shorter_ratio
    for axis in axes if len(axes) <= Tuning.max_scanned_scales else []:
        shortest = min(space.joint.map(np.array([mode.point for mode in modes])).value[:, axis])
        span = space.by_name[space.learned[axis]].span
        powers = np.arange(np.log(problem.summary.count.max()) // np.log(step), -1, -1)
        grid = space.joint.along(axis, span / ratio / step**powers)
        for peak in peaks_along(density, base, axis, grid[np.isfinite(grid)], 1):
            value = space.joint.map(peak.point[None]).value[0, axis]
            if value < shortest / ratio and peak.value > modes[0].value - problem.summary.n_rows:
                starts.append(peak.point)
    return starts


def _scan_values(problem: GPProblem, name: str) -> Array:
    """Values over a prior's range, close enough together to land on each peak of the likelihood."""
    space = problem.space
    prior, parameter = space.priors[name], space.by_name[name]
    low, high = prior._quantile(np.array(Tuning.scanned_range))
    if parameter.role == "period":
        count = Tuning.values_per_peak * parameter.span * (1 / low - 1 / high)
        return 1 / np.linspace(1 / low, 1 / high, int(np.clip(count, *Tuning.period_scan)))
    # Without a law, or a function such as sin, nothing in the model can oscillate.
    expressions = (each for form in problem.system.outputs.values() for each in form.expressions)
    may_oscillate = bool(problem.constraints) or any(calls_in(*expressions))
    return space.scan(name, Tuning.fine_scan if may_oscillate else Tuning.coarse_scan)
