"""Rows of a covariance matrix, and the merging of repeated readings."""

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
    """Rows of a covariance matrix that share one linear form: `form` at each of `points`.

    Attributes
    ----------
    label
        An output's name or a constraint's text.
    values
        What each row was measured, or is required, to be.
    weights, noise
        A row's noise variance is its weight times the square of the parameter named `noise`.
    known
        Whether the rows are conditioned on, rather than scored by the likelihood.
    source
        The readings that the rows were made from. A subset of the rows has none.
    slack
        A variance by which a constraint may be missed.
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
        points, values, weights = self.points[index], self.values[index], self.weights[index]
        return replace(self, points=points, values=values, weights=weights, source=None)

    @property
    def exact(self) -> bool:
        """Whether the rows are known and have no noise."""
        return self.known and self.noise is None

    @property
    def jitter(self) -> float:
        """The share by which each row's variance is raised, so that the matrix factorises."""
        return EXACT_JITTER if self.exact else JITTER


@dataclass(frozen=True)
class Replicates:
    """What the likelihood still needs of replicates (readings at one point) once merged.

    Attributes
    ----------
    n_extra
        The number of readings less the number of merged rows.
    squares
        The weighted sum of the readings' squared distances from their merged values.
    log_constant
        The term of the log-likelihood that depends on the weights alone.
    merged_row
        For each reading, the row that it went into.
    """

    n_extra: int
    squares: float
    log_constant: float
    merged_row: Array


def distinct(columns: Array) -> tuple[Array, Array]:
    """Find the distinct rows of a matrix, in sorted order.

    Returns the position of one copy of each, and for every row the index of its distinct row.
    """
    order = np.lexsort(columns.T[::-1]) if columns.shape[1] > 1 else np.argsort(columns[:, 0])
    ordered = columns[order]
    is_first = np.ones(len(order), dtype=bool)
    is_first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    kinds = np.empty(len(order), dtype=np.intp)
    kinds[order] = np.cumsum(is_first) - 1
    return order[is_first], kinds


def collapse(rows: Rows, *, noise_free: bool) -> tuple[Rows, Replicates]:
    """Merge readings at the same point into their precision-weighted mean.

    The matrix shrinks, and with the `Replicates` the likelihood stays the same. If the readings are
    `noise_free`, those at one point must agree.
    """
    first, kinds = distinct(rows.points)
    precision = np.ones(len(rows)) if rows.noise is None else 1 / rows.weights
    total = np.bincount(kinds, precision)
    offsets = rows.values - rows.values[first][kinds]
    shift = np.bincount(kinds, precision * offsets) / total
    points, values = rows.points[first], rows.values[first] + shift
    merged = replace(rows, points=points, values=values, weights=1 / total, source=None, slack=None)
    if noise_free:
        _refuse_contradiction(rows, offsets)
        return merged, Replicates(0, 0.0, 0.0, kinds)
    squares = float(precision @ (offsets - shift[kinds]) ** 2)
    log_constant = 0.5 * float(np.log(precision).sum() - np.log(total).sum())
    return merged, Replicates(len(rows) - len(first), squares, log_constant, kinds)


def _refuse_contradiction(rows: Rows, offsets: Array) -> None:
    """Raise an error if exact readings at one point differ by more than rounding."""
    worst = int(np.argmax(np.abs(offsets)))
    if abs(offsets[worst]) > 1e-7 * np.ptp(rows.values) + 1e-14 * abs(rows.values[worst]):
        value = rows.values[worst]
        raise ValueError(
            f"Exact readings of {rows.label!r} contradict each other: it is both {value:.10g} and "
            f"{value - offsets[worst]:.10g} at {rows.points[worst].tolist()}. Allow noise for "
            "them, or drop one."
        )
