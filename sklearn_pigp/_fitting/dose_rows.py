"""Check whether the readings at the times of doses mean what the fit took them to mean.

A dose is an impulse, which makes the solution jump. Tables of doses invite two mistakes. A zero on
a dose's row may stand for "no reading". And a reading at the time of a dose is taken to come just
before it, though it may have been measured just after.
"""

from dataclasses import replace

import numpy as np

from .._base.finding import Finding
from .._base.instants import rounding_of
from .._base.resources import evaluating
from .._base.types import Array
from .._data.timeline import Timeline
from .._problem.described import LeftOut
from .._problem.problem import Problem


class Tuning:
    # A difference in log-density that settles which of two meanings of a table is right, and a
    # tolerance for the second fit that is small beside it.
    decisive, refit_tolerance = 3.0, 0.3
    # Per reading, the loss that a jump of ten standard deviations brings. A fit that had misread
    # the table would not favour its own version so clearly, so no second fit is needed.
    clear_loss = 50.0
    # As a share of an output's spread: a residual or a jump that is as good as zero.
    negligible = 0.01
    # In rounding errors of the times: a delay long enough not to count as the same instant.
    delay = 100


def misread_dose_rows(
    problem: Problem, point: Array, rows: Timeline, *, with_prior: bool
) -> list[Finding]:
    """Report either mistake. `point` is the mode, and `rows` the timeline of the fitted table."""
    dose_rows = rows.dose_row_at(problem.readings)
    if (dose_rows < 0).all():
        return []
    with evaluating(problem.size):
        left_out = problem.leave_one_out(problem.space.theta_at(point[None]))
        zeros = [finding for part in left_out for finding in _false_zeros(problem, part, rows)]
        return zeros or _after_doses(problem, point, left_out, dose_rows, with_prior)


def _false_zeros(problem: Problem, left_out: LeftOut, rows: Timeline) -> list[Finding]:
    """Report an output that reads exactly 0 on all dose rows, where the model expects otherwise."""
    on_doses = left_out[rows.is_dose[left_out.readings.rows]]
    size = problem.description.sizes[left_out.output]
    missed = np.abs(on_doses.residuals[0]) > Tuning.negligible * size
    if on_doses.readings.values.any() or not missed.any():
        return []
    message = (
        f"{left_out.output!r} is exactly 0 on every row that has an impulse, such as row "
        f"{on_doses.readings.rows[missed][0]}, and those zeros were fitted as readings. If they "
        'stand for "no reading", set them to NaN.'
    )
    return [Finding("misfit", (), message)]


def _after_doses(
    problem: Problem, point: Array, left_out: list[LeftOut], dose_rows: Array, with_prior: bool
) -> list[Finding]:
    """Fit again with the readings at the times of doses moved to just after them, and compare.

    The readings are reported if that fit is much better, or if it is about as good and the table
    lists them after their doses. For each reading, `dose_rows` holds the table's row of a dose at
    the same time, or −1 if there is none.
    """
    readings, is_tied = problem.readings, dose_rows >= 0
    nudge = Tuning.delay * rounding_of(readings.points, problem.description.span)
    other = problem.on_sample(replace(readings, points=readings.points + nudge * is_tied[:, None]))
    after = other.leave_one_out(problem.space.theta_at(point[None]))
    jumps, loss = np.zeros(len(readings), dtype=bool), 0.0
    for old, new in zip(left_out, after, strict=True):
        size = problem.description.sizes[old.output]
        moved = np.abs(new.residuals - old.residuals)[0] > Tuning.negligible * size
        is_own = readings.outputs == old.readings.outputs[0]
        jumps |= is_tied & is_own & np.isin(readings.rows, old.readings.rows[moved])
        loss += float(np.sum(old.log_density - new.log_density))
    is_listed_after = jumps & (readings.rows > dose_rows)
    if not jumps.any() or (loss > Tuning.clear_loss * jumps.sum() and not is_listed_after.any()):
        return []
    gain = other.refit(point, with_prior=with_prior, tolerance=Tuning.refit_tolerance).value
    density = problem.shared(point, with_prior=with_prior).density
    gain -= density(point[None, : len(density.space.learned)], False)[0][0]
    if gain > Tuning.decisive:
        evidence = "they fit far better as readings after it"
    elif gain > -Tuning.decisive and is_listed_after.any():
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
