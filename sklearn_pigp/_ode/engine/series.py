"""The exact step of a linear system with constant coefficients: its matrix exponential's series."""

import math

from ..._base.compiling import compiled
from .records import Tape, Work

# The longest step × fastest rate. The terms then cancel to no more than three digits.
REACH = 4.0
_MAX_TERMS = 40


@compiled
def series_pays(reach: float, n_queries: int, lands_on_each: bool) -> bool:
    """Not if readings are so dense that interpolating is cheaper, nor if the system is stiff."""
    return (lands_on_each or n_queries < 100 + 50 * reach) and reach < 1000 + 10 * n_queries


@compiled
def series_step(tape: Tape, work: Work, h: float, rtol: float) -> bool:
    """From the rates and `work.couplings`, leave the step's end in `work.trial` if it converges."""
    total, term, product, couplings = work.trial, work.base, work.stages[1], work.couplings
    size, width = total.shape
    for row in range(size):
        for column in range(width):
            total[row, column] = work.state[row, column]
            product[row, column] = work.stages[0, row, column]
    tolerance, was_small = 1e-3 * rtol, False
    for order in range(1, _MAX_TERMS + size):
        is_small, factor = True, h / order
        for row in range(size):
            for column in range(width):
                term[row, column] = change = factor * product[row, column]
                total[row, column] += change
                product[row, column] = 0.0
                is_small &= abs(change) <= tolerance * abs(total[row, column])
            if not math.isfinite(total[row, 0]):
                return False
        if is_small and was_small:
            return True
        was_small = is_small
        for entry in range(len(tape.pattern)):
            row, source = tape.pattern[entry, 0], tape.pattern[entry, 1]
            coupling, value = couplings[entry, 0], term[source, 0]
            product[row, 0] += coupling * value
            for column in range(1, width):
                moved = coupling * term[source, column] + couplings[entry, column] * value
                product[row, column] += moved
    return False
