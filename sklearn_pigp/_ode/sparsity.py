"""Plan the elimination of an implicit step's matrix, from where its Jacobian is not zero.

Each pivot is the diagonal entry that can fill in the fewest others (Markowitz, 1957, "The
Elimination Form of the Inverse"). `engine/patterned.py` carries the plan out.
"""

import numpy as np

from .engine.records import HEADING, PARTIALS, PARTIALS_END, PATTERNED, RATES, Tape


class Tuning:
    # With fewer states, or factors fuller than this share, a dense matrix costs about as little,
    # and its rows can be exchanged.
    fewest_states, fullest = 10, 0.6


def with_best_solver(tape: Tape, size: int) -> Tape:
    """The tape of `size` states, with a plan if its Jacobian is sparse enough to gain by one."""
    if size < Tuning.fewest_states:
        return tape
    planned = with_plan(tape, size)
    return planned if len(planned.fill) - HEADING * size <= Tuning.fullest * size**2 else tape


def with_plan(tape: Tape, size: int) -> Tape:
    """The tape, set to solve by its pattern."""
    first, end = tape.sections[RATES, [PARTIALS, PARTIALS_END]]
    entries = tape.partials[first:end, :2].astype(int)
    order, lower, upper = _eliminated(entries[entries[:, 1] < size].tolist(), size)
    places, bounds = np.argsort(order), first + np.searchsorted(entries[:, 0], range(size + 1))
    headings, columns = [], list[int]()
    for place, state in enumerate(order):
        begin = HEADING * size + len(columns)
        columns += [*lower[state], state, *sorted(upper[state])]
        positions = begin, begin + len(lower[state]), HEADING * size + len(columns)
        headings += [state, *positions, bounds[state], bounds[state + 1], places[place]]
    return tape._replace(band=PATTERNED, fill=np.array(headings + columns, dtype=np.uint32))


def _eliminated(
    entries: list[list[int]], size: int
) -> tuple[list[int], list[list[int]], list[set[int]]]:
    """The order of the pivots; and for each row, its columns in L, in that order, and in U."""
    rows, columns = ([set[int]() for _ in range(size)] for _ in range(2))
    for row, column in entries:
        if row != column:
            rows[row].add(column)
            columns[column].add(row)
    costs = np.array([len(a) * len(b) for a, b in zip(rows, columns, strict=True)], dtype=float)
    order, lower = [], [list[int]() for _ in range(size)]
    for _ in range(size):
        order.append(pivot := int(costs.argmin()))
        for row in columns[pivot]:
            lower[row].append(pivot)
            rows[row] |= rows[pivot]
            rows[row] -= {pivot, row}
        for column in rows[pivot]:
            columns[column] |= columns[pivot]
            columns[column] -= {pivot, column}
        for state in rows[pivot] | columns[pivot]:
            costs[state] = len(rows[state]) * len(columns[state])
        costs[pivot] = np.inf
    return order, lower, rows
