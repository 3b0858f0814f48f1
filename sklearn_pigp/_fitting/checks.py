"""The checks that every fit gets. They cost about two evaluations unless something looks wrong."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base.finding import Finding
from .._base.resources import evaluating
from .._base.types import Array
from .._inference.log_density import LogDensity
from .._inference.optimize import Mode
from .._problem.problem import Problem
from .._results.outliers import find_outliers
from .._results.prior_edges import pressed_estimates
from .._results.residual_checks import FAILED, unexplained
from .._results.rivals import find_rival
from .multistart import contenders

# A step that should change the log-density by nothing, and the change that shows it is not to be
# trusted.
_NUDGE, _JUMP = 1e-12, 1.0
# The modes that a fit keeps, among which rivals to the best are sought.
KEPT_MODES = 5


def check_fit(problem: Problem, modes: Sequence[Mode], *, with_prior: bool) -> list[Finding]:
    best, count = modes[0], len(problem.space.shared.learned)
    close = [mode.point[:count] for mode in contenders(modes, KEPT_MODES)]
    with evaluating(problem.size):
        density = problem.shared(best.point, with_prior=with_prior).density
        return [
            *(_breakdown(density, replace(best, point=close[0])) or _unconverged(best)),
            *problem.apply_check(problem.space.theta_at(best.point[None]), _check_residuals),
            *pressed_estimates(problem.shared(best.point).density, close[0]),
            *find_rival(density, close),
        ]


def _check_residuals(problem: Problem, theta: Array) -> list[Finding]:
    left_out = problem.leave_one_out(theta)
    outliers = find_outliers(problem, theta, left_out)
    return outliers or [finding for out in left_out for finding in unexplained(problem, out)][:1]


def _breakdown(density: LogDensity, mode: Mode) -> list[Finding]:
    """An optimiser stops where rounding or an undefined value blocks it, as it would at a peak."""
    if not len(mode.point):
        return []
    (value,) = density(mode.point[None] + _NUDGE, False)[0]
    sound = abs(value - mode.value) < _JUMP
    if sound and mode.steepness > 1:
        # At a narrow peak the slope soon turns; at a blockage it does not.
        slope = density(mode.point[None])[1]
        (value,) = density(mode.point + 2 * _JUMP * slope / max((slope**2).sum(), 1))[0]
        sound = -np.inf < value < mode.value + _JUMP
    if sound:
        return []
    fault = "cannot be computed" if value == -np.inf else "is too rough to climb"
    message = (
        f"{FAILED} numerically: the likelihood {fault} around the estimates, so they may be "
        "arbitrary. Keep the priors to values at which the equations are finite and of the right "
        "size, and allow some noise in the readings."
    )
    return [Finding("convergence", (), message)]


def _unconverged(mode: Mode) -> list[Finding]:
    message = (
        "The optimiser stopped before it reached a maximum. Narrow the widest priors, or fix a "
        "parameter that the data cannot determine."
    )
    return [] if mode.converged else [Finding("convergence", (), message)]
