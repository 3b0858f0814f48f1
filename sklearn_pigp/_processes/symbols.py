"""The symbols of a covariance between two points x and x′, and their values on pairs of rows.

For input i, "input i" is x, "other i" is x′, "lag i" is x − x′, and "sign i" is the lag's sign.
"""

from collections.abc import Iterable

import numpy as np

from .._autodiff import Expression, Level, symbol
from .._base.types import Array


def parameter_symbol(name: str, *, nonnegative: bool = False) -> Expression:
    """The symbol for one of a kernel's parameters."""
    return symbol(name, Level.PARAMETER, nonnegative=nonnegative)


def input_name(index: int) -> str:
    """The name of the symbol for x in one input."""
    return f"input {index}"


def lag_name(index: int) -> str:
    """The name of the symbol for x − x′ in one input."""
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
    """The values of the named symbols, as flat arrays over pairs of points.

    `left` holds x and `right` holds x′. Their last axis is the inputs, and the others broadcast.
    """
    columns: dict[str, Array] = {}
    for name in sorted(names):
        kind, index = name.split()[0], int(name.split()[1])
        if kind in ("input", "other"):
            points = left if kind == "input" else right
            column, *_ = np.broadcast_arrays(points[..., index], left[..., 0], right[..., 0])
            columns[name] = column.ravel()
            continue
        if lag_name(index) not in columns:
            columns[lag_name(index)] = (left[..., index] - right[..., index]).ravel()
        if kind == "sign":
            columns[name] = np.copysign(1.0, columns[lag_name(index)])
    return columns
