"""The prior mean and the covariance (Gram) matrix of stacked rows, with their gradients.

Each evaluation returns its result with a pullback: a function that turns a gradient in that result
into a gradient in the parameters. So no matrix of derivatives is formed for any parameter. A small
matrix evaluates each distinct lag once, and a large one is filled in tiles.

Only the upper triangle of a matrix is filled or read. LAPACK sees it, transposed, as the lower.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise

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
Bind = Callable[[dict[str, Array]], Bases]

# Above this order, index arrays and stored lags would cost more memory than they save time.
MAX_INDEXED_ORDER = 1200


class RowPrograms:
    """One program for each group of stacked rows, which gives a value for each of its rows.

    `bind` attaches a group's data. The `points` may have a first axis for several sets of rows.
    """

    def __init__(self, programs: list[Program | None], points: Sequence[Array], bind: Bind) -> None:
        ends = np.cumsum([0, *(each.shape[-2] for each in points)]).tolist()
        self._size = ends[-1]
        self._parts = [
            (slice(*span), program, bind(pair_columns(program.symbols, own, own)))
            for span, program, own in zip(pairwise(ends), programs, points, strict=True)
            if program is not None
        ]

    def __bool__(self) -> bool:
        return bool(self._parts)

    def __call__(self, theta: Array) -> tuple[Array, Pullback]:
        """Values of shape (batch, rows), zero where there is no program; and their pullback."""
        replays = [(span, p.replay(p.coefficients(theta), bases)) for span, p, bases in self._parts]
        values = np.zeros((len(theta), self._size))
        for span, replay in replays:
            values[:, span] = replay.value()

        def pullback(weights: Array) -> Array:
            return np.add.reduce([replay.gradient(weights[:, span]) for span, replay in replays])

        return values, pullback


def with_diagonal(
    matrices: Array, through_entries: Pullback, theta: Array, jitter: Array, slacks: RowPrograms
) -> tuple[Array, Pullback]:
    """Add the jitter and any slack to covariances in place, and extend their pullback.

    The new pullback takes, and overwrites, twice the gradient in the symmetric matrix.
    """
    diagonal, through_slack = diagonals(matrices), None
    diagonal *= 1 + jitter
    if slacks:
        slack, through_slack = slacks(theta)
        diagonal += slack

    def pullback(doubled: Array) -> Array:
        diagonal = diagonals(doubled)
        by_slack = through_slack(diagonal / 2) if through_slack else 0.0
        diagonal *= (1 + jitter) / 2
        return through_entries(doubled) + by_slack

    return matrices, pullback


class Gram:
    """The prior mean and covariance of stacked groups of rows, at any parameters.

    With `reuse`, work that depends on no parameter is done once and kept, if memory allows.
    """

    def __init__(self, model: Processes, groups: Sequence[Rows], *, reuse: bool = True) -> None:
        keep_freed_memory()
        self.groups, self.spans = groups, spans(groups)
        self.size = sum(map(len, groups))
        self.jitter = np.concatenate([np.full(len(rows), rows.jitter) for rows in groups])
        self._values = np.concatenate([rows.values for rows in groups])
        points = [rows.points for rows in groups]
        self._means, self._slacks = means_and_slacks(model, groups, points)
        indexed = reuse and self.size <= MAX_INDEXED_ORDER
        self._entries = (_Indexed if indexed else _Tiled)(model, groups)

    def covariance_terms(self) -> list[Term]:
        """Each block's distinct entries, for `TapedDensity`. Empty if they were not kept."""
        return self._entries.terms() if isinstance(self._entries, _Indexed) else []

    def residuals(self, theta: Array) -> tuple[Array, Pullback]:
        """Values minus prior means. The pullback takes the gradient in the means."""
        means, pullback = self._means(theta)
        return self._values - means, pullback

    def covariance(self, theta: Array) -> tuple[Array, Pullback]:
        """Covariances of shape (batch, rows, rows), and their pullback.

        They include the jitter and any slack, but no noise. The pullback takes, and overwrites,
        twice the gradient in the symmetric matrix.
        """
        return with_diagonal(*self._entries(theta), theta, self.jitter, self._slacks)


def means_and_slacks(
    model: Processes, groups: Sequence[Rows], points: Sequence[Array], bind: Bind = Bases
) -> tuple[RowPrograms, RowPrograms]:
    """Programs for each row's prior mean, and for the variance by which it may be missed."""
    means: list[Program | None] = [model.mean(rows.form) for rows in groups]
    slacks = [model.mean(LinearForm(known=rows.slack)) if rows.slack else None for rows in groups]
    return RowPrograms(means, points, bind), RowPrograms(slacks, points, bind)


def ignore_empty_rows(diagonal: Array) -> None:
    """Replace zero variances by 1, in place, so that the matrix can be factorised.

    A known row with no variance (t * u at t = 0) says nothing, so any variance will do.
    """
    diagonal[diagonal == 0] = 1.0


def upper_cells(down: slice, across: slice) -> Sequence[Array]:
    """The rows and columns, within a block, that lie in the whole matrix's upper triangle."""
    shape = down.stop - down.start, across.stop - across.start
    return np.triu_indices(shape[0]) if down == across else [*np.indices(shape).reshape(2, -1)]


def _block_pairs(groups: Sequence[Rows]) -> Iterator[tuple[Rows, slice, Rows, slice]]:
    """The two groups of each block in the upper triangle, each with its span of rows."""
    placed = zip(groups, spans(groups), strict=True)
    return ((*upper, *right) for upper, right in combinations_with_replacement(placed, 2))


@dataclass(frozen=True)
class _Distinct:
    """The distinct entries of one block, which take the slice `values` of all blocks' entries.

    `cells` lists the block's flat positions in the matrix, sorted by entry, and `starts` says where
    each entry's cells begin. It is None if every cell has an entry of its own.
    """

    program: Program
    bases: Bases
    values: slice
    cells: Array
    starts: Array | None


class _Indexed:
    """Fills a matrix by evaluating each distinct lag once. Data on a grid have few."""

    def __init__(self, model: Processes, groups: Sequence[Rows]) -> None:
        size = self._size = sum(map(len, groups))
        # Value 0 stays zero, for the lower triangle and for independent rows.
        self._source, self._n_values = np.zeros(size * size, dtype=np.intp), 1
        self._blocks = []
        for left, down, right, across in _block_pairs(groups):
            program = model.covariance(left.form, right.form)
            i, j = upper_cells(down, across)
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
        terms = []
        for b in self._blocks:
            entries = self._source[b.cells] - b.values.start
            terms.append(Term(b.program, b.bases, b.values.stop - b.values.start, b.cells, entries))
        return terms

    def __call__(self, theta: Array) -> tuple[Array, Pullback]:
        replays = [b.program.replay(b.program.coefficients(theta), b.bases) for b in self._blocks]
        values = np.empty((len(theta), self._n_values))
        values[:, 0] = 0
        for replay, block in zip(replays, self._blocks, strict=True):
            values[:, block.values] = replay.value()

        def pullback(weights: Array) -> Array:
            flat, gradient = weights.reshape(len(theta), -1), np.zeros(theta.shape)
            for replay, block in zip(replays, self._blocks, strict=True):
                picked = flat.take(block.cells, axis=1, mode="wrap")
                if block.starts is not None:
                    picked = np.add.reduceat(picked, block.starts, axis=1)
                gradient += replay.gradient(picked)
            return gradient

        matrices = values.take(self._source, axis=1, mode="wrap")
        return matrices.reshape(len(theta), self._size, self._size), pullback


def _distinct_entries(columns: dict[str, Array], length: int) -> tuple[Array, Array]:
    """As `distinct`, for a block's cells. Nothing is merged unless that halves their number."""
    if not columns:
        return np.zeros(1, dtype=np.intp), np.zeros(length, dtype=np.intp)
    # Lags on a grid differ by rounding alone. Signs follow from the lags.
    keys = [
        np.round(each / (1e-13 * (np.abs(each).max() or 1))) if name.startswith("lag") else each
        for name, each in columns.items()
        if not name.startswith("sign")
    ]
    if len(np.unique(keys[0])) <= length / 2:
        first, kinds = distinct(np.column_stack(keys))
        if len(first) <= length / 2:
            return first, kinds
    return np.arange(length), np.arange(length)


class _Tiled:
    """Fills a matrix a few rows at a time, and repeats that for the gradient to save memory."""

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
        """The tiles that cover the upper triangle, each with its rows and columns."""
        for left, down, right, across in _block_pairs(self._groups):
            program = self._model.covariance(left.form, right.form)
            coefficients = program.coefficients(theta)
            for piece in pieces(len(left), TILE_ENTRIES // (len(theta) * len(right))):
                skip = piece.start if down == across else 0
                rows = slice(down.start + piece.start, down.start + piece.stop)
                points = left.points[piece, None], right.points[None, skip:]
                block = Block(program, coefficients, *points)
                yield rows, slice(across.start + skip, across.stop), block
