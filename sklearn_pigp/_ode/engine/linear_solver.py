"""The linear systems of an implicit step, by Gaussian elimination on a dense matrix."""

from ..._base.compiling import compiled
from ..._base.types import Array
from .machine import entries, partial, result
from .records import IMAGE, PEAKS, RATES, Tape, Work


@compiled
def factorise_step(tape: Tape, work: Work, h: float) -> None:
    """Put the LU factors of I − h × the rates' Jacobian in `work.matrix` and `work.pivots`.

    The Jacobian's entries must be in the registers. Pivots are compared in units of each state's
    size. Otherwise the rounding of a large state would leak into a state that is tiny, or that
    should stay exactly zero.
    """
    matrix, size, sizes = work.matrix, len(work.matrix), work.vectors[IMAGE]
    for row in range(size):
        moved = h * abs(result(tape, RATES, row, work.registers))
        sizes[row] = max(abs(work.trial[row, 0]), min(moved, work.vectors[PEAKS, row] or moved))
    for row in range(size):
        for column in range(size):
            matrix[row, column] = 1.0 if row == column else 0.0
    for entry in entries(tape, RATES):
        row, variable, slope = partial(tape, entry, work.registers)
        if variable < size:
            matrix[row, variable] -= h * slope
    for k in range(size):
        pivot = k
        for row in range(k + 1, size):
            ours, theirs = abs(matrix[row, k]), abs(matrix[pivot, k])
            if ours and theirs and sizes[row] != sizes[pivot]:
                ours, theirs = ours * sizes[pivot], theirs * sizes[row]
            if ours > theirs:
                pivot = row
        work.pivots[k] = pivot
        sizes[k], sizes[pivot] = sizes[pivot], sizes[k]
        for column in range(k, size):
            matrix[k, column], matrix[pivot, column] = matrix[pivot, column], matrix[k, column]
        for row in range(k + 1, size):
            if matrix[row, k]:
                matrix[row, k] /= matrix[k, k]
                for column in range(k + 1, size):
                    matrix[row, column] -= matrix[row, k] * matrix[k, column]


@compiled
def back_substitute(matrix: Array, pivots: Array, sides: Array, begin: int, end: int) -> None:
    """Solve the factorised system, in place, for the columns of `sides` from `begin` to `end`."""
    size = len(matrix)
    for column in range(begin, end):
        for k in range(size):
            sides[k, column], sides[pivots[k], column] = sides[pivots[k], column], sides[k, column]
            for row in range(k + 1, size):
                sides[row, column] -= matrix[row, k] * sides[k, column]
        for k in range(size - 1, -1, -1):
            for later in range(k + 1, size):
                sides[k, column] -= matrix[k, later] * sides[later, column]
            sides[k, column] /= matrix[k, k]
