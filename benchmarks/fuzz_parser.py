"""Fuzz the equation language with atheris: any text must give an operator or a ValueError."""

import sys
import warnings

import atheris

with atheris.instrument_imports(include=["sklearn_pigp._operators", "sklearn_pigp._autodiff"]):
    from sklearn_pigp import DifferentialOperator

WORDS = [
    *("u", "v", "R", "t", "x", "pi", "λ", "lambda", "0", "1", "2", "0.5", "99", "1e308", "1e-320"),
    *("diff(", "diff(u, t)", "diff(u, x, 2)", "sin(", "exp(", "log(", "sqrt(", "tanh(", "(", ")"),
    *("abs(", "min(", "max(", "sign(", "step(", "tan(", "sinh(", "cosh(", "atan(", "erf("),
    *("cot(", "asin(", "acos(", "log10(", "floor(", "ceil(", "mod("),
    *("delay(", "q", "w", ", t)", ", x, 2)"),
    *(", ", " + ", " - ", " * ", " / ", "**", "^", "²", "−", "'", " = ", " at ", "\n", "d"),
]


def one_input(data):
    mode, rest = data[:1] or b"\0", data[1:]
    # Random bytes seldom parse, so half the inputs are spelt in the language's own words.
    text = (
        rest.decode(errors="ignore")
        if mode[0] & 1
        else "".join(WORDS[b % len(WORDS)] for b in rest)
    )
    equation, condition = [
        (text, None),
        (f"f = R * u + {text}", None),
        (f"diff(u, t) = R * u * ({text})", None),
        ("f = R * u", text),
        ("f = R * u", f"u = 1 at t = {text}"),
        ([f"w = {text}", "diff(u, t) = R * w"], None),
        (["diff(u, t) = R * w + q", f"w = {text}", "diff(v, t) = diff(w, t)"], None),
    ][mode[0] // 2 % 7]
    signals = {"q": "linear"} if "q" in str(equation) else None
    try:
        operator = DifferentialOperator(
            equation, ["t", "x"], {"R": -2.0}, conditions=condition, signals=signals
        )
    except ValueError:
        return
    operator._repr_latex_()


if __name__ == "__main__":
    warnings.simplefilter("error")
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
