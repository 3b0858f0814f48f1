import io
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from benchmarks import cases
from sklearn_pigp import ODERegressor
from sklearn_pigp._processes.scales import Scales
from sklearn_pigp.kernels import RBF, Matern
from sklearn_pigp.priors import LogNormal, Normal
from tests.support import GRID, Dense, bolus, dosed, run_python, sine_data, sine_model, warnings_of

PUBLIC = {"sklearn_pigp", "sklearn_pigp.kernels", "sklearn_pigp.priors"}


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert module in PUBLIC or module.startswith("numpy"), f"{module}.{name}"
        return super().find_class(module, name)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_stored_models_are_plain_and_predict_identically_in_a_process_without_tensorflow(
    estimator, tmp_path
):
    counts = {"inducing": 8} if "inducing" in estimator().get_params() else {}
    model = sine_model(
        estimator, kernel=Matern() * RBF(), discrepancy=RBF(), given=["f"], **counts
    ).fit(*sine_data())
    law, X, y = cases.oscillator()
    objects = [
        model,
        model.sample_posterior(4, 4, 2),
        estimator(law.operator, inference="laplace").fit(X, y),
    ]
    expected = [each.predict(GRID, True, output="u") for each in objects]
    stored = pickle.dumps(objects)
    assert len(PublicOnly(io.BytesIO(stored)).load()) == 3

    (tmp_path / "stored.pkl").write_bytes(pickle.dumps((stored, GRID, expected)))
    script = """
import pickle, sys
import numpy as np
stored, grid, expected = pickle.load(open(sys.argv[1], "rb"))
got = [each.predict(grid, True, output="u") for each in pickle.loads(stored)]
print(np.array_equal(got, expected))
print("tensorflow" in sys.modules)
"""
    assert run_python("-c", script, tmp_path / "stored.pkl").split() == ["True", "False"]


def test_format_1_still_opens_whole():
    """format_1.pkl is never written again; write_format_1.py records how it was made."""
    with (Path(__file__).parent / "format_1.pkl").open("rb") as file:
        stored = PublicOnly(file).load()
    for model, X, expected in stored.values():
        np.testing.assert_allclose(model.predict(X, True, output=0), expected, rtol=1e-5, atol=1e-7)
    X, y = sine_data(n=6)
    mean, _ = Dense(X, y).predict(X)
    np.testing.assert_allclose(stored["fixed"][0].predict(X), mean, atol=1e-7)
    assert stored["posterior"][0].summary().shape == (7, 8)


@pytest.mark.parametrize("name", ["format_1", "samples_1", "samples_2"])
def test_a_stored_model_is_diagnosed_as_its_own_release_diagnosed_it(name):
    """findings.json holds each finding's kind and parameters, as the storing release gave them."""
    expected = json.loads((Path(__file__).parent / "findings.json").read_text())[name]
    with (Path(__file__).parent / f"{name}.pkl").open("rb") as file:
        stored = PublicOnly(file).load()
    assert stored.keys() == expected.keys()
    for key, (model, *_) in stored.items():
        found = [[each.kind, list(each.parameters)] for each in model.diagnose().findings]
        assert found == expected[key], key


def test_what_fit_found_is_stored_with_the_model():
    table = dosed([0.0, 8.0], np.arange(1, 16.0)).assign(ADDL=2)
    model = ODERegressor(bolus())
    (message,) = warnings_of(model.fit, table, table.c)
    loaded = PublicOnly(io.BytesIO(pickle.dumps(model))).load()
    assert [each.message for each in loaded.diagnose().findings] == [message]


@pytest.mark.parametrize("part", [lambda model: model, lambda model: model.posterior_])
def test_a_newer_format_gets_a_clear_error(part):
    stored = part(sine_model(inference="laplace").fit(*sine_data()))
    with pytest.raises(ValueError, match=r"format 4 by a newer.*Upgrade"):
        object.__new__(type(stored)).__setstate__(stored.__getstate__() | {"format": 4})


@pytest.mark.parametrize("number", [1, 2, 3])
def test_every_estimator_keeps_its_priors_and_predictions(number):
    """The files are never written again; write_samples.py records how they were made."""
    with (Path(__file__).parent / f"samples_{number}.pkl").open("rb") as file:
        stored = PublicOnly(file).load()
    assert {"exact", "sparse", "emulated", "law", "given"} <= set(stored)
    assert number == 1 or {"ode", "grouped", "nonlinear", "warped", "filtered"} <= set(stored)
    assert number < 3 or {"doses", "event", "censored", "grouped and correlated"} <= set(stored)
    for model, X, expected, priors in stored.values():
        for each in (model, pickle.loads(pickle.dumps(model))):
            got = each.predict(X, True, output=0)
            np.testing.assert_allclose(got, expected, rtol=1e-5, atol=1e-7)
            for name, prior in each._fit.problem.space.shared.priors.items():
                quartiles = prior.to_scipy().ppf([0.25, 0.75])
                np.testing.assert_allclose(quartiles, priors[name], rtol=1e-9)


def test_a_better_default_prior_leaves_a_stored_model_as_it_was(monkeypatch):
    model = sine_model(noise={"u": Normal(0, 1)}).fit(*sine_data())
    stored = pickle.dumps(model)
    monkeypatch.setattr(Scales, "amplitude", lambda self, process: LogNormal(123, 1))
    assert pickle.loads(stored)._fit.problem.space.priors == model._fit.problem.space.priors
    refitted = model.fit(*sine_data())._fit.problem.space.priors
    assert refitted["kernel.amplitude"] == LogNormal(123, 1)
