"""Check a recorded derivative numerically, by a route that does not pass through autograd.

The check is made at a few fixed pseudo-random points, the *probes*. Each function in the expression
gets a finite difference at its own argument, and the chain rule joins those slopes. Differencing
the whole expression instead would be fooled by a fast wave or a tiny term. A bound on the error
travels with each slope, so a probe at which the numbers cannot be trusted passes, and only a plain
disagreement fails.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .evaluation import evaluate, evaluate_atom, power_of
from .expression import Atom, Expression
from .structure import calls_in


class Tuning:
    # Enough that several probes should fall where the expression is defined.
    n_probes = 16
    # Powers of ten. Half the probes lie near 1, and the rest span decades, as log(T − 273) needs.
    near_decades, wide_decades = (-0.7, 0.3), (-3, 4)
    # A difference's step balances rounding against curvature. It is relative for arguments below 1.
    step = 1e-6
    # Moving every symbol by about this share shows how far rounding can move the derivative.
    wobble = 1e-12
    # Terms may cancel, so a derivative may be off by this share of the sum of their sizes.
    tolerance = 1e-6
    # A smaller disagreement may come from a product that underflowed on one route only.
    underflow = 1e-100
    # Bounds on errors are rough, so they get this margin; and one stray probe proves nothing.
    margin, allowed_strays = 30, 1


class _Slope(NamedTuple):
    """A derivative at each probe, with a rough bound on its error."""

    value: Any
    error: Any


def verify(expression: Expression, name: str, recorded: Expression) -> None:
    """Raise unless `recorded` is the derivative of `expression` in the symbol `name`.

    Probes at which the expression or the recorded derivative is not finite are ignored.
    """
    symbols = sorted(_symbols_in(expression))
    values = {
        str(atom): _probes(index, atom.is_sign, atom.nonnegative)
        for index, atom in enumerate(symbols)
    }
    wobbled = {
        str(atom): values[atom] * (1 if atom.is_sign else 1 + Tuning.wobble * (1 + index % 7))
        for index, atom in enumerate(symbols)
    }
    with np.errstate(all="ignore"):
        expected = _slope(expression, name, values, {name: _Slope(1.0, 0.0)})
        found = evaluate(recorded, values)
        error = expected.error + np.abs(evaluate(recorded, wobbled) - found)
        is_wrong = np.abs(found - expected.value) > Tuning.margin * error + Tuning.underflow
        is_wrong = is_wrong & np.isfinite(evaluate(expression, values) + found)
    if np.sum(is_wrong * np.ones(Tuning.n_probes)) > Tuning.allowed_strays:
        raise RuntimeError(
            f"A derivative in {name!r} failed its numerical check, so nothing was fitted. That is "
            "a fault in sklearn-pigp or autograd, and not in your model: please report it with "
            "your equations and kernels. Writing the same terms in another order may avoid it."
        )


def _symbols_in(expression: Expression) -> set[Atom]:
    """The atoms of all the symbols, which unlike their names say what values they may take."""
    parts = [expression, *(part for call in calls_in(expression) for part in call.arguments)]
    return {atom for part in parts for atom in part.atoms if atom.function is None}


@lru_cache(maxsize=1024)
def _probes(index: int, is_sign: bool, nonnegative: bool) -> Array:
    """The values of the `index`th symbol at the probes. A few are negative, if that is allowed."""
    rng, count = np.random.default_rng(index), Tuning.n_probes
    if is_sign:
        return rng.choice([-1.0, 1.0], count)
    wide, near = rng.uniform(*Tuning.wide_decades, count), rng.uniform(*Tuning.near_decades, count)
    sizes = 10 ** np.where(np.arange(count) >= count // 2, wide, near)
    may_be_negative = (np.arange(count) % 4 == 0) & (not nonnegative)
    return np.where(may_be_negative & (rng.random(count) < 0.5), -sizes, sizes)


def _slope(
    expression: Expression, name: str, values: dict[str, Any], known: dict[str, _Slope]
) -> _Slope:
    """The derivative in the symbol `name`, by the product rule on each term.

    `values` holds the atoms' values at the probes. `known` holds their slopes, and gains those of
    the function calls.
    """
    total, error = 0.0, 0.0
    for monomial, coefficient in expression.terms.items():
        for atom, power in (factor for factor in monomial if name in factor[0].symbols):
            if atom not in known:
                known[atom] = _slope_of_call(atom, name, values, known)
            weight = coefficient * power
            for other, exponent in monomial:
                weight = weight * power_of(evaluate_atom(other, values), exponent - (other == atom))
            term = weight * known[atom].value
            total = total + term
            error = error + np.abs(weight) * known[atom].error + Tuning.tolerance * np.abs(term)
    return _Slope(total, error)


def _slope_of_call(
    atom: Atom, name: str, values: dict[str, Any], known: dict[str, _Slope]
) -> _Slope:
    """The derivative of a function call in the symbol `name`, by the chain rule."""
    total, error = 0.0, 0.0
    for position, argument in enumerate(atom.arguments):
        if name in argument.symbols:
            inner = _slope(argument, name, values, known)
            outer = _finite_difference(atom, position, values)
            total = total + outer.value * inner.value
            error = error + (np.abs(outer.value) + outer.error) * inner.error
            error = error + outer.error * np.abs(inner.value)
    return _Slope(total, error)


def _finite_difference(atom: Atom, position: int, values: dict[str, Any]) -> _Slope:
    """The central difference of a call in its argument at `position`.

    The error includes the gap between the two one-sided differences, which is large at a kink and
    near a pole.
    """
    assert atom.function is not None
    arguments = [evaluate(argument, values) for argument in atom.arguments]
    centre = arguments[position] * np.ones(Tuning.n_probes)
    step = Tuning.step * np.minimum(np.where(centre == 0, 1.0, np.abs(centre)), 1.0)
    arguments[position] = places = centre + step * np.array([[-1.0], [0.0], [1.0]])
    results = atom.function(*arguments) * np.ones(places.shape)
    before, after = np.diff(results, axis=0) / np.diff(places, axis=0)
    rounding = np.finfo(float).eps * np.abs(results[1]) / step
    return _Slope((before + after) / 2, np.abs(after - before) + rounding)
