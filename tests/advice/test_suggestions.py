"""Terms that were left out of equations whose readings SciPy made."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from benchmarks import cases as paper
from benchmarks import pde_cases, term_cases
from sklearn_pigp import ODERegressor, PhysicsInformedGPRegressor, datasets, inspection
from sklearn_pigp._advice.candidates import Candidates
from sklearn_pigp._advice.equation_text import EquationText
from sklearn_pigp._advice.screening import Screen
from sklearn_pigp._base.progress import no_progress
from sklearn_pigp.priors import LogNormal, LogUniform, Normal, Pooled, Uniform
from tests.generators import generated
from tests.support import no_warnings, noisy, ode

T = np.linspace(0, 20, 80)
SPRING = "diff(x, t, 2) = -k * x - c * diff(x, t)"


def solved(rates, start, t=T):
    return solve_ivp(
        rates, (0, t[-1]), start, t_eval=t, rtol=1e-9, atol=1e-12, max_step=t[-1] / 200
    ).y


def duffing(cubic=0.5, drag=0.2):
    x = solved(lambda _, s: [s[1], -s[0] - drag * s[1] - cubic * s[0] ** 3], [3, 0])[0]
    return noisy(x, 0.03)


def test_the_third_element_of_the_papers_table_1(reference):
    _, X, y = paper.POSTERIORS["table1"]()
    model = PhysicsInformedGPRegressor(paper.windkessel(), output_column="output").fit(X, y)
    best = inspection.suggest_terms(model).iloc[0]
    assert best.term == "diff(Q, t)" and best.probability > 0.99
    # In the three-element law it is −R1 R2 C / (R1 + R2).
    assert best.coefficient == pytest.approx(-0.05 * 1.1 / 1.05, abs=2.5 * best.sd)


@pytest.mark.slow
def test_the_real_pendulum_lacks_its_sine(reference):
    data = datasets.fetch_pendulum(paper.DATA / "published").query("piece == 0")
    priors = {"k": LogUniform(3, 300), "c": LogUniform(0.01, 1)}
    model = ODERegressor(ode(SPRING, priors=priors)).fit(data[["t"]], data.theta.to_numpy() - np.pi)
    with pytest.warns(match="Even the first row"):
        table = inspection.suggest_terms(model)
    assert set(table.term[:2]) == {"sin(x)", "x^3"}
    assert table.set_index("term").coefficient["sin(x)"] == pytest.approx(-64.22, rel=0.01)


def test_the_table_is_ordered_and_its_operators_give_its_numbers():
    model = ODERegressor(ode(SPRING, "k c")).fit(T, y := duffing())
    with no_warnings():
        table = inspection.suggest_terms(model)
    best, unchanged = table.iloc[0], table[table.term == ""].squeeze()
    assert best.equation == f"{SPRING} + c1 * x^3" == best.operator.equations
    assert table.log_evidence.is_monotonic_decreasing and table.probability.sum() == pytest.approx(
        1
    )
    assert best.coefficient == pytest.approx(-0.5, abs=3 * best.sd)
    again = ODERegressor(best.operator).fit(T, y)
    found = again.summary().loc["c1"]
    assert found.estimate == pytest.approx(best.coefficient, abs=0.1 * best.sd)
    assert found.sd == pytest.approx(best.sd, rel=0.1)
    evidence = inspection.compare({"old": model, "new": again}).log_evidence
    assert unchanged.operator == model.operator
    assert unchanged.log_evidence == pytest.approx(evidence["old"], abs=0.3)
    assert 2 < evidence["new"] - best.log_evidence < 6


def test_the_charge_is_the_log_of_the_number_of_terms():
    model = ODERegressor(ode(SPRING, "k c")).fit(T, duffing())
    one, four = (
        inspection.suggest_terms(model, terms).iloc[0]
        for terms in ("x**3", ["x**3", "x^2", "t", "x * diff(x, t)"])
    )
    assert one.term == four.term == "x**3"
    assert one.log_evidence - four.log_evidence == pytest.approx(np.log(4), abs=0.02)


@generated(4, times=0.1)
def test_the_screen_predicts_each_coefficient_of_a_linear_regression(rng):
    """A law with no feedback is linear in its coefficients, so the score test is exact."""
    t, noise, powers = np.sort(rng.uniform(0, 2, 25)), 0.05, np.arange(1, 4)
    y = np.polyval([*rng.normal(0, 0.3, 4), 0], t) + rng.normal(0, noise, 25)
    law = ode("diff(x, t) = a", start="x = 0", priors={"a": Normal(0, 1e3)})
    model = ODERegressor(law, noise=noise).fit(t, y)
    facts = model._fit.problem, model._fit.modes[0], EquationText(law)
    amendments = Candidates(*facts).given([f"t^{power}" for power in powers])
    for each, gain, coefficient, _ in Screen(*facts).scores(amendments, no_progress)[0]:
        power = int(each.term[-1]) + 1
        columns = np.c_[t * 1e3, t**power / power * 3 * each.scale][:, each.drops is not None :]

        def evidence(columns):
            matrix = noise**2 * np.eye(25) + columns @ columns.T
            weights = np.linalg.solve(matrix, y)
            return -(y @ weights + np.linalg.slogdet(matrix)[1]) / 2, columns.T @ weights

        (new, weights), (old, _) = evidence(columns), evidence(t[:, None] * 1e3)
        assert coefficient == pytest.approx(weights[-1] * 3 * each.scale, rel=1e-3)
        assert gain == pytest.approx(new - old, abs=0.1, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", term_cases.SYSTEMS)
def test_a_removed_term_comes_first_and_a_whole_system_is_left_alone(name):
    system = term_cases.SYSTEMS[name]
    X, y = term_cases.readings(system, 100)
    less, whole = (
        inspection.suggest_terms(term_cases.model(system, b).fit(X, y)) for b in (False, True)
    )
    assert term_cases.rank_of_missing(system, less) == 1
    assert whole.term[0] == ""


def test_units_do_not_matter():
    first, second = (
        inspection.suggest_terms(
            ODERegressor(
                ode(SPRING, priors={"k": LogNormal(s**-2, 2), "c": LogNormal(1 / s, 2)})
            ).fit(T * s, duffing() * size)
        ).iloc[0]
        for s, size in ((1, 1), (1e4, 1e-6))
    )
    assert first.term == second.term == "x^3"
    assert second.coefficient == pytest.approx(first.coefficient * 1e4, rel=1e-3)


def test_a_term_replaces_another_and_its_parameter_goes():
    y = noisy(1 / (0.2 + 0.1 * T), 0.02)
    best = inspection.suggest_terms(ODERegressor(ode("diff(c, t) = -k * c", "k")).fit(T, y)).iloc[0]
    assert best.equation == "diff(c, t) = c1 * c^2" and list(best.operator.parameters) == ["c1"]
    assert best.coefficient == pytest.approx(-0.1, rel=0.02)


def test_a_flow_saturates_in_both_equations_that_it_links():
    a, b = solved(lambda _, s: np.array([-1, 1]) * 0.5 * s[0] / (1 + s[0] / 2), [10, 0])
    law = ode(["diff(A, t) = -k * A", "diff(B, t) = A * k"], "k")
    model = ODERegressor(law).fit(T, pd.DataFrame({"A": noisy(a, 0.05), "B": noisy(b, 0.05, 1)}))
    best = inspection.suggest_terms(model).iloc[0]
    assert best.term == "A / (1 + A / K1)" and best.equation.count("K1") == 2
    assert best.coefficient == pytest.approx(-0.5, abs=3 * best.sd)


def test_a_sensor_that_lags_becomes_a_field():
    y = solved(lambda _, s: [-0.3 * s[0], (2 * s[0] - s[1]) / 1.5], [5, 0])[1]
    law = ode(["diff(u, t) = -k * u", "y = 2 * u"], "k", "u = 5")
    model = ODERegressor(law).fit(T, pd.DataFrame({"y": noisy(y, 0.03)}))
    best = inspection.suggest_terms(model).iloc[0]
    assert best.term == "diff(y, t)" and best.operator.fields == ["u", "y"]
    assert best.coefficient == pytest.approx(-1.5, abs=3 * best.sd)


def test_a_signal_that_one_equation_ignores_is_found():
    X = pd.DataFrame({"t": T, "q": np.sin(T) ** 2})
    u, v = solved(
        lambda t, s: np.array([1, 0.4]) * np.interp(t, T, X.q) - [0.5 * s[0], s[1] - s[0]], [0, 0]
    )
    law = ode(["diff(u, t) = q - a * u", "diff(v, t) = u - b * v"], "a b", signals={"q": "linear"})
    model = ODERegressor(law).fit(X, pd.DataFrame({"u": noisy(u, 0.01), "v": noisy(v, 0.01, 1)}))
    assert inspection.suggest_terms(model).equation[0] == "diff(v, t) = u - b * v + c1 * q"


@pytest.mark.slow
def test_two_missing_terms_are_found_and_no_third():
    model = ODERegressor(ode("diff(x, t, 2) = -k * x", "k")).fit(T, duffing())
    table = inspection.suggest_terms(model, max_terms=3)
    assert set(table.term[0].split("; ")) == {"x^3", "diff(x, t)"}


def test_shedding_a_vague_prior_earns_nothing():
    law = ode("diff(c, t) = -k * c", priors={"k": Uniform(0, 1e6)})
    model = ODERegressor(law).fit(T, noisy(5 * np.exp(-0.02 * T), 0.1))
    assert inspection.suggest_terms(model).term[0] == ""


def test_groups_share_the_new_term():
    X = pd.DataFrame({"t": np.tile(T[::10], 4), "g": np.repeat(np.arange(4), 8)})
    k = np.array([0.2, 0.25, 0.3, 0.4])[X.g]
    y = noisy(0.3 / k + (5 - 0.3 / k) * np.exp(-k * X.t.to_numpy()), 0.03)
    law = ode("diff(c, t) = -k * c", start="c = 5", priors={"k": Pooled(LogNormal(0.3, 1))})
    model = ODERegressor(law, group_column="g").fit(X, y)
    best = inspection.suggest_terms(model, ["1", "t", "c^2"]).iloc[0]
    assert best.equation == "diff(c, t) = -k * c + c1"
    assert best.coefficient == pytest.approx(0.3, abs=3 * best.sd)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_pde_gains_its_crowding_term():
    model, X, y, truth = pde_cases.fisher(0)
    model.set_params(operator__equations="diff(u, t) = D * diff(u, x, 2) + r * u").fit(X, y)
    best = inspection.suggest_terms(model).iloc[0]
    assert best.term == "u^2" and best.coefficient == pytest.approx(-truth["r"], rel=0.02)


def test_a_term_that_cannot_be_fitted_is_named():
    model = ODERegressor(ode(SPRING, "k c")).fit(T, duffing())
    with pytest.warns(match=r"'log\(x\)' could not be fitted"):
        assert inspection.suggest_terms(model, ["log(x)", "x^3"]).term[0] == "x^3"
    with pytest.raises(ValueError, match=r"No term could be fitted. With 'log\(x\)'"):
        inspection.suggest_terms(model, "log(x)")


@pytest.mark.parametrize(("power", "term"), [(1, "T - K1"), (4, "T^4 - K1^4")])
def test_a_loss_to_the_surroundings_is_found_in_kelvin(power, term):
    loss = 40 / (500**power - 293**power)
    y = noisy(solved(lambda _, s: 50 - loss * (s**power - 293**power), [293])[0], 0.3)
    model = ODERegressor(ode("diff(T, t) = 50", start="T = 293")).fit(T, y)
    best = inspection.suggest_terms(model).iloc[0]
    assert best.term == term and best.coefficient == pytest.approx(-loss, abs=3 * best.sd)


def test_a_prior_that_holds_the_fit_back_is_named():
    law = ode("diff(c, t) = -k * c", priors={"k": Uniform(0.01, 0.2)})
    with pytest.warns(match="pressed against"):
        model = ODERegressor(law).fit(T, noisy(5 * np.exp(-0.3 * T), 0.05))
    with pytest.warns(match="The prior of 'k' holds the fit back"):
        inspection.suggest_terms(model, "c^2")
