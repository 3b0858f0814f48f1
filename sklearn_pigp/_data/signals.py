"""Signals: known functions of time, which the columns of X give as values at some times.

A signal's kind says what happens between those times. A "hold" signal keeps its last value, a
"linear" one is interpolated, and an "impulse" acts only at the instant, as a dose does. A value
at −inf is the one under which a system came to rest before the start, and one at +inf that under
which it finally does.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.instants import rounding_of
from .._base.messages import warn
from .._base.types import Array
from .._operators.graph import DOSE
from .entries import Entries

# The kind of each signal by its name, in the model's order.
Kinds = Mapping[str, str]


class Tuning:
    # One impulse on every row looks like a column that was filled down, unless the rows are fewer.
    fewest_filled = 5


@dataclass(frozen=True)
class Signals(Entries):
    """The given values of all signals, with one entry for each run, signal and time.

    Entries are sorted in that order. `signals` holds positions among the model's signals.
    """

    runs: Array
    signals: Array
    times: Array
    values: Array

    @classmethod
    def none(cls) -> Signals:
        """Return a record with no entries."""
        return cls(*np.zeros((2, 0), dtype=np.intp), *np.zeros((2, 0)))

    @classmethod
    def read(
        cls, kinds: Kinds, columns: Mapping[str, Array], times: Array, runs: Array, endless: bool
    ) -> Signals:
        """Collect the values in `columns`, where NaN means none. A signal may lack a column.

        If time is `endless`, a held or linear signal may have values at infinite times.
        """
        parts = [cls.none()]
        for position, (name, kind) in enumerate(kinds.items()):
            if name in columns and len(rows := np.flatnonzero(~np.isnan(columns[name]))):
                is_at_rest = np.isinf(times[rows]) & endless
                is_at_rest &= (kind != "impulse") | (columns[name][rows] == 0)
                _check_finite(name, columns[name][rows], np.where(is_at_rest, 0, times[rows]), rows)
                rows = rows[np.lexsort((times[rows], runs[rows]))]
                places = runs[rows], np.full(len(rows), position), times[rows]
                own = cls(*places, columns[name][rows])
                if DOSE in kinds.values() and kind != "impulse":
                    # Dosing records happen in the table's order, so at each time the last stands.
                    own = own[np.roll(own._is_first(), -1)]
                parts.append(own._merged(name, kind, len(times)))
        return cls.join(parts)

    @classmethod
    def join(cls, parts: Sequence[Signals]) -> Signals:
        """Stack several records, and sort their entries."""
        whole = super().join(parts)
        return whole[np.lexsort((whole.times, whole.signals, whole.runs))]

    def bounds(self, n_runs: int, n_signals: int) -> Array:
        """Return where the entries of each run and signal begin and end.

        The shape is (runs, signals, 2), and each pair bounds a slice, which may be empty.
        """
        keys = self.runs * n_signals + self.signals
        edges = np.searchsorted(keys, np.arange(n_runs * n_signals + 1))
        return np.column_stack([edges[:-1], edges[1:]]).reshape(n_runs, n_signals, 2)

    def equals(self, other: Signals) -> bool:
        """Whether both records have exactly the same entries."""
        return all(map(np.array_equal, vars(self).values(), vars(other).values()))

    def replaced_by(self, newer: Signals) -> Signals:
        """Let each newer signal take over from its first to its last time, in its own run."""
        return Signals.join([self[~self.is_covered_by(newer)], newer])

    def is_covered_by(self, newer: Signals) -> Array:
        """Mark the entries within the span of the same signal and run in `newer`, to rounding."""
        width = 1 + max(self.signals.max(initial=0), newer.signals.max(initial=0))
        n_runs = 1 + max(self.runs.max(initial=0), newer.runs.max(initial=0))
        begin, end = newer.bounds(n_runs, width)[self.runs, self.signals].T
        padded = np.append(newer.times, np.nan)
        finite = np.where(np.isinf(self.times), 0.0, self.times)
        rounding = rounding_of(
            finite, finite - self.times[np.isfinite(self.times)].min(initial=1e300)
        )
        rounding = np.where(np.isinf(self.times), 0.0, rounding)
        first, last = padded[begin] - rounding, padded[end - 1] + rounding
        return (begin < end) & (first <= self.times) & (self.times <= last)

    def of_kind(self, kinds: Kinds, *wanted: str) -> list[tuple[str, Signals]]:
        """Return the name and the entries of each signal whose kind is among the `wanted`."""
        chosen = ((i, name) for i, name in enumerate(kinds) if kinds[name] in wanted)
        return [(name, self[self.signals == position]) for position, name in chosen]

    def values_at(self, position: int, kind: str, runs: Array, times: Array) -> Array:
        """A held or linear signal's values at some times of some runs; NaN where a run has none."""
        own, values = self[self.signals == position], np.full(len(runs), np.nan)
        edges = np.searchsorted(own.runs, [np.unique(runs), np.unique(runs) + 1])
        for run, begin, end in zip(np.unique(runs), *edges, strict=True):
            known, where = own[begin:end], runs == run
            if kind == "linear" and (is_finite := np.isfinite(known.times)).any():
                values[where] = np.interp(
                    times[where], known.times[is_finite], known.values[is_finite]
                )
            elif len(known):
                passed = np.searchsorted(known.times, times[where], side="right")
                values[where] = known.values[np.maximum(passed - 1, 0)]
        return values

    def _is_first(self) -> Array:
        """For one signal's entries, marks the first at each run and time."""
        return np.append(True, (self.times[1:] != self.times[:-1]) | (np.diff(self.runs) != 0))

    def _merged(self, name: str, kind: str, n_rows: int) -> Signals:
        """Merge one signal's entries that share a time: impulses add up, and others must agree.

        `n_rows` is the length of the table, which shows whether an impulse is on every row.
        """
        is_first = self._is_first()
        firsts, place = self[is_first], np.cumsum(is_first) - 1
        differs = self.values != firsts.values[place]
        if kind != "impulse":
            for index in np.flatnonzero(differs)[:1]:
                raise ValueError(
                    f"The signal {name!r} is both {firsts.values[place[index]]:g} and "
                    f"{self.values[index]:g} at time {self.times[index]:g}. Rows at one time must "
                    "agree on it; if they are different runs, set group_column."
                )
            return firsts
        doubled = (~is_first & ~differs & (self.values != 0)).any()
        changes = np.diff(self.values)[np.diff(self.runs) == 0]
        is_filled = (
            len(changes) + 1 >= Tuning.fewest_filled and len(self) == n_rows and self.values.all()
        )
        if doubled or (is_filled and not changes.any()):
            warn(
                f"The impulse {name!r} has one value repeated on several rows, and each counts as "
                "a spike of its own. If it is one dose copied down the table, keep it on one row "
                "and leave the others empty."
            )
        return Signals(firsts.runs, firsts.signals, firsts.times, np.bincount(place, self.values))


def _check_finite(name: str, values: Array, times: Array, rows: Array) -> None:
    """Raise an error that names the first row whose value or time is not finite."""
    for index in np.flatnonzero(~np.isfinite(values + times))[:1]:
        fault = "is infinite" if np.isfinite(times[index]) else "has no finite time"
        raise ValueError(f"The signal {name!r} {fault} in row {rows[index]}. Correct that row.")
