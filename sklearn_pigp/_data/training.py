"""Read the data given to `fit`, and say what was skipped or assumed.

Data that cannot be read raises an error, and a guess about its meaning gives a warning at once. A
sign that the table's runs or doses were misunderstood becomes a `Finding`, which stays with the fit
so that `diagnose()` can repeat it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array, column_or_1d

from .._base.finding import Finding
from .._base.messages import warn
from .._operators import Equations
from .columns import as_frame, is_table, unmasked
from .event_rows import read_timeline, unread_dosing_columns, unread_subjects
from .layout import Layout, TableSettings
from .lazy import in_memory
from .names import match_name, warn_of_counting_from_one
from .readings import Readings, Summary
from .record_checks import doubtful_readings, doubtful_records
from .stacked_runs import stacked_runs
from .targets import warn_of_guess
from .timeline import Timeline
from .times import holds_times


@dataclass(frozen=True)
class TrainingData:
    """X and y as numbers, from which an estimator poses its problem.

    Only a model with equations gets a `timeline`, and `findings` about doubtful rows of X.
    """

    layout: Layout
    readings: Readings
    summary: Summary
    timeline: Timeline | None = None
    findings: Sequence[Finding] = ()


def read_training_data(
    system: Equations | None, settings: TableSettings, X: Any, y: Any, scales: Any
) -> TrainingData:
    """Read and check the arguments of `fit`, of which `scales` is its `noise_scale`.

    A model with no equations, labels or groups is an ordinary regressor, so its arrays also go
    through scikit-learn's checks.
    """
    X, y, scales = map(unmasked, in_memory(X, y, scales))
    if system is None and settings == TableSettings():
        X = plain_features(X)
        if not is_table(y) and not isinstance(y, pd.Series) and np.asarray(y).ndim == 2:
            y = column_or_1d(y, warn=True)
    elif system is not None and system.doses:
        X, y, scales = _without_blank_ending(X, y, scales)
    layout = Layout.infer(system, settings, X, y)
    readings = layout.read(X, y, scales)
    warn_of_counting_from_one(layout.labels_of(X, readings.rows), layout.outputs)
    summary = Summary.of(readings, len(layout.outputs)).rounded()
    n_rows = 0 if is_table(y) else len(as_frame(y, "y"))
    if system is None:
        warn_of_reading(layout, n_rows, len(readings))
        return TrainingData(layout, readings, summary)
    timeline = Timeline.of(layout, X)
    if n_rows and layout.has_doses:
        n_rows = layout.records(as_frame(X, "X")).may_be_read.sum()
    elif n_rows and timeline.cells:
        # A row that only gives a signal is meant to have no reading.
        has_signal = ~np.isnan(list(timeline.cells.values())).all(axis=0)
        n_rows -= np.delete(has_signal, readings.rows).sum()
    warn_of_reading(layout, n_rows, len(readings))
    warn_of_origins(system, layout)
    layout.require_signals(X)
    findings = stacked_runs(readings, timeline) or unread_subjects(timeline, X)
    findings += unread_dosing_columns(timeline, X, readings)
    if layout.has_doses:
        findings += doubtful_records(system, timeline, X) + doubtful_readings(
            layout, X, y, readings
        )
    return TrainingData(layout, readings, summary, timeline, findings)


def read_without_readings(system: Equations, settings: TableSettings, X: Any) -> Timeline:
    """Read the timeline of a table at which an unfitted model is to be solved."""
    settings = settings._replace(output_column=None, censor_column=None)
    layout = Layout.infer(system, settings, X, np.zeros(len(as_frame(X, "X"))))
    layout.require_signals(X)
    timeline = read_timeline(layout, X) or Timeline.of(layout, X)
    for finding in doubtful_records(system, timeline, X) if layout.has_doses else ():
        warn(finding.message)
    return timeline


def _without_blank_ending(X: Any, y: Any, scales: Any) -> tuple[Any, Any, Any]:
    """Drop the wholly empty rows that a spreadsheet may leave at the end of a table."""
    frame, table = as_frame(X, "X"), as_frame(y, "y")
    count = len(frame)
    while count and len(frame) == len(table):
        if frame.iloc[count - 1].notna().any() or table.iloc[count - 1].notna().any():
            break
        count -= 1
    if count == len(frame):
        return X, y, scales
    return (
        frame[:count],
        table[:count] if is_table(y) else table.iloc[:count, 0],
        None if scales is None else as_frame(scales, "noise_scale")[:count],
    )


def warn_of_reading(layout: Layout, n_rows: int, n_readings: int) -> None:
    """Refuse an empty y, and warn of rows that were skipped or an output that was guessed.

    `n_rows` counts the rows that should have had a reading. With 0, no skipped rows are reported.
    """
    if not n_readings:
        raise ValueError("y holds no readings: it is empty, or every value is NaN.")
    if len(layout.columns) < 2 and n_readings < n_rows:
        warn(f"{n_rows - n_readings} of {n_rows} rows have no reading (y is NaN) and are skipped.")
    if len(layout.columns) == 1:
        header = layout.output_headers.get(layout.columns[0])
        if header is not None and match_name(header, layout.outputs) is None:
            warn_of_guess(header, layout.columns[0], layout.outputs)


def warn_of_origins(system: Equations, layout: Layout) -> None:
    """Warn if the equations use a datetime input's value, which depends on an implicit origin."""
    uses = system.unknown_uses if layout.groups and layout.origins else ()
    for function in dict.fromkeys(name for name, argument in uses if "input 0" in argument.symbols):
        warn(
            f"{function!r} depends on the time, which each group counts from its own first row. If "
            "it follows the calendar, give the time as a number, such as days since a fixed date."
        )
    for name, origin in layout.origins.items():
        if system.uses_value_of(name) and not layout.groups:
            warn(
                f"The equations use the value of the datetime input {name!r}, which needs an "
                f"origin: it counts seconds from the earliest training row, {origin}. To choose "
                f"another, pass X[{name!r}] - origin."
            )


def plain_features(X: Any) -> Any:
    """Pass an array through scikit-learn's checks. Tables and times are returned unchecked."""
    if is_table(X) or holds_times(X := unmasked(X)):
        return X
    return check_array(X, dtype=np.float64, ensure_all_finite=False, input_name="X")
