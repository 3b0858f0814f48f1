"""Warn of signals that start late, end early, or rewrite what was fitted.

A table to predict at may give signals of its own, which replace the fitted ones over the span that
they cover. That suits a forecast, but misleads a user who meant the table as a new experiment.

Throughout, `fitted` holds the model's signals and `given` the table's. By run, `starts` and `ends`
bound the time that the model covers, and `asked_until` is the last time in the table.
"""

from collections.abc import Collection, Iterator

import numpy as np

from .._base.finding import Finding
from .._base.instants import rounding_of
from .._base.messages import warn
from .._base.types import Array
from .signals import Kinds, Signals

_CHOICE = "Pass new_run=True if X describes a whole run of its own, or False if you mean this."


class Tuning:
    # A logger's first row may follow the start by this many of its own intervals.
    logged_gap = 2.0
    # Relative tolerances, so that a dose or a constant restated with rounding is no change.
    dose_rounding, constant_rounding = 1e-12, 1e-6
    # Holding a signal's last value does little harm for this share of the fitted span.
    harmless_overrun = 0.1


def late_starts(
    signals: Signals,
    kinds: Kinds,
    sources: Collection[str],
    starts: Array,
    read_at: tuple[Array, Array],
) -> list[Finding]:
    """Report held signals that seem meant to switch on at their first row.

    A held signal's first value applies from the start of the run, however late its row is. That is
    probably a mistake if the signal is zero at other times. It is also one if the signal is among
    the `sources`, which add to an equation, and has rows of its own apart from the readings. For a
    covariate, such as a body weight, it is what the user wants.

    `read_at` holds the readings' runs and times.
    """
    findings = []
    for name, own in signals.of_kind(kinds, "hold"):
        own, switches_off = own[own.times < np.inf], not own.values.all()
        for run, entries in _by_run(own):
            first, level, start = entries.times[0], entries.values[0], starts[run]
            if not level or first <= start + rounding_of(start, 0.0):
                continue
            is_logged = np.isin(read_at[1][read_at[0] == run], entries.times).all()
            interval = np.median(np.diff(entries.times)) if len(entries) > 1 else np.inf
            if is_logged:
                is_doubtful = switches_off and first - start > Tuning.logged_gap * interval
            else:
                is_doubtful = switches_off or name in sources
            if is_doubtful:
                message = (
                    f"The held signal {name!r} is first given at time {first:g}, so its value "
                    f"there, {level:g}, is used from the start at {start:g}. Add a row at the "
                    "start with the value that it had then: 0, if it was switched on later."
                )
                findings.append(Finding("misfit", (), message))
                break
    return findings


def warn_of_rewritten_past(
    fitted: Signals, given: Signals, kinds: Kinds, ends: Array, asked_until: Array
) -> None:
    """Warn where `given` changes a signal within the fitted span, and so mixes two histories.

    There are three such cases: zeros that erase fitted impulses, new impulses among fitted ones
    that stay in force, and a new value for only part of a signal that was constant. Each signal
    gets at most one warning.
    """
    kept = fitted[~fitted.is_covered_by(given)]
    triples = zip(*(s.of_kind(kinds, *kinds.values()) for s in (fitted, given, kept)), strict=True)
    for (name, old), (_, new), (_, left) in triples:
        describe = _mixed_doses if kinds[name] == "impulse" else _broken_constant
        for run, own in _by_run(new):
            if not own.times[0] < ends[run] - rounding_of(ends[run], ends[run] - own.times[0]):
                continue
            remaining = left[(left.runs == run) & (left.times < asked_until[run])]
            if fault := describe(name, old[old.runs == run], own, remaining, ends[run]):
                warn(f"{fault} {_CHOICE}")
                break


def _mixed_doses(name: str, old: Signals, new: Signals, kept: Signals, end: float) -> str:
    """Describe how `new` impulses erase or mix with the `old` ones of a run, or return "".

    `kept` holds the old entries that stay in force, and `end` is the end of the fitted span.
    """
    replaced, kept = old[old.is_covered_by(new) & (old.values != 0)], kept[kept.values != 0]
    if len(replaced) and not new.values.any():
        return (
            f"The zeros in X's column {name!r} erase {len(replaced)} of the fitted impulses, the "
            f'first at time {replaced.times[0]:g}. To keep them, leave "no dose" empty.'
        )
    past = new[(new.values != 0) & (new.times < end)]
    restated = replaced[replaced.times < end]
    now, before = [past.times, past.values], [restated.times, restated.values]
    is_same = len(past) == len(restated) and np.allclose(now, before, Tuning.dose_rounding, 0)
    if len(past) and len(kept) and (not is_same or kept.times[-1] > past.times[0]):
        return (
            f"X gives impulses of {name!r} within the fitted span, and {len(kept)} of the fitted "
            f"ones stay in force beside them, the first at time {kept.times[0]:g}."
        )
    return ""


def _broken_constant(name: str, old: Signals, new: Signals, kept: Signals, end: float) -> str:
    """Describe how `new` values change a constant signal for only part of a run, or return ""."""
    rtol = Tuning.constant_rounding
    if not len(kept) or np.ptp(old.values) or np.allclose(new.values[0], old.values[0], rtol, 0):
        return ""
    return (
        f"The signal {name!r} was {old.values[0]:g} throughout the fit. X makes it "
        f"{new.values[0]:g}, but only from time {new.times[0]:g} to its last row: the fitted value "
        "holds before that, and wherever the fit gave it later."
    )


def warn_of_early_impulses(signals: Signals, kinds: Kinds, starts: Array) -> None:
    """Warn of impulses that come before the start of their run."""
    earliest = starts - rounding_of(starts, 0.0)
    for name, own in signals.of_kind(kinds, "impulse"):
        for time in own.times[(own.times < earliest[own.runs]) & (own.values != 0)][:1]:
            warn(
                f"The impulse {name!r} at time {time:g} precedes the start, so it counts only "
                "if a delay carries it past that. Move the conditions to an earlier time."
            )


def warn_of_new_impulses(fitted: Signals, given: Signals, kinds: Kinds, ends: Array) -> bool:
    """Warn if rows to be scored have an impulse that the fit should have seen, but did not.

    A shuffled split of a table does that, by moving dose rows to the test set. Returns whether
    there was a warning.
    """
    pairs = zip(*(s.of_kind(kinds, "impulse") for s in (fitted, given)), strict=True)
    for (name, own), (_, new) in pairs:
        seen = np.isin(new.runs + 1j * new.times, (own.runs + 1j * own.times)[own.values != 0])
        for time in new.times[~seen & (new.values != 0) & (new.times < ends[new.runs])][:1]:
            warn(
                f"These rows hold an impulse of {name!r} at time {time:g}, within the span "
                "that was fitted without it, so the fit and this score are both wrong. A "
                "shuffled split does that; use TimeSeriesSplit or GroupKFold. For a separate "
                "experiment, pass new_run=True."
            )
            return True
    return False


def warn_if_outlasted(
    fitted: Signals, given: Signals, kinds: Kinds, asked_until: Array, starts: Array, ends: Array
) -> None:
    """Warn of rows well past the end of a varying signal, if `given` has no values for it."""
    late = np.flatnonzero(asked_until - ends > Tuning.harmless_overrun * (ends - starts))
    pairs = zip(*(s.of_kind(kinds, "hold", "linear") for s in (fitted, given)), strict=True)
    for (name, own), (_, new) in pairs:
        varying = own.runs[1:][(np.diff(own.values) != 0) & (np.diff(own.runs) == 0)]
        for run in np.setdiff1d(np.intersect1d(late, varying), new.runs)[:1]:
            warn(
                f"The signal {name!r} is known only up to time {ends[run]:g}, and is taken to "
                "stay at its last value. Give its later values in a column of X."
            )


def last_by_run(times: Array, runs: Array, n_runs: int) -> Array:
    """Return each run's latest finite time, or −inf for a run with none."""
    last = np.full(n_runs, -np.inf)
    np.fmax.at(last, runs, np.where(times == np.inf, -np.inf, times))
    return last


def _by_run(entries: Signals) -> Iterator[tuple[int, Signals]]:
    """Yield each run that has entries, with those entries. They must be sorted by run."""
    runs, firsts = np.unique(entries.runs, return_index=True)
    for run, first, end in zip(runs, firsts, [*firsts[1:], len(entries)], strict=False):
        yield int(run), entries[first:end]
