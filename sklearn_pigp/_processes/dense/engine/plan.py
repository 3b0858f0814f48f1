"""The plain arrays that the compiled dense likelihood works on."""

from typing import NamedTuple

import numpy as np

from ...._autodiff.row_tape import ONES, ROWS
from ...._base.types import Array

# The shape of a tile of a matrix, and the number of rows that a tape's register holds.
HEIGHT, WIDTH, REGISTER_LENGTH = 4, 8, 240
# The columns of `Plan.terms`. A term ends where the next line of the table begins.
VALUE_CODE, MOMENT_CODE, COEFFICIENTS, ENTRIES, MOMENTS = range(5)


class Plan(NamedTuple):
    """Terms are programs whose distinct entries lie end to end, with their `data`.

    Each row of `cells` names a row, a column and the entry of the covariance there. `means` and
    `added` name each row's entry for its mean, and for the variance that adds to its own.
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
    """Scratch space for one thread."""

    registers: Array
    entries: Array
    upper: Array
    inverse: Array
    vectors: Array


def registers(count: int) -> Array:

    room = np.zeros((max(count, ROWS + 1), REGISTER_LENGTH))
    room[ONES] = 1.0
    return room
