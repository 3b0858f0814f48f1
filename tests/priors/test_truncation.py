import copy
import pickle

import numpy as np
import pytest
from scipy import integrate, stats

from sklearn_pigp.priors import (
    Beta,
    Gamma,
    HalfNormal,
    Laplace,
    LogNormal,
    LogUniform,
    Normal,
    Uniform,
)
from sklearn_pigp.priors._joint import JointPrior
from sklearn_pigp.priors._rule import read_quantity
from tests.generators import decades, generated, pick


def random_prior(rng):
    """A prior, and the same distribution built by SciPy."""
    size, (a, b), loc = decades(rng, -4, 4), decades(rng, -0.2, 1.5, 2).tolist(), rng.normal()
    return pick(
        rng,
        (Normal(loc * size, size), stats.norm(loc * size, size)),
        (Laplace(loc * size, size), stats.laplace(loc * size, size)),
        (HalfNormal(size), stats.halfnorm(scale=size)),
        (LogNormal(size, a / 20), stats.lognorm(a / 20, scale=size)),
        (Gamma(a, size), stats.gamma(a, scale=1 / size)),
        (Beta(a, b), stats.beta(a, b)),
        (Uniform(-size, a * size), stats.uniform(-size, size + a * size)),
        (LogUniform(size, 9 * size), stats.loguniform(size, 9 * size)),
    )


def assert_is_shaped_like(prior, log_pdf, low, high):
    """Compare with an unnormalised density on (low, high), by quadrature and differences."""
    shares = np.array([0.02, 0.3, 0.5, 0.9])
    values, frozen = prior._quantile(shares), prior.to_scipy()
    middle, unit = values[2], values[3] - values[1]

    def integral(end, power=0):
        def height(x):
            return x**power * np.exp(log_pdf(middle + unit * x) - log_pdf(middle))

        ends = np.clip([low, *values, high], low, end)
        pieces = zip((ends[:-1] - middle) / unit, (ends[1:] - middle) / unit, strict=True)
        return sum(integrate.quad(height, a, b, epsabs=1e-10)[0] for a, b in pieces if a < b)

    total = integral(high)
    np.testing.assert_allclose([integral(v) / total for v in values], shares, rtol=1e-5)
    np.testing.assert_allclose([frozen.cdf(values), 1 - frozen.sf(values)], [shares] * 2, rtol=1e-6)
    np.testing.assert_allclose(frozen.isf(1 - shares), values, atol=1e-6 * unit)
    expected = log_pdf(values) - log_pdf(middle) - np.log(total * unit)
    np.testing.assert_allclose(frozen.logpdf(values), expected, atol=1e-5)
    mean, square = integral(high, 1) / total, integral(high, 2) / total
    assert (frozen.mean() - middle) / unit == pytest.approx(mean, abs=1e-4)
    assert frozen.var() / unit**2 == pytest.approx(square - mean**2, rel=1e-4)

    joint, u = JointPrior([prior]), np.linspace(-3, 3, 8)[:, None]
    mapped, above, below = joint.map(u), joint.map(u + 1e-4), joint.map(u - 1e-4)
    assert ((low < mapped.value) & (mapped.value < high)).all()
    np.testing.assert_allclose(mapped.value_slope, (above.value - below.value) / 2e-4, rtol=1e-4)
    assert np.ptp(mapped.log_density - log_pdf(mapped.value) - np.log(mapped.value_slope)) < 1e-6
    slope = (above.log_density - below.log_density) / 2e-4
    np.testing.assert_allclose(mapped.log_density_slope, slope, atol=1e-4)
    np.testing.assert_allclose(joint.coordinates(mapped.value), u, atol=1e-6)
    first, last = joint.coordinates(prior._quantile(np.array([[0.25], [0.75]])))[:, 0]
    assert -3 < first < 0 < last < 3 and last - first > 1


@generated(24)
def test_a_truncated_prior_is_the_whole_one_renormalised(rng):
    prior, frozen = random_prior(rng)
    low, high = frozen.ppf(np.sort(rng.uniform(size=2) ** pick(rng, 1, 1, 4))).tolist()
    low, high = pick(rng, (low, high), (low, None), (-np.inf, high))
    first, last = frozen.support()
    ends = max(low, first), last if high is None else high
    assert_is_shaped_like(prior.truncated(low, high), frozen.logpdf, *ends)


@pytest.mark.parametrize(
    ("prior", "log_pdf", "low", "high"),
    [
        (Normal(0, 1), lambda x: -(x**2) / 2, 100, np.inf),
        (Normal(0, 1), lambda x: -(x**2) / 2, -60, -50),
        (Normal(0, 1), lambda x: -(x**2) / 2, 1, 1.001),
        (Normal(0, 1e6), lambda x: 0 * x, 0, 1),
        (Laplace(0, 1), lambda x: -np.abs(x), 2000, np.inf),
        (HalfNormal(1), lambda x: -(x**2) / 2, 50, np.inf),
        (HalfNormal(1), lambda x: 0 * x, 0, 1e-30),
        (LogNormal(1, 0.01), stats.lognorm(0.01).logpdf, 2, 3),
        (Gamma(3, 2), lambda x: 2 * np.log(x) - 2 * x, 340, np.inf),
        (Gamma(1e-3, 1e-3), stats.gamma(1e-3, scale=1e3).logpdf, 0.1, 100),
        (Beta(2, 200), stats.beta(2, 200).logpdf, 0.8, 1),
    ],
)
def test_truncation_holds_far_in_a_tail_and_over_a_sliver(prior, log_pdf, low, high):
    assert_is_shaped_like(prior.truncated(low, high), log_pdf, low, high)


def test_priors_of_many_families_map_together_as_each_does_alone():
    whole = [Normal(1, 2), Gamma(2, 1), Normal(0, 1), Laplace(1, 1), Beta(2, 3)]
    priors = [*whole, *(each.truncated(0.1 * i, 0.9) for i, each in enumerate(whole))]
    u = np.random.default_rng(0).normal(size=(3, len(priors)))
    alone = [JointPrior([prior]).map(u[:, [axis]]) for axis, prior in enumerate(priors)]
    np.testing.assert_allclose(JointPrior(priors).map(u), np.concatenate(alone, axis=2))


def test_a_value_on_a_distant_bound_has_a_coordinate_that_leads_back_to_it():
    joint = JointPrior([Normal(0, 1).truncated(-80, 50)])
    bounds = np.array([[-80.0], [50.0]])
    np.testing.assert_allclose(joint.map(joint.coordinates(bounds)).value, bounds)
    assert np.isnan(joint.along(0, np.array([-81.0, 51.0]))).all()


def test_truncating_twice_keeps_the_overlap_and_an_idle_bound_is_dropped():
    prior = Normal(0, 1)
    assert prior.truncated(-1, 5).truncated(-3, 2) == prior.truncated(-1, 2)
    assert prior.truncated(0).truncated(high=2) == prior.truncated(0, 2) != prior.truncated(0, 3)
    assert prior.truncated(None, np.inf) == prior
    assert Gamma(2, 1).truncated(-5, 3) == Gamma(2, 1).truncated(None, 3)
    assert Beta(2, 2).truncated(0, 1) == Beta(2, 2)
    assert Uniform(0, 4).truncated(1, 9) == Uniform(1, 4)
    assert LogUniform(1, 100).truncated(None, 10) == LogUniform(1, 10)


def test_a_truncated_prior_survives_repr_copies_pickles_and_scipy():
    prior = Laplace(1, 2).truncated(0, None)
    assert repr(prior) == "Laplace(loc=1, scale=2).truncated(0.0, None)"
    assert b"priors._" not in pickle.dumps(prior)
    copies = eval(repr(prior)), copy.deepcopy(prior), pickle.loads(pickle.dumps(prior))
    assert {*copies, read_quantity("R", prior.to_scipy())} == {prior}
    assert prior.to_scipy().rvs(100, random_state=0).min() > 0


@pytest.mark.parametrize(
    ("prior", "low", "high", "message"),
    [
        (Normal(0, 1), 2, 1, "low must be below high"),
        (Normal(0, 1), 1, 1, "to fix a value, give a number"),
        (Normal(0, 1), np.inf, None, "low must be below high"),
        (Normal(0, 1), np.nan, 1, "a number for each bound"),
        (Normal(0, 1), (0, 1), None, "a number for each bound"),
        (Beta(2, 2), 1, 2, "only values from 0 to 1"),
        (Normal(0, 1).truncated(0, 1), 2, 3, "only values from 0 to 1"),
        (Gamma(2, 1), 740, None, "too little of the prior.*Move them"),
        (Gamma(2, 1), 5000, None, "too little of the prior.*Move them"),
        (Normal(0, 1e30), 0, 1, "too little of the prior.*Uniform"),
    ],
)
def test_bad_bounds_are_named(prior, low, high, message):
    with pytest.raises(ValueError, match=message):
        prior.truncated(low, high)
