"""Kennedy and O'Hagan's method as a `GPProblem`, which explains simulations and readings alike."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.spatial import KDTree

from .._base.finding import Finding
from .._base.messages import listed
from .._gp.gp_problem import GPProblem
from .._gp.model.gp_specification import GPSpecification
from .._problem.described import Description
from .._problem.record import stored_as
from .._processes.rows import Rows
from .emulator_model import EmulatorModel, Simulations


class Tuning:
    # In sizes of the readings. The emulator can be trusted if, on average, the readings lie less
    # than this outside the range of the simulations, and one simulation comes at least this close.
    farthest_outside, farthest_closest = 1 / 4, 3


@dataclass(frozen=True, kw_only=True)
class EmulatorSpecification(GPSpecification):
    """A `GPSpecification` with the `simulations`, which set the scale of the emulator's priors."""

    simulations: Simulations = field(metadata=stored_as("runs"))

    @cached_property
    def model(self) -> EmulatorModel:
        facts = self.assumptions, self.summary, self.simulations, self.settled
        return EmulatorModel(self.system, *facts)


@dataclass(frozen=True, kw_only=True)
class EmulatedProblem(GPProblem):
    """A problem whose covariance has a further row for each simulated value.

    Those rows take the place of a law's. Unlike a law's, they count in the likelihood.
    """

    kind: ClassVar[str] = "emulated"

    spec: EmulatorSpecification

    @cached_property
    def constraints(self) -> list[Rows]:
        return [self.spec.model.simulated]

    @cached_property
    def description(self) -> Description:
        return replace(super().description, scores_more_than_readings=True)

    def doubts_of_setting(self) -> list[Finding]:
        return [*super().doubts_of_setting(), *self._missed_decades()]

    def _missed_decades(self) -> list[Finding]:
        """Report a vague prior if no simulation comes near the readings.

        Simulations spread evenly over a prior such as Uniform(0, 1e6) miss its lower decades.
        """
        simulations, readings, priors = self.spec.simulations, self.readings, self.space.priors
        unlogged = (name for name in simulations.varied if name not in simulations.logged)
        if not (vague := [name for name in unlogged if priors[name]._is_vague()]):
            return []
        span = self.spec.span
        nearest = KDTree(simulations.points / span).query(readings.points / span)[1]
        simulated = simulations.values[:, nearest]
        # Simulations on both sides of the readings leave the emulator something to interpolate.
        outside = readings.values - np.clip(readings.values, simulated.min(0), simulated.max(0))
        closest = np.abs(simulated - readings.values).mean(axis=1).min()
        size = self.description.sizes["y"]
        is_surrounded = np.abs(outside).mean() < Tuning.farthest_outside * size
        if is_surrounded and closest < Tuning.farthest_closest * size:
            return []
        message = (
            "No run of the simulator comes near the readings, so the estimates rest on "
            f"extrapolation. The runs reach only the top decade of the prior of {listed(vague)}. "
            "If it may be far smaller, give it a LogUniform prior, which spreads them over its "
            "decades, and then narrow that around the answer."
        )
        return [Finding("convergence", tuple(vague), message)]
