import numpy as np
import pytest
from scipy import stats

from sklearn_pigp.priors import (
    Beta,
    Cauchy,
    Gamma,
    HalfNormal,
    Laplace,
    LogLaplace,
    LogNormal,
    LogUniform,
    Normal,
    Rayleigh,
    Uniform,
)
from sklearn_pigp.priors._joint import JointPrior
from sklearn_pigp.priors._rule import read_quantity

PAIRS = [
    (Uniform(-1, 3), stats.uniform(-1, 4)),
    (LogUniform(0.1, 30), stats.loguniform(0.1, 30)),
    (Normal(2, 0.5), stats.norm(2, scale=0.5)),
    (HalfNormal(2), stats.halfnorm(scale=2)),
    (LogNormal(3, 0.7), stats.lognorm(0.7, scale=3)),
    (Gamma(3, 2), stats.gamma(a=3, scale=0.5)),
    (Laplace(1, 0.4), stats.laplace(1, 0.4)),
    (Cauchy(1, 0.4), stats.cauchy(1, 0.4)),
    (LogLaplace(3, 0.2), stats.loglaplace(5, scale=3)),
    (Rayleigh(2), stats.rayleigh(scale=2)),
    (Beta(2, 5), stats.beta(2, 5)),
    (Beta(0.5, 0.7), stats.beta(0.5, b=0.7)),
    (Normal(2, 0.5).truncated(1.5, 4), stats.truncnorm(-1, 4, 2, 0.5)),
    (Normal(0, 1).truncated(None, -8), stats.truncnorm(-np.inf, -8)),
]
CUT = [
    (Normal(0.5, 2)._cut_at_zero(), stats.truncnorm(-0.25, np.inf, 0.5, 2)),
    (Normal(0, 1).truncated(-1, 2)._cut_at_zero(), stats.truncnorm(0, 2)),
    (Laplace(-1, 2)._cut_at_zero(), stats.expon(scale=2)),
]


@pytest.mark.parametrize(("prior", "frozen"), PAIRS + CUT)
def test_density_in_coordinates_is_scipys_times_the_jacobian(prior, frozen):
    joint, u = JointPrior([prior]), np.linspace(-1.5, 1.5, 7)[:, None]
    mapped, above, below = joint.map(u), joint.map(u + 1e-6), joint.map(u - 1e-6)
    slope = (above.value - below.value) / 2e-6
    np.testing.assert_allclose(mapped.value_slope, slope, rtol=1e-6)
    assert np.ptp(mapped.log_density - frozen.logpdf(mapped.value) - np.log(slope)) < 1e-6
    log_slope = (above.log_density - below.log_density) / 2e-6
    np.testing.assert_allclose(mapped.log_density_slope, log_slope, atol=1e-6)
    np.testing.assert_allclose(joint.coordinates(mapped.value), u, atol=1e-12)


@pytest.mark.parametrize(("prior", "frozen"), PAIRS + CUT)
def test_quantiles_equal_scipys(prior, frozen):
    shares = np.array([0.01, 0.5, 0.9])
    np.testing.assert_allclose(prior._quantile(shares), frozen.ppf(shares))
    np.testing.assert_allclose(prior.to_scipy().ppf(shares), frozen.ppf(shares))


@pytest.mark.parametrize(("prior", "frozen"), PAIRS)
def test_frozen_scipy_distributions_convert(prior, frozen):
    assert read_quantity("R", frozen) == prior


@pytest.mark.parametrize(
    "make",
    [
        lambda: Uniform(2, 1),
        lambda: Uniform(1, 1),
        lambda: Uniform(0, np.inf),
        lambda: LogUniform(0, 1),
        lambda: Normal(0, 0),
        lambda: Normal(np.nan, 1),
        lambda: HalfNormal(-1),
        lambda: LogNormal(-1, 1),
        lambda: Gamma(0, 1),
        lambda: Laplace(0, 0),
        lambda: Cauchy(0, 0),
        lambda: LogLaplace(-1, 1),
        lambda: Rayleigh(-1),
        lambda: Laplace(-30, 1)._cut_at_zero(),
        lambda: Beta(0, 1),
        lambda: Beta(1, np.inf),
        lambda: Normal(0, 1).truncated(None, 0)._cut_at_zero(),
        lambda: read_quantity("R", stats.uniform(1, 0)),
    ],
)
def test_a_prior_with_no_support_is_refused(make):
    with pytest.raises(ValueError, match="no support"):
        make()


@pytest.mark.parametrize(
    "value",
    [stats.t(3), stats.beta(2, 2, scale=3), stats.gamma(2, loc=1), (1, 2), np.inf, True],
)
def test_other_values_are_refused_by_name(value):
    with pytest.raises(ValueError, match="'R'"):
        read_quantity("R", value)
