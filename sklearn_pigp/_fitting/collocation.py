"""Fit on a collocation grid, and see that it enforces the laws and conditions finely enough."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._base.finding import Finding
from .._base.types import Array
from .._gp.rows import Rows
from .._inference.optimize import Mode
from .._operators import LinearForm
from .._problems.enforcement import residuals_between, too_coarse
from .._problems.gp import GPProblem
from ..priors import LogNormal
from .consistency import check_consistent, check_reproduced
from .search import AnyGP
from .strategy import Outcome, Search, carried_over

MAX_AUTOMATIC_ROWS = 1000
# A law may fail between its points by this share of its residual's prior spread.
_RESIDUAL_TOLERANCE = 0.01
# The worst single spot may be three times as bad as the typical one.
_SLIP_WEIGHT = 1 / 3
# The mode lies near the longest length scale that can follow the data, so centre a little below it.
_ANCHOR_SHARE, _ANCHOR_WIDTH = 0.9, 0.25

Fitter = Callable[[AnyGP, Sequence[Mode], Search], Outcome[AnyGP]]


def fit_with_constraints(
    problem: AnyGP,
    earlier: Sequence[Mode],
    search: Search,
    *,
    fit: Fitter[AnyGP],
    refinable: Sequence[str],
) -> Outcome[AnyGP]:
    """Fit on a fine enough grid, then narrow the default length scales of fields under a law.

    A law fixes a field's shape, so the data say little about its length scale. Left free, the
    posterior would drift to where the law slips between its points, or bends only by jitter.
    """
    check_consistent(problem)
    problem, modes, findings = _fit_with_enough_points(
        problem, list(earlier), search, fit, refinable
    )
    model, space = problem.model, problem.space
    found = dict(zip(space.names, space.theta_at(modes[0].point[None])[0].tolist(), strict=True))
    anchors = {
        parameter.name: LogNormal(_ANCHOR_SHARE * found[parameter.name], _ANCHOR_WIDTH)
        for law in problem.system.constraints
        for field in ([] if law.place else law.form.processes)
        for parameter in model.formulas[field].parameters
        if parameter.role == "length_scale" and parameter.given is None
    }
    if not anchors:
        return problem, modes, findings
    anchored = replace(problem, settled=problem.settled.with_priors(anchors))
    return _fit_with_enough_points(
        anchored, carried_over(modes, problem, anchored), search, fit, refinable
    )


def _fit_with_enough_points(
    problem: AnyGP, modes: list[Mode], search: Search, fit: Fitter[AnyGP], refinable: Sequence[str]
) -> Outcome[AnyGP]:
    """Fit, and refine the grid along the `refinable` inputs while laws fail between points."""
    inputs = problem.system.inputs
    while True:
        earlier = modes
        problem, modes, findings = fit(problem, earlier, search)
        theta = problem.space.theta_at(modes[0].point[None])
        findings = [*findings, *check_reproduced(problem, theta)]
        if problem.grid is None:
            break
        residuals = np.maximum(
            residuals_between(problem.model, problem.grid, theta),
            _SLIP_WEIGHT * _slips(problem, theta),
        )
        coarse = [
            name for name, r in zip(inputs, residuals, strict=True) if r > _RESIDUAL_TOLERANCE
        ]
        if not coarse or (earlier and _settled(earlier[0], modes[0]) and max(residuals) < 0.5):
            break
        finer = problem.grid.refined([inputs.index(name) for name in coarse if name in refinable])
        if finer.counts == problem.grid.counts or finer.size(problem.system) > MAX_AUTOMATIC_ROWS:
            findings += too_coarse(
                problem.model, problem.grid, residuals, _RESIDUAL_TOLERANCE, "The"
            )
            break
        problem = replace(problem, grid=finer)
    return problem, modes, [*findings, *_check_domain(problem)]


def _settled(before: Mode, after: Mode) -> bool:
    """A rough kernel's residual never vanishes, but refining it soon stops mattering."""
    moved = np.abs(after.point - before.point).max(initial=0)
    return abs(after.value - before.value) < 0.05 and moved < 0.05


def _slips(problem: GPProblem, theta: Array) -> Array:
    """By input, the fitted mean's worst breach of a law between points, relative to its terms.

    A fit can lean on one loose spot, such as the domain's edge, that an average would hide.
    """
    system, grid, scales = problem.system, problem.grid, problem.model.scales
    assert grid is not None
    worst = np.zeros(len(system.inputs))
    with problem.threads():
        conditional = problem.solver.condition(theta)
        for law in (constraint for constraint in system.constraints if not constraint.place):
            for index in range(len(worst)):
                points = grid.points(system, law, index)
                forms = [law.form, *(LinearForm((term,)) for term in law.form.terms)]
                breach, *terms = (
                    np.abs(conditional.mean(Rows.at(law.text, form, points))).max()
                    for form in forms
                )
                worst[index] = max(worst[index], breach / (sum(terms) + scales.of(law.form) / 100))
    return worst


def _check_domain(problem: GPProblem) -> list[Finding]:
    """Find readings that the laws do not reach, or that fall between a few of their points."""
    grid, summary, findings = problem.grid, problem.summary, []
    if grid is None or all(constraint.place for constraint in problem.system.constraints):
        return []
    for index, name in enumerate(problem.system.inputs):
        low, high, width = (
            summary.low[index],
            summary.high[index],
            grid.high[index] - grid.low[index],
        )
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
