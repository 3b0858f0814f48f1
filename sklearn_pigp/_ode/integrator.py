"""Integrate a flow for batches of parameters, from Python."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.cores import Splitter, using_cores
from .._base.types import Array
from .._data.signals import Signals
from .._operators.graph import SIGNAL_KINDS
from .engine.records import (
    BLEW_UP,
    GUARD_SAMPLES,
    GUARDS,
    IMPULSE,
    N_VECTORS,
    RESULTS,
    RESULTS_END,
    SOLVED,
    TOO_MANY_STEPS,
    USUAL_FLOOR,
    Schedule,
    Work,
)
from .flow import Flow
from .tape_writer import write_tape

# Each run may take this many steps, and a few more for each output time and change of a signal.
MAX_STEPS, _STEPS_PER_STOP = 100_000, 20

# Below this tolerance, rounding outweighs what a check could find.
FINEST_RTOL = 1e-11
FAILURES = {
    BLEW_UP: "blows up or is undefined",
    TOO_MANY_STEPS: f"needs more than {MAX_STEPS:,} steps",
}


@dataclass(frozen=True)
class Solution:
    """`values` has shape (batch, queries), and NaN for a run whose `outcomes` is not SOLVED.

    `slopes` adds an axis for the learned parameters.
    """

    values: Array
    slopes: Array
    outcomes: Array


class Integrator:
    """`learned` names the parameters of the flow in which slopes are wanted."""

    def __init__(self, flow: Flow, kinds: Mapping[str, str], learned: Sequence[str]) -> None:
        self.flow, self._kinds, self._n_learned = flow, kinds, len(learned)
        sliding = {name for name, each in flow.channels.items() if kinds[each.signal] == "linear"}
        self._tape, self._split = write_tape(flow, learned, sliding), Splitter()

    def schedule(
        self, starts: Array, signals: Signals, runs: Array, times: Array, outputs: Array
    ) -> Schedule:
        """The queries must be sorted by run and then by time, and none may precede its start."""
        names = [channel.signal for channel in self.flow.channels.values()]
        positions = [list(self._kinds).index(name) for name in names]
        signals = _changes_only(signals, self._kinds)
        bounds = signals.bounds(len(starts), len(self._kinds))[:, positions]
        kinds = np.array([SIGNAL_KINDS.index(self._kinds[name]) for name in names], dtype=np.int64)
        for run, channel in np.argwhere((bounds[..., 0] == bounds[..., 1]) & (kinds != IMPULSE)):
            if run in runs:
                where = " in one of the groups" if len(starts) > 1 else ""
                raise ValueError(
                    f"The signal {names[channel]!r} has no value{where}. Give it on at least one "
                    "row; it holds before and after that."
                )
        behind = (self.flow.state_behind(index) for index in range(len(self.flow.outputs)))
        return Schedule(
            starts=_packed(starts, float),
            queries=_packed(np.searchsorted(runs, np.arange(len(starts) + 1)), np.int64),
            times=_packed(times, float),
            outputs=_packed(outputs, np.int64),
            kinds=kinds,
            signals=_packed(bounds, np.int64),
            signal_times=_packed(signals.times, float),
            signal_values=_packed(signals.values, float),
            nudged=_packed([-1 if state is None else state for state in behind], np.int64),
            targets=np.zeros(0),
            gain=0.0,
        )

    def solve(
        self,
        schedule: Schedule,
        parameters: Array,
        rtol: float,
        slopes: bool,
        depth: float,
        max_steps: int,
        n_jobs: int | None,
    ) -> Solution:
        """`parameters` has shape (batch, runs, names), and begins with those of the flow.

        States keep their relative accuracy down to `depth` times their peak, if not further.
        """
        # Imported here, since they load Numba.
        from .engine.loop import integrate_all
        from .engine.methods import EXPLICIT, IMPLICIT

        width = 1 + self._n_learned * slopes
        found = np.empty((len(parameters), len(schedule.times), width))
        outcomes = np.empty(parameters.shape[:2], dtype=np.int64)
        n_stops = len(schedule.times) + len(schedule.signal_times) * len(schedule.kinds)
        limit = max_steps + _STEPS_PER_STOP * n_stops // len(schedule.starts)
        parameters = _packed(parameters[:, :, : len(self.flow.parameters)], float)
        # A finer tolerance also reaches deeper, so that a check at one sees what the floor hides.
        floor = float(min(USUAL_FLOOR * (rtol / 1e-6) ** 4, USUAL_FLOOR, depth))

        def integrate(members: slice, runs: slice) -> None:
            where = parameters[members], runs.start, runs.stop
            arguments = schedule, self._work(width), *where, float(rtol), floor, limit
            integrate_all(
                self._tape, EXPLICIT, IMPLICIT, *arguments, found[members], outcomes[members]
            )

        if outcomes.size == 1:
            integrate(slice(0, 1), slice(0, 1))
        else:
            with using_cores(n_jobs):
                self._split(integrate, len(parameters), len(schedule.starts))
        if outcomes.any():
            found[np.repeat(outcomes != SOLVED, np.diff(schedule.queries), axis=1)] = np.nan
        return Solution(found[..., 0], found[..., 1:], outcomes)

    def _work(self, width: int) -> Work:
        size, n_channels, tape = len(self.flow.states), len(self.flow.channels), self._tape
        n_guards = tape.sections[GUARDS, RESULTS_END] - tape.sections[GUARDS, RESULTS]
        state, trial, base = np.zeros((3, size, width))
        return Work(
            registers=np.empty(len(tape.registers)),
            errors=np.zeros(len(tape.registers)),
            extent=np.zeros(2),
            state=state,
            trial=trial,
            base=base,
            stages=np.zeros((7, size, width)),
            found=np.empty((max(size, size * n_channels, n_guards), width)),
            lags=np.empty((n_channels, width)),
            cursors=np.empty(n_channels, dtype=np.int64),
            guards=np.empty((GUARD_SAMPLES + 1, n_guards)),
            vectors=np.empty((N_VECTORS, size)),
            matrix=np.empty((size, size)),
            couplings=np.empty((len(tape.pattern), width)),
            pivots=np.empty(size, dtype=np.int64),
        )


def _packed(values: Any, dtype: type) -> Array:
    """Writable and contiguous, or Numba would compile everything again for another layout."""
    return np.require(values, dtype, ["C", "W", "A"])


def _changes_only(signals: Signals, kinds: Mapping[str, str]) -> Signals:
    """Without zero impulses and repeats of a held value, each of which would end a step."""
    kind = np.array(list(kinds.values()), dtype=str)[signals.signals]
    same = (
        (np.diff(signals.values) == 0)
        & (np.diff(signals.signals) == 0)
        & (np.diff(signals.runs) == 0)
    )
    before, after = np.append(False, same)[: len(signals)], np.append(same, False)[: len(signals)]
    idle = np.select(
        [kind == "impulse", kind == "hold"], [signals.values == 0, before], before & after
    )
    return signals[~idle]
