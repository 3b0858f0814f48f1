import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.interpolate import PchipInterpolator
from sklearn.base import clone

from sklearn_pigp import DifferentialOperator, ODERegressor, PhysicsInformedGPRegressor, Table
from sklearn_pigp.priors import Uniform
from tests.generators import generated, pick
from tests.support import assert_matches_with_slopes, no_warnings, noisy, ode, times, warnings_of


def random_test(rng, depth):
    if not depth or rng.random() < 0.3:
        left, sign = pick(rng, "t", "sin(t)", "t * a", "mod(t, 2)"), pick(rng, "<", "<=", ">", ">=")
        return f"{pick(rng, '', '', '0.3 < ')}{left} {sign} {pick(rng, 'a', 'b', '0.7', 'a * b')}"
    first, second = random_test(rng, depth - 1), random_test(rng, depth - 1)
    return pick(rng, f"({first} and {second})", f"({first} or {second})", f"(not {first})")


def random_choice(rng, depth):
    """The text, and the same for Python, which evaluates only the branch that it takes."""
    if not depth:
        value = pick(rng, "a", "b * t", "cos(t)", "0")
        return value, value
    test, first, second = (
        random_test(rng, 2),
        random_choice(rng, depth - 1),
        random_choice(rng, rng.integers(depth)),
    )
    if rng.random() < 0.4:
        test, first = f"t > b and log(t - b) > -2 and {test}", ("sqrt(t - b) / a",) * 2
    return f"where({test}, {first[0]}, {second[0]})", f"({first[1]} if {test} else {second[1]})"


@generated(12)
def test_random_choices_match_pythons_and_integrate_with_their_slopes(rng):
    text, code = random_choice(rng, 2)
    values, t = {"a": rng.uniform(0.4, 0.9), "b": rng.uniform(1, 3)}, np.sort(rng.uniform(0, 5, 6))
    names = {"sin": np.sin, "cos": np.cos, "log": np.log, "sqrt": np.sqrt, "mod": np.mod}
    code = compile(code, "", "eval")
    model = ODERegressor(ode([f"rate = a + b + {text}", "diff(u, t) = rate"], "a b", "u = 0"))

    def rate(t, a, b):
        return a + b + eval(code, names | {"t": t, "a": a, "b": b})

    def oracle(a, b):
        levels = np.array([a, b, 0.3, 0.7, a * b])
        angles = np.arcsin(np.minimum(levels, 1))
        jumps = [
            0,
            2,
            4,
            b + np.exp(-2),
            *levels,
            *levels / a,
            *levels + 2,
            *levels + 4,
            *angles,
            *np.pi - angles,
        ]
        edges = np.unique([*jumps, *t])
        totals = np.cumsum([0, *(quad(rate, *each, (a, b))[0] for each in pairwise(edges))])
        return totals[np.searchsorted(edges, t)]

    np.testing.assert_allclose(
        model.simulate(times(t), values, output="rate"), [rate(each, **values) for each in t]
    )
    assert_matches_with_slopes(model, times(t), values, "u", oracle)


def test_comparisons_treat_equality_as_python_does():
    signs = ["<", "<=", ">", ">=", "==", "!=", "≤"]
    outputs = [f"y{i} = where(t {sign} 1, 1, 0)" for i, sign in enumerate(signs)]
    found = ODERegressor(ode(["diff(u, t) = 0", *outputs], "", "u = 0")).simulate(times(0, 1, 2))
    expected = [[eval(f"{t} {sign.replace('≤', '<=')} 1") for sign in signs] for t in range(3)]
    assert found.iloc[:, 1:].to_numpy().tolist() == expected


def test_the_other_branch_may_be_undefined_through_a_parameter():
    model = ODERegressor(ode("diff(u, t) = where(k > 1 and t > 0, sqrt(k - 1), 2)", "k", "u = 0"))
    assert model.simulate(times(3), {"k": 0.5}, output="u") == pytest.approx(6)


def test_floor_is_right_from_the_start_far_below_zero():
    model = ODERegressor(ode("diff(u, t) = floor(t / 10 - 5)", "", "u = 0"))
    assert model.simulate(times(1), output="u") == pytest.approx(-5)


def random_table(rng):
    x = np.cumsum(rng.uniform(0.02, 1, rng.integers(2, 12))) - 1
    y, kind = rng.uniform(0.5, 3, len(x)), pick(rng, "linear", "cubic")
    inner = PchipInterpolator(x, y) if kind == "cubic" else lambda at: np.interp(at, x, y)
    return Table(x, y, kind), lambda at: inner(np.clip(at, x[0], x[-1])), x


@generated(10)
def test_random_tables_match_scipys_in_outputs_and_in_laws(rng):
    (table, exact, knots), t = random_table(rng), np.sort(rng.uniform(0, 7, 6))
    values = {"a": rng.uniform(0.5, 2), "b": rng.uniform(0.1, 2)}
    laws = ["diff(z, t) = a", "diff(u, t) = f(z)", "y = f(z)", "diff(w, t) = diff(f(a * t - b), t)"]
    model = ODERegressor(ode(laws, "a b", "z = -b; u = 0; w = f(-b)", functions={"f": table}))

    def area(a, b):
        return np.array(
            [quad(exact, -b, a * each - b, points=knots, limit=99)[0] / a for each in t]
        )

    np.testing.assert_allclose(table(t - 2), exact(t - 2))
    assert_matches_with_slopes(model, times(t), values, "u", area)
    for output in "yw":
        assert_matches_with_slopes(model, times(t), values, output, lambda a, b: exact(a * t - b))


def test_a_narrow_pulse_in_a_long_table_is_not_missed():
    x = np.linspace(0, 100, 5001)
    model = ODERegressor(
        ode("diff(u, t) = f(t)", "", "u = 0", functions={"f": Table(x, x == x[3456])})
    )
    assert model.simulate(times(100), output="u") == pytest.approx(0.02)


CURVE = Table([0, 0.3, 0.6, 1], [1, 1.2, 2.5, 2.8], "cubic")


def fitted_with_table(estimator, table=CURVE):
    t = np.linspace(0, 1, 25)
    operator = DifferentialOperator(
        "f = R * g(t) * u + where(t < 0.5, 1, 2) * diff(u, t)",
        ["t"],
        {"R": Uniform(0.5, 5)},
        functions={"g": table},
    )
    exact = {
        "u": np.sin(3 * t),
        "f": 2 * CURVE(t) * np.sin(3 * t) + np.where(t < 0.5, 3, 6) * np.cos(3 * t),
    }
    return estimator(operator).fit(
        times(t),
        pd.DataFrame({n: noisy(v, 0.01, len(n + n * (n == "f"))) for n, v in exact.items()}),
    )


def test_gp_estimators_take_tables_and_choices_and_store_them(estimator):
    with no_warnings():
        model = fitted_with_table(estimator)
    assert model.params_["R"] == pytest.approx(2, rel=0.02)
    assert np.array_equal(
        pickle.loads(pickle.dumps(model)).predict(times(0.4)), model.predict(times(0.4))
    )
    assert any(
        "'g' to 1," in each
        for each in warnings_of(fitted_with_table, estimator, Table([0, 0.9], [1, 3]))
    )


@pytest.mark.parametrize("estimator", [ODERegressor, PhysicsInformedGPRegressor])
@pytest.mark.parametrize("top", [3, 1.5])
def test_a_table_of_a_field_is_fitted_and_leaving_it_gets_a_warning(estimator, top):
    t = np.linspace(0, 3, 30)
    operator = ode(
        "diff(u, t) = -k * f(u)",
        start="u = 2",
        priors={"k": Uniform(0.1, 3)},
        functions={"f": Table([0, top], [0, top])},
    )
    model = estimator(operator)
    messages = warnings_of(model.fit, times(t), noisy(2 * np.exp(-0.7 * t), 0.01))
    if top == 3:
        assert not messages and model.params_["k"] == pytest.approx(0.7, rel=0.02)
    else:
        assert any("argument of 'f' to 2" in each or "'f' to 1.9" in each for each in messages)


def test_a_table_in_the_branch_not_taken_earns_no_warning():
    operator = ode(
        "diff(u, t) = k * where(t < 3, f(t + 10), 0)",
        "k",
        "u = 0",
        functions={"f": Table([10, 13], [1, 1])},
    )
    t = np.linspace(0, 9, 20)
    with no_warnings():
        ODERegressor(operator).fit(times(t), noisy(np.minimum(t, 3), 0.05))


def test_tables_clone_compare_and_are_stored_without_pandas():
    table = Table(pd.Series([0, 1.0]), np.array([2, 3.0]))
    operator = ode("diff(u, t) = f(u)", functions={"f": table})
    assert clone(operator) == operator == pickle.loads(pickle.dumps(operator))
    assert b"pandas" not in pickle.dumps(operator) and eval(repr(table)) == table
    assert clone(operator).set_params(functions__f__kind="cubic") != operator


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], [1, 2, 3]), "must be sorted.*2 is followed by 1"),
        (([0, 1, 1], [1, 2, 3]), "strictly increasing"),
        (([0, np.nan], [1, 2]), "x holds NaN at position 1"),
        (([0, 1], np.ma.masked_equal([1, 2], 2)), "y holds NaN"),
        (([0, 1], [1, 2, 3]), "as many x as y"),
        (([0], [1]), "from 2 to"),
        ((["a", "b"], [1, 2]), "plain numbers"),
        ((pd.date_range("2020", periods=2), [1, 2]), "plain numbers"),
        (([0, 1], [1, 2], "spline"), "'linear', 'cubic'"),
    ],
)
def test_a_bad_table_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Table(*arguments)


@pytest.mark.parametrize(
    ("text", "functions", "message"),
    [
        ("OCV(u)", None, "Unknown function 'OCV'.*`functions`"),
        ("ocv(u)", {"OCV": CURVE}, "Did you mean 'OCV'"),
        ("u", {"f": CURVE}, "function 'f' appears in no"),
        ("f(u, t)", {"f": CURVE}, "f takes one argument"),
        ("f(u)", {"f": np.sin}, "must be a dict such as"),
        ("step(u)", {"step": CURVE}, "already has a function"),
        ("where(u, 1, 2)", None, "needs a test"),
        ("where(u > 0, 1)", None, "where takes a test and two values"),
        ("u * (t > 1)", None, "Put it in a choice"),
        ("where(u > 0 & t > 1, 1, 2)", None, "the words and, or, not"),
        ("where(u = 0, 1, 2)", None, "compare with"),
        ("where(" + " or ".join(f"u > {i}" for i in range(300)) + ", 1, 2)", None, "too large"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_bad_choices_and_functions_get_an_error_that_names_the_cause(text, functions, message):
    with pytest.raises(ValueError, match=message):
        ode(f"diff(u, t) = {text}", functions=functions)


@pytest.mark.parametrize("name", ["where", "integral", "when"])
def test_the_new_words_can_still_name_parameters(name):
    model = ODERegressor(ode(f"diff(u, t) = {name} * where(t > 1, 1, 0)", name, "u = 0"))
    assert model.simulate(times(3), {name: 2}, output="u") == pytest.approx(4)


def test_the_notebook_shows_choices_integrals_tables_and_events_as_maths():
    laws = [
        "diff(u, t) = where(u > 0 and not t <= 5, OCV(u), 0)",
        "y = integral(u + 1, t, t - 1, t)",
    ]
    shown = ode(laws, functions={"OCV": CURVE}, events=["u = -u when u >= 2"])._repr_latex_()
    for part in (
        r"\begin{cases}\mathrm{OCV}\left(u\right) & \text{if } u > 0 \text{ and } \text{not }",
        r"\int_{t - 1}^{t} \left(u + 1\right) \, dt",
        r"u &\leftarrow -u \quad \text{when } u \ge 2",
    ):
        assert part in shown
