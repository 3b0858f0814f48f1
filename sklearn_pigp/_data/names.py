"""Match the user's headers and labels to the model's inputs and outputs.

A header may carry a unit in brackets, such as "P (mmHg)". Units are never converted, but a change
of unit between `fit` and a later call gets a warning.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base.messages import listed, suggestion, warn
from .._base.types import Array

_WITH_UNIT = re.compile(r"([^(\[]+)(\(.*\)|\[.*\])", re.DOTALL)


def split_unit(header: Any) -> tuple[str, str]:
    """Split "P (mmHg)" or "P [mmHg]" into ("P", "mmHg"). Without brackets the unit is ""."""
    text = _text(header).strip()
    found = _WITH_UNIT.fullmatch(text)
    return (found[1].strip(), "".join(found[2][1:-1].split())) if found else (text, "")


def warn_of_units(header: Any, in_fit: str | None) -> None:
    """Warn if a header states a different unit from `in_fit`, its header in `fit`."""
    now, before = split_unit(header)[1], split_unit(in_fit)[1]
    if now and before and now != before:
        warn(
            f"{header!r} was {in_fit!r} in fit. Units are not converted, so its values are taken "
            f"to be in {before}. Convert them, and rename it."
        )


def match_name(label: Any, names: Sequence[str]) -> str | None:
    """Return the one of `names` that a label spells, or None.

    A unit and outer spaces are ignored. So is case, if only one name then matches.
    """
    if not isinstance(label, str | bytes):
        return None
    bare = split_unit(label)[0]
    for spelling in (_text(label).strip(), bare):
        if spelling in names:
            return spelling
    alike = [name for name in names if name.casefold() == bare.casefold()]
    return alike[0] if len(alike) == 1 else None


def has_column(headers: Sequence[str], name: str) -> bool:
    """Whether any header spells `name`, apart from a unit and outer spaces."""
    return any(name in (header.strip(), split_unit(header)[0]) for header in headers)


def column_position(headers: Sequence[str], name: str) -> int:
    """Find the one header that spells `name`, or raise an error that lists the headers.

    An exact match wins over one with outer spaces, and that over one with a unit. Case counts,
    since a table may well hold both t and T.
    """
    for spelling in (str, str.strip, lambda header: split_unit(header)[0]):
        found = [index for index, header in enumerate(headers) if spelling(header) == name]
        if len(found) > 1:
            raise ValueError(
                f"X has {len(found)} columns named {name!r}: {listed(headers[i] for i in found)}. "
                "Keep one."
            )
        if found:
            return found[0]
    by_name = {split_unit(header)[0] for header in headers}
    raise ValueError(
        f"X has no column {name!r}; its columns are {listed(headers)}."
        + suggestion(name, sorted(by_name))
    )


def output_index(label: Any, outputs: Sequence[str]) -> int:
    """Return the position of the output that a label names or numbers, or raise an error."""
    if (name := match_name(label, outputs)) is not None:
        return outputs.index(name)
    try:
        position = float(label)
    except (TypeError, ValueError):
        position = -1.0
    if position in range(len(outputs)):
        return int(position)
    label = label.item() if isinstance(label, np.generic) else label
    raise ValueError(
        f"Unknown output {label!r}. Use one of {listed(outputs)}, or its position in that list"
        + (", counting from 0." if position >= 0 else ".")
        + suggestion(split_unit(label)[0], outputs)
    )


def output_indices(labels: pd.Series, outputs: Sequence[str], in_fit: dict[str, str]) -> Array:
    """Return the position of each row's output. `in_fit` holds each output's label in `fit`."""
    codes, distinct = pd.factorize(labels)
    if (codes < 0).any():
        raise ValueError(
            f"{(codes < 0).sum()} rows have no label in column {labels.name!r}. Label each with "
            f"one of {listed(outputs)}, or drop them."
        )
    indices = [output_index(label, outputs) for label in distinct]
    for name, label in labels_by_output(list(distinct), outputs).items():
        warn_of_units(label, in_fit.get(name))
    return np.array(indices, dtype=np.int16)[codes]


def warn_of_counting_from_one(labels: Sequence[Any], outputs: Sequence[str]) -> None:
    """Warn if the labels are all numbers and none is 0, since they may count from 1.

    Numbers are read as positions among the outputs, which count from 0. Most tables that number
    their outputs start at 1.
    """
    if any(match_name(label, outputs) for label in labels):
        return
    positions = sorted({output_index(label, outputs) for label in labels})
    if positions and positions[0] > 0:
        warn(
            f"The labels {listed(positions)} are positions among the outputs, which count from 0, "
            f"so they mean {listed(outputs[p] for p in positions)}. If they count from 1 and mean "
            f"{listed(outputs[p - 1] for p in positions)}, the fit is wrong. To leave no doubt, "
            "label the rows with the outputs' names."
        )


def labels_by_output(labels: Sequence[Any], outputs: Sequence[str]) -> dict[str, str]:
    """Return the first label that names each output. Two units for one output are an error."""
    found: dict[str, str] = {}
    for label in labels:
        if (name := match_name(label, outputs)) is None:
            continue
        if split_unit(found.setdefault(name, _text(label)))[1] != split_unit(label)[1]:
            raise ValueError(
                f"The labels {found[name]!r} and {_text(label)!r} both name {name!r}. Bring their "
                "readings into one unit, and give them one label."
            )
    return found


def _text(label: Any) -> str:
    return label.decode() if isinstance(label, bytes) else str(label)
