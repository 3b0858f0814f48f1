import numpy as np

from sklearn_pigp._results.thinning import representative


def test_a_few_chosen_draws_have_the_mean_and_covariance_of_all():
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(400, 5))
    draws = np.c_[normal @ rng.normal(size=(5, 5)), np.ones(400)]
    chosen = representative(draws, 24)
    assert len(set(chosen)) == 24
    # Of 24 draws at random, these moments would be off by 0.2 each, and the worst by 0.5.
    np.testing.assert_allclose(normal[chosen].mean(axis=0), normal.mean(axis=0), atol=0.1)
    np.testing.assert_allclose(np.cov(normal[chosen].T, ddof=0), np.cov(normal.T), atol=0.2)


def test_each_mode_keeps_its_share_of_the_draws():
    draws = np.random.default_rng(0).normal(size=(400, 3)) + 20 * (np.arange(400) % 4 == 0)[:, None]
    assert 4 <= (draws[representative(draws, 20), 0] > 10).sum() <= 6
