"""Designs against brute force on closed forms, and against taking the readings."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from sklearn_pigp import Dose, ODERegressor, PhysicsInformedGPRegressor, inspection
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import ByGroup, LogNormal, Normal, Pooled
from tests.generators import generated
from tests.support import (
    Dense,
    bolus,
    fixed_model,
    noisy,
    ode,
    sine_data,
    sine_model,
    sine_operator,
    times,
)

ORAL = ode(
    ["diff(slow, t) = -ke * slow", "diff(fast, t) = -ka * fast", "c = A * (slow - fast)"],
    start="slow = 1; fast = 1",
    priors={"A": LogNormal(21.8, 1), "ke": LogNormal(0.0589, 1), "ka": LogNormal(4.298, 1)},
)


def oral(t):
    return 21.8 * (np.exp(-0.0589 * t) - np.exp(-4.298 * t))


def test_the_classic_three_times_after_an_oral_dose(reference_ode):
    t = np.array([0.5, 1, 3, 6, 12, 24])
    model = ODERegressor(ORAL, noise=0.1).fit(t, pd.DataFrame({"c": oral(t)}), np.full(6, 100))
    plan = inspection.next_measurements(model, times(np.geomspace(0.05, 48, 600)), 3, noise_scale=1)
    expected = reference_ode["oral_design"]["best_three_times"]
    np.testing.assert_allclose(np.sort(plan.t), expected, rtol=0.02)
    assert list(plan.columns) == ["t", "output", "sd.A", "sd.ke", "sd.ka"]


@pytest.mark.parametrize("noise", [0.3, None])
def test_the_expected_deviations_are_those_after_taking_the_readings(noise):
    t, model, ratios = np.linspace(0.5, 8, 15), ODERegressor(ORAL, noise=noise), []
    for seed in range(9):
        errors = noisy(np.zeros(21), 0.3, seed)
        model.fit(t, pd.DataFrame({"c": oral(t) + errors[:15]}))
        plan = inspection.next_measurements(model, times(np.geomspace(0.05, 48, 200)), n=6)
        both = np.append(t, plan.t)
        after = model.fit(both, pd.DataFrame({"c": oral(both) + errors})).summary().sd
        ratios.append([plan[f"sd.{name}"].iloc[-1] / after[name] for name in ("A", "ke", "ka")])
    np.testing.assert_allclose(np.median(ratios, axis=0), 1, atol=0.2)


@generated(8, times=0.1)
def test_the_choice_is_that_of_brute_force_under_any_likelihood_and_target(rng):
    family, weight = [
        ("normal", lambda mu: 1 / 4 + 0 * mu),
        ("lognormal", lambda mu: 1 / (0.02 * mu) ** 2),
        ("student", lambda mu: 5 / 7 / 4 + 0 * mu),
        ("poisson", lambda mu: 1 / mu),
        ("negative-binomial", lambda mu: 1 / (mu + (0.02 * mu) ** 2)),
    ][rng.integers(5)]
    noise = {"poisson": None, "normal": 2.0, "student": 2.0}.get(family, 0.02)
    law = ode(
        ["diff(c, t) = -k * c", "area = a / k"], "k", "c = a", priors={"a": LogNormal(900, 2)}
    )
    t, pool = rng.uniform(1, 4, 6), np.sort(rng.uniform(0, 12, 12))
    model = ODERegressor(law, likelihood=family, noise=noise).fit(
        t, np.round(900 * np.exp(-0.3 * t))
    )
    (k, a), target = (model.params_[name] for name in "ka"), [None, "k", "area"][rng.integers(3)]
    slopes = {None: np.eye(2), "k": np.eye(2)[:1], "area": np.array([[-a / k**2, 1 / k]])}[target]

    def covariance(chosen):
        at = np.append(t, pool[list(chosen)])
        weights = weight(a * np.exp(-k * at))
        # Student's readings that lie on the curve tell more than is expected of one: 5/4 to 5/7.
        weights[: len(t)] *= 7 / 4 if family == "student" else 1
        jacobian = np.c_[-a * at, np.ones(len(at))] * np.exp(-k * at)[:, None]
        return slopes @ np.linalg.inv(jacobian.T * weights @ jacobian) @ slopes.T

    plan = inspection.next_measurements(model, pool, 2, target)
    best = min(np.linalg.det(covariance(each)) for each in combinations(range(12), 2))
    assert np.linalg.det(covariance(plan.index)) < 1.03 * best
    for count in (1, 2):
        expected = np.sqrt(covariance(plan.index[:count]).diagonal())
        np.testing.assert_allclose(plan.filter(like="sd.").iloc[count - 1], expected, rtol=0.05)


def test_correlated_readings_of_a_gp_follow_fishers_information_in_closed_form():
    (X, y), prior = sine_data(n=5, noise=0.1), Normal(0.5, 1)
    model = fixed_model(operator=sine_operator(2.0, prior)).fit(X, y)
    plan = inspection.next_measurements(model, times(np.linspace(0, 2, 41)), 5)
    both, old = pd.concat([X, plan[["t", "output"]]]), slice(len(X))
    new = slice(len(X), None)

    def predictive(C):
        class Other(Dense):
            weights = staticmethod(lambda X: (Dense.weights(X)[0], 2 * C * Dense.weights(X)[1]))

        dense = Other(both, np.append(y, np.zeros(5)))
        gain = np.linalg.solve(dense.matrix[old, old], dense.matrix[old, new]).T
        return gain @ dense.residual[old], dense.matrix[new, new] - gain @ dense.matrix[old, new]

    C = model.params_["C"]
    by_mean, by_matrix = (
        (a - b) / 2e-5 for a, b in zip(predictive(C + 1e-5), predictive(C - 1e-5), strict=True)
    )
    ratio = np.linalg.solve(matrix := predictive(C)[1], by_matrix)
    information = by_mean @ np.linalg.solve(matrix, by_mean) + np.trace(ratio @ ratio) / 2
    expected = (model.summary().sd["C"] ** -2 + information) ** -0.5
    assert plan["sd.C"].iloc[-1] == pytest.approx(expected, rel=1e-3)


def test_a_discrepancy_makes_neighbouring_readings_redundant():
    t, law = np.linspace(0, 2, 10), ode("diff(c, t) = -k * c", "k", "c = 3")
    y, pool = noisy(3 * np.exp(-0.2 * t), 0.02), times(np.linspace(0, 15, 1501))
    plans = [
        inspection.next_measurements(
            ODERegressor(law, noise=0.02, discrepancy=d).fit(t, y), pool, 3
        )
        for d in (None, RBF(0.5, 0.1))
    ]
    assert np.ptp(plans[0].t) < 0.05 and np.diff(np.sort(plans[1].t)).min() > 0.5


def cohort(start):
    X = pd.DataFrame({"t": np.tile([0.5, 1, 2], 4), "g": np.repeat(list("abcd"), 3)})
    y = noisy(np.repeat([2.5, 3, 3.2, 3.6], 3) * np.exp(-0.3 * X.t.to_numpy()), 0.1)
    law = ode("diff(c, t) = -0.3 * c", start="c = a", priors={"a": start})
    return ODERegressor(law, noise=0.1, group_column="g").fit(X, y)


def test_a_typical_value_is_best_learned_from_new_groups_and_a_groups_own_from_itself():
    model = cohort(Pooled(Normal(3, 10), spread=0.5))
    pool = pd.DataFrame({"t": np.tile([0, 1, 5], 3), "g": np.repeat(["a", "x", "y"], 3)})
    plan = inspection.next_measurements(model, pool, 2)
    assert sorted(zip(plan.g, plan.t, strict=True)) == [("x", 0), ("y", 0)]
    own = np.sum(np.exp(-0.6 * np.array([0.5, 1, 2]))) / 0.01
    precision = 0.01 + 4 / (0.25 + 1 / own) + 2 / (0.25 + 0.01)
    assert plan["sd.a"].iloc[-1] == pytest.approx(precision**-0.5, rel=5e-3)
    plan = inspection.next_measurements(model, pool, target="a[a]")
    assert (plan.g.item(), plan.t.item()) == ("a", 0)
    assert plan["sd.a[a]"].item() == pytest.approx((own + 100 + 1 / 0.3125) ** -0.5, rel=0.01)


def test_unpooled_values_of_the_candidates_groups_are_the_default_targets():
    pool = pd.DataFrame({"t": [0, 1, 0, 1], "g": ["b", "b", "new", "new"]})
    plan = inspection.next_measurements(cohort(ByGroup(Normal(3, 2))), pool, 2)
    assert list(plan.index) == [2, 0]
    assert plan["sd.a[new]"].iloc[0] == pytest.approx((100 + 1 / 4) ** -0.5, rel=1e-3)


def test_a_new_group_brings_its_own_doses_whose_rows_are_not_chosen():
    t = np.array([1, 2, 4, 8.0])
    rows = pd.DataFrame({"ID": 1, "t": [0, *t], "AMT": [100, 0, 0, 0, 0]})
    law = bolus().set_params(signals={"dose": Dose()})
    y = pd.DataFrame({"c": [np.nan, *noisy(5 * np.exp(-0.15 * t), 0.05)]})
    model = ODERegressor(law, noise=0.05, group_column="ID").fit(rows, y)
    pool = pd.concat([rows.assign(ID=2, AMT=rows.AMT / 10), rows.assign(ID=3, AMT=rows.AMT * 10)])
    plan = inspection.next_measurements(model, pool, 2)
    assert set(plan.ID) == {3} and sorted(plan.t) == [1, 8]


def test_an_output_is_chosen_too_and_a_useless_choice_is_warned_of():
    law = ode(["diff(u, t) = -a * u", "diff(v, t) = -b * v"], "a b", "u = 1; v = 1")
    t = np.linspace(0.1, 1, 8)
    y = pd.DataFrame({"u": noisy(np.exp(-t / 2), 0.02), "v": noisy(np.exp(-t / 5), 0.02, 1)})
    model, pool = ODERegressor(law).fit(t, y), np.linspace(0, 10, 101)
    for name, output in zip("ab", "uv", strict=True):
        plan = inspection.next_measurements(model, pool, target=name).iloc[0]
        assert plan.output == output and plan.t == pytest.approx(1 / model.params_[name], abs=0.06)
    with pytest.warns(match="No candidate teaches anything about 'a'"):
        inspection.next_measurements(model, pool, target="a", output="v")


@pytest.mark.parametrize("estimator", [ODERegressor, PhysicsInformedGPRegressor])
def test_a_noise_scale_is_heeded_and_its_absence_noticed(estimator):
    t, law = np.linspace(0, 3, 12), ode("diff(c, t) = -k * c", "k")
    y, pool = noisy(3 * np.exp(-0.5 * t), 0.02), np.linspace(0, 3, 31)
    plain = inspection.next_measurements(estimator(law, noise=0.02).fit(t, y), pool, 3)
    scaled = estimator(law, noise=1).fit(t, y, np.full(12, 0.02))
    found = inspection.next_measurements(scaled, pool, 3, noise_scale=0.02)
    np.testing.assert_allclose(found["sd.k"], plain["sd.k"], rtol=0.01)
    with pytest.warns(match="noise_scale of about 0.02"):
        inspection.next_measurements(scaled, pool, 3)


def test_no_reading_is_planned_below_the_limit_of_detection():
    t = np.arange(1, 9.0)
    y = [f"{v}" if v > 0.1 else "<0.1" for v in 3 * np.exp(-0.5 * t + noisy(0 * t, 0.05))]
    model = ODERegressor(ode("diff(c, t) = -k * c", "k", "c = 3"), likelihood="lognormal").fit(t, y)
    plan = inspection.next_measurements(model, np.linspace(0, 30, 301))
    assert plan.t.item() == pytest.approx(np.log(30) / model.params_["k"], abs=0.1)


def test_an_output_narrows_labelled_candidates():
    X, y = sine_data()
    plan = inspection.next_measurements(sine_model().fit(X, y), X, 4, output="f")
    assert set(X.output[plan.index]) == {"f"}
