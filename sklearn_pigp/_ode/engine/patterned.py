"""Gaussian elimination on a sparse matrix whose pattern, with its fill, was worked out beforehand.

`Tape.fill` begins with a heading for each row, in the order of elimination. The columns of each
row's entries follow: L's, the pivot's, and U's. `Work.matrix` holds the entries at the same
positions, with the reciprocal in place of the pivot.

No rows are exchanged. In a network of reactions the diagonal entries make sound pivots (Sandu and
others, 1996, "Efficient Implementation of Fully Implicit Methods for Atmospheric Chemical
Kinetics"). Where they do not, Newton's method fails, and in the shorter step that follows they do.
"""

from typing import Any

import numpy as np

from ..._base.compiling import compiled, in_order, unless_plain
from ..._base.types import Array
from .machine import partial
from .records import HEADING, IMAGE, Tape, Work


@in_order
def _heading(fill: Array, place: int) -> tuple[int, int, int, int]:
    """A row's state, and the positions of its first entry, of its pivot and of its end."""
    first = HEADING * place
    return fill[first], fill[first + 1], fill[first + 2], fill[first + 3]


@compiled
@unless_plain(True)
def factorise_pattern(tape: Tape, work: Work, h: float, is_masked: bool) -> bool:
    """Factorise I − h × the rates' Jacobian, and return whether every pivot is positive.

    If it `is_masked`, the Jacobian keeps only the states whose `work.pivots` are not negative.
    """
    fill, factors, spread = tape.fill, work.matrix.flat, work.vectors[IMAGE]
    size, is_positive = len(spread), True
    for place in range(size):
        state, begin, pivot, end = _heading(fill, place)
        for position in range(begin, end):
            spread[fill[position]] = 0.0
        spread[state] = 1.0
        for entry in range(fill[HEADING * place + 4], fill[HEADING * place + 5]):
            _, variable, slope = partial(tape, entry, work.registers)
            if variable < size and not (
                is_masked and min(work.pivots[state], work.pivots[variable]) < 0
            ):
                spread[variable] -= h * slope
        for position in range(begin, pivot):
            _, _, above, last = _heading(fill, fill[HEADING * fill[position] + 6])
            factors[position] = factor = spread[fill[position]] * factors[above]
            if factor:
                for other in range(above + np.uint32(1), last):
                    spread[fill[other]] -= factor * factors[other]
        for position in range(pivot, end):
            factors[position] = spread[fill[position]]
        factors[pivot] = 1 / spread[state]
        is_positive &= spread[state] > 0
    return is_positive


@compiled
def solve_pattern(fill: Array, matrix: Array, sides: Array, begin: int, end: int) -> None:
    """Solve the factorised system, in place, for the columns of `sides` from `begin` to `end`."""
    size = fill[1] // HEADING
    for place in range(size):
        state, first, pivot, _ = _heading(fill, place)
        _take_away(fill, matrix, first, pivot, sides, state, begin, end)
    for place in range(size - 1, -1, -1):
        state, _, pivot, last = _heading(fill, place)
        beyond: Any = pivot + np.uint32(1)
        _take_away(fill, matrix, beyond, last, sides, state, begin, end)
        for column in range(begin, end):
            sides[state, column] *= matrix.flat[pivot]


@in_order
def _take_away(
    fill: Array, matrix: Array, first: int, last: int, sides: Array, row: int, begin: int, end: int
) -> None:
    """Subtract from a row of `sides` multiples of others, by some entries of the factors."""
    if end - begin == 1:
        total = sides[row, begin]
        for position in range(first, last):
            total -= matrix.flat[position] * sides[fill[position], begin]
        sides[row, begin] = total
        return
    for position in range(first, last):
        subtract_row(sides, row, matrix.flat[position], fill[position], begin, end)


@in_order
def subtract_row(sides: Array, row: int, factor: float, other: int, begin: int, end: int) -> None:
    """Subtract a multiple of another row. Counting from zero lets the loop vectorise."""
    if factor:
        target, source = sides[row][begin:end], sides[other][begin:end]
        for column in range(len(target)):
            target[column] -= factor * source[column]


@compiled
def solve_transposed(fill: Array, matrix: Array, side: Array) -> None:
    """Solve the system of the factorised matrix's transpose, in place, for one vector."""
    factors = matrix.flat
    for place in range(len(side)):
        state, _, pivot, last = _heading(fill, place)
        side[state] = value = side[state] * factors[pivot]
        for position in range(pivot + np.uint32(1), last):
            side[fill[position]] -= factors[position] * value
    for place in range(len(side) - 1, -1, -1):
        state, first, pivot, _ = _heading(fill, place)
        for position in range(first, pivot):
            side[fill[position]] -= factors[position] * side[state]
