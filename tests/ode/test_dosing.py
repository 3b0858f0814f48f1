import io
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from sklearn.model_selection import GroupKFold, cross_val_score

from benchmarks.cases import DATA
from sklearn_pigp import (
    DifferentialOperator,
    Dose,
    ODERegressor,
    PhysicsInformedGPRegressor,
    datasets,
)
from sklearn_pigp.priors import LogNormal, Pooled
from tests.generators import generated, regimens
from tests.support import assert_matches_with_slopes, no_warnings, noisy, ode, times, warnings_of

TRUE = {"k": 0.2, "V": 20.0}


def one_compartment(dose=None, **settings):
    laws, signals = ["diff(A, t) = dose - k * A", "c = A / V"], {"dose": dose or Dose()}
    return ODERegressor(ode(laws, "k V", "A = 0", signals=signals), **settings)


def simulated(rows, dose=None):
    return one_compartment(dose).simulate(pd.DataFrame(rows), TRUE, output="c")


@pytest.fixture(scope="module")
def fitted():
    """100 every 12 hours, four times."""
    t = np.arange(1.0, 48, 2)
    since = t[:, None] - np.arange(0, 48, 12)
    c = noisy((5 * np.exp(-0.2 * since) * (since > 0)).sum(axis=1), 0.01)
    dose = pd.DataFrame({"t": [0], "AMT": 100, "II": 12, "ADDL": 3, "c": 0})
    table = pd.concat([dose, pd.DataFrame({"t": t, "c": c})], ignore_index=True)
    with no_warnings():
        return one_compartment().fit(table, table.c), table


@generated(12)
def test_random_regimens_match_sums_of_closed_forms_with_their_slopes(rng):
    records, values = regimens.random_records(rng), regimens.random_values(rng)
    model, typed = ODERegressor(regimens.two_routes()), regimens.as_typed(rng, records)
    oracle, rows = partial(regimens.amounts_in_blood, records), np.array(records.EVID == 0)
    assert_matches_with_slopes(model, typed, values, "A", oracle, rows)


def test_nonmems_own_predictions_are_matched_or_the_difference_is_explained(reference_ode):
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = rdata.read_rda(DATA / "published" / "nmtest.rda")["nmtest"]
    iv = Dose(cmt=2, fraction="bioav", lag="lagt", duration="dur2", rate="rat2")
    operator = DifferentialOperator(
        reference_ode["nmtest"]["equations"],
        ["time"],
        signals={
            "oral": Dose(1),
            "iv": iv,
            **dict.fromkeys(("bioav", "lagt", "dur2", "rat2"), "hold"),
        },
        conditions=["gut = 0 at time = 0", "A = 0 at time = 0"],
    )
    model = ODERegressor(operator, group_column="id")
    is_odd = table.id.isin(reference_ode["nmtest"]["subjects_with_a_lag_beyond_the_interval"])
    usual, odd = table[~is_odd], table[is_odd]
    with no_warnings():
        found = model.simulate(usual, output="cp")
    assert usual.id.nunique() == 42
    np.testing.assert_allclose(found[usual.evid == 0], usual.cp[usual.evid == 0], 1e-3, 1e-9)
    messages = warnings_of(model.simulate, odd)
    assert len(messages) == 12 and all("longer than its interval" in each for each in messages)


@generated(4, times=0.1)
def test_steady_state_of_a_saturating_law_is_that_of_a_long_regimen(rng):
    rate, t = rng.choice([0.0, 60.0]), np.linspace(0.5, 11.5, 6)
    values = {"vmax": rng.uniform(9.5, 30), "km": rng.uniform(5, 80), "ke": rng.uniform(0.05, 0.5)}
    laws = ["diff(A, t) = dose - vmax * A / (km + A)", "diff(E, t) = ke * (A^2 - E)"]
    model = ODERegressor(
        ode(
            [*laws, "diff(gone, t) = A"],
            "vmax km ke",
            "A = 0; E = 0; gone = 0",
            signals={"dose": Dose()},
        )
    )
    X = pd.concat([pd.DataFrame({"t": [0], "amt": 100, "ii": 12, "ss": 1, "rate": rate}), times(t)])

    def oracle(vmax, km, ke):
        def rates(_, x, inflow):
            return inflow - vmax * x[0] / (km + x[0]), ke * (x[0] ** 2 - x[1])

        def interval(x, until=12):
            options = {"rtol": 1e-12, "atol": 1e-12, "method": "DOP853"}
            length = min(100 / rate, until) if rate else 0
            x = (
                solve_ivp(rates, (0, length), x, args=(rate,), **options).y[:, -1]
                if rate
                else np.add(x, [100, 0])
            )
            return solve_ivp(rates, (length, until), x, args=(0,), **options).y[:, -1]

        x = np.zeros(2)
        for _ in range(10):
            x = interval(x)
        x = fsolve(lambda x: interval(x) - x, x, xtol=1e-11)
        return np.array([interval(x, until)[1] for until in t])

    assert_matches_with_slopes(model, X, values, "E", oracle, slice(1, None), 1e-4)


def test_a_second_steady_state_adds_its_dose_but_not_the_baseline_again():
    model = ODERegressor(
        ode("diff(A, t) = dose + 3 - A / 2", "", "A = 6", signals={"dose": Dose()})
    )
    X = pd.DataFrame({"t": [0, 2, 3], "amt": [10, 20, 0], "ii": [4, 4, 0], "ss": [1, 2, 0]})
    expected = 6 + (10 * np.exp(-1.5) + 20 * np.exp(-0.5)) / (1 - np.exp(-2))
    assert model.simulate(X, output="A")[-1] == pytest.approx(expected, rel=1e-6)


def test_after_a_restart_the_laws_see_the_tables_own_clock():
    model = ODERegressor(ode("diff(A, t) = dose + t", "", "A = 1", signals={"dose": Dose()}))
    X = pd.DataFrame({"t": [0, 10, 2, 4], "amt": [5, 0, 7, 0], "evid": [1, 0, 4, 0]})
    np.testing.assert_allclose(model.simulate(X, output="A"), [6, 56, 8, 14], rtol=1e-8)


def test_a_delayed_dose_waits_and_its_value_is_the_rate_of_infusion():
    laws = ["diff(A, t) = delay(dose, 2)", "pump = dose"]
    model = ODERegressor(ode(laws, "", "A = 0", signals={"dose": Dose(lag=1)}))
    found = model.simulate(
        pd.DataFrame({"t": [0, 2, 4, 9], "amt": [8, 0, 0, 0], "rate": [2, 0, 0, 0]})
    )
    np.testing.assert_allclose(found[["A", "pump"]].T, [[0, 0, 2, 8], [0, 2, 2, 0]], atol=1e-9)


def test_a_table_with_doses_replaces_the_fitted_ones_and_one_without_keeps_them(fitted):
    model, table = fitted
    k, V = model.params_["k"], model.params_["V"]
    assert (k, V) == pytest.approx((0.2, 20), rel=0.01)
    with no_warnings():
        kept = model.predict(times(50.0), output="c")
        zeros = model.predict(times(50.0).assign(AMT=0), output="c")
        other = pd.DataFrame({"t": [30, 50], "AMT": [40, 0]})
        replaced = model.predict(other, output="c")[1]
        conditioned = model.predict(times(50.0), output="c", condition_on=(other, [0, replaced]))
        assert model.score(table, table.c) > 0.999
    assert kept == zeros == pytest.approx(100 / V * np.exp(-k * (50 - np.arange(0, 48, 12))).sum())
    assert (
        replaced == pytest.approx(40 / V * np.exp(-20 * k)) == pytest.approx(conditioned[0], 1e-3)
    )


def test_scoring_part_of_a_regimen_gets_a_warning(fitted):
    later = pd.DataFrame({"t": [48, 50, 52], "AMT": [100, 0, 0], "c": [0, 3.7, 2.5]})
    with pytest.warns(UserWarning, match="replace all the doses"):
        fitted[0].score(later, later.c)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"AMT": -5}, "AMT is -5.* in row 1"),
        ({"AMT": np.inf}, "AMT is inf in row 1"),
        ({"EVID": 5}, "EVID is 5.* in row 1"),
        ({"EVID": 0}, "AMT is 10.* in row 1.*needs an EVID"),
        ({"RATE": -3}, "RATE is -3.* in row 1"),
        ({"RATE": -1}, "RATE is -1 in row 1.*has none"),
        ({"RATE": -2}, "RATE is -2 in row 1.*has none"),
        ({"SS": 3, "II": 4}, "SS is 3.* in row 1"),
        ({"SS": 1}, "SS is 1.* in row 1.*II"),
        ({"ADDL": 2}, "ADDL is 2.* in row 1.*II"),
        ({"ADDL": 1.5, "II": 1}, "ADDL is 1.5 in row 1"),
        ({"ADDL": 1e9, "II": 1}, "in row 1.*limit of 100,000"),
        ({"II": -1}, "II is -1.* in row 1"),
        ({"CMT": 3}, "Row 1 gives a dose to the compartment '3'"),
        ({"CMT": -1}, "CMT is -1.* in row 1"),
        ({"t": -2}, "row 1 is at time -2, before the start"),
        ({"t": np.nan}, "row 1 has no finite time"),
        ({"amt": 3}, "two columns for AMT"),
        ({"RATE": "fast"}, "'RATE' holds 'fast'.*row 1"),
    ],
    ids=str,
)
def test_an_unsupported_value_is_refused_by_its_row(columns, message):
    with pytest.raises(ValueError, match=message):
        simulated([{"t": 0}, {"t": 1, "AMT": 10} | columns, {"t": 2}], Dose(1))


def test_other_faults_of_dosing_say_what_to_do():
    dose = {"t": 0, "AMT": 10}
    with pytest.raises(ValueError, match="column AMT"):
        simulated([{"t": 0, "dose": 10}])
    with pytest.raises(ValueError, match="backwards in row 2"):
        simulated([dose, {"t": 5}, {"t": 0}, dose | {"EVID": 4}])
    with pytest.raises(ValueError, match="negative"):
        simulated([dose, {"t": 1}], Dose(lag="k - 1"))
    with pytest.raises(ValueError, match="lag of the dose 'dose' is -1 in row 0"):
        simulated([dose, {"t": 1}], Dose(lag="t - 1"))
    with pytest.raises(ValueError, match="may use only parameters"):
        one_compartment(Dose(fraction="c"))
    with pytest.raises(ValueError, match="To learn it"):
        Dose(lag=LogNormal(1, 1))
    with pytest.raises(ValueError, match="Use ODERegressor"):
        PhysicsInformedGPRegressor(one_compartment().operator).fit(times(0, 1), [1, 2])
    saturating = ODERegressor(
        ode("diff(A, t) = dose - A / (1 + A)", "", "A = 0", signals={"dose": Dose()})
    )
    with pytest.raises(ValueError, match=r"never comes to rest.*more drug"):
        saturating.simulate(pd.DataFrame([dose | {"II": 8, "SS": 1}]))
    with pytest.raises(ValueError, match="SS is 2 in row 0"):
        saturating.simulate(pd.DataFrame([dose | {"II": 80, "SS": 2}]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.assign(TINF=table.AMT / 50), "'TINF' is not read"),
        (lambda table: table.assign(CMT=1 + table.index % 2), "readings have CMT = 1, 2"),
        (lambda table: table.assign(c=table.c + (table.index == 0)), "both a dose and a value"),
    ],
)
def test_records_that_may_be_misread_get_a_warning(fitted, change, message):
    table = change(fitted[1])
    with pytest.warns(UserWarning, match=message):
        one_compartment().log_likelihood(table, table.c, TRUE | {"noise.c": 1})


def test_a_duration_that_no_row_can_use_gets_a_warning():
    with pytest.warns(UserWarning, match="no column RATE"):
        simulated([{"t": 0, "AMT": 10}], Dose(duration=2))


def test_an_impulse_names_dose_when_it_meets_dosing_columns(fitted):
    operator = ode("diff(A, t) = AMT - k * A", "k", "A = 0", signals={"AMT": "impulse"})
    with pytest.warns(UserWarning, match=r"'ADDL'.*Dose\(\)"):
        ODERegressor(operator).simulate(fitted[1], {"k": 1})


def phenobarbital(dose):
    laws = ["diff(A, TIME) = AMT - CL * WT * DV", "DV = A / (V * WT)"]
    priors = {"CL": Pooled(LogNormal(0.005, 1)), "V": Pooled(LogNormal(1, 1))}
    signals, start = {"AMT": dose, "WT": "hold"}, ["A = 0 at TIME = 0"]
    operator = DifferentialOperator(laws, ["TIME"], priors, signals=signals, conditions=start)
    return ODERegressor(operator, group_column="ID")


def test_phenobarbital_as_it_is_fits_as_a_cleaned_copy_and_a_spreadsheets_do(reference):
    table = datasets.fetch_phenobarbital(DATA / "published", download_if_missing=False)
    cleaned = table[["ID", "TIME", "WT"]].assign(AMT=table.AMT.where(table.AMT > 0))
    saved = table.astype(object).where(table != 0, ".").assign(TIME=table.TIME, notes="")
    text = "\ufeff" + saved.to_csv(index=False, lineterminator="\r\n") + ",,,,,,,,\r\n" * 3
    saved = pd.read_csv(io.BytesIO(text.encode()))
    with no_warnings():
        expected = phenobarbital("impulse").fit(cleaned, table.DV.where(table.MDV == 0)).params_
        for each in (table, saved):
            assert phenobarbital(Dose()).fit(each, each.DV).params_ == pytest.approx(expected, 1e-3)


@pytest.mark.slow
def test_dosing_records_can_be_cross_validated_by_subject(reference):
    table = datasets.fetch_phenobarbital(DATA / "published", download_if_missing=False)
    with no_warnings():
        scores = cross_val_score(
            phenobarbital(Dose()), table, table.DV, groups=table.ID, cv=GroupKFold(2)
        )
    assert scores.min() > 0.3
