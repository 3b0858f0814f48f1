import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from sklearn_pigp import Dose, ODERegressor, PhysicsInformedGPRegressor
from sklearn_pigp.kernels import RBF, Matern
from tests.generators import generated, pick
from tests.support import no_warnings, noisy, ode, posed, times

T = np.linspace(0.5, 8, 12)
DISTRIBUTIONS = {
    "normal": lambda mu, s, r: stats.norm(mu, s),
    "lognormal": lambda mu, s, r: stats.lognorm(s, scale=mu),
    "combined": lambda mu, s, r: stats.norm(mu, np.hypot(s, r * mu)),
    "student": lambda mu, s, r: stats.t(4, mu, s),
    "poisson": lambda mu, s, r: stats.poisson(mu),
    "negative-binomial": lambda mu, s, r: stats.nbinom(s**-2, 1 / (1 + mu * s**2)),
}


def decay(*outputs, names="", **settings):
    return ODERegressor(
        ode(["diff(u, t) = -k * u", *outputs], f"k u0 {names}", "u = u0"), **settings
    )


def assert_gradient(model, X, y, values, oracle):
    """The gradient that a fit climbs, against differences of `oracle(values)`."""
    problem = posed(model, X, y)
    gradient = problem.log_likelihood(problem.space.theta_of(values))[1][0]
    for name, value in values.items():
        up, down = (oracle(values | {name: value * f}) for f in (1 + 1e-5, 1 - 1e-5))
        found = value * gradient[problem.space.names.index(name)]
        assert found == pytest.approx((up - down) / 2e-5, rel=1e-4, abs=1e-4), name


@pytest.mark.parametrize("family", DISTRIBUTIONS)
@generated(3, times=0.2)
def test_censored_readings_and_a_formula_for_the_noise_match_scipy(rng, family):
    is_count = family in ("poisson", "negative-binomial")
    has_formula = rng.random() < 0.5 and family != "poisson"
    values = {"k": rng.uniform(0.1, 0.5), "u0": rng.uniform(10, 40)}
    values |= (
        {"a": 0.3, "b": 0.01} if has_formula else {} if family == "poisson" else {"noise.u": 0.4}
    )
    values |= {"noise.u.relative": 0.1} if family == "combined" else {}

    def distribution(v):
        mu = v["u0"] * np.exp(-v["k"] * T)
        scatter = v["a"] + v["b"] * mu if has_formula else v.get("noise.u")
        return DISTRIBUTIONS[family](mu, scatter, v.get("noise.u.relative"))

    y, marks = (
        np.abs(distribution(values).rvs(random_state=rng)) + is_count,
        rng.integers(-1, 2, len(T)),
    )

    def oracle(v):
        each = distribution(v)
        ordinary = each.logpmf(y) if is_count else each.logpdf(y)
        return np.choose(
            marks, [ordinary, each.logcdf(y - is_count), each.logsf(y)], mode="wrap"
        ).sum()

    formula = {"noise": {"u": "s"}, "names": "a b"} if has_formula else {}
    model = decay(*["s = a + b * u"] * has_formula, likelihood=family, rtol=1e-10, **formula)
    X, typed = (
        times(T),
        pd.Series([f"{' <>'[m]}{v!r}" for m, v in zip(marks, y.tolist(), strict=True)], name="u"),
    )
    if rng.random() < 0.5:
        X, typed = X.assign(flag=marks), y
        model.set_params(censor_column="flag")
    assert model.log_likelihood(X, typed, values) == pytest.approx(oracle(values), abs=1e-6)
    assert_gradient(model, X, typed, values, oracle)


@generated(6, times=0.1)
def test_censoring_under_a_discrepancy_is_close_to_the_joint_gaussian_tail(rng):
    kernel, shape = pick(
        rng, (RBF(), lambda r: np.exp(-(r**2) / 2)), (Matern(nu=0.5), lambda r: np.exp(-r))
    )
    values = {"k": 0.3, "u0": 5.0, "a": rng.uniform(0.1, 0.4), "discrepancy.u.amplitude": 0.4}
    values["discrepancy.u.length_scale"] = rng.uniform(0.5, 3)
    mu, count = 5 * np.exp(-0.3 * T), pick(rng, 1, 3, 5)
    covariance = 0.16 * shape(np.abs(T - T[:, None]) / values["discrepancy.u.length_scale"])
    covariance += np.diag((values["a"] * (1 + mu / 9)) ** 2)
    y, marks = rng.multivariate_normal(mu, covariance), np.zeros(len(T))
    marks[rng.choice(len(T), count, replace=False)] = rng.choice([-1, 1], count)
    seen, hidden = marks == 0, marks != 0
    weights = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, hidden]).T
    gaps = marks[hidden] * (y[hidden] - mu[hidden] - weights @ (y - mu)[seen])
    rest = (covariance[hidden][:, hidden] - weights @ covariance[seen][:, hidden]) * np.outer(
        *[marks[hidden]] * 2
    )
    expected = stats.multivariate_normal(mu[seen], covariance[seen][:, seen]).logpdf(y[seen])
    expected += np.log(stats.multivariate_normal(cov=rest, seed=0).cdf(gaps))

    model = decay(
        "s = a * (1 + u / 9)",
        names="a",
        noise={"u": "s"},
        discrepancy=kernel,
        censor_column="flag",
        rtol=1e-10,
    )
    X = times(T).assign(flag=marks)
    found = model.log_likelihood(X, y, values)
    assert found == pytest.approx(expected, abs=1e-6 if count == 1 else 0.03)
    assert_gradient(model, X, y, values, lambda v: model.log_likelihood(X, y, v))


def test_a_fit_with_limits_is_the_tobit_estimate_however_they_are_given():
    t = np.linspace(0, 12, 40)
    y = np.maximum(noisy(10 * np.exp(-0.4 * t), 0.3), 1.0)
    is_low = y == 1

    def misfit(x):
        each = stats.norm(x[0] * np.exp(-x[1] * t), x[2])
        return -np.where(is_low, each.logcdf(y), each.logpdf(y)).sum()

    expected = optimize.minimize(misfit, [10, 0.4, 0.3], method="Nelder-Mead", tol=1e-9).x
    text = [f"< {v}" if low else v for v, low in zip(y, is_low, strict=True)]
    for column, X, typed in [
        (None, times(t), text),
        (0, np.c_[is_low, t], y),
        ("blq", times(t).assign(blq=is_low), y),
    ]:
        with no_warnings():
            model = decay(inference="mle", censor_column=column).fit(X, typed)
            assert not model.diagnose().findings and model.score(X, typed) > 0.95
        assert [model.params_[n] for n in ("u0", "k", "noise.u")] == pytest.approx(expected, 1e-3)
        assert model.predict(t[:2, None]) == pytest.approx(model.predict(X)[:2])


def test_at_most_and_below_differ_for_counts():
    model, values = decay(likelihood="poisson"), {"k": 1e-3, "u0": 4}
    for text, expected in {"<3": 2, "<=3": 3, "≤ 3": 3, "<2.5": 2}.items():
        assert model.log_likelihood(times(0), [text], values) == pytest.approx(
            stats.poisson(4).logcdf(expected)
        )
    assert model.log_likelihood(times(0), [">=3"], values) == pytest.approx(
        stats.poisson(4).logsf(2)
    )
    assert model.log_likelihood(times(0), [">900"], values) == pytest.approx(
        stats.poisson(4).logpmf(901), 1e-4
    )


def test_cens_marks_dosing_records_and_a_curve_at_zero_is_below_any_limit():
    operator = ode("diff(A, t) = dose - A", "", "A = 0", signals={"dose": Dose()})
    X = pd.DataFrame({"t": [0, 0, 1], "AMT": [0, 5, 0], "CENS": [1, ".", 1]})
    found = ODERegressor(operator, likelihood="lognormal", noise=0.5).log_likelihood(X, [0.1, 0, 2])
    assert found == pytest.approx(stats.lognorm(0.5, scale=5 / np.e).logcdf(2), abs=1e-5)


@pytest.mark.parametrize(
    ("flags", "y", "message"),
    [
        ([0, -1], [3, "<1"], "row 1, which contradicts the text"),
        ([0, 0], [3, "<1"], "row 1, which contradicts the text"),
        ([0, 2], [3, 1], "is 2 in row 1"),
        ([0, 1], [3, np.nan], "marks row 1, which has no value"),
        ([0, 1], [3, "<LOQ"], "holds '<LOQ'"),
    ],
)
def test_bad_marks_are_refused_by_their_row(flags, y, message):
    with pytest.raises(ValueError, match=message):
        decay(censor_column="flag").fit(times(1, 2).assign(flag=flags), y)


def test_other_faults_of_censoring_say_what_to_do():
    with pytest.raises(ValueError, match=r"'<1'.*no censored readings. Use ODERegressor"):
        PhysicsInformedGPRegressor().fit(times(1, 2), [3, "<1"])
    with pytest.raises(ValueError, match="reads below 0"):
        decay(likelihood="poisson").fit(times(1, 2), [3, "<0"])


def test_a_formula_for_the_noise_sets_the_width_of_new_readings():
    t = np.linspace(0, 8, 200)
    mu = 20 * np.exp(-0.4 * t)
    with no_warnings():
        model = decay("s = a + b * u", names="a b", noise={"u": "s"}).fit(
            times(t), noisy(mu, 0.1 + 0.1 * mu)
        )
    assert [model.params_[name] for name in "ab"] == pytest.approx([0.1, 0.1], rel=0.4)
    assert "noise.u" not in model.params_
    X = times(1, 7)
    plain, noisy_sd = (model.predict(X, True, include_noise=flag)[1] for flag in (False, True))
    np.testing.assert_allclose(np.sqrt(noisy_sd**2 - plain**2), model.predict(X, output="s"), 1e-3)
    np.testing.assert_allclose(
        model.sample_y(X, 4000, include_noise=True).std(axis=1), noisy_sd, 0.05
    )


def test_a_scatter_that_is_not_positive_is_an_error():
    model = decay("s = -a * u", names="a", noise={"u": "s"}, n_restarts_optimizer=1)
    with pytest.raises(ValueError, match=r"scatter of 'u', 's', is -.* in row 0.*must be positive"):
        model.fit(times(1, 2), [1, 2])
    with pytest.raises(ValueError, match="must be positive"):
        model.log_likelihood(times(1, 2), [1, 2], {"k": 1, "u0": 1, "a": 1})
    shrinking = decay("s = 0.5 - t / 20", noise={"u": "s"}).fit(
        times(T), noisy(9 * np.exp(-T / 3), 0.2)
    )
    with pytest.raises(ValueError, match=r"is -0.5 at time 20"):
        shrinking.predict(times(20), True, include_noise=True)


@pytest.mark.parametrize("text", ["BLQ", "<LOQ", "n.d.", "< LLOQ"])
def test_a_word_for_an_undetected_reading_is_refused_with_the_way_to_write_it(text):
    model = ODERegressor(ode(["diff(u, t) = -k * u"], "k", "u = 1"))
    with pytest.raises(ValueError, match=r"row 1.*as in '<0\.5'"):
        model.fit(times([1, 2]), pd.Series([0.5, text]))


def test_a_gp_refuses_a_formula_for_the_noise_and_names_the_estimator_that_takes_it():
    operator = ode(["diff(u, t) = -k * u", "scatter = k * u"], "k")
    with pytest.raises(ValueError, match=r"no formula for its noise.*ODERegressor"):
        PhysicsInformedGPRegressor(operator, noise={"u": "scatter"}).fit([[1], [2]], [2, 1])
