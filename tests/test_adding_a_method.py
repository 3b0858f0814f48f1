"""The method that docs/architecture.md adds, against SciPy and quadrature."""

import pickle
import re
import sys
from pathlib import Path
from types import ModuleType

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from sklearn.exceptions import ConvergenceWarning

from sklearn_pigp import plotting
from sklearn_pigp.priors import LogNormal, LogUniform, Pooled
from tests.support import no_warnings, noisy, warnings_of

PAGE = Path(__file__).parents[1] / "docs" / "architecture.md"
(SOURCE,) = re.findall(r"^```python\n(.*?)^```", PAGE.read_text(), re.S | re.M)
PRIORS = {
    "size": LogUniform(0.1, 100),
    "rate": LogUniform(0.01, 10),
    "noise.y": LogUniform(1e-3, 1),
}
X = pd.DataFrame({"t": np.linspace(0, 5, 40)})
Y = noisy(3 * np.exp(-0.7 * X.t), 0.05)


@pytest.fixture
def regressor(monkeypatch):
    module = ModuleType("decay")
    monkeypatch.setitem(sys.modules, "decay", module)
    exec(compile(SOURCE, str(PAGE), "exec"), vars(module))
    return module.DecayRegressor


def least_squares(t, y):
    return curve_fit(lambda t, size, rate: size * np.exp(-rate * t), t, y, [1, 1])


def test_it_takes_under_a_hundred_lines():
    assert len(SOURCE.splitlines()) < 100


def test_its_fit_and_bands_are_those_of_least_squares(regressor):
    (size, rate), covariance = least_squares(X.t, Y)
    with no_warnings():
        best, model = (regressor(PRIORS, inference=kind).fit(X, Y) for kind in ("mle", "map"))
    assert [best.params_["size"], best.params_["rate"]] == pytest.approx([size, rate], rel=1e-5)
    slopes = np.exp(-rate * X.t).to_numpy()[:, None] * np.c_[np.ones(len(X)), -size * X.t]
    mean, std = pickle.loads(pickle.dumps(model)).predict(X, return_std=True)
    np.testing.assert_allclose(mean, size * np.exp(-rate * X.t), atol=1e-3)
    np.testing.assert_allclose(std, np.sqrt(np.vecdot(slopes @ covariance, slopes)), rtol=0.06)
    assert plotting.FitDisplay.from_estimator(model).bands["y"].mean[0] == pytest.approx(mean[0])
    plt.close("all")


def test_its_draws_are_those_of_the_posterior(regressor):
    with no_warnings():
        posterior = regressor(PRIORS, random_state=0).fit(X, Y).sample_posterior()
    size, rate = np.meshgrid(np.linspace(2.7, 3.3, 200), np.linspace(0.6, 0.8, 200))
    curves = size[..., None] * np.exp(-rate[..., None] * X.t.to_numpy())
    # Under its log-uniform prior, the noise integrates out to a power of the sum of squares.
    weights = ((curves - Y.to_numpy()) ** 2).sum(axis=2) ** (-len(X) / 2) / (size * rate)
    for name, grid in (("size", size), ("rate", rate)):
        mean = np.average(grid, weights=weights)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
        assert posterior[name].mean() == pytest.approx(mean, abs=0.1 * sd)
        assert posterior[name].std() == pytest.approx(sd, rel=0.07)
    assert not posterior.diagnose().findings


def test_groups_wrap_it(regressor):
    rates = 0.7 * np.exp(0.3 * np.random.default_rng(1).normal(size=8))
    table = pd.concat([X.assign(id=i, rate=rate) for i, rate in enumerate(rates)])
    y = noisy(3 * np.exp(-table.rate * table.t), 0.05)
    priors = PRIORS | {"rate": Pooled(LogNormal(1, 1))}
    with no_warnings():
        model = regressor(priors, group_column="id", random_state=0).fit(table[["t", "id"]], y)
    np.testing.assert_allclose(model.group_params_["rate"], rates, rtol=0.05)
    assert model.params_["rate.spread"] == pytest.approx(np.log(rates).std(), rel=0.25)
    assert not model.diagnose().findings
    seen, unseen = (model.predict(pd.DataFrame({"t": [1.0], "id": i}), True)[1] for i in (0, 99))
    assert unseen > 5 * seen
    with pytest.warns(ConvergenceWarning, match="effective sample size"):
        posterior = model.sample_posterior(50, 50, 4)
    assert posterior["rate[0]"].mean() == pytest.approx(rates[0], rel=0.05)


def test_diagnose_finds_its_outlier_and_its_misfit(regressor):
    model = regressor(PRIORS)
    assert not model.fit(X, Y).diagnose().findings
    (message,) = warnings_of(model.fit, X, Y + 2 * (X.index == 17))
    assert "row 17" in message
    model.fit(X, Y + 0.2 * np.sin(3 * X.t))
    assert [finding.kind for finding in model.diagnose().findings] == ["misfit"]
