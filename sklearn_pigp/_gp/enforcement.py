"""The one rule for a collocation grid: it serves if refining it does not move the results."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._base.finding import Finding
from .._base.types import Array
from .._inference.optimize import Mode, follow
from .._processes.blocks import PriorMoments
from .._processes.conditioned import Process
from .._processes.rows import Rows
from .linear_problem import LinearProblem
from .model.constraint_rows import enforced
from .model.grid import Grid
from .signposts import integrator_advice

# In standard deviations: a shift that is worth a finer grid, and one that is worth a warning.
NEGLIGIBLE, MISLEADING = 0.2, 0.5
GROWTH = 1.5
_CHECKED_DRAWS, _CHECKED_POINTS = 12, 100


class Shift(NamedTuple):
    """How far a result moves, in its own standard deviations."""

    size: float = 0.0
    of: str = ""


def finer_grid(problem: LinearProblem, process: Process, inputs: Sequence[str]) -> Grid:
    """More points along some inputs, most of them where the constraints fail between points."""
    grid, names = problem.grid, problem.system.inputs
    assert grid is not None
    squares = [_squared_residuals(problem, process, index) for index in range(len(names))]
    worst = np.array(
        [each.mean() * (name in inputs) for name, each in zip(names, squares, strict=True)]
    )
    # A residual falls as a high power of the spacing, so points follow a low power of it.
    growths = 1 + (GROWTH - 1) * (worst / worst.max()) ** (1 / 4)
    return grid.refined(growths, [uniform_filter1d(each ** (1 / 8), 3) for each in squares])


def estimates_shift(problem: LinearProblem, step: Array, root: Array) -> Shift:
    """Of a step in the coordinates, for the covariance `root` @ `root`.T."""
    sizes, space = np.abs(step) / np.linalg.norm(root, axis=1), problem.space
    return max((Shift(sizes[i], repr(space.learned[i])) for i in space.physical), default=Shift())


def predictions_shift(problem: LinearProblem, coarse: Process, fine: Process) -> Shift:
    """Of each measured output's mean and spread, at its readings and halfway between some."""
    model, shifts = problem.model, [Shift()]
    sample = problem.store.sample(_CHECKED_POINTS)
    for index in np.unique(sample.outputs):
        output, places = model.outputs[index], sample.points[sample.outputs == index]
        places = places[:: len(places) // _CHECKED_POINTS + 1]
        places = np.vstack([places, (places + np.roll(places, len(places) // 3, axis=0)) / 2])
        rows = Rows.at(output, model.form(output, "process"), model.locate(places))
        (before, variance_before), (after, variance) = coarse.marginals(rows), fine.marginals(rows)
        noise = fine.theta[0, model.space.names.index(model.noise_of(output))]
        # Each learned parameter adds about this much, though the process does not show it.
        floor = noise**2 * max(len(model.space.physical), 1) / problem.summary.count[index]
        floor += (1e-3 * model.scales.size[output]) ** 2
        spreads = np.sqrt(variance + floor), np.sqrt(variance_before + floor)
        squares = ((after - before) ** 2 + np.subtract(*spreads) ** 2) / np.maximum(*spreads) ** 2
        shifts.append(Shift(float(np.sqrt(np.nanmean(squares))), f"the predictions of {output!r}"))
    return max(shifts)


def coarse_for_draws(problem: LinearProblem, theta: Array) -> list[Finding]:
    """The grid was chosen at the mode; see that it also serves the whole posterior."""
    space = problem.space
    if problem.grid is None or not space.physical or len(theta) <= len(space.learned):
        return []
    u = space.coordinates(theta)
    some, root = u[:: max(len(u) // _CHECKED_DRAWS, 1)], (u - u.mean(axis=0)).T / len(u) ** 0.5
    grid = problem.grid.refined([GROWTH ** (1 / len(problem.spec.span))] * len(problem.spec.span))
    coarse, finer = problem.density(), problem.on_grid(grid).density()
    slopes = coarse(some)[1]

    def shift_after(move: Array | float) -> Shift:
        # Tilting a Gaussian by a slope moves its mean by the covariance times that slope.
        tilt = np.median(finer(some + move)[1] - slopes, axis=0)
        return estimates_shift(problem, move + root @ (tilt @ root), root)

    if (shift := shift_after(0.0)).size > MISLEADING:
        # More points may only ask for another kernel, and a tilt cannot follow so long a move.
        axes, widths, _ = np.linalg.svd(root, full_matrices=False)
        start = Mode(u.mean(axis=0), -np.inf, root=axes * widths)
        before, after = follow(coarse, start), follow(finer, start)
        shift = shift_after(after.point - before.point)
    return too_coarse(problem, grid, shift)


def too_coarse(
    problem: LinearProblem, finer: Grid, shift: Shift, *, is_fixed: bool = False
) -> list[Finding]:
    counts = zip(problem.system.inputs, finer.counts, strict=True)
    wanted = {
        name: round(count * (2 / GROWTH) ** (1 / len(finer.counts))) for name, count in counts
    }
    other = 'leave it at "auto"' if is_fixed else "fit a shorter stretch of the readings"
    message = (
        "The laws and conditions hold at the collocation points, but not closely enough between "
        f"them: a finer grid moves {shift.of} by {shift.size:.2g} standard deviations. If the "
        "equation or a prior is wrong, the fit bends the field between the points: correct it, or "
        f"add a discrepancy. Otherwise set n_collocation={wanted}, or {other}."
        + integrator_advice(problem.system)
    )
    return [Finding("convergence", (), message)] if shift.size > MISLEADING else []


def _squared_residuals(problem: LinearProblem, process: Process, index: int) -> Array:
    """In each gap along one input, relative to the residuals' prior spread."""
    model, grid = problem.model, problem.grid
    assert grid is not None
    inputs = problem.system.inputs
    total = np.full(grid.counts[index] - 1, 1e-30)
    for constraint in model.system.constraints:
        if inputs[index] not in constraint.place:
            rows = enforced(model, grid, constraint, between=index)
            mean, variance = process.marginals(rows)
            prior = PriorMoments(model, process.theta, rows).variance(rows.points).value()
            squares = np.nan_to_num((mean**2 + variance) / prior, posinf=0.0)
            gaps = np.unique(rows.points[:, index], return_inverse=True)[1]
            total += np.bincount(gaps, squares[0], len(total)) / np.bincount(gaps, None, len(total))
    return total
