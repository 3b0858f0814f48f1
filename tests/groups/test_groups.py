import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, cross_val_score

from benchmarks import group_cases, ode_cases
from sklearn_pigp import (
    DifferentialOperator,
    KennedyOHaganRegressor,
    ODERegressor,
    PhysicsInformedGPRegressor,
    SparsePIGPRegressor,
    plotting,
)
from sklearn_pigp._groups import group_posterior
from sklearn_pigp._inference.optimize import climb
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import ByGroup, LogNormal, LogUniform, Normal, Pooled
from tests.support import (
    Dense,
    assert_gradient_matches_differences,
    fixed_model,
    no_warnings,
    noisy,
    sine_data,
    sine_operator,
    warnings_of,
)

COOLING = DifferentialOperator("diff(T, t) = -k * (T - 20)", ["t"], {"k": LogUniform(0.005, 1)})
both = pytest.mark.parametrize("method", [ODERegressor, PhysicsInformedGPRegressor])


def three_runs():
    t = np.tile(np.linspace(0, 8, 15), 3)
    X = pd.DataFrame({"t": t, "run": np.repeat(["hot", "warm", "cold"], 15)})
    return X, noisy(20 + np.repeat([60, 25, -15], 15) * np.exp(-0.4 * t), 0.3)


def ramps(sizes, seed=0):
    """u = slope × t with noise 1: a linear mixed model, for which Laplace's method is exact."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(len(sizes)), sizes)
    X = pd.DataFrame({"t": rng.uniform(0, 1, len(group)), "g": group})
    y = rng.normal(2, 0.7, len(sizes))[group] * X.t + rng.normal(size=len(group))
    operator = DifferentialOperator(
        "diff(u, t) = slope", ["t"], {"slope": Pooled(Normal(0, 3))}, conditions="u = 0 at t = 0"
    )
    return ODERegressor(operator, group_column="g", noise=1), X, y.to_numpy()


def mixed_log_likelihood(X, y, typical, spread):
    """By each group's least-squares slope, up to a constant."""
    weights = (X.t**2).groupby(X.g).sum().to_numpy()
    slopes = (X.t * y).groupby(X.g).sum().to_numpy() / weights
    return stats.norm.logpdf(
        slopes,
        np.asarray(typical)[..., None],
        np.sqrt(np.asarray(spread)[..., None] ** 2 + 1 / weights),
    ).sum(axis=-1)


@pytest.fixture(scope="module")
def pooled():
    model, X, y, truth = group_cases.cohort(12, 0)
    with no_warnings():
        return model.fit(X, y), X, y, truth


@both
def test_stacked_runs_warn_without_a_group_column_and_fit_with_one(method):
    X, y = three_runs()
    with pytest.warns(UserWarning, match="starts again at row 15.*several runs.*group_column"):
        method(COOLING).fit(X, y)
    with no_warnings():
        model = method(COOLING, group_column="run").fit(X, y)
        assert model.params_["k"] == pytest.approx(0.4, rel=0.03)
        start = model.predict(pd.DataFrame({"t": 0.0, "run": ["cold", "hot"]}))
    assert start == pytest.approx([5, 80], abs=0.6)


@pytest.mark.parametrize("shuffled", [False, True])
def test_true_replicates_stay_quiet(shuffled):
    t = three_runs()[0].t.sample(frac=1, random_state=0) if shuffled else three_runs()[0].t
    with no_warnings():
        ODERegressor(COOLING).fit(t, noisy(20 + 60 * np.exp(-0.4 * t.to_numpy()), 0.3))


def test_mle_and_its_likelihood_are_those_of_the_linear_mixed_model():
    model, X, y = ramps([5, 40, 3, 12, 80, 9, 20, 6])
    best = optimize.minimize(lambda p: -mixed_log_likelihood(X, y, *p), [1, 1], tol=1e-9).x
    found = model.set_params(inference="mle").fit(X, y).params_
    assert [found["slope"], found["slope.spread"]] == pytest.approx(np.abs(best), rel=0.005)
    same = (X.g.to_numpy()[:, None] == X.g.to_numpy()) * np.outer(X.t, X.t)
    expected = stats.multivariate_normal(1.5 * X.t, 0.25 * same + np.eye(len(y))).logpdf(y)
    assert model.log_marginal_likelihood({"slope": 1.5, "slope.spread": 0.5}) == pytest.approx(
        expected, abs=1e-4
    )
    own, prior = X.g == 2, found["slope.spread"] ** -2
    shrunk = (X.t[own] @ y[own] + prior * found["slope"]) / (X.t[own] @ X.t[own] + prior)
    assert model.group_params_.slope[2] == found["slope[2]"] == pytest.approx(shrunk, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [[3] * 8, [3000] * 8, [3, 3000] * 4], ids=["3", "3000", "both"])
def test_nuts_matches_quadrature_without_divergences_however_much_a_group_says(sizes):
    model, X, y = ramps(sizes)
    posterior = model.fit(X, y).sample_posterior(150, random_state=0)
    typical, spread = np.meshgrid(np.linspace(-3, 7, 300), np.linspace(0.005, 6, 600))
    weights = np.exp(mixed_log_likelihood(X, y, typical, spread) - (typical**2 + spread**2) / 18)
    assert posterior.n_divergent == 0
    for name, grid in (("slope", typical), ("slope.spread", spread)):
        mean = np.average(grid, weights=weights)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
        assert abs(posterior[name].mean() - mean) < 0.15 * sd
        assert posterior[name].std() == pytest.approx(sd, rel=0.15)


def test_a_new_group_has_the_populations_scatter_until_its_readings_narrow_it():
    model, X, y = ramps([30] * 40)
    found, at = model.fit(X, y).params_, pd.DataFrame({"t": [1.0], "g": ["new"]})
    mean, std = model.predict(at, return_std=True)
    assert mean == pytest.approx(found["slope"], abs=0.01)
    assert std == pytest.approx(found["slope.spread"], rel=0.05)
    first = pd.DataFrame({"t": [2.0, 3.0], "g": "new"}), [8.0, 12.0]
    mean, std = model.predict(at, return_std=True, condition_on=first)
    # The readings move the population too, as a fit to all of them would.
    both = pd.concat([X, first[0]]).astype({"g": str}), np.append(y, first[1])
    top = optimize.minimize(
        lambda p: -mixed_log_likelihood(*both, *p) + (p @ p) / 18 - np.log(p[1]), [2, 0.7]
    )
    found = dict(zip(("slope", "slope.spread"), top.x, strict=True))
    precision = 13 + found["slope.spread"] ** -2
    assert mean == pytest.approx(
        (52 + found["slope"] / found["slope.spread"] ** 2) / precision, abs=0.05
    )
    assert std == pytest.approx(precision**-0.5, rel=0.15)


def test_gp_groups_are_independent_copies_of_the_dense_model():
    parts = [sine_data(seed, n) for seed, n in enumerate([5, 9, 8, 9, 20])]
    parts[1] = parts[1][0][:7], parts[1][1][:7]
    X = pd.concat([each.assign(g=10 * index) for index, (each, _) in enumerate(parts)])
    model = fixed_model(group_column="g").fit(X, np.concatenate([y for _, y in parts]))
    dense = [Dense(*part) for part in parts]
    assert model.log_marginal_likelihood() == pytest.approx(sum(d.log_density() for d in dense))
    at = parts[0][0]
    mean, covariance = model.predict(pd.concat([at.assign(g=10), at.assign(g=-1)]), return_cov=True)
    np.testing.assert_allclose(mean, [*dense[1].predict(at)[0], *dense[0].mean(at)], atol=1e-6)
    np.testing.assert_allclose(covariance[10:, 10:], dense[0].covariance(at, at), atol=1e-6)
    assert not covariance[:10, 10:].any()


@pytest.mark.parametrize("case", ["gp", "given", "law", "discrepancy"])
def test_batched_groups_give_the_sum_of_separate_fits_and_the_right_gradient(case):
    X, y = three_runs()
    X, y = X.drop(index=[3, 20, 21, 22]), np.delete(y, [3, 20, 21, 22])
    fixed = {"noise": 0.3, "kernel": RBF(3.0, 40.0), "mean": 20}
    model = PhysicsInformedGPRegressor(clone(COOLING), n_collocation=20, **fixed)
    if case == "discrepancy":
        model = ODERegressor(
            clone(COOLING), initial={"T": 50}, noise=0.3, discrepancy=RBF(3.0, 20.0)
        )
    elif case != "law":
        X = pd.concat([sine_data(seed, 6 + seed)[0].assign(run=seed) for seed in range(4)])
        y = np.concatenate([sine_data(seed, 6 + seed)[1] for seed in range(4)])
        model = fixed_model(operator=sine_operator(2.0), given=["f"] if case == "given" else None)
    (name,) = (n for n, value in model.operator.parameters.items() if not isinstance(value, float))
    separate = 0
    for run in X.run.unique():
        warnings_of(model.fit, X[X.run == run], y[X.run == run])
        separate += model.log_marginal_likelihood({name: 0.45})
    warnings_of(model.set_params(group_column="run").fit, X, y)
    assert model.log_marginal_likelihood({name: 0.45}) == pytest.approx(separate, rel=1e-5)
    model.set_params(
        **{f"operator__parameters__{name}": Pooled(LogNormal(0.5, 1))}, noise=ByGroup()
    )
    warnings_of(model.fit, X, y)
    assert_gradient_matches_differences(model, shift=0.05)


def test_labels_and_row_order_change_nothing(pooled):
    model, X, y, _ = pooled
    order = np.random.default_rng(0).permutation(len(y))
    for labels in (X.id.map("s{:02}".format), X.id.astype("category"), X.id * 1.0):
        other = clone(model).fit(X.assign(id=labels).iloc[order], y.iloc[order])
        np.testing.assert_allclose(other.group_params_, model.group_params_, rtol=1e-3)
    array = clone(model).set_params(group_column=2).fit(X.to_numpy(), y)
    np.testing.assert_allclose(array.predict(X.to_numpy()), model.predict(X), rtol=1e-3, atol=1e-6)


def test_a_group_without_readings_is_the_typical_one(pooled):
    model, X, y, _ = pooled
    found = clone(model).fit(X, y.where(X.id != 5)).params_
    assert [found[f"{name}[5]"] for name in ("ka", "V")] == pytest.approx([found["ka"], found["V"]])


@both
def test_datetimes_count_from_each_groups_first_row(method):
    X, y = three_runs()
    days = pd.to_datetime(
        X.run.map({"hot": "2026-01-05", "warm": "2026-03-01", "cold": "2025-07-07"})
    )
    timed = X.assign(t=days + pd.to_timedelta(X.t, unit="s"))
    model = method(COOLING, group_column="run")
    expected = model.fit(X, y).predict(X[20:])
    np.testing.assert_allclose(model.fit(timed, y).predict(timed[20:]), expected, rtol=1e-4)
    assert model.time_origins_["t"]["warm"] == "2026-03-01T00:00:00"


def test_a_covariate_is_a_held_signal():
    X, _ = three_runs()
    X = X.assign(wt=X.run.map({"hot": 35.0, "warm": 70.0, "cold": 140.0}))
    law = "diff(c, t) = -Cl * (wt / 70)^0.75 * c"
    model = ODERegressor(
        DifferentialOperator(law, ["t"], {"Cl": LogUniform(0.01, 10)}, signals=["wt"]),
        group_column="run",
    )
    y = noisy(10 * np.exp(-0.3 * (X.wt / 70) ** 0.75 * X.t), 0.05).to_numpy()
    assert model.fit(X, y).params_["Cl"] == pytest.approx(0.3, rel=0.02)


def test_one_equal_dose_in_each_group_is_not_taken_for_a_copied_value():
    model, X, y, _ = group_cases.cohort(6, 0)
    doses = X.dropna()
    model.fit(X, y)
    with no_warnings():
        assert model.predict(doses, output="conc") == pytest.approx(0)


def test_group_k_fold_scores_unseen_subjects(pooled):
    model, X, y, _ = pooled
    assert cross_val_score(model, X, y, groups=X.id, cv=GroupKFold(3)).min() > 0.5


def test_results_storage_and_displays_know_the_groups(pooled):
    model, X, y, truth = pooled
    assert (np.abs(np.log(model.group_params_ / truth)).mean() < 0.1).all()
    assert str(model.diagnose()) == "No problems found."
    np.testing.assert_allclose(model.simulate(X, output="conc"), model.predict(X), atol=1e-9)
    posterior = (
        clone(model)
        .set_params(inference="laplace", n_draws=20, random_state=0)
        .fit(X, y)
        .posterior_
    )
    assert len(posterior.summary()) == 7 and len(posterior.summary(groups=True)) == 7 + 36
    drawn = posterior.to_arviz()["posterior"]["ka.by_group"]
    np.testing.assert_array_equal(drawn.sel(group=7), posterior["ka[7]"])
    for each in (model, posterior):
        np.testing.assert_array_equal(
            pickle.loads(pickle.dumps(each)).predict(X, True), each.predict(X, True)
        )
        low, _, high = plotting.GroupsDisplay.from_estimator(each).intervals["V"]
        assert truth.V.between(low, high).sum() >= 8
        assert list(plotting.FitDisplay.from_estimator(each, groups=[3, 1]).bands) == [
            (3, "conc"),
            (1, "conc"),
        ]
    assert plotting.FitDisplay.from_estimator(model, outputs=["gut", "conc"]).axes_.shape == (3, 4)


def test_a_group_that_fits_badly_is_named():
    X, y = three_runs()
    model = ODERegressor(COOLING, group_column="run").fit(
        X, y + 2 * np.sin(3 * X.t.to_numpy()) * (X.run == "warm").to_numpy()
    )
    assert "The group 'warm' fits badly" in str(model.diagnose())


def test_noise_that_collapses_onto_exact_zeros_is_named():
    model, X, y, _ = group_cases.cohort(8, 0)
    model.set_params(likelihood="combined").fit(X[X.time < 13], y[X.time < 13])
    assert "collapsed" not in str(model.diagnose())
    with pytest.warns(UserWarning, match=r"'noise\.conc' = .* collapsed onto the 8 readings"):
        model.fit(X[X.time < 13], y[X.time < 13].fillna(0))


def test_one_group_says_nothing_of_the_spread(pooled):
    model, X, y, _ = pooled
    with pytest.warns(UserWarning, match="Only one group"):
        model = clone(model).fit(X[X.id == 0], y[X.id == 0])
    assert model.diagnose().findings[0].kind == "unidentified"


def test_misuse_is_named(pooled):
    model, X, y, _ = pooled
    for call, message in [
        (lambda: clone(model).fit(X.assign(id=X.id.where(X.index != 9)), y), "no label.*row 9"),
        (lambda: model.predict(X.drop(columns="id")), "lacks the group column 'id'"),
        (
            lambda: clone(model).set_params(group_column=None).fit(X, y),
            "no groups. Set group_column",
        ),
        (lambda: SparsePIGPRegressor(group_column="id").fit(X, y), "cannot fit groups"),
        (
            lambda: KennedyOHaganRegressor(max, {"a": ByGroup(Normal(0, 1))}).fit(
                [[0], [1]], [0, 1]
            ),
            "no groups",
        ),
        (lambda: sine_operator(Pooled(2.0)), "needs a prior"),
    ]:
        with pytest.raises(ValueError, match=message):
            warnings_of(call)


def test_theophylline_by_mle_gives_the_published_values(reference_ode):
    model, X, y = group_cases.theoph()
    with no_warnings():
        found = model.set_params(inference="mle").fit(X, y).params_
    published = reference_ode["theoph"]["published_maximum_likelihood"]
    for name in ("ka", "ke", "Cl", "noise.conc", "ka.spread", "Cl.spread"):
        assert found[name] == pytest.approx(published[name], rel=0.15 if "spread" in name else 0.05)


@pytest.mark.slow
def test_theophyllines_posterior_matches_the_long_independent_run(reference_ode):
    model, X, y = group_cases.theoph()
    posterior = model.fit(X, y).sample_posterior(200, random_state=0)
    assert posterior.n_divergent == 0
    for name, (mean, sd) in reference_ode["theoph"]["posterior"].items():
        assert abs(posterior[name].mean() - mean) < 0.2 * sd
        assert posterior[name].std() == pytest.approx(sd, rel=0.2)


@pytest.mark.slow
def test_warfarin_from_the_raw_file(reference_ode):
    model, X, y = group_cases.warfarin()
    found = model.fit(X, y).params_
    for name, value in reference_ode["warfarin"]["published"].items():
        assert found[name] == pytest.approx(value, rel=0.05 if name in ("V", "Cl") else 0.25)


@pytest.mark.slow
def test_the_pendulums_four_pieces(reference_ode):
    model, X, y = ode_cases.pendulum()
    found = model.set_params(group_column="piece").fit(X, y).params_
    expected = reference_ode["pendulum"]["least_squares_on_all_four_pieces"]
    assert found["w2"] == pytest.approx(expected["w2"], rel=0.005)
    assert found["c"] == pytest.approx(expected["c"], rel=0.1)


def test_more_groups_than_the_search_compares_on_still_give_the_mixed_models_maximum():
    model, X, y = ramps([4] * 130)
    found = model.set_params(inference="mle").fit(X, y).params_
    best = optimize.minimize(lambda p: -mixed_log_likelihood(X, y, *p), [2, 0.7]).x
    assert (found["slope"], found["slope.spread"]) == pytest.approx(best, rel=5e-3)


def test_a_grouped_search_that_is_cut_off_says_so(monkeypatch):
    def one_step(density, start, **settings):
        return climb(
            density, start, **settings | {"max_steps": 1, "root": 0.01 * np.eye(len(start))}
        )

    monkeypatch.setattr(group_posterior, "climb", one_step)
    monkeypatch.setattr(group_posterior.Tuning, "max_climbs", 0)
    model, X, y = ramps([4] * 130)
    assert any("stopped before it reached" in each for each in warnings_of(model.fit, X, y))


def test_a_grouped_fit_says_if_plausible_values_blow_up():
    operator = DifferentialOperator(
        ["diff(y, t) = -k * y", "diff(z, t) = r * z^2"],
        ["t"],
        {"k": Pooled(LogNormal(0.3, 1)), "r": LogNormal(0.1, 0.5)},
        conditions=["y = 60 at t = 0", "z = 1 at t = 0"],
    )
    X, _ = three_runs()
    found = warnings_of(
        ODERegressor(operator, group_column="run").fit,
        X,
        noisy(60 * np.exp(-0.4 * X.t), 0.3).rename("y"),
    )
    assert any("cuts off part of the posterior" in each for each in found)


@pytest.mark.parametrize("varying", [Pooled, ByGroup])
@pytest.mark.parametrize(
    ("rate", "named"), [("a + b", "only a + b,"), ("a * b", "only a * b,"), ("a + b * t", None)]
)
def test_values_that_differ_by_group_are_still_seen_to_be_confounded(varying, rate, named):
    X = pd.DataFrame({"t": np.tile(np.linspace(0, 4, 10), 6), "g": np.repeat(range(6), 10)})
    speed = noisy(np.full(6, 0.5), 0.05)[X.g] + (0 if named else 0.1 * X.t)
    priors = dict.fromkeys("ab", varying(LogNormal(0.4, 1)))
    law = DifferentialOperator(
        f"diff(y, t) = -({rate}) * y", ["t"], priors, conditions="y = 1 at t = 0"
    )
    model = ODERegressor(law, group_column="g").fit(
        X, noisy(np.exp(-speed * X.t).to_numpy(), 0.005)
    )
    found = [each.message for each in model.diagnose().findings if each.kind == "unidentified"]
    assert len(found) == bool(named) and all(named in each for each in found)
