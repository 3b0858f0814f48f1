"""Cholesky factors of many small matrices in one call."""

import math

from ...._base.compiling import entry_point
from ...._base.types import Array


@entry_point
def invert_all(matrices: Array, into: Array) -> None:
    """Put L⁻¹ in `into` for each matrix L Lᵀ. One that is not positive definite gives NaN.

    Only upper triangles are read. `matrices` is overwritten, and `into` must start as zeros.
    """
    size = matrices.shape[1]
    for index in range(len(matrices)):
        upper, inverse = matrices[index], into[index]
        for k in range(size):
            scale = 1 / math.sqrt(upper[k, k])
            pivot_row, solved = upper[k, k:], inverse[k, : k + 1]
            solved[k] = 1.0
            for column in range(size - k):
                pivot_row[column] *= scale
            for column in range(k + 1):
                solved[column] *= scale
            # Each later row sheds this one, in the factor and in the inverse alike.
            for row in range(k + 1, size):
                share = upper[k, row]
                source = upper[k, row:]
                target = upper[row, row:]
                later = inverse[row]
                for column in range(size - row):
                    target[column] -= share * source[column]
                for column in range(k + 1):
                    later[column] -= share * solved[column]
