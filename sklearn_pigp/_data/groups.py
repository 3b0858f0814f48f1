"""Match the labels in a group column to the numbers of runs.

A group's number is its position among the layout's labels. New labels are appended, so the groups
of `fit` keep their numbers in every later call.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._base.messages import listed
from .._base.types import Array

_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d+:\d\d:\d\d(\.\d+)?")


def with_labels_of(known: Sequence[Any], column: pd.Series) -> tuple[Any, ...]:
    """Return the known labels, followed by the column's new ones, sorted if they can be."""
    finder, new = _LabelFinder(known), dict[Any, Any]()
    for label in _factorised(column)[1]:
        if finder.number_of(label) is None:
            new.setdefault(_iso_time(label) or str(label), label)
    with suppress(TypeError):
        return (*known, *sorted(new.values()))
    return (*known, *new.values())


def run_numbers(labels: Sequence[Any], column: pd.Series) -> Array:
    """Return each row's position among `labels`, which must include all of the column's."""
    (codes, distinct), finder = _factorised(column), _LabelFinder(labels)
    return np.array([finder.number_of(label) for label in distinct], dtype=int)[codes]


def group_number(labels: Sequence[Any], label: Any) -> int | None:
    """Return the position of one label among `labels`, or None if it matches none."""
    return _LabelFinder(labels).number_of(_plain(label))


class _LabelFinder:
    """Finds a label by its text, or else by the time or the number that it stands for.

    A table that is saved and read again may turn a date into a timestamp, or "007" into 7. Two
    different texts match only if they are times, since "1.1" and "1.10" may well be two subjects.
    """

    def __init__(self, labels: Sequence[Any]) -> None:
        self._labels = labels
        self._by_text = {str(label): number for number, label in enumerate(labels)}

    def number_of(self, label: Any) -> int | None:
        """Return the label's position, or None. A number that fits several labels is an error."""
        if str(label) in self._by_text:
            return self._by_text[str(label)]
        if instant := _iso_time(label):
            return self._by_instant.get(instant)
        alike = self._by_value.get(_as_decimal(label), [])
        if isinstance(label, str):
            alike = [n for n in alike if not isinstance(self._labels[n], str)]
        if len(alike) > 1:
            raise ValueError(
                f"The group {label!r} could be any of {listed(self._labels[n] for n in alike)}. "
                "Give the labels as they were in fit."
            )
        return alike[0] if alike else None

    @cached_property
    def _by_instant(self) -> dict[str | None, int]:
        return {_iso_time(label): number for number, label in enumerate(self._labels)}

    @cached_property
    def _by_value(self) -> dict[Any, list[int]]:
        found: dict[Any, list[int]] = {}
        for number, label in enumerate(self._labels):
            if (value := _as_decimal(label)) is not None:
                found.setdefault(value, []).append(number)
        return found


def _iso_time(label: Any) -> str | None:
    """Return the ISO spelling of a text that is a date, a time or a duration; otherwise None."""
    with suppress(ValueError, OverflowError):
        if isinstance(label, str) and _DATE.fullmatch(label):
            time = pd.Timestamp(label)
            return str((time.tz_convert("UTC") if time.tz else time).isoformat())
        if isinstance(label, str) and _DURATION.fullmatch(label):
            return str(pd.Timedelta(label).isoformat())
    return None


def _as_decimal(label: Any) -> Any:
    """Return the finite number that a label spells, or None."""
    try:
        number = Decimal(int(label) if isinstance(label, bool) else str(label))
    except InvalidOperation:
        return None
    if not number.is_finite():
        return None
    return number if number == number.to_integral_value() else _without_float32_error(number)


def _without_float32_error(number: Decimal) -> Decimal:
    """Restore the short decimal that a number was before it was stored in 32 bits."""
    # Only a float that has come through 32 bits is shortened: 1234.5678 is not 1234.5679.
    single = np.float32(number) if abs(number) < 1e38 else 0.0
    return Decimal(str(single)) if float(single) == float(number) else number


def _factorised(column: pd.Series) -> tuple[Array, list[Any]]:
    """Return each row's code and the distinct labels. A row without a label is an error."""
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
    """Convert a label to a built-in number or text, which any release can store."""
    if isinstance(label, np.timedelta64):
        label = pd.Timedelta(label)
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, int | float) else str(label).strip()
