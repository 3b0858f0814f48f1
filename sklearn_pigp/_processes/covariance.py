"""Derive the mean and covariance of linear forms of Gaussian processes.

A form is Σ cₐ(x) ∂ᵃu + a known term, where u is a process with mean m and kernel k. Differentiating
a Gaussian process or scaling it by a known function gives another (Raissi and others, 2017), with:

    mean = Σ cₐ(x) ∂ᵃm + the known term
    cov  = Σ cₐ(x) c_b(x′) ∂ᵃ∂′ᵇk

Every block of every covariance matrix comes from these two formulas. Programs are cached, since the
same forms recur throughout a fit.
"""

from collections.abc import Callable
from functools import lru_cache

from .._autodiff import Expression, Program, constant, derivative, substitute
from .._operators import LinearForm
from .symbols import input_name, lag_name, other

Kernels = tuple[tuple[tuple[str, str], Expression], ...]
Names = tuple[str, ...]


@lru_cache(maxsize=256)
def covariance_program(
    left: LinearForm, right: LinearForm, kernels: Kernels, names: Names, varying: Names, n_axes: int
) -> Program:
    """The program for the covariance between `left` at x and `right` at x′.

    `kernels` pairs two processes' names with their covariance; any other two are independent.
    `names` lists all parameters, and `varying` those that need a gradient. The program also has
    slopes along the first `n_axes` inputs: in each lag x − x′, and then in each x.
    """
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
    slopes = [derivative(total, name(i)) for name in (lag_name, input_name) for i in range(n_axes)]
    return Program(total, names, varying, slopes)


@lru_cache(maxsize=256)
def mean_program(
    form: LinearForm, means: tuple[tuple[str, Expression], ...], names: Names, varying: Names
) -> Program:
    """The program for a form's prior mean. `names` and `varying` are as for a covariance."""
    return Program(mean_of(form, means), names, varying)


@lru_cache(maxsize=256)
def mean_of(form: LinearForm, means: tuple[tuple[str, Expression], ...]) -> Expression:
    """A form's prior mean as an expression. A process that is not in `means` has mean zero."""
    by_field = dict(means)
    total = form.known
    for (process, orders), coefficient in form.terms:
        if process in by_field:
            total += coefficient.whole() * _partial(by_field[process], orders, input_name)
    return total


def _partial(
    expression: Expression, orders: tuple[int, ...], name: Callable[[int], str]
) -> Expression:
    """Differentiate `orders[i]` times in the symbol `name(i)`, for every input i."""
    for index, order in enumerate(orders):
        for _ in range(order):
            expression = derivative(expression, name(index))
    return expression
