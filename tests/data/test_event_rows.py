"""Tables that were meant in another way than they are read, beside ones that were not."""

import datetime

import numpy as np
import pandas as pd
import pytest

from sklearn_pigp import DifferentialOperator, ODERegressor, PhysicsInformedGPRegressor
from sklearn_pigp._data.groups import run_numbers, with_labels_of
from sklearn_pigp.priors import LogNormal, LogUniform, Pooled
from tests.support import bolus, dosed, no_warnings, noisy, warnings_of

DOSES = np.array([0.0, 8, 16, 24])


def messages(table, operator=None, **settings):
    return " ".join(warnings_of(ODERegressor(operator or bolus(), **settings).fit, table, table.c))


@pytest.mark.parametrize("error", [-3, 3])
@pytest.mark.parametrize("lag", [0, 0.1])
def test_times_that_differ_by_rounding_are_one_time(error, lag):
    laws = [f"diff(A, t) = delay(dose, {lag})", "y = A + level"]
    kinds = {"dose": "impulse", "level": "hold"}
    operator = DifferentialOperator(laws, ["t"], conditions=["A = 0 at t = 0.3"], signals=kinds)
    times = np.array([0.3, 0.7 + lag, 0.9])
    events = {
        "t": [0.3 + error * 2e-17, 0.7, 0.9],
        "dose": [1, 2, np.nan],
        "level": [0, np.nan, 10],
    }
    X = pd.concat([pd.DataFrame({"t": times + error * np.spacing(times)}), pd.DataFrame(events)])
    with no_warnings():
        assert list(ODERegressor(operator).simulate(X, output="y")[:3]) == pytest.approx([0, 1, 13])


@pytest.mark.parametrize("doses_first", [True, False])
@pytest.mark.parametrize("n_groups", [0, 3])
def test_peaks_at_the_times_of_doses_are_told_from_troughs(doses_first, n_groups):
    def table(offset):
        one = dosed(DOSES, np.arange(2, 30, 2.0), read_after=offset)
        one = one if doses_first else one[::-1].sort_values("t", kind="stable")
        return pd.concat([one.assign(g=g) for g in range(n_groups or 1)])

    settings = {"group_column": "g"} if n_groups else {}
    assert "fit far better as readings after it" in messages(table(True), **settings)
    assert messages(table(False), **settings) == ""


def test_readings_that_could_be_either_are_judged_by_the_order_of_the_rows():
    table = dosed(np.arange(0, 80, 8.0), np.arange(48, 80, 8.0))
    known_rate = bolus(k=0.15)
    assert "the table lists them after it" in messages(table, known_rate)
    assert messages(table[::-1].sort_values("t", kind="stable"), known_rate) == ""


def test_zeros_for_no_reading_are_reported_but_a_true_zero_before_the_first_dose_is_not():
    table = dosed(DOSES, np.arange(1, 30, 2.0))
    assert "exactly 0 on every row that has an impulse" in messages(table.fillna({"c": 0}))
    assert messages(dosed([0.0], np.arange(1, 30, 2.0)).fillna({"c": 0})) == ""


@pytest.mark.parametrize(
    ("column", "on_doses", "elsewhere", "matters"),
    [
        ("ADDL", 3, ".", True),
        ("ss", 1, 0, True),
        ("Rate", 25, 0, True),
        ("EVID", 4, 0, True),
        ("MDV", 1, 1, True),
        ("CMT", [1, 2, 1, 2], 2, True),
        ("ADDL", 0, ".", False),
        ("EVID", 1, 0, False),
        ("MDV", 1, 0, False),
        ("CMT", 1, 2, False),
    ],
)
def test_dosing_columns_are_reported_if_they_would_matter(column, on_doses, elsewhere, matters):
    table = dosed(DOSES, np.arange(1, 30, 2.0))
    table[column] = pd.Series(elsewhere, table.index, dtype=object)
    table.loc[table.dose.notna(), column] = on_doses
    found = messages(table)
    assert f"the dosing column {column!r}" in found if matters else found == ""


@pytest.mark.parametrize("estimator", [ODERegressor, PhysicsInformedGPRegressor])
def test_a_source_that_is_first_given_late_is_reported_and_a_covariate_is_not(estimator):
    def found(law, times):
        operator = DifferentialOperator(
            law, ["t"], {"k": LogUniform(0.01, 10)}, conditions=["c = 5 at t = 0"], signals=["q"]
        )
        t = np.arange(1.0, 9)
        table = pd.concat(
            [
                pd.DataFrame({"t": times, "q": 1.0}),
                pd.DataFrame({"t": t, "c": noisy(5 * np.exp(-t / 4), 0.05)}),
            ]
        )
        return " ".join(warnings_of(estimator(operator).fit, table, table.c))

    assert "'q' is first given at time 2" in found("diff(c, t) = q / 100 - k * c", [2.0])
    assert found("diff(c, t) = q / 100 - k * c", [0.0]) == ""
    assert found("diff(c, t) = -k * q^0.75 * c", [2.0]) == ""


def test_a_clock_that_starts_again_within_a_group_is_reported():
    visits = [
        dosed([0.0], np.arange(1, 12, 2.0), seed=n).assign(g=n // 2, visit=n) for n in range(6)
    ]
    table, pooled = pd.concat(visits), bolus(V=Pooled(LogNormal(20, 1)))
    assert "The group 0 looks like several runs" in messages(table, pooled, group_column="g")
    assert messages(table, pooled, group_column="visit") == ""

    t, decay = np.tile(np.linspace(0, 8, 12), 4), DifferentialOperator("diff(c, t) = -c / 3", ["t"])
    table = pd.DataFrame({"t": t, "g": np.repeat([0, 0, 1, 1], 12)})
    for starts, expected in (([5, 5, 3, 9], "The group 1 looks"), ([5, 5, 9, 9], None)):
        table["c"] = noisy(np.repeat(starts, 12) * np.exp(-t / 3), 0.05)
        found = messages(table, decay, group_column="g")
        assert expected in found if expected else found == ""


def test_subjects_that_are_sorted_together_by_time_are_reported():
    parts = (dosed([float(n)], np.arange(2, 12, 2.0), seed=n).assign(ID=n) for n in range(2))
    table = pd.concat(parts).sort_values("t", kind="stable")
    assert "Set group_column='ID'" in messages(table)
    assert messages(table, group_column="ID") == ""


def test_a_pulse_rate_is_no_dosing_column():
    table = dosed(DOSES, np.arange(1, 30, 2.0))
    assert messages(table.assign(rate=noisy(np.full(len(table), 70.0), 5).round())) == ""


def test_tables_are_also_checked_when_they_come_to_predict():
    table = dosed(DOSES, np.arange(1, 30, 2.0))
    model, ask = ODERegressor(bolus()).fit(table, table.c), {"new_run": True}
    plans = pd.DataFrame({"t": [0, 6, 0, 6], "dose": [100, None, 200, None]})
    with pytest.warns(UserWarning, match="Rows 0 and 2 both give an impulse"):
        model.predict(plans, **ask)
    with no_warnings():
        model.predict(plans.sort_values("t"), **ask)
    with pytest.warns(UserWarning, match="exactly 0 on every row"):
        model.predict(table, condition_on=(table, table.c.fillna(0)), **ask)


def test_numbered_outputs_that_leave_out_zero_are_spelt_out():
    laws = ["diff(a, t) = -k * a", "diff(b, t) = k * a", "total = a + b"]
    model = ODERegressor(DifferentialOperator(laws, ["t"], {"k": 0.3}), output_column="n")
    X, y = pd.DataFrame({"t": np.arange(8.0), "n": [1, 2] * 4}), noisy(np.ones(8), 0.1)
    assert (
        "mean 'b', 'total'. If they count from 1 and mean 'a', 'b'"
        in warnings_of(model.fit, X, y)[0]
    )
    assert not any("count from" in each for each in warnings_of(model.fit, X.assign(n=X.n - 1), y))
    with pytest.raises(ValueError, match="counting from 0"):
        model.fit(X.assign(n=X.n + 1), y)


@pytest.mark.parametrize("likelihood", ["poisson", "negative-binomial", "normal"])
def test_running_totals_are_told_from_counts_of_a_growing_population(likelihood):
    rng, t = np.random.default_rng(0), np.arange(0.0, 60)
    curve = 2000 / (1 + 99 * np.exp(-0.2 * t))
    priors = {"r": LogUniform(0.01, 3), "K": LogUniform(100, 1e5)}
    growth = DifferentialOperator("diff(c, t) = r * c * (1 - c / K)", ["t"], priors)
    totals = rng.poisson(np.diff(curve, prepend=0)).cumsum()
    found = [
        messages(pd.DataFrame({"t": t, "c": c}), growth, likelihood=likelihood)
        for c in (totals, rng.poisson(curve))
    ]
    assert ["running total" in each for each in found] == [True, False]


DAY = pd.Timestamp("2026-02-03")


@pytest.mark.parametrize(
    ("known", "asked", "is_same"),
    [
        (DAY.date(), DAY, True),
        (DAY, "2026-02-03", True),
        (DAY.tz_localize("UTC"), DAY.tz_localize("UTC").tz_convert("Asia/Tokyo"), True),
        (datetime.timedelta(days=1), pd.Timedelta(hours=24), True),
        ("007", 7, True),
        (7, "7.0", True),
        (True, 1, True),
        (0.1, np.float32(0.1), True),
        ("1.1", "1.10", False),
        (1234.5678, 1234.5679, False),
        (DAY, DAY + pd.Timedelta(hours=1), False),
    ],
)
def test_a_label_keeps_its_group_when_its_type_changes(known, asked, is_same):
    def column(label):
        return pd.Series([label], dtype=np.float32 if isinstance(label, np.float32) else object)

    labels = with_labels_of(with_labels_of((), column(known)), column(asked))
    assert list(run_numbers(labels, column(asked))) == [0 if is_same else 1]


def test_a_label_that_could_be_either_of_two_groups_is_refused():
    with pytest.raises(ValueError, match="could be any of '07', '007'"):
        with_labels_of(("07", "007"), pd.Series([7]))
