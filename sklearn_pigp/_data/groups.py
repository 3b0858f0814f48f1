"""Which group each row belongs to."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._base.types import Array


def with_labels_of(known: Sequence[Any], column: pd.Series) -> tuple[Any, ...]:
    """The known labels, followed by the column's new ones in sorted order."""
    seen = set(map(str, known))
    new = list(
        {str(label): label for label in _factorised(column)[1] if str(label) not in seen}.values()
    )
    with suppress(TypeError):
        new = sorted(new)
    return (*known, *new)


def run_numbers(labels: Sequence[Any], column: pd.Series) -> Array:
    """Labels match by their text, so 7, 7.0 and "7" are one group."""
    codes, distinct = _factorised(column)
    numbers = {str(label): number for number, label in enumerate(labels)}
    return np.array([numbers[str(label)] for label in distinct], dtype=int)[codes]


def _factorised(column: pd.Series) -> tuple[Array, list[Any]]:
    codes, distinct = pd.factorize(column)
    labels = [_plain(label) for label in distinct]
    blank = [code for code, label in enumerate(labels) if label in ("", ".")]
    if len(missing := np.flatnonzero((codes < 0) | np.isin(codes, blank))):
        raise ValueError(
            f"{len(missing)} rows have no label in the group column {column.name!r}, the first "
            f"being row {missing[0]}. Label each, for example with ffill(), or drop them."
        )
    return codes, labels


def _plain(label: Any) -> Any:
    """A built-in number or text, which any release can store."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, int | float) else str(label).strip()
