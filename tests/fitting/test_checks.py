"""What `fit` itself warns of."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import cases
from sklearn_pigp import (
    DifferentialOperator,
    KennedyOHaganRegressor,
    PhysicsInformedGPRegressor,
    SparsePIGPRegressor,
    datasets,
)
from sklearn_pigp._parameters.density import Density
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import HalfNormal, LogNormal, LogUniform, Uniform
from tests.support import no_warnings, noisy, sine_data, sine_model, sine_operator, warnings_of


def cooling(n):
    t = np.linspace(0, 60, n)
    return t[:, None], noisy(20 + 60 * np.exp(-0.06 * t), 0.3)


def kinds(model):
    return [finding.kind for finding in model.diagnose().findings]


@pytest.mark.parametrize(
    ("n", "rows", "value"),
    [(12, [4], -999), (60, [0], 9.97e36), (60, [5, 6, 7, 41], -999), (60, [30], 35)],
)
def test_gross_outliers_are_named_by_row_and_value_and_no_others_are(estimator, n, rows, value):
    t, T = cooling(n)
    T[rows] = value
    model = estimator()
    (message,) = (text for text in warnings_of(model.fit, t, T) if "outlier" in text)
    assert message.count(f"reads {value:g}") == message.count("row ") == len(rows)
    assert all(f"row {row} " in message for row in rows)
    assert kinds(model).count("outlier") == 1


def test_rows_are_counted_in_the_users_table_whatever_is_missing():
    X, y = sine_data()
    table = pd.DataFrame({"f": y[20:], "u": y[:20]})
    table.loc[:3, "f"], table.loc[11, "f"] = np.nan, 500
    with pytest.warns(UserWarning, match="'f' has a gross outlier.*row 11 .* reads 500"):
        sine_model(output_column=None).fit(X[["t"]][:20], table)


def test_one_outlier_is_found_among_more_rows_than_are_sampled():
    X, y = datasets.make_windkessel(9000, 9000, n_replicates=1, irregular=True, random_state=0)
    y = np.array(y)
    y[12_345] = -999
    with pytest.warns(UserWarning, match="row 12345 .* reads -999"):
        SparsePIGPRegressor(cases.windkessel(), output_column="output").fit(X, y)


def test_an_emulated_fit_names_its_outlier():
    t, T = cooling(20)
    T[9] = -999
    model = KennedyOHaganRegressor(
        lambda X, k: 20 + 60 * np.exp(-k * X[:, 0]), {"k": LogUniform(0.02, 0.2)}, n_runs=6
    )
    with pytest.warns(UserWarning, match="row 9 .* reads -999"):
        model.fit(t, T)


def test_a_step_is_not_an_outlier():
    t = np.arange(80.0)[:, None]
    assert not warnings_of(PhysicsInformedGPRegressor().fit, t, noisy(1.0 * (t[:, 0] > 40), 0.01))


@pytest.mark.parametrize("inference", ["mle", "map", "laplace"])
@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (Uniform(0.05, 0.45), "upper edge"),
        (LogUniform(0.56, 5), "lower edge"),
        (LogNormal(2, 0.3), "lower tail"),
        (HalfNormal(0.1), "upper tail"),
    ],
    ids=repr,
)
def test_an_answer_outside_its_prior_is_reported_once(estimator, inference, prior, words):
    """The truth is C = 0.5."""
    model = sine_model(estimator, operator=sine_operator(C=prior), inference=inference)
    (message,) = (text for text in warnings_of(model.fit, *sine_data()) if "its prior" in text)
    assert message.startswith("'C'") and words in message
    assert kinds(model).count("at_bound") == 1


@pytest.mark.parametrize("prior", [Uniform(0, 100), HalfNormal(1e4), Uniform(0.45, 5)], ids=repr)
def test_an_answer_merely_near_an_edge_passes(prior):
    with no_warnings():
        model = sine_model(operator=sine_operator(C=prior)).fit(*sine_data())
    assert "at_bound" not in kinds(model)


def test_both_of_two_equal_answers_are_given(estimator):
    """Swapping the rates, and scaling the dose by their ratio, leaves `blood` as it is."""
    model, t, blood = cases.compartments()
    rates = LogUniform(0.05, 5)
    operator = model.operator.set_params(
        parameters={"ka": rates, "ke": rates, "dose": LogUniform(0.1, 20)},
        conditions=["gut = dose at t = 0", "blood = 0 at t = 0"],
    )
    messages = warnings_of(estimator(operator, n_collocation=60).fit, t, blood)
    (message,) = (text for text in messages if "another mode" in text)
    values = [float(part.split()[0].strip(".,")) for part in message.split(" = ")[1:]]
    expected = [[0.3, 1, 1 / 0.3], [1, 0.3, 1]]
    np.testing.assert_allclose(sorted([values[:3], values[3:]]), expected, rtol=0.05)


def test_a_ridge_is_not_a_pair_of_rivals():
    prior = LogUniform(0.1, 10)
    operator = DifferentialOperator("f = a * b * u + diff(u, t) / 2", ["t"], dict(a=prior, b=prior))
    with no_warnings():
        sine_model(operator=operator).fit(*sine_data())


@pytest.mark.parametrize("fault", ["undefined", "rough"])
def test_a_numerical_failure_is_not_called_unidentified(monkeypatch, fault):
    evaluate = Density.__call__

    def faulty(self, u, gradient=True):
        values, slopes = evaluate(self, u, gradient)
        if fault == "rough":
            return values + 50 * np.sin(1e13 * u.sum(axis=1)), slopes
        return np.where(u[:, 0] < 1e-3, -np.inf, values), slopes

    monkeypatch.setattr(Density, "__call__", faulty)
    model = sine_model()
    assert sum("failed numerically" in text for text in warnings_of(model.fit, *sine_data())) == 1
    assert "unidentified" not in kinds(model)


def test_a_fit_that_explains_nothing_says_so():
    t = np.linspace(0, 12, 60)
    operator = DifferentialOperator("diff(u, t) = -k * u", ["t"], {"k": LogUniform(0.1, 1)})
    model = PhysicsInformedGPRegressor(operator, n_collocation=100, kernel=RBF(2.0))
    with pytest.warns(UserWarning, match="takes nearly all of 'u' for noise"):
        model.fit(t, noisy(np.sin(3 * t), 0.02))
