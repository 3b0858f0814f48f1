import json

import numpy as np
import pytest
import yaml
from scipy import stats

from benchmarks import suites
from benchmarks.cases import REFERENCE
from sklearn_pigp import io
from tests.generators import decades, generated, pick
from tests.io.files import Model, turnover, with_event, write_petab

# AMICI's value for these very files. The reference's differs, as docs/validation.md explains.
CHEN_BY_AMICI = 130591.75
PUBLISHED = ["Beer", "Blasi", "Boehm", "Brannmark", "Bruno", "Crauste", "Elowitz", "Sneyd", "Zhao"]
LARGER = ["Bachmann", "Isensee", "Laske", "SalazarCavazos", "Zheng"]


def estimated(name, value, **more):
    bounds = {"parameterScale": "log10", "lowerBound": 1e-3, "upperBound": 1e3}
    return {"parameterId": name, **bounds, "nominalValue": value, "estimate": 1, **more}


def llh(folder):
    problem = io.read_petab(folder)
    return problem.model.log_likelihood(problem.X, problem.y, problem.nominal)


@generated(15)
def test_a_random_problem_has_the_closed_forms_likelihood(rng, tmp_path):
    values = {name: decades(rng, -1, 0.5) for name in ("k", "own", "gain", "sd", "first")}

    def cell():
        given = pick(rng, "own", decades(rng, -1, 1), decades(rng, -1, 1))
        return given, values.get(given, given)

    supplies = {name: cell() for name in "abc"}
    starts = {
        name: pick(rng, (None, None), ("first", values["first"]), (2.5, 2.5)) for name in "abc"
    }
    scale, rows, expected = pick(rng, "lin", "log", "log10"), [], 0.0
    for _ in range(8):
        before, name, time = (
            pick(rng, None, "a", "b"),
            pick(rng, *"abc"),
            pick(rng, 0, 1, 2.5, np.inf),
        )
        gain = pick(rng, ("gain", values["gain"]), (2, 2), (3, 3))
        sd, rest = pick(rng, ("sd", values["sd"]), (0.5, 0.5)), supplies[name][1] / values["k"]
        start = starts[name][1] or (supplies[before][1] / values["k"] if before else 1.0)
        mean = gain[1] * (rest + (start - rest) * np.exp(-values["k"] * time))
        y = mean * rng.uniform(0.8, 1.2)
        width = sd[1] * (np.log(10) if scale == "log10" else 1)
        law = stats.norm(mean, width) if scale == "lin" else stats.lognorm(width, scale=mean)
        expected += law.logpdf(y)
        row = {"observableId": "seen", "preequilibrationConditionId": before, "time": time}
        row |= {"observableParameters": gain[0], "noiseParameters": sd[0]}
        rows.append(row | {"simulationConditionId": name, "measurement": y})
    observable = {"observableId": "seen", "observableFormula": "observableParameter1_seen * x"}
    observable |= {"noiseFormula": "noiseParameter1_seen", "observableTransformation": scale}
    write_petab(
        tmp_path,
        turnover(),
        parameter=[estimated(*each) for each in values.items()],
        condition=[{"conditionId": n, "supply": supplies[n][0], "x": starts[n][0]} for n in "abc"],
        observable=[observable],
        measurement=rows,
    )
    assert llh(tmp_path) == pytest.approx(expected, rel=1e-5, abs=1e-4)


def test_every_case_of_the_suite_gives_its_likelihood(reference):
    cases = sorted(suites.unpacked("petab_cases").glob("*/sbml/*"))
    assert len(cases) == 51
    for case in cases:
        solution = yaml.safe_load(next(case.glob("*solution.yaml")).read_text())
        assert llh(case) == pytest.approx(solution["llh"], abs=solution["tol_llh"]), case


@pytest.mark.parametrize(
    "name", PUBLISHED + [pytest.param(n, marks=pytest.mark.slow) for n in LARGER]
)
def test_a_published_problem_has_its_nominal_likelihood(reference, name):
    (folder,) = suites.unpacked("petab_problems").glob(f"{name}_*")
    nominal = json.loads((REFERENCE / "reference_ode.json").read_text())["petab"]["nominal"]
    assert -llh(folder) == pytest.approx(nominal[folder.name], abs=0.02)


@pytest.mark.slow
def test_five_hundred_states_agree_with_amici_to_its_tolerance(reference):
    assert -llh(suites.unpacked("petab_problems") / "Chen_MSB2009") == pytest.approx(CHEN_BY_AMICI)


def small(folder, **changes):
    tables = {
        "parameter": estimated("k", 0.5),
        "condition": {"conditionId": "a", "supply": 2},
        "observable": {"observableId": "seen", "observableFormula": "x", "noiseFormula": 0.1},
        "measurement": {"observableId": "seen", "simulationConditionId": "a", "time": 1},
    }
    tables["measurement"]["measurement"] = 2.2
    rows = {name: [row | changes.get(name, {})] for name, row in tables.items()}
    return write_petab(folder, turnover(), **rows)


@pytest.mark.parametrize(
    ("kind", "law"),
    [
        ("normal", stats.norm(0.3, 0.5)),
        ("laplace", stats.laplace(0.3, 0.5)),
        ("logNormal", stats.lognorm(0.5, scale=np.exp(0.3))),
        ("logLaplace", stats.loglaplace(2, scale=np.exp(0.3))),
        ("parameterScaleNormal", stats.lognorm(0.5 * np.log(10), scale=10**0.3)),
        ("uniform", stats.uniform(0.3, 0.2)),
    ],
)
def test_a_stated_prior_is_that_distribution_within_the_bounds(kind, law, tmp_path):
    stated = {"objectivePriorType": kind, "objectivePriorParameters": "0.3;0.5"}
    model = io.read_petab(small(tmp_path, parameter=stated)).model
    low, high = law.cdf([1e-3, 1e3])
    shares = np.array([0.1, 0.5, 0.9])
    found = model.operator.parameters["k"].to_scipy().ppf(shares)
    np.testing.assert_allclose(found, law.ppf(low + shares * (high - low)), 1e-6)
    assert model.inference == "map"


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("measurement", {"observableId": "sen"}, "no observable 'sen'.*'seen'"),
        ("measurement", {"simulationConditionId": "b"}, "no condition 'b'"),
        ("measurement", {"measurement": "2,2"}, "2,2"),
        ("measurement", {"noiseParameters": "1;2"}, "2 values"),
        ("observable", {"observableFormula": "y"}, "'y' is in neither"),
        ("observable", {"observableFormula": "__import__('os').mkdir('made')"}, ""),
        ("observable", {"noiseDistribution": "laplace"}, "laplace"),
        ("condition", {"suply": 1}, "'suply'.*'supply'"),
        ("parameter", {"lowerBound": 0}, "Its bounds are 0"),
        ("measurement", {"time": -1}, "before the start"),
        ("measurement", {"measurement": "NaN"}, "empty or NaN"),
        ("parameter", {"estimate": "maybe"}, "maybe"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(table, change, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=f"{table}.tsv, line 2.*{message}"):
        io.read_petab(small(tmp_path, **{table: change}))
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("model.xml", "https://models.invalid/model.xml", "nothing is fetched"),
        ("parameter.tsv", "!!python/object/apply:os.mkdir [made]", "problem.yaml"),
        ("format_version: 1", "format_version: 7", "problem.yaml"),
    ],
)
def test_the_yaml_file_neither_runs_nor_fetches(old, new, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = small(tmp_path) / "problem.yaml"
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        io.read_petab(file)
    assert not (tmp_path / "made").exists()


def rested(folder, model, times, start=None):
    """The curve of x after it has come to rest at 2, and perhaps been set to `start`."""
    row = {"observableId": "seen", "preequilibrationConditionId": "a", "simulationConditionId": "b"}
    write_petab(
        folder,
        model,
        parameter=[estimated("k", 0.5)],
        condition=[{"conditionId": "a", "x": None}, {"conditionId": "b", "x": start}],
        observable=[{"observableId": "seen", "observableFormula": "x", "noiseFormula": 0.1}],
        measurement=[row | {"time": time, "measurement": 1} for time in times],
    )
    problem = io.read_petab(folder)
    return problem.model.simulate(problem.X, problem.nominal, output="seen")[: len(times)]


def test_a_reading_at_the_start_sees_what_the_condition_sets_after_rest(tmp_path):
    times = np.array([0, 1, 4.0])
    np.testing.assert_allclose(
        rested(tmp_path, turnover(), times, 6), 2 + 4 * np.exp(-times / 2), 1e-5
    )


@pytest.mark.parametrize(("trigger", "when"), [("time > 0", 0), ("time >= 1", 1), ("time == 1", 1)])
def test_a_dose_by_the_clock_comes_after_rest(trigger, when, tmp_path):
    with_event(model := turnover(), trigger)
    assert rested(tmp_path, model, [3]) == pytest.approx(2 + 2 * np.exp((when - 3) / 2), rel=1e-5)


def test_rest_under_a_formula_of_time_is_doubted(tmp_path):
    (model := turnover()).reaction("daily", "0.1 * sin(time)", {"x": 1})
    with pytest.warns(UserWarning, match="'daily' varies with the time"):
        rested(tmp_path, model, [3])


def test_a_model_with_no_state_is_at_rest(tmp_path):
    model, seen = Model(), {"observableId": "seen"}
    model.parameters(k=1.0)
    write_petab(
        tmp_path,
        model,
        parameter=[estimated("k", 0.5)],
        condition=[{"conditionId": "a"}],
        observable=[seen | {"observableFormula": "1 / (1 + k)", "noiseFormula": 0.1}],
        measurement=[seen | {"simulationConditionId": "a", "time": np.inf, "measurement": 1}],
    )
    assert llh(tmp_path) == pytest.approx(stats.norm(2 / 3, 0.1).logpdf(1))
