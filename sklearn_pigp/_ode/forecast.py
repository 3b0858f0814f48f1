"""Integrate one run at the times that a prediction asks for.

No solution is stored after a fit. Each prediction integrates afresh from the run's start, so it can
be made at any later time, for any parameters and under new signals.
"""

from dataclasses import dataclass

import numpy as np

from .._base.messages import warn
from .._base.types import Array
from .._data.signals import Signals
from .._problem.queries import Query
from .integrator import FAILURES, MAX_STEPS, Solution
from .ode_model import ODESpecification
from .positivity import never_negative, plausible_inputs, plausible_parameters

# `nearby` integrates this many standard deviations away, which is about the edge of a 95% band.
NEARBY = 2.0


@dataclass(frozen=True)
class Forecaster:
    """Solves one run from its `start`, under `signals` that are known until `end`.

    `depth` and `n_jobs` are as in `Integrator.solve`. In the methods, `theta` has shape (batch,
    names), and `root` times its transpose is the covariance of a point estimate.
    """

    spec: ODESpecification
    signals: Signals
    start: float
    end: float
    depth: float
    n_jobs: int | None

    def attempt(
        self, theta: Array, query: Query, rtol: float, slopes: bool, max_steps: int = MAX_STEPS
    ) -> Solution:
        """Integrate at `rtol`. Rows of `theta` for which the integration fails get NaN."""
        order = np.argsort(query.points[:, 0], kind="stable")
        integrator = self.spec.model.integrator
        queries = np.zeros(len(query), dtype=int), query.points[order, 0], query.outputs[order]
        schedule = integrator.schedule(np.array([self.start]), self.signals, *queries)
        limits = self.depth, max_steps, self.n_jobs
        found = integrator.solve(schedule, theta[:, None], rtol, slopes, *limits)
        back = np.argsort(order)
        return Solution(found.values[:, back], found.slopes[:, back], found.outcomes)

    def solve(self, theta: Array, query: Query, slopes: bool) -> Solution:
        """Integrate at the fit's tolerance.

        Draws for which the integration fails are replaced by others, with a warning. If all fail,
        that is an error.
        """
        found = self.attempt(theta, query, self.spec.settings.rtol, slopes)
        members, failed = np.arange(len(theta)), found.outcomes[:, 0] > 0
        if failed.any():
            fault = f"The solution {FAILURES[found.outcomes.max()]} before {query.points.max():g}"
            if failed.all():
                raise ValueError(f"{fault}. Ask for earlier times, or check the parameters.")
            warn(f"{fault} for {failed.sum()} of {len(failed)} draws. Predictions leave those out.")
            members[failed] = np.resize(members[~failed], failed.sum())
        return Solution(found.values[members], found.slopes[members], found.outcomes)

    def nearby(self, theta: Array, root: Array, query: Query) -> Array:
        """The curves with `theta` moved up each column of `root`, and then down each column."""
        moved = self.spec.space.moved(theta, NEARBY * np.vstack([root.T, -root.T]))
        return self.attempt(moved, query, self.spec.settings.rtol, False).values

    def never_negative(self, theta: Array, root: Array) -> list[bool]:
        """For each output, whether it cannot be negative for any parameters near `theta`."""
        flow, kinds = self.spec.model.flow, self.spec.layout.signals
        probes = plausible_parameters(flow, self.spec.space, theta, root)
        probes |= plausible_inputs(flow, self.signals, kinds, self.start, self.end)
        return never_negative(flow, probes)
