"""Check that a collocation grid is fine enough, and propose a finer one.

Laws and conditions hold exactly only at the grid's points, so a field can break them in between. A
grid counts as fine enough if refining it does not move the results: the physical estimates and the
predictions, each measured in its own standard deviations. This test is our own heuristic.
`search/collocation.py` applies it at the mode, and `coarse_for_draws` applies it to posterior
draws.
"""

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


class Tuning:
    # A result that moves by this many standard deviations would mislead, so it earns a warning.
    misleading_shift = 0.5
    # A finer grid has up to this many times the points: enough to show a shift, yet affordable.
    growth = 1.5
    # A residual falls as a high power of the spacing, so points follow low powers of its square.
    power_by_input, power_by_gap = 1 / 4, 1 / 8
    # Each draw costs a gradient on both grids, and each point a prediction, so only some are used.
    n_draws, n_points = 12, 100
    # Shifts under this share of an output's size do not matter, even if it has no noise.
    least_spread = 1e-3


class Shift(NamedTuple):
    """How far a result moves, in its own standard deviations. `of` names it in messages."""

    size: float = 0.0
    of: str = ""


def finer_grid(problem: LinearProblem, process: Process, inputs: Sequence[str]) -> Grid:
    """Add points along `inputs`, most of them where the constraints fail between the points.

    The `process` is the problem's own, conditioned at one parameter vector.
    """
    grid, names = problem.grid, problem.system.inputs
    assert grid is not None
    squares = [_squared_residuals(problem, process, index) for index in range(len(names))]
    worst = np.array([each.mean() for each in squares]) * np.isin(names, inputs)
    growths = 1 + (Tuning.growth - 1) * (worst / worst.max()) ** Tuning.power_by_input
    needs = [uniform_filter1d(each**Tuning.power_by_gap, 3) for each in squares]
    return grid.refined(growths, needs)


def estimates_shift(problem: LinearProblem, step: Array, root: Array) -> Shift:
    """The largest shift that a `step` in the coordinates gives any physical parameter.

    The standard deviations are those of the covariance `root` @ `root`.T.
    """
    sizes, space = np.abs(step) / np.linalg.norm(root, axis=1), problem.space
    return max((Shift(sizes[i], repr(space.learned[i])) for i in space.physical), default=Shift())


def predictions_shift(problem: LinearProblem, coarse: Process, fine: Process) -> Shift:
    """The largest shift of any measured output's predictions, from one process to the other.

    An output's shift is the root mean square of the changes in its mean and in its standard
    deviation, over some of its readings and over points halfway between pairs of them.
    """
    model, shifts = problem.model, [Shift()]
    sample = problem.store.sample(Tuning.n_points)
    for index in np.unique(sample.outputs):
        output, places = model.outputs[index], sample.points[sample.outputs == index]
        places = places[:: len(places) // Tuning.n_points + 1]
        places = np.vstack([places, (places + np.roll(places, len(places) // 3, axis=0)) / 2])
        rows = Rows.at(output, model.form(output, "process"), model.locate(places))
        (before, variance_before), (after, variance) = coarse.marginals(rows), fine.marginals(rows)
        noise = fine.theta[0, model.space.names.index(model.noise_of(output))]
        # Each learned parameter adds about this much, though the process does not show it.
        floor = noise**2 * max(len(model.space.physical), 1) / problem.summary.count[index]
        floor += (Tuning.least_spread * model.scales.size[output]) ** 2
        spreads = np.sqrt(variance + floor), np.sqrt(variance_before + floor)
        squares = ((after - before) ** 2 + np.subtract(*spreads) ** 2) / np.maximum(*spreads) ** 2
        shifts.append(Shift(float(np.sqrt(np.nanmean(squares))), f"the predictions of {output!r}"))
    return max(shifts)


def coarse_for_draws(problem: LinearProblem, theta: Array) -> list[Finding]:
    """Check that the grid, which was chosen at the mode, also serves the posterior draws `theta`.

    The posterior is not sampled again. Its shift is estimated from how a finer grid changes the
    gradient of the log-density at a few draws.
    """
    space = problem.space
    if problem.grid is None or not space.physical or len(theta) <= len(space.learned):
        return []
    u = space.coordinates(theta)
    some, root = u[:: max(len(u) // Tuning.n_draws, 1)], (u - u.mean(axis=0)).T / len(u) ** 0.5
    n_inputs = len(problem.spec.span)
    grid = problem.grid.refined([Tuning.growth ** (1 / n_inputs)] * n_inputs)
    coarse, finer = problem.density(), problem.on_grid(grid).density()
    slopes = coarse(some)[1]

    def shift_after(move: Array | float) -> Shift:
        # Tilting a Gaussian by a slope moves its mean by the covariance times that slope.
        tilt = np.median(finer(some + move)[1] - slopes, axis=0)
        return estimates_shift(problem, move + root @ (tilt @ root), root)

    if (shift := shift_after(0.0)).size > Tuning.misleading_shift:
        # More points may only ask for another kernel, and a tilt cannot follow so long a move.
        axes, widths, _ = np.linalg.svd(root, full_matrices=False)
        start = Mode(u.mean(axis=0), -np.inf, root=axes * widths)
        before, after = follow(coarse, start), follow(finer, start)
        shift = shift_after(after.point - before.point)
    return too_coarse(problem, grid, shift)


def too_coarse(
    problem: LinearProblem, finer: Grid, shift: Shift, *, is_fixed: bool = False
) -> list[Finding]:
    """A finding if the `finer` grid caused a misleading `shift`, and otherwise nothing.

    The message suggests the counts of the finer grid and some more. `is_fixed` says that the user
    set the counts.
    """
    factor = (2 / Tuning.growth) ** (1 / len(finer.counts))
    wanted = {name: round(finer.counts[i] * factor) for i, name in enumerate(problem.system.inputs)}
    other = 'leave it at "auto"' if is_fixed else "fit a shorter stretch of the readings"
    message = (
        "The laws and conditions hold at the collocation points, but not closely enough between "
        f"them: a finer grid moves {shift.of} by {shift.size:.2g} standard deviations. If the "
        "equation or a prior is wrong, the fit bends the field between the points: correct it, or "
        f"add a discrepancy. Otherwise set n_collocation={wanted}, or {other}."
        + integrator_advice(problem.system)
    )
    return [Finding("convergence", (), message)] if shift.size > Tuning.misleading_shift else []


def _squared_residuals(problem: LinearProblem, process: Process, index: int) -> Array:
    """The constraints' mean squared residual in the middle of each gap along input `index`.

    Each square is relative to the residual's prior variance, so that constraints can be added up.
    """
    model, grid, inputs = problem.model, problem.grid, problem.system.inputs
    assert grid is not None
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
