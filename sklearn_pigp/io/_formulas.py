"""Formulas as plain trees, with MathML's names for the operations, and their text in our language.

A formula is a number, a name, or a `Call`. No text of a file gets into an equation but its names.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

# The name that stands for the time. No id can be the same.
TIME = "the time"
# Calls of functions within functions can double a formula at each turn.
MAX_SIZE = 100_000


class Call(NamedTuple):
    """An operation on some formulas. `size` counts its parts when written out in full."""

    operation: str
    arguments: tuple[Any, ...]
    size: int


Formula = float | str | Call


class UnsupportedError(ValueError):
    """A file has something that would change the meaning if it were left out."""

    def __init__(self, what: str) -> None:
        super().__init__(f"It has {what}, which is not supported.")


def call(operation: str, *arguments: Formula) -> Call:
    size = 1 + sum(each.size if isinstance(each, Call) else 1 for each in arguments)
    if size > MAX_SIZE:
        raise ValueError(f"A formula has over {MAX_SIZE:,} parts once it is written out in full.")
    return Call(operation, arguments, size)


def total(terms: Iterable[Formula]) -> Formula:
    kept = [term for term in terms if term != 0.0]
    return call("plus", *kept) if len(kept) > 1 else kept[0] if kept else 0.0


def product(*factors: Formula) -> Formula:
    kept = [factor for factor in factors if factor != 1.0]
    if 0.0 in kept:
        return 0.0
    return call("times", *kept) if len(kept) > 1 else kept[0] if kept else 1.0


def names_of(formula: Formula) -> Iterator[str]:
    if isinstance(formula, str):
        yield formula
    for argument in formula.arguments if isinstance(formula, Call) else ():
        yield from names_of(argument)


def rewritten(formula: Formula, meaning: Callable[[str], Formula]) -> Formula:
    """A formula with each name replaced by its `meaning`."""
    if isinstance(formula, Call):
        return call(formula.operation, *(rewritten(each, meaning) for each in formula.arguments))
    return meaning(formula) if isinstance(formula, str) else formula


def with_values(formula: Formula, values: Mapping[str, Formula]) -> Formula:
    return rewritten(formula, lambda name: values.get(name, name))


COMPARISONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_TESTS = {*COMPARISONS, "and", "or", "xor", "not", "implies"}
_SAME = "abs", "exp", "floor", "sin", "cos", "tan", "cot", "sinh", "cosh", "tanh", "sqrt", "sign"
# Each takes its arguments as factors, that is, in brackets unless they are single.
_ONE_ARGUMENT = {name: f"{name}({{0}})" for name in _SAME} | {
    "ceiling": "ceil({0})",
    "ln": "log({0})",
    "sec": "(1 / cos({0}))",
    "csc": "(1 / sin({0}))",
    "sech": "(1 / cosh({0}))",
    "csch": "(1 / sinh({0}))",
    "coth": "(1 / tanh({0}))",
    "arcsin": "asin({0})",
    "arccos": "acos({0})",
    "arctan": "atan({0})",
    "arcsec": "acos(1 / {0})",
    "arccsc": "asin(1 / {0})",
    "arccot": "atan(1 / {0})",
    "arcsinh": "where({0} < 0, -log(sqrt({0}^2 + 1) - {0}), log(sqrt({0}^2 + 1) + {0}))",
    "arccosh": "log({0} + sqrt({0}^2 - 1))",
    "arctanh": "(log((1 + {0}) / (1 - {0})) / 2)",
    "arcsech": "log(1 / {0} + sqrt(1 / {0}^2 - 1))",
    "arccsch": "log(1 / {0} + sqrt(1 / {0}^2 + 1))",
    "arccoth": "(log(({0} + 1) / ({0} - 1)) / 2)",
}
_TWO_ARGUMENTS = {
    "log": "(log({1}) / log({0}))",
    "root": "({1}^(1 / {0}))",
    "quotient": "(sign({0} / {1}) * floor(abs({0} / {1})))",
    "rem": "({0} - {1} * sign({0} / {1}) * floor(abs({0} / {1})))",
}
# How tightly a piece of text binds.
_SUM, _PRODUCT, _POWER, _SINGLE = range(4)


class FormulaWriter:
    """Writes formulas in the equation language. `spelling` gives the name to use for each."""

    def __init__(self, spelling: Callable[[str], str]) -> None:
        self._spelling = spelling

    def value(self, formula: Formula, least: int = _SUM) -> str:
        """The text of a value, in brackets if it binds less tightly than `least`."""
        text, binding = self._written(formula)
        if len(text) > 10 * MAX_SIZE:
            raise ValueError("A formula is too long once it is written out in full.")
        return text if binding >= least else f"({text})"

    def test(self, formula: Formula) -> str:
        """The text of a test. A number counts as true unless it is zero."""
        if not isinstance(formula, Call) or formula.operation not in _TESTS:
            return f"{self.value(formula)} != 0"
        operation, arguments, _ = formula
        if operation in COMPARISONS:
            pairs = pairwise(map(self.value, arguments))
            return " and ".join(f"{a} {COMPARISONS[operation]} {b}" for a, b in pairs) or "1 > 0"
        parts = [f"({self.test(each)})" for each in arguments]
        if operation == "xor":
            return f"mod({' + '.join(f'where({part}, 1, 0)' for part in parts) or 0}, 2) > 0.5"
        if operation in ("and", "or"):
            return f" {operation} ".join(parts) or ("1 > 0" if operation == "and" else "1 < 0")
        _check_count(formula, 1 + (operation == "implies"))
        return " or ".join([f"not {parts[0]}", *parts[1:]])

    def _written(self, formula: Formula) -> tuple[str, int]:
        if isinstance(formula, str):
            return self._spelling(formula), _SINGLE
        if not isinstance(formula, Call):
            if formula - formula != 0:
                raise UnsupportedError(f"the value {formula}")
            return repr(float(formula)).removesuffix(".0"), _SUM if formula < 0 else _SINGLE
        operation, arguments, _ = formula
        if operation in _TESTS:
            return f"where({self.test(formula)}, 1, 0)", _SINGLE
        if operation in ("plus", "minus"):
            return self._sum(formula), _SUM
        if operation == "times":
            return " * ".join(self.value(each, _PRODUCT) for each in arguments) or "1", _PRODUCT
        if operation in ("min", "max") and arguments:
            inside = ", ".join(map(self.value, arguments))
            return f"{operation * (len(arguments) > 1)}({inside})", _SINGLE
        if operation == "piecewise":
            return self._choice(arguments), _SINGLE
        if operation == "divide":
            _check_count(formula, 2)
            top, bottom = self.value(arguments[0], _PRODUCT), self.value(arguments[1], _POWER)
            return f"{top} / {bottom}", _PRODUCT
        if operation == "power":
            _check_count(formula, 2)
            return "^".join(self.value(each, _SINGLE) for each in arguments), _POWER
        if (pattern := (_ONE_ARGUMENT | _TWO_ARGUMENTS).get(operation)) is None:
            raise UnsupportedError(f"the function {operation!r}")
        _check_count(formula, 1 + (operation in _TWO_ARGUMENTS))
        least = _SUM if pattern.endswith("({0})") and pattern.count("{") == 1 else _SINGLE
        return pattern.format(*(self.value(each, least) for each in arguments)), _SINGLE

    def _sum(self, formula: Call) -> str:
        if formula.operation == "minus":
            _check_count(formula, 1, 2)
            *left, last = formula.arguments
            return (f"{self.value(left[0])} - " if left else "-") + self.value(last, _PRODUCT)
        first, *rest = [*map(self.value, formula.arguments)] or ["0"]
        return " ".join([first, *(f"- {t[1:]}" if t[0] == "-" else f"+ {t}" for t in rest)])

    def _choice(self, arguments: tuple[Formula, ...]) -> str:
        """Values and tests take turns. With no value left, the result is undefined, and so NaN."""
        text = self.value(arguments[-1]) if len(arguments) % 2 else "log(-1 - abs(time))"
        for value, test in reversed([*zip(arguments[::2], arguments[1::2], strict=False)]):
            text = f"where({self.test(test)}, {self.value(value)}, {text})"
        return text


def _check_count(formula: Call, *counts: int) -> None:
    if len(formula.arguments) not in counts:
        raise ValueError(f"{formula.operation!r} is given {len(formula.arguments)} arguments.")
