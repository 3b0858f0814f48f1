"""Kennedy and O'Hagan's method: a Gaussian process that also explains a simulator's runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.spatial import KDTree

from .._base.finding import Finding
from .._base.messages import listed
from .._gp.gp_problem import GPProblem
from .._processes.rows import Rows
from .emulator_model import EmulatorModel, Runs


@dataclass(frozen=True, kw_only=True)
class EmulatedProblem(GPProblem):
    kind: ClassVar[str] = "emulated"
    records: ClassVar[Mapping[str, Any]] = {**GPProblem.records, "runs": Runs}

    runs: Runs

    @cached_property
    def model(self) -> EmulatorModel:
        return EmulatorModel(self.system, self.assumptions, self.summary, self.runs, self.settled)

    @cached_property
    def constraints(self) -> list[Rows]:
        return [self.model.simulated]

    def doubts_of_setting(self) -> list[Finding]:
        return [*super().doubts_of_setting(), *self._missed_decades()]

    def _missed_decades(self) -> list[Finding]:
        """Runs spread evenly over a prior such as Uniform(0, 1e6) are all in its top decade."""
        runs, readings, priors = self.runs, self.readings, self.space.priors
        vague = [n for n in runs.varied if n not in runs.logged and priors[n]._is_vague()]
        if not vague:
            return []
        nearest = KDTree(runs.points / self.span).query(readings.points / self.span)[1]
        simulated = runs.values[:, nearest]
        # Runs on both sides of the readings leave the emulator something to interpolate.
        outside = readings.values - np.clip(readings.values, simulated.min(0), simulated.max(0))
        closest = np.abs(simulated - readings.values).mean(axis=1).min()
        size = self.sizes["y"]
        if np.abs(outside).mean() < size / 4 and closest < 3 * size:
            return []
        message = (
            "No run of the simulator comes near the readings, so the estimates rest on "
            f"extrapolation. The runs reach only the top decade of the prior of {listed(vague)}. "
            "If it may be far smaller, give it a LogUniform prior, which spreads them over its "
            "decades, and then narrow that around the answer."
        )
        return [Finding("convergence", tuple(vague), message)]
