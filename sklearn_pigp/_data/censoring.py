"""Read which values of y are only limits: the true reading lies somewhere below or above them.

A *mark* is 1 for a reading below its value, −1 for one above, and 0 for an ordinary one. Marks come
from a column of X, or from text such as "<0.5" in y.
"""

import re

import numpy as np
import pandas as pd

from .._base.types import Array
from .columns import as_numbers

_LIMIT = re.compile(r"\s*(<=|>=|[<>≤≥])\s*(\S.*)")

# How laboratories write "below the limit" without giving it.
_UNDETECTED = re.compile(r"\s*(<\s*|B)?(L?LO?[QD]|QL|DL|N\.?D\.?)\s*", re.IGNORECASE)


class CensoredError(ValueError):
    """Censored readings were given to a model that cannot take them."""


def cells_and_marks(
    table: pd.DataFrame, column: pd.Series | None, *, is_allowed: bool
) -> tuple[Array, Array]:
    """Read y to numbers, and mark each cell by its text and by any `column` of marks."""
    pairs = (_values_and_marks(each) for _, each in table.items())
    cells, marks = map(np.column_stack, zip(*pairs, strict=True))
    for row, place in () if is_allowed else np.argwhere(marks)[:1]:
        raise CensoredError(
            f"y holds {table.iloc[row, place]!r}, which is not a real number but a limit, and this "
            "estimator takes no censored readings."
        )
    return cells, marks if column is None else _with_column(marks, cells, column)


def _values_and_marks(column: pd.Series) -> tuple[Array, Array]:
    """Convert a column of y to numbers, with the mark that each one's text gives it."""
    marks, is_closed = np.zeros(len(column), dtype=np.int8), np.zeros(len(column), dtype=bool)
    if column.dtype.kind in "fiubmM":
        return as_numbers(column, "y"), marks
    cells = column.to_numpy(dtype=object, copy=True)
    for row, cell in enumerate(cells):
        if isinstance(cell, str) and (found := _LIMIT.fullmatch(cell)):
            marks[row], is_closed[row] = 1 if found[1][0] in "<≤" else -1, found[1] not in "<>"
            # A bare "." would otherwise pass for a missing reading.
            cells[row] = found[2] if re.search(r"\d", found[2]) else cell
        if isinstance(cell, str) and _UNDETECTED.fullmatch(cell):
            raise ValueError(
                f"y holds {cell!r} in row {row}, which is not a real number and does not say what "
                "the limit is. Write the limit out, as in '<0.5'."
            )
    values = as_numbers(pd.Series(cells, index=column.index, dtype=object), "y")
    # A count that is at most 5 is below the next number after 5.
    return np.where(
        is_closed, np.nextafter(values, np.where(marks > 0, np.inf, -np.inf)), values
    ), marks


def _with_column(marks: Array, cells: Array, column: pd.Series) -> Array:
    """Add a column of X to the `marks` from y's text. Both those and `cells` have y's shape."""
    name, counts = f"The censoring column {column.name!r}", (~np.isnan(cells)).sum(axis=1)
    given = as_numbers(column, name)
    for row in np.flatnonzero(~np.isin(np.nan_to_num(given), (-1, 0, 1)) & (counts > 0))[:1]:
        raise ValueError(
            f"{name} is {given[row]:g} in row {row}. Use 1 for a reading below its value, -1 for "
            "one above, and 0 or nothing for an ordinary one."
        )
    for row in np.flatnonzero(
        ((marks != 0) & (marks != given[:, None])).any(axis=1) & ~np.isnan(given)
    )[:1]:
        raise ValueError(
            f"{name} is {given[row]:g} in row {row}, which contradicts the text of y there. A "
            "reading written with '<' takes 1, and one with '>' takes -1. Correct it or empty it."
        )
    # Where the text says which of a row's readings is censored, the column only agrees.
    news = np.where(marks.any(axis=1), 0, np.nan_to_num(given))
    for row in np.flatnonzero((news != 0) & (counts != 1))[:1]:
        fault = "has no value in y. Put the limit there"
        if counts[row]:
            fault = "has several readings. Give each a row of its own, or write '<0.5' in y"
        raise ValueError(f"{name} marks row {row}, which {fault}.")
    return (marks + news[:, None]).astype(np.int8)
