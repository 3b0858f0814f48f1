"""Read the data given to `fit`, and say what was skipped or assumed."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array, column_or_1d

from .._base.messages import warn
from .._operators import Equations
from .columns import as_frame, is_table, unmasked
from .layout import Layout
from .lazy import in_memory
from .names import match_name, warn_of_counting_from_one
from .readings import Readings
from .targets import warn_of_guess
from .times import holds_times


def read_training_data(
    estimator: Any, system: Equations | None, output_column: Any, X: Any, y: Any, noise_scale: Any
) -> tuple[Layout, Readings]:
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
    X, y, noise_scale = map(unmasked, in_memory(X, y, noise_scale))
    group_column = getattr(estimator, "group_column", None)
    if system is None and output_column is None and group_column is None:
        X = plain_features(X)
        if not is_table(y) and not isinstance(y, pd.Series) and np.asarray(y).ndim == 2:
            y = column_or_1d(y, warn=True)
    layout = Layout.infer(system, output_column, X, y, group_column)
    readings = layout.read(X, y, noise_scale)
    warn_of_counting_from_one(layout.labels_of(X, readings.rows), layout.outputs)
    n_rows = 0 if is_table(y) else len(as_frame(y, "y"))
    if n_rows and layout.signals:
        # A row that only gives a signal is no slip.
        n_rows -= np.delete(layout.has_signal(X), readings.rows).sum()
    warn_of_reading(layout, n_rows, len(readings))
    return layout, readings


def warn_of_reading(layout: Layout, n_rows: int, n_readings: int) -> None:
    if not n_readings:
        raise ValueError("y holds no readings: it is empty, or every value is NaN.")
    if len(layout.columns) < 2 and n_readings < n_rows:
        warn(f"{n_rows - n_readings} of {n_rows} rows have no reading (y is NaN) and are skipped.")
    if len(layout.columns) == 1:
        header = layout.output_headers.get(layout.columns[0])
        if header is not None and match_name(header, layout.outputs) is None:
            warn_of_guess(header, layout.columns[0], layout.outputs)


def warn_of_origins(system: Equations, layout: Layout) -> None:
    for name, origin in layout.origins.items():
        if system.uses_value_of(name) and not layout.groups:
            warn(
                f"The equations use the value of the datetime input {name!r}, which needs an "
                f"origin: it counts seconds from the earliest training row, {origin}. To choose "
                f"another, pass X[{name!r}] - origin."
            )


def plain_features(X: Any) -> Any:
    """scikit-learn's checks and messages for an array of features."""
    if is_table(X) or holds_times(X := unmasked(X)):
        return X
    return check_array(X, dtype=np.float64, ensure_all_finite=False, input_name="X")
