import contextlib
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.base import clone

from sklearn_pigp import DifferentialOperator
from sklearn_pigp._operators import System
from sklearn_pigp.priors import Uniform


def operator(text, **options):
    return DifferentialOperator(text, ["t", "x"], {"R": Uniform(1, 2)}, **options)


def linear(operator):
    return System.of(operator._equations())


def test_outputs_list_fields_first_and_laws_define_none():
    assert operator(["f = R * diff(u, t)", "slope = diff(u, x)"]).outputs == ["u", "f", "slope"]
    assert operator("u = R * diff(u, t)").outputs == ["u"]
    assert operator("v = R * diff(u, t)", fields=["u", "v"]).outputs == ["u", "v"]


@pytest.mark.parametrize(
    ("pasted", "plain"),
    [
        ("f = u − R × diff(u, t)", "f = u - R * diff(u, t)"),
        ("f = R·u\n   + diff(u,\r\n x, 2)", "f = R * u + diff(u, x, x)"),
        ("f\u00a0=\u00a0R² * u ÷ 2\u200b", "f = R**2 * u / 2"),
        ("f = 2 * R^2 * u + 1", "f = 1 + u * (R**2) * 2"),
        ("f = sin(π * t) * R⁻¹ * u", "f = sin(pi * t) * u / R"),
        ("f = R * diff(diff(u, x), t)", "f = diff(u, t, x) * R"),
    ],
)
def test_spellings_of_one_equation_agree(pasted, plain):
    assert linear(operator(pasted)).outputs == linear(operator(plain)).outputs


@pytest.mark.parametrize(
    ("text", "fields", "outputs"),
    [
        ("u_x = R * diff(u, x)", None, {"u", "u_x"}),
        ("F_x = R * v_x", None, {"v_x", "F_x"}),
        ("v_t = R * v_x", ["v_x"], {"v_x", "v_t"}),
    ],
)
def test_subscripts_that_are_not_derivatives_are_ordinary_names(text, fields, outputs):
    assert set(operator(text, fields=fields).outputs) == outputs


@pytest.mark.parametrize("name", ["ω", "ϕ", "µ", "lambda", "del", "E", "gamma_1", "step", "max"])
def test_greek_and_reserved_words_can_name_parameters(name):
    system = linear(DifferentialOperator(f"f = {name} * u", ["t"], {name: 2.0}))
    assert system.outputs["f"].symbols == {name}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Q = P / R + dP/dt", r"diff\(P, t\)"),
        ("Q = R * d²P/dx²", r"diff\(P, x, 2\)"),
        ("Q = R * ∂P/∂t", r"diff\(P, t\)"),
        ("Q = diff(P, x) + R * dP/dt", r"diff\(P, t\)"),
        ("Q = R * P'", r"diff\(P, t\)"),
        ("Q = R * P″", r"diff\(P, t, 2\)"),
        ("u_t = R * u_xx", r"diff\(u, x, x\)"),
        ("f = u_tt + R * u", r"diff\(u, t, t\)"),
        ("f = diff(u, t) + R * u_tx", r"diff\(u, t, x\)"),
        ("Q = 2R * P", r"2 \* R"),
        ("Q = R P", r"product with '\*'"),
        ("Q = R(P + 1)", "Unknown function 'R'"),
        ("Q = P / Rr + R * diff(P, t)", "Unknown name 'Rr'.*Did you mean 'R'"),
        ("Q = R * diff(P, t, 5)", "above order 4"),
        ("Q = R * diff(diff(P, t, 3), t, 2)", "above order 4"),
        ("Q = R * diff(P, R)", "must list inputs"),
        ("Q = R * diff(step(t) * P, t)", "across a step"),
        ("Q = R * max(P)", "two or more arguments"),
        ("diff(P, t) = R * delay(P, 1)", "delays a field"),
        ("diff(P, t) = delay(R, 1)", "must delay a signal"),
        (["a = b + R * diff(u, t)", "b = 2 * a"], "'a', 'b' are defined in a cycle"),
        (["diff(u, t) = R * v", "diff(v, t) = -uu"], "Unknown name 'uu'.*Did you mean 'u'"),
        ("Q = R * " + "diff(exp(sin(" * 9 + "t * x" + ")), t, 4)" * 9 + " * P", "too large"),
        (
            ["a0 = R * diff(u, t)", *(f"a{i + 1} = sin(a{i}) * cos(a{i})" for i in range(40))],
            "too large",
        ),
        ("Q = 9**9**9 * R * P", "huge power"),
        ("Q = ((R**60)**60)**60 * P", "huge power"),
        ("Q = R * P / 0", "divides by zero"),
        ("Q = R * P * log(-1)", "not a finite number"),
        ("Q = R * P + " + "1 + " * 3000 + "1", "limit is 10,000"),
        ("Q = R * " + "(" * 51 + "P" + ")" * 51, "more than 50 deep"),
        ("Q = R * " + "-" * 5000 + "P", "more than 50 deep"),
        ("Q = R * P + __import__('os')", "equation language"),
        ("Q = R * P.real", "equation language"),
        ("Q = R * P[0]", "equation language"),
        ("Q = P if R else 0", "equation language"),
        ("Q = R * P # comment", "equation language"),
        ("R * P", "one '='"),
        ("Q == R * P", "one '='"),
        ("Q = 2 * P", "parameter 'R' appears in no equation"),
        ("R * u = R * u + 1", "contradicts itself"),
        (["Q = R * P", "Q = 2 * P"], "'Q' is defined by 2 equations"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_equations_get_an_error_that_names_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        operator(text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"conditions": ["u = 1 at t = 5"], "domain": {"t": (0, 1)}},
            "'u = 1 at t = 5' lies outside",
        ),
        ({"conditions": ["u = 1"]}, "needs one place"),
        ({"conditions": ["u = 1 at y = 0"]}, "must set inputs"),
        ({"conditions": ["u = u0 at t = 0"]}, "Unknown name 'u0'"),
        ({"conditions": ["u = 1 at t = R"]}, "fixed parameter"),
        ({"domain": {"y": (0, 1)}}, "domain names 'y'"),
        ({"domain": {"t": (1, 0)}}, "low < high"),
        ({"fields": ["u", "v"]}, "field 'v' appears in no"),
        ({"fields": ["u", "R"]}, "'R' appears twice"),
    ],
)
def test_bad_conditions_domains_and_fields_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        operator("diff(u, t) = R * u", **options)


def test_a_long_flat_sum_is_not_too_deep():
    long = linear(operator("f = " + " + ".join(["R * u"] * 200)))
    assert long.outputs == linear(operator("f = 200 * R * u")).outputs


def test_operator_clones_pickles_compares_and_prints():
    original = DifferentialOperator("f = R * diff(u, t)", ["t"], {"R": stats.uniform(1, 2)})
    assert clone(original) == original == pickle.loads(pickle.dumps(original))
    changed = clone(original).set_params(parameters__R=Uniform(0, 1))
    assert changed != original
    assert eval(repr(changed)) == changed


def test_invalid_set_params_leaves_the_operator_alone():
    original = operator("f = R * u")
    with pytest.raises(ValueError, match="'C' appears in no"):
        original.set_params(parameters__C=1.0)
    assert original == operator("f = R * u")


def test_notebook_form_is_maths():
    shown = operator(
        "f = -u / R + (R - 1) * diff(u, x, 2)", conditions=["u = 0 at x = 1"]
    )._repr_latex_()
    assert (
        r"f &= \frac{-u}{R} + \left(R - 1\right) \cdot \frac{\partial^{2} u}{\partial x^{2}}"
        in shown
    )
    assert r"\text{at } x = 1" in shown


TOKENS = [
    "u",
    "R",
    "t",
    "x",
    "diff(",
    "sin(",
    "log(",
    "sqrt(",
    "(",
    ")",
    ",",
    "+",
    "-",
    "*",
    "/",
    "**",
    "0",
    "2",
    "1e308",
    *("where(", "integral(", " < ", " >= ", " and ", " or ", "not ", " when ", " = "),
    ".5",
    " ",
]
TERMS = st.recursive(
    st.sampled_from(["u", "R", "t", "0", "2", "0.5", "99", "1e300", "diff(u, x)"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds(
            "{}({})".format,
            st.sampled_from(["exp", "log", "sqrt", "-", "abs", "step", "erf", "tan"]),
            inner,
        )
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max", "delay"]), inner, inner)
        | st.builds("where({} < {} or not t > 0, {}, R)".format, inner, inner, inner)
        | st.builds("integral({}, t{})".format, inner, st.sampled_from(["", ", t - R, t"]))
        | st.builds("diff({}, {})".format, inner, st.sampled_from(["t", "x, 2"]))
    ),
)


@settings(max_examples=400)
@given(st.text() | st.lists(st.sampled_from(TOKENS)).map("".join) | TERMS)
def test_any_text_gives_an_operator_or_a_value_error(text):
    for equation in (text, f"f = R * u + {text}"):
        with contextlib.suppress(ValueError):
            parsed = operator(equation)
            assert parsed.outputs and parsed._repr_latex_()
    for event in (text, f"u = {text} when u > {text}"):
        with contextlib.suppress(ValueError):
            assert operator("diff(u, t) = R", events=[event])._repr_latex_()
