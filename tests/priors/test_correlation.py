from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from sklearn_pigp.priors import Normal
from sklearn_pigp.priors._correlation import CorrelatedPrior, Correlation, CorrelationMatrix
from tests.generators import generated


def random_matrix(rng):
    """A matrix of 2 to 6 quantities with up to three fixed entries, which cannot make a ring."""
    size = int(rng.integers(2, 7))
    truth, pairs = np.corrcoef(rng.normal(size=(size, size + 3))), [*combinations(range(size), 2)]
    chosen = rng.permutation(len(pairs))[: rng.integers(min(4, len(pairs)))]
    return CorrelationMatrix(size, {pairs[i]: truth[pairs[i]] for i in chosen}), truth


@generated(20)
def test_the_coordinates_density_is_lkjs_times_the_jacobian(rng):
    matrix, truth = random_matrix(rng)
    count, free = len(matrix.free), tuple(np.transpose(matrix.free))
    joint = CorrelatedPrior([Normal(0, 1), *[Correlation(matrix.size)] * count], {}, matrix)
    steps, gaps = 1e-6 * np.eye(count + 1), []
    for u in rng.normal(size=(3, 1, count + 1)):
        mapped, above, below = joint.map(u), joint.map(u + steps), joint.map(u - steps)
        whole = truth.copy()
        whole[free] = whole[free[::-1]] = mapped.value[0, 1:]
        root = matrix.at(u[:, 1:]).root
        np.testing.assert_allclose(root[0] @ root[0].T, whole, atol=1e-12)
        np.testing.assert_allclose(matrix.whitened(root, root.mT)[0], np.eye(len(whole)), atol=1e-9)
        np.testing.assert_allclose(joint.coordinates(mapped.value), u, atol=1e-9)
        jacobian, pull = (above.value - below.value) / 2e-6, rng.normal(size=count + 1)
        expected = np.log(np.linalg.det(whole) * abs(np.linalg.det(jacobian))) - u[0, 0] ** 2 / 2
        gaps.append(mapped.log_density.sum() - expected)
        slope = (above.log_density - below.log_density).sum(axis=1) / 2e-6
        np.testing.assert_allclose(mapped.log_density_slope[0], slope, atol=1e-6)
        pulled = joint.to_coordinates(u, mapped, pull[None])[0]
        np.testing.assert_allclose(pulled, jacobian @ pull, atol=1e-7)
        np.testing.assert_allclose(joint.to_values(u[0], pulled), pull, atol=1e-9)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("size", [2, 4])
def test_one_correlations_prior_is_that_of_a_wishart_matrixs(size):
    # A Wishart matrix with 2η + size − 1 degrees of freedom has LKJ(η) correlations.
    draws = stats.wishart(size + 3, np.eye(size)).rvs(20_000, random_state=0)
    found, shares = draws[:, 0, -1] / np.sqrt(draws[:, 0, 0] * draws[:, -1, -1]), [0.05, 0.3, 0.9]
    prior, expected = Correlation(size), np.quantile(found, shares)
    np.testing.assert_allclose(prior._quantile(np.array(shares)), expected, atol=0.015)
    np.testing.assert_allclose(prior.to_scipy().ppf(shares), expected, atol=0.015)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({(0, 1): 1.0}, "strictly between"),
        ({(0, 1): 0.9, (0, 2): 0.9, (1, 2): -0.9}, "positive definite"),
        (dict.fromkeys([(0, 1), (1, 2), (2, 3), (0, 3)], 0.1), "ring.*Fix one across"),
    ],
)
def test_fixed_correlations_that_cannot_be_used_are_refused(fixed, message):
    with pytest.raises(ValueError, match=message):
        CorrelationMatrix(4, fixed)
