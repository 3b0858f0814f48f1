"""Which group each row belongs to."""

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
    """The known labels, followed by the column's new ones in sorted order."""
    finder, new = _Finder(known), dict[Any, Any]()
    for label in _factorised(column)[1]:
        if finder.number_of(label) is None:
            new.setdefault(_instant(label) or str(label), label)
    labels = list(new.values())
    with suppress(TypeError):
        labels = sorted(labels)
    return (*known, *labels)


def run_numbers(labels: Sequence[Any], column: pd.Series) -> Array:
    """The labels must include all of the column's."""
    (codes, distinct), finder = _factorised(column), _Finder(labels)
    return np.array([finder.number_of(label) for label in distinct], dtype=int)[codes]


def group_number(labels: Sequence[Any], label: Any) -> int | None:
    return _Finder(labels).number_of(_plain(label))


class _Finder:
    """Matches labels by their text, or else by what they stand for.

    A table that is saved and read again may turn a date into a timestamp, or "007" into 7. Two
    texts stay apart unless they are times, since "1.1" and "1.10" may well be two subjects.
    """

    def __init__(self, labels: Sequence[Any]) -> None:
        self._labels = labels
        self._by_text = {str(label): number for number, label in enumerate(labels)}

    def number_of(self, label: Any) -> int | None:
        if str(label) in self._by_text:
            return self._by_text[str(label)]
        if instant := _instant(label):
            return self._by_instant.get(instant)
        alike = self._by_value.get(_value(label), [])
        alike = [n for n in alike if not isinstance(label, str) or self._is_number(n)]
        if len(alike) > 1:
            raise ValueError(
                f"The group {label!r} could be any of {listed(self._labels[n] for n in alike)}. "
                "Give the labels as they were in fit."
            )
        return alike[0] if alike else None

    def _is_number(self, number: int) -> bool:
        return not isinstance(self._labels[number], str)

    @cached_property
    def _by_instant(self) -> dict[str | None, int]:
        return {_instant(label): number for number, label in enumerate(self._labels)}

    @cached_property
    def _by_value(self) -> dict[Any, list[int]]:
        found: dict[Any, list[int]] = {}
        for number, label in enumerate(self._labels):
            if (value := _value(label)) is not None:
                found.setdefault(value, []).append(number)
        return found


def _instant(label: Any) -> str | None:
    """One spelling for a date, a time or a duration."""
    with suppress(ValueError, OverflowError):
        if isinstance(label, str) and _DATE.fullmatch(label):
            time = pd.Timestamp(label)
            return str((time.tz_convert("UTC") if time.tz else time).isoformat())
        if isinstance(label, str) and _DURATION.fullmatch(label):
            return str(pd.Timedelta(label).isoformat())
    return None


def _value(label: Any) -> Any:
    """The number that a label spells, if any."""
    try:
        number = Decimal(int(label) if isinstance(label, bool) else str(label))
    except InvalidOperation:
        return None
    if not number.is_finite():
        return None
    return number if number == number.to_integral_value() else _rounded(number)


def _rounded(number: Decimal) -> Decimal:
    # Only a float that has come through 32 bits is shortened: 1234.5678 is not 1234.5679.
    single = np.float32(number) if abs(number) < 1e38 else 0.0
    return Decimal(str(single)) if float(single) == float(number) else number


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
    if isinstance(label, np.timedelta64):
        label = pd.Timedelta(label)
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, int | float) else str(label).strip()
