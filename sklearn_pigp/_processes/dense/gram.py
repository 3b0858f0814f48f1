"""The prior mean and covariance of stacked rows, and gradients through them.

Only the upper triangle of a matrix is filled or read. LAPACK sees it, transposed, as the lower.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..._autodiff import Program
from ..._autodiff.program import Bases
from ..._base.batches import pieces
from ..._base.matrices import diagonals
from ..._base.resources import keep_freed_memory
from ..._base.types import Array
from ..._operators import LinearForm
from ..blocks import TILE_ENTRIES, Block, spans
from ..processes import Processes
from ..rows import Rows, distinct
from ..symbols import pair_columns
from .taped import Term

Pullback = Callable[[Array], Array]

# Above this order, index arrays and stored lags would cost more memory than they save time.
MAX_INDEXED_ORDER = 1200


class Gram:
    """Stacked groups of rows. With `reuse`, work that no parameter enters is done once."""

    def __init__(self, model: Processes, groups: Sequence[Rows], *, reuse: bool = True) -> None:
        keep_freed_memory()
        self.groups, self.spans = groups, spans(groups)
        self.size = sum(map(len, groups))
        self.jitter = np.concatenate([np.full(len(rows), rows.jitter) for rows in groups])
        self._values = np.concatenate([rows.values for rows in groups])
        self._means = []
        for rows in groups:
            program = model.mean(rows.form)
            columns = pair_columns(program.symbols, rows.points, rows.points)
            self._means.append((program, program.bind(columns)))
        self._slacks = [
            (span, slack_program(model, rows), rows.points)
            for rows, span in zip(groups, self.spans, strict=True)
            if rows.slack
        ]
        indexed = reuse and self.size <= MAX_INDEXED_ORDER
        self._entries = (_Indexed if indexed else _Tiled)(model, groups)

    def covariance_terms(self) -> list[Term]:
        """Each block's distinct entries; none if the matrix is too large for them to be kept."""
        return self._entries.terms() if isinstance(self._entries, _Indexed) else []

    def residuals(self, theta: Array) -> tuple[Array, Pullback]:
        """Values minus prior means. The pullback takes the gradient in the means."""
        runs = [program.run(program.coefficients(theta), bases) for program, bases in self._means]
        residuals = np.empty((len(theta), self.size))
        for run, span in zip(runs, self.spans, strict=True):
            residuals[:, span] = self._values[span] - run.value()

        def pullback(weights: Array) -> Array:
            parts = zip(runs, self.spans, strict=True)
            return np.add.reduce([run.gradient(weights[:, span]) for run, span in parts])

        return residuals, pullback

    def covariance(self, theta: Array) -> tuple[Array, Pullback]:
        """The pullback takes, and overwrites, twice the gradient in the symmetric matrix."""
        matrices, through_entries = self._entries(theta)
        diagonal = diagonals(matrices)
        diagonal *= 1 + self.jitter
        slacks = [(span, Block(p, p.coefficients(theta), at, at)) for span, p, at in self._slacks]
        for span, block in slacks:
            diagonal[:, span] += block.value()

        def pullback(doubled: Array) -> Array:
            diagonal = diagonals(doubled)
            by_slack = [block.gradient(diagonal[:, span] / 2) for span, block in slacks]
            diagonal *= (1 + self.jitter) / 2
            return sum(by_slack, start=through_entries(doubled))

        return matrices, pullback


def slack_program(model: Processes, rows: Rows) -> Program:
    assert rows.slack is not None
    return model.mean(LinearForm(known=rows.slack))


def ignore_empty_rows(diagonal: Array) -> None:
    """A known row with no variance (t * u at t = 0) says nothing, so any variance will do."""
    diagonal[diagonal == 0] = 1.0


def _block_pairs(groups: Sequence[Rows]) -> Iterator[tuple[Rows, slice, Rows, slice]]:
    placed = zip(groups, spans(groups), strict=True)
    return ((*upper, *right) for upper, right in combinations_with_replacement(placed, 2))


@dataclass(frozen=True)
class _Distinct:
    """A block's distinct entries: `cells` lists where they go, each kind from its `starts`."""

    program: Program
    bases: Bases
    values: slice
    cells: Array
    starts: Array | None


class _Indexed:
    """Evaluates each distinct lag once; gridded data have few."""

    def __init__(self, model: Processes, groups: Sequence[Rows]) -> None:
        size = self._size = sum(map(len, groups))
        # Value 0 stays zero, for the lower triangle and for independent rows.
        self._source, self._n_values = np.zeros(size * size, dtype=np.intp), 1
        self._blocks = []
        for left, down, right, across in _block_pairs(groups):
            program = model.covariance(left.form, right.form)
            shape = len(left), len(right)
            i, j = (
                np.triu_indices(len(left)) if down == across else np.indices(shape).reshape(2, -1)
            )
            columns = pair_columns(program.symbols, left.points[i], right.points[j])
            cells = (i + down.start) * size + j + across.start
            first, kinds = _distinct_entries(columns, len(cells))
            self._source[cells] = self._n_values + kinds
            starts = None
            if len(first) < len(cells):
                order = np.argsort(kinds, kind="stable")
                cells, starts = cells[order], np.flatnonzero(np.diff(kinds[order], prepend=-1))
            bases = program.bind({name: column[first] for name, column in columns.items()})
            values = slice(self._n_values, self._n_values + len(first))
            self._blocks.append(_Distinct(program, bases, values, cells, starts))
            self._n_values = values.stop

    def terms(self) -> list[Term]:
        return [
            Term(b.program, b.bases, end - begin, b.cells, self._source[b.cells] - begin)
            for b in self._blocks
            for begin, end in [(b.values.start, b.values.stop)]
        ]

    def __call__(self, theta: Array) -> tuple[Array, Pullback]:
        runs = [b.program.run(b.program.coefficients(theta), b.bases) for b in self._blocks]
        values = np.empty((len(theta), self._n_values))
        values[:, 0] = 0
        for run, block in zip(runs, self._blocks, strict=True):
            values[:, block.values] = run.value()

        def pullback(weights: Array) -> Array:
            flat, gradient = weights.reshape(len(theta), -1), np.zeros(theta.shape)
            for run, block in zip(runs, self._blocks, strict=True):
                picked = flat.take(block.cells, axis=1, mode="wrap")
                if block.starts is not None:
                    picked = np.add.reduceat(picked, block.starts, axis=1)
                gradient += run.gradient(picked)
            return gradient

        matrices = values.take(self._source, axis=1, mode="wrap")
        return matrices.reshape(len(theta), self._size, self._size), pullback


def _distinct_entries(columns: dict[str, Array], length: int) -> tuple[Array, Array]:
    if not columns:
        return np.zeros(1, dtype=np.intp), np.zeros(length, dtype=np.intp)
    # Lags on a grid differ by rounding alone. Signs follow from the lags.
    keys = [
        np.round(column / (1e-13 * (np.abs(column).max() or 1)))
        if name.startswith("lag")
        else column
        for name, column in columns.items()
        if not name.startswith("sign")
    ]
    if len(np.unique(keys[0])) <= length / 2:
        first, kinds = distinct(np.column_stack(keys))
        if len(first) <= length / 2:
            return first, kinds
    return np.arange(length), np.arange(length)


class _Tiled:
    """Evaluates a few rows at a time, and again for the gradient, so that nothing is stored."""

    def __init__(self, model: Processes, groups: Sequence[Rows]) -> None:
        self._model, self._groups = model, groups

    def __call__(self, theta: Array) -> tuple[Array, Pullback]:
        size = sum(map(len, self._groups))
        matrices = np.zeros((len(theta), size, size))
        for down, across, block in self._tiles(theta):
            matrices[:, down, across] = block.value()

        def pullback(weights: Array) -> Array:
            gradient = np.zeros(theta.shape)
            for down, across, block in self._tiles(theta):
                tile = weights[:, down, across].copy()
                if down.start == across.start:
                    corner = tile[:, :, : tile.shape[1]]
                    corner[:] = np.triu(corner)
                gradient += block.gradient(tile)
            return gradient

        return matrices, pullback

    def _tiles(self, theta: Array) -> Iterator[tuple[slice, slice, Block]]:
        for left, down, right, across in _block_pairs(self._groups):
            program = self._model.covariance(left.form, right.form)
            coefficients = program.coefficients(theta)
            for piece in pieces(len(left), TILE_ENTRIES // (len(theta) * len(right))):
                skip = piece.start if down == across else 0
                yield (
                    slice(down.start + piece.start, down.start + piece.stop),
                    slice(across.start + skip, across.stop),
                    Block(
                        program, coefficients, left.points[piece, None], right.points[None, skip:]
                    ),
                )
