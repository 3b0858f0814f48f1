"""Orders of magnitude for parameters, from the rule that an equation's terms are comparable."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import least_squares

from .._autodiff import Expression
from .._autodiff.expression import Atom
from .._base.types import Array
from .._operators.functions import Trait, has_trait

_PULL = 0.01


def balanced(
    relations: Sequence[Expression],
    sizes: Mapping[str, tuple[str | None, float]],
    unknown: Mapping[str, float],
) -> dict[str, float]:
    """Magnitudes for the `unknown`, each left near its given one if the relations do not fix it.

    `sizes` gives each symbol's magnitude as a factor, times one of the unknown or times nothing.
    """
    names, start = list(unknown), np.log(list(unknown.values()))

    def imbalances(logs: Array) -> list[float]:
        at: dict[str | None, float] = dict(zip([None, *names], [0.0, *logs], strict=True))
        known = {symbol: at[name] + math.log(factor) for symbol, (name, factor) in sizes.items()}
        found = list(_PULL * (logs - start))
        for relation in relations:
            _log_size(relation, known, found)
        return found

    logs = least_squares(imbalances, start, ftol=1e-4, max_nfev=30).x
    return dict(zip(names, np.exp(np.clip(logs, -600, 600)).tolist(), strict=True))


def _log_size(expression: Expression, known: dict[str, float], imbalances: list[float]) -> float:
    terms = [
        math.log(abs(factor)) + sum(n * _of_atom(atom, known, imbalances) for atom, n in monomial)
        for monomial, factor in expression.terms.items()
    ]
    if len(terms) > 1:
        centre = sum(terms) / len(terms)
        imbalances.extend(term - centre for term in terms)
    return float(np.logaddexp.reduce(terms)) if terms else 0.0


def _of_atom(atom: Atom, known: dict[str, float], imbalances: list[float]) -> float:
    if atom not in known and atom.function is not None:
        name, keeps_unit = atom.name, has_trait(atom, Trait.KEEPS_UNIT)
        inner = [_log_size(argument, known, imbalances) for argument in atom.arguments]
        if has_trait(atom, Trait.TURNS):
            imbalances.append(inner[0])
        power = (atom.arguments[-1].number or 1.0) if name == "power" else keeps_unit
        known[atom] = power * (max(inner) if name == "larger" else inner[name == "where"])
    return known[atom]
