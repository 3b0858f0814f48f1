"""Fit on a collocation grid, and see that it enforces the laws and conditions finely enough."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._base.finding import Finding
from ..._base.resources import evaluating
from ..._fitting.search import Outcome, Search
from ..._inference.optimize import Mode, with_root
from ..._operators import Warp
from ..enforcement import (
    MISLEADING,
    NEGLIGIBLE,
    estimates_shift,
    finer_grid,
    predictions_shift,
    too_coarse,
)
from ..gp_problem import AnyGP, GPProblem
from .consistency import check_consistent, check_reproduced
from .gp_search import Fitter
from .kernel_limits import STRAIN, anchors, restarted, rests_on_floor, under_laws, walls
from .linearised_search import fit_linearised
from .ordinary import Ordinary

MAX_AUTOMATIC_ROWS = 700
# A shift of so many standard deviations shows that the coarse fit is no guide to the fine one. The
# search then starts afresh, on grids small enough for that to be quick.
_LOST, _MAX_SEARCHED_ROWS = 3.0, 450
# The gain in log-density for which fields move to a log scale.
_DECISIVE = 2.0
_POINTS_PER_SCALE = 2.0


def fit_with_constraints(
    problem: AnyGP,
    earlier: Sequence[Mode],
    search: Search,
    *,
    fit: Fitter[AnyGP],
    refinable: Sequence[str],
    warp: Warp,
) -> Outcome[AnyGP]:
    """Fit on a fine enough grid, under `warp` if that explains the readings better."""
    check_consistent(problem)
    problem = replace(problem, strain=STRAIN) if under_laws(problem) else problem
    outcome, ordinary = _first_fit(problem, earlier, search, fit, refinable)
    if warp.axes and not search.local:
        warped = _first_fit(problem.respecified(warp=warp).about(()), (), search, fit, refinable)
        if warped[0][1][0].value > outcome[1][0].value + _DECISIVE:
            outcome, ordinary = warped
    fit, coarse = partial(fit_linearised, fit=fit), list[Finding]()
    if problem.grid is not None:
        outcome, coarse = _refined(outcome, ordinary, search, fit, refinable)
        if priors := anchors(outcome[0], outcome[1][0]):
            final = replace(outcome[0], strain=0.0)
            is_dear = final.size > _MAX_SEARCHED_ROWS or bool(final.system.expanded)
            again = replace(search, local=search.local or is_dear)
            outcome = fit(*restarted(outcome, final, priors, search), again)
    problem, modes, findings = outcome
    theta = problem.space.theta_at(modes[0].point[None])
    missed = check_reproduced(problem, theta, exhausted=bool(coarse and refinable))
    return problem, modes, [*findings, *missed, *coarse, *_check_domain(problem)]


def _first_fit(
    problem: AnyGP,
    earlier: Sequence[Mode],
    search: Search,
    fit: Fitter[AnyGP],
    refinable: Sequence[str],
) -> tuple[Outcome[AnyGP], Ordinary]:
    ordinary, fit = Ordinary(problem, search, fit), partial(fit_linearised, fit=fit)
    if problem.system.expanded and not problem.expansions:
        # Rounds are dear, and do not settle while a law slips, so walls apply from the start.
        problem = _resolving(ordinary.expanded(problem), ordinary, refinable)
        problem = problem.with_priors(walls(problem, ordinary))
        return fit(problem, (), search), ordinary
    return _within_walls(fit(problem, earlier, search), ordinary, search, fit), ordinary


def _resolving(problem: AnyGP, ordinary: Ordinary, refinable: Sequence[str]) -> AnyGP:
    """With a grid that is at least as fine as the detail in the readings."""
    grid, scales, growths = problem.grid, under_laws(problem), []
    if grid is None:
        return problem
    for name, span, count in zip(
        problem.system.inputs, problem.model.scales.span, grid.counts, strict=True
    ):
        is_open = name in refinable and any(p.input == name for p in scales)
        wanted = _POINTS_PER_SCALE * span / ordinary.length_scale(scales, name) if is_open else 0
        growths.append(max(wanted / count, 1.0))
    room = np.log(max(MAX_AUTOMATIC_ROWS / 2 / grid.size(problem.system), 1.0))
    share = min(1.0, room / (np.log(growths).sum() or 1.0))
    return problem.on_grid(grid.refined(np.array(growths) ** share))


def _within_walls(
    outcome: Outcome[AnyGP], ordinary: Ordinary, search: Search, fit: Fitter[AnyGP]
) -> Outcome[AnyGP]:
    """Fit again if a kernel setting has passed a wall that it did not have yet."""
    problem, (best, *_), _ = outcome
    priors = walls(problem, ordinary, best)
    if all(prior == problem.space.priors[name] for name, prior in priors.items()):
        return outcome
    return fit(*restarted(outcome, problem, priors, search), search)


def _refined(
    outcome: Outcome[AnyGP],
    ordinary: Ordinary,
    search: Search,
    fit: Fitter[AnyGP],
    refinable: Sequence[str],
) -> tuple[Outcome[AnyGP], list[Finding]]:
    """Add points along the `refinable` inputs for as long as that shifts the results."""
    limit = MAX_AUTOMATIC_ROWS
    if outcome[0].is_filtered:
        limit = max(5 * sum(map(len, outcome[0].constraints)), 10 * limit)
    while True:
        problem, (best, *others), findings = outcome
        theta, system = problem.space.theta_at(best.point[None]), problem.system
        with evaluating(problem.size):
            best = with_root(density := search.density(problem), best)
            outcome, before = (problem, [best, *others], findings), problem.conditioned(theta)
            finer = problem.on_grid(grid := finer_grid(problem, before, refinable or system.inputs))
            assert best.root is not None
            # One Newton step tells whether the finer grid is worth a fit.
            slope = (search.density(finer)(best.point[None])[1] - density(best.point[None])[1])[0]
            shift = max(
                estimates_shift(problem, best.root @ (slope @ best.root), best.root),
                predictions_shift(problem, before, finer.conditioned(theta)),
            )
        if shift.size < NEGLIGIBLE and not rests_on_floor(problem, best):
            return outcome, []
        check_reproduced(problem, theta)
        is_lost = shift.size > _LOST and finer.size <= _MAX_SEARCHED_ROWS and not search.local
        again = replace(search, local=not is_lost)
        refit = fit(*restarted(outcome, finer, walls(finer, ordinary, best), search), again)
        refit = _within_walls(refit, ordinary, again, fit)
        finer, (found, *_), _ = refit
        with evaluating(finer.size):
            after = finer.conditioned(finer.space.theta_at(found.point[None]))
            shift = max(
                estimates_shift(problem, found.point - best.point, best.root),
                predictions_shift(problem, before, after),
            )
        outcome = refit if refinable else outcome
        if shift.size < MISLEADING or not refinable or grid.size(system) > limit:
            return outcome, too_coarse(problem, grid, shift, is_fixed=not refinable)


def _check_domain(problem: GPProblem) -> list[Finding]:
    """Find readings that the laws do not reach, or that fall between a few of their points."""
    grid, summary, findings = problem.grid, problem.summary, []
    if grid is None or not problem.system.laws:
        return []
    for index, name in enumerate(problem.system.inputs):
        low = summary.low[index]
        high = summary.high[index]
        width = grid.high[index] - grid.low[index]
        if max(grid.low[index] - low, high - grid.high[index]) > 1e-6 * width:
            fault = "so the laws do not hold at all of them. Widen `domain`"
        elif 0 < high - low < width * min(0.05, 8 / grid.counts[index]):
            fault = (
                "so few collocation points fall among them. Shorten `domain` or raise n_collocation"
            )
        else:
            continue
        message = (
            f"The domain runs from {grid.low[index]:g} to {grid.high[index]:g} in {name!r} and the "
            f"readings from {low:g} to {high:g}, {fault}, or the estimates may be meaningless."
        )
        findings.append(Finding("convergence", (), message))
    return findings
