"""Ask a fitted ODE whether its table was meant in another way than it was read."""

from dataclasses import replace

import numpy as np
from scipy import special

from .._base.finding import Finding
from .._base.instants import rounding_of
from .._base.types import Array
from .._data.event_rows import EventRows
from .._ode.ode_problem import ODEProblem
from .._problem.problem import LeftOut, Problem

# A difference in log-density that settles which of two readings of a table is right.
_DECISIVE = 3.0
# Per reading, the loss that a jump of ten standard deviations brings. No fit misreads so neatly.
_CLEAR = 50.0
# In an output's own spreads: a curve or a jump that is as good as zero.
_NEGLIGIBLE = 0.01
# How unlikely independent scatter must be, and on how many steps that is judged.
_CHANCE, _FEWEST_STEPS = 1e-3, 5
_ODD = 0.2


def misread_dose_rows(
    problem: Problem, point: Array, rows: EventRows, *, with_prior: bool
) -> list[Finding]:
    """`point` is the mode."""
    dose_rows = rows.dose_row_at(problem.readings)
    if (dose_rows < 0).all():
        return []
    with problem.threads(), np.errstate(all="ignore"):
        left_out = problem.leave_one_out(problem.space.theta_at(point[None]))
        zeros = [finding for part in left_out for finding in _placeholders(problem, part, rows)]
        return zeros or _peaks(problem, point, left_out, dose_rows, with_prior)


def _placeholders(problem: Problem, left_out: LeftOut, rows: EventRows) -> list[Finding]:
    on_doses = left_out[rows.is_dose[left_out.readings.rows]]
    missed = np.abs(on_doses.residuals[0]) > _NEGLIGIBLE * problem.sizes[left_out.output]
    if on_doses.readings.values.any() or not missed.any():
        return []
    message = (
        f"{left_out.output!r} is exactly 0 on every row that has an impulse, such as row "
        f"{on_doses.readings.rows[missed][0]}, and those zeros were fitted as readings. If they "
        'stand for "no reading", set them to NaN.'
    )
    return [Finding("misfit", (), message)]


def _peaks(
    problem: Problem, point: Array, left_out: list[LeftOut], dose_rows: Array, with_prior: bool
) -> list[Finding]:
    """Fit again with the readings at the times of doses taken just after them, and compare."""
    readings, is_tied = problem.readings, dose_rows >= 0
    nudge = 100 * rounding_of(readings.points, problem.span)
    other = problem.on_sample(replace(readings, points=readings.points + nudge * is_tied[:, None]))
    after = other.leave_one_out(problem.space.theta_at(point[None]))
    jumps, loss = np.zeros(len(readings), dtype=bool), 0.0
    for old, new in zip(left_out, after, strict=True):
        moved = np.abs(new.residuals - old.residuals)[0] > _NEGLIGIBLE * problem.sizes[old.output]
        is_own = readings.outputs == old.readings.outputs[0]
        jumps |= is_tied & is_own & np.isin(readings.rows, old.readings.rows[moved])
        loss += float(np.sum(old.log_density - new.log_density))
    is_listed_after = jumps & (readings.rows > dose_rows)
    if not jumps.any() or (loss > _CLEAR * jumps.sum() and not is_listed_after.any()):
        return []
    gain = other.top_from(point, with_prior=with_prior, tolerance=0.3).value
    density = problem.population(point).density(with_prior=with_prior)
    gain -= density(point[None, : len(density.space.learned)], False)[0][0]
    if gain > _DECISIVE:
        evidence = "they fit far better as readings after it"
    elif gain > -_DECISIVE and is_listed_after.any():
        evidence = "the table lists them after it, and they fit about as well that way"
    else:
        return []
    message = (
        f"{jumps.sum()} readings, the first in row {readings.rows[jumps].min()}, have the time of "
        f"an impulse that moves them. Such a reading is taken just before the impulse, but "
        f"{evidence}. If they are peaks, make their times a little later; if they are troughs, "
        "list them before the impulse."
    )
    return [Finding("misfit", (), message)]


def running_totals(problem: ODEProblem, theta: Array) -> list[Finding]:
    """Whole numbers that move one way only, and more steadily than independent readings would."""
    residuals, model, findings = problem.residuals, problem.model, []
    curves = None
    for output, where in residuals.independent.items():
        own = residuals.readings[where]
        is_step = (np.diff(own.runs) == 0) & (np.diff(own.points[:, 0]) > 0)
        steps = np.diff(own.values)[is_step]
        one_way = len(steps) >= _FEWEST_STEPS and (steps.min() >= 0) != (steps.max() <= 0)
        if not one_way or (own.values % 1).any():
            continue
        curves = problem.curves(theta, False).values if curves is None else curves
        likelihood = model.likelihood(output)
        variances = likelihood.variance(curves[:, where], *residuals.noise_of(output, theta, where))
        spreads = np.sqrt(variances[0, 1:] + variances[0, :-1])[is_step]
        expected = np.diff(curves[0, where])[is_step]
        # Below a few counts, or a few units of rounding, readings move too little to tell.
        telling = spreads > 2
        steps, expected, spreads = steps[telling], expected[telling], spreads[telling]
        never_back = special.ndtr((np.sign(steps.sum()) * expected + 0.5) / spreads).prod()
        # Neighbouring steps share a reading, which leaves two thirds of the degrees of freedom.
        freedom, scatter = 2 * len(steps) / 3, 2 * np.sum(((steps - expected) / spreads) ** 2) / 3
        is_smooth = special.chdtr(freedom, scatter) < _CHANCE
        # Where the noise is learned, any misfit is smooth too, so that alone is not enough.
        if never_back < _CHANCE or (is_smooth and (likelihood.is_count or never_back < _ODD)):
            message = (
                f"The readings of {output!r} look like a running total: they only ever move one "
                "way, and more steadily than independent readings would. Each then repeats the "
                "errors of all before it, so the intervals are far too narrow. Fit the changes "
                "instead: take differences, and define an output for the rate times the interval."
            )
            findings.append(Finding("misfit", (), message))
    return findings
