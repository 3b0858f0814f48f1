"""Checks on the data, including those that scikit-learn expects of every regressor."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from .._base.messages import warn
from .._data.columns import is_table
from .._data.layout import Layout
from .._data.readings import Readings
from .._operators import System


def read_training_data(
    estimator: Any, system: System | None, output_column: Any, X: Any, y: Any, noise_scale: Any
) -> tuple[Layout, Readings]:
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
    if system is None and output_column is None:
        X = _plain_features(X)
        if not is_table(y) and not isinstance(y, pd.Series) and np.asarray(y).ndim == 2:
            y = column_or_1d(y, warn=True)
    layout = Layout.infer(system, output_column, X, y)
    readings = layout.read(X, y, noise_scale)
    warn_of_skipped(layout, np.asarray(y).shape[0] if not is_table(y) else 0, len(readings))
    return layout, readings


def warn_of_skipped(layout: Layout, n_rows: int, n_readings: int) -> None:
    if not n_readings:
        raise ValueError("y holds no readings: it is empty, or every value is NaN.")
    if len(layout.columns) < 2 and n_readings < n_rows:
        warn(f"{n_rows - n_readings} of {n_rows} rows have no reading (y is NaN) and are skipped.")


def warn_of_origins(system: System, layout: Layout) -> None:
    for name, origin in layout.origins.items():
        if system.uses_value_of(name):
            warn(
                f"The equations use the value of the datetime input {name!r}, which needs an "
                f"origin: it counts seconds from the earliest training row, {origin}. To choose "
                f"another, pass X[{name!r}] - origin."
            )


def feature_attributes(X: Any) -> dict[str, Any]:
    names = list(getattr(X, "columns", X)) if is_table(X) else None
    if names is None:
        shape = X.shape if hasattr(X, "shape") else np.asarray(X).shape
        return {"n_features_in_": shape[1] if len(shape) > 1 else 1}
    if not all(isinstance(name, str) for name in names):
        return {"n_features_in_": len(names)}
    return {"n_features_in_": len(names), "feature_names_in_": np.array(names, dtype=object)}


def check_features(estimator: Any, X: Any) -> None:
    """With no operator, unnamed columns must match those of `fit`; named ones are found by name."""
    if not is_table(X):
        validate_data(estimator, _plain_features(X), reset=False, skip_check_array=True)


def _plain_features(X: Any) -> Any:
    """scikit-learn's checks and messages for an array of features."""
    if is_table(X) or getattr(getattr(X, "dtype", None), "kind", "") in ("m", "M"):
        return X
    return check_array(X, dtype=np.float64, ensure_all_finite=False, input_name="X")
