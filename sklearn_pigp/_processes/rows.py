"""Rows of a covariance matrix that share one linear form."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._autodiff import Expression
from .._base.types import Array
from .._data.readings import Readings
from .._operators import LinearForm

# Each row's variance grows by this share of itself. Exact rows need more: a fine grid of them is
# singular, and rounding in its factor would make the likelihood too noisy to optimise.
JITTER = 1e-11
EXACT_JITTER = 1e-9


@dataclass(frozen=True)
class Rows:
    """`form` at `points`, with noise variance `weights` × the square of parameter `noise`.

    `label` is an output's name or a constraint's text. `known` rows are conditioned on, not scored.
    `source` holds the readings that a whole group was made from, and `slack` is a variance by
    which a constraint may be missed.
    """

    label: str
    form: LinearForm
    points: Array
    values: Array
    weights: Array
    noise: str | None = None
    known: bool = False
    source: Readings | None = None
    slack: Expression | None = None

    @classmethod
    def at(cls, label: str, form: LinearForm, points: Array, *, known: bool = False) -> Rows:
        """Noise-free rows with the value zero."""
        zeros = np.broadcast_to(0.0, len(points))
        return cls(label, form, points, zeros, zeros, known=known)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: slice | Array) -> Rows:
        return replace(
            self,
            points=self.points[index],
            values=self.values[index],
            weights=self.weights[index],
            source=None,
        )

    @property
    def exact(self) -> bool:
        return self.known and self.noise is None

    @property
    def jitter(self) -> float:
        return EXACT_JITTER if self.exact else JITTER


@dataclass(frozen=True)
class Replicates:
    """What collapsing replicates to their mean leaves behind, and where each reading went."""

    n_extra: int
    squares: float
    log_constant: float
    merged_row: Array


def distinct(columns: Array) -> tuple[Array, Array]:
    """The position of one row of each kind, in sorted order, and the kind of every row."""
    order = np.lexsort(columns.T[::-1]) if columns.shape[1] > 1 else np.argsort(columns[:, 0])
    ordered = columns[order]
    is_first = np.ones(len(order), dtype=bool)
    is_first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    kinds = np.empty(len(order), dtype=np.intp)
    kinds[order] = np.cumsum(is_first) - 1
    return order[is_first], kinds


def collapse(rows: Rows, *, noise_free: bool) -> tuple[Rows, Replicates]:
    """Merge readings at the same point into their precision-weighted mean."""
    first, kinds = distinct(rows.points)
    precision = np.ones(len(rows)) if rows.noise is None else 1 / rows.weights
    total = np.bincount(kinds, precision)
    offsets = rows.values - rows.values[first][kinds]
    shift = np.bincount(kinds, precision * offsets) / total
    merged = Rows(
        rows.label,
        rows.form,
        rows.points[first],
        rows.values[first] + shift,
        1 / total,
        rows.noise,
        rows.known,
    )
    if noise_free:
        _refuse_contradiction(rows, offsets)
        return merged, Replicates(0, 0.0, 0.0, kinds)
    squares = float(precision @ (offsets - shift[kinds]) ** 2)
    log_constant = 0.5 * float(np.log(precision).sum() - np.log(total).sum())
    return merged, Replicates(len(rows) - len(first), squares, log_constant, kinds)


def _refuse_contradiction(rows: Rows, offsets: Array) -> None:
    worst = int(np.argmax(np.abs(offsets)))
    if abs(offsets[worst]) > 1e-7 * np.ptp(rows.values) + 1e-14 * abs(rows.values[worst]):
        value = rows.values[worst]
        raise ValueError(
            f"Exact readings of {rows.label!r} contradict each other: it is both {value:.10g} and "
            f"{value - offsets[worst]:.10g} at {rows.points[worst].tolist()}. Allow noise for "
            "them, or drop one."
        )
