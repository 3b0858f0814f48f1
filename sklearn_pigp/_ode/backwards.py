"""The Python side of `engine/adjoint.py`: a gradient whose cost does not grow with the parameters.

Each run is integrated without sensitivities, leaving a trail of its steps, which is then retraced.
"""

from functools import cached_property

import numpy as np

from .._base.cores import Splitter, using_cores
from .._base.types import Array
from .engine.records import (
    GUARDS,
    LAGS,
    PARTIALS,
    PARTIALS_END,
    SOLVED,
    TRAILED,
    Schedule,
    Tape,
    Work,
)
from .integrator import NO_JOLTS, Effort, Integrator
from .sparsity import with_plan


class Tuning:
    # With fewer parameters, their sensitivities cost less than integrating twice and going back.
    fewest_parameters = 40
    # A trail first has room for so many steps. It may grow to so many numbers, which is 1 GB.
    first_steps, most_numbers = 2000, 2**27


class Adjoint:
    """Gives gradients for an integrator's flow, if it `applies`."""

    def __init__(self, integrator: Integrator) -> None:
        self._integrator, self._split = integrator, Splitter()

    @cached_property
    def applies(self) -> bool:
        """Whether no state jumps, and only the time decides when the rates do."""
        flow, tape = self._integrator.flow, self._integrator.tape
        if flow.events or flow.kicks or tape.n_fields or self._integrator.is_steady:
            return False
        bounds = tape.sections[[LAGS, GUARDS]][:, [PARTIALS, PARTIALS_END]]
        return all((tape.partials[a:b, 1] == self._integrator.size).all() for a, b in bounds)

    @cached_property
    def pays(self) -> bool:
        return self._integrator.n_learned >= Tuning.fewest_parameters and self.applies

    def gradients(self, schedule: Schedule, theta: Array, effort: Effort, weights: Array) -> Array:
        """For each member and run, the gradient of the sum of its answers times their `weights`.

        Raises MemoryError if a run has too many steps to keep. One that fails gets NaN.
        """
        # Imported here, since they load Numba.
        from .engine.adjoint import retrace
        from .engine.loop import integrate_all
        from .engine.methods import EXPLICIT, IMPLICIT

        own, none = self._integrator, np.zeros((0, 0, 0, 0))
        theta = np.array(theta[:, :, : len(own.flow.parameters)], dtype=float, order="C")
        found, weights = np.zeros((*theta.shape[:2], own.n_learned)), np.array(weights, order="C")
        program, limits = (self._tape, EXPLICIT, IMPLICIT, schedule), own.limits(schedule, effort)
        foreseen = own.foreseen(schedule, theta, effort)

        def one(member: int, run: int, n_steps: int) -> None:
            work = Work.allocate(self._tape, own.size, len(own.flow.channels), 1, n_steps)
            answers, outcomes = (
                np.empty((1, len(schedule.times), 1)),
                np.empty_like(found[:1, :, 0], np.int64),
            )
            task = (
                work,
                theta[member : member + 1],
                NO_JOLTS.table,
                none,
                foreseen[member : member + 1],
                run,
                run + 1,
                limits,
            )
            arguments = *program, *task, answers, none, outcomes
            integrate_all(*arguments)
            if outcomes[0, run] != SOLVED:
                found[member, run] = np.nan
            elif (needed := int(work.tally[TRAILED])) <= n_steps:
                retrace(*program, work, weights[member], run, found[member, run])
            elif needed * work.trail.shape[1] <= Tuning.most_numbers:
                one(member, run, needed)
            else:
                raise MemoryError

        def some(members: slice, runs: slice) -> None:
            for member in range(len(theta))[members]:
                for run in range(runs.start, runs.stop):
                    if schedule.queries[run] < schedule.queries[run + 1]:
                        one(member, run, Tuning.first_steps)

        with using_cores(effort.n_jobs):
            self._split(some, *theta.shape[:2])
        return found

    @cached_property
    def _tape(self) -> Tape:
        return with_plan(self._integrator.tape, self._integrator.size)
