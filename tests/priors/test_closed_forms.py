"""The compiled map of the priors, against SciPy's densities and finite differences."""

import numpy as np
import pytest

from sklearn_pigp import priors
from sklearn_pigp.priors._distributions import WalledLogNormal
from sklearn_pigp.priors._joint import JointPrior
from tests.generators import decades, generated, pick


def random_prior(rng):
    size, width = decades(rng, -6, 6), decades(rng, -1, 0.5)
    return pick(
        rng,
        priors.Uniform(-size, size * width),
        priors.LogUniform(size, size * 10**width),
        priors.Normal(size, size * width),
        priors.Normal(pick(rng, size, -size / 100), size * width)._cut_at_zero(),
        priors.HalfNormal(size),
        priors.LogNormal(size, width),
        priors.Gamma(3 * width, size),
    )


@generated(30)
def test_random_priors(rng):
    chosen = [random_prior(rng) for _ in range(rng.integers(1, 8))]
    joint = JointPrior(chosen, pick(rng, None, {0: float(chosen[0].to_scipy().ppf(0.8))}))
    compiled, u = joint.compiled_map(), rng.normal(size=(9, len(chosen)))
    assert compiled != joint.map
    mapped, above, below = compiled(u), compiled(u + 1e-6), compiled(u - 1e-6)
    np.testing.assert_allclose(joint.coordinates(mapped.value), u, atol=1e-7)
    np.testing.assert_allclose((above.value - below.value) / 2e-6, mapped.value_slope, rtol=1e-4)
    slopes = (above.log_density - below.log_density) / 2e-6
    np.testing.assert_allclose(slopes, mapped.log_density_slope, rtol=1e-5, atol=1e-5)
    logs = [p.to_scipy().logpdf(values) for p, values in zip(chosen, mapped.value.T, strict=True)]
    gaps = np.transpose(logs) + np.log(mapped.value_slope) - mapped.log_density
    assert np.ptp(gaps, axis=0).max() < 1e-8
    # The constant is the same too, so that densities from both can be compared.
    np.testing.assert_allclose(mapped.log_density, joint.map(u).log_density, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "other", [priors.Beta(2, 3), priors.Normal(0, 1).truncated(1, 2), WalledLogNormal(1, 1, 0.5, 2)]
)
def test_a_prior_with_no_closed_form_keeps_its_own_map(other):
    joint, u = JointPrior([priors.Uniform(0, 1), other]), np.array([[0.3, 2.0]])
    np.testing.assert_array_equal(joint.compiled_map()(u), joint.map(u))
