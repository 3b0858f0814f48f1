import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from benchmarks import ode_cases
from sklearn_pigp import DifferentialOperator, ODERegressor, PhysicsInformedGPRegressor, plotting
from sklearn_pigp.kernels import RBF, Matern
from sklearn_pigp.priors import LogNormal, LogUniform, Normal, Uniform
from tests.support import no_warnings, noisy, warnings_of

T = np.linspace(0, 12, 40)


def logistic(t, r=0.8, K=50.0, start=2.0):
    return K / (1 + (K / start - 1) * np.exp(-r * t))


Y = noisy(logistic(T), 1.0)


def growth(prior=None, **options):
    parameters = {"r": prior or LogUniform(0.05, 5), "K": prior or LogUniform(10, 1000)}
    return DifferentialOperator("diff(u, t) = r * u * (1 - u / K)", ["t"], parameters, **options)


def heater():
    """The operator, and a table in which tau = 15 and K = 2."""
    t = np.arange(0, 200, 4.0)
    rise = sum(s * 2 * (1 - np.exp(-np.maximum(t - at, 0) / 15)) for s, at in [(1, 20), (-1, 100)])
    table = pd.DataFrame({"t": t, "q": 1.0 * ((t >= 20) & (t < 100)), "T": noisy(rise, 0.02)})
    parameters = {"tau": LogUniform(1, 100), "K": LogUniform(0.2, 20)}
    return DifferentialOperator(
        "q = (tau * diff(T, t) + T) / K", ["t"], parameters, signals=["q"]
    ), table


@pytest.fixture(scope="module")
def grown():
    return ODERegressor(growth(), inference="mle").fit(T, Y)


@pytest.fixture(scope="module")
def heated():
    operator, table = heater()
    with no_warnings():
        return ODERegressor(operator).fit(table[["t", "q"]], table["T"])


def test_mle_and_its_uncertainty_are_those_of_curve_fit(grown):
    best, covariance = curve_fit(logistic, T, Y, [1, 40, 1])
    assert [grown.params_[n] for n in ("r", "K", "initial.u")] == pytest.approx(best, rel=1e-4)
    new = np.array([1.0, 4.0, 20.0])
    slopes = np.array(
        [(logistic(new, *(best + step)) - logistic(new, *best)) / 1e-6 for step in 1e-6 * np.eye(3)]
    )
    # curve_fit divides by n − 3, and the likelihood's maximum by n.
    expected = slopes.T @ covariance @ slopes * 37 / 40
    np.testing.assert_allclose(
        grown.predict(new, return_cov=True)[1], expected, rtol=0.02, atol=1e-3
    )
    np.testing.assert_allclose(
        grown.sample_y(new, 5000).std(axis=1), np.sqrt(expected.diagonal()), rtol=0.05
    )


@pytest.mark.parametrize(
    "prior", [Uniform(0, 1e6), Normal(0, 1e4), LogUniform(1e-9, 1e9)], ids=repr
)
@pytest.mark.parametrize("unit", [1, 86_400])
def test_priors_of_any_width_and_time_in_any_unit_give_the_same_answer(grown, prior, unit):
    with no_warnings():
        found = ODERegressor(growth(prior)).fit(T * unit, Y).params_
    assert [found["r"] * unit, found["K"]] == pytest.approx(
        [grown.params_[n] for n in "rK"], rel=0.005
    )


@pytest.mark.parametrize("name", ode_cases.CLASSICS)
def test_search_does_at_least_as_well_as_the_truth(name):
    classic = ode_cases.CLASSICS[name]
    model, X, y = classic.problem(0)
    warnings_of(model.fit, X, y)
    truth = classic.truth | {f"initial.{s}": classic.start[s] for s in classic.open_states}
    errors = y.dropna() - classic.solve(classic.truth, list(classic.start.values()))
    truth |= {f"noise.{output}": np.sqrt(np.mean(e**2)) for output, e in errors.items()}
    assert model.log_marginal_likelihood() > model.log_marginal_likelihood(truth) - 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ode_cases.POSTERIORS)
def test_posterior_matches_the_long_independent_run(reference_ode, name):
    model, X, y = ode_cases.POSTERIORS[name]()
    summary = model.fit(X, y).sample_posterior(random_state=0).summary()
    for parameter, (mean, sd) in reference_ode[name]["posterior"].items():
        assert abs(summary["mean"][parameter] - mean) < (0.15 if name == "lynx_hare" else 0.2) * sd
        assert summary["sd"][parameter] == pytest.approx(
            sd, rel=0.15 if name == "lynx_hare" else 0.25
        )


def test_a_real_pendulum_in_large_swings(reference_ode):
    model, X, y = ode_cases.pendulum()
    with no_warnings():
        model.fit(X[X.piece == 0], y[X.piece == 0])
    expected = reference_ode["pendulum"]["least_squares_on_all_four_pieces"]["w2"]
    assert model.params_["w2"] == pytest.approx(expected, rel=0.01)


def test_both_sides_of_a_flip_flop_are_reported():
    laws = ["diff(gut, t) = -ka * gut", "diff(blood, t) = ka * gut - ke * blood"]
    rates = dict.fromkeys(["ka", "ke"], LogUniform(0.05, 5))
    model = ODERegressor(
        DifferentialOperator(laws, ["t"], rates), initial={"gut": LogNormal(2, 2), "blood": 0}
    )
    with pytest.warns(UserWarning, match="another mode"):
        model.fit(T, pd.Series(noisy((np.exp(-0.3 * T) - np.exp(-T)) / 0.7, 0.01), name="blood"))


def test_noise_free_readings_give_the_exact_parameters_quietly():
    with no_warnings():
        found = ODERegressor(growth()).fit(T, logistic(T)).params_
    assert [found["r"], found["K"]] == pytest.approx([0.8, 50], rel=1e-4)


def test_the_start_is_the_condition_or_the_domain_or_the_first_row():
    late, y = T[5:], logistic(T[5:])
    assert ODERegressor(growth()).fit(late, y).params_["initial.u"] == pytest.approx(y[0], rel=1e-3)
    model = ODERegressor(growth(domain={"t": (0, 1)})).fit(late, y)
    assert model.params_["initial.u"] == pytest.approx(2, rel=1e-3)
    assert model.predict([100.0]) == pytest.approx(50, rel=1e-3)
    with pytest.raises(ValueError, match="starts at t = 0, so it has no value at -1"):
        model.predict([-1.0])
    assert "initial.u" not in ODERegressor(growth(conditions="u = 2 at t = 0")).fit(late, y).params_


def test_a_cut_off_posterior_is_reported():
    """u′ = k u² blows up at 1 / k, and the readings are too noisy to rule that out."""
    operator = DifferentialOperator(
        ["diff(u, t) = k * u^2", "diff(v, t) = -k * v"], ["t"], {"k": Uniform(0.01, 1)}
    )
    t = np.linspace(0, 2, 10)
    model = ODERegressor(operator, initial={"u": 1, "v": 1}, noise=0.1)
    warnings_of(model.fit, t, pd.Series(noisy(np.exp(-0.48 * t), 0.05), name="v"))
    assert "cuts off part of the posterior" in str(model.diagnose()).replace("\n ", "")


def test_a_stepped_signal_gives_the_time_constant_that_a_gp_warns_about(heated):
    assert [heated.params_["tau"], heated.params_["K"]] == pytest.approx([15, 2], rel=0.02)
    operator, table = heater()
    gp = PhysicsInformedGPRegressor(
        operator.set_params(signals=None), Matern(nu=1.5), given=["q"], noise={"q": 0}
    )
    with pytest.warns(UserWarning, match="'q' jumps.*ODERegressor"):
        gp.fit(table[["t"]], table[["T", "q"]])


def test_signals_may_be_sparse_shuffled_or_in_an_array(heated):
    operator, table = heater()
    changes = pd.DataFrame({"t": [20.0, 100.0, 0.0], "q": [1.0, 0.0, 0.0]})
    sparse = pd.concat([table.drop(columns="q"), changes]).sample(frac=1, random_state=0)
    with no_warnings():
        for X, y in ((sparse, sparse["T"]), (table[["t", "q"]].to_numpy(), table["T"])):
            assert ODERegressor(operator).fit(X, y).params_ == pytest.approx(
                heated.params_, rel=1e-4, abs=1e-6
            )


def test_new_values_replace_the_fitted_signal_over_their_own_span(heated):
    tau, K = heated.params_["tau"], heated.params_["K"]
    plan = pd.DataFrame({"t": [300.0, 330.0], "q": [3.0, np.nan]})
    with no_warnings():
        assert heated.predict(plan)[1] == pytest.approx(3 * K * (1 - np.exp(-30 / tau)), rel=1e-4)
        empty = pd.DataFrame({"t": [90.0], "q": [np.nan]})
        assert heated.predict(empty) == heated.predict(empty[["t"]]) == pytest.approx(2, rel=0.03)
    with pytest.warns(UserWarning, match="'q' is known only up to time 196"):
        heated.predict([400.0])
    assert list(heated.simulate(plan, {"K": 2 * K})) == ["T"]
    assert heated.simulate(plan, {"K": 2 * K}, output="T")[1] == pytest.approx(
        2 * heated.predict(plan)[1], rel=1e-4
    )


def test_doses_that_look_copied_or_were_split_off_get_warnings():
    operator = DifferentialOperator(
        "diff(c, t) = dose - k * c", ["t"], {"k": LogUniform(0.1, 10)}, signals={"dose": "impulse"}
    )
    model, X = ODERegressor(operator, initial={"c": 0}), pd.DataFrame({"t": T, "dose": 5.0})
    y = noisy(5 * np.exp(-T) * (T > 0), 0.05)
    assert any("one value repeated" in text for text in warnings_of(model.fit, X, y))
    with no_warnings():
        model.fit(X.assign(dose=5.0 * (T == 0)), y).score(X.assign(dose=5.0 * (T == 0)), y)
    with pytest.warns(UserWarning, match="impulse of 'dose' at time 4.*TimeSeriesSplit"):
        model.score(pd.DataFrame({"t": [4.0, 5.0], "dose": [5.0, 0.0]}), [0.1, 2.0])


def test_it_works_in_searches_pipelines_and_pickles(grown):
    grid = {"likelihood__u": ["normal", "student"], "initial__u": [None, 20.0]}
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(ODERegressor(growth(domain={"t": (0, 12)})), grid, cv=folds)
    warnings_of(search.fit, T[:, None], Y)
    assert search.best_params_["initial__u"] is None
    pipeline = make_pipeline(FunctionTransformer(lambda ms: ms / 1000), clone(grown))
    np.testing.assert_allclose(
        pipeline.fit(1000 * T[:, None], Y).predict(np.array([[2000]])), grown.predict([2])
    )
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(grown)).predict(T, True), grown.predict(T, True)
    )
    assert clone(grown).set_params(n_jobs=2).fit(T, Y).params_ == grown.params_


def test_laplace_and_the_displays_serve_it(capsys):
    model = ODERegressor(growth(), discrepancy=RBF(2.0, 0.3), inference="laplace", verbose=1).fit(
        T, Y
    )
    assert "Optimising" in capsys.readouterr().err
    band = plotting.FitDisplay.from_estimator(model).bands["u"]
    assert np.mean((band.lower < logistic(band.x)) & (logistic(band.x) < band.upper)) > 0.8
    assert list(plotting.ComponentsDisplay.from_estimator(model).bands["u"]) == [
        "physics",
        "discrepancy",
    ]
    assert list(plotting.PosteriorDisplay.from_estimator(model).draws) == ["r", "K"]
    assert plotting.ResidualsDisplay.from_estimator(model).residuals["u"][1].std() == pytest.approx(
        1, abs=0.2
    )


@pytest.mark.parametrize(
    ("laws", "options", "settings", "message"),
    [
        ("diff(u, t)^2 = u", {}, {}, "not linear in it"),
        ("f = diff(u, t) + u", {}, {}, "one law for each field.*PhysicsInformedGPRegressor"),
        (["diff(u, t) = v", "u + v = 1"], {"fields": ["u", "v"]}, {}, "algebraic"),
        (
            ["diff(u, t) = diff(v, t)", "2 * diff(u, t) = 2 * diff(v, t) + u"],
            {},
            {},
            "cannot be solved",
        ),
        (
            "diff(u, t, 2) = -u",
            {"conditions": ["u = 0 at t = 0", "u = 1 at t = 1"]},
            {},
            "different times",
        ),
        (
            "diff(u, t) = -u",
            {"conditions": ["u = 0 at t = 0", "u = 1 at t = 0"]},
            {},
            "contradicts",
        ),
        ("diff(u, t) = -u", {"conditions": ["u = 0 at t = 1"]}, {}, "starts at t = 1"),
        (
            "diff(u, t) = -u",
            {"conditions": ["u = 0 at t = 0"]},
            {"initial": {"u": 1}},
            "already fix",
        ),
        ("diff(u, t, 2) = -u", {}, {"initial": {"u_t": 1}}, "Did you mean 'u.t'"),
        ("diff(u, t) = q", {"signals": ["q"]}, {}, "no column 'q'"),
        ("diff(u, t) = twice", {"signals": ["twice"]}, {}, "both 1 and 2 at time 0"),
        ("diff(u, t) = blank", {"signals": ["blank"]}, {}, "'blank' has no value"),
        ("diff(u, t) = twice^2", {"signals": {"twice": "impulse"}}, {}, "enter the laws linearly"),
        ("diff(u, t) = u^2", {}, {"initial": {"u": Uniform(5, 9)}}, "No start.*blows up"),
        (
            "diff(u, t) = 1",
            {},
            {"initial": {"u": 0}, "likelihood": "lognormal"},
            "'u' is 0 in row 0",
        ),
        ("diff(u, t) = -u", {}, {"rtol": 0}, "rtol must lie"),
        ([f"diff(u{i}, t, 4) = 1" for i in range(251)], {}, {}, "1004 states.*limits are 1000"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_bad_problems_get_an_error_that_names_the_cause(laws, options, settings, message):
    X = pd.DataFrame({"t": [0, 0, 1, 2], "twice": [1, 2, 1, 1], "blank": np.nan})
    with pytest.raises(ValueError, match=message):
        ODERegressor(DifferentialOperator(laws, ["t"], **options), **settings).fit(X, [1, 2, 3, 4])


def test_a_pde_is_sent_to_the_gp_estimator():
    operator = DifferentialOperator("diff(u, t) = diff(u, x, 2)", ["t", "x"])
    with pytest.raises(ValueError, match=r"one input.*PhysicsInformedGPRegressor"):
        ODERegressor(operator).fit([[0, 1]], [1])


def test_simulate_before_fit_names_what_it_lacks():
    with pytest.raises(ValueError, match=r"needs a value for 'K', 'initial\.u'"):
        ODERegressor(growth()).simulate(T, {"r": 1})
