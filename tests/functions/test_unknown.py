"""`Unknown` as a user meets it."""

import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold

from benchmarks.cases import DATA
from benchmarks.function_cases import CASES, Case
from sklearn_pigp import (
    DifferentialOperator,
    Dose,
    ODERegressor,
    PhysicsInformedGPRegressor,
    SparsePIGPRegressor,
    Unknown,
    datasets,
    plotting,
)
from sklearn_pigp.kernels import RBF, Matern
from sklearn_pigp.priors import ByGroup, LogNormal, LogUniform, Pooled
from tests.support import no_warnings, noisy, ode, warnings_of

SPRING, FRICTION, GROWTH, TRANSMISSION, HEATING, PREDATION = CASES.values()


def assert_finds(model, case, name="f"):
    at = case.arguments()
    (mean, sd), truth = model.predict_function(name, at, True), case.truth(at)
    assert np.mean(abs(mean - truth) < 3 * sd) > 0.9
    assert np.median(sd) < np.ptp(truth) / 8


@pytest.fixture(scope="module")
def spring():
    return SPRING.model().fit(*SPRING.data(0))


@pytest.mark.parametrize("name", CASES)
def test_functions_of_time_and_of_states_are_found_with_no_warning(name):
    with no_warnings():
        model = CASES[name].model().fit(*CASES[name].data(0))
    assert_finds(model, CASES[name])


@pytest.mark.parametrize(
    ("force", "stretch", "span"),
    [(lambda x: 64 * np.sin(x), 1.6, 9), (lambda x: x**3 - x, 2.2, 30)],
)
def test_a_free_oscillator_is_found_though_its_force_is_far_above_its_damping(force, stretch, span):
    case = replace(
        SPRING,
        laws=["diff(x, t) = v", "diff(v, t) = -f(x) - c * v"],
        start={"x": stretch, "v": 0},
        truth=force,
        rates=lambda t, s, f: (s[1], -f(s[0]) - 0.1 * s[1]),
        times=np.linspace(0, span, 180),
    )
    assert_finds(case.model().set_params(operator__conditions=None).fit(*case.data(0)), case)


@pytest.mark.slow
def test_the_cells_grow_to_follow_many_wiggles_and_say_when_they_cannot():
    case = HEATING.with_truth("", lambda t: 0.05 + 0.05 * np.sin(t / 35))
    assert_finds(case.model().fit(*case.data(0)), case)
    jumpy = replace(HEATING.with_truth("", lambda t: 0.1 * (t > 1234)), noise=1e-4)
    jumpy = replace(jumpy, times=np.linspace(4, 3600, 900))
    assert any("192 cells" in text for text in warnings_of(jumpy.model().fit, *jumpy.data(0)))


def test_a_daily_cycle_with_six_readings_a_day_is_not_put_down_to_noise():
    case = replace(
        HEATING.with_truth("", lambda t: 10 + 5 * np.sin(2 * np.pi * t)),
        parameters={"tau": 0.5},
        rates=lambda t, s, f: f(t) - 2 * (s - 20),
        times=np.linspace(1 / 6, 20, 120),
        noise=0.1,
    )
    model = case.model().fit(*case.data(0))
    (mean, sd), truth = model.predict_function("f", case.times, True), case.truth(case.times)
    # There are more weights than readings, which must not take the noise for signal either.
    assert 0.05 < model.params_["noise.T"] < 0.2
    assert np.std(mean - truth) < np.std(truth) / 3
    assert np.mean(abs(mean - truth) < 1.645 * sd) > 0.8


def test_a_function_that_supplies_the_only_way_to_rest_is_found():
    X = pd.DataFrame({"t": [-np.inf, *np.arange(0, 4000, 40.0)]})
    X["P"] = [100, *np.repeat([400, 900, 200, 1300, 600], 20)]

    def oven(loss, **more):
        operator = ode([f"500 * diff(T, t) = P - {loss}"], "", "T = 400", signals=["P"], **more)
        return ODERegressor(operator, steady=True)

    y = noisy(oven("(T - 293 + 3e-9 * T^4)").simulate(X, output="T"), 1.0)
    model = oven("loss(T)", functions={"loss": Unknown()}).fit(X, y)
    at = np.array([400, 500, 600])
    assert model.predict_function("loss", at) == pytest.approx(at - 293 + 3e-9 * at**4, rel=0.05)


@pytest.mark.slow
def test_a_fit_on_the_brink_of_impossible_readings_warns_and_does_not_crash():
    t = np.linspace(0.5, 24, 48)
    truth = ODERegressor(ode(["diff(C, t) = -2 * C / (3 + C)"], "", "C = 10")).simulate(
        t, output="C"
    )
    operator = ode(["diff(C, t) = -f(C)"], "", "C = 10", functions={"f": Unknown(LogNormal(1, 1))})
    model, y = ODERegressor(operator, likelihood="lognormal"), truth * np.exp(noisy(0 * t, 0.05))
    assert any("c * f(c)" in text for text in warnings_of(model.fit, t, y))


def test_groups_with_their_own_dates_are_told_that_they_do_not_share_a_calendar():
    case, start = HEATING.with_truth("", lambda t: 0.05), pd.Timestamp("2020-01-01")
    X = pd.concat(pd.concat(case.data(group), axis=1)[::9].assign(id=group) for group in (0, 1))
    X["t"] = start + pd.to_timedelta(X.t + 9e4 * X.id, "s")
    model = case.model(group_column="id").set_params(operator__conditions=None)
    with pytest.warns(UserWarning, match="each group counts from its own first row"):
        model.fit(X, X["T"])
    with pytest.raises(ValueError, match="a date is ambiguous"):
        model.predict_function("f", X.t[:1])


def test_the_weights_are_nowhere_to_be_seen(spring):
    assert list(spring.params_) == ["c", "f.level", "f.amplitude", "f.length_scale", "noise.x"]
    model = SPRING.model(inference="laplace", n_draws=20, random_state=0).fit(*SPRING.data(0))
    posterior, learned = model.posterior_, ["c", "f.amplitude", "f.length_scale", "noise.x"]
    assert list(spring.summary().index) == list(model.summary().index) == learned
    assert list(posterior.summary().index) == list(posterior.to_frame()) == learned
    assert set(posterior.to_arviz(log_likelihood=False).posterior.data_vars) == set(learned)
    assert list(posterior) == list(model.params_)
    with pytest.raises(ValueError, match="no parameter 'cc'") as error:
        spring.simulate([1], {"cc": 1})
    assert "weight" not in f"{posterior!r} {model.diagnose()} {error.value}"
    assert_finds(posterior, SPRING)


def test_a_stored_model_and_the_fitted_operator_predict_alike(spring):
    loaded, at = pickle.loads(pickle.dumps(spring)), np.linspace(-3, 3, 12).reshape(3, 4)
    np.testing.assert_allclose(
        loaded.predict_function("f", at, True), spring.predict_function("f", at, True)
    )
    np.testing.assert_allclose(loaded.predict([5, 20], True), spring.predict([5, 20], True))
    tabulated = ODERegressor(spring.operator_).simulate([5, 20], output="x")
    assert tabulated == pytest.approx(spring.predict([5, 20]), abs=1e-3)
    assert clone(spring).operator == spring.operator
    assert "f" in spring.operator._repr_latex_()


def test_a_prediction_beyond_the_data_warns_and_widens():
    model = TRANSMISSION.model().fit(*TRANSMISSION.data(0))
    with no_warnings():
        model.predict([10, 80], True)
    with pytest.warns(
        UserWarning, match="argument of 'f' to 110, but the data reached only from 0 to 80"
    ):
        mean, sd = model.predict([80, 110], True)
    assert sd[1] / mean[1] > 10 * sd[0] / mean[0]
    assert (model.predict_function("f", np.linspace(-500, 500, 99)) > 0).all()


def test_a_what_if_that_takes_a_state_beyond_the_data_warns(spring):
    with pytest.warns(UserWarning, match="the data reached only"):
        spring.simulate([40], {"c": 0.01})


def test_a_given_domain_is_kept_and_one_too_narrow_is_reported():
    model = GROWTH.model().set_params(operator__functions__f__domain=(0, 200))
    with pytest.warns(UserWarning, match="outside its domain, which runs from 0 to 200"):
        model.fit(*GROWTH.data(0))


@pytest.mark.parametrize(
    ("case", "name"),
    [
        (replace(SPRING, laws=[SPRING.laws[0], SPRING.laws[1] + " - k * x"]), "k"),
        (TRANSMISSION, "gamma"),
    ],
)
def test_a_function_that_can_stand_in_for_a_parameter_is_reported(case, name):
    model = replace(case, parameters=case.parameters | {name: LogUniform(0.05, 5)}).model()
    with pytest.warns(UserWarning, match=f"'f' can stand in for '{name}':"):
        model.fit(*case.data(0))
    assert [f.parameters for f in model.diagnose().findings if f.kind == "confounded"] == [(name,)]


@pytest.mark.parametrize(
    "settings",
    [
        *(
            {"likelihood": each}
            for each in ("normal", "lognormal", "combined", "student", "negative-binomial")
        ),
        {"inference": "mle"},
        {"likelihood": "lognormal", "discrepancy": Matern()},
    ],
    ids=str,
)
def test_every_likelihood_and_a_discrepancy_work_with_it(settings):
    case = replace(GROWTH, noise=None, settings={"likelihood": "poisson"})
    assert_finds(case.model(**settings).fit(*case.data(0)), case)


def test_two_functions_of_a_signal_and_of_a_dosed_state_are_told_apart():
    t, rng = np.arange(0.5, 120, 0.5), np.random.default_rng(0)
    X = pd.DataFrame({"t": [0, *t], "AMT": [10] + [0] * len(t), "II": 12, "ADDL": 9})
    X["T"] = np.repeat(rng.uniform(20, 40, 24), 10)
    settings = {"signals": {"iv": Dose(), "T": "hold"}}

    def model(rate, reading, **more):
        laws = [f"diff(A, t) = iv - {rate} * A", f"y = {reading}"]
        return ODERegressor(ode(laws, "", "A = 0", **settings, **more))

    X.loc[1:, ["II", "ADDL"]] = 0
    y = model("0.1 * 2^((T - 30) / 10)", "A / (1 + A / 20)").simulate(X)
    functions = {"k": Unknown(LogNormal(0.2, 1)), "sensor": Unknown()}
    fitted = model("k(T)", "sensor(A)", functions=functions).fit(
        X, pd.Series(noisy(y.y, 0.03), name="y")
    )
    assert fitted.predict_function("k", [25, 35]) == pytest.approx([0.0707, 0.1414], rel=0.05)
    assert fitted.predict_function("sensor", [5, 10]) == pytest.approx([4, 20 / 3], rel=0.05)
    assert len(plotting.FunctionDisplay.from_estimator(fitted).axes_) == 2
    plt.close("all")


def test_groups_share_a_function_and_pool_its_level():
    tables, factors = [], [0.8, 0.95, 1.05, 1.25]
    for group, factor in enumerate(factors):
        case = Case(
            ["diff(c, t) = -f(c) * c"],
            {},
            {"c": 20},
            Pooled(LogNormal(0.3, 1)),
            "c",
            "",
            lambda c, factor=factor: factor * 3 / (4 + c),
            lambda t, s, f: -f(s) * s,
            lambda s: {"c": s[0]},
            np.linspace(0.5, 12, 16),
            0.1,
        )
        tables.append(pd.concat(case.data(group), axis=1).assign(id=group))
    data = pd.concat(tables)
    model = pickle.loads(pickle.dumps(case.model(group_column="id").fit(data, data.c)))
    levels = model.group_params_["f.level"]
    assert list(levels / levels.mean()) == pytest.approx(factors / np.mean(factors), rel=0.02)
    mean, sd = model.predict_function("f", [2, 8, 16], True)
    assert mean == pytest.approx([0.5, 0.25, 0.15], rel=0.1)
    # The typical level is known only as well as the mean of four groups is.
    assert sd / mean == pytest.approx([model.params_["f.level.spread"] / 2] * 3, rel=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["laplace", "nuts"])
def test_draws_of_a_function_that_groups_share_agree_with_its_estimate(inference):
    case = replace(
        GROWTH, parameters={"h": Pooled(LogNormal(0.1, 1), 0.1)}, times=GROWTH.times[::5]
    )
    data = pd.concat(pd.concat(case.data(group), axis=1).assign(id=group) for group in range(3))
    few = {"inference": inference, "n_draws": 60, "n_chains": 4, "n_warmup": 100, "random_state": 0}
    point, drawn = (case.model(group_column="id", **more) for more in ({}, few))
    for model in (point, drawn):
        warnings_of(model.fit, data, data.N)
    (mean, sd), (their_mean, their_sd) = (
        m.predict_function("f", [100, 400], True) for m in (point, drawn)
    )
    assert (abs(their_mean - mean) < 0.5 * sd).all()
    assert their_sd == pytest.approx(sd, rel=0.3)


def test_a_grid_search_reaches_the_default_kernel_and_prefers_the_one_that_can_bend():
    grid = {"operator__functions__f__kernel__length_scale": [300.0, 1e6]}
    model = HEATING.model().set_params(operator__functions__f__kernel__amplitude=0.03)
    search = GridSearchCV(model, grid, cv=KFold(2, shuffle=True, random_state=0), refit=False)
    warnings_of(search.fit, *HEATING.data(0))
    assert list(search.best_params_.values()) == [300.0]


def test_a_function_of_a_datetime_takes_datetimes():
    X, y = HEATING.data(0)
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(X.t, "s")
    model = HEATING.model().set_params(operator__conditions=None).fit(pd.DataFrame({"t": dates}), y)
    assert model.predict_function("f", dates[20:150]) == pytest.approx(
        HEATING.truth(X.t[20:150]), abs=0.005
    )


def test_the_display_draws_the_band_and_shades_what_the_data_do_not_reach(spring):
    display = plotting.FunctionDisplay.from_estimator(spring, "f", at=np.linspace(-4, 4, 9))
    curve, (mean, sd) = (
        display.curves["f"],
        spring.predict_function("f", np.linspace(-4, 4, 9), True),
    )
    np.testing.assert_allclose(
        [curve.lower, curve.upper], [mean - 1.645 * sd, mean + 1.645 * sd], atol=0.01
    )
    assert curve.reached == pytest.approx(SPRING.arguments()[[0, -1]], abs=0.05)
    assert len(display.axes_[0].patches) == 2
    assert display.axes_[0].get_ylabel() == "f(x)"
    plt.close("all")


def law(text="diff(u, t) = -f(u)", **settings):
    return DifferentialOperator(text, ["t"], **{"functions": {"f": Unknown()}} | settings)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: law(functions=None), "Unknown function 'f'.*an Unknown"),
        (lambda: law("diff(u, t) = -u"), "function 'f' appears in no equation"),
        (lambda: law("diff(u, t) = f(u, t)"), "one argument"),
        (lambda: law("diff(u, t) = f * u"), "'f'.*is a function. Call it"),
        (lambda: law(functions={"f": Unknown}), r"Unknown\(\)"),
        (lambda: law("diff(u, t) = sin(u)", functions={"sin": Unknown()}), "already has.*Unknown"),
        (lambda: law("diff(u, t) = diff(f(t), t, 3)"), "more than twice"),
        (lambda: law(["diff(u, t) = -u", "y = f(integral(u, t, 0, 1))"]), "between limits"),
        (lambda: law(["diff(u, t) = -u", "y = integral(u, t, 0, f(t))"]), "must have limits"),
        (lambda: law("diff(u, t) = d", signals={"d": Dose(lag="f(1)")}), "may use only"),
        *(
            (lambda d=d: Unknown(domain=d), "low < high")
            for d in ((1, 1), (2, 1), (0, np.inf), 3, "ab", (0, np.nan))
        ),
        (lambda: Unknown([1, 2]), "level of an Unknown"),
        (lambda: Unknown(kernel="RBF"), "kernel"),
        (
            lambda: PhysicsInformedGPRegressor(law()).fit([[1], [2]], [1, 2]),
            "Unknown.*ODERegressor",
        ),
        (lambda: SparsePIGPRegressor(law()).fit([[1], [2]], [1, 2]), "Unknown.*ODERegressor"),
        (lambda: ODERegressor(law(), initial={"u": 1}).simulate([1]), "Fit first, or put a Table"),
        (
            lambda: ODERegressor(law(functions={"f": Unknown(0, RBF(ByGroup()))})).fit(
                [[1], [2]], [1, 2]
            ),
            "cannot differ by group",
        ),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_predict_function_refuses_other_names_and_values(spring):
    with pytest.raises(ValueError, match="no unknown function 'g'; there is 'f'"):
        spring.predict_function("g", [1])
    with pytest.raises(ValueError, match="argument of 'f'"):
        spring.predict_function("f", [1, np.nan])
    with pytest.raises(ValueError, match="has no unknown function"):
        plotting.FunctionDisplay.from_estimator(HEATING.model(True).fit(*HEATING.data(0)))


def test_the_reproduction_number_of_1918_crosses_one_at_the_peak(reference):
    days = datasets.fetch_baltimore_flu(DATA / "published")
    laws = [
        "new = R(t) * I / 2.6",
        "diff(I, t) = new - I / 2.6",
        "cases = integral(new, t, t - 1, t)",
    ]
    operator = ode(laws, "seed", "I = seed", functions={"R": Unknown(LogNormal(1, 0.5))})
    with no_warnings():
        model = ODERegressor(operator, likelihood="negative-binomial").fit(days, days.cases)
    peak = days.t[days.cases.rolling(15, center=True).mean().idxmax()]
    mean, sd = model.predict_function("R", [peak - 10, peak + 10], True)
    assert mean[0] - 2 * sd[0] > 1 > mean[1] + 2 * sd[1]


@pytest.mark.slow
def test_a_real_pendulums_force_is_within_a_hundredth_of_the_sine(reference):
    data = datasets.fetch_pendulum(DATA / "published")
    swings = data[data.piece == 0][::50]
    operator = ode(
        ["diff(theta, t, 2) = f(theta) - c * diff(theta, t)"], "c", functions={"f": Unknown()}
    )
    model, at = ODERegressor(operator).fit(swings, swings.theta), np.linspace(1.55, 4.75, 50)
    assert model.predict_function("f", at) == pytest.approx(64.05 * np.sin(at), abs=0.64)
