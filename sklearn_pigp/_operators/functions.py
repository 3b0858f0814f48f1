"""The functions of the equation language. Adding one takes one entry in `FUNCTIONS`.

The parser, the typesetter, autograd, the integrator's tape and the compiled machine that interprets
the tape all read this table. Code that must know how a function behaves, such as whether it jumps,
asks for its traits instead of its name.
"""

import math
from collections.abc import Callable
from enum import Flag, auto
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from scipy import special

from .._autodiff.expression import Atom, Expression
from .._autodiff.primitives import elementwise
from .._autodiff.structure import calls_in
from .unknown_calls import unknown_in


class Trait(Flag):
    """What the rest of the package may assume of a function.

    Attributes
    ----------
    TOTAL
        It is finite for every finite argument.
    JUMPS
        It is constant between jumps, on which an integrator must land.
    KINKS
        Its slope jumps.
    LOCAL
        It is flat, or negligible, except where its argument is within a few units of zero.
    PERIODIC
        It repeats within a few units of its argument.
    TURNS
        It changes shape where its argument is about 1, so the argument is likely of that size.
    KEEPS_UNIT
        Its value has the unit and the size of its arguments.
    """

    NONE = 0
    TOTAL, JUMPS, KINKS, LOCAL = auto(), auto(), auto(), auto()
    PERIODIC, TURNS, KEEPS_UNIT = auto(), auto(), auto()


class Function(NamedTuple):
    """An entry in the table. A function composed of others needs only the first two fields.

    Attributes
    ----------
    of_arrays
        The function, in a form that autograd can trace.
    latex
        Its name in LaTeX, or a pair of brackets to put around its arguments.
    of_number
        The function of one float, in a form that Numba compiles.
    slope
        Its derivative for autograd, from the argument x and the result y. None if that is zero.
    traits
        What other code may assume of it.
    arguments
        What it takes, in words for an error message; and the least and the most number of them.
    """

    of_arrays: Callable[..., Any]
    latex: str | tuple[str, str]
    of_number: Callable[[float], float] | None = None
    slope: Callable[[Any, Any], Any] | None = None
    traits: Trait = Trait.NONE
    arguments: tuple[str, int, float] = ("one argument", 1, 1)


def _with_primitive(of_arrays: Callable[..., Any], *fields: Any) -> Function:
    """The entry for a function that autograd lacks, and learns from the entry's slope."""
    entry = Function(of_arrays, *fields)
    return entry._replace(of_arrays=elementwise(of_arrays, *filter(None, [entry.slope])))


def step(x: Any) -> Any:
    """Heaviside's step: 0 below zero, and 1 from zero on."""
    return np.heaviside(x, 1.0)


def _step_of_number(x: float) -> float:
    return 1.0 if x >= 0 else 0.0 if x < 0 else math.nan


def magnitude(x: Any) -> Any:
    """The absolute value. Autograd's own has a longer derivative than real numbers need."""
    return np.abs(x)


def larger(x: Any, y: Any) -> Any:
    return np.maximum(x, y)


def _erf_slope(x: Any, y: Any) -> Any:
    return 2 / math.sqrt(math.pi) * anp.exp(-(x**2))


def _asin_slope(x: Any, y: Any) -> Any:
    return 1 / anp.sqrt(1 - x * x)


def _acos_slope(x: Any, y: Any) -> Any:
    return -1 / anp.sqrt(1 - x * x)


# Sets of traits that several functions share, named after the shape of their graphs.
_WAVE, _PULSE = Trait.PERIODIC | Trait.TURNS, Trait.LOCAL | Trait.TURNS
_SIGMOID, _STAIR = _PULSE | Trait.TOTAL, Trait.JUMPS | Trait.TOTAL
_CORNER = Trait.KINKS | Trait.TOTAL | Trait.KEEPS_UNIT
_SEVERAL, _PERIOD = ("two or more arguments", 2, math.inf), ("a number and a period", 2, 2)
_STEP = _with_primitive(step, r"\operatorname{step}", _step_of_number, None, _STAIR)
# The maximum takes two arguments, so the machine has an instruction of its own for it.
_larger = elementwise(
    larger, lambda a, b, _: _STEP.of_arrays(a - b), lambda a, b, _: 1 - _STEP.of_arrays(a - b)
)
_FLOOR, _CEILING = (r"\lfloor ", r"\rfloor "), (r"\lceil ", r"\rceil ")

FUNCTIONS = {
    "sin": Function(anp.sin, r"\sin", math.sin, lambda x, y: anp.cos(x), _WAVE | Trait.TOTAL),
    "cos": Function(anp.cos, r"\cos", math.cos, lambda x, y: -anp.sin(x), _WAVE | Trait.TOTAL),
    "exp": Function(anp.exp, r"\exp", math.exp, lambda x, y: y, _PULSE),
    "log": Function(anp.log, r"\log", math.log, lambda x, y: 1 / x),
    "sqrt": Function(anp.sqrt, r"\sqrt"),
    "tanh": Function(anp.tanh, r"\tanh", math.tanh, lambda x, y: 1 - y * y, _SIGMOID),
    "tan": Function(anp.tan, r"\tan", math.tan, lambda x, y: 1 + y * y, _WAVE),
    "sinh": Function(anp.sinh, r"\sinh", math.sinh, lambda x, y: anp.cosh(x), _PULSE),
    "cosh": Function(anp.cosh, r"\cosh", math.cosh, lambda x, y: anp.sinh(x), _PULSE),
    "atan": Function(anp.arctan, r"\arctan", math.atan, lambda x, y: 1 / (1 + x * x), _SIGMOID),
    "erf": _with_primitive(special.erf, r"\operatorname{erf}", math.erf, _erf_slope, _SIGMOID),
    "abs": _with_primitive(magnitude, ("|", "|"), abs, lambda x, y: anp.sign(x), _CORNER),
    "min": Function(lambda a, b: -_larger(-a, -b), r"\min", arguments=_SEVERAL),
    "max": Function(_larger, r"\max", traits=_CORNER, arguments=_SEVERAL),
    "sign": Function(anp.sign, r"\operatorname{sign}", np.sign, None, _STAIR),
    "step": _STEP,
    "cot": Function(lambda x: anp.cos(x) / anp.sin(x), r"\cot"),
    "asin": Function(anp.arcsin, r"\arcsin", math.asin, _asin_slope, Trait.TURNS),
    "acos": Function(anp.arccos, r"\arccos", math.acos, _acos_slope, Trait.TURNS),
    "log10": Function(anp.log10, r"\log_{10}", math.log10, lambda x, y: 1 / math.log(10) / x),
    "floor": Function(anp.floor, _FLOOR, np.floor, None, _STAIR | Trait.KEEPS_UNIT),
    "ceil": Function(lambda x: -anp.floor(-x), _CEILING),
    "mod": Function(
        lambda a, b: a - b * anp.floor(a / b), r"\operatorname{mod}", arguments=_PERIOD
    ),
}
# The functions that the machine computes from `of_number`, by their names in expressions.
COMPUTED = {each.of_arrays.__name__: each for each in FUNCTIONS.values() if each.of_number}
_TRAITS = {each.of_arrays.__name__: each.traits for each in FUNCTIONS.values() if each.traits}
_TRAITS |= dict.fromkeys(("unexpanded", "where"), Trait.TOTAL | Trait.KEEPS_UNIT)


def has_trait(atom: Atom, traits: Trait) -> bool:
    """Whether an atom is a call of a function that has any of these traits."""
    if atom.curve:
        return bool((Trait.TOTAL | (Trait.JUMPS if atom.curve.jumps else Trait.KINKS)) & traits)
    if unknown_in(atom):
        return bool(Trait.TOTAL & traits)
    return atom.function is not None and bool(_TRAITS.get(atom.name, Trait.NONE) & traits)


def jumps_with(expression: Expression) -> frozenset[str]:
    """The names of the symbols inside a function that jumps, such as `step` or `floor`."""
    jumps = (atom for atom in calls_in(expression) if has_trait(atom, Trait.JUMPS))
    return frozenset().union(*(atom.symbols for atom in jumps))
