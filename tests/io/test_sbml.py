import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks import suites
from sklearn_pigp import ODERegressor, io
from tests.generators import decades, generated, pick
from tests.io.files import Model, turnover, with_event


@generated(15)
def test_a_random_model_follows_its_amounts(rng, tmp_path):
    """Species are amounts or concentrations, in a fixed compartment or one that swells."""
    model, count, growth = Model(), int(rng.integers(2, 6)), decades(rng, -2, -1)
    sizes = {"fixed": decades(rng, -1, 1), "swelling": decades(rng, -1, 1)}
    model.add("Compartment", Id="fixed", Size=sizes["fixed"], Constant=True)
    model.add("Compartment", Id="swelling", Size=sizes["swelling"], Constant=False)
    if rng.random() < 0.5:
        model.add("RateRule", f"{growth} * swelling", Variable="swelling")
    else:
        model.add(
            "AssignmentRule", f"{sizes['swelling']} * exp({growth} * time)", Variable="swelling"
        )
    model.add("FunctionDefinition", "lambda(x0, k, k * x0 / (1 + x0))", Id="saturating")
    homes, is_amount = [pick(rng, *sizes) for _ in range(count)], rng.random(count) < 0.5
    start, reactions = decades(rng, -1, 1, count), []
    for i in range(count):
        model.species(f"x{i}", homes[i], float(start[i]), bool(is_amount[i]))
    laws = {
        "{k} * {a} * {b}": lambda k, a, b, t: k * a * b,
        "saturating({a}, {k})": lambda k, a, b, t: k * a / (1 + a),
        "piecewise({k} * {a}, time < 1, 0)": lambda k, a, b, t: k * a * (t < 1),
        "{k} * {a}^2 / root(3, 1 + {b})": lambda k, a, b, t: k * a**2 / np.cbrt(1 + b),
    }
    for number in range(count + 1):
        (a, b), k, text = rng.permutation(count)[:2], decades(rng, -1, 0), pick(rng, *laws)
        used = int(rng.integers(1, 3))
        model.parameters(**{f"k{number}": k})
        law = text.format(k=f"k{number}", a=f"x{a}", b=f"x{b}")
        model.reaction(f"r{number}", law, {f"x{a}": -used, f"x{b}": 1})
        reactions.append((laws[text], k, a, b, used))

    def values(t, amounts):
        volumes = np.array([sizes[each] * np.exp(growth * t * (each != "fixed")) for each in homes])
        return amounts / np.where(is_amount, 1, volumes)

    def rates(t, amounts):
        x, found = values(t, amounts), np.zeros(count)
        for law, k, a, b, used in reactions:
            found[[a, b]] += np.array([-used, 1]) * law(k, x[a], x[b], t)
        return found

    times = np.linspace(0, 3, 5)
    amounts = solve_ivp(rates, (0, 3), start, "LSODA", times, rtol=1e-11, atol=1e-13).y.T
    expected = np.array(list(map(values, times, amounts)))
    found = ODERegressor(io.read_sbml(model.write(tmp_path)), rtol=1e-8).simulate(times)
    np.testing.assert_allclose(found[[f"x{i}" for i in range(count)]], expected, 1e-5, 1e-8)


def test_a_sample_of_the_suite_passes_or_is_refused(reference):
    cases = suites.sbml_cases()[::12]
    outcomes = {case: suites.sbml_outcome(case)[0] for case in cases}
    assert [case.name for case in cases if outcomes[case] == "wrong"] == []
    assert np.mean([outcomes[case] == "passes" for case in filter(suites.is_plain, cases)]) >= 0.9


def test_an_event_and_a_reserved_id(tmp_path):
    model = turnover()
    with_event(model)
    model.add("Parameter", Id="at", Constant=False)
    model.add("AssignmentRule", "3 * x", Variable="at")
    found = ODERegressor(io.read_sbml(model.write(tmp_path))).simulate([4.0], output="at_")
    assert found == pytest.approx(3 * (2 + (2 - 2 * np.exp(-1)) * np.exp(-1)), rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: model.add("AlgebraicRule", "x - k"), "an algebraic rule"),
        (lambda model: model.reaction("late", "delay(x, 1)", {"x": 1}), "a delayed state"),
        (lambda model: with_event(model, delay="1"), "an event with a delay"),
        (lambda model: model.reaction("odd", "absent * x", {"x": 1}), "'absent'"),
        (lambda model: model.reaction("odd", "absent(x)", {"x": 1}), "'absent' is not defined"),
    ],
)
def test_what_is_not_supported_is_named_with_its_file(change, message, tmp_path):
    change(model := turnover())
    with pytest.raises(ValueError, match=f"model.xml.*{message}"):
        io.read_sbml(model.write(tmp_path))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "[Ll]ine"),
        (lambda text: "", "[Ll]ine"),
        (lambda text: "<html></html>", "not SBML"),
        (
            lambda text: text.replace("<sbml", '<!DOCTYPE a [<!ENTITY b SYSTEM "b.txt">]><sbml'),
            "Line",
        ),
        (lambda text: text.replace("<ci> k </ci>", "<ci> open('made', 'w') </ci>"), ""),
    ],
)
def test_a_damaged_file_is_named_and_nothing_in_it_runs(damage, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = turnover().write(tmp_path)
    file.write_text(damage(file.read_text()))
    with pytest.raises(ValueError, match=f"model.xml.*{message}"):
        io.read_sbml(file)
    assert list(tmp_path.iterdir()) == [file]


def test_an_address_and_a_missing_library_get_the_way_out(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="nothing is fetched"):
        io.read_sbml("https://models.invalid/model.xml")
    file = turnover().write(tmp_path)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=r"pip install \"\.\[petab\]\""):
        io.read_sbml(file)
