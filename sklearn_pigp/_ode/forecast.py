"""Integrate one run at the times that a prediction asks for.

No solution is stored after a fit. Each prediction integrates afresh from the run's start, so it can
be made at any later time, for any parameters and under new signals.
"""

from dataclasses import dataclass

import numpy as np

from .._base.messages import warn
from .._base.types import Array
from .._functions.function_checks import beyond_data
from .._problem.queries import Query
from .arrivals import Arrivals
from .course import Course, Solution
from .engine.records import BLEW_UP, ENDLESS, TOO_MANY_STEPS
from .integrator import FAILURES, MAX_STEPS, REMEDIES, Effort
from .legs import Drive
from .lookups import argument_values, ranges_of
from .ode_model import ODESpecification
from .positivity import never_negative, plausible_inputs, plausible_parameters

# `nearby` integrates this many standard deviations away, which is about the edge of a 95% band.
NEARBY = 2.0


@dataclass(frozen=True)
class Forecaster:
    """Solves one run under a `drive` whose signals are known until `end`.

    `depth` and `n_jobs` are as in `Effort`. In the methods, `theta` has shape (batch,
    names), and `root` times its transpose is the covariance of a point estimate.
    """

    spec: ODESpecification
    drive: Drive
    end: float
    depth: float
    n_jobs: int | None

    def attempt(
        self, theta: Array, query: Query, rtol: float, slopes: bool, max_steps: int = MAX_STEPS
    ) -> Solution:
        """Integrate at `rtol`. Rows of `theta` for which the integration fails get NaN."""
        effort = Effort(rtol, self.depth, max_steps, self.n_jobs)
        return self._course(query).solve(theta[:, None], effort, slopes)

    def solve(self, theta: Array, query: Query, slopes: bool) -> Solution:
        """Integrate at the fit's tolerance.

        Draws for which the integration fails are replaced by others, with a warning. If all fail,
        that is an error.
        """
        course, effort = (
            self._course(query),
            Effort(self.spec.settings.rtol, self.depth, MAX_STEPS, self.n_jobs),
        )
        found = course.solve(theta[:, None], effort, slopes)
        for doubt in course.doubts(theta[:, None]):
            warn(doubt)
        members, failed = np.arange(len(theta)), found.outcomes[:, 0] > 0
        if failed.any():
            outcome = found.outcomes.max()
            fault = f"The solution {FAILURES[outcome]}"
            if outcome in (BLEW_UP, TOO_MANY_STEPS, ENDLESS):
                fault += f" before {query.points[:, 0].max():g}"
            if failed.all():
                remedy = REMEDIES.get(outcome, "Ask for earlier times, or check the parameters.")
                raise ValueError(f"{fault}. {remedy}")
            warn(f"{fault} for {failed.sum()} of {len(failed)} draws. Predictions leave those out.")
            members[failed] = np.resize(members[~failed], failed.sum())
        if functions := self.spec.model.functions.described:
            typical = np.median(theta[members], axis=0)[None, None]
            asked = np.zeros(len(query), dtype=int), query.points
            values = argument_values(
                self.spec.model.integrator, self.drive, *asked, typical, effort
            )
            for doubt in beyond_data(functions, ranges_of(values)):
                warn(doubt)
        return Solution(found.values[members], found.slopes[members], found.outcomes)

    def nearby(self, theta: Array, root: Array, query: Query) -> Array:
        """The curves with `theta` moved up each column of `root`, and then down each column."""
        moved = self.spec.space.moved(theta, NEARBY * np.vstack([root.T, -root.T]))
        return self.attempt(moved, query, self.spec.settings.rtol, False).values

    def never_negative(self, theta: Array, root: Array) -> list[bool]:
        """For each output, whether it cannot be negative for any parameters near `theta`."""
        flow, kinds = self.spec.model.flow, self.spec.layout.signals
        probes = plausible_parameters(flow, self.spec.space, theta, root)
        probes |= plausible_inputs(flow, self.drive.signals, kinds, self.drive.starts[0], self.end)
        return never_negative(flow, probes)

    def changes(self, theta: Array) -> Array:
        """The times at which signals and doses take effect, under the first row of `theta`."""
        integrator, doses, first = self.spec.model.integrator, self.drive.doses, theta[:1, None]
        lags = [integrator.compute(c.lag, first, 1, {}) for c in integrator.flow.channels.values()]
        times = np.add.outer(np.unique(lags), self.drive.signals.times).ravel()
        if doses is not None:
            arrivals = Arrivals(integrator, self.drive, doses.gives)
            timing = arrivals.timing(first, 1)
            arrived = doses.times[arrivals.records] + (timing.lags + timing.waits)[0, :, 0]
            times = np.concatenate([times, arrived, doses.times[~doses.gives]])
        return np.unique(times[np.isfinite(times)])

    def _course(self, query: Query) -> Course:
        queries = np.zeros(len(query), dtype=int), query.points, query.outputs
        return Course(self.spec.model.integrator, self.drive, *queries)
