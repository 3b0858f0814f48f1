"""Compiled stand-ins for the array programs, for work that repays loading Numba."""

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
    """A program on `length` distinct entries. `entries` says which each of its `places` takes."""

    program: Program
    bases: Bases
    length: int
    places: Array
    entries: Array

    @classmethod
    def on_rows(cls, program: Program, rows: Rows, span: slice) -> Term:
        """Its inputs are the rows' points and then their weights."""
        points, entries = np.column_stack([rows.points, rows.weights]), np.arange(len(rows))
        bases = program.bind(pair_columns(program.symbols, points, points))
        return cls(program, bases, len(rows), span.start + entries, entries)


class TapedDensity:
    """A Gaussian's log-density, less its constant, for rows whose first `n_known` are given.

    Places are flat cells of the upper triangle for `covariances`, and otherwise rows. Each member
    of a batch is computed alone, so its result does not depend on how the batch is shared out.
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
        placed = np.concatenate(
            [[t.places, start + t.entries] for t, start in zip(terms, starts, strict=False)], axis=1
        ).astype(np.uint32)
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
        # Imported here, since it loads Numba.
        from .engine.log_densities import log_densities

        coefficients = np.ascontiguousarray(self._programs.coefficients(theta))
        values, moments = np.empty(len(theta)), np.zeros((len(theta), self._plan.terms[-1, -1]))

        def evaluate(part: slice, _: slice) -> None:
            log_densities(self._plan, self._work(), coefficients[part], values[part], moments[part])

        self._split(evaluate, len(theta))
        return values, self._programs.gradient(coefficients, moments)

    def _work(self) -> records.Work:
        if not hasattr(self._own, "work"):
            order = -(-len(self._plan.values) // WIDTH) * WIDTH
            # Rows a power of two apart would compete for the same lines of the cache.
            stride = order + WIDTH * (order % 32 == 0)
            self._own.work = records.Work(
                records.registers(self._n_registers),
                np.zeros(self._plan.data.shape[1]),
                np.zeros((order, stride)),
                np.zeros((order, stride)),
                np.zeros((3, stride)),
            )
        return self._own.work


class TapedBlock:
    """As `Block`, for `left` of shape (lines, 1, inputs) and `right` of shape (1, rows, inputs)."""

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
        # Imported here, since it loads Numba.
        from .engine.row_machine import replay_block

        sums, room = np.zeros((*self._shape[:2], width)), records.registers(self._tape.n_registers)
        if len(code):
            replay_block(
                code, self._coefficients, self._data, room, np.ascontiguousarray(block), sums
            )
        return sums


def fastest_block(
    program: Program, coefficients: Array, left: Array, right: Array
) -> Block | TapedBlock:
    return (TapedBlock if tape_of(program) else Block)(program, coefficients, left, right)


def _tape(program: Program) -> Tape:
    tape = tape_of(program)
    assert tape is not None
    return tape
