"""Masks, dicts, and times of every type and span."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.metrics import r2_score

from sklearn_pigp import DifferentialOperator, KennedyOHaganRegressor, PhysicsInformedGPRegressor
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import Uniform
from tests.support import GRID, Dense, fixed_model, no_warnings, sine_data

X, Y = sine_data()
HIDDEN = np.arange(40) % 7 == 3
YEARS = [datetime.datetime(year, 1, 1) for year in range(1700, 2101, 40)]
SECONDS = np.array([(year - YEARS[0]).total_seconds() for year in YEARS])


def masked(values, mask=HIDDEN):
    return np.ma.array(np.where(mask, 999, values), mask=mask)


def plain_model(estimator=PhysicsInformedGPRegressor, length_scale=0.25):
    return estimator(kernel=RBF(length_scale, 1.5), mean=0.2, noise=0.1)


@pytest.mark.parametrize(
    "hold",
    [lambda y: y, list, lambda y: list(y[:, None]), lambda y: pd.Series(list(y), dtype=object)],
    ids=["array", "list", "list of rows", "objects"],
)
def test_masked_readings_are_missing(estimator, hold):
    with pytest.warns(UserWarning, match="6 of 40 rows") as caught:
        model = fixed_model(estimator).fit(X, hold(masked(Y)), masked(np.ones(40)))
    assert len(caught) == 1
    expected = Dense(X[~HIDDEN], Y[~HIDDEN]).predict(GRID.assign(output="u"))[0]
    np.testing.assert_allclose(model.predict(GRID, output="u"), expected, atol=0.01)


def test_masks_count_with_no_operator(estimator):
    t, y, mask = X.t[:20].to_numpy(), Y[:20], HIDDEN[:20]
    with pytest.warns(UserWarning) as caught:
        model = plain_model(estimator).fit(masked(t, mask)[:, None], masked(y, mask)[:, None])
    assert any("3 of 20 rows" in str(warning.message) for warning in caught)
    expected = Dense(X[:20][~mask], y[~mask]).predict(GRID.assign(output="u"))[0]
    np.testing.assert_allclose(model.predict(GRID.to_numpy()), expected, atol=0.01)
    with pytest.raises(ValueError, match="NaN in 3 of 20"):
        model.predict(masked(t, mask)[:, None])


def test_a_reading_whose_input_label_scale_or_weight_is_masked_is_refused():
    model = fixed_model().fit(X, Y)
    labels = np.ma.array(X.output.to_numpy(dtype=str), mask=HIDDEN)
    for call, message in (
        (lambda: model.fit({"t": masked(X.t), "output": X.output}, Y), "'t' contains NaN"),
        (lambda: model.fit({"t": X.t, "output": labels}, Y), "6 rows have no label"),
        (lambda: model.fit(X, Y, masked(np.ones(40, dtype=int))), "noise_scale contains NaN"),
        (lambda: model.score(X, Y, masked(np.ones(40))), "NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_simulators_masked_values_are_refused():
    model = KennedyOHaganRegressor(lambda X, a: masked(np.ones(40)), {"a": Uniform(0, 1)})
    with pytest.raises(ValueError, match="returned NaN"):
        model.fit(np.arange(40.0)[:, None], Y)


def test_score_takes_a_dict_as_y():
    y, weights = {"f": Y[20:], "u": Y[:20]}, np.arange(20.0)
    model = fixed_model(output_column=None).fit(X[:20], y)
    predicted = Dense(X, Y).predict(X)[0].reshape(2, 20).T
    expected = r2_score(Y.reshape(2, 20).T, predicted, sample_weight=weights)
    assert model.score(X[:20], y, weights) == pytest.approx(expected)


def objects(values):
    return np.array([*values, None], dtype=object)[:-1]


NANO = np.array(YEARS, dtype="datetime64[ns]")
CENTURIES = {
    "nanoseconds": NANO,
    "days": NANO.astype("datetime64[D]"),
    "datetime64 objects": objects(NANO),
    "mixed objects": objects([*YEARS[:3], *NANO[3:]]),
    "list": list(NANO),
    "before 1677": NANO.astype("datetime64[s]") - np.timedelta64(200_000, "D"),
    "durations": SECONDS.astype("timedelta64[s]"),
    "timedelta64 objects": objects(SECONDS.astype("timedelta64[s]")),
    "timedelta objects": objects([year - YEARS[0] for year in YEARS]),
    "categories": pd.Categorical(NANO),
    "zoned": pd.DatetimeIndex(NANO, tz="UTC").tz_convert("Europe/Oslo"),
}


@pytest.mark.parametrize("form", CENTURIES)
def test_centuries_of_times_are_seconds(estimator, form):
    times, y = CENTURIES[form], np.sin(SECONDS / 3e9)
    expected = plain_model(estimator, 3e9).fit(SECONDS[:, None], y).predict(SECONDS[:, None])
    tables = [{"t": times}, *([times[:, None]] if isinstance(times, np.ndarray) else [])]
    for table in tables:
        with no_warnings():
            model = plain_model(estimator, 3e9).fit(table, y)
            np.testing.assert_allclose(model.predict(table), expected, atol=1e-9)


def test_datetime64_among_numbers_is_refused():
    with pytest.raises(ValueError, match="not a real number"):
        plain_model().fit({"t": objects([NANO[0], 1.0])}, [0, 1])


@pytest.mark.parametrize("stamp", [lambda t: t, pd.Timestamp], ids=["numpy", "pandas"])
def test_a_domain_may_span_centuries(stamp):
    domain = {"t": (stamp(NANO[0]), stamp(NANO[-1]))}
    operator = DifferentialOperator("diff(u, t) = -2e-10 * u", ["t"], domain=domain)
    model = PhysicsInformedGPRegressor(operator, RBF(1e10, 2.0), mean=0, noise=1e-3)
    model.fit({"t": NANO[2:5]}, np.exp(-2e-10 * SECONDS[2:5]))
    np.testing.assert_allclose(model.predict({"t": NANO}), np.exp(-2e-10 * SECONDS), atol=0.01)


def oslo(zone="Europe/Oslo"):
    return pd.DataFrame({"t": pd.date_range("2026-03-28 22:00", periods=8, freq="h", tz=zone)})


@pytest.mark.parametrize(
    ("table", "hold"),
    [
        (oslo(), pd.DataFrame),
        (oslo(), pl.from_pandas),
        (oslo(), lambda table: table.astype(object)),
        (oslo(), lambda table: table.convert_dtypes(dtype_backend="pyarrow")),
        (oslo("dateutil/Europe/Oslo"), pd.DataFrame),
        (oslo(datetime.timezone(datetime.timedelta(hours=-3))), pd.DataFrame),
        (pd.DataFrame({"t": NANO + np.timedelta64(250, "ms")}), pd.DataFrame),
    ],
    ids=["pandas", "polars", "objects", "arrow", "dateutil", "offset", "centuries"],
)
def test_a_simulator_sees_the_clock_times_of_x(table, hold):
    seen = []

    def simulator(X, a):
        seen.append(X)
        raise RuntimeError

    with pytest.raises(ValueError, match="simulator raised"):
        KennedyOHaganRegressor(simulator, {"a": Uniform(0, 2)}).fit(hold(table), Y[: len(table)])
    assert [t.isoformat() for t in seen[0].t] == [t.isoformat() for t in table.t]
