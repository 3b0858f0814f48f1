"""However the data are held, the answer is that of the clean data."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_pigp import DifferentialOperator
from sklearn_pigp.priors import LogUniform, Uniform
from tests.support import GRID, no_warnings, sine_data, sine_model

START = pd.Timestamp("2024-03-31 00:59:59.5")


@pytest.fixture(scope="module")
def clean(estimator):
    return sine_model(estimator).fit(*sine_data())


def assert_same(model, clean, grid=GRID, rel=1e-3):
    assert model.params_ == pytest.approx(clean.params_, rel=rel, abs=rel / 10)
    got, expected = model.predict(grid, True, output="f"), clean.predict(GRID, True, output="f")
    np.testing.assert_allclose(got, expected, atol=rel)


def read_only(array):
    array = np.array(array)
    array.flags.writeable = False
    return array


def seconds(t):
    return pd.to_timedelta(t, unit="s")


FORMS = {
    "float32": lambda X, y: (X.astype({"t": "float32"}), y.astype("float32")),
    "list y": lambda X, y: (X, list(y)),
    "dict": lambda X, y: (X.to_dict("list"), y),
    "read-only": lambda X, y: (X, read_only(y)),
    "nullable": lambda X, y: (X.convert_dtypes(), pd.Series(y, dtype="Float64")),
    "arrow": lambda X, y: (
        X.convert_dtypes(dtype_backend="pyarrow"),
        pd.Series(y, dtype="float64[pyarrow]"),
    ),
    "strings": lambda X, y: (X.astype(str), [f" {value} " for value in y]),
    "polars": lambda X, y: (pl.from_pandas(X), pl.Series("y", y)),
    "column y": lambda X, y: (X, y[:, None]),
    "index": lambda X, y: (X.set_axis(range(140, 100, -1)), pd.Series(y, range(140, 100, -1))),
    "extra columns": lambda X, y: (
        X.assign(note="a", gap=np.nan)[["gap", "output", "note", "t"]],
        y,
    ),
    "categorical": lambda X, y: (
        X.astype({"output": pd.CategoricalDtype(["f", "unused", "u"])}),
        y,
    ),
    "case and spaces": lambda X, y: (X.replace({"u": " U", "f": "f  "}), y),
    "positions": lambda X, y: (X.assign(output=(X.output == "f").astype(int)), y),
    "timedelta": lambda X, y: (X.assign(t=seconds(X.t)), y),
}


@pytest.mark.parametrize("form", FORMS)
def test_containers_and_types_give_the_clean_answer(estimator, clean, form):
    with no_warnings():
        assert_same(sine_model(estimator).fit(*FORMS[form](*sine_data())), clean)


@pytest.mark.parametrize("convert", [np.array, list, read_only])
def test_arrays_and_lists_take_the_label_column_by_position(estimator, clean, convert):
    X, y = sine_data()
    rows = convert([[label, t] for t, label in X.to_numpy()])
    model = sine_model(estimator, output_column=0).fit(rows, y)
    assert_same(model, clean, GRID.to_numpy())
    np.testing.assert_allclose(model.predict(rows), clean.predict(X), atol=1e-3)


def test_integers_equal_the_same_floats(estimator):
    X, y = sine_data()
    X, y = X.assign(t=np.tile(np.arange(20), 2)), np.round(100 * y).astype(int)
    operator = DifferentialOperator(
        "f = u / R + C * diff(u, t)", ["t"], {"R": Uniform(1, 5), "C": Uniform(1, 30)}
    )
    model = sine_model(estimator, operator=operator)
    assert model.fit(X, y).params_ == model.fit(X.astype({"t": float}), y.astype(float)).params_


@pytest.mark.parametrize(
    "stamp",
    [
        lambda t: t + 1.7e9,
        lambda t: START + seconds(t),
        lambda t: (START + seconds(t)).dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo"),
        lambda t: (START + seconds(t)).astype("timestamp[ns][pyarrow]"),
        lambda t: (START + seconds(t)).astype(object),
    ],
    ids=["unix", "datetime", "across summer time", "arrow", "objects"],
)
def test_clock_times_are_seconds(estimator, clean, stamp):
    X, y = sine_data()
    with no_warnings():
        model = sine_model(estimator).fit(X.assign(t=stamp(X.t)), y)
    assert_same(model, clean, GRID.assign(t=stamp(GRID.t)))


def test_zoned_polars_times_match_pandas_times_in_another_zone(estimator, clean):
    X, y = sine_data()
    zoned = X.assign(t=(START + seconds(X.t)).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    model = sine_model(estimator).fit(pl.from_pandas(zoned), y)
    naive = GRID.assign(t=START + seconds(GRID.t))
    assert_same(model, clean, naive.assign(t=naive.t.dt.tz_localize("UTC")))
    for other, message in ((naive, "time zone"), (GRID, "held datetimes")):
        with pytest.raises(ValueError, match=message):
            model.predict(other, output="u")


def test_an_equation_that_uses_a_datetimes_value_is_told_the_origin(estimator):
    X, y = sine_data()
    operator = DifferentialOperator(
        "f = u / 2 + 0.5 * diff(u, t) + drift * t", ["t"], {"drift": Uniform(0, 9)}
    )
    with pytest.warns(UserWarning, match="origin.*2024-03-31T00:59:59.5"):
        model = sine_model(estimator, operator=operator).fit(
            X.assign(t=START + seconds(X.t)), y + 3 * X.t * (X.output == "f")
        )
    assert model.params_["drift"] == pytest.approx(3, abs=0.15)


def rescaled(estimator, time=1.0, u=1.0, f=1.0, origin=0.0):
    X, y = sine_data()
    priors = {
        "R": LogUniform(0.5 * u / f, 5 * u / f),
        "C": Uniform(0.05 * time * f / u, 2 * time * f / u),
    }
    model = sine_model(
        estimator, operator=DifferentialOperator("f = u / R + C * diff(u, t)", ["t"], priors)
    )
    found = model.fit(
        X.assign(t=(X.t + origin) * time), y * np.where(X.output == "u", u, f)
    ).params_
    units = {"R": u / f, "C": time * f / u, "kernel.length_scale": time, "noise.f": f}
    mean, std = model.predict((GRID + origin) * time, True, output="f")
    return [*(value / units.get(name, u) for name, value in found.items()), *mean / f, *std / f]


POWERS = st.sampled_from([1e-6, 1e-2, 1.0, 1e2, 1e6])


@settings(max_examples=8)
@given(POWERS, POWERS, POWERS, st.floats(-1e4, 1e4))
def test_units_and_origin_change_the_answer_only_by_themselves(estimator, time, u, f, origin):
    assert rescaled(estimator, time, u, f, origin) == pytest.approx(
        rescaled(estimator), rel=2e-3, abs=2e-4
    )


@pytest.mark.parametrize(
    "units",
    [
        {"time": 1e6},
        {"time": 1e-6},
        {"u": 1e6, "f": 1e6},
        {"u": 1e-6, "f": 1e-6},
        {"u": 1e-4, "f": 1e4},
    ],
)
def test_extreme_units(estimator, units):
    assert rescaled(estimator, **units) == pytest.approx(rescaled(estimator), rel=2e-3, abs=2e-4)


@settings(max_examples=5)
@given(st.permutations(range(40)))
def test_row_order_does_not_matter(estimator, clean, order):
    X, y = sine_data()
    model = sine_model(estimator).fit(X.iloc[order], y[order])
    assert_same(model, clean)
    np.testing.assert_allclose(model.predict(X.iloc[order]), clean.predict(X)[order], atol=1e-3)


@settings(max_examples=5)
@given(st.sets(st.integers(0, 39), max_size=10), st.booleans())
def test_wide_layout_with_gaps_equals_long(estimator, gaps, named):
    X, y = sine_data()
    y[list(gaps)] = np.nan
    long = sine_model(estimator).fit(X[~np.isnan(y)], y[~np.isnan(y)])
    table = pd.DataFrame({"f": y[20:], "u": y[:20]})
    wide = sine_model(estimator, output_column=None).fit(
        X[["t"]][:20], table if named else table[["u", "f"]].to_numpy()
    )
    assert_same(wide, long)
    np.testing.assert_allclose(
        wide.predict(GRID)[:, int(named)], long.predict(GRID, output="u"), atol=1e-3
    )


def test_rows_with_no_reading_are_skipped_with_one_warning(estimator, clean):
    X, y = sine_data()
    blanks = pd.DataFrame({"t": [0.5, np.nan], "output": ["u", None]})
    with pytest.warns(UserWarning, match="2 of 42 rows have no reading") as caught:
        model = sine_model(estimator).fit(pd.concat([X, blanks]), [*y, np.nan, None])
    assert len(caught) == 1
    assert_same(model, clean)


def test_one_dimensional_y_measures_the_output_it_is_named_after(estimator):
    X, y = sine_data()
    operator = DifferentialOperator("f = 2 * u", ["t"])
    for name, factor in (("f", 0.5), ("reading", 1.0)):
        model = estimator(operator).fit(X[:20], pd.Series(y[:20], name=name))
        np.testing.assert_allclose(model.predict(GRID, output="u"), factor * model.predict(GRID))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, y: (X.replace({"f": "g"}), y), "Unknown output 'g'"),
        (lambda X, y: (X.replace({"f": None}), y), "no label"),
        (lambda X, y: (X, y[:-1]), "40 rows but y has 39"),
        (lambda X, y: (X, np.r_[np.inf, y[1:]]), "y contains infinity"),
        (lambda X, y: (X.assign(t=np.r_[np.nan, X.t[1:]]), y), "'t' contains NaN"),
        (lambda X, y: (X.assign(t=np.r_[np.inf, X.t[1:]]), y), "'t' contains infinity"),
        (lambda X, y: (X.assign(t="1,5"), y), "'t' holds '1,5'"),
        (lambda X, y: (X.rename(columns={"t": "T"}), y), "no column 't'.*Did you mean 'T'"),
        (lambda X, y: (X[["t"]], y), "no column 'output'"),
        (lambda X, y: (X, np.c_[y, y]), "y must be 1-D"),
        (lambda X, y: (X, y * np.nan), "no readings"),
        (lambda X, y: (X, y, np.ones(3)), "noise_scale has shape"),
        (lambda X, y: (X, y, -np.ones(40)), "must not be negative"),
    ],
)
def test_bad_data_are_named_and_the_earlier_fit_survives(clean, spoil, message):
    before = dict(vars(clean))
    with pytest.raises(ValueError, match=message):
        clean.fit(*spoil(*sine_data()))
    assert all(vars(clean)[name] is value for name, value in before.items())


def test_a_label_that_case_cannot_settle_is_refused(estimator):
    X, y = sine_data()
    operator = DifferentialOperator(["ab = u", "Ab = diff(u, t)"], ["t"])
    with pytest.raises(ValueError, match="Unknown output 'AB'"):
        sine_model(estimator, operator=operator).fit(X.replace({"f": "AB"}), y)


def test_a_table_of_noise_scales_is_matched_to_y_by_name(estimator):
    X, y = sine_data()
    model, table = (
        sine_model(estimator, output_column=None),
        pd.DataFrame({"u": y[:20], "f": y[20:]}),
    )
    expected = model.fit(X[:20], table, np.tile([1.0, 10.0], (20, 1))).params_
    for scales in ({"f": 10.0, "u": 1.0}, {"f": 10.0}):
        assert model.fit(X[:20], table, pd.DataFrame(scales, index=range(20))).params_ == expected
