"""The one rule for all blocks: cov = Σ cₐ(x) c_b(x′) ∂ᵃ∂′ᵇk, and mean = Σ cₐ(x) ∂ᵃm + known."""

from collections.abc import Callable
from functools import lru_cache

from .._autodiff import Expression, Program, constant, derivative, substitute
from .._operators import LinearForm
from .symbols import input_name, lag_name, other

Kernels = tuple[tuple[tuple[str, str], Expression], ...]
Names = tuple[str, ...]


@lru_cache(maxsize=256)
def covariance_program(
    left: LinearForm,
    right: LinearForm,
    kernels: Kernels,
    names: Names,
    varying: Names,
    n_slopes: int,
) -> Program:
    by_pair = dict(kernels)
    total = constant(0.0)
    for (second, right_orders), coefficient in right.terms:
        columns = (name for name in coefficient.symbols if name.startswith("input "))
        if renamed := {name: other(int(name.split()[1])) for name in columns}:
            coefficient = substitute(coefficient, renamed)
        # A derivative in x′ is minus one in the lag x − x′.
        right_factor = coefficient.whole() * constant((-1) ** sum(right_orders))
        for (first, left_orders), left_factor in left.terms:
            if (first, second) in by_pair:
                orders = tuple(a + b for a, b in zip(left_orders, right_orders, strict=True))
                kernel = _partial(by_pair[first, second], orders, lag_name)
                total += left_factor.whole() * right_factor * kernel
    slopes = [
        derivative(total, name(i)) for name in (lag_name, input_name) for i in range(n_slopes)
    ]
    return Program(total, names, varying, slopes)


@lru_cache(maxsize=256)
def mean_program(
    form: LinearForm, means: tuple[tuple[str, Expression], ...], names: Names, varying: Names
) -> Program:
    return Program(mean_of(form, means), names, varying)


@lru_cache(maxsize=256)
def mean_of(form: LinearForm, means: tuple[tuple[str, Expression], ...]) -> Expression:
    by_field = dict(means)
    total = form.known
    for (process, orders), coefficient in form.terms:
        if process in by_field:
            total += coefficient.whole() * _partial(by_field[process], orders, input_name)
    return total


def _partial(
    expression: Expression, orders: tuple[int, ...], name: Callable[[int], str]
) -> Expression:
    for index, order in enumerate(orders):
        for _ in range(order):
            expression = derivative(expression, name(index))
    return expression
