"""Fit on a collocation grid, and refine the grid until it enforces the constraints well enough.

This is the outermost loop of the search for one run, and is our own heuristic:

1. Fit on the first grid, with the kernels kept within the limits of `kernel_limits.py`.
2. If a log scale is proposed for some inputs, fit with it too, and keep the better fit.
3. Refine the grid and refit for as long as that moves the results (see `_gp/enforcement.py`).
4. Replace the limits by ordinary priors about the fitted length scales, and fit a last time.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._base.finding import Finding
from ..._base.resources import evaluating
from ..._fitting.search import Outcome, Search
from ..._inference.optimize import Mode, with_root
from ..._operators import Warp
from ..enforcement import Tuning as GridTuning
from ..enforcement import estimates_shift, finer_grid, predictions_shift, too_coarse
from ..gp_problem import AnyGP, GPProblem
from .consistency import check_consistent, check_reproduced
from .gp_search import Fitter
from .kernel_limits import final_priors, restarted, rests_on_floor, under_laws, walls
from .linearised_search import fit_linearised
from .ordinary import OrdinaryGP

# The names of some inputs.
Inputs = Sequence[str]


class Tuning:
    # Constraints that a kernel can meet have a squared misfit of some hundreds, and those that it
    # meets only by jitter have millions. A penalty of this weight notices only the latter.
    strain = 3e-4
    # A log scale changes the meaning of length scales, so it must gain this much log-density.
    decisive_gain = 2.0
    # A first grid with fewer points to a length scale could not follow the readings' detail.
    points_per_scale = 2.0
    # In standard deviations. A smaller predicted shift is not worth a fit on a finer grid.
    negligible_shift = 0.2
    # Refining stops past so many rows, since a dense fit's time grows with their cube.
    max_rows = 700
    # Filtering is cheap, so it may reach these multiples of that limit or of its first grid.
    filtered_ratio, filtered_growth = 10, 5
    # A shift of so many standard deviations shows that the coarse fit is no guide to the fine one.
    # The search then starts afresh, on grids small enough for that to be quick.
    lost_shift, max_searched_rows = 3.0, 450
    # Readings that overstep the domain by this share of its width do so only by rounding.
    overstep = 1e-6
    # Readings that cover less than this share of the domain, and fewer gaps, hardly meet the laws.
    least_cover, fewest_gaps = 0.05, 8


def fit_with_constraints(
    problem: AnyGP,
    earlier: Sequence[Mode],
    search: Search,
    *,
    fit: Fitter[AnyGP],
    refinable: Inputs,
    warp: Warp,
) -> Outcome[AnyGP]:
    """Fit on a grid that is fine enough, and under `warp` if that explains the readings better.

    `fit` optimises on one grid under one linearisation, and `earlier` holds modes for it to start
    from. Points are added only along the `refinable` inputs, whose counts the user left open.
    """
    check_consistent(problem)
    problem = replace(problem, strain=Tuning.strain) if under_laws(problem) else problem
    outcome, ordinary = _first_fit(problem, earlier, search, fit, refinable)
    if warp.axes and not search.local:
        warped = _first_fit(problem.respecified(warp=warp).about(()), (), search, fit, refinable)
        if warped[0][1][0].value > outcome[1][0].value + Tuning.decisive_gain:
            outcome, ordinary = warped
    fit, coarse = partial(fit_linearised, fit=fit), list[Finding]()
    if problem.grid is not None:
        outcome, coarse = _refined(outcome, ordinary, search, fit, refinable)
        if priors := final_priors(outcome[0], outcome[1][0]):
            final = replace(outcome[0], strain=0.0)
            is_dear = final.size > Tuning.max_searched_rows or bool(final.system.expanded)
            again = replace(search, local=search.local or is_dear)
            outcome = fit(*restarted(outcome, final, priors, search), again)
    problem, modes, findings = outcome
    theta = problem.space.theta_at(modes[0].point[None])
    missed = check_reproduced(problem, theta, exhausted=bool(coarse and refinable))
    return problem, modes, [*findings, *missed, *coarse, *_check_domain(problem)]


def _first_fit(
    problem: AnyGP, earlier: Sequence[Mode], search: Search, fit: Fitter[AnyGP], refinable: Inputs
) -> tuple[Outcome[AnyGP], OrdinaryGP]:
    """Fit on the first grid. The fit without laws comes back too, for later steps to use."""
    ordinary, fit = OrdinaryGP(problem, search, fit), partial(fit_linearised, fit=fit)
    if problem.system.expanded and not problem.expansions:
        # Rounds are dear, and do not settle while a law slips, so walls apply from the start.
        problem = _on_detailed_grid(ordinary.expanded(problem), ordinary, refinable)
        problem = problem.with_priors(walls(problem, ordinary))
        return fit(problem, (), search), ordinary
    return _within_walls(fit(problem, earlier, search), ordinary, search, fit), ordinary


def _on_detailed_grid(problem: AnyGP, ordinary: OrdinaryGP, refinable: Inputs) -> AnyGP:
    """Refine the grid towards the detail in the readings, leaving room to refine it further."""
    grid, scales, growths = problem.grid, under_laws(problem), []
    if grid is None:
        return problem
    spans = problem.model.scales.span
    for name, span, count in zip(problem.system.inputs, spans, grid.counts, strict=True):
        is_open = name in refinable and any(p.input == name for p in scales)
        detail = ordinary.length_scale(scales, name) if is_open else np.inf
        growths.append(max(Tuning.points_per_scale * span / detail / count, 1.0))
    room = np.log(max(Tuning.max_rows / 2 / grid.size(problem.system), 1.0))
    share = min(1.0, room / (np.log(growths).sum() or 1.0))
    return problem.on_grid(grid.refined(np.array(growths) ** share))


def _within_walls(
    outcome: Outcome[AnyGP], ordinary: OrdinaryGP, search: Search, fit: Fitter[AnyGP]
) -> Outcome[AnyGP]:
    """Fit again if the kernels need other walls, as when a setting has strayed past its own."""
    problem, (best, *_), _ = outcome
    priors = walls(problem, ordinary, best)
    if all(prior == problem.space.priors[name] for name, prior in priors.items()):
        return outcome
    return fit(*restarted(outcome, problem, priors, search), search)


def _refined(
    outcome: Outcome[AnyGP],
    ordinary: OrdinaryGP,
    search: Search,
    fit: Fitter[AnyGP],
    refinable: Inputs,
) -> tuple[Outcome[AnyGP], list[Finding]]:
    """Add points along the `refinable` inputs for as long as that shifts the results.

    It returns the last fit, and a finding if the results still moved at the end. If no input is
    refinable, a finer grid serves only as a check, and the fit stays on its own grid.
    """
    limit = Tuning.max_rows
    if outcome[0].is_filtered:
        n_rows = sum(map(len, outcome[0].constraints))
        limit = max(Tuning.filtered_growth * n_rows, Tuning.filtered_ratio * limit)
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
        if shift.size < Tuning.negligible_shift and not rests_on_floor(problem, best):
            return outcome, []
        check_reproduced(problem, theta)
        is_lost = shift.size > Tuning.lost_shift and finer.size <= Tuning.max_searched_rows
        again = replace(search, local=search.local or not is_lost)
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
        if shift.size < GridTuning.misleading_shift or not refinable or grid.size(system) > limit:
            return outcome, too_coarse(problem, grid, shift, is_fixed=not refinable)


def _check_domain(problem: GPProblem) -> list[Finding]:
    """Find readings that the laws do not reach, or that fall between a few of their points."""
    grid, summary, findings = problem.grid, problem.summary, []
    if grid is None or not problem.system.laws:
        return []
    for index, name in enumerate(problem.system.inputs):
        low, high = summary.low[index], summary.high[index]
        start, end = grid.low[index], grid.high[index]
        least_cover = min(Tuning.least_cover, Tuning.fewest_gaps / grid.counts[index])
        if max(start - low, high - end) > Tuning.overstep * (end - start):
            fault = "the laws do not hold at all of them. Widen `domain`"
        elif 0 < high - low < (end - start) * least_cover:
            fault = (
                "few collocation points fall among them. Shorten `domain` or raise n_collocation"
            )
        else:
            continue
        message = (
            f"The domain runs from {start:g} to {end:g} in {name!r} and the readings from {low:g} "
            f"to {high:g}, so {fault}, or the estimates may be meaningless."
        )
        findings.append(Finding("convergence", (), message))
    return findings
