"""The move that draws each group's values afresh, against closed forms and quadrature."""

from dataclasses import dataclass
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from sklearn_pigp import DifferentialOperator, ODERegressor
from sklearn_pigp._inference import nuts
from sklearn_pigp._inference.laplace import Gaussian
from sklearn_pigp._inference.redrawing import Redraw
from sklearn_pigp._inference.scalings import linked
from sklearn_pigp._inference.transport import Dense
from sklearn_pigp.priors import Normal, Pooled
from tests.generators import generated, pick
from tests.inference.test_hierarchy import correlated_links, links


@dataclass
class TwoPeaks:
    """Each group's likelihood is a sum of two round Gaussians in its seen values."""

    links: object
    peaks: np.ndarray
    width: float

    def __call__(self, phi, z, order):
        centre, _, scale = linked(self.links, phi)
        gaps = (centre + scale.times(z))[:, :, None] - self.peaks
        heights = special.logsumexp(-(gaps**2).sum(axis=3) / (2 * self.width**2), axis=2)
        curvatures = np.eye(2) + scale.to_z(np.eye(2) / self.width**2)
        return heights - (z**2).sum(axis=2) / 2, z, np.broadcast_to(curvatures, (*z.shape, 2))

    def modes(self, phi, z, tol):
        centre, _, scale = linked(self.links, phi)
        return scale.solve(self.peaks[range(z.shape[1]), 1 * (z[..., 0] > 0)] - centre), None


@generated(8)
def test_chains_that_start_on_one_peak_come_to_share_both_rightly(rng):
    own_links, width = pick(rng, links, correlated_links), rng.uniform(0.02, 0.1)
    peaks = np.array([[-0.7, 0], [0.7, 0]]) + rng.normal(0, 0.2, (3, 2, 2))
    densities, phi = TwoPeaks(own_links, peaks, width), rng.normal(0, 0.2, (1, 3)).repeat(600, 0)
    z = densities.modes(phi, -np.ones((600, 3, 2)), 0)[0]
    # The mixture is fitted under other shared values, which must not matter.
    redraw = Redraw.fit(densities, own_links, phi + rng.normal(0, 0.02, phi.shape), z, rng)
    u = np.hstack([phi, z.reshape(600, -1)])
    for _ in range(25):
        u = redraw(u, rng)
    np.testing.assert_array_equal(u[:, :3], phi)
    centre, _, scale = linked(own_links, phi)
    seen = centre + scale.times(u[:, 3:].reshape(z.shape))
    root = scale.times(np.eye(2)[None])[0].T
    marginal = stats.multivariate_normal(centre[0, 0], root @ root.T + width**2 * np.eye(2))
    expected = special.softmax(marginal.logpdf(peaks), axis=1)[:, 1]
    squares = ((seen[:, :, None] - peaks) ** 2).sum(axis=3)
    np.testing.assert_allclose(squares.argmin(axis=2).mean(axis=0), expected, atol=0.08)
    np.testing.assert_allclose(squares.min(axis=2).mean(), 2 * width**2, rtol=0.12)


def test_only_the_groups_that_the_candidates_suit_are_taken_from_nuts():
    rng = np.random.default_rng(0)
    peaks = np.array([[-0.7, 0], [0.7, 0]]) + rng.normal(0, 0.2, (3, 2, 2))
    densities, phi = TwoPeaks(links, peaks, 0.05), np.zeros((100, 3))
    z = densities.modes(phi, rng.normal(size=(100, 3, 2)), 0)[0]
    redraw = Redraw.fit(densities, links, phi, z, rng)
    u = redraw(np.hstack([phi, z.reshape(100, -1)]), rng)
    assert redraw.mixed_axes(u, rng) == [3, 4, 5, 6, 7, 8]
    redraw.centres[1] += 30
    assert redraw.mixed_axes(u, rng) == [3, 4, 7, 8]


@dataclass(frozen=True)
class GibbsOnLast(Dense):
    """A standard Gaussian's geometry, whose extra move draws the last axis from its conditional."""

    precision: np.ndarray

    def refitted(self, density, u, gradients):
        return None

    def extra_move(self, u, rng):
        return self

    def mixed_axes(self, u, rng):
        return [2]

    def __call__(self, u, rng):
        *others, own = self.precision[2]
        return np.c_[u[:, :2], rng.normal(-u[:, :2] @ others / own, own**-0.5)]


@generated(3)
def test_nuts_on_some_axes_and_a_move_on_the_rest_draw_from_the_whole_gaussian(rng):
    root = np.eye(3) + rng.uniform(-0.3, 0.3, (3, 3))
    covariance = root @ root.T
    precision, last_axes = np.linalg.inv(covariance), []

    def density(u, gradient=True):
        last_axes.append(u[:, 2])
        return -np.sum(u @ precision * u, axis=1) / 2, -u @ precision

    geometry = GibbsOnLast(Gaussian(np.zeros(3), np.eye(3)), precision)
    settings = {"n_draws": 500, "n_warmup": 60, "n_chains": 12, "target_accept": 0.8}
    with mock.patch.object(nuts.Tuning, "awkward_step", np.inf):
        chains = nuts.sample(density, geometry, **settings, rng=rng, tick=lambda: None)
    whitened = np.linalg.solve(root, chains.draws.reshape(-1, 3).T)
    np.testing.assert_allclose(whitened @ whitened.T / 6000, np.eye(3), atol=0.12)
    # The last call follows the move. In the one before, NUTS was at the previous draw's last axis.
    assert np.abs(last_axes[-2][:, None] - chains.draws[:, -2, 2]).min(axis=1).max() < 1e-12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_pooled_value_with_two_signs_has_the_posterior_of_quadrature(monkeypatch):
    monkeypatch.setattr(nuts.Tuning, "awkward_step", np.inf)
    sizes, t = np.array([0.6, 1.0, 1.4]), np.arange(1.0, 5)
    X = pd.DataFrame({"t": np.tile(t, 3), "unit": np.repeat([0, 1, 2], 4)})
    y = np.outer(sizes**2, t).ravel() + np.random.default_rng(0).normal(0, 0.2, 12)
    pooled = {"a": Pooled(Normal(0.5, 0.4), spread=1.0)}
    operator = DifferentialOperator(
        "diff(y, t) = a^2", ["t"], pooled, conditions=["y = 0 at t = 0"]
    )
    model = ODERegressor(operator, group_column="unit", noise=0.2, random_state=0)
    draws = model.fit(X, y).sample_posterior()

    typical, a = np.linspace(-2, 3, 201), np.linspace(-3, 3, 3001)
    likelihoods = stats.norm.pdf(y.reshape(3, 1, 4), np.outer(a**2, t), 0.2).prod(axis=2)
    joint = stats.norm.pdf(a, typical[:, None, None], 1.0) * likelihoods
    weights = stats.norm.pdf(typical, 0.5, 0.4) * joint.sum(axis=2).prod(axis=1)
    positive = np.average(joint[..., a > 0].sum(axis=2) / joint.sum(axis=2), 0, weights)
    found = [(draws[f"a[{unit}]"] > 0).mean() for unit in range(3)]
    np.testing.assert_allclose(found, positive, atol=0.04)
    assert draws["a"].mean() == pytest.approx(np.average(typical, weights=weights), abs=0.04)
