"""Fuzz the equation language with atheris: any text must give an operator or a ValueError."""

import sys
import warnings

import atheris

with atheris.instrument_imports(include=["sklearn_pigp._operators", "sklearn_pigp._autodiff"]):
    from sklearn_pigp import DifferentialOperator, Dose, Table, Unknown

WORDS = [
    *("u", "v", "R", "t", "x", "pi", "λ", "lambda", "0", "1", "2", "0.5", "99", "1e308", "1e-320"),
    *("diff(", "diff(u, t)", "diff(u, x, 2)", "sin(", "exp(", "log(", "sqrt(", "tanh(", "(", ")"),
    *("abs(", "min(", "max(", "sign(", "step(", "tan(", "sinh(", "cosh(", "atan(", "erf("),
    *("cot(", "asin(", "acos(", "log10(", "floor(", "ceil(", "mod("),
    *(
        "where(",
        "where(u > 0, ",
        "integral(",
        "integral(u, t",
        ", t - 1, t)",
        "table(",
        "free(",
        " when ",
    ),
    *(" < ", " <= ", " > ", " >= ", " == ", " != ", "≤", " and ", " or ", "not "),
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
    law = "diff(u, t) = R * u"
    equations, settings = [
        (text, {}),
        (f"f = R * u + {text}", {}),
        (f"diff(u, t) = R * u * ({text})", {}),
        (f"diff(u, t) = where({text}, R, u)", {}),
        (law, {"conditions": text}),
        (law, {"conditions": f"u = 1 at t = {text}"}),
        (law, {"events": text}),
        (law, {"events": f"u = {text} when u > 1"}),
        (law, {"events": f"u = 0 when {text}"}),
        (f"{law} + q", {"signals": {"q": Dose(lag=text)}}),
        ([f"w = {text}", "diff(u, t) = R * w"], {}),
        (["diff(u, t) = R * w + q", f"w = {text}", "diff(v, t) = diff(w, t)"], {}),
    ][mode[0] // 2 % 12]
    needed = {"signals": {"q": "linear"}} if "q" in text or "q" in str(equations) else {}
    functions = {"table": Table([0, 1, 3], [1, 2, 0]), "free": Unknown()}
    needed |= {"functions": {n: each for n, each in functions.items() if f"{n}(" in text}}
    try:
        operator = DifferentialOperator(equations, ["t", "x"], {"R": -2.0}, **needed | settings)
    except ValueError:
        return
    operator._repr_latex_()


if __name__ == "__main__":
    warnings.simplefilter("error")
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
