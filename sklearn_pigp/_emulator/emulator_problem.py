"""Kennedy and O'Hagan's method: a Gaussian process that also explains a simulator's runs."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.spatial import KDTree

from .._base.finding import Finding
from .._base.messages import listed
from .._gp.gp_problem import GPProblem
from .._gp.model.gp_specification import GPSpecification
from .._problem.record import stored_as
from .._processes.rows import Rows
from .emulator_model import EmulatorModel, Simulations


@dataclass(frozen=True, kw_only=True)
class EmulatorSpecification(GPSpecification):
    """The `simulations` set the scale of the emulator's priors."""

    simulations: Simulations = field(metadata=stored_as("runs"))

    @cached_property
    def model(self) -> EmulatorModel:
        facts = self.assumptions, self.summary, self.simulations, self.settled
        return EmulatorModel(self.system, *facts)


@dataclass(frozen=True, kw_only=True)
class EmulatedProblem(GPProblem):
    """The simulator's values are further rows of the covariance, as a law's would be."""

    kind: ClassVar[str] = "emulated"

    spec: EmulatorSpecification

    @cached_property
    def constraints(self) -> list[Rows]:
        return [self.spec.model.simulated]

    def doubts_of_setting(self) -> list[Finding]:
        return [*super().doubts_of_setting(), *self._missed_decades()]

    def _missed_decades(self) -> list[Finding]:
        """Runs spread evenly over a prior such as Uniform(0, 1e6) are all in its top decade."""
        simulations, readings, priors = self.spec.simulations, self.readings, self.space.priors
        vague = [
            n for n in simulations.varied if n not in simulations.logged and priors[n]._is_vague()
        ]
        if not vague:
            return []
        nearest = KDTree(simulations.points / self.spec.span).query(
            readings.points / self.spec.span
        )[1]
        simulated = simulations.values[:, nearest]
        # Runs on both sides of the readings leave the emulator something to interpolate.
        outside = readings.values - np.clip(readings.values, simulated.min(0), simulated.max(0))
        closest = np.abs(simulated - readings.values).mean(axis=1).min()
        size = self.description.sizes["y"]
        if np.abs(outside).mean() < size / 4 and closest < 3 * size:
            return []
        message = (
            "No run of the simulator comes near the readings, so the estimates rest on "
            f"extrapolation. The runs reach only the top decade of the prior of {listed(vague)}. "
            "If it may be far smaller, give it a LogUniform prior, which spreads them over its "
            "decades, and then narrow that around the answer."
        )
        return [Finding("convergence", tuple(vague), message)]
