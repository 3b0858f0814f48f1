"""Cross a long gap of a small linear system in one step, by scaling and squaring.

The series in `series.py` needs a step for every few time constants of the fastest decay. Here it is
summed once, as a matrix, for a tiny share of the gap, and that matrix is squared until it spans the
gap. So the cost grows only with the logarithm of the stiffness. This is the third of the ways in
Moler and Van Loan (1978).

A map x → M x + c is an array of shape (states, states + 1, columns), in which c follows M, and each
number is followed by its sensitivities. No step subtracts one state from another, so a state that
has all but decayed keeps its digits.
"""

import math

from ..._base.compiling import compiled, unless_plain
from ..._base.types import Array
from .machine import evaluate
from .records import LEAPT, RATES, Tape, Work

# The first span × the fastest rate. Shorter spans need fewer terms, but more squarings.
_FIRST_REACH, _MAX_TERMS = 0.25, 40
# The last map serves again for a gap that is this close to a whole number of its spans, up to these
# many. Readings are often evenly spaced.
_CLOSE, _MOST_REPEATS = 1e-11, 16


@compiled
def longest_leap(work: Work, rtol: float) -> float:
    """The most that a gap × the fastest rate may be. Each squaring doubles the rounding error."""
    return 1e13 * rtol if len(work.maps) else 0.0


@compiled
@unless_plain(False)
def leap(tape: Tape, work: Work, time: float, gap: float, rate: float, rtol: float) -> bool:
    """Put the state after the `gap` into `work.trial`, and return whether that has been done.

    It declines where the series is cheaper. The Jacobian must be in `work.couplings`, and
    `work.tally[LEAPT]` must have been cleared since that or any signal last changed.
    """
    size, repeats = len(work.state), gap / work.tally[LEAPT]
    count = int(min(repeats, _MOST_REPEATS) + 0.5)
    if not abs(repeats - count) < _CLOSE * count:
        if not 2 * size * size < gap * rate < longest_leap(work, rtol):
            return False
        count, is_built = 1, _build(tape, work, time, gap, rate, rtol)
        work.tally[LEAPT] = gap if is_built else 0.0
        if not is_built:
            return False
    before, after, total = work.maps[1], work.maps[2], 0.0
    for row in range(size):
        for column in range(work.state.shape[1]):
            before[row, size, column] = work.state[row, column]
    for _ in range(count):
        _compose(work.maps[0], before, size, 1.0, after)
        before, after = after, before
    for row in range(size):
        total += before[row, size, 0]
        for column in range(work.state.shape[1]):
            work.trial[row, column] = before[row, size, column]
    return math.isfinite(total)


@compiled
def _build(tape: Tape, work: Work, time: float, gap: float, rate: float, rtol: float) -> bool:
    """Put the map across the gap into `work.maps[0]`, unless its series does not converge."""
    size, width = work.state.shape
    n_squarings = math.ceil(math.log2(gap * rate / _FIRST_REACH))
    share = 0.5**n_squarings
    # The squarings go back and forth between two arrays, and must end in the first.
    total, other = work.maps[n_squarings % 2], work.maps[1 - n_squarings % 2]
    term, rates = work.maps[2], work.maps[3]
    for index in range(rates.size):
        rates.flat[index] = term.flat[index] = total.flat[index] = 0.0
    for index in range(size * width):
        work.base.flat[index] = 0.0
    # The rates of a zero state are the constant part.
    evaluate(tape, RATES, work.registers, time, work.base, work.stages[1])
    for column in range(width):
        for entry in range(len(tape.pattern)):
            row, source = tape.pattern[entry, 0], tape.pattern[entry, 1]
            rates[row, source, column] = work.couplings[entry, column]
        for state in range(size):
            rates[state, size, column] = work.stages[1, state, column]
            term[state, state, 0] = total[state, state, 0] = 1.0
    for order in range(1, _MAX_TERMS):
        _compose(rates, term, 0, 1.0 if order == 1 else 0.0, other)
        is_small, factor = True, gap * share / order
        for index in range(total.size):
            term.flat[index] = change = factor * other.flat[index]
            total.flat[index] += change
            is_small &= abs(change) <= 1e-3 * rtol * share * abs(total.flat[index])
        if is_small:
            for _ in range(n_squarings):
                _compose(total, total, 0, 1.0, other)
                total, other = other, total
            return True
    return False


@compiled
def _compose(outer: Array, inner: Array, first: int, weight: float, into: Array) -> None:
    """Apply one map to another's columns from the `first` on, with this `weight` on its own c."""
    size, _, width = outer.shape
    for row in range(size):
        for place in range(first, size + 1):
            own = weight if place == size else 0.0
            value = own * outer[row, size, 0]
            for middle in range(size):
                value += outer[row, middle, 0] * inner[middle, place, 0]
            into[row, place, 0] = value
            for column in range(1, width):
                slope = own * outer[row, size, column]
                for middle in range(size):
                    slope += outer[row, middle, 0] * inner[middle, place, column]
                    slope += outer[row, middle, column] * inner[middle, place, 0]
                into[row, place, column] = slope
