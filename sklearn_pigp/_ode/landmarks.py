"""What the integrator must watch in the rates: where they jump, and where they may change fast."""

from __future__ import annotations

from typing import NamedTuple

from .._autodiff import Expression, Level, calls_in
from .._autodiff.expression import Atom
from .._operators.functions import Trait, has_trait
from .flow import Flow

# Steps that would cover this share of the way to such a zero approach it, and cannot pass it.
_APPROACH = 0.7


class Switch(NamedTuple):
    """A jump or kink. A floor has two, at the lower and the upper `edge` of its present stair."""

    atom: Atom
    edge: int = 0


class Pace(NamedTuple):
    """In one step, `argument` may change by `absolute` plus `relative` times its own size."""

    argument: Expression
    absolute: float
    relative: float


def switches_of(flow: Flow) -> list[Switch]:
    """Each keeps its side until the integrator sees it cross."""
    atoms = (atom for atom in calls_in(*flow.rates) if atom.level & Level.DATA)
    chosen = sorted(atom for atom in atoms if has_trait(atom, Trait.JUMPS | Trait.KINKS))
    return [Switch(atom, edge) for atom in chosen for edge in range(1 + (atom.name == "floor"))]


def paces_of(flow: Flow, clocks: set[str]) -> list[Pace]:
    """Limits on the step that keep it from passing over a smooth pulse, however narrow.

    Error control sees a pulse only if a stage falls on it. But a pulse is some function of an
    argument that is not narrow at all, so the argument can be followed. `clocks` are the symbols
    that move with time by themselves.
    """
    moving, paces = clocks | set(flow.states.values()), list[Pace]()
    calls = sorted(calls_in(*flow.rates))
    for atom in calls:
        first = atom.arguments[0]
        if has_trait(atom, Trait.LOCAL) and first.symbols & moving:
            paces.append(Pace(first, _APPROACH, _APPROACH))
        elif has_trait(atom, Trait.PERIODIC) and first.symbols & clocks:
            paces.append(Pace(first, 1.0, 0.0))
        elif (
            atom.name == "power" and first.symbols & clocks and not _is_positive(atom.arguments[1])
        ):
            paces.append(Pace(first, 0.0, _APPROACH))
    for expression in (*flow.rates, *(each for atom in calls for each in atom.arguments)):
        for atom, power in (factor for monomial in expression.terms for factor in monomial):
            if power < 0 and atom.function and atom.symbols & clocks:
                paces.append(Pace(atom.raised(), 0.0, _APPROACH))
    return list(dict.fromkeys(paces))


def _is_positive(exponent: Expression) -> bool:
    return all(coefficient > 0 for coefficient in exponent.terms.values())
