"""Find the state at which a system settles: at rest, or in step with a dose that repeats.

Both are fixed points of the map Φ that integrates over some stretch of time: any stretch for rest,
and one interval for a dose. Each round integrates once, along with M, the slope of Φ in the
starting state. Newton's method then solves (I − M) δ = Φ(x) − x for the step δ to the fixed point.
This is the shooting method of Aprille and Trick (1972), "Steady-State Analysis of Nonlinear
Circuits with Periodic Inputs". The sensitivities obey the same equation, so they take the same kind
of step.

Newton's method knows nothing of stability, and may leap to a rest point that the system would never
reach. So its step is taken only where M is stable and the step is short enough to trust. Otherwise
the round just keeps Φ(x), which is plain integration.

A conserved total makes I − M singular, since the total can have any value. The step is then the one
that leaves every total as it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .engine.records import ENDLESS, RESTLESS, SOLVED, USUAL_FLOOR


class Tuning:
    # As shares of each state's size, how far Newton's method may go towards the rest of a nonlinear
    # system, which may have several; and how far where the path decides the totals.
    reach, reach_with_totals = 0.05, 1e-5
    # Two steps in a row below this leave an error of about its square.
    near = 1e-3
    # A direction that shrinks by less than this share in a round counts as conserved, and a drift
    # along it below the second share as rounding.
    conserved, drift = 1e-9, 1e-11
    # Near a line of rest points, the direction along it seems to shrink a little. So a nonlinear
    # system rests only once rounds are long enough for all that is not conserved to shrink by this.
    shrinking = 0.1
    # A round in which something shrinks by less is too short to tell it from a conserved total.
    least_shrinking = 1e-4
    # An oscillation that decays by less than this share in a radian may be undamped.
    least_damping = 1e-3
    # Rest integrates for ever longer, so its rounds cover any time scale. A dose's interval is
    # fixed, so it gets more rounds, but few in which it only piles up.
    rounds_to_rest, rounds_of_doses, rounds_of_drift = 40, 300, 5
    # A long step that would take a state across zero goes only to this share of its value.
    short_of_zero = 0.1


# Integrates from the given state arrays in the round with this number. Returns the final states
# with their peaks, as the engine does, and the outcomes.
Advance = Callable[[Array, int], tuple[Array, Array]]


class Goal(NamedTuple):
    """What is to settle: the states at `rows`, of a system that may be linear or dosed."""

    rows: list[int]
    n_learned: int
    rtol: float
    is_linear: bool
    is_dosed: bool = False


def settled(advance: Advance, start: Array, goal: Goal) -> tuple[Array, Array]:
    """The states at which each run settles, and the outcomes, of shape (batch, runs).

    `start` has shape (batch, runs, states, columns). Runs that start at NaN are skipped, and those
    that do not settle end at NaN. States outside the goal's rows keep their starting values.
    """
    rows, width, first = goal.rows, start.shape[3], 1 + goal.n_learned
    state, is_open = start.copy(), ~np.isnan(start[:, :, 0, 0]) & bool(rows)
    outcomes = np.where(is_open, RESTLESS, SOLVED)
    x, plain = state[:, :, rows], np.full(state[:, :, rows].shape, np.nan)
    peaks, last = np.abs(x[..., 0]), np.full(is_open.shape, np.inf)
    reach = np.full(is_open.shape, np.inf if goal.is_linear or goal.is_dosed else Tuning.reach)
    n_drifts = np.zeros(is_open.shape, dtype=int)
    for number in range(Tuning.rounds_of_doses if goal.is_dosed else Tuning.rounds_to_rest):
        if not is_open.any():
            break
        given = np.zeros((*state.shape[:3], first + len(rows)))
        given[..., :width], given[:, :, rows, first + np.arange(len(rows))] = state, 1.0
        given[:, :, rows, :width], given[~is_open] = x, np.nan
        finals, ends = advance(given, number)
        failed = is_open & (ends != SOLVED)
        # A step of Newton's that led nowhere is taken back, and later ones are kept short.
        undone = failed & ~np.isnan(plain[:, :, 0, 0])
        x[undone], plain[undone], reach[undone] = plain[undone], np.nan, Tuning.reach
        outcomes[failed & ~undone & (ends == ENDLESS)] = ENDLESS
        is_open &= undone | ~failed
        if not (live := is_open & ~failed).any():
            continue
        final = finals[live][:, rows]
        end, slopes = final[..., :width], final[..., first:-1]
        peaks[live] = np.max([peaks[live], final[..., -1], np.abs(end[..., 0])], axis=0)
        step = _newton(x[live], end, slopes, peaks[live], goal)
        limit = np.where(step.needs_path, Tuning.reach_with_totals, reach[live])
        leaps = step.is_stable & (step.length <= limit) & ~step.drifts
        if not goal.is_dosed and number < Tuning.rounds_to_rest - 1:
            leaps &= ~step.is_too_soon
        x[live] = np.where(leaps[:, None, None], step.target, end)
        plain[live] = np.where(leaps[:, None, None], end, np.nan)
        is_close = (step.length <= goal.rtol) | (np.maximum(step.length, last[live]) <= Tuning.near)
        last[live] = np.where(leaps, step.length, np.inf)
        n_drifts[live] = (n_drifts[live] + 1) * (step.drifts & goal.is_dosed)
        outcomes[live] = np.where(leaps & is_close, SOLVED, RESTLESS)
        is_open &= (outcomes != SOLVED) & (n_drifts < Tuning.rounds_of_drift)
    state[:, :, rows] = x
    state[outcomes != SOLVED] = np.nan
    return state, outcomes


class _Step(NamedTuple):
    """Newton's `target` for each run, and the step's `length` relative to the states' sizes.

    A run `drifts` if it moves in a direction that nothing pulls back, where no step can help. It
    `needs_path` if where it settles depends on how it gets there. It `is_too_soon` to tell if the
    round was so short that a slow state seemed not to move at all.
    """

    target: Array
    length: Array
    is_stable: Array
    drifts: Array
    needs_path: Array
    is_too_soon: Array


def _newton(x: Array, end: Array, slopes: Array, peaks: Array, goal: Goal) -> _Step:
    """One step from the state arrays `x`, which Φ took to `end` with these `slopes`."""
    # A state that stays exactly zero is never stirred, however unstable it would be.
    is_stirred = (x[..., 0] != 0) | (end[..., 0] != 0) | (peaks > 0)
    units = np.where(peaks > 0, peaks, 1.0)[..., None]
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(slopes * units.mT / units, posinf=0, neginf=0)
    # Its sensitivities settle too, unless it is unstable.
    is_kept = is_stirred | (np.abs(np.einsum("rii->ri", slopes)) <= 1)
    slopes = (
        slopes
        * is_kept[:, None]
        * (is_stirred[:, :, None] | is_kept[:, :, None] & ~is_stirred[:, None])
    )
    moves, shrinkage = np.nan_to_num((end - x) / units), np.eye(x.shape[1]) - slopes

    left, sizes, right = np.linalg.svd(shrinkage)
    is_total = sizes < Tuning.conserved
    # Adding this makes the matrix regular, and gives the solution that keeps every total.
    steps = np.linalg.pinv(shrinkage + (right.mT * is_total[:, None]) @ left.mT) @ moves
    steps[..., 0] *= is_stirred
    unexplained = np.abs(left.mT @ moves * is_total[..., None]).max(axis=1)

    scale = np.maximum(np.abs(end[..., 0]) / units[..., 0], USUAL_FLOOR)
    # This equals x + δ, but keeps the digits of a state that has all but vanished.
    target = end + slopes @ steps * units
    length = (np.maximum(np.abs(steps[..., 0]), np.abs(moves[..., 0])) / scale).max(axis=1)
    if not goal.is_linear:
        crosses = (target[..., 0] * end[..., 0] < 0) & (length > Tuning.near)[:, None]
        target = np.where(crosses[..., None], Tuning.short_of_zero * end, target)

    factors = np.linalg.eigvals(slopes * is_stirred[:, None] * is_stirred[..., None])
    bound = 1 - Tuning.least_damping * np.abs(1 - factors) + 10 * Tuning.conserved
    is_still = np.abs(moves[..., 0]).max(axis=1) <= Tuning.drift / 10
    is_stable = (np.abs(factors) <= bound).all(axis=1) | is_still
    # A total's weights may depend on the parameters, and a nonlinear system may rest anywhere along
    # a line, as an epidemic does. Newton's step allows for neither.
    rounding = np.sqrt(Tuning.drift) * np.abs(moves[..., 1:]).max(axis=1)
    needs_path = (unexplained[:, 1:] > rounding).any(axis=1)
    if not goal.is_linear and not goal.is_dosed:
        needs_path |= is_total.any(axis=1)
        is_stable &= (is_total | (sizes > Tuning.shrinking)).all(axis=1)
    n_slow = (np.abs(1 - factors) < Tuning.least_shrinking).sum(axis=1)
    is_too_soon = (n_slow > is_total.sum(axis=1)) | is_total.all(axis=1)
    drifts = unexplained[:, 0] > Tuning.drift
    return _Step(target, length, is_stable, drifts, needs_path, is_too_soon)
