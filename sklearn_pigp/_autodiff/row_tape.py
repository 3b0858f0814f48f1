"""A program as instructions on registers, each of which holds a value for many rows.

An instruction is four integers: an operation, a target and two sources. One compiled machine runs
every tape, so nothing is compiled for a model.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache

import numpy as np

from .._base.types import Array
from .expression import Atom, Level, Monomial
from .program import Bases, Program, _Product

# LOAD reads a row of the data. The SCALE operations take a coefficient first, and WAVE fills two
# registers, with a sine and a cosine. MOMENT adds the sum of a product to its target moment.
Op = IntEnum("Op", "LOAD SCALE ADD_SCALED MULTIPLY ADD_PRODUCT RECIPROCAL EXP WAVE MOMENT")
# Registers with a fixed meaning. ROWS takes the values, or holds the weights of the moments.
ZEROS, ONES, ROWS = range(3)


class Tape:
    """`values` gives the program's value. `moments` gives its gradient's, and then its slopes'."""

    def __init__(self, program: Program) -> None:
        self._program, self._data = program, list[Atom]()
        self.n_registers, self._code = 0, list[tuple[int, int, int, int]]()
        self._start()
        self._sum(program._value, ROWS)
        self.values = self._start()
        self.n_moments = 0
        for mixed, basis in program._moments:
            weighted = self._emit(Op.MULTIPLY, ROWS, self._monomial(mixed)) if mixed else ROWS
            for data in basis:
                self._code.append((Op.MOMENT, self.n_moments, weighted, self._monomial(data)))
                self.n_moments += 1
        self.n_slopes = len(program._slopes)
        for index, slope in enumerate(program._slopes):
            self._code.append((Op.MOMENT, self.n_moments + index, ROWS, self._sum(slope)))
        self.moments = self._start()

    def data(self, bases: Bases, length: int) -> Array:
        """What the tape loads, with a row for each atom."""
        rows = [bases[(((atom, 1),),)] for atom in self._data]
        if len(rows) == 1 and rows[0].shape == (1, length):
            return np.require(rows[0], float, ["C", "W"])
        data = np.empty((len(rows), length))
        for target, row in zip(data, rows, strict=True):
            target[:] = row
        return data

    def _start(self) -> Array:
        """Begin a new section, and return the code of the last."""
        code = np.array(self._code, dtype=np.int64).reshape(-1, 4)
        self._code = []
        self._known: dict[object, int] = {(): ONES}
        self._next = ROWS + 1
        return code

    def _fresh(self) -> int:
        self._next += 1
        self.n_registers = max(self.n_registers, self._next)
        return self._next - 1

    def _emit(self, op: int, a: int, b: int = ZEROS) -> int:
        self._code.append((op, target := self._fresh(), a, b))
        return target

    def _sum(self, products: Sequence[_Product], target: int | None = None) -> int:
        total = self._fresh() if target is None else target
        if not products:
            self._code.append((Op.MULTIPLY, total, ZEROS, ZEROS))
        for position, product in enumerate(products):
            term = self._fresh() if product.mixed else total
            for offset, data in enumerate(product.basis):
                op = Op.ADD_SCALED if offset or (position and term == total) else Op.SCALE
                source = self._monomial(data)
                self._code.append((op, term, product.columns.start + offset, source))
            if product.mixed:
                op = Op.ADD_PRODUCT if position else Op.MULTIPLY
                self._code.append((op, total, term, self._monomial(product.mixed)))
        return total

    def _monomial(self, monomial: Monomial) -> int:
        if monomial not in self._known:
            (atom, power), rest = monomial[-1], monomial[:-1]
            if rest:
                found = self._emit(Op.MULTIPLY, *map(self._monomial, (rest, monomial[-1:])))
            elif power < 0:
                found = self._emit(Op.RECIPROCAL, self._monomial(((atom, -power),)))
            elif power > 1:
                halves = (((atom, part),) for part in (power // 2, power - power // 2))
                found = self._emit(Op.MULTIPLY, *map(self._monomial, halves))
            else:
                found = self._atom(atom)
            self._known[monomial] = found
        return self._known[monomial]

    def _atom(self, atom: Atom) -> int:
        if atom.level == Level.DATA:
            self._data += [atom] * (atom not in self._data)
            return self._emit(Op.LOAD, self._data.index(atom))
        (argument,) = self._program._calls[atom]
        if atom.name == "unexpanded":
            return self._sum(argument)
        if atom.name == "exp":
            return self._emit(Op.EXP, self._sum(argument))
        if atom.arguments not in self._known:
            self._known[atom.arguments] = self._emit(Op.WAVE, self._sum(argument))
            self._fresh()
        return self._known[atom.arguments] + (atom.name == "cos")


@lru_cache(maxsize=256)
def tape_of(program: Program) -> Tape | None:
    """None if a function that both data and parameters enter has no instruction."""
    return None if program._may_have_cusp else Tape(program)
