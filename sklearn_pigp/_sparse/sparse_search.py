"""Optimise a sparse model together with the number or the places of its inducing points.

The search begins with the exact model on a small sample, goes on with the sparse model on a larger
sample, and ends on all the rows. Under `inducing="auto"`, points are added for as long as they
lower the penalty that the variational free energy (VFE) charges for unexplained variance. That is
our own heuristic. Otherwise the number of points is given, and their places may be optimised with
the parameters, as Spitieris and Steinsland do.
"""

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
from .._gp.search.gp_search import explore_process, require_modes
from .._gp.signposts import LINEAR_TIME
from .._inference.laplace import laplace
from .._inference.optimize import Mode, climb, polish, ranked, settle
from .._processes.blocks import spans
from .._results.rivals import is_apart
from .inducing import Requests, among_readings, coarse_to_fine, covering
from .sparse_problem import Inducing, SparseProblem


class Tuning:
    # Readings of each output: few enough to explore exactly, and enough to place the points.
    explored_rows, placing_rows = 200, 2000
    # Points for each process start few and grow gently, since each row costs their square.
    first_count, growth, max_count = 12, 1.4, 256
    # Adding points and refitting soon agree, or else keep chasing each other.
    max_rounds = 8
    # Points must serve length scales a little shorter than the mode's, which the posterior visits.
    scale_margin = 0.85
    # A penalty of this much log-likelihood, or this much a row, is not worth more points.
    small_penalty, small_per_row = 0.05, 1e-5
    # A penalty this large may inflate the noise and bias the estimates, so it earns a warning.
    large_penalty, large_per_row = 1.0, 0.005
    # With no noise, the jitter alone would keep the penalty high however many points there are.
    # So noise counts as at least this share of an output's size.
    least_noise = 1e-3
    # The places of the points matter little near their best, so their climb is rough and short.
    tolerance, max_steps = 0.01, 200


def fit_sparse(
    problem: SparseProblem,
    earlier: Sequence[Mode],
    search: Search,
    *,
    requests: Requests | None,
    moving: bool,
) -> Outcome[SparseProblem]:
    """Choose inducing points and find the modes: on a sample first, and then on all the rows.

    `requests` holds the user's counts or points, or None to choose them automatically. `moving`
    says whether to optimise the places of requested points.
    """
    there = search if problem.remote is None else replace(search.quiet(), n_jobs=1)
    task = _fit_sample, problem.without_readings(), there, requests, moving, list(earlier)
    inducing, best, rivals, findings = problem.store.on_sample(Tuning.placing_rows, *task)
    problem = replace(problem, inducing=inducing)
    if problem.summary.noisy_count.max() > Tuning.placing_rows and requests is None:
        problem, best, later = _grow(problem, search, best)
        findings = later or findings
    elif problem.summary.noisy_count.max() > Tuning.placing_rows:
        best = _refit(problem, search, best.point)
    others = [_refit(problem, search, rival) for rival in rivals]
    return problem, require_modes(problem, ranked([best, *others])), findings


def _fit_sample(
    sample: Readings,
    problem: SparseProblem,
    search: Search,
    requests: Requests | None,
    moving: bool,
    earlier: list[Mode],
) -> tuple[Inducing, Mode, list[Array], list[Finding]]:
    """Do the part of the search that needs only a sample, where the rows are kept.

    It returns the inducing points, the best mode, starts for any rival modes, and findings.
    """
    # With too few points the sparse objective prefers "all noise", so the exact one leads the way.
    exact = problem.exact_on(sample.sample(Tuning.explored_rows))
    # It keeps its priors, without which it may end at no noise or no length scale, where no
    # number of points would serve.
    modes = explore_process(exact, replace(search, with_prior=True), earlier)
    with evaluating(exact.size):
        close = [mode.point for mode in contenders(modes)[1:]]
        rivals = [u for u in close if is_apart(exact.density(), modes[0].point, u)]
    if requests is None:
        names = problem.model.formulas
        first = {name: covering(sample, problem, name, Tuning.first_count) for name in names}
        problem = replace(problem, readings=sample, inducing=first)
        problem, best, findings = _grow(problem, search, modes[0])
        return problem.inducing, best, rivals, findings
    inducing = {}
    for name, wish in requests.items():
        points = among_readings(sample, problem, name, wish) if isinstance(wish, int) else wish
        inducing[name] = coarse_to_fine(problem, points)
    problem = replace(problem, readings=sample, inducing=inducing)
    fixed = explore_process(problem, replace(search, n_restarts=0), modes)
    if not moving:
        return inducing, fixed[0], rivals, []
    with evaluating(problem.size):
        results = [_move_points(problem, search, start.point) for start in (fixed[0], modes[0])]
    inducing, best = max(results, key=lambda result: result[1].value)
    return inducing, _refit(replace(problem, inducing=inducing), search, best.point), rivals, []


def _refit(problem: SparseProblem, search: Search, start: Array) -> Mode:
    """Climb from `start` to the nearest mode, with the inducing points held.

    Many rows pin some directions far more than others, so the climb is scaled by the curvature.
    """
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
    space, findings = problem.space, list[Finding]()
    is_scale = [space.by_name[name].role == "length_scale" for name in space.names]
    margin = np.where(is_scale, Tuning.scale_margin, 1)
    for refits in range(Tuning.max_rounds):
        theta = space.theta_at(best.point[None])
        inducing = _enough_points(problem, search, theta * margin)
        # Checked before refitting, which would hide a poor approximation by inflating the noise.
        findings = findings or _check_cap(problem, inducing, theta)
        if refits and inducing is problem.inducing:
            break
        problem = replace(problem, inducing=inducing)
        best = _refit(problem, search, best.point)
    return problem, require_modes(problem, ranked([best]))[0], findings


def _penalty(problem: SparseProblem, inducing: Inducing, theta: Array) -> float:
    """VFE's penalty at `theta`: what its bound loses to variance that the points leave out."""
    solver = problem.sparse_solver(inducing, reuse=False, fitc=False)
    sizes = problem.model.scales.size
    floors = {f"noise.{name}": Tuning.least_noise * size for name, size in sizes.items()}
    theta = np.maximum(theta, [floors.get(name, -np.inf) for name in problem.space.names])
    with evaluating(solver.size):
        return float(solver.sums(theta).penalty[0, 0])


def _enough_points(problem: SparseProblem, search: Search, theta: Array) -> Inducing:
    """Give each process more points for as long as that lowers the penalty at `theta`.

    If it adds none, it returns the problem's own dict, which tells `_grow` to stop.
    """
    tolerance = max(Tuning.small_penalty, Tuning.small_per_row * problem.summary.n_rows)
    inducing, current = problem.inducing, _penalty(problem, problem.inducing, theta)
    for name in problem.inducing:
        while current > tolerance and len(inducing[name]) < Tuning.max_count:
            search.tick()
            count = min(math.ceil(Tuning.growth * len(inducing[name])), Tuning.max_count)
            bare = problem.without_readings()
            points = problem.store.on_sample(Tuning.placing_rows, covering, bare, name, count)
            lower = _penalty(problem, inducing | {name: points}, theta)
            if not lower < current - tolerance / 2:
                break
            inducing, current = inducing | {name: points}, lower
    return inducing


def _check_cap(problem: SparseProblem, inducing: Inducing, theta: Array) -> list[Finding]:
    """A finding if a process has all the points allowed, and the penalty is still large."""
    full = [name for name, points in inducing.items() if len(points) >= Tuning.max_count]
    penalty = _penalty(problem, inducing, theta) if full else 0.0
    if penalty < max(Tuning.large_penalty, Tuning.large_per_row * problem.summary.n_rows):
        return []
    message = (
        f"inducing='auto' reached its cap of {Tuning.max_count} points for "
        f"{listed(full)}, and the approximation is still poor (it costs {penalty:,.0f} in "
        "log-likelihood), so the noise may be inflated and the estimates biased. Give larger "
        "counts, use a smoother or periodic kernel, or fit a shorter stretch of the data."
    ) + f" {LINEAR_TIME}" * (problem.model.n_inputs == 1)
    return [Finding("convergence", (), message)]


def _move_points(problem: SparseProblem, search: Search, start: Array) -> tuple[Inducing, Mode]:
    """Optimise the parameters and the places of the inducing points together.

    The optimiser's vector holds the parameters' coordinates, and then each point's displacement.
    """
    inducing, warp, size = problem.inducing, problem.model.warp, len(start)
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

    joint_start = np.concatenate([start, np.zeros(origin.size)])
    mode = climb(density, joint_start, tolerance=Tuning.tolerance, max_steps=Tuning.max_steps)
    return points_at(mode.point), replace(mode, point=mode.point[:size])
