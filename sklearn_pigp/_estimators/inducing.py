"""Place a sparse model's inducing points, and optimise with them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import qmc

from .._base.messages import check_count, listed, suggestion
from .._base.types import Array
from .._inference.laplace import laplace
from .._inference.optimize import Mode, climb, polish, ranked
from .._model.blocks import spans
from .._model.columns import as_frame, check_finite
from .._model.readings import Readings
from .._results.findings import Finding
from .._results.problem import Problem
from .._solvers.density import Density
from .._solvers.interface import threads_for
from .search import Search, explore, finish, on_sample

MAX_INDUCING = 5000
MAX_AUTOMATIC_PER_PROCESS = 256
# Readings of each output on which the exact model is explored, and on which points are moved.
_EXPLORED_ROWS, _PLACING_ROWS = 150, 2000
_FIRST_COUNT, _GROWTH = 12, 1.4

Inducing = dict[str, Array]


def read_inducing(problem: Problem, setting: Any) -> dict[str, int | Array] | None:
    """A count or points for each output or process that has any; None for "auto"."""
    model = problem.model
    if not isinstance(setting, Mapping):
        if np.ndim(setting) == 0:
            check_count("inducing", setting, 1, auto=True)
        if isinstance(setting, str):
            return None
        setting = {
            n: setting for n, c in zip(model.outputs, problem.summary.noisy_count, strict=True) if c
        }
    known = list(dict.fromkeys([*model.outputs, *model.formulas]))
    requests: dict[str, int | Array] = {}
    for name, request in setting.items():
        if name not in known:
            raise ValueError(
                f"inducing names {name!r}, which is not among {listed(known)}.{suggestion(name, known)}"
            )
        if np.ndim(request) == 0:
            check_count(f"inducing[{name!r}]", request, 1)
            requests[name] = min(int(request), problem.summary.n_rows)
        else:
            requests[name] = problem.layout.query(as_frame(request, "inducing"), 0)[0]
            check_finite(np.asarray(requests[name]), f"inducing[{name!r}]")
    total = sum(
        request if isinstance(request, int) else len(request) for request in requests.values()
    )
    if not 0 < total <= MAX_INDUCING:
        raise ValueError(
            f"inducing asks for {total:,} points; give between 1 and {MAX_INDUCING:,}."
        )
    return requests


def fit_sparse(
    problem: Problem,
    search: Search,
    requests: dict[str, int | Array] | None,
    moving: bool,
    earlier: Sequence[Mode],
) -> tuple[Problem, list[Mode]]:
    """Explore on a sample where the rows live, then finish on all of them."""
    local = on_sample(problem, problem.readings[:0])
    if problem.remote is not None:
        search_there = replace(search.quiet(), parallel={"n_jobs": 1})
    else:
        search_there = search
    arguments = local, search_there, requests, moving, list(earlier)
    inducing, modes = problem.store.on_sample(_PLACING_ROWS, _fit_sample, *arguments)
    problem = replace(problem, inducing=inducing, saved_sums={})
    if problem.summary.noisy_count.max() <= _PLACING_ROWS:
        return problem, modes
    modes = [_polish_large(problem, search, modes[0].point)]
    if requests is None:
        return _grow(problem, search, modes, _polish_large)
    return problem, finish(ranked(modes))


def check_approximation(problem: Problem, theta: Array) -> list[Finding]:
    """Warn if "auto" ran out of points while VFE's bound was still far below the likelihood."""
    assert problem.inducing is not None
    full = [n for n, points in problem.inducing.items() if len(points) >= MAX_AUTOMATIC_PER_PROCESS]
    if not full:
        return []
    solver = problem.sparse_solver(problem.inducing)
    penalty = solver.with_inducing(solver.inducing, fitc=False).sums(theta).penalty[0, 0]
    if penalty < max(1.0, 0.005 * problem.summary.n_rows):
        return []
    message = (
        f"inducing='auto' reached its cap of {MAX_AUTOMATIC_PER_PROCESS} points for {listed(full)}, "
        f"and the approximation is still poor (it costs {penalty:,.0f} in log-likelihood), so the "
        "noise may be inflated and the estimates biased. Give larger counts, use a smoother or "
        "periodic kernel, or fit a shorter stretch of the data."
    )
    return [Finding("convergence", (), message)]


def _fit_sample(
    sample: Readings,
    problem: Problem,
    search: Search,
    requests: dict[str, int | Array] | None,
    moving: bool,
    earlier: list[Mode],
) -> tuple[Inducing, list[Mode]]:
    # With too few points the sparse objective prefers "all noise", so the exact one leads the way.
    modes = explore(on_sample(problem, sample.sample(_EXPLORED_ROWS)), search, earlier)
    if requests is None:
        first = {
            name: _spread(problem, sample, name, _FIRST_COUNT) for name in problem.model.formulas
        }
        problem, modes = _grow(on_sample(problem, sample, first), search, modes, _polish_small)
        assert problem.inducing is not None
        return problem.inducing, modes
    inducing = {
        name: _among_readings(problem, sample, name, request)
        if isinstance(request, int)
        else request
        for name, request in requests.items()
    }
    problem = on_sample(problem, sample, inducing)
    fixed = explore(problem, replace(search, n_restarts=0), modes)
    if not moving:
        return inducing, fixed
    with threads_for(problem.solver):
        results = [_move_points(problem, search, start.point) for start in (fixed[0], modes[0])]
    inducing, best = max(results, key=lambda result: result[1].value)
    return inducing, [_polish_small(on_sample(problem, sample, inducing), search, best.point)]


def _polish_small(problem: Problem, search: Search, start: Array) -> Mode:
    with threads_for(problem.solver):
        return polish(search.density(problem), start)


def _polish_large(problem: Problem, search: Search, start: Array) -> Mode:
    """Many rows pin some directions far more than others; curvature evens that out."""
    density = search.density(problem)
    with threads_for(problem.solver):
        return polish(density, start, laplace(density, start, passes=1).root)


def _grow(
    problem: Problem, search: Search, modes: list[Mode], refit: Any
) -> tuple[Problem, list[Mode]]:
    """Give each process more points while that raises VFE's bound, refitting as it changes."""
    space, best = problem.model.space, modes[0]
    shrink = np.array(
        [0.85 if space.by_name[name].role == "length_scale" else 1 for name in space.names]
    )
    tolerance = max(0.05, 1e-5 * problem.summary.n_rows)
    for round_ in range(8):
        assert problem.inducing is not None
        inducing, solver = problem.inducing, problem.sparse_solver(problem.inducing)
        # Shorter length scales than the mode's, since the posterior visits those too.
        theta = problem.density().theta(best.point[None]) * shrink

        def penalty(
            points: Inducing, solver: Any = solver, theta: Array = theta, problem: Problem = problem
        ) -> float:
            search.tick()
            with threads_for(solver), np.errstate(all="ignore"):
                trial = solver.with_inducing(problem.inducing_rows(points), fitc=False)
                return float(trial.sums(theta).penalty[0, 0])

        current = penalty(inducing)
        for name in problem.inducing:
            while current > tolerance and len(inducing[name]) < MAX_AUTOMATIC_PER_PROCESS:
                count = min(math.ceil(_GROWTH * len(inducing[name])), MAX_AUTOMATIC_PER_PROCESS)
                more = inducing | {
                    name: problem.store.on_sample(
                        _PLACING_ROWS,
                        _spread_on,
                        on_sample(problem, problem.readings[:0]),
                        name,
                        count,
                    )
                }
                if not (lower := penalty(more)) < current - tolerance / 2:
                    break
                inducing, current = more, lower
        if inducing is problem.inducing and round_:
            break
        problem = replace(problem, inducing=inducing, saved_sums={})
        best = refit(problem, search, best.point)
    return problem, finish(ranked([best])) + modes[1:]


def _move_points(problem: Problem, search: Search, start: Array) -> tuple[Inducing, Mode]:
    """The paper's first stage: optimise the parameters and the points together."""
    assert problem.inducing is not None
    solver, size = problem.sparse_solver(problem.inducing), len(start)
    origin = np.vstack(list(problem.inducing.values()))
    # A unit step moves a point by about the distance between points.
    unit = problem.model.scales.span / max(map(len, problem.inducing.values())) ** (
        1 / origin.shape[1]
    )

    def points_at(vector: Array) -> Inducing:
        moved = origin + unit * vector[size:].reshape(origin.shape)
        return {
            rows.label: moved[span]
            for rows, span in zip(solver.inducing, spans(solver.inducing), strict=True)
        }

    def density(u: Array, gradient: bool = True) -> tuple[Array, Array]:
        points, by_points = points_at(u[0]), []
        trial = solver.with_inducing(
            [replace(rows, points=points[rows.label]) for rows in solver.inducing]
        )

        def log_likelihood(theta: Array, gradient: bool) -> tuple[Array, Array]:
            values, by_theta, slopes = trial.evaluate(theta, moving=True)
            by_points.append(np.nan_to_num(slopes[0] * unit).ravel())
            return values, by_theta

        search.tick()
        values, gradients = Density(problem.model.space, log_likelihood, search.with_prior)(
            u[:, :size]
        )
        return values, np.hstack([gradients, by_points])

    mode = climb(
        density, np.concatenate([start, np.zeros(origin.size)]), tolerance=0.01, max_steps=200
    )
    return points_at(mode.point), replace(mode, point=mode.point[:size])


def _points_for(problem: Problem, sample: Readings, name: str) -> Array:
    """The distinct points of the readings that an output or process shows in."""
    outputs = problem.model.outputs
    own = sample.outputs == outputs.index(name.rpartition(".")[2])
    return np.unique(sample.points[own] if own.any() else sample.points, axis=0)


def _among_readings(problem: Problem, sample: Readings, name: str, count: int) -> Array:
    points = _points_for(problem, sample, name)
    if count >= len(points) and problem.summary.noisy_count.max() <= _PLACING_ROWS:
        return points
    if points.shape[1] == 1:
        return np.quantile(points, np.linspace(0, 1, count) if count > 1 else [0.5], axis=0)
    return _farthest_first(problem, points, count)


def _spread_on(sample: Readings, problem: Problem, name: str, count: int) -> Array:
    return _spread(problem, sample, name, count)


def _spread(problem: Problem, sample: Readings, name: str, count: int) -> Array:
    """Points that cover where a process is seen: every reading for a field, else its output's."""
    is_field = name in problem.system.fields
    points = np.unique(sample.points, axis=0) if is_field else _points_for(problem, sample, name)
    if points.shape[1] > 1:
        return _farthest_first(problem, points, count)
    # Evenly spaced, except that wide gaps between readings get no more than their share.
    along = np.unique([*points[:, 0], *problem.summary.low, *problem.summary.high])
    if len(along) == 1:
        return along[:, None] + problem.model.scales.span * np.linspace(-0.5, 0.5, count)[:, None]
    gaps = np.diff(along)
    covered = np.concatenate([[0], np.cumsum(np.minimum(gaps, 20 * np.median(gaps)))])
    return np.interp(np.linspace(0, covered[-1], count), covered, along)[:, None]


def _farthest_first(problem: Problem, points: Array, count: int) -> Array:
    span = problem.model.scales.span
    if count > len(points):
        # Derivatives need points around the readings, not only at them.
        filler = qmc.Halton(len(span), scramble=False).random(count - len(points))
        return np.vstack([points, problem.summary.low + span * filler])
    scaled = (points - points.mean(axis=0)) / span
    chosen, nearest = [int(np.argmin((scaled**2).sum(axis=1)))], np.full(len(points), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, ((scaled - scaled[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(np.argmax(nearest)))
    return points[chosen]
