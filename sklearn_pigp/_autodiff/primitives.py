"""Autograd primitives of this package, and the way to add more.

A primitive is a function that autograd does not trace into, and whose derivative it must be told.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from autograd.extend import VJPNode, defvjp, primitive, register_notrace

# Primitives are looked up by name, so that an expression can travel to another process.
OWN_PRIMITIVES: dict[str, Callable[..., Any]] = {}


def elementwise(function: Callable[..., Any], *slopes: Callable[..., Any]) -> Callable[..., Any]:
    """Make an autograd primitive of a function that acts on each element of its arrays.

    `slopes` holds the partial derivative in each argument, as a function of all the arguments and
    then the result. With no slopes, the function counts as constant wherever it has a derivative.
    """
    made = OWN_PRIMITIVES[function.__name__] = primitive(function)

    def pullback_of(slope: Callable[..., Any]) -> Callable[..., Any]:
        return lambda result, *arguments: lambda weight: weight * slope(*arguments, result)

    if slopes:
        defvjp(made, *map(pullback_of, slopes))
    else:
        register_notrace(VJPNode, made)
    return made


@primitive
def unexpanded(x: Any) -> Any:
    """The identity. It keeps a sum whole, since expanding (t − 1.7e9)² would lose every digit."""
    return x


@primitive
def where(condition: Any, x: Any, y: Any) -> Any:
    """`np.where`, with a slope in the condition that is recorded like any other.

    Autograd's own `where` gives that slope as an untraced array, which it could later overwrite.
    """
    return np.where(condition, x, y)


OWN_PRIMITIVES.update(unexpanded=unexpanded, where=where)
defvjp(unexpanded, lambda ans, x: lambda g: g)
defvjp(
    where,
    lambda ans, condition, x, y: lambda g: 0 * g,
    lambda ans, condition, x, y: lambda g: where(condition, g, 0.0),
    lambda ans, condition, x, y: lambda g: where(condition, 0.0, g),
)
