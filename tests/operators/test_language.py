"""The forms of the language, against SymPy."""

import numpy as np
import pandas as pd
import pytest
import sympy

from sklearn_pigp import DifferentialOperator
from sklearn_pigp._autodiff import evaluate
from sklearn_pigp._operators.graph import derivatives_in
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import LogUniform
from tests.support import no_warnings, noisy, prior_covariance, sine_data, sine_model

t, x = sympy.symbols("t x")
FIELD = sympy.sin(t + 2 * x) + 2 + t * x
SYMPY = {
    "abs": lambda v: sympy.sqrt(v**2),
    "step": lambda v: sympy.Heaviside(v, 1),
    "min": sympy.Min,
    "max": sympy.Max,
}


@pytest.mark.parametrize(
    "text",
    [
        "u * diff(u, x) + sin(u) * R",
        "u^R / (2^R + u^R)",
        "R * diff(x * diff(u, x), x) / x",
        "diff(R * exp(u) * diff(u, x), x, t)",
        "diff(tan(u / 4) + sinh(R * u) * cosh(t) + atan(u) + erf(x * u), x, 2)",
        "diff(abs(u - 9) + max(u, R * t, 0) + min(u^2, 20 * x), x)",
        "R * step(u - 9) + sign(t - u) + step(u) + step(t - t)",
    ],
)
def test_an_expression_has_the_value_that_sympy_gives(text):
    operator = DifferentialOperator(f"f = {text}", ["t", "x"], {"R": 1.7})
    expression, at = operator._equations().outputs["f"], {t: 0.3, x: 0.6}
    values = {"R": 1.7, "input 0": 0.3, "input 1": 0.6}
    for name, (_, (in_t, in_x)) in derivatives_in(expression).items():
        values[name] = float(FIELD.diff(t, in_t, x, in_x).subs(at))
    expected = sympy.sympify(text, {"u": FIELD, "R": sympy.Float(1.7), **SYMPY}).subs(at)
    assert evaluate(expression, values) == pytest.approx(float(expected), rel=1e-11)


@pytest.mark.parametrize(
    ("equations", "outputs"),
    [
        (["diff(y, t) = x", "diff(x, t) = -R * y"], ["y", "x"]),
        (["diff(u, t) = -rate", "rate = R * scaled", "scaled = u / 2"], ["u", "rate", "scaled"]),
        (["diff(u, t) = drive - u", "drive = R * sin(t)"], ["u", "drive"]),
        (["u = R * sin(t)", "f = diff(u, t)"], ["u", "f"]),
    ],
)
def test_fields_are_found_and_outputs_may_be_used_in_any_order(equations, outputs):
    assert DifferentialOperator(equations, ["t"], {"R": 1.0}).outputs == outputs


def test_a_gp_takes_any_spelling_whose_result_is_linear():
    X = pd.DataFrame({"r": [0.5, 0.9, 1.4, 0.7], "output": ["f", "h", "f", "flux"]})
    spellings = (
        ["f = diff(flux, r) / r", "flux = abs(k) * r * diff(h, r)"],
        ["f = 2 * diff(h, r, 2) + 2 * diff(h, r) / r + 0 * k", "flux = 2 * r * diff(h, r)"],
    )
    operators = (DifferentialOperator(each, ["r"], {"k": -2.0}) for each in spellings)
    np.testing.assert_allclose(*(prior_covariance(o, RBF(1.0, 1.0), X) for o in operators))


def test_a_gp_learns_a_parameter_inside_a_new_function():
    X, y = sine_data(noise=0)
    y = noisy(y + (X.output == "f") * np.arctan(3 * X.t), 0.02)
    text = "f = u / 2 + diff(u, t) / 2 + max(atan(a * t), -erf(a))"
    with no_warnings():
        model = sine_model(operator=DifferentialOperator(text, ["t"], {"a": LogUniform(0.3, 30)}))
        assert model.fit(X, y).params_["a"] == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize(
    ("text", "signals", "message"),
    [
        ("diff(u, t) = q", {"q": "step"}, "must be one of 'hold'"),
        ("diff(u, t) = -u", ["q"], "signal 'q' appears in no"),
        ("diff(u, t) = diff(q, t)", ["q"], "across its jumps"),
        ("diff(u, t) = delay(q, t)", ["q"], "numbers and parameters alone"),
        ("diff(u, t) = q", ["q", "t"], "'t' appears twice"),
    ],
)
def test_bad_signals_are_named(text, signals, message):
    with pytest.raises(ValueError, match=message):
        DifferentialOperator(text, ["t"], signals=signals)


def test_the_new_forms_show_as_maths():
    text = "diff(u, t) = diff(t * u, t) * abs(u) + min(u, 1) * step(delay(q, 2))"
    shown = DifferentialOperator(text, ["t"], signals=["q"])._repr_latex_()
    for part in (
        r"\frac{\partial}{\partial t}\left(t \cdot u\right)",
        r"\left|u\right|",
        r"\min\left(u, 1\right)",
        r"\operatorname{step}\left(\operatorname{delay}\left(q, 2\right)\right)",
    ):
        assert part in shown
