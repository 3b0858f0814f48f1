"""What scikit-learn expects every regressor to record and check about its features."""

from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from .columns import as_frame, is_table
from .training import plain_features


def feature_attributes(X: Any) -> dict[str, Any]:
    names = list(getattr(X, "columns", X)) if is_table(X) else None
    if names is None:
        shape = X.shape if hasattr(X, "shape") else as_frame(X, "X").shape
        return {"n_features_in_": shape[1] if len(shape) > 1 else 1}
    if not all(isinstance(name, str) for name in names):
        return {"n_features_in_": len(names)}
    return {"n_features_in_": len(names), "feature_names_in_": np.array(names, dtype=object)}


def check_features(estimator: Any, X: Any) -> None:
    """With no operator, unnamed columns must match those of `fit`; named ones are found by name."""
    if not is_table(X):
        validate_data(estimator, plain_features(X), reset=False, skip_check_array=True)
