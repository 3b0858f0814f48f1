import numpy as np
import pytest

from sklearn_pigp._inference.hierarchy import GivenShared


def links(phi):
    """Two values in each group, about φ₀ and 0, with the spreads exp(φ₁) and exp(φ₂)."""
    by_centre, by_scale = np.zeros((2, len(phi), 2, 3))
    by_centre[:, 0, 0], by_scale[:, [0, 1], [1, 2]] = 1, np.exp(phi[:, 1:])
    return phi[:, :1] * [1, 0], np.exp(phi[:, 1:]), by_centre, by_scale


def correlated_links(phi):
    """The same, but φ₀ also mixes the two values."""
    centre, spreads, by_centre, by_spreads = links(phi)
    mixing = np.array([[0, 0.3], [1, 0]])
    by_scale = np.eye(2)[:, :, None] * by_spreads[:, :, None] + mixing[:, :, None] * [1, 0, 0]
    return centre, np.eye(2) * spreads[:, None] + mixing * phi[:, :1, None], by_centre, by_scale


both = pytest.mark.parametrize("links", [links, correlated_links])


@both
def test_the_layer_inverts_and_its_volume_and_pullback_equal_finite_differences(links):
    rng = np.random.default_rng(0)
    roots, x, slope = rng.normal(size=(4, 2, 2)), rng.normal(size=(1, 11)), rng.normal(size=11)
    arrays = *rng.normal(size=(2, 4, 2)), 9 * roots @ roots.mT, rng.normal(size=(4, 2, 3))
    layer = GivenShared(links, np.zeros(3), *arrays, rng.normal(size=(4, 2, 2)))
    y, volume, pullback = layer.forward(x)
    np.testing.assert_allclose(layer.inverse(y), x)
    (up, above, _), (down, below, _) = (layer.forward(x + h * np.eye(11)) for h in (1e-6, -1e-6))
    jacobian = (up - down) / 2e-6
    expected = jacobian @ slope + (above - below) / 2e-6
    np.testing.assert_allclose(pullback(slope[None])[0], expected, rtol=1e-5, atol=1e-7)
    constant = np.linalg.slogdet(layer.root)[1].sum()
    np.testing.assert_allclose(volume + constant, np.linalg.slogdet(jacobian)[1], atol=1e-6)


def refitted(links, u, residuals, direct=()):
    """Refit one group whose log-likelihood is −|residuals(seen, φ)|² / 2, by finite differences."""

    def of_points(u):
        centre, scale = links(u[:, :3])[:2]
        scale = scale if scale.ndim == 3 else np.eye(2) * scale[:, None]
        return residuals(centre + np.einsum("bij,bj->bi", scale, u[:, 3:]), u[:, :3])

    def jacobians(u):
        return np.stack([of_points(u + h) - of_points(u - h) for h in 1e-6 * np.eye(5)], 2) / 2e-6

    own = np.diag([0, 0, 0, 1, 1])

    def densities(phi, z, order, whole):
        found = jacobians(np.c_[phi, z[:, 0]])
        return None, None, (found.mT @ found + own)[:, None]

    gradients = -np.einsum("bi,bij->bj", of_points(u), jacobians(u)) - u @ own
    blank = np.zeros((1, 2)), np.eye(2)[None], np.zeros((1, 2, 3))
    layer = GivenShared.at_mode(links, np.zeros(3), *blank)
    return layer.refitted(u, gradients, densities, np.array(direct, int))


@both
def test_a_refit_to_a_gaussian_likelihood_recovers_its_information(links):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(2, 4))
    layer = refitted(links, rng.normal(0, 0.3, (200, 5)), lambda seen, phi: seen @ design - 1)
    np.testing.assert_allclose(layer.information[0], design @ design.T, rtol=1e-6)


def test_a_refit_recovers_the_coupling_to_a_shared_value_in_the_likelihood():
    def apart(phi):
        """φ₂ sets no spread, and so reaches the likelihood only by itself."""
        centre, scale, by_centre, by_scale = links(phi * [1, 1, 0])
        return centre, scale, by_centre, by_scale * [1, 1, 0]

    rng = np.random.default_rng(0)
    design, effect = rng.normal(size=(2, 4)), rng.normal(size=4)
    u = rng.normal(0, 0.3, (200, 5))
    layer = refitted(apart, u, lambda seen, phi: seen @ design + phi[:, [2]] * effect, [2])
    np.testing.assert_allclose(layer.coupling[0], np.outer(design @ effect, [0, 0, 1]), rtol=1e-6)


def test_a_move_of_the_shared_values_does_not_drag_a_group_off_a_curved_ridge():
    rng, width = np.random.default_rng(0), 0.01
    along = rng.normal(0, 0.7, 400)
    u = np.c_[np.zeros((400, 3)), along, along**2 + rng.normal(0, width, 400)]
    layer = refitted(links, u, lambda seen, phi: (seen[:, 1:] - seen[:, :1] ** 2) / width)
    moved = layer.forward(layer.inverse(u) + np.array([0.3, 0.3, 0.3, 0, 0]))[0]
    centre, scale = links(moved[:, :3])[:2]
    first, second = (centre + scale * moved[:, 3:]).T
    assert np.std(second - first**2) < 1.1 * width
