"""How an unknown function stands in an expression, before anything is known of its shape.

A call has two arguments: the user's, and a symbol that says which function is meant. That symbol
never has a value, so code that cannot evaluate the function fails at once. Recording and checking
derivatives does need numbers, and there a sine plays the function's part.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._autodiff.expression import Atom, Expression, Level, call, symbol
from .._autodiff.primitives import elementwise

# The function is a cubic spline, whose third derivative jumps.
MAX_UNKNOWN_ORDER = 2


def _derivatives(count: int) -> list[Callable[..., Any]]:
    """Primitives for the function and its derivatives, each of which is the slope of the last."""
    made: list[Callable[..., Any]] = []
    for order in range(count):

        def sine(x: Any, which: Any, order: int = order) -> Any:
            return np.sin(x + order * math.pi / 2) + 0 * which

        def slope(x: Any, which: Any, _: Any, order: int = order) -> Any:
            return made[order + 1](x, which)

        sine.__name__ = f"unknown_{order}"
        made.append(elementwise(sine, slope, lambda x, which, _: 0 * x))
    return made


# A few more than a user may take, since the package differentiates the equations too.
_DERIVATIVES = _derivatives(MAX_UNKNOWN_ORDER + 5)


def unknown_name(index: int) -> str:
    """The name of the symbol for the function at this position in `Equations.unknowns`."""
    return f"unknown {index}"


def level_name(function: str) -> str:
    """The name of a function's level among the parameters."""
    return f"{function}.level"


def unknown_call(index: int, argument: Expression) -> Expression:
    """The Gaussian process f of the function at `index`, without its level."""
    return call(_DERIVATIVES[0], argument, symbol(unknown_name(index), Level.DATA))


def unknown_in(atom: Atom) -> tuple[int, int] | None:
    """If an atom calls an unknown function: its position, and the derivative's order."""
    if atom.function not in _DERIVATIVES:
        return None
    (which,) = atom.arguments[1].symbols
    return int(which.split()[1]), _DERIVATIVES.index(atom.function)
