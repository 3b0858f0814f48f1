"""The checks that follow every fit.

They cost about two evaluations of the likelihood unless something looks wrong. The slower checks
are left to `diagnose`, which the user calls.
"""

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

# The modes that a fit keeps, among which rivals to the best are sought.
KEPT_MODES = 5


class Tuning:
    # A step so small that it should not change the log-density, and the change that shows that the
    # density is not to be trusted.
    nudge, jump = 1e-12, 1.0


def check_fit(problem: Problem, modes: Sequence[Mode], *, with_prior: bool) -> list[Finding]:
    """List the reasons to doubt a fit, given its modes with the highest first.

    It looks for a failed optimisation, outliers, an output that is all put down to noise, estimates
    that their priors hold back, and a second mode about as good as the first.
    """
    best, count = modes[0], len(problem.space.shared.learned)
    close = [mode.point[:count] for mode in contenders(modes, KEPT_MODES)]
    with evaluating(problem.size):
        density = problem.shared(best.point, with_prior=with_prior).density
        return [
            *(_numerical_failure(density, replace(best, point=close[0])) or _unconverged(best)),
            *problem.apply_check(problem.space.theta_at(best.point[None]), _check_residuals),
            *pressed_estimates(problem.shared(best.point).density, close[0]),
            *find_rival(density, close),
        ]


def _check_residuals(problem: Problem, theta: Array) -> list[Finding]:
    """Report any outliers, or else the first output that the fit takes for pure noise."""
    left_out = problem.leave_one_out(theta)
    outliers = find_outliers(problem, theta, left_out)
    return outliers or [finding for out in left_out for finding in unexplained(problem, out)][:1]


def _numerical_failure(density: LogDensity, mode: Mode) -> list[Finding]:
    """Report a supposed mode that is really a place where the density breaks down.

    An optimiser stops where rounding or an undefined value blocks it, as it would at a peak. So the
    density is evaluated a tiny step away, where it should be unchanged. If the optimiser stopped on
    a slope, it is also evaluated a little uphill, where it should be finite and not much higher.
    """
    if not len(mode.point):
        return []
    (value,) = density(mode.point[None] + Tuning.nudge, False)[0]
    sound = abs(value - mode.value) < Tuning.jump
    if sound and mode.steepness > 1:
        # At a narrow peak the slope soon turns; at a blockage it does not.
        slope = density(mode.point[None])[1]
        (value,) = density(mode.point + 2 * Tuning.jump * slope / max((slope**2).sum(), 1))[0]
        sound = -np.inf < value < mode.value + Tuning.jump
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
