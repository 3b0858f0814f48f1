"""How the state moves across a gap. Matrices are flat, row by row.

In a block of order m the state has unit covariance and obeys dz = −λ(I + 2L) z dt + noise, where L
has ones below the diagonal. Its transition is then lower triangular with constant diagonals, which
are Laguerre polynomials. A rotating block is two of those, turned into each other at the rate ω.
"""

import math
from typing import Any

from ...._base.compiling import inlined
from .memory import block_of, n_blocks

# Beyond this many decay times nothing is remembered, and the polynomials must not overflow.
_FORGOTTEN = 700.0


@inlined
def prepare(layout: Any, rates: Any, gap: float, diagonals: Any, turns: Any) -> None:
    """Fill in the transition across a gap, from `rates`, which holds λ and ω by block.

    `diagonals` gets the value on each diagonal of each block, and `turns` the cosine and sine of
    each rotating block's angle.
    """
    for block in range(n_blocks(layout)):
        start, order, rotates = block_of(layout, block)
        x = min(rates[block, 0] * gap, _FORGOTTEN)
        earlier, entry = 0.0, math.exp(-x) if x < _FORGOTTEN else 0.0
        for k in range(order):
            diagonals[start + k] = entry
            earlier, entry = entry, ((2 * k - 2 * x) * entry - (k - 1) * earlier) * (1 / (k + 1))
        if rotates:
            angle = rates[block, 1] * gap
            turns[2 * block], turns[2 * block + 1] = math.cos(angle), math.sin(angle)


@inlined
def advance(layout: Any, diagonals: Any, turns: Any, rows: Any, width: int, back: bool) -> None:
    """Multiply a matrix of that `width` by the transition, or with `back` by its transpose."""
    for block in range(n_blocks(layout)):
        start, order, rotates = block_of(layout, block)
        for half in range(1 + rotates):
            first = start + half * order
            for step in range(order):
                target = (first + (step if back else order - 1 - step)) * width
                own = diagonals[start]
                for column in range(width):
                    rows[target + column] *= own
                for k in range(1, order):
                    if k < order - step:
                        source, share = target + (k if back else -k) * width, diagonals[start + k]
                        for column in range(width):
                            rows[target + column] += share * rows[source + column]
        if rotates:
            cos, sin = turns[2 * block], turns[2 * block + 1] * (-1.0 if back else 1.0)
            for entry in range(start * width, (start + order) * width):
                real, imaginary = rows[entry], rows[entry + order * width]
                rows[entry] = cos * real - sin * imaginary
                rows[entry + order * width] = sin * real + cos * imaginary


@inlined
def carry(
    layout: Any, diagonals: Any, turns: Any, vector: Any, matrix: Any, size: int, back: bool
) -> None:
    """Replace a vector v by A v and a symmetric matrix M by A M Aᵀ, for the transition A.

    With `back`, Aᵀ takes the place of A.
    """
    advance(layout, diagonals, turns, vector, 1, back)
    advance(layout, diagonals, turns, matrix, size, back)
    for i in range(size):
        for j in range(size):
            if j < i:
                matrix[i * size + j], matrix[j * size + i] = (
                    matrix[j * size + i],
                    matrix[i * size + j],
                )
    advance(layout, diagonals, turns, matrix, size, back)


@inlined
def pull_on_rates(
    layout: Any,
    gap: float,
    size: int,
    by_mean: Any,
    by_known: Any,
    mean: Any,
    known: Any,
    into: Any,
) -> None:
    """Add the gradient in each block's λ and ω, across one gap, to `into`.

    A transition commutes with its own generator, so this needs only the state after the gap, and
    the gradient in that state.
    """
    for block in range(n_blocks(layout)):
        start, order, rotates = block_of(layout, block)
        decay, turn = 0.0, 0.0
        for half in range(1 + rotates):
            first = start + half * order
            for i in range(order):
                for k in range(order):
                    if k <= i:
                        pull = _paired(first + i, first + k, size, by_mean, by_known, mean, known)
                        decay -= pull if k == i else 2 * pull
        for real in range(start, start + order * rotates):
            turn += _paired(real + order, real, size, by_mean, by_known, mean, known)
            turn -= _paired(real, real + order, size, by_mean, by_known, mean, known)
        into[2 * block] += gap * decay
        into[2 * block + 1] += gap * turn


@inlined
def _paired(i: int, k: int, size: int, by_mean: Any, by_known: Any, mean: Any, known: Any) -> float:
    """The gradient in entry (i, k) of a matrix near the identity that multiplies the state."""
    total = 0.0
    for column in range(size):
        total += by_known[i * size + column] * known[k * size + column]
    return float(by_mean[i] * mean[k] + 2 * total)
