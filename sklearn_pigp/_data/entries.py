"""Records of equally long arrays, which are cut and joined as the rows of a table are."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._base.types import Array


class Entries:
    """A base for dataclasses whose fields are arrays with one entry per row.

    Indexing such a record indexes every field. The field `runs` holds each row's run.
    """

    runs: Array

    def __init__(self, *columns: Array) -> None: ...

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(column[index] for column in vars(self).values()))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Stack several records, one below another."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def of_runs(self, runs: Array) -> Self:
        """Keep the entries of the sorted `runs`, and renumber those runs from 0."""
        chosen = vars(self[np.isin(self.runs, runs)])
        return type(self)(*(chosen | {"runs": np.searchsorted(runs, chosen["runs"])}).values())
