"""Check that what a model is told exactly does not contradict itself."""

from dataclasses import replace

import numpy as np

from ..._autodiff import constant
from ..._base.finding import Finding
from ..._base.messages import listed
from ..._base.resources import evaluating
from ..._base.types import Array
from ..._operators import LinearForm, Warp
from ..._processes.blocks import PriorMoments, spans
from ..._processes.rows import EXACT_JITTER
from ..._processes.symbols import input_name
from ..enforcement import GROWTH
from ..gp_problem import GPProblem
from ..model.corners import as_matrix, meet_at_corner, misses
from ..signposts import integrator_advice

# Misses of exact rows, as shares of what they demand, that earn a warning and an error.
_MISSED, _CONTRADICTED = 0.01, 0.1


def check_consistent(problem: GPProblem) -> None:
    """Refuse exact statements that no values of the derivatives at one place can satisfy.

    Conditions that meet only at a corner are not compared, and nor is anything linearised.
    """
    model, system, space = problem.model, problem.system, problem.space
    exact, grid = model.exact_of(problem.readings), problem.grid
    groups = [grid.points(system, c, Warp()) for c in system.constraints if grid] + [exact.points]
    if sum(len(group) > 0 for group in groups) + len(np.unique(exact.outputs)) < 2:
        return
    places = np.vstack([group[:: max(len(group) // 20, 1)] for group in groups])
    # Parameters with no special values, so that a contradiction is no accident of them.
    u = space.starts(np.linspace(0.37, 0.62, len(space.learned))[None])
    values = dict(zip(space.names, space.theta_at(u)[0], strict=True))
    for place, point in zip(places, model.locate(places), strict=True):
        at = dict(zip(system.inputs, place, strict=True))
        here = [c for c in system.constraints if all(at[n] == v for n, v in c.place.items())]
        statements = {c.text: c.form for c in here if not any(meet_at_corner(c, o) for o in here)}
        read = exact[(exact.points == place).all(axis=1)]
        for index, value in dict(zip(read.outputs, read.values, strict=True)).items():
            name = model.outputs[index]
            form = LinearForm.sum(
                [system.outputs[name], model.added_form(name), LinearForm(known=constant(-value))]
            )
            statements[f"the exact reading {name} = {value:g}"] = form
        statements = {text: f for text, f in statements.items() if not system.is_linearised(f)}
        columns = enumerate([*place, *point[len(place) :]])
        known = values | {input_name(column): x for column, x in columns}
        if culprits := _contradiction(statements, known):
            where = ", ".join(f"{name} = {value:g}" for name, value in at.items())
            raise ValueError(
                f"These contradict each other at {where}: {listed(culprits)}. Correct or drop one."
            )


def check_reproduced(problem: GPProblem, theta: Array, *, exhausted: bool = False) -> list[Finding]:
    """Find exact rows that the fit could satisfy only by leaning on its jitter.

    A fit that has `exhausted` the grid may instead have spread a contradiction over its points.
    """
    worst, culprits = _misses(problem, theta, with_readings=True)
    if (worst > _CONTRADICTED or exhausted) and problem.grid and not problem.system.expanded:
        # If a flexible prior fails too, and no less on a finer grid, the equations are at fault.
        (coarse, _), (fine, stubborn) = (_flexible_misses(problem, theta, g) for g in (1, GROWTH))
        # Spread over more points, a contradiction shrinks with their spacing, but no faster.
        is_spread = exhausted and fine > max(_MISSED, 0.9 * coarse / GROWTH)
        if is_spread or fine > max(_CONTRADICTED, 0.8 * coarse):
            raise ValueError(
                f"No smooth function satisfies {listed(stubborn)} together, so the system "
                "contradicts itself. Correct or remove a condition. If the solution changes too "
                "fast for the grid, raise n_collocation; if it has a sharp front, start the domain "
                "after it." + integrator_advice(problem.system)
            )
    message = (
        f"The fit cannot reproduce {listed(culprits)} exactly, and misses by {worst:.1%} of the "
        "typical size. They may contradict each other: allow noise in exact readings, check the "
        "conditions, or use a rougher kernel." + integrator_advice(problem.system)
    )
    return [Finding("misfit", (), message)] if worst > _MISSED else []


def _flexible_misses(problem: GPProblem, theta: Array, growth: float) -> tuple[float, list[str]]:
    assert problem.grid is not None
    inputs = problem.system.inputs
    grid = replace(problem.grid, shares=None).refined([growth] * len(inputs))
    spacing = dict(zip(inputs, problem.model.scales.span / np.array(grid.counts), strict=True))
    flexible = [
        4 * spacing[str(p.input)] if p.role == "length_scale" else value
        for p, value in zip(problem.space.by_name.values(), theta[0], strict=True)
    ]
    return _misses(problem.on_grid(grid), np.array([flexible]), with_readings=False)


def _misses(problem: GPProblem, theta: Array, *, with_readings: bool) -> tuple[float, list[str]]:
    """The largest miss of an exact row, as a share of the largest demand, and the rows to blame."""
    readings = problem.model.exact_of(problem.readings if with_readings else problem.readings[:0])
    constraints = [rows for rows in problem.constraints if rows.exact]
    if not constraints and not len(readings):
        return 0.0, []
    solver = problem.exact_solver(readings, constraints, reuse=False)
    with evaluating(solver.size):
        conditional = solver.condition(theta)
        (alpha,) = conditional.weights
    # Both are in prior standard deviations. Demands far below one are met for any purpose.
    missed, demand = {}, 0.1
    for rows, span in zip(conditional.basis, spans(conditional.basis), strict=True):
        prior = PriorMoments(problem.model, theta, rows)
        spread = np.sqrt(prior.variance(rows.points).value()[0])
        asked = np.abs(rows.values - prior.mean(rows.points).value()[0])
        demand = max(demand, np.max(asked[spread > 0] / spread[spread > 0], initial=0))
        missed[rows.label] = float(np.max(EXACT_JITTER * spread * np.abs(alpha[span])))
    worst = max(missed.values())
    return worst / demand, [label for label, miss in missed.items() if miss > worst / 20]


def _contradiction(statements: dict[str, LinearForm], known: dict[str, float]) -> list[str]:
    if len(statements) < 2:
        return []
    matrix, target = as_matrix(list(statements.values()), known)
    # Balance rows and columns, so that units do not decide the rank.
    for _ in range(5 * np.isfinite(matrix).all()):
        largest = np.abs(matrix).max(axis=0)
        matrix /= np.where(largest > 0, largest, 1)
        largest = np.abs(matrix).max(axis=1)
        largest[largest == 0] = 1
        matrix, target = matrix / largest[:, None], target / largest
    missed = misses(matrix, target)
    floor = max(1e-6 * np.abs(target).max(), 1e-9 * missed.max())
    return [text for text, miss in zip(statements, missed, strict=True) if miss > floor]
