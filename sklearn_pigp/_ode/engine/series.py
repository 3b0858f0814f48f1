"""The exact step of a linear system with constant coefficients.

Between changes of the signals, the solution of such a system is a matrix exponential. Its Taylor
series is summed term by term, for the states and their sensitivities together. That needs only
products with the sparse Jacobian, and one step often reaches the next reading.

Source: Moler and Van Loan (1978), "Nineteen Dubious Ways to Compute the Exponential of a Matrix".
"""

import math

from ..._base.compiling import compiled, in_order
from .records import Tape, Work

# The longest step × fastest rate. The terms then cancel to no more than three digits.
REACH = 4.0
# At that reach, the terms have fallen below rounding well before this many.
_MAX_TERMS = 40


@compiled
def series_pays(
    reach: float, longest_leap: float, n_queries: int, n_jolts: int, lands_on_each: bool
) -> bool:
    """Whether the series is cheaper than Runge–Kutta steps. `reach` is span × fastest rate.

    The series must land on every query, so it loses if the queries are dense and other steps could
    interpolate them. It also loses if the system is too stiff to leap, since its steps are then
    very short.
    """
    stiffest = max(longest_leap, 1000 + 10 * (n_queries + n_jolts))
    return (lands_on_each or n_queries < 100 + 50 * reach) and reach < stiffest


@in_order
def series_step(tape: Tape, work: Work, h: float, rtol: float) -> bool:
    """Sum the series for a step of length h into `work.trial`, and return whether it converged.

    The present rates must be in the first stage, and the Jacobian in `work.couplings`.
    """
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
