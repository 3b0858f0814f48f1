"""The data that a covariance depends on, as symbols and as columns over pairs of rows."""

from collections.abc import Iterable

import numpy as np

from .._autodiff import Expression, Level, symbol
from .._base.types import Array


def input_name(index: int) -> str:
    return f"input {index}"


def lag_name(index: int) -> str:
    return f"lag {index}"


def lag(index: int) -> Expression:
    """x − x′ in one input."""
    return symbol(lag_name(index), Level.DATA)


def other(index: int) -> Expression:
    """x′, the input at the second row of a pair."""
    return symbol(f"other {index}", Level.DATA)


def distance(index: int) -> Expression:
    """|x − x′|. With the sign held constant, derivatives in the lag are exact even at zero."""
    return symbol(f"sign {index}", Level.DATA, is_sign=True) * lag(index)


def pair_columns(names: Iterable[str], left: Array, right: Array) -> dict[str, Array]:
    """Each named symbol, flat, over points whose leading dimensions broadcast together."""
    columns: dict[str, Array] = {}
    for name in sorted(names):
        kind, index = name.split()[0], int(name.split()[1])
        if kind in ("input", "other"):
            points = left if kind == "input" else right
            columns[name] = np.broadcast_arrays(points[..., index], left[..., 0], right[..., 0])[
                0
            ].ravel()
            continue
        if lag_name(index) not in columns:
            columns[lag_name(index)] = (left[..., index] - right[..., index]).ravel()
        if kind == "sign":
            columns[name] = np.copysign(1.0, columns[lag_name(index)])
    return columns
