"""Elementwise functions that autograd lacks, or differentiates at more length than we need."""

import math
from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import VJPNode, defvjp, primitive, register_notrace
from scipy import special


@primitive
def unexpanded(x: Any) -> Any:
    """Identity that keeps a sum whole, since expanding (t − 1.7e9)² would lose every digit."""
    return x


@primitive
def step(x: Any) -> Any:
    return np.heaviside(x, 1.0)


@primitive
def larger(x: Any, y: Any) -> Any:
    return np.maximum(x, y)


@primitive
def magnitude(x: Any) -> Any:
    return np.abs(x)


@primitive
def erf(x: Any) -> Any:
    return special.erf(x)


@primitive
def where(condition: Any, x: Any, y: Any) -> Any:
    """Autograd's own has an untraced slope in the condition, which it could later overwrite."""
    return np.where(condition, x, y)


register_notrace(VJPNode, step)
defvjp(unexpanded, lambda ans, x: lambda g: g)
defvjp(
    larger,
    lambda ans, x, y: lambda g: g * step(x - y),
    lambda ans, x, y: lambda g: g * (1 - step(x - y)),
)
defvjp(
    where,
    lambda ans, condition, x, y: lambda g: 0 * g,
    lambda ans, condition, x, y: lambda g: where(condition, g, 0.0),
    lambda ans, condition, x, y: lambda g: where(condition, 0.0, g),
)
defvjp(magnitude, lambda ans, x: lambda g: g * anp.sign(x))
defvjp(erf, lambda ans, x: lambda g: g * 2 / math.sqrt(math.pi) * anp.exp(-(x**2)))

# By name, the functions that are constant between jumps.
JUMPS = ("step", "sign", "floor")
OWN: dict[str, Callable[..., Any]] = {
    function.__name__: function for function in (unexpanded, step, larger, magnitude, erf, where)
}
