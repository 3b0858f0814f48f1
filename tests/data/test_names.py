"""Headers and labels find their input or output, and a guess is never silent."""

import pickle

import numpy as np
import pandas as pd
import pytest

from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor
from sklearn_pigp._data.layout import Layout
from sklearn_pigp.kernels import RBF
from tests.support import GRID, Dense, fixed_model, no_warnings, sine_data

X, Y = sine_data()
T, WIDE = X[["t"]][:20], pd.DataFrame({"u": Y[:20], "f": Y[20:]})


def assert_is_dense(model, X=X, y=Y, noise_scale=1.0):
    expected = Dense(X, y, noise_scale).predict(GRID.assign(output="f"))[0]
    np.testing.assert_allclose(model.predict(GRID, output="f"), expected, atol=0.01)


def wide_model(estimator=PhysicsInformedGPRegressor):
    return fixed_model(estimator, output_column=None)


@pytest.mark.parametrize("form", ["{} (mmHg)", "{} [m/s]", " {}(kg/(m s)) ", "{}\n[°C]"])
def test_a_header_with_a_unit_names_its_input_output_label_or_noise_scale(estimator, form):
    spell = form.format
    scales = pd.DataFrame({spell("f"): np.full(20, 5.0)})
    long = X.assign(output=X.output.map(spell)).rename(columns={"t": spell("t")})
    with no_warnings():
        assert_is_dense(fixed_model(estimator).fit(long, Y))
        model = wide_model(estimator)
        model.fit(T.rename(columns=spell), WIDE[["f", "u"]].rename(columns=spell), scales)
        assert_is_dense(model, noise_scale=np.repeat([1, 5], 20))
        assert_is_dense(model.fit(T, WIDE.f.rename(spell("f"))), X[20:], Y[20:])


def test_an_exact_header_wins_over_one_with_a_unit():
    assert_is_dense(wide_model().fit(pd.DataFrame({"t (ms)": 1000 * T.t, "t": T.t}), WIDE))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (({"t (s)": T.t, "t (ms)": T.t}, WIDE), r"2 columns named 't': 't \(s\)', 't \(ms\)'"),
        (({"T (K)": T.t}, WIDE), "no column 't'"),
        ((T, {"u (m)": WIDE.u, "u (mm)": WIDE.u}), "two columns for one output"),
        ((T, WIDE, {"u (a)": T.t, "u (b)": T.t}), "at most one column"),
    ],
)
def test_ambiguous_headers_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        wide_model().fit(*data)


def test_labels_in_two_units_are_refused():
    with pytest.raises(ValueError, match="both name 'u'"):
        fixed_model().fit(X.replace({"u": "u (m)", "f": "u (mm)"}), Y)


def test_another_unit_than_in_fit_gets_a_warning():
    model = wide_model().fit({"t (s)": T.t}, {"u (m)": WIDE.u})
    with no_warnings():
        model.score({"t [s]": T.t}, {"u": WIDE.u})
    with pytest.warns(UserWarning, match="taken to be in s"):
        model.predict({"t (ms)": T.t})
    with pytest.warns(UserWarning, match="taken to be in m"):
        model.score(T, {"u (mm)": WIDE.u})
    model = fixed_model().fit(X.replace({"u": "u (m)"}), Y)
    with pytest.warns(UserWarning, match="taken to be in m"):
        model.predict(X.replace({"u": "u (mm)"}))


def test_a_y_named_after_no_output_gets_one_warning_that_says_what_it_measures(estimator):
    y = WIDE.u.rename("level")
    with pytest.warns(UserWarning, match="'level'.*taken to measure 'u'") as caught:
        model = wide_model(estimator).fit(T, y)
    assert len(caught) == 1
    with no_warnings():
        model.score(T, y)
    with pytest.warns(UserWarning, match="'force'.*taken to measure 'u'"):
        model.predict(GRID, condition_on=(T, y.rename("force")))


def test_the_name_of_y_is_free_in_the_long_layout_and_with_one_output():
    with no_warnings():
        fixed_model().fit(X, pd.Series(Y, name="y"))
        fixed_model(operator=None, output_column=None).fit(T, WIDE.u.rename("level"))


def test_an_array_after_a_reordered_table_keeps_the_order_of_inputs_and_gets_a_warning(estimator):
    table = pd.DataFrame(np.random.default_rng(0).uniform(size=(20, 2)), columns=["x", "t"])
    operator, y = DifferentialOperator("f = diff(u, x)", ["t", "x"]), table.x.to_numpy()
    model = estimator(operator, RBF(1.0, 1.0), mean=0, noise=0.1).fit(table, y)
    model, array = pickle.loads(pickle.dumps(model)), table[["t", "x"]].to_numpy()
    for call in (
        lambda X: model.predict(X),
        lambda X: model.score(X, y),
        lambda X: model.predict(table, condition_on=(X, y)),
    ):
        with pytest.warns(UserWarning, match="order 't', 'x', but .* order 'x', 't'"):
            np.testing.assert_allclose(call(array), call(table))
    with no_warnings():
        model.fit(table[["t", "x"]], y).predict(array)


def test_an_array_y_after_a_reordered_table_keeps_that_order_and_gets_a_warning():
    model = wide_model().fit(T, WIDE[["f", "u"]])
    with pytest.warns(UserWarning, match="taken as 'f', 'u'"):
        assert model.score(T, WIDE[["f", "u"]].to_numpy()) == pytest.approx(model.score(T, WIDE))
    with no_warnings():
        model.fit(T, WIDE).score(T, WIDE.to_numpy())


def test_a_layout_stored_without_headers_reads_arrays_in_the_order_of_inputs():
    layout = Layout(inputs=("t", "x"), outputs=("u",), columns=("u",))
    with no_warnings():
        assert layout.query([[1.0, 2.0]], None)[0].tolist() == [[1, 2]]
