"""Translate a program into a tape: integer instructions for a compiled machine to interpret.

An instruction is four integers: an operation, a target and two sources. The instructions act on
registers, each of which holds one value for each of many rows. One machine interprets every tape,
so nothing has to be compiled for a new model. `program.py` explains coefficients and moments.
"""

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
    """The instructions of one program, in two independent sections of shape (instructions, 4).

    Attributes
    ----------
    values
        Writes the program's value into the register `ROWS`.
    moments
        Takes weights in `ROWS`. Computes the `n_moments` moments of the gradient, and then the
        weighted sum of each of the program's `n_slopes` slopes.
    n_registers
        How many registers the machine must provide.
    """

    def __init__(self, program: Program) -> None:
        self._program, self._data = program, list[Atom]()
        self.n_registers, self._code = 0, list[tuple[int, int, int, int]]()
        self._end_section()
        self._sum(program._value, ROWS)
        self.values = self._end_section()
        self.n_moments = 0
        for mixed, basis in program._moments:
            weighted = self._emit(Op.MULTIPLY, ROWS, self._monomial(mixed)) if mixed else ROWS
            for data in basis:
                self._code.append((Op.MOMENT, self.n_moments, weighted, self._monomial(data)))
                self.n_moments += 1
        self.n_slopes = len(program._slopes)
        for index, slope in enumerate(program._slopes):
            self._code.append((Op.MOMENT, self.n_moments + index, ROWS, self._sum(slope)))
        self.moments = self._end_section()

    def data(self, bases: Bases, length: int) -> Array:
        """The array that LOAD reads, with shape (atoms of the data, `length`)."""
        rows = [bases[(((atom, 1),),)] for atom in self._data]
        if len(rows) == 1 and rows[0].shape == (1, length):
            return np.require(rows[0], float, ["C", "W"])
        data = np.empty((len(rows), length))
        for target, row in zip(data, rows, strict=True):
            target[:] = row
        return data

    def _end_section(self) -> Array:
        """Return the instructions written so far, and begin a new section with free registers."""
        code = np.array(self._code, dtype=np.int64).reshape(-1, 4)
        self._code = []
        self._known: dict[object, int] = {(): ONES}
        self._next = ROWS + 1
        return code

    def _new_register(self) -> int:
        self._next += 1
        self.n_registers = max(self.n_registers, self._next)
        return self._next - 1

    def _emit(self, op: int, a: int, b: int = ZEROS) -> int:
        """Write an instruction whose target is a new register, and return that register."""
        self._code.append((op, target := self._new_register(), a, b))
        return target

    def _sum(self, products: Sequence[_Product], target: int | None = None) -> int:
        """Write the instructions for a sum of products, and return the register of the result."""
        total = self._new_register() if target is None else target
        if not products:
            self._code.append((Op.MULTIPLY, total, ZEROS, ZEROS))
        for position, product in enumerate(products):
            term = self._new_register() if product.mixed else total
            for offset, data in enumerate(product.basis):
                op = Op.ADD_SCALED if offset or (position and term == total) else Op.SCALE
                source = self._monomial(data)
                self._code.append((op, term, product.columns.start + offset, source))
            if product.mixed:
                op = Op.ADD_PRODUCT if position else Op.MULTIPLY
                self._code.append((op, total, term, self._monomial(product.mixed)))
        return total

    def _monomial(self, monomial: Monomial) -> int:
        """The register that holds a monomial. Its instructions are written once in each section."""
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
        """The register that holds an atom, which is loaded if it is data and otherwise computed."""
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
            self._new_register()
        return self._known[atom.arguments] + (atom.name == "cos")


@lru_cache(maxsize=256)
def tape_of(program: Program) -> Tape | None:
    """The tape of a program, or None if the program needs a function that has no instruction.

    Only a call on both data and parameters needs an instruction. `exp`, `sin` and `cos` have them.
    """
    return None if program._may_have_cusp else Tape(program)
