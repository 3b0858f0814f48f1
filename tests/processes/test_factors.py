import numpy as np
import pytest

from sklearn_pigp._processes.dense.factors import invert_factors, precision_minus_outer


def covariance(size, jitter):
    t = np.linspace(0, 1, size)
    return np.exp(-0.5 * ((t[:, None] - t) / 0.1) ** 2) + jitter * np.eye(size)


@pytest.mark.parametrize("size", [30, 111, 333])
def test_inverse_factors_whiten_a_nearly_singular_matrix(size):
    matrix = covariance(size, 1e-11)
    (inverse,) = invert_factors(matrix[None].copy())
    # Each row's variance is then explained in full, which takes all the digits there are.
    np.testing.assert_allclose(((inverse @ matrix) ** 2).sum(axis=0), matrix.diagonal(), atol=1e-9)


@pytest.mark.parametrize("size", [30, 111, 333])
@pytest.mark.parametrize("known_share", [0, 0.3, 0.8])
def test_gradient_weights_equal_the_dense_formula(size, known_share):
    matrix, n_known = covariance(size, 0.01), int(known_share * size)
    residuals = np.random.default_rng(0).normal(size=size)

    def weights(count):
        precision = np.pad(np.linalg.inv(matrix[:count, :count]), (0, size - count))
        return precision - np.outer(precision @ residuals, precision @ residuals)

    factor = np.asfortranarray(np.linalg.cholesky(matrix))
    precision_minus_outer(factor, np.linalg.solve(factor, residuals), n_known)
    np.testing.assert_allclose(factor, np.tril(weights(size) - weights(n_known)), atol=1e-6)
