"""One stage of a search: climbs from many starts, here or on the workers of a cluster."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from joblib import Parallel, delayed

from .._base.cores import remote_workers
from .._base.progress import Progress, no_progress
from .._base.resources import evaluating
from .._base.types import Array
from .._inference.optimize import Mode
from .._inference.scoring import ascend
from .ode_problem import Easing, ODEProblem


@dataclass(frozen=True)
class Climb:
    """Levenberg–Marquardt steps on an eased likelihood, with this weight on the log-priors."""

    problem: ODEProblem
    easing: Easing
    prior_weight: float
    tolerance: float
    max_steps: int

    def __call__(self, starts: Sequence[Mode], tick: Progress) -> list[Mode]:
        """Where each start ends. Each climbs by itself, so sharing them out changes no result."""
        points = np.array([mode.point for mode in starts])
        if not (n_workers := remote_workers()):
            return self._ends(points, tick)
        shares = np.array_split(points, min(n_workers, len(points)))
        found = Parallel(n_workers)(delayed(self._ends)(each) for each in shares)
        tick()
        return [mode for some in found for mode in some]

    def _ends(self, points: Array, tick: Progress = no_progress) -> list[Mode]:
        # The prior of an unknown function is part of the model, and always counts in full.
        curved = self.problem.curved(with_prior=False, easing=self.easing)
        curved = replace(curved, prior_weights=np.maximum(curved.prior_weights, self.prior_weight))
        with evaluating(self.problem.size):
            counted = tick.counting(curved)
            return ascend(counted, points, tolerance=self.tolerance, max_steps=self.max_steps)
