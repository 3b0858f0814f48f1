"""Where to start optimising a problem, and how hard to look."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from scipy.stats import qmc

from .._base.progress import no_progress
from .._base.types import Array
from .._data.readings import Readings
from .._gp.blocks import Marginals
from .._inference.laplace import laplace
from .._inference.optimize import (
    Mode,
    climb,
    climb_all,
    climb_off_edges,
    peaks_along,
    polish,
    promising,
    ranked,
)
from .._problems.gp import Problem
from .._results.findings import Finding
from .._solvers.interface import threads_for

# An exact problem with more rows than this is explored on a sample of about half as many.
_MAX_EXPLORED_ROWS = 800
_CANDIDATES_PER_RESTART = 8

# A problem with its open choices settled, its modes (highest first), and any doubts.
Outcome = tuple[Problem, list[Mode], list[Finding]]


@dataclass(frozen=True)
class Search:
    """The optimiser's settings. `tick` is called at each evaluation on the full data."""

    with_prior: bool
    n_restarts: int | str
    seed: int
    parallel: dict[str, Any]
    tick: Callable[[], object] = no_progress

    def quiet(self) -> "Search":
        """A copy that can be sent to another process."""
        return replace(self, tick=no_progress)

    def density(self, problem: Problem) -> Callable[..., tuple[Array, Array]]:
        density = problem.density(with_prior=self.with_prior)

        def counted(u: Array, gradient: bool = True) -> tuple[Array, Array]:
            self.tick()
            return density(u, gradient)

        return counted


def fit_exact(problem: Problem, earlier: Sequence[Mode] = (), *, search: Search) -> Outcome:
    """`earlier` modes come from the same problem on a coarser collocation grid."""
    n_readings = problem.solver.size - sum(map(len, problem.constraints))
    if n_readings <= _MAX_EXPLORED_ROWS or not problem.model.space.learned:
        return problem, explore(problem, search, earlier), []
    per_output = _MAX_EXPLORED_ROWS // 2 // int(np.count_nonzero(problem.summary.count))
    pilot = on_sample(problem, problem.readings.sample(per_output))
    modes = explore(pilot, search, earlier)
    # A sample may rank close modes wrongly, but not distant ones.
    starts = [mode.point for mode in modes[:3] if mode.value > modes[0].value - 10]
    with threads_for(pilot.solver):
        roots = [laplace(pilot.density(), start, passes=1).root for start in starts]
    density, shrink = search.density(problem), (pilot.solver.size / problem.solver.size) ** 0.4
    with threads_for(problem.solver):
        modes = [polish(density, s, shrink * root) for s, root in zip(starts, roots, strict=True)]
        if search.n_restarts == "auto":
            # Detail too fine for the sample shows only now.
            modes += [polish(density, s) for s in _missed_length_scales(problem, density, modes)]
    return problem, finish(problem, ranked(modes)), []


def on_sample(
    problem: Problem, sample: Readings, inducing: dict[str, Array] | None = None
) -> Problem:
    """The same model, priors included, with fewer readings."""
    return replace(problem, readings=sample, inducing=inducing, remote=None, saved_sums={})


def explore(problem: Problem, search: Search, earlier: Sequence[Mode] = ()) -> list[Mode]:
    """Climb from many starts, then look along each rugged parameter for peaks that they missed."""
    space, density = problem.model.space, search.density(problem)
    size, automatic = len(space.learned), search.n_restarts == "auto"
    n_restarts = (
        _automatic_restarts(problem, bool(earlier)) if automatic else int(search.n_restarts)
    )
    # Other processes cannot move this one's progress bar.
    alone = effective_n_jobs(search.parallel["n_jobs"]) == 1
    shared = density if alone else problem.density(with_prior=search.with_prior)
    with threads_for(problem.solver):
        if not size:
            return finish(problem, ranked([climb(density, np.zeros(0))]))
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


def finish(problem: Problem, modes: list[Mode]) -> list[Mode]:
    """Pass modes through; if there are none, explain why."""
    if modes:
        return modes
    model, space = problem.model, problem.model.space
    theta = space.theta_at(space.starts(np.full((1, len(space.learned)), 0.5)))
    for rows in [*problem.constraints, *model.rows(problem.readings)]:
        prior = Marginals(model, theta, rows)
        with np.errstate(all="ignore"):
            moments = prior.mean(rows.points).value() + prior.variance(rows.points).value()
        for point in rows.points[~np.isfinite(moments[0])][:1]:
            where = ", ".join(
                f"{n} = {x:g}" for n, x in zip(problem.system.inputs, point, strict=False)
            )
            raise ValueError(
                f"The equation for {rows.label!r} is not finite at {where}. Multiply it through by "
                "what it divides by, or keep the readings, the domain and the priors to where its "
                "coefficients are finite."
            )
    raise ValueError(
        "The likelihood could not be computed at any starting point. Check that no output has "
        "both zero noise and zero amplitude, and that your own kernel is positive definite."
    )


def _automatic_restarts(problem: Problem, warm: bool) -> int:
    size = problem.solver.size
    restarts = 6 if size <= 150 else 4 if size <= 500 else 2
    return restarts // 3 if warm else restarts


def _missed_peaks(problem: Problem, density: Callable[..., Any], modes: list[Mode]) -> list[Array]:
    space = problem.model.space
    # A fast oscillation shows only under a short length scale, so look under those too.
    probabilities = np.full((2, len(space.learned)), 0.5)
    scales = [
        i for i, name in enumerate(space.learned) if space.by_name[name].role == "length_scale"
    ]
    probabilities[1, scales] = 0.05
    bases = [modes[0].point, *space.starts(probabilities)[: 1 + bool(scales)]]
    starts: list[Array] = []
    for axis in space.rugged:
        prior = space.priors[space.learned[axis]]
        grid = prior._coordinate(_scan_values(problem, space.learned[axis]))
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
    problem: Problem, density: Callable[..., Any], modes: list[Mode]
) -> list[Array]:
    """Fine detail passes for noise under any long length scale, so try much shorter ones."""
    space, starts = problem.model.space, []
    base = space.starts(np.full((1, len(space.learned)), 0.5))[0]
    axes = [i for i, name in enumerate(space.learned) if space.by_name[name].role == "length_scale"]
    for axis in axes if len(axes) <= 4 else []:
        prior = space.priors[space.learned[axis]]
        shortest = min(space.joint.map(np.array([mode.point for mode in modes])).value[:, axis])
        span = space.by_name[space.learned[axis]].span
        values = (
            span / 4 / 2.5 ** np.arange(np.log(problem.summary.count.max()) // np.log(2.5), -1, -1)
        )
        with np.errstate(all="ignore"):
            grid = prior._coordinate(values)
        usable = np.isfinite(grid)
        for peak in peaks_along(density, base, axis, grid[usable], 1):
            value = space.joint.map(peak.point[None]).value[0, axis]
            if value < shortest / 4 and peak.value > modes[0].value - problem.summary.n_rows:
                starts.append(peak.point)
    return starts


def _scan_values(problem: Problem, name: str) -> Array:
    """Values over a prior's range, close enough together to land on each peak of the likelihood."""
    space, system = problem.model.space, problem.system
    prior, parameter = space.priors[name], space.by_name[name]
    low, high = prior._quantile(np.array([0.002, 0.998]))
    if parameter.role == "period":
        count = int(np.clip(8 * parameter.span * (1 / low - 1 / high), 16, 2000))
        return 1 / np.linspace(1 / low, 1 / high, count)
    # Without a law or a parameter inside sin or cos, nothing in the model can oscillate.
    forms = system.outputs.values()
    may_oscillate = (
        system.constraints
        or problem.runs
        or any(a.function for f in forms for e in f.expressions for a in e.atoms)
    )
    return prior._quantile(np.linspace(0.002, 0.998, 64 if may_oscillate else 8))
