"""A Kalman filter and its adjoint, which is also the smoother.

The filter visits the rows in order. It carries the state's mean and covariance across each gap,
predicts the row, and updates the state by the miss. The predictions' densities multiply to the
likelihood (Hartikainen and Särkkä, 2010). The adjoint retraces those steps backwards to get the
gradient, and a name such as `by_mean` is the gradient in `mean`.

The state's prior covariance is the identity, so the filter carries `known`, the identity minus the
covariance, and needs no process noise. Its rounding errors are those of a dense Cholesky factor.
"""

import math
from typing import Any

from ...._base.compiling import entry_point, inlined
from .memory import block_of, n_blocks, room
from .sweep_records import ADJOINT, SIMULATE, WHITEN, Inputs, Outputs, SortedRows
from .transitions import carry, prepare, pull_on_rates


@entry_point
def sweep(
    layout: Any,
    mode: int,
    rows: SortedRows,
    given: Inputs,
    out: Outputs,
    spare: Any,
    kept: Any,
    marks: Any,
) -> None:
    """Filter each run for each member of the batch, and under `ADJOINT` go back again.

    Going back needs every predicted state, and keeping them all would take too much memory. So
    `marks` holds the state at the start of each stretch of rows, and a stretch is filtered again
    into `kept` when its turn comes. `spare` is scratch space.
    """
    start, order, rotates = block_of(layout, n_blocks(layout) - 1)
    size = start + order * (1 + rotates)
    square, length = size * size, len(kept)
    mean, known = room(layout, spare[0]), room(layout, spare[1])
    by_mean, by_known = room(layout, spare[2]), room(layout, spare[3])
    diagonals, turns = room(layout, spare[4]), room(layout, spare[5])
    reading, gain = room(layout, spare[6]), room(layout, spare[7])
    by_gain, by_rates = room(layout, spare[8]), room(layout, spare[9])
    n_runs = len(rows.edges) - 1
    for index in range(len(given.residuals) * n_runs):
        member, run = index // n_runs, index % n_runs
        begin, end = rows.edges[run], rows.edges[run + 1]
        rates, vectors = given.rates[member, run], given.vectors[member, run]
        residuals = given.residuals[member]
        variances = given.variances[member]
        weights = given.weights[member]
        firsts = out.firsts[member]
        seconds = out.seconds[member]
        by_vectors = out.by_vectors[member, run]
        for i in range(size):
            mean[i] = by_mean[i] = 0.0
        for i in range(square):
            known[i] = by_known[i] = 0.0
        for i in range(2 * n_blocks(layout)):
            by_rates[i] = 0.0
        count, total, product, prepared = (end - begin + length - 1) // length, 0.0, 1.0, -1.0
        for turn in range(2 * count - 1 if mode == ADJOINT else count):
            is_new = turn < count
            stretch = turn if is_new else 2 * count - 2 - turn
            low = begin + stretch * length
            high = min(low + length, end)
            if mode == ADJOINT:
                for i in range(size):
                    marks[stretch, i] = mean[i] = mean[i] if is_new else marks[stretch, i]
                for i in range(square):
                    marks[stretch, size + i] = known[i] = (
                        known[i] if is_new else marks[stretch, size + i]
                    )
            goes_back = mode == ADJOINT and turn >= count - 1

            for row in range(low, high):
                gap = rows.gaps[row]
                if gap > 0:
                    if gap != prepared:
                        prepare(layout, rates, gap, diagonals, turns)
                        prepared = gap
                    carry(layout, diagonals, turns, mean, known, size, False)
                if goes_back:
                    for i in range(size):
                        kept[row - low, i] = mean[i]
                    for i in range(square):
                        kept[row - low, size + i] = known[i]
                if variances[row] == math.inf:
                    continue
                expected, spread = _read(
                    rows, row, vectors, weights, variances, size, mean, known, reading, gain
                )
                miss, precision = residuals[row] - expected, 1 / spread
                if mode == SIMULATE:
                    miss = residuals[row] * math.sqrt(spread)
                    firsts[row] = expected + miss
                elif mode == WHITEN:
                    firsts[row] = miss * math.sqrt(precision)
                for i in range(size):
                    share = gain[i] * precision
                    mean[i] += share * miss
                    for j in range(size):
                        known[i * size + j] += share * gain[j]
                if is_new:
                    # One logarithm serves many rows.
                    total, product = total + miss * miss * precision, product * spread
                    if not 1e-100 < product < 1e100:
                        total, product = total + math.log(product), 1.0

            for row in range(high - 1, low - 1 if goes_back else high - 1, -1):
                for i in range(size):
                    mean[i] = kept[row - low, i]
                for i in range(square):
                    known[i] = kept[row - low, size + i]
                expected, spread = _read(
                    rows, row, vectors, weights, variances, size, mean, known, reading, gain
                )
                along, across = 0.0, 0.0
                for i in range(size):
                    pulled = 0.0
                    for j in range(size):
                        pulled += by_known[i * size + j] * gain[j]
                    by_gain[i] = pulled
                    along, across = along + by_mean[i] * gain[i], across + gain[i] * pulled
                if variances[row] == math.inf:
                    prior = 0.0
                    for i in range(size):
                        prior += reading[i] * gain[i]
                    firsts[row], seconds[row] = expected + along, prior - 2 * across - along * along
                else:
                    precision, kind = 1 / spread, rows.kinds[row]
                    scaled = (residuals[row] - expected) * precision
                    by_miss = along * precision - scaled
                    by_spread = (scaled * scaled - precision) / 2
                    by_spread -= (along * scaled + across * precision) * precision
                    firsts[row], seconds[row] = by_miss, by_spread
                    for i in range(size):
                        by_gain[i] = (
                            by_mean[i] * scaled
                            + 2 * by_gain[i] * precision
                            + by_spread * reading[i]
                        )
                    for i in range(size):
                        pulled = by_spread * (gain[i] + 2 * rows.jitters[kind] * reading[i])
                        pulled += by_gain[i] - by_miss * mean[i]
                        for j in range(size):
                            pulled -= known[i * size + j] * by_gain[j]
                            by_known[i * size + j] -= (
                                by_gain[i] * reading[j] + reading[i] * by_gain[j]
                            ) / 2
                        by_mean[i] -= by_miss * reading[i]
                        by_vectors[kind, 0, i] += pulled
                        for term in range(weights.shape[1]):
                            by_vectors[kind, 1 + term, i] += weights[row, term] * pulled
                            out.by_weights[member, row, term] += vectors[kind, 1 + term, i] * pulled
                gap = rows.gaps[row]
                if gap > 0:
                    pull_on_rates(layout, gap, size, by_mean, by_known, mean, known, by_rates)
                    if gap != prepared:
                        prepare(layout, rates, gap, diagonals, turns)
                        prepared = gap
                    carry(layout, diagonals, turns, by_mean, by_known, size, True)
        out.values[member, run] = -(total + math.log(product)) / 2
        for block in range(n_blocks(layout)):
            out.by_rates[member, run, block, 0] = by_rates[2 * block]
            out.by_rates[member, run, block, 1] = by_rates[2 * block + 1]


@inlined
def _read(
    rows: SortedRows,
    row: int,
    vectors: Any,
    weights: Any,
    variances: Any,
    size: int,
    mean: Any,
    known: Any,
    reading: Any,
    gain: Any,
) -> tuple[float, float]:
    """Return a row's predicted mean and variance.

    This also fills `reading` with the vector that reads the row from the state, and `gain` with the
    covariance between the state and the row.
    """
    kind, expected, prior, explained = rows.kinds[row], 0.0, 0.0, 0.0
    for i in range(size):
        reading[i] = vectors[kind, 0, i]
    for term in range(weights.shape[1]):
        for i in range(size):
            reading[i] += weights[row, term] * vectors[kind, 1 + term, i]
    for i in range(size):
        shared = reading[i]
        for j in range(size):
            shared -= known[i * size + j] * reading[j]
        gain[i] = shared
        expected += reading[i] * mean[i]
        prior += reading[i] * reading[i]
        explained += reading[i] * shared
    spread = explained + (variances[row] + rows.jitters[kind] * prior)
    if spread > 0:
        return expected, spread
    # A known row with no variance says nothing, so any variance will do.
    return expected, 1.0 if prior == 0 and rows.are_known[kind] else math.nan
