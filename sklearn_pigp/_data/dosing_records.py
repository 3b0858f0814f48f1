"""Read a table by the rules of NONMEM, whose layout nearly all drug data follow.

Each row is a dose, a reading or some other event. Source: Beal, Sheiner, Boeckmann and Bauer, the
NONMEM Users Guides, part VI.

Two of those rules concern time: rows at one time happen in the table's order, and the clock may
start again at a reset. The rest of the package knows only a run and a time, so each row is put on
one continuous clock. After a restart, an *offset* lets the time carry on from the row before. And a
dose that follows a reading at the same time gets a *nudge*, along with the rows after it: a delay
too short to change any value, but longer than rounding.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._base.instants import rounding_of
from .._base.messages import listed
from .._base.types import Array
from .._operators.dose import compartment_name
from .columns import as_numbers, has_names
from .doses import MODELLED_DURATION, MODELLED_RATE, Doses
from .names import split_unit

COLUMNS = ("amt", "cmt", "evid", "mdv", "rate", "ii", "addl", "ss", "cens")
# Every added dose is written out, so a mistake such as a date in ADDL must not fill the memory.
MAX_ADDL, MAX_DOSES = 100_000, 2_000_000
# In rounding errors of the times: the length of one nudge.
_NUDGE = 20


def dosing_columns(frame: pd.DataFrame, taken: Collection[str | None]) -> dict[str, pd.Series]:
    """Find the columns of `COLUMNS`, in any letter case, by their names in lower case.

    A name that the model has `taken` for something else is skipped, though AMT may serve twice.
    """
    found: dict[str, pd.Series] = {}
    for header, column in frame.items() if has_names(frame) else ():
        name = split_unit(header)[0]
        key = name.casefold()
        if key in COLUMNS and (name not in taken or key == "amt"):
            if key in found:
                both = listed([found[key].name, header])
                raise ValueError(f"X has two columns for {key.upper()}: {both}. Keep one.")
            found[key] = column
    return found


@dataclass(frozen=True)
class DosingRecords:
    """A table's dosing `columns`, with the `runs` and the `table_times` of its rows."""

    columns: dict[str, pd.Series]
    runs: Array
    table_times: Array

    @cached_property
    def is_dose(self) -> Array:
        """Marks the rows that give a dose. Without an EVID, a row with an amount does."""
        evid, is_steady = self._numbers("evid"), self._values("ss") != 0
        seems_so = (self._values("amt") != 0) | (is_steady & (self._values("ii") == 0))
        return np.where(np.isnan(evid), seems_so, np.isin(evid, (1, 4)))

    @property
    def may_be_read(self) -> Array:
        """Marks the rows whose y counts as a reading."""
        self._refuse("mdv", ~np.isin(self._values("mdv"), (0, 1)), "must be 0 or 1")
        return ~self.is_dose & (self._values("evid") == 0) & (self._values("mdv") == 0)

    def on_readings(self, column: pd.Series) -> pd.Series:
        """A column with its cells emptied on the rows that cannot have a reading."""
        if column.dtype.kind in "iub":
            column = column.astype(float)
        return column.reset_index(drop=True).where(self.may_be_read)

    @property
    def times(self) -> Array:
        """Each row's time on the continuous clock of its run."""
        offsets, nudges = self._clock
        return self.table_times + offsets + nudges

    def doses(self, covariates: Array) -> Doses:
        """Check the rows that give a dose or reset, and collect them.

        `covariates` has a column for each signal of the model.
        """
        self._check()
        rows = np.flatnonzero(self.is_dose | self._is_reset)
        rows = rows[np.lexsort((self.times[rows], self.runs[rows]))]
        names = "amt", "rate", "ii", "addl", "ss"
        values = ((self._values(name) * self.is_dose)[rows] for name in names)
        offsets, nudges = (each[rows] for each in self._clock)
        places = self.runs[rows], rows, self.times[rows], nudges, offsets, self._compartments(rows)
        return Doses(*(*places, *values, self._is_reset[rows], covariates[rows]))

    @property
    def _is_reset(self) -> Array:
        return np.isin(self._values("evid"), (3, 4))

    @cached_property
    def _clock(self) -> tuple[Array, Array]:
        """Each row's offset and nudge."""
        offsets, nudges = np.zeros((2, len(self.runs)))
        is_event = self.is_dose | self._is_reset
        if not is_event.any():
            return offsets, nudges
        rows = np.flatnonzero(~np.isnan(self.table_times))
        rows = rows[np.argsort(self.runs[rows], kind="stable")]
        offsets[rows] = self._offsets(rows)
        times = self.table_times + offsets
        rows = rows[np.isfinite(times[rows])]
        rows = rows[np.lexsort((times[rows], self.runs[rows]))]
        times, sizes = times[rows], np.abs(times[rows]) + (np.ptp(times[rows]) or 1.0)
        is_tied = np.diff(times, prepend=-np.inf) <= rounding_of(times, sizes)
        is_tied &= np.diff(self.runs[rows], prepend=-1) == 0
        # Times that differ by rounding alone are one time, at which the table's order decides.
        rows = rows[np.lexsort((rows, np.cumsum(~is_tied)))]
        follows_reading = is_tied & is_event[rows] & ~np.roll(is_event[rows], 1)
        nudges[rows] = _sums_since(follows_reading, ~is_tied) * _NUDGE * rounding_of(times, sizes)
        return offsets, nudges

    def _offsets(self, rows: Array) -> Array:
        """The offsets of `rows`, which are sorted by run and otherwise in the table's order."""
        times, runs, is_reset = self.table_times[rows], self.runs[rows], self._is_reset[rows]
        is_first = np.diff(runs, prepend=-1) != 0
        with np.errstate(invalid="ignore"):
            falls = np.where(is_first, 0.0, np.maximum(np.roll(times, 1) - times, 0.0))
        falls = np.nan_to_num(falls, posinf=np.inf)
        is_back = falls > rounding_of(np.nan_to_num(times, posinf=0, neginf=0), 0.0)
        is_restart = is_back & is_reset & np.isfinite(falls)
        for row in rows[is_back & ~is_restart & np.isin(runs, runs[is_reset])][:1]:
            raise ValueError(
                f"The time goes backwards in row {row}. Where there are resets, rows must be in "
                "the order of time, which can start again only at a row with EVID 3 or 4."
            )
        return _sums_since(np.where(is_restart, falls, 0.0), is_first)

    def _check(self) -> None:
        """Refuse, by its row, any value that would be misread."""
        amounts, rates, intervals, repeats, steady, evid = map(
            self._values, ("amt", "rate", "ii", "addl", "ss", "evid")
        )
        is_dose, is_modelled = self.is_dose, np.isin(rates, (MODELLED_RATE, MODELLED_DURATION))
        self._refuse("evid", ~np.isin(evid, range(5)), "must be from 0 to 4")
        self._refuse("amt", ~is_dose & (amounts != 0), "needs an EVID of 1 or 4, or must be empty")
        is_periodic, is_empty = (steady != 0) & (amounts > 0), amounts == 0
        faults = [
            ("amt", amounts < 0, "must not be negative"),
            ("rate", (rates < 0) & ~is_modelled, "must be positive, -1, -2 or empty"),
            ("ii", intervals < 0, "must not be negative"),
            ("ss", ~np.isin(steady, (0, 1, 2)), "must be 1, 2 or empty"),
            ("addl", (repeats < 0) | (repeats % 1 != 0), "must be a count of doses"),
            ("addl", repeats > MAX_ADDL, f"is past the limit of {MAX_ADDL:,}"),
            ("addl", (repeats > 0) & (intervals == 0), "needs the time between doses, in II"),
            ("ss", is_periodic & (intervals == 0), "needs the time between doses, in II"),
            ("rate", is_empty & (rates != 0) & (steady == 0), "needs an AMT, or else SS"),
            ("rate", is_empty & (rates == MODELLED_DURATION), "needs an AMT"),
            ("ii", is_empty & (rates != 0) & (intervals != 0), "must be empty if AMT is"),
            (
                "addl",
                np.cumsum(repeats * is_dose) > MAX_DOSES,
                f"takes the table past the limit of {MAX_DOSES:,} doses",
            ),
        ]
        for name, is_wrong, complaint in faults:
            self._refuse(name, is_dose & is_wrong, complaint)
        if "cmt" in self.columns:
            numbers = pd.to_numeric(self.columns["cmt"].astype(object), errors="coerce")
            self._refuse("cmt", np.asarray(numbers < 0), "would switch a compartment off")
        for row in np.flatnonzero((is_dose | self._is_reset) & ~np.isfinite(self.table_times))[:1]:
            raise ValueError(f"The dose or reset in row {row} has no finite time. Correct it.")

    def _refuse(self, name: str, is_wrong: Array, complaint: str) -> None:
        for row in np.flatnonzero(is_wrong)[:1]:
            column = self.columns[name]
            raise ValueError(
                f"{column.name} is {column.iloc[row]} in row {row} (counting from 0), which is not "
                f"supported: it {complaint}."
            )

    def _compartments(self, rows: Array) -> Array:
        """The name of each row's compartment. As in NONMEM, none means the first."""
        labels = self.columns["cmt"].iloc[rows] if "cmt" in self.columns else pd.Series(0 * rows)
        codes, distinct = pd.factorize(labels)
        names = np.array([*map(compartment_name, distinct), ""], dtype=str)[codes]
        return np.where(np.isin(names, ("", ".", "0")), "1", names)

    def _values(self, name: str) -> Array:
        """A column as numbers, with 0 for none."""
        return np.nan_to_num(self._numbers(name))

    def _numbers(self, name: str) -> Array:
        """A column as numbers, with NaN where it is empty or absent."""
        return self._parsed.get(name, np.full(len(self.runs), np.nan))

    @cached_property
    def _parsed(self) -> dict[str, Array]:
        parsed = {}
        for name in self.columns.keys() - {"cmt", "cens"}:
            parsed[name] = as_numbers(self.columns[name], f"The column {self.columns[name].name!r}")
            self._refuse(name, np.isinf(parsed[name]), "must be finite")
        return parsed


def _sums_since(values: Array, is_first: Array) -> Array:
    """Running sums, which start again at each entry that `is_first`."""
    return np.asarray(pd.Series(values, dtype=float).groupby(np.cumsum(is_first)).cumsum())
