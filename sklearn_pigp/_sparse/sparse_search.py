"""Optimise a sparse model together with the number or the places of its inducing points."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base.finding import Finding
from .._base.messages import listed
from .._base.resources import evaluating
from .._base.types import Array
from .._data.readings import Readings
from .._fitting.multistart import contenders
from .._fitting.search import EVALUATIONS_PER_CLIMB, Outcome, Search
from .._gp.search.gp_search import explore_process, finish
from .._gp.signposts import LINEAR_TIME
from .._inference.laplace import laplace
from .._inference.optimize import Mode, climb, polish, ranked, settle
from .._processes.blocks import spans
from .._results.rivals import is_apart
from .inducing import Requests, among_readings, coarse_to_fine, covering
from .sparse_problem import Inducing, SparseProblem

MAX_AUTOMATIC_PER_PROCESS = 256
# Readings of each output on which the exact model is explored, and on which points are placed.
_EXPLORED_ROWS, _PLACING_ROWS = 200, 2000
_FIRST_COUNT, _GROWTH, _MAX_ROUNDS = 12, 1.4, 8


def fit_sparse(
    problem: SparseProblem,
    earlier: Sequence[Mode],
    search: Search,
    *,
    requests: Requests | None,
    moving: bool,
) -> Outcome[SparseProblem]:
    """Explore on a sample, where the rows live, then finish on all of them."""
    there = search if problem.remote is None else replace(search.quiet(), n_jobs=1)
    arguments = _without_rows(problem), there, requests, moving, list(earlier)
    inducing, best, rivals, findings = problem.store.on_sample(
        _PLACING_ROWS, _fit_sample, *arguments
    )
    problem = replace(problem, inducing=inducing)
    if problem.summary.noisy_count.max() > _PLACING_ROWS and requests is None:
        problem, best, later = _grow(problem, search, best)
        findings = later or findings
    elif problem.summary.noisy_count.max() > _PLACING_ROWS:
        best = _refit(problem, search, best.point)
    others = [_refit(problem, search, rival) for rival in rivals]
    return problem, finish(problem, ranked([best, *others])), findings


def _fit_sample(
    sample: Readings,
    problem: SparseProblem,
    search: Search,
    requests: Requests | None,
    moving: bool,
    earlier: list[Mode],
) -> tuple[Inducing, Mode, list[Array], list[Finding]]:
    """The points, the best mode, starts for any rivals to it, and doubts."""
    # With too few points the sparse objective prefers "all noise", so the exact one leads the way.
    exact = problem.exact_on(sample.sample(_EXPLORED_ROWS))
    # It keeps its priors, without which it may end at no noise or no length scale, where no
    # number of points would serve.
    modes = explore_process(exact, replace(search, with_prior=True), earlier)
    with evaluating(exact.size):
        close = [mode.point for mode in contenders(modes)[1:]]
        rivals = [u for u in close if is_apart(exact.density(), modes[0].point, u)]
    if requests is None:
        first = {
            name: covering(sample, problem, name, _FIRST_COUNT) for name in problem.model.formulas
        }
        problem, best, findings = _grow(
            replace(problem, readings=sample, inducing=first), search, modes[0]
        )
        return problem.inducing, best, rivals, findings
    inducing = {
        name: among_readings(sample, problem, name, request)
        if isinstance(request, int)
        else request
        for name, request in requests.items()
    }
    inducing = {name: coarse_to_fine(problem, points) for name, points in inducing.items()}
    problem = replace(problem, readings=sample, inducing=inducing)
    fixed = explore_process(problem, replace(search, n_restarts=0), modes)
    if not moving:
        return inducing, fixed[0], rivals, []
    with evaluating(problem.size):
        results = [
            _move_points(problem, inducing, search, start.point) for start in (fixed[0], modes[0])
        ]
    inducing, best = max(results, key=lambda result: result[1].value)
    return inducing, _refit(replace(problem, inducing=inducing), search, best.point), rivals, []


def _without_rows(problem: SparseProblem) -> SparseProblem:
    return problem.on_sample(problem.readings[:0])


def _refit(problem: SparseProblem, search: Search, start: Array) -> Mode:
    """Many rows pin some directions far more than others; the curvature evens that out."""
    density = search.density(problem)
    search.tick.stage("the climb through the inducing points", EVALUATIONS_PER_CLIMB)
    with evaluating(problem.size):
        near = climb(density, start, root=laplace(density, start, passes=1).root)
        root = laplace(density, near.point, passes=1).root
        mode = settle(density, replace(near, converged=False), root)
        return mode if mode.converged else polish(density, mode.point, root)


def _grow(
    problem: SparseProblem, search: Search, best: Mode
) -> tuple[SparseProblem, Mode, list[Finding]]:
    """Add points and refit in turn, until the points suffice for the fitted parameters."""
    space = problem.space
    findings: list[Finding] = []
    # A little shorter than the mode's length scales, since the posterior visits those too.
    margin = np.array([0.85 if space.by_name[n].role == "length_scale" else 1 for n in space.names])
    for refits in range(_MAX_ROUNDS):
        theta = space.theta_at(best.point[None])
        inducing = _enough_points(problem, search, theta * margin)
        # Checked before refitting, which would hide a poor approximation by inflating the noise.
        findings = findings or _check_cap(problem, inducing, theta)
        if refits and inducing is problem.inducing:
            break
        problem = replace(problem, inducing=inducing)
        best = _refit(problem, search, best.point)
    return problem, finish(problem, ranked([best]))[0], findings


def _penalty(problem: SparseProblem, inducing: Inducing, theta: Array) -> float:
    """VFE's trace term: what the bound loses to variance that the points do not carry."""
    solver = problem.sparse_solver(inducing, reuse=False, fitc=False)
    # With no noise, the jitter alone would keep the penalty high however many points there are.
    model = problem.model
    floor = [
        1e-3 * model.scales.size[n[6:]] if n.startswith("noise.") else -np.inf
        for n in model.space.names
    ]
    theta = np.maximum(theta, floor)
    with evaluating(solver.size):
        return float(solver.sums(theta).penalty[0, 0])


def _enough_points(problem: SparseProblem, search: Search, theta: Array) -> Inducing:
    """Give each process more points for as long as that raises the bound."""
    inducing, tolerance = problem.inducing, max(0.05, 1e-5 * problem.summary.n_rows)
    current = _penalty(problem, inducing, theta)
    for name in problem.inducing:
        while current > tolerance and len(inducing[name]) < MAX_AUTOMATIC_PER_PROCESS:
            search.tick()
            count = min(math.ceil(_GROWTH * len(inducing[name])), MAX_AUTOMATIC_PER_PROCESS)
            points = problem.store.on_sample(
                _PLACING_ROWS, covering, _without_rows(problem), name, count
            )
            lower = _penalty(problem, inducing | {name: points}, theta)
            if not lower < current - tolerance / 2:
                break
            inducing, current = inducing | {name: points}, lower
    return inducing


def _check_cap(problem: SparseProblem, inducing: Inducing, theta: Array) -> list[Finding]:
    full = [name for name, points in inducing.items() if len(points) >= MAX_AUTOMATIC_PER_PROCESS]
    penalty = _penalty(problem, inducing, theta) if full else 0.0
    if penalty < max(1.0, 0.005 * problem.summary.n_rows):
        return []
    message = (
        f"inducing='auto' reached its cap of {MAX_AUTOMATIC_PER_PROCESS} points for "
        f"{listed(full)}, and the approximation is still poor (it costs {penalty:,.0f} in "
        "log-likelihood), so the noise may be inflated and the estimates biased. Give larger "
        "counts, use a smoother or periodic kernel, or fit a shorter stretch of the data."
    ) + f" {LINEAR_TIME}" * (problem.model.n_inputs == 1)
    return [Finding("convergence", (), message)]


def _move_points(
    problem: SparseProblem, inducing: Inducing, search: Search, start: Array
) -> tuple[Inducing, Mode]:
    """The paper's first stage: optimise the parameters and the points together."""
    warp, size = problem.model.warp, len(start)
    origin = warp.forward(np.vstack(list(inducing.values())))
    places = dict(zip(inducing, spans(problem.inducing_rows(inducing)), strict=True))
    # A unit step moves a point by about the distance between points.
    unit = problem.model.scales.span / max(map(len, inducing.values())) ** (1 / origin.shape[1])

    held = problem.density(with_prior=search.with_prior)

    def points_at(vector: Array) -> Inducing:
        moved = warp.backward(origin + unit * vector[size:].reshape(origin.shape))
        return {name: moved[span] for name, span in places.items()}

    def density(u: Array, gradient: bool = True) -> tuple[Array, Array]:
        solver, by_points = problem.sparse_solver(points_at(u[0]), reuse=False), []

        def log_likelihood(theta: Array, gradient: bool) -> tuple[Array, Array]:
            values, by_theta, slopes = solver.evaluate(theta, moving=True)
            by_points.append(np.nan_to_num(slopes[0] * unit).ravel())
            return values, by_theta

        search.tick()
        values, gradients = replace(held, log_likelihood=log_likelihood)(u[:, :size])
        return values, np.hstack([gradients, by_points])

    mode = climb(
        density, np.concatenate([start, np.zeros(origin.size)]), tolerance=0.01, max_steps=200
    )
    return points_at(mode.point), replace(mode, point=mode.point[:size])
