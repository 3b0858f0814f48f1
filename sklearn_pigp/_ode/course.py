"""Solve a model at given times of its runs: the one way in for fits, predictions and simulations.

A course is set up once, and then solved for many batches of parameters. It cuts the runs into legs
(`legs.py`), finds the state from which each starts (`journey.py`), adds the doses (`dosing.py`),
and puts together any integrals between limits (`windows.py`). A model with none of those goes
straight to the integrator.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.batches import in_pieces
from .._base.matrices import sums_by_run
from .._base.types import Array
from .._operators.graph import has_symbol
from .backwards import Adjoint
from .dosing import Dosing
from .engine.records import SOLVED
from .integrator import Effort, Integrator
from .journey import Itinerary, Journey, Questions
from .legs import Drive, Legs
from .windows import Windows

# A batch is solved in pieces whose doses fill about this many numbers, to bound the memory.
_DOSE_ENTRIES = 2**20


class Solution(NamedTuple):
    """The outputs of a batch of integrations.

    `values` has shape (batch, queries), and `slopes` adds an axis for the learned parameters.
    `outcomes`, of shape (batch, runs), says how each run ended. A run that was not SOLVED has NaN.
    """

    values: Array
    slopes: Array
    outcomes: Array

    def at(self, queries: Array | slice) -> Solution:
        return Solution(self.values[:, queries], self.slopes[:, queries], self.outcomes)


class Course:
    """Query i asks for entry `asked[i]` of `Flow.askable`, in run `runs[i]` at `points[i]`.

    No finite time may precede its run's start.
    """

    def __init__(
        self, integrator: Integrator, drive: Drive, runs: Array, points: Array, asked: Array
    ) -> None:
        self._integrator, self._runs, flow = integrator, runs, integrator.flow
        self._adjoint = Adjoint(integrator)
        self._legs, times = Legs.of(drive), points[:, 0]
        legs, elapsed = self._legs.at(runs, times), times - drive.starts[runs]
        span = float(elapsed[np.isfinite(elapsed)].max(initial=0)) or 1.0
        self._itinerary = itinerary = Itinerary.of(integrator, self._legs, drive.signals, span)
        self._used, self._windows, self._dosing = np.unique(legs), None, None
        if any(has_symbol(flow.askable[index], "tap") for index in np.unique(asked)):
            self._windows = Windows(itinerary, legs, points, asked)
        else:
            self._questions = Questions(itinerary, legs, points, asked)
        self._is_direct = not (self._windows or integrator.is_steady or flow.doses)
        self._is_direct &= len(self._legs) == len(drive.starts) and bool(np.isfinite(times).all())
        self._is_plain = self._is_direct and self._questions.is_plain
        if drive.doses is not None:
            horizons = np.full(len(self._legs), -np.inf)
            # A limit of an integral may lie after every query.
            np.maximum.at(horizons, legs, np.inf if self._windows else times + 1e-9 * span)
            self._dosing = Dosing(integrator, drive, self._legs, horizons, span)

    def solve(
        self, theta: Array, effort: Effort, slopes: bool, nudging: tuple[float, Array] | None = None
    ) -> Solution:
        """Integrate for `theta` of shape (batch, runs, names), with the sensitivities if `slopes`.

        `nudging` holds a gain and a target for each query, as `Schedule` describes.
        """
        width = 1 + self._integrator.n_learned * slopes

        def solve(theta: Array) -> Solution:
            journey = self._journey(theta, effort, width)
            if self._windows:
                found, outcomes = self._windows.answers(journey, nudging)
            else:
                found, outcomes = journey.answers(self._questions, nudging)
            return self._solution(found, self._legs.by_run(outcomes))

        if self._is_plain and not nudging:
            task = self._questions.schedule, theta, effort, width
            found, _, outcomes = self._integrator.integrate(*task)
            return self._solution(found, outcomes)
        n_jolts = 0 if self._dosing is None else len(self._dosing)
        return in_pieces(solve, max(_DOSE_ENTRIES // (1 + 3 * width * n_jolts), 1), theta)

    @property
    def prefers_adjoint(self) -> bool:
        """Whether `gradients` costs less than the sensitivities do."""
        return self._is_direct and self._adjoint.pays

    def gradients(self, theta: Array, effort: Effort, weights: Array) -> Array:
        """The gradient of each run's sum of answers times `weights`, by the adjoint method."""
        order = self._questions.finite
        try:
            return self._adjoint.gradients(
                self._questions.schedule, theta, effort, weights[:, order]
            )
        except MemoryError:
            terms = weights[..., None] * self.solve(theta, effort, True).slopes
            return sums_by_run(terms[:, order], self._runs[order], theta.shape[1])

    def doubts(self, theta: Array) -> list[str]:
        """Reasons why another program might give other values for these doses."""
        return [] if self._dosing is None else self._dosing.doubts(theta)

    def _solution(self, found: Array, outcomes: Array) -> Solution:
        if np.count_nonzero(outcomes):
            found[outcomes[:, self._runs] != SOLVED] = np.nan
        return Solution(found[..., 0], found[..., 1:], outcomes)

    def _journey(self, theta: Array, effort: Effort, width: int) -> Journey:
        by_leg = theta if len(self._legs) == theta.shape[1] else theta[:, self._legs.runs]
        journey = Journey(self._itinerary, by_leg, effort, width, np.full(by_leg.shape[:2], SOLVED))
        if self._integrator.is_steady:
            journey = journey.from_rest(self._used)
        elif self._dosing is not None and self._dosing.needs_states:
            journey = journey.from_initial_states(self._used)
        if self._dosing is None:
            return journey
        return journey.dosed(*self._dosing.at(theta, journey.states, effort, width))
