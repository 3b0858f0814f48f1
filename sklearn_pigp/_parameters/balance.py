"""Guess the parameters' orders of magnitude, by making each equation's terms comparable in size.

A term far smaller than the others would have no effect, and one far larger could not be cancelled.
So this heuristic takes the logarithm of each term's size, and chooses the unknown magnitudes by
least squares to bring the terms of every sum together. It also brings the argument of a function
such as sin near 1.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
from scipy import sparse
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
    # The step of a difference in a logarithm, and the most unknowns for which a dense solver pays.
    step, most_dense = 1e-7, 60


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

    axes = {name: axis for axis, name in enumerate(names)}

    def known_at(relation: Expression, logs: Any) -> dict[str, Any]:
        own = ((symbol, *sizes[symbol]) for symbol in relation.symbols if symbol in sizes)
        return {s: math.log(factor) + (logs[axes[name]] if name else 0) for s, name, factor in own}

    @lru_cache(maxsize=1)
    def linearised(point: tuple[float, ...]) -> tuple[Array, Any]:
        """The imbalances and their slopes. Each relation is moved only in its own unknowns."""
        logs, counted = np.array(point), set[str]()
        values, slopes = [Tuning.pull * (logs - start)], [Tuning.pull * sparse.eye_array(len(logs))]
        rows, columns, entries, count = [], [], [], 0
        for relation in relations:
            sources = (sizes[symbol][0] for symbol in relation.symbols if symbol in sizes)
            own, found = sorted({axes[name] for name in sources if name}), list[Any]()
            moved = logs[own, None] + Tuning.step * np.eye(len(own), len(own) + 1, 1)
            known = known_at(relation, dict(zip(own, moved, strict=True)))
            _log_size(relation, known, found, counted)
            if found:
                table = np.array(np.broadcast_arrays(np.zeros(len(own) + 1), *found)[1:])
                values.append(table[:, 0])
                rows += np.repeat(count + np.arange(len(found)), len(own)).tolist()
                columns += own * len(found)
                entries += ((table[:, 1:] - table[:, :1]) / Tuning.step).ravel().tolist()
                count += len(found)
        slopes.append(sparse.coo_array((entries, (rows, columns)), (count, len(logs))))
        matrix = sparse.vstack(slopes, format="csr")
        return np.concatenate(values), matrix if len(logs) > Tuning.most_dense else matrix.toarray()

    logs = least_squares(
        lambda logs: linearised(tuple(logs))[0],
        start,
        lambda logs: linearised(tuple(logs))[1],
        ftol=Tuning.tolerance,
        max_nfev=Tuning.max_evaluations,
    ).x
    for name in free:
        # Shrunk by many decades its term is lost in a sum, and grown by as many it is all of it.
        step, shortfalls = Tuning.decisive * (np.array(names) == name), []
        for relation in (each for each in relations if name in each.symbols):
            ends = (known_at(relation, logs + sign * step) for sign in (-1, 1))
            rest, own = (_log_size(relation, known, [], set()) for known in ends)
            shortfalls += [rest - own + Tuning.decisive] if own > rest + 1 else []
        logs = logs + np.clip(min(shortfalls, default=0.0), 0, Tuning.decisive / 2) * (step > 0)
    return dict(zip(names, np.exp(np.clip(logs, -600, 600)).tolist(), strict=True))


def _log_size(
    expression: Expression, known: dict[str, Any], imbalances: list[Any], counted: set[str]
) -> Any:
    """Return the log of a sum's size, and append to `imbalances` how far its terms differ.

    Sizes are numbers or arrays. The calls in `counted` have had their imbalances appended already.
    """
    log_atom = partial(_log_atom, known=known, imbalances=imbalances, counted=counted)
    terms = [
        math.log(abs(factor)) + sum(n * log_atom(atom) for atom, n in monomial)
        for monomial, factor in expression.terms.items()
    ]
    if len(terms) > 1:
        centre = sum(terms) / len(terms)
        imbalances.extend(term - centre for term in terms)
    return reduce(np.logaddexp, terms) if terms else 0.0


def _log_atom(atom: Atom, known: dict[str, Any], imbalances: list[Any], counted: set[str]) -> Any:
    """Return the log-size of a symbol or a function call, and remember it in `known`."""
    if atom in known:
        return known[atom]
    imbalances = [] if atom in counted else imbalances
    counted.add(atom)
    log_size = partial(_log_size, known=known, imbalances=imbalances, counted=counted)
    if atom.curve:
        # A table's argument is likely within it, and its value of the size of its entries.
        imbalances.append(log_size(atom.arguments[0]) - math.log(np.abs(atom.curve.knots).mean()))
        known[atom] = math.log(np.abs(atom.curve.coefficients[:, 0]).mean() or 1.0)
    elif use := unknown_in(atom):
        known[atom] = known[unknown_name(use[0])] - use[1] * log_size(atom.arguments[0])
    elif atom.function is not None:
        name, keeps_unit = atom.name, has_trait(atom, Trait.KEEPS_UNIT)
        inner = [*map(log_size, atom.arguments)]
        if has_trait(atom, Trait.TURNS):
            imbalances.append(inner[0])
        power = (atom.arguments[-1].number or 1.0) if name == "power" else keeps_unit
        known[atom] = power * (np.maximum(*inner) if name == "larger" else inner[name == "where"])
    return known[atom]
