import numpy as np
import pytest
from scipy.optimize import approx_fprime

from sklearn_pigp._inference.layers import Untwist, misfit
from sklearn_pigp._inference.transport import Transport
from tests.support import funnel_density, funnel_draws


@pytest.fixture(scope="module")
def transport():
    u = funnel_draws(800, seed=0)
    fitted = Transport.fit(u, funnel_density(u)[1])
    assert any(isinstance(layer, Untwist) for layer in fitted.layers)
    return fitted


@pytest.fixture
def w():
    return 2 * np.random.default_rng(1).normal(size=(6, 3))


def test_the_pulled_density_is_the_change_of_variables(transport, w):
    def log_volume(point):
        jacobian = approx_fprime(point, lambda x: transport.forward(x[None])[0][0], 1e-7)
        return np.linalg.slogdet(jacobian)[1]

    expected = funnel_density(transport.forward(w)[0])[0] + [log_volume(point) for point in w]
    # They may differ by a constant.
    assert np.ptp(transport.pull(funnel_density, w)[0] - expected) < 1e-5


def test_the_pulled_gradient_agrees_with_finite_differences(transport, w):
    for point, gradient in zip(w, transport.pull(funnel_density, w)[1], strict=True):
        expected = approx_fprime(point, lambda x: transport.pull(funnel_density, x[None])[0][0])
        np.testing.assert_allclose(gradient, expected, rtol=1e-4, atol=1e-4)


def test_inverse_and_push_undo_the_map(transport, w):
    values, gradients = transport.pull(funnel_density, w)
    u, pushed = transport.push(w, values)
    np.testing.assert_allclose(transport.inverse(u), w, atol=1e-9)
    np.testing.assert_allclose(pushed, funnel_density(u)[0])
    np.testing.assert_allclose(transport.push_gradients(w, gradients), funnel_density(u)[1])


def test_a_funnel_on_a_curved_ridge_becomes_nearly_gaussian(transport):
    unseen = funnel_draws(4000, seed=2)
    gradients = funnel_density(unseen)[1]
    assert misfit(*transport.backward(unseen, gradients)) < misfit(unseen, gradients) / 5


@pytest.mark.parametrize("n_draws", [60, 800])
def test_a_gaussian_stays_gaussian(n_draws):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(4, 4)) * np.array([[1e-4], [1], [1], [1e3]])
    normal = rng.normal(size=(n_draws + 1000, 4))
    u, gradients = normal @ root.T, -normal @ np.linalg.inv(root)
    w, pulled = Transport.fit(u[:n_draws], gradients[:n_draws]).backward(u, gradients)
    assert np.median(np.abs(w + pulled)) < 0.5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("steepness", [1e2, 1e4, 1e8, 1e14])
def test_a_chain_stuck_on_a_cliff_leaves_a_usable_map(steepness):
    u = funnel_draws(800, seed=0)
    gradients = funnel_density(u)[1]
    u[::12], gradients[::12] = [2.0, 3.0, -1.5], [steepness, -steepness, 1.0]
    fitted = Transport.fit(u, gradients)
    np.testing.assert_allclose(fitted.forward(fitted.inverse(u))[0], u, atol=1e-6)
