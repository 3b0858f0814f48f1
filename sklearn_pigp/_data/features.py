"""What scikit-learn expects every regressor to record and check about its features.

Its own validation demands the same columns in every call. Here a later table may drop, add or
reorder columns, so only a plain array is held to that rule.
"""

from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from .columns import as_frame, is_table
from .training import plain_features


def feature_attributes(X: Any) -> dict[str, Any]:
    """Return `n_features_in_`, and `feature_names_in_` if every column has a text header."""
    names = list(getattr(X, "columns", X)) if is_table(X) else None
    if names is None:
        shape = X.shape if hasattr(X, "shape") else as_frame(X, "X").shape
        return {"n_features_in_": shape[1] if len(shape) > 1 else 1}
    if not all(isinstance(name, str) for name in names):
        return {"n_features_in_": len(names)}
    return {"n_features_in_": len(names), "feature_names_in_": np.array(names, dtype=object)}


def check_features(estimator: Any, X: Any) -> None:
    """Check that an array has the columns seen in `fit`, for a model without equations.

    A table is not checked here, since its columns are found by name.
    """
    if not is_table(X):
        validate_data(estimator, plain_features(X), reset=False, skip_check_array=True)
