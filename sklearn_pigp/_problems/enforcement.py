"""How well a collocation grid enforces the laws and conditions between its points."""

from typing import Any

import numpy as np

from .._base.finding import Finding
from .._base.messages import listed
from .._base.types import Array
from .._data.readings import Readings
from .._gp.blocks import PriorMoments
from .._gp.collocation import Grid
from .._gp.model import Model
from .._gp.rows import Rows
from .._solvers.exact import ExactSolver
from .._solvers.interface import threads_for
from .signposts import integrator_advice

_POSTERIOR_TOLERANCE = 0.3


def residuals_between(model: Model, grid: Grid, theta: Array) -> list[float]:
    """By input, the worst constraint's typical residual halfway between its points."""
    system = model.system
    solver = ExactSolver(model, Readings.none(len(system.inputs)), grid.rows(system), reuse=False)
    with threads_for(solver):
        process = solver.condition(theta)
    worst = [0.0] * len(system.inputs)
    for constraint in system.constraints:
        inflation = max(_inflation(model, theta, field) for field in constraint.form.processes)
        for index, name in enumerate(system.inputs):
            if name not in constraint.place:
                rows = Rows.at(
                    constraint.text, constraint.form, grid.points(system, constraint, index)
                )
                mean, variance = process.marginals(rows)
                prior = PriorMoments(model, theta, rows)
                size = prior.variance(rows.points).value() + prior.mean(rows.points).value() ** 2
                residual = np.sqrt(np.mean(mean**2 + variance) / (np.mean(size) or 1))
                worst[index] = max(worst[index], inflation * float(residual))
    return worst


def loose_under_draws(model: Model, grid: Grid, theta: Array) -> list[Finding]:
    """The grid was chosen at the mode; see that it also serves the roughest of these draws."""
    space = model.space
    lengths = [i for i, n in enumerate(space.names) if space.by_name[n].role == "length_scale"]
    if not lengths:
        return []
    roughest = np.argsort(theta[:, lengths], axis=0)[len(theta) // 10]
    worst = np.max([residuals_between(model, grid, theta[[draw]]) for draw in roughest], axis=0)
    return too_coarse(model, grid, worst, _POSTERIOR_TOLERANCE, "For a tenth of the posterior, the")


def too_coarse(
    model: Model, grid: Grid, residuals: Any, tolerance: float, opening: str
) -> list[Finding]:
    inputs = model.system.inputs
    coarse = [
        name for name, residual in zip(inputs, residuals, strict=True) if residual > tolerance
    ]
    counts = zip(inputs, grid.counts, strict=True)
    wanted = {name: count * (1 + (name in coarse)) for name, count in counts}
    message = (
        f"{opening} laws and conditions hold at the collocation points, but between them they "
        f"fail by {max(residuals):.0%} of their typical size along {listed(coarse)}. Set "
        f"n_collocation={wanted}, shorten the domain, or use a smoother kernel. If the "
        "equation is only roughly right, add a discrepancy." + integrator_advice(model.system)
    )
    return [Finding("convergence", (), message)] if coarse else []


def _inflation(model: Model, theta: Array, field: str) -> float:
    """How far a field's prior dwarfs its actual size, which would flatter any relative residual."""
    rows = Rows.at(field, model.process_form(field), model.summary.centroid[None])
    spread = float(np.sqrt(PriorMoments(model, theta, rows).variance(rows.points).value()[0, 0]))
    return max(1.0, spread / (2 * model.scales.amplitude(field).median))
