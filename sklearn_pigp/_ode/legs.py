"""Cut runs into legs, each of which starts afresh and can be integrated by itself.

A run is one leg, unless its dosing records reset the states or declare a steady state.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.instants import rounding_of
from .._base.types import Array
from .._data.doses import Doses
from .._data.signals import Signals

# Stands in for an infinite time where arithmetic needs a finite one.
FAR = 1e300


class Drive(NamedTuple):
    """What drives some runs: the time at which each starts, the signals, and any doses."""

    starts: Array
    signals: Signals
    doses: Doses | None


@dataclass(frozen=True)
class Legs:
    """For each leg, in order: its run, its start, and how far its own clock lags the run's.

    `of_doses` holds the leg of each dosing record. If the legs' own clocks stand still,
    `stopped_at` holds the times that they show.
    """

    runs: Array
    starts: Array
    offsets: Array
    of_doses: Array
    stopped_at: Array | None = None

    @classmethod
    def of(cls, drive: Drive) -> Legs:
        runs, doses = np.arange(len(drive.starts)), drive.doses
        if doses is None:
            return cls(runs, drive.starts, np.zeros(len(runs)), runs[:0])
        is_cut = doses.resets | (doses.steady == 1)
        cuts = doses[is_cut]
        order = np.argsort(np.append(runs, cuts.runs), kind="stable")
        pairs = (runs, cuts.runs), (drive.starts, cuts.times), (0.0 * runs, cuts.offsets)
        owners, starts, offsets = (np.append(*pair)[order] for pair in pairs)
        return cls(owners, starts, offsets, doses.runs + np.cumsum(is_cut))

    def __len__(self) -> int:
        return len(self.runs)

    @property
    def clocks(self) -> Array:
        """The legs' own times, as `Schedule.clocks` takes them."""
        if self.stopped_at is not None:
            return np.column_stack([self.stopped_at, np.zeros(len(self))])
        return np.column_stack([-self.offsets, np.ones(len(self))])

    def at(self, runs: Array, times: Array) -> Array:
        """The leg that holds each time of a run. At a cut, that is the later one."""
        if len(self) == self.runs[-1] + 1:
            return runs
        times = np.clip(times, -FAR, FAR)
        # Complex numbers sort by run, and then by time.
        keys, wanted = self.runs + 1j * self.starts, runs + 1j * (times + rounding_of(times, 0.0))
        found = np.searchsorted(keys, wanted, side="right") - 1
        return np.maximum(found, np.searchsorted(self.runs, runs))

    def by_run(self, outcomes: Array) -> Array:
        """Reduce outcomes of shape (batch, legs) to one for each run: a failure, if it has any."""
        if len(self) == self.runs[-1] + 1:
            return outcomes
        return np.maximum.reduceat(outcomes, np.flatnonzero(np.diff(self.runs, prepend=-1)), axis=1)
