"""Small operations on batches of matrices, and on values that belong to runs."""

import numpy as np

from .types import Array


def diagonals(matrices: Array) -> Array:
    """A writable view of the diagonal of each matrix."""
    return np.einsum("...ii->...i", matrices)


def column_squares(matrices: Array) -> Array:
    """The sum of squares down each column of each matrix."""
    return np.einsum("bij,bij->bj", matrices, matrices)


def inverse_root(precision: Array, floor: float) -> Array:
    """A matrix R such that R Rᵀ is the inverse of the symmetric matrix `precision`.

    Eigenvalues below `floor` are first raised to it, so no direction is wider than 1 / √floor.
    """
    sizes, axes = np.linalg.eigh(precision)
    return axes / np.sqrt(np.maximum(sizes, floor))


def symmetric_power(matrices: Array, exponent: float, floor: float) -> Array:
    """A power of each symmetric matrix, with its eigenvalues first raised to the `floor`."""
    sizes, axes = np.linalg.eigh((matrices + matrices.mT) / 2)
    return axes * np.maximum(sizes, floor)[..., None, :] ** exponent @ axes.mT


def sums_by_run(values: Array, runs: Array, n_runs: int) -> Array:
    """Sum `values` of shape (batch, rows, ...) within each run, giving (batch, n_runs, ...).

    `runs` holds the run of each row, and must be sorted. A run without rows gets zero.
    """
    if n_runs == 1:
        return np.add.reduce(values, 1, keepdims=True)
    firsts = np.flatnonzero(np.diff(runs, prepend=-1))
    sums = np.zeros((len(values), n_runs, *values.shape[2:]))
    sums[:, runs[firsts]] = np.add.reduceat(values, firsts, axis=1)
    return sums
