"""Ask a fit whether the readings on rows with doses were meant otherwise than they were read."""

from dataclasses import replace

import numpy as np

from .._base.finding import Finding
from .._base.instants import rounding_of
from .._base.resources import evaluating
from .._base.types import Array
from .._data.timeline import Timeline
from .._problem.described import LeftOut
from .._problem.problem import Problem

# A difference in log-density that settles which of two readings of a table is right.
_DECISIVE = 3.0
# Per reading, the loss that a jump of ten standard deviations brings. No fit misreads so neatly.
_CLEAR = 50.0
# In an output's own spreads: a curve or a jump that is as good as zero.
_NEGLIGIBLE = 0.01


def misread_dose_rows(
    problem: Problem, point: Array, rows: Timeline, *, with_prior: bool
) -> list[Finding]:
    """`point` is the mode."""
    dose_rows = rows.dose_row_at(problem.readings)
    if (dose_rows < 0).all():
        return []
    with evaluating(problem.size):
        left_out = problem.leave_one_out(problem.space.theta_at(point[None]))
        zeros = [finding for part in left_out for finding in _placeholders(problem, part, rows)]
        return zeros or _peaks(problem, point, left_out, dose_rows, with_prior)


def _placeholders(problem: Problem, left_out: LeftOut, rows: Timeline) -> list[Finding]:
    on_doses = left_out[rows.is_dose[left_out.readings.rows]]
    missed = (
        np.abs(on_doses.residuals[0]) > _NEGLIGIBLE * problem.description.sizes[left_out.output]
    )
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
    nudge = 100 * rounding_of(readings.points, problem.description.span)
    other = problem.on_sample(replace(readings, points=readings.points + nudge * is_tied[:, None]))
    after = other.leave_one_out(problem.space.theta_at(point[None]))
    jumps, loss = np.zeros(len(readings), dtype=bool), 0.0
    for old, new in zip(left_out, after, strict=True):
        moved = (
            np.abs(new.residuals - old.residuals)[0]
            > _NEGLIGIBLE * problem.description.sizes[old.output]
        )
        is_own = readings.outputs == old.readings.outputs[0]
        jumps |= is_tied & is_own & np.isin(readings.rows, old.readings.rows[moved])
        loss += float(np.sum(old.log_density - new.log_density))
    is_listed_after = jumps & (readings.rows > dose_rows)
    if not jumps.any() or (loss > _CLEAR * jumps.sum() and not is_listed_after.any()):
        return []
    gain = other.refit(point, with_prior=with_prior, tolerance=0.3).value
    density = problem.shared(point, with_prior=with_prior).density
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
