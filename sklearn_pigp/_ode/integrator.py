"""The Python side of the compiled integrator.

It packs the times, signals and parameters into the plain arrays that `engine` takes, and shares the
integrations of a batch among threads.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.cores import Splitter, using_cores
from .._base.types import Array
from .._data.signals import Signals
from .._operators.graph import SIGNAL_KINDS
from .engine.records import BLEW_UP, IMPULSE, SOLVED, TOO_MANY_STEPS, USUAL_FLOOR, Schedule, Work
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
    """The outputs of a batch of integrations.

    `values` has shape (batch, queries), and `slopes` adds an axis for the learned parameters.
    `outcomes`, of shape (batch, runs), says how each run ended. A run that was not SOLVED has NaN.
    """

    values: Array
    slopes: Array
    outcomes: Array


class Integrator:
    """Solves one flow for any parameters, times and signals.

    `kinds` gives each signal's kind by name. `learned` names the parameters of the flow in which
    slopes are wanted.
    """

    def __init__(self, flow: Flow, kinds: Mapping[str, str], learned: Sequence[str]) -> None:
        self.flow, self._kinds, self._n_learned = flow, kinds, len(learned)
        linear = {name for name, each in flow.channels.items() if kinds[each.signal] == "linear"}
        self._tape, self._split = write_tape(flow, learned, linear), Splitter()

    def schedule(
        self, starts: Array, signals: Signals, runs: Array, times: Array, outputs: Array
    ) -> Schedule:
        """Pack what is to be integrated, for use in any number of calls of `solve`.

        Query i asks for output `outputs[i]` of run `runs[i]` at `times[i]`. The queries must be
        sorted by run and then by time, and none may precede its run's start.
        """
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
        """Integrate every run for each member of a batch, with the sensitivities if `slopes`.

        `parameters` has shape (batch, runs, names), and its names begin with those of the flow.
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
            work = Work.allocate(self._tape, len(self.flow.states), len(self.flow.channels), width)
            task = schedule, work, parameters[members], runs.start, runs.stop
            limits, into = (float(rtol), floor, limit), (found[members], outcomes[members])
            integrate_all(self._tape, EXPLICIT, IMPLICIT, *task, *limits, *into)

        if outcomes.size == 1:
            integrate(slice(0, 1), slice(0, 1))
        else:
            with using_cores(n_jobs):
                self._split(integrate, len(parameters), len(schedule.starts))
        if outcomes.any():
            found[np.repeat(outcomes != SOLVED, np.diff(schedule.queries), axis=1)] = np.nan
        return Solution(found[..., 0], found[..., 1:], outcomes)


def _packed(values: Any, dtype: type) -> Array:
    """Make an array writable and contiguous. Numba would compile again for any other layout."""
    return np.require(values, dtype, ["C", "W", "A"])


def _changes_only(signals: Signals, kinds: Mapping[str, str]) -> Signals:
    """Drop the entries that change nothing, since each entry ends a step.

    Those are zero impulses, repeats of a held value, and the inside of a linear signal's plateau.
    """
    kind = np.array(list(kinds.values()), dtype=str)[signals.signals]
    same_series = (np.diff(signals.signals) == 0) & (np.diff(signals.runs) == 0)
    same = same_series & (np.diff(signals.values) == 0)
    before, after = np.append(False, same)[: len(signals)], np.append(same, False)[: len(signals)]
    repeats = before & (after | (kind == "hold"))
    idle = np.where(kind == "impulse", signals.values == 0, repeats)
    return signals[~idle]
