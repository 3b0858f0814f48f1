"""Operations on Cholesky factors, done in place by LAPACK in its column-major layout.

A covariance K = L Lᵀ has the lower-triangular factor L. For residuals r, z = L⁻¹r and α = K⁻¹r. The
gradient of a Gaussian's log-density in K is ½(ααᵀ − K⁻¹) (Rasmussen and Williams, 2006).

Most arguments go by position: keywords double the cost of a call on a small matrix.
"""

import numpy as np
from scipy.linalg import blas, lapack

from ..._base.types import Array

# At these orders OpenBLAS inverts a triangle at half the speed of its own matrix products.
_HALVED_ORDERS = range(72, 800)


def invert_factors(matrices: Array) -> Array:
    """Return L⁻¹ for each matrix L Lᵀ of a batch, or NaN if it is not positive definite.

    Only the upper triangles are read, and the result takes over the matrices' memory.
    """
    for matrix in matrices:
        factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=1, overwrite_a=1)
        if failed:
            matrix[:] = np.nan
        else:
            _invert_triangle(factor)
    return matrices.mT


def precision_minus_outer(factor: Array, z: Array, n_known: int) -> Array:
    """Overwrite the lower triangle of L with K⁻¹ − ααᵀ, and return α.

    If the first `n_known` rows are conditioned on, both results are those of all rows less those of
    the known rows alone. Dropping the known rows of L⁻¹ takes that difference without subtracting
    huge numbers.
    """
    if not n_known:
        alpha = blas.dtrsv(factor, z, 1, 0, 1, 1)
        lapack.dlauum(_invert_triangle(factor), 1, 1)
        blas.dsyr(-1.0, alpha, 1, 1, 0, len(z), factor, 1)
        return alpha
    is_known = np.arange(len(z)) < n_known
    alpha_known = blas.dtrsv(factor, z * is_known, 1, 0, 1, 1)
    alpha = blas.dtrsv(factor, z * ~is_known, 1, 0, 1, 1)
    if 2 * n_known < len(z):
        _invert_triangle(factor)[:n_known] = 0
        lapack.dlauum(factor, 1, 1)
    elif n_known < len(z):
        # Few rows are scored, so solve for those rows of L⁻¹ alone.
        rows = np.eye(len(z) - n_known, len(z), n_known, order="F")
        rows = blas.dtrsm(1.0, factor, rows, side=1, lower=1, overwrite_b=1)
        blas.dsyrk(1.0, rows, 0.0, factor, trans=1, lower=1, overwrite_c=1)
    else:
        factor[:] = 0
    blas.dsyr2(-1.0, alpha, alpha_known + alpha / 2, lower=1, a=factor, overwrite_a=1)
    return alpha


def _invert_triangle(factor: Array) -> Array:
    """Invert a lower triangle in place, by halves at the orders where that is faster."""
    if len(factor) not in _HALVED_ORDERS:
        return lapack.dtrtri(factor, 1, 0, 1)[0]
    half = len(factor) // 16 * 8
    top, bottom = np.asfortranarray(factor[:half, :half]), np.asfortranarray(factor[half:, half:])
    # Multiplying by the inverse of `top` too would lose seven digits on an ill-conditioned factor.
    corner = blas.dtrmm(1.0, _invert_triangle(bottom), factor[half:, :half], 0, 1)
    factor[half:, :half] = blas.dtrsm(-1.0, top, corner, 1, 1, 0, 0, 1)
    factor[:half, :half], factor[half:, half:] = _invert_triangle(top), bottom
    return factor
