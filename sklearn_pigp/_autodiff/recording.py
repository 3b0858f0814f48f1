"""Trace `autograd.numpy` code, or autograd's derivative of it, into an expression.

Autograd traces a function by passing it *boxes*: arrays that create a node for every operation on
them. Here each node computes the `Expression` of its result, so one call on arbitrary numbers
yields the function's formula. Autograd's backward pass is itself `autograd.numpy` code, so tracing
that pass yields the formula of a derivative.
"""

import operator
import threading
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import make_vjp
from autograd.tracer import Node, isbox, new_box, trace_stack

from .evaluation import evaluate
from .expression import Atom, Expression, Monomial, call, constant
from .piecewise import piecewise
from .primitives import OWN_PRIMITIVES, where
from .structure import calls_in
from .verification import verify

# Autograd numbers its traces with one global counter.
_TRACING = threading.RLock()
# Whole powers up to this join the polynomial. Higher ones could make its coefficients overflow.
_MAX_INTEGER_POWER = 64


def record(function: Callable[..., Any], *arguments: Expression) -> Expression:
    """The expression that an elementwise `function` makes of its arguments.

    Raises ValueError if the function is not elementwise, or branches on the value of an argument.
    """
    with _TRACING, trace_stack.new_trace() as trace, np.errstate(all="ignore"):
        # Two elements, so that a Python `if` on a value fails instead of freezing one branch.
        # No two arguments agree, so a value that escapes the trace cannot pass for a constant.
        probes = 0.4 + 0.3 * np.sqrt(np.arange(2 * len(arguments))).reshape(-1, 2) % 0.57
        boxes = [
            new_box(probe, trace, _TraceNode.new_root(argument))
            for probe, argument in zip(probes, arguments, strict=True)
        ]
        result = function(*boxes)
    return result._node.expression if isbox(result) else _as_constant(result)


@lru_cache(maxsize=4096)
def derivative(expression: Expression, name: str) -> Expression:
    """Autograd's derivative of an expression in the symbol `name`, as another expression.

    The result is checked against finite differences, and cached. Apply this again for a higher
    derivative: each result is simplified first, which keeps the next trace short.
    """
    if name not in expression.symbols:
        return constant(0.0)
    # What does not involve the symbol enters the trace ready-made, which keeps the trace short.
    fixed: dict[str, Expression] = {}
    varying = _set_aside(expression, name, fixed)

    def slope(one: Any, point: Any, *values: Any) -> Any:
        others = dict(zip(fixed, values, strict=True))
        # Autograd warns of a result that seems not to depend on x, as a step does not.
        pull_back, _ = make_vjp(lambda x: evaluate(varying, {**others, name: x}) + 0 * x)(point)
        # Autograd sums gradients in place. A plain array of ones would be overwritten before it
        # was recorded as a constant; a traced one is known by its expression instead.
        return pull_back(one)

    recorded = record(slope, constant(1.0), _find_symbol(expression, name), *fixed.values())
    verify(expression, name, recorded)
    return recorded


def substitute(expression: Expression, replacements: Mapping[str, Expression]) -> Expression:
    """The expression with some symbols or calls replaced by others, and simplified again."""
    calls = (atom for atom in calls_in(expression) if atom in replacements)
    names = [*sorted(expression.symbols), *calls]

    def evaluated(*values: Any) -> Any:
        return evaluate(expression, dict(zip(names, values, strict=True)))

    kept = {name: _find_symbol(expression, name) for name in names if name not in replacements}
    return record(evaluated, *(kept[n] if n in kept else replacements[n] for n in names))


class _TraceNode(Node):
    """A node of autograd's trace that carries the expression of its value."""

    __slots__ = ["expression"]

    def __init__(
        self, value: Any, fun: Any, args: Any, kwargs: Any, parent_argnums: Any, parents: Any
    ) -> None:
        if fun is piecewise:
            self.expression = call(args[1], parents[0].expression)
            return
        name = fun.__name__
        traced = dict(zip(parent_argnums, parents, strict=True))
        # The sums that accumulate gradients are methods of a vector space, passed first.
        first = int(name in ("add", "mut_add") and len(args) == 3)
        is_known = name in _RULES or name in OWN_PRIMITIVES or name in ("clip", "sinc")
        if kwargs or not (is_known or isinstance(fun.fun, np.ufunc)):
            raise ValueError(f"{name!r} is not an elementwise function of autograd.numpy")
        operands = [
            traced[i].expression if i in traced else _as_constant(args[i])
            for i in range(first, len(args))
        ]
        self.expression = _RULES[name](*operands) if name in _RULES else call(fun, *operands)

    def initialize_root(self, expression: Expression) -> None:
        self.expression = expression


def _as_constant(value: Any) -> Expression:
    """The expression of an untraced operand, whose elements must all be the same number."""
    numbers = np.unique(np.asarray(0.0 if value is None else value, dtype=float))
    if numbers.size != 1:
        raise ValueError("its constants must be single numbers, not arrays")
    return constant(numbers[0])


def _power(base: Expression, exponent: Expression) -> Expression:
    """base ** exponent, as a polynomial if possible, and otherwise as a function call."""
    number = exponent.number
    if number is not None and number.is_integer() and abs(number) <= _MAX_INTEGER_POWER:
        return base ** int(number)
    if base.nonnegative and () in base.terms:
        # All derivatives then share one exp, where each would need a power of its own.
        return call(anp.exp, exponent * call(anp.log, base))
    if number is not None and base.nonnegative and len(base.terms) == 1:
        ((monomial, coefficient),) = base.terms.items()
        if all((power * number).is_integer() for _, power in monomial):
            root = tuple((atom, int(power * number)) for atom, power in monomial)
            return Expression({root: coefficient**number})
    return call(anp.power, base, exponent)


def _absolute(value: Expression) -> Expression:
    # Autograd gives |r| slope 0 at r = 0, but a distance approaches 0 from above.
    return value if value.nonnegative else call(anp.abs, value)


def _where(condition: Expression, first: Expression, second: Expression) -> Expression:
    """`where(condition, first, second)`, resolved at once if the outcome is already known."""
    if first == second or condition.number is not None:
        return second if condition.number == 0 else first
    return call(where, condition, first, second)


# How autograd's operations act on expressions, by name. Any other becomes a function call.
_RULES: dict[str, Callable[..., Expression]] = {
    "add": operator.add,
    "mut_add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "true_divide": operator.truediv,
    "negative": operator.neg,
    "power": _power,
    "square": lambda value: value**2,
    "reciprocal": lambda value: value**-1,
    "sqrt": lambda value: _power(value, constant(0.5)),
    "absolute": _absolute,
    "fabs": _absolute,
    "unexpanded": Expression.whole,
    "where": _where,
}


def _find_symbol(expression: Expression, name: str) -> Expression:
    """The symbol with this name, as the expression holds it: with its level and its flags."""
    atom = next(atom for atom in expression.atoms if name in atom.symbols)
    if atom.function is None:
        return atom.raised()
    return _find_symbol(next(a for a in atom.arguments if name in a.symbols), name)


def _set_aside(expression: Expression, name: str, fixed: dict[str, Expression]) -> Expression:
    """Replace each part that is free of the symbol `name` by a placeholder symbol.

    `fixed` gains the part behind each placeholder. The result is fit only for `evaluate`, since its
    atoms have no level or symbols.
    """
    cofactors: dict[Monomial, dict[Monomial, float]] = {}
    for monomial, coefficient in expression.terms.items():
        varying = tuple(factor for factor in monomial if name in factor[0].symbols)
        rest = tuple(factor for factor in monomial if name not in factor[0].symbols)
        cofactors.setdefault(varying, {})[rest] = coefficient
    terms: dict[Monomial, float] = {}
    for varying, rest_terms in cofactors.items():
        cofactor = Expression(rest_terms)
        factors = [(_with_placeholders(atom, name, fixed), power) for atom, power in varying]
        if cofactor.number is None:
            fixed[cofactor.key] = cofactor
            factors.append((Atom(cofactor.key), 1))
        terms[tuple(factors)] = cofactor.number or 1.0
    return Expression(terms)


def _with_placeholders(atom: Atom, name: str, fixed: dict[str, Expression]) -> Atom:
    """A copy of an atom, with `_set_aside` applied to its arguments."""
    copy = Atom(atom)
    copy.function = atom.function
    copy.arguments = tuple(_set_aside(argument, name, fixed) for argument in atom.arguments)
    return copy
