"""The linear systems of an implicit step, whose matrix is I − h × the rates' Jacobian.

The tape says which of four solvers suits it. A dense matrix goes through Gaussian elimination here,
a banded one through `banded.py`, and that of a network through `patterned.py`. A wide mesh's is
left to a library, through a function whose address is in `Work.pivots`. That function takes the
step h and a number of columns. With no columns it factorises, from the registers. Otherwise it
solves for so many rows of `Work.matrix`.
"""

from ..._base.compiling import call_back, compiled, in_order, unless_plain
from ..._base.types import Array
from .banded import factorise_band, solve_band
from .machine import entries, partial, result
from .patterned import factorise_pattern, solve_pattern, subtract_row
from .records import DENSE, FACTORED, IMAGE, PATTERNED, PEAKS, RATES, SPARSE, Tape, Work

# From so many columns on, it pays to treat a whole row of them at a time.
_MANY_COLUMNS = 4


@in_order
def factorise_step(tape: Tape, work: Work, h: float) -> None:
    """Factorise the matrix for a step of h. The Jacobian's entries must be in the registers."""
    if tape.has_fixed_jacobian and work.tally[FACTORED] == h:
        return
    work.tally[FACTORED] = h
    if tape.band == DENSE:
        _factorise_dense(tape, work, h)
    else:
        _factorise_large(tape, work, h)


@in_order
@unless_plain()
def _factorise_large(tape: Tape, work: Work, h: float) -> None:
    if tape.band == PATTERNED:
        factorise_pattern(tape, work, h, False)
    elif tape.band == SPARSE:
        call_back(work.pivots[0], h, 0)
    else:
        factorise_band(tape, work.registers, h, work.matrix)


@in_order
def back_substitute(tape: Tape, work: Work, sides: Array, begin: int, end: int) -> None:
    """Solve the factorised system, in place, for the columns of `sides` from `begin` to `end`."""
    if tape.band == DENSE and end - begin >= _MANY_COLUMNS:
        _solve_dense_by_rows(work.matrix, work.pivots, sides, begin, end)
    elif tape.band == DENSE:
        _solve_dense(work.matrix, work.pivots, sides, begin, end)
    else:
        _solve_large(tape, work, sides, begin, end)


@in_order
@unless_plain()
def _solve_large(tape: Tape, work: Work, sides: Array, begin: int, end: int) -> None:
    if tape.band == PATTERNED:
        solve_pattern(tape.fill, work.matrix, sides, begin, end)
    elif tape.band == SPARSE:
        _solve_sparse(work.matrix, work.pivots[0], sides, begin, end)
    else:
        solve_band(work.matrix, sides, begin, end)


@compiled
def _solve_sparse(passed: Array, address: int, sides: Array, begin: int, end: int) -> None:
    for row in range(passed.shape[1]):
        for column in range(begin, end):
            passed[column - begin, row] = sides[row, column]
    call_back(address, 0.0, end - begin)
    for row in range(passed.shape[1]):
        for column in range(begin, end):
            sides[row, column] = passed[column - begin, row]


@compiled
def _factorise_dense(tape: Tape, work: Work, h: float) -> None:
    """Put the LU factors in `work.matrix` and `work.pivots`.

    Pivots are compared in units of each state's size. Otherwise the rounding of a large state would
    leak into a state that is tiny, or that should stay exactly zero.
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
def _solve_dense(matrix: Array, pivots: Array, sides: Array, begin: int, end: int) -> None:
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


@compiled
def _solve_dense_by_rows(matrix: Array, pivots: Array, sides: Array, begin: int, end: int) -> None:
    size = len(matrix)
    for k in range(size):
        for column in range(begin, end if pivots[k] != k else 0):
            sides[k, column], sides[pivots[k], column] = sides[pivots[k], column], sides[k, column]
        for row in range(k + 1, size):
            subtract_row(sides, row, matrix[row, k], k, begin, end)
    for k in range(size - 1, -1, -1):
        for later in range(k + 1, size):
            subtract_row(sides, k, matrix[k, later], later, begin, end)
        for column in range(begin, end):
            sides[k, column] /= matrix[k, k]
