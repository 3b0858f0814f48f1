"""Check that the laws, conditions and exact readings do not contradict each other.

A solver would not fail on a contradiction. Every exact row has jitter, a tiny added variance that
keeps the covariance invertible, and the fit would quietly use it to split the difference. So
`check_consistent` compares statements point by point before the fit, and `check_reproduced`
measures afterwards how much the fit relied on the jitter. Both are our own heuristics.
"""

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
from ..enforcement import Tuning as GridTuning
from ..gp_problem import GPProblem
from ..model.corners import as_matrix, meet_at_corner, misses
from ..signposts import integrator_advice


class Tuning:
    # A contradiction mostly holds along a whole boundary, so a few of its points reveal it.
    n_places = 20
    # Misses of exact rows, as shares of what they demand. The first is more than jitter should
    # cause, and earns a warning. The second can earn an error.
    doubtful_miss, gross_miss = 0.01, 0.1
    # A miss that a coarse grid causes falls fast on a finer one. A contradiction keeps the first
    # share of it; one that is spread over the points keeps the second, besides shrinking with them.
    kept_share, spread_share = 0.8, 0.9
    # A length scale of so many gaps lets a field bend freely, yet obey a law between the points.
    flexible_gaps = 4
    # In prior standard deviations. Demands far below one are met for any purpose.
    least_demand = 0.1
    # Rows that miss by this many times less than the worst are bystanders, and are not blamed.
    blame_ratio = 20
    # Residuals below these shares of the largest target and the largest residual are rounding.
    target_rounding, miss_rounding = 1e-6, 1e-9


def check_consistent(problem: GPProblem) -> None:
    """Refuse laws, conditions and exact readings that cannot all hold at one point.

    Conditions that meet only at a corner are not compared, and nor is anything linearised.
    """
    model, system, space = problem.model, problem.system, problem.space
    exact, grid = model.exact_of(problem.readings), problem.grid
    groups = [grid.points(system, c, Warp()) for c in system.constraints if grid] + [exact.points]
    if sum(len(group) > 0 for group in groups) + len(np.unique(exact.outputs)) < 2:
        return
    places = np.vstack([group[:: max(len(group) // Tuning.n_places, 1)] for group in groups])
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
            parts = system.outputs[name], model.added_form(name), LinearForm(known=constant(-value))
            statements[f"the exact reading {name} = {value:g}"] = LinearForm.sum(parts)
        statements = {text: f for text, f in statements.items() if not system.is_linearised(f)}
        columns = enumerate([*place, *point[len(place) :]])
        known = values | {input_name(column): x for column, x in columns}
        if culprits := _contradiction(statements, known):
            where = ", ".join(f"{name} = {value:g}" for name, value in at.items())
            raise ValueError(
                f"These contradict each other at {where}: {listed(culprits)}. Correct or drop one."
            )


def check_reproduced(problem: GPProblem, theta: Array, *, exhausted: bool = False) -> list[Finding]:
    """Report exact rows that the fit at `theta` misses, and raise an error if no kernel would do.

    `exhausted` says that the grid could be refined no further and was still too coarse. Such a fit
    may have spread a contradiction thinly over its many points.
    """
    worst, culprits = _misses(problem, theta, with_readings=True)
    if (worst > Tuning.gross_miss or exhausted) and problem.grid and not problem.system.expanded:
        growth = GridTuning.growth
        # If a flexible prior fails too, and no less on a finer grid, the equations are at fault.
        (coarse, _), (fine, stubborn) = (_flexible_misses(problem, theta, g) for g in (1, growth))
        # Spread over more points, a contradiction shrinks with their spacing, but no faster.
        is_spread = exhausted and fine > max(
            Tuning.doubtful_miss, Tuning.spread_share * coarse / growth
        )
        if is_spread or fine > max(Tuning.gross_miss, Tuning.kept_share * coarse):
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
    return [Finding("misfit", (), message)] if worst > Tuning.doubtful_miss else []


def _flexible_misses(problem: GPProblem, theta: Array, growth: float) -> tuple[float, list[str]]:
    """`_misses` of the constraints under short length scales, on an even grid grown by `growth`."""
    assert problem.grid is not None
    inputs = problem.system.inputs
    grid = replace(problem.grid, shares=None).refined([growth] * len(inputs))
    spacing = dict(zip(inputs, problem.model.scales.span / np.array(grid.counts), strict=True))
    flexible = [
        Tuning.flexible_gaps * spacing[str(p.input)] if p.role == "length_scale" else value
        for p, value in zip(problem.space.by_name.values(), theta[0], strict=True)
    ]
    return _misses(problem.on_grid(grid), np.array([flexible]), with_readings=False)


def _misses(problem: GPProblem, theta: Array, *, with_readings: bool) -> tuple[float, list[str]]:
    """The largest miss of an exact row as a share of the largest demand, and the labels to blame.

    A row's demand is the distance of its value from the prior mean, and its miss is the distance
    from the posterior mean. Both are measured in prior standard deviations.
    """
    readings = problem.model.exact_of(problem.readings if with_readings else problem.readings[:0])
    constraints = [rows for rows in problem.constraints if rows.exact]
    if not constraints and not len(readings):
        return 0.0, []
    solver = problem.exact_solver(readings, constraints, reuse=False)
    with evaluating(solver.size):
        conditional = solver.condition(theta)
        (alpha,) = conditional.weights
    # Both are in prior standard deviations.
    missed, demand = {}, Tuning.least_demand
    for rows, span in zip(conditional.basis, spans(conditional.basis), strict=True):
        prior = PriorMoments(problem.model, theta, rows)
        spread = np.sqrt(prior.variance(rows.points).value()[0])
        asked = np.abs(rows.values - prior.mean(rows.points).value()[0])
        demand = max(demand, np.max(asked[spread > 0] / spread[spread > 0], initial=0))
        missed[rows.label] = float(np.max(EXACT_JITTER * spread * np.abs(alpha[span])))
    worst = max(missed.values())
    return worst / demand, [name for name in missed if missed[name] > worst / Tuning.blame_ratio]


def _contradiction(statements: dict[str, LinearForm], known: dict[str, float]) -> list[str]:
    """The texts of the statements that conflict at one point, whose values are in `known`."""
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
    floor = max(Tuning.target_rounding * np.abs(target).max(), Tuning.miss_rounding * missed.max())
    return [text for text, miss in zip(statements, missed, strict=True) if miss > floor]
