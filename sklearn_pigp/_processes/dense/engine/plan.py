"""The plain arrays that the compiled dense likelihood works on."""

from typing import NamedTuple

import numpy as np

from ...._autodiff.row_tape import ONES, ROWS
from ...._base.types import Array

# The shape of a tile of a matrix, which fits the processor's vector registers; and the number of
# rows that a tape's register holds, few enough for the registers to stay in the cache.
HEIGHT, WIDTH, REGISTER_LENGTH = 4, 8, 240
# The columns of `Plan.terms`. A term ends where the next line of the table begins.
VALUE_CODE, MOMENT_CODE, COEFFICIENTS, ENTRIES, MOMENTS = range(5)


class Plan(NamedTuple):
    """One model's likelihood, as arrays that do not depend on the parameters.

    Attributes
    ----------
    code, terms
        All the tapes end to end, and a table of where each term's parts begin.
    data
        What the tapes load, with a column for each distinct entry of each term.
    cells
        For each cell of the covariance's upper triangle: its row, its column and its entry.
    means, added
        For each row, the entry of its mean, and of the variance that is added to its own.
    values, jitter, n_known
        Each row's value and relative jitter, and how many leading rows are conditioned on.
    """

    code: Array
    terms: Array
    data: Array
    cells: Array
    means: Array
    added: Array
    values: Array
    jitter: Array
    n_known: int


class Work(NamedTuple):
    """Scratch space for one thread.

    `entries` holds every term's distinct entries, `upper` the covariance and then its factor, and
    `inverse` the factor's inverse. `vectors` holds the residuals and the two parts of α = K⁻¹r.
    """

    registers: Array
    entries: Array
    upper: Array
    inverse: Array
    vectors: Array


def registers(count: int) -> Array:
    """Room for at least `count` registers of a tape, with the constant register set to ones."""

    room = np.zeros((max(count, ROWS + 1), REGISTER_LENGTH))
    room[ONES] = 1.0
    return room
