"""Guess the parameters' orders of magnitude, by making each equation's terms comparable in size.

A term far smaller than the others would have no effect, and one far larger could not be cancelled.
So this heuristic takes the logarithm of each term's size, and chooses the unknown magnitudes by
least squares to bring the terms of every sum together. It also brings the argument of a function
such as sin near 1.
"""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from scipy.optimize import least_squares

from .._autodiff import Expression
from .._autodiff.expression import Atom
from .._base.types import Array
from .._operators.functions import Trait, has_trait
from .._operators.unknown_calls import unknown_in, unknown_name

# A symbol's magnitude: the unknown that it is proportional to, if any, and a factor.
Size = tuple[str | None, float]


class Tuning:
    # A weak pull to the first guess decides only the magnitudes that the equations leave open.
    pull = 0.01
    # A change in the log of a magnitude that makes its term outweigh any other, or vanish.
    decisive = 30.0
    # Only orders of magnitude matter, so the solver may stop early.
    tolerance, max_evaluations = 1e-4, 30


def balanced(
    relations: Sequence[Expression],
    sizes: Mapping[str, Size],
    unknown: Mapping[str, float],
    free: Collection[str] = (),
) -> dict[str, float]:
    """Return magnitudes for the `unknown` that balance the `relations`, each of which equals zero.

    `unknown` holds first guesses, and a magnitude that the relations do not fix stays near its
    guess. `sizes` holds the magnitude of every symbol in the relations. Those of the unknown that
    are `free` may have to make up for any other term, so they match the largest and not the
    average.
    """
    names, start = list(unknown), np.log(list(unknown.values()))

    def known_at(logs: Array) -> dict[str, float]:
        at: dict[str | None, float] = dict(zip([None, *names], [0.0, *logs], strict=True))
        return {symbol: at[name] + math.log(factor) for symbol, (name, factor) in sizes.items()}

    def imbalances(logs: Array) -> list[float]:
        found, known = list(Tuning.pull * (logs - start)), known_at(logs)
        for relation in relations:
            _log_size(relation, known, found)
        return found

    logs = least_squares(
        imbalances, start, ftol=Tuning.tolerance, max_nfev=Tuning.max_evaluations
    ).x
    for name in free:
        # Shrunk by many decades its term is lost in a sum, and grown by as many it is all of it.
        step, shortfalls = Tuning.decisive * (np.array(names) == name), []
        for relation in (each for each in relations if name in each.symbols):
            rest, own = (_log_size(relation, known_at(logs + s * step), []) for s in (-1, 1))
            shortfalls += [rest - own + Tuning.decisive] if own > rest + 1 else []
        logs = logs + np.clip(min(shortfalls, default=0.0), 0, Tuning.decisive / 2) * (step > 0)
    return dict(zip(names, np.exp(np.clip(logs, -600, 600)).tolist(), strict=True))


def _log_size(expression: Expression, known: dict[str, float], imbalances: list[float]) -> float:
    """Return the log of a sum's size, and append to `imbalances` how far its terms differ."""
    terms = [
        math.log(abs(factor)) + sum(n * _log_atom(atom, known, imbalances) for atom, n in monomial)
        for monomial, factor in expression.terms.items()
    ]
    if len(terms) > 1:
        centre = sum(terms) / len(terms)
        imbalances.extend(term - centre for term in terms)
    return float(np.logaddexp.reduce(terms)) if terms else 0.0


def _log_atom(atom: Atom, known: dict[str, float], imbalances: list[float]) -> float:
    """Return the log-size of a symbol or a function call, and remember it in `known`."""
    if atom not in known and atom.curve:
        # A table's argument is likely within it, and its value of the size of its entries.
        inner_size = _log_size(atom.arguments[0], known, imbalances)
        imbalances.append(inner_size - math.log(np.abs(atom.curve.knots).mean()))
        known[atom] = math.log(np.abs(atom.curve.coefficients[:, 0]).mean() or 1.0)
    if atom not in known and (use := unknown_in(atom)):
        inner_size = _log_size(atom.arguments[0], known, imbalances)
        known[atom] = known[unknown_name(use[0])] - use[1] * inner_size
    if atom not in known and atom.function is not None:
        name, keeps_unit = atom.name, has_trait(atom, Trait.KEEPS_UNIT)
        inner = [_log_size(argument, known, imbalances) for argument in atom.arguments]
        if has_trait(atom, Trait.TURNS):
            imbalances.append(inner[0])
        power = (atom.arguments[-1].number or 1.0) if name == "power" else keeps_unit
        known[atom] = power * (max(inner) if name == "larger" else inner[name == "where"])
    return known[atom]
