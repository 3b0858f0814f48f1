"""The dense likelihood through Woodbury's identity, where the process has low numerical rank.

A smooth kernel's matrix is, to rounding, a product of a few dozen columns. Matrices are in LAPACK's
layout, with their lower triangles filled.
"""

import numpy as np
from scipy.linalg import blas, lapack

from ..._base.types import Array

FEWEST_ROWS = 150
# As shares of a row's variance: what the columns may leave, and the least noise that hides that.
_LEFT, _QUIETEST = 1e-14, 1e-6
# Every so many rows show whether the rank is low, at a small part of the cost.
_STRIDE = 4


def has_low_rank(matrix: Array, noise: Array) -> bool:
    """`noise` is the part of the diagonal that the process does not explain."""
    if not (noise > _QUIETEST * matrix.diagonal()).all():
        return False
    sample = np.array(matrix[::_STRIDE, ::_STRIDE], order="F")
    return bool(_pivoted(sample, noise[::_STRIDE])[2] < 0.8 * len(sample))


def solve_low_rank(
    matrix: Array, noise: Array, residuals: Array, gradient: bool
) -> tuple[float, Array] | None:
    """The log-density less its constant, and α. For a `gradient`, K is replaced by K⁻¹ − ααᵀ.

    None if the process's covariance is not positive semi-definite. K is spoilt in any case.
    """
    variances, sizes = matrix.diagonal().copy(), np.sqrt(noise)
    factor, order, rank = _pivoted(matrix, noise)
    columns = np.empty((len(matrix), rank))
    factor[:rank, :rank] *= np.tri(rank)
    columns[order - 1] = factor[:, :rank]
    if not rank or not np.abs(1 - noise / variances - np.vecdot(columns, columns)).max() < 1e-12:
        return None
    columns *= np.sqrt(variances / noise)[:, None]
    inner = blas.dsyrk(1.0, columns.T, 1.0, np.eye(rank), 0, 1)
    inner = lapack.dpotrf(inner, 1, 0, 1)[0]
    white = residuals / sizes
    weights = lapack.dpotrs(inner, white @ columns, 1)[0]
    misses = white - columns @ weights
    value = -(misses @ misses + weights @ weights) / 2
    value -= np.log(sizes).sum() + np.log(inner.diagonal()).sum()
    if gradient:
        explained = np.empty((rank + 1, len(matrix)), order="F")
        explained[:rank], explained[rank] = blas.dtrsm(1.0, inner, columns.T, 0, 1), misses
        explained /= sizes
        blas.dsyrk(-1.0, explained, 0.0, matrix, 1, 1, 1)
        np.einsum("ii->i", matrix)[:] += 1 / noise
    return float(value), misses / sizes


def _pivoted(matrix: Array, noise: Array) -> tuple[Array, Array, int]:
    """In place: the pivoted factor of the process's part, with each row scaled to unit variance."""
    diagonal = np.einsum("ii->i", matrix)
    scales = diagonal**-0.5
    diagonal -= noise
    matrix *= scales
    matrix *= scales[:, None]
    factor, order, rank, _ = lapack.dpstrf(matrix, _LEFT, 1, 1)
    return factor, order, rank
