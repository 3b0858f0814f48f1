import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold, cross_val_score

from sklearn_pigp import DifferentialOperator
from sklearn_pigp.kernels import RBF
from tests.support import GRID, fixed_model, no_warnings, sine_data, sine_model, sine_truth


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize("noise", [None, 0])
def test_noise_free_data_give_the_exact_parameters(estimator, repeats, noise):
    X, y = sine_data(noise=0)
    model = sine_model(estimator, noise=noise).fit(pd.concat([X] * repeats), np.tile(y, repeats))
    assert (model.params_["R"], model.params_["C"]) == pytest.approx((2, 0.5), rel=1e-3)
    mean, std = model.predict(GRID, True, output="u")
    np.testing.assert_allclose(mean, sine_truth(GRID.t)["u"], atol=1e-3)
    assert np.all(std < 1e-2)


@pytest.mark.parametrize("level", [0.0, 7.0, -3e8])
def test_constant_readings_predict_that_constant(estimator, level):
    mean, std = estimator().fit(GRID, np.full(7, level)).predict(GRID + 0.01, True)
    np.testing.assert_allclose(mean, level, rtol=1e-4, atol=1e-6)
    assert np.all(std < 0.02 * (abs(level) or 1))


def test_constant_readings_of_both_outputs_give_their_ratio(estimator):
    X, _ = sine_data()
    model = sine_model(estimator).fit(X, np.where(X.output == "u", 6.0, 3.0))
    assert model.params_["R"] == pytest.approx(2, rel=1e-3)


def test_one_reading_is_reproduced_and_the_unlearned_parameters_are_named(estimator):
    with pytest.warns(UserWarning, match="does not depend on 'R', 'C'"):
        model = sine_model(estimator).fit(pd.DataFrame({"t": [0.3], "output": ["u"]}), [2.0])
    mean, std = model.predict([0.3, 5.0], True, output="u")
    assert mean[0] == pytest.approx(2, abs=0.1) and 0 < std[0] < std[1]


def test_an_output_with_no_readings_in_a_fold_is_still_predicted(estimator):
    X, y = sine_data()
    model = fixed_model(estimator, noise=None, discrepancy={"f": RBF(1.0, 0.01)})
    assert (
        cross_val_score(model, X, y, groups=X.output, cv=GroupKFold(2), error_score="raise").min()
        > 0.5
    )
    with pytest.raises(ValueError, match="noise of 'f' is unknown"):
        model.fit(X[:20], y[:20]).predict(X, True, include_noise=True)


def test_sensors_at_very_different_rates(estimator):
    fast, slow = np.linspace(0, 1, 1000), np.linspace(0.05, 0.95, 6)
    X = pd.DataFrame({"t": np.r_[fast, slow], "output": ["u"] * 1000 + ["f"] * 6})
    y = np.r_[sine_truth(fast)["u"], sine_truth(slow)["f"]] + np.random.default_rng(0).normal(
        0, 0.05, 1006
    )
    with no_warnings():
        found = sine_model(estimator).fit(X, y).params_
    assert (found["R"], found["C"], found["noise.u"]) == pytest.approx((2, 0.5, 0.05), rel=0.15)


def test_exact_readings_that_contradict_each_other_are_named(estimator):
    X, y = sine_data()
    X, y, scale = pd.concat([X, X[:1]]), np.r_[y, 5.0], np.r_[0, np.ones(39), 0]
    with pytest.raises(ValueError, match="Exact readings of 'u' contradict each other"):
        sine_model(estimator).fit(X, y, scale)
    with pytest.raises(ValueError, match="Exact readings of 'u' contradict each other"):
        sine_model(estimator, noise=0).fit(X, y)
    double = DifferentialOperator("f = 2 * u", ["t"])
    with pytest.raises(ValueError, match="contradict each other at t = 0"):
        estimator(double).fit([0, 1], [[1, 3], [1, 2]], noise_scale=[0, 1])


def test_exact_readings_that_the_kernel_cannot_follow_warn(estimator):
    t = np.array([0, 0.5, 0.5 + 1e-9, 1, 0.2, 0.7])
    with pytest.warns(UserWarning, match="cannot reproduce 'y' exactly"):
        estimator(kernel=RBF(0.3, 1.0)).fit(t[:, None], [0, 1, 2, 0, 1, 1], [0, 0, 0, 0, 1, 1])


def test_an_output_that_vanishes_at_an_exact_reading_is_harmless(estimator):
    operator, t = DifferentialOperator("f = t * u", ["t"]), np.linspace(0, 1, 9)
    model = estimator(operator).fit(t, pd.Series(t * np.cos(t), name="f"), noise_scale=t > 0)
    assert model.predict([0.5], output="u") == pytest.approx(np.cos(0.5), rel=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inference": "bayes"}, "inference must be one of"),
        ({"n_chains": 0}, "n_chains"),
        ({"target_accept": 1}, "target_accept"),
        ({"n_restarts_optimizer": -1}, "n_restarts_optimizer"),
        ({"operator": "f = u"}, "DifferentialOperator"),
        ({"noise": {"g": 1}}, "noise names 'g'"),
        ({"noise": -1}, "'noise.u' must be positive"),
        ({"mean": {"f": 0}}, "mean names 'f'"),
        ({"given": ["F"]}, "given names 'F'.*Did you mean 'f'"),
        ({"noise": {"u": "noise.f", "f": "noise.u"}}, "loop"),
        (
            {"output_column": None, "discrepancy": {"f": RBF()}},
            "discrepancy applies to 'f', but y holds only 'u'",
        ),
        ({"operator": DifferentialOperator("f = u / t", ["t"])}, "coefficients are finite"),
    ],
)
def test_bad_settings_are_named(estimator, settings, message):
    with pytest.raises(ValueError, match=message):
        sine_model(estimator, **settings).fit(*sine_data())
