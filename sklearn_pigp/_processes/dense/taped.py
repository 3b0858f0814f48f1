"""Compiled versions of the dense likelihood and of `Block`, for work that repays loading Numba.

On small matrices, the overhead of NumPy and LAPACK is most of the cost. Here each program is turned
into a tape of integer instructions, which the `engine` interprets, so no model needs its own
compilation. A gradient comes back as moments: weighted sums over the rows, which the program then
turns into the gradient in the parameters.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._autodiff import Program
from ..._autodiff.program import Bases, JointPrograms
from ..._autodiff.row_tape import Tape, tape_of
from ..._base.cores import Splitter
from ..._base.types import Array
from ..blocks import Block
from ..rows import Rows
from ..symbols import pair_columns
from .engine import plan as records
from .engine.plan import WIDTH


@dataclass(frozen=True)
class Term:
    """A program with `length` distinct entries, and where they go in a matrix or a vector.

    `bases` holds its data. Position `places[i]` takes the entry `entries[i]`.
    """

    program: Program
    bases: Bases
    length: int
    places: Array
    entries: Array

    @classmethod
    def on_rows(cls, program: Program, rows: Rows, span: slice) -> Term:
        """A term with one entry for each row. Its inputs are the points and then the weights."""
        points, entries = np.column_stack([rows.points, rows.weights]), np.arange(len(rows))
        bases = program.bind(pair_columns(program.symbols, points, points))
        return cls(program, bases, len(rows), span.start + entries, entries)


class TapedDensity:
    """A Gaussian's log-density, less its constant, for rows whose first `n_known` are given.

    The terms fill the covariance, the means, and variances `added` to the diagonal. Places are flat
    cells of the upper triangle for `covariances`, and otherwise rows. Each member of a batch is
    computed alone, so its result does not depend on how the batch is shared among threads.
    """

    def __init__(
        self,
        covariances: Sequence[Term],
        means: Sequence[Term],
        added: Sequence[Term],
        values: Array,
        jitter: Array,
        n_known: int,
    ) -> None:
        terms, size = [*covariances, *means, *added], len(values)
        tapes = [_tape(term.program) for term in terms]
        self._programs = JointPrograms([term.program for term in terms])
        codes = [code for tape in tapes for code in (tape.values, tape.moments)]
        code_starts = np.cumsum([0, *map(len, codes), 0])
        starts = np.cumsum([0, *(term.length for term in terms)])
        table = code_starts[::2], code_starts[1::2], self._programs.starts, starts
        table_end = np.cumsum([0, *(tape.n_moments for tape in tapes)])
        own_data = [tape.data(t.bases, t.length) for tape, t in zip(tapes, terms, strict=True)]
        data = np.zeros((max(map(len, own_data)), starts[-1]))
        for own, start in zip(own_data, starts, strict=False):
            data[: len(own), start : start + own.shape[1]] = own
        # Unsigned indices spare the compiled code its checks for negative ones.
        pairs = [[t.places, start + t.entries] for t, start in zip(terms, starts, strict=False)]
        placed = np.concatenate(pairs, axis=1).astype(np.uint32)
        cells, of_means, of_added = np.split(placed, [-2 * size, -size], axis=1)
        cells = cells[:, np.argsort(cells[0])]
        self._plan = records.Plan(
            np.vstack(codes),
            np.column_stack([*table, table_end]),
            data,
            np.column_stack([*np.divmod(cells[0], np.uint32(size)), cells[1]]),
            of_means[1].copy(),
            of_added[1].copy(),
            np.array(values, dtype=float),
            np.array(jitter, dtype=float),
            int(n_known),
        )
        self._n_registers = max(tape.n_registers for tape in tapes)
        self._split, self._own = Splitter(), threading.local()

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        """The log-densities and their gradients, for `theta` of shape (batch, names)."""
        # Imported here, since it loads Numba.
        from .engine.log_densities import log_densities

        coefficients = np.ascontiguousarray(self._programs.coefficients(theta))
        values, moments = np.empty(len(theta)), np.zeros((len(theta), self._plan.terms[-1, -1]))

        def evaluate(part: slice, _: slice) -> None:
            log_densities(self._plan, self._work(), coefficients[part], values[part], moments[part])

        self._split(evaluate, len(theta))
        return values, self._programs.gradient(coefficients, moments)

    def _work(self) -> records.Work:
        """The calling thread's scratch space, which is allocated on first use."""
        if not hasattr(self._own, "work"):
            order = -(-len(self._plan.values) // WIDTH) * WIDTH
            # Rows a power of two apart would compete for the same lines of the cache.
            stride = order + WIDTH * (order % 32 == 0)
            registers = records.registers(self._n_registers)
            shapes = self._plan.data.shape[1], (order, stride), (order, stride), (3, stride)
            self._own.work = records.Work(registers, *(np.zeros(shape) for shape in shapes))
        return self._own.work


class TapedBlock:
    """A compiled `Block`, for `left` of shape (lines, 1, inputs) and `right` (1, rows, inputs).

    It offers `value` and `pull`, with the same meanings.
    """

    def __init__(self, program: Program, coefficients: Array, left: Array, right: Array) -> None:
        self._program, self._tape = program, _tape(program)
        self._shape = len(coefficients), len(left), right.shape[1]
        self._coefficients = np.ascontiguousarray(coefficients)
        bases = program.bind(pair_columns(program.symbols, left, right))
        self._data = self._tape.data(bases, len(left) * right.shape[1])

    def value(self) -> Array:
        values = np.empty(self._shape)
        self._replay(self._tape.values, values, 0)
        return values

    def pull(self, weights: Array, n_slopes: int) -> tuple[Array, Array]:
        tape = self._tape
        sums = self._replay(tape.moments, weights, tape.n_moments + tape.n_slopes)
        moments, slopes = sums[:, :, : tape.n_moments].sum(axis=1), sums[:, :, tape.n_moments :]
        return self._program.gradient(self._coefficients, moments), slopes[:, :, :n_slopes]

    def _replay(self, code: Array, block: Array, width: int) -> Array:
        """Replay `code` over a block, and return the `width` moments of each of its lines.

        With no moments, `block` is filled with values. Otherwise it holds their weights.
        """
        # Imported here, since it loads Numba.
        from .engine.row_machine import replay_block

        sums, room = np.zeros((*self._shape[:2], width)), records.registers(self._tape.n_registers)
        if len(code):
            block = np.ascontiguousarray(block)
            replay_block(code, self._coefficients, self._data, room, block, sums)
        return sums


def fastest_block(
    program: Program, coefficients: Array, left: Array, right: Array
) -> Block | TapedBlock:
    """A `TapedBlock` if the program can be written as a tape, and otherwise a `Block`."""
    return (TapedBlock if tape_of(program) else Block)(program, coefficients, left, right)


def _tape(program: Program) -> Tape:
    tape = tape_of(program)
    assert tape is not None
    return tape
