"""Check what a model is told exactly: that it is consistent, and enforced finely enough."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._autodiff import evaluate
from .._base.messages import listed
from .._base.types import Array
from .._inference.optimize import Mode
from .._model.blocks import Marginals, spans
from .._model.rows import Rows
from .._model.symbols import input_name
from .._operators import LinearForm
from .._results.findings import Finding
from .._results.problem import Problem
from .._solvers.exact import ExactSolver
from .._solvers.gram import EXACT_JITTER
from .._solvers.interface import Conditional, threads_for
from .._solvers.sparse import exact_readings
from .search import Outcome

MAX_AUTOMATIC_ROWS = 1000
# A law may fail between its points by this share of its residual's prior spread.
_RESIDUAL_TOLERANCE = 0.01
_POSTERIOR_TOLERANCE = 0.3
_MISSED, _CONTRADICTED = 0.01, 0.1
# The mode lies near the longest length scale that can follow the data, so centre a little below it.
_ANCHOR_SHARE = 0.9

Fitter = Callable[[Problem, Sequence[Mode]], Outcome]


def fit_with_constraints(problem: Problem, fit: Fitter, refinable: Sequence[str]) -> Outcome:
    """Fit on a fine enough grid, then narrow the default length scales of fields under a law.

    A law fixes a field's shape, so the data say little about its length scale. Left free, the
    posterior would drift to where the law slips between its points, or bends only by jitter.
    """
    _check_consistent(problem)
    problem, modes, findings = _fit_with_enough_points(problem, fit, refinable, [])
    model, space = problem.model, problem.model.space
    theta = space.theta_at(np.array([mode.point for mode in modes]))
    anchors = {
        parameter.name: _ANCHOR_SHARE * float(theta[0, space.names.index(parameter.name)])
        for law in problem.system.constraints
        for field in ([] if law.place else law.form.processes)
        for parameter in model.formulas[field].parameters
        if parameter.role == "length_scale" and parameter.given is None
    }
    if not anchors:
        return problem, modes, findings
    problem = replace(
        problem, assumptions=replace(problem.assumptions, anchors=anchors), saved_sums={}
    )
    moved = [Mode(point, -np.inf) for point in problem.model.space.coordinates(theta)]
    return _fit_with_enough_points(problem, fit, refinable, moved)


def _fit_with_enough_points(
    problem: Problem, fit: Fitter, refinable: Sequence[str], modes: list[Mode]
) -> Outcome:
    """Fit, and refine the grid along the `refinable` inputs while laws fail between points."""
    inputs = problem.system.inputs
    while True:
        earlier = modes
        problem, modes, findings = fit(problem, earlier)
        theta = problem.model.space.theta_at(modes[0].point[None])
        findings = [*findings, *_check_reproduced(problem, theta)]
        if problem.grid is None:
            break
        residuals = np.maximum(_residuals_between(problem, theta), _slips(problem, theta) / 3)
        coarse = [
            name for name, r in zip(inputs, residuals, strict=True) if r > _RESIDUAL_TOLERANCE
        ]
        if not coarse or (earlier and _settled(earlier[0], modes[0]) and max(residuals) < 0.5):
            break
        finer = problem.grid.refined([inputs.index(name) for name in coarse if name in refinable])
        if finer.counts == problem.grid.counts or finer.size(problem.system) > MAX_AUTOMATIC_ROWS:
            findings = [*findings, *_too_coarse(problem, residuals, _RESIDUAL_TOLERANCE, "The")]
            break
        problem = replace(problem, grid=finer, saved_sums={})
    return problem, modes, [*findings, *_check_domain(problem)]


def check_enforced_throughout(problem: Problem, theta: Array) -> list[Finding]:
    """The grid was chosen at the mode; see that it also serves the roughest of these draws."""
    space = problem.model.space
    lengths = [i for i, n in enumerate(space.names) if space.by_name[n].role == "length_scale"]
    if problem.grid is None or not lengths:
        return []
    roughest = np.argsort(theta[:, lengths], axis=0)[len(theta) // 10]
    worst = np.max([_residuals_between(problem, theta[[draw]]) for draw in roughest], axis=0)
    return _too_coarse(problem, worst, _POSTERIOR_TOLERANCE, "For a tenth of the posterior, the")


def _too_coarse(problem: Problem, residuals: Any, tolerance: float, opening: str) -> list[Finding]:
    assert problem.grid is not None
    inputs = problem.system.inputs
    coarse = [
        name for name, residual in zip(inputs, residuals, strict=True) if residual > tolerance
    ]
    counts = zip(inputs, problem.grid.counts, strict=True)
    wanted = {name: count * (1 + (name in coarse)) for name, count in counts}
    message = (
        f"{opening} laws and conditions hold at the collocation points, but between them they "
        f"fail by {max(residuals):.0%} of their typical size along {listed(coarse)}. Set "
        f"n_collocation={wanted}, shorten the domain, or use a smoother kernel. If the "
        "equation is only roughly right, add a discrepancy."
    )
    return [Finding("convergence", (), message)] if coarse else []


def _check_consistent(problem: Problem) -> None:
    """Refuse exact statements that no values of the derivatives at one place can satisfy."""
    model, system, space = problem.model, problem.system, problem.model.space
    exact = model.rows(exact_readings(model, problem.readings))
    constraints = [] if problem.grid is None else problem.constraints
    places = [rows.points[:: max(len(rows) // 20, 1)] for rows in (*constraints, *exact)]
    # Parameters with no special values, so that a contradiction is no accident of them.
    u = space.starts(np.linspace(0.37, 0.62, len(space.learned))[None])
    values = dict(zip(space.names, space.theta_at(u)[0], strict=True))
    for point in np.vstack(places) if len(places) > 1 else []:
        at = dict(zip(system.inputs, point, strict=True))
        statements = [
            (c.text, c.form, 0.0)
            for c in system.constraints
            if all(at[n] == v for n, v in c.place.items())
        ]
        for rows in exact:
            here = rows.values[(rows.points == point).all(axis=1)][:1]
            statements += [(f"the exact reading {rows.label} = {v:g}", rows.form, v) for v in here]
        known = {**values, **{input_name(index): x for index, x in enumerate(point)}}
        if culprits := _contradiction(statements, known):
            where = ", ".join(f"{name} = {value:g}" for name, value in at.items())
            raise ValueError(
                f"These contradict each other at {where}: {listed(culprits)}. Correct or drop one."
            )


def _check_reproduced(problem: Problem, theta: Array) -> list[Finding]:
    """Find exact rows that the fit could satisfy only by leaning on its jitter."""
    worst, culprits = _misses(problem, theta, with_readings=True)
    if worst > _CONTRADICTED and problem.grid is not None:
        # If a far more flexible prior on a finer grid fails too, the equations are at fault.
        space, inputs = problem.model.space, problem.system.inputs
        grid = problem.grid.refined(list(range(len(inputs))))
        spacing = dict(zip(inputs, (grid.high - grid.low) / np.array(grid.counts), strict=True))
        flexible = [
            4 * spacing[str(p.input)] or value if p.role == "length_scale" else value
            for p, value in zip(space.by_name.values(), theta[0], strict=True)
        ]
        still, stubborn = _misses(
            replace(problem, grid=grid), np.array([flexible]), with_readings=False
        )
        if still > _CONTRADICTED:
            raise ValueError(
                f"No smooth function satisfies {listed(stubborn)} together, so the system "
                "contradicts itself. Correct or remove a condition. If the solution changes too "
                "fast for the grid, raise n_collocation; if it has a sharp front, start the domain "
                "after it."
            )
    message = (
        f"The fit cannot reproduce {listed(culprits)} exactly, and misses by {worst:.1%} of the "
        "typical size. They may contradict each other: allow noise in exact readings, check the "
        "conditions, or use a rougher kernel."
    )
    return [Finding("misfit", (), message)] if worst > _MISSED else []


def _misses(problem: Problem, theta: Array, *, with_readings: bool) -> tuple[float, list[str]]:
    """The largest miss of an exact row, as a share of the largest demand, and the rows to blame."""
    conditional = _given_exact_rows(problem, theta, with_readings=with_readings)
    if conditional is None:
        return 0.0, []
    alpha = (conditional.shift[:, None] @ conditional.inverse_factor)[0, 0]
    # Both are in prior standard deviations. Demands far below one are met for any purpose.
    misses, demand = {}, 0.1
    for rows, span in zip(conditional.basis, spans(conditional.basis), strict=True):
        prior = Marginals(problem.model, theta, rows)
        spread = np.sqrt(prior.variance(rows.points).value()[0])
        asked = np.abs(rows.values - prior.mean(rows.points).value()[0])
        demand = max(demand, np.max(asked[spread > 0] / spread[spread > 0], initial=0))
        misses[rows.label] = float(np.max(EXACT_JITTER * spread * np.abs(alpha[span])))
    worst = max(misses.values())
    return worst / demand, [label for label, miss in misses.items() if miss > worst / 20]


def _settled(before: Mode, after: Mode) -> bool:
    """A rough kernel's residual never vanishes, but refining it soon stops mattering."""
    moved = np.abs(after.point - before.point).max(initial=0)
    return abs(after.value - before.value) < 0.05 and moved < 0.05


def _given_exact_rows(problem: Problem, theta: Array, *, with_readings: bool) -> Conditional | None:
    readings = (
        exact_readings(problem.model, problem.readings) if with_readings else problem.readings[:0]
    )
    constraints = [rows for rows in problem.constraints if rows.exact]
    if not constraints and not len(readings):
        return None
    solver = ExactSolver(problem.model, readings, constraints, reuse=False)
    with threads_for(solver):
        return solver.condition(theta)


def _residuals_between(problem: Problem, theta: Array) -> list[float]:
    """By input, the worst constraint's typical residual halfway between its points."""
    system, grid = problem.system, problem.grid
    conditional = _given_exact_rows(problem, theta, with_readings=False)
    assert grid is not None and conditional is not None
    worst = [0.0] * len(system.inputs)
    for constraint in system.constraints:
        inflation = max(_inflation(problem, theta, field) for field in constraint.form.processes)
        for index, name in enumerate(system.inputs):
            if name not in constraint.place:
                rows = Rows.at(
                    constraint.text, constraint.form, grid.points(system, constraint, index)
                )
                mean, variance = conditional.marginals(rows)
                prior = Marginals(problem.model, theta, rows)
                size = prior.variance(rows.points).value() + prior.mean(rows.points).value() ** 2
                residual = np.sqrt(np.mean(mean**2 + variance) / (np.mean(size) or 1))
                worst[index] = max(worst[index], inflation * float(residual))
    return worst


def _slips(problem: Problem, theta: Array) -> Array:
    """By input, the fitted mean's worst breach of a law between points, relative to its terms.

    A fit can lean on one loose spot, such as the domain's edge, that an average would hide.
    """
    system, grid, scales = problem.system, problem.grid, problem.model.scales
    assert grid is not None
    worst = np.zeros(len(system.inputs))
    with threads_for(problem.solver):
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


def _check_domain(problem: Problem) -> list[Finding]:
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


def _inflation(problem: Problem, theta: Array, field: str) -> float:
    """How far a field's prior dwarfs its actual size, which would flatter any relative residual."""
    model = problem.model
    rows = Rows.at(field, model.process_form(field), problem.summary.centroid[None])
    spread = float(np.sqrt(Marginals(model, theta, rows).variance(rows.points).value()[0, 0]))
    return max(1.0, spread / (2 * model.scales.amplitude(field).median))


def _contradiction(
    statements: list[tuple[str, LinearForm, float]], known: dict[str, float]
) -> list[str]:
    if len(statements) < 2:
        return []
    keys = list({key: None for _, form, _ in statements for key, _ in form.terms})
    matrix, target = np.zeros((len(statements), len(keys))), np.zeros(len(statements))
    with np.errstate(all="ignore"):
        for row, (_, form, value) in enumerate(statements):
            target[row] = value - evaluate(form.known, dict(known))
            for key, coefficient in form.terms:
                matrix[row, keys.index(key)] = evaluate(coefficient, dict(known))
    if not np.isfinite(matrix).all() or not np.isfinite(target).all():
        return []
    # Balance rows and columns, so that units do not decide the rank.
    for _ in range(5):
        largest = np.abs(matrix).max(axis=0)
        matrix /= np.where(largest > 0, largest, 1)
        largest = np.abs(matrix).max(axis=1)
        largest[largest == 0] = 1
        matrix, target = matrix / largest[:, None], target / largest
    misses = np.abs(matrix @ np.linalg.lstsq(matrix, target, rcond=1e-12)[0] - target)
    floor = max(1e-6 * np.abs(target).max(), 1e-9 * misses.max())
    return [text for (text, _, _), miss in zip(statements, misses, strict=True) if miss > floor]
