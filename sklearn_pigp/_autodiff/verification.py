"""Check a recorded derivative numerically, by a route that does not pass through autograd.

Each function in the expression is differenced at its own argument, and the chain rule joins those
slopes. Differencing the whole expression instead would be fooled by a fast wave or a tiny term.
A bound on the error travels with each slope, so a point at which the numbers cannot be trusted
passes, and only a plain disagreement fails.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .evaluation import evaluate, evaluate_atom, power_of
from .expression import Atom, Expression

_N_PROBES = 16
# A function's argument moves by this much, or by this share of itself if it is below 1.
_STEP = 1e-6
# Moving every symbol by this share shows how far rounding can move the derivative.
_WOBBLE = 1e-12
# The share of its terms' sizes by which a derivative may differ, and the underflow of a product.
_TOLERANCE, _UNDERFLOW = 1e-6, 1e-100
# Bounds on errors are rough, so they get this margin; and one stray probe proves nothing.
_MARGIN, _STRAYS = 30, 1


class _Slope(NamedTuple):
    value: Any
    error: Any


def verify(expression: Expression, name: str, recorded: Expression) -> None:
    """Raise unless `recorded` is the derivative of `expression` in the symbol `name`."""
    symbols = sorted(_symbols_in(expression))
    values = {
        str(atom): _probes(index, atom.is_sign, atom.nonnegative)
        for index, atom in enumerate(symbols)
    }
    wobbled = {
        str(atom): values[atom] * (1 if atom.is_sign else 1 + _WOBBLE * (1 + index % 7))
        for index, atom in enumerate(symbols)
    }
    with np.errstate(all="ignore"):
        expected = _slope(expression, name, values, {name: _Slope(1.0, 0.0)})
        found = evaluate(recorded, values)
        error = expected.error + np.abs(evaluate(recorded, wobbled) - found)
        is_wrong = np.abs(found - expected.value) > _MARGIN * error + _UNDERFLOW
        is_wrong = is_wrong & np.isfinite(evaluate(expression, values) + found)
    if np.sum(is_wrong * np.ones(_N_PROBES)) > _STRAYS:
        raise RuntimeError(
            f"A derivative in {name!r} failed its numerical check, so nothing was fitted. That is "
            "a fault in sklearn-pigp or autograd, and not in your model: please report it with "
            "your equations and kernels. Writing the same terms in another order may avoid it."
        )


def _symbols_in(expression: Expression) -> set[Atom]:
    found: set[Atom] = set()
    pending = [expression]
    while pending:
        for atom in set(pending.pop().atoms) - found:
            found.add(atom)
            pending += atom.arguments
    return {atom for atom in found if atom.function is None}


@lru_cache(maxsize=1024)
def _probes(index: int, is_sign: bool, nonnegative: bool) -> Array:
    """Half lie near 1, and the rest span decades, as log(T − 273) needs. A few are negative."""
    rng, is_wide = np.random.default_rng(index), np.arange(_N_PROBES) >= _N_PROBES // 2
    if is_sign:
        return rng.choice([-1.0, 1.0], _N_PROBES)
    sizes = 10 ** np.where(
        is_wide, rng.uniform(-3, 4, _N_PROBES), rng.uniform(-0.7, 0.3, _N_PROBES)
    )
    may_be_negative = (np.arange(_N_PROBES) % 4 == 0) & (not nonnegative)
    return np.where(may_be_negative & (rng.random(_N_PROBES) < 0.5), -sizes, sizes)


def _slope(
    expression: Expression, name: str, values: dict[str, Any], known: dict[str, _Slope]
) -> _Slope:
    """The product rule, term by term. `known` gains the slopes of the calls."""
    total, error = 0.0, 0.0
    for monomial, coefficient in expression.terms.items():
        for atom, power in (factor for factor in monomial if name in factor[0].symbols):
            if atom not in known:
                known[atom] = _through_call(atom, name, values, known)
            weight = coefficient * power
            for other, exponent in monomial:
                weight = weight * power_of(evaluate_atom(other, values), exponent - (other == atom))
            term = weight * known[atom].value
            total = total + term
            error = error + np.abs(weight) * known[atom].error + _TOLERANCE * np.abs(term)
    return _Slope(total, error)


def _through_call(
    atom: Atom, name: str, values: dict[str, Any], known: dict[str, _Slope]
) -> _Slope:
    total, error = 0.0, 0.0
    for position, argument in enumerate(atom.arguments):
        if name in argument.symbols:
            inner = _slope(argument, name, values, known)
            outer = _differenced(atom, position, values)
            total = total + outer.value * inner.value
            error = error + (np.abs(outer.value) + outer.error) * inner.error
            error = error + outer.error * np.abs(inner.value)
    return _Slope(total, error)


def _differenced(atom: Atom, position: int, values: dict[str, Any]) -> _Slope:
    """In one argument. The two one-sided differences disagree at a kink, and near a pole."""
    assert atom.function is not None
    arguments = [evaluate(argument, values) for argument in atom.arguments]
    centre = arguments[position] * np.ones(_N_PROBES)
    step = _STEP * np.minimum(np.where(centre == 0, 1.0, np.abs(centre)), 1.0)
    arguments[position] = places = centre + step * np.array([[-1.0], [0.0], [1.0]])
    results = atom.function(*arguments) * np.ones(places.shape)
    before, after = np.diff(results, axis=0) / np.diff(places, axis=0)
    rounding = np.finfo(float).eps * np.abs(results[1]) / step
    return _Slope((before + after) / 2, np.abs(after - before) + rounding)
