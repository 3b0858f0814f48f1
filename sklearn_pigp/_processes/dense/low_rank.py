"""The dense likelihood through Woodbury's identity, where the process has low numerical rank.

A smooth kernel's matrix is, to rounding, C Cᵀ for a matrix C of a few dozen columns. A pivoted
Cholesky factorisation finds them (Harbrecht, Peters and Schneider, Applied Numerical Mathematics,
2012). For K = C Cᵀ + diagonal noise, Woodbury's identity then gives the inverse and the determinant
from a matrix whose order is only the rank.

Matrices are in LAPACK's layout, with their lower triangles filled.
"""

import numpy as np
from scipy.linalg import blas, lapack

from ..._base.types import Array

# Below this many rows, an ordinary Cholesky factor is too cheap to be worth avoiding.
FEWEST_ROWS = 150


class Tuning:
    # As shares of a row's variance: what the columns may leave, and the least noise that hides
    # that. Leaving far more shows that the matrix is not positive semi-definite.
    left_over, least_noise, most_left = 1e-14, 1e-6, 1e-12
    # Every so many rows show whether the rank is low, at a small part of the cost. A rank near the
    # size of that sample may be far higher in the whole.
    stride, rank_share = 4, 0.8


def has_low_rank(matrix: Array, noise: Array) -> bool:
    """Whether `solve_low_rank` would be accurate and worthwhile, judging by a sample of rows.

    `noise` is the part of the diagonal that the process does not explain.
    """
    if not (noise > Tuning.least_noise * matrix.diagonal()).all():
        return False
    some = slice(None, None, Tuning.stride)
    sample = np.array(matrix[some, some], order="F")
    return bool(_pivoted(sample, noise[some])[2] < Tuning.rank_share * len(sample))


def solve_low_rank(
    matrix: Array, noise: Array, residuals: Array, gradient: bool
) -> tuple[float, Array] | None:
    """Return the Gaussian log-density less its constant, and α = K⁻¹ `residuals`.

    `matrix` holds K and is always overwritten: by K⁻¹ − ααᵀ if a `gradient` is wanted. The result
    is None if the process's covariance is not positive semi-definite.
    """
    variances, sizes = matrix.diagonal().copy(), np.sqrt(noise)
    factor, order, rank = _pivoted(matrix, noise)
    columns = np.empty((len(matrix), rank))
    factor[:rank, :rank] *= np.tri(rank)
    columns[order - 1] = factor[:, :rank]
    left = np.abs(1 - noise / variances - np.vecdot(columns, columns)).max()
    if not rank or not left < Tuning.most_left:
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
    """Factorise K less its noise in place, after scaling K's rows to unit variance.

    Returns the factor, the order of the pivots (counted from 1), and the rank.
    """
    diagonal = np.einsum("ii->i", matrix)
    scales = diagonal**-0.5
    diagonal -= noise
    matrix *= scales
    matrix *= scales[:, None]
    factor, order, rank, _ = lapack.dpstrf(matrix, Tuning.left_over, 1, 1)
    return factor, order, rank
