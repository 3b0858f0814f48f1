"""Which input or output a header or a label stands for."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base.messages import listed, suggestion, warn
from .._base.types import Array

_WITH_UNIT = re.compile(r"([^(\[]+)(\(.*\)|\[.*\])", re.DOTALL)


def split_unit(header: Any) -> tuple[str, str]:
    """("P", "mmHg") for "P (mmHg)" or "P [mmHg]". Any other header has the unit ""."""
    text = _text(header).strip()
    found = _WITH_UNIT.fullmatch(text)
    return (found[1].strip(), "".join(found[2][1:-1].split())) if found else (text, "")


def warn_of_other_unit(header: Any, in_fit: str | None) -> None:
    now, before = split_unit(header)[1], split_unit(in_fit)[1]
    if now and before and now != before:
        warn(
            f"{header!r} was {in_fit!r} in fit. Units are not converted, so its values are taken "
            f"to be in {before}. Convert them, and rename it."
        )


def match_name(label: Any, names: Sequence[str]) -> str | None:
    """The name that `label` spells, allowing for a unit, spaces and case if that is unambiguous."""
    if not isinstance(label, str | bytes):
        return None
    bare = split_unit(label)[0]
    for spelling in (_text(label).strip(), bare):
        if spelling in names:
            return spelling
    alike = [name for name in names if name.casefold() == bare.casefold()]
    return alike[0] if len(alike) == 1 else None


def has_column(headers: Sequence[str], name: str) -> bool:
    return any(name in (header.strip(), split_unit(header)[0]) for header in headers)


def column_position(headers: Sequence[str], name: str) -> int:
    """The closest spelling wins. Case counts, since a table may well hold both t and T."""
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
    """The position of the output that a label names or numbers."""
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
    """`in_fit` holds the label that each output had in `fit`."""
    codes, distinct = pd.factorize(labels)
    if (codes < 0).any():
        raise ValueError(
            f"{(codes < 0).sum()} rows have no label in column {labels.name!r}. Label each with "
            f"one of {listed(outputs)}, or drop them."
        )
    indices = [output_index(label, outputs) for label in distinct]
    for name, label in labels_by_output(list(distinct), outputs).items():
        warn_of_other_unit(label, in_fit.get(name))
    return np.array(indices, dtype=np.int16)[codes]


def warn_of_counting_from_one(labels: Sequence[Any], outputs: Sequence[str]) -> None:
    """Numbers are positions, which count from 0. Most tables that number their outputs do not."""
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
    """One label for each output that is named. Two that differ in their brackets are refused."""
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
