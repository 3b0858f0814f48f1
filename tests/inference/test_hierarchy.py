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


@both
def test_a_refit_to_a_gaussian_likelihood_recovers_its_information(links):
    rng, information = np.random.default_rng(0), np.array([[5.0, 2.0], [2.0, 3.0]])
    u = rng.normal(0, 0.3, (200, 5))
    centre, scale = links(u[:, :3])[:2]
    scale = scale if scale.ndim == 3 else np.eye(2) * scale[:, None]
    seen = centre + np.einsum("bij,bj->bi", scale, u[:, 3:])
    by_z = -np.einsum("bij,bi->bj", scale, seen @ information) - u[:, 3:]
    blank = np.zeros((1, 2)), np.eye(2)[None], np.zeros((1, 2, 3))
    layer = GivenShared.at_mode(links, np.zeros(3), *blank)
    layer = layer.refitted(u, np.c_[0 * u[:, :3], by_z], np.arange(0))
    np.testing.assert_allclose(layer.information[0], information, rtol=1e-6)


@pytest.mark.parametrize("effect", [0.0, 40.0])
def test_a_refit_keeps_a_coupling_only_if_it_stands_out_from_the_scatter(effect):
    rng = np.random.default_rng(0)
    u = rng.normal(0, 0.3, (400, 5))
    centre, scale = links(u[:, :3])[:2]
    by_seen = -5 * (centre + scale * u[:, 3:]) - effect * u[:, [2]] + rng.normal(0, 10, (400, 2))
    blank = np.zeros((1, 2)), np.eye(2)[None], np.zeros((1, 2, 3))
    layer = GivenShared.at_mode(links, np.zeros(3), *blank)
    layer = layer.refitted(u, np.c_[0 * u[:, :3], scale * by_seen - u[:, 3:]], np.array([2]))
    np.testing.assert_allclose(layer.coupling[0, :, 2], effect, rtol=0.2)
