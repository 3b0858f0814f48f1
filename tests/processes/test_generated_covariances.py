import numpy as np
import pandas as pd

from sklearn_pigp import PhysicsInformedGPRegressor
from tests.generators import generated, pick
from tests.generators.processes import Covariance, LinearModel


# One case in eighteen has a mixed derivative.
@generated(60)
def test_the_prior_under_an_operator_is_sympys(rng):
    linear = LinearModel.random(rng, pick(rng, 1, 2))
    covariance = Covariance.random(rng, linear.order)
    values, level = dict(zip("ab", rng.uniform(0.3, 2, 2), strict=True)), rng.normal()
    # Some rows share a coordinate, since zero lags are where Matérn's derivatives are delicate.
    X = pd.DataFrame({name: rng.choice(rng.uniform(0, 2, 5), 8) for name in linear.inputs})
    X["output"] = list("uf") * 4
    model = PhysicsInformedGPRegressor(
        linear.operator(values), covariance.kernel(), mean=level, noise=1e15, output_column="output"
    )
    # One reading with enormous noise leaves the prior as it is.
    mean, found = model.fit(X.iloc[:1], [0.0]).predict(X, return_cov=True)
    expected = linear.covariance(X, X, values, covariance)
    sizes = np.sqrt(expected.diagonal())
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(
        found / sizes / sizes[:, None], expected / sizes / sizes[:, None], atol=1e-9
    )
    np.testing.assert_allclose(mean, linear.mean(X, values, level), atol=1e-9)
