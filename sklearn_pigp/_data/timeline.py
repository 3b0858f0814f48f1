"""The run, the time and the signals on each row of X, whether or not the row has a reading."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base.instants import rounding_of
from .._base.types import Array
from .columns import as_frame
from .doses import Doses
from .layout import Layout
from .readings import Readings
from .signal_checks import last_by_run
from .signals import Signals


@dataclass(frozen=True)
class Timeline:
    """The rows of one table as numbers. A problem gets this, and never X itself.

    `layout` includes any groups that the table adds. `times` holds each row's first input, and
    `runs` its run. `cells` holds the column of each signal that the table has, with NaN where a row
    gives no value. `doses` holds the dosing records, if the model reads any, and `has_amounts` says
    whether the table has a column for them.
    """

    layout: Layout
    times: Array
    runs: Array
    cells: dict[str, Array]
    doses: Doses | None = None
    has_amounts: bool = False

    @classmethod
    def of(cls, layout: Layout, X: Any) -> Timeline:
        """Read X with a layout that already knows all its groups."""
        times, runs, cells = layout.read_rows(X)
        if not layout.has_doses:
            return cls(layout, times, runs, cells)
        covariates = np.column_stack([cells.get(name, times + np.nan) for name in layout.signals])
        records = layout.records(as_frame(X, "X"))
        return cls(layout, times, runs, cells, records.doses(covariates), "amt" in records.columns)

    @cached_property
    def signals(self) -> Signals:
        """The signals' values, checked and sorted."""
        return Signals.read(
            self.layout.signals, self.cells, self.times, self.runs, self.layout.integrates
        )

    @property
    def impulses(self) -> dict[str, Array]:
        """For each impulse signal, and for AMT, marks the rows that give a nonzero one."""
        names = (name for name in self.cells if self.layout.signals[name] == "impulse")
        found = {name: np.nan_to_num(self.cells[name]) != 0 for name in names}
        if self.doses is not None:
            found["AMT"] = np.isin(np.arange(len(self.times)), self.doses.rows[self.doses.gives])
        return found

    @property
    def is_dose(self) -> Array:
        """Marks the rows that give any nonzero impulse."""
        return np.any([np.zeros(len(self.times), bool), *self.impulses.values()], axis=0)

    @property
    def last_times(self) -> Array:
        """Each run's latest time, or −inf for a run with no rows."""
        return last_by_run(self.times, self.runs, self.layout.n_runs)

    def dose_row_at(self, readings: Readings) -> Array:
        """Return, for each reading, the row of a dose at the same time in its run, or −1.

        Times that differ only by rounding count as the same. Dosing records leave no doubt
        which comes first, so they have no such ties.
        """
        rows = np.flatnonzero(self.is_dose)
        if not len(rows) or self.doses is not None:
            return np.full(len(readings), -1)
        rows = rows[np.lexsort((self.times[rows], self.runs[rows]))]
        times = np.minimum(readings.points[:, 0], 1e300)
        rounding = rounding_of(times, times - self.times[np.isfinite(self.times)].min())
        # Complex numbers sort by run, and then by time.
        keys = self.runs[rows] + 1j * self.times[rows]
        places = np.searchsorted(keys, readings.runs + 1j * (times - rounding))
        nearest = rows[np.minimum(places, len(rows) - 1)]
        is_tied = np.abs(self.times[nearest] - times) <= rounding
        return np.where(is_tied & (self.runs[nearest] == readings.runs), nearest, -1)
