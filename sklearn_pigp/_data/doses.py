"""The doses and resets of a table of dosing records, as arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .entries import Entries

# The values of RATE that leave an infusion's rate, or its duration, to the model.
MODELLED_RATE, MODELLED_DURATION = -1, -2


@dataclass(frozen=True)
class Doses(Entries):
    """One entry for each row that gives a dose or resets the states, in the order of happening.

    Attributes
    ----------
    runs, rows
        Each entry's run, and its row in X.
    times, nudges, offsets
        Its time on the run's continuous clock, which is the table's time plus the offset and the
        nudge. `dosing_records.py` explains those two.
    compartments, amounts, rates, intervals, repeats, steady
        CMT as text; and AMT, RATE, II, ADDL and SS, with 0 for none.
    resets
        Whether every state starts afresh there, before any dose.
    covariates
        A column for each of the model's signals, with its value on the row or else NaN.
    """

    runs: Array
    rows: Array
    times: Array
    nudges: Array
    offsets: Array
    compartments: Array
    amounts: Array
    rates: Array
    intervals: Array
    repeats: Array
    steady: Array
    resets: Array
    covariates: Array

    @property
    def is_constant(self) -> Array:
        """Marks the infusions that have run for ever, and end at their row."""
        return (self.steady > 0) & (self.amounts == 0)

    @property
    def gives(self) -> Array:
        """Marks the entries that give anything."""
        return (self.amounts > 0) | (self.steady > 0)

    def replaced_by(self, newer: Doses) -> Doses:
        """Let the newer entries of a run take the place of all of its earlier ones."""
        whole = Doses.join([self[~np.isin(self.runs, newer.runs)], newer])
        return whole[np.argsort(whole.runs, kind="stable")]
