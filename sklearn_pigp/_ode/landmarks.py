"""Find what the integrator must watch in the rates: where they jump, and where they may spike.

Error control assumes that the rates are smooth, and it sees only the points at which they are
evaluated. So the expressions are searched beforehand for *switches*, the calls that jump or kink,
and for *paces*, the arguments that must not move too far in one step.
"""

from __future__ import annotations

from typing import NamedTuple

from .._autodiff import Expression, Level, calls_in
from .._autodiff.expression import Atom
from .._operators.functions import Trait, has_trait
from .._operators.unknown_calls import unknown_in
from .flow import Flow

# A step may take an argument only this share of the way to zero, where a pulse or a pole lies, so
# steps close in on that place and cannot leap over it.
_APPROACH = 0.7


class Switch(NamedTuple):
    """A call in the rates, or in an event's test, that has a jump or a kink.

    A call of `floor` or of a table makes two switches, at the lower (0) and the upper (1) `edge` of
    its present stair.
    """

    atom: Atom
    edge: int = 0


class Pace(NamedTuple):
    """A limit on the step: `argument` may change by `absolute` plus `relative` times its size."""

    argument: Expression
    absolute: float
    relative: float
    # If it is not None, the argument is measured in the cells of this unknown function.
    in_cells_of: int | None = None


def has_stairs(atom: Atom) -> bool:
    """Whether a call has many jumps or kinks in a row."""
    return atom.name == "floor" or atom.curve is not None


def switches_of(flow: Flow) -> list[Switch]:
    """The switches of a flow, leaving out calls that depend on the parameters alone."""
    atoms = (atom for atom in calls_in(*flow.watched) if atom.level & Level.DATA)
    chosen = sorted(atom for atom in atoms if has_trait(atom, Trait.JUMPS | Trait.KINKS))
    return [Switch(atom, edge) for atom in chosen for edge in range(1 + has_stairs(atom))]


def paces_of(flow: Flow, clocks: set[str]) -> list[Pace]:
    """Limits on the step that keep it from passing over a smooth pulse, however narrow.

    Error control sees a pulse only if a stage falls on it. But a pulse such as exp(−(t − 5)² /
    1e-6) is a function of an argument that is not narrow at all, so the argument can be followed.
    Likewise a wave may advance by only a radian in a step. `clocks` are the symbols that move with
    time by themselves: the time, and the linearly interpolated signals.
    """
    moving, paces = clocks | set(flow.states.values()), list[Pace]()
    calls = sorted(calls_in(*flow.watched))
    for atom in calls:
        first, last = atom.arguments[0], atom.arguments[-1]
        if (use := unknown_in(atom)) and first.symbols & moving:
            # Error control watches only the values, and a flat function still has narrow splines.
            paces.append(Pace(first, 1.0, 0.0, use[0]))
        elif has_trait(atom, Trait.LOCAL) and first.symbols & moving:
            paces.append(Pace(first, _APPROACH, _APPROACH))
        elif has_trait(atom, Trait.PERIODIC) and first.symbols & clocks:
            paces.append(Pace(first, 1.0, 0.0))
        elif atom.name == "power" and first.symbols & clocks and not _is_positive(last):
            paces.append(Pace(first, 0.0, _APPROACH))
    for expression in (*flow.watched, *(each for atom in calls for each in atom.arguments)):
        for atom, power in (factor for monomial in expression.terms for factor in monomial):
            if power < 0 and atom.function and atom.symbols & clocks:
                paces.append(Pace(atom.raised(), 0.0, _APPROACH))
    return list(dict.fromkeys(paces))


def _is_positive(exponent: Expression) -> bool:
    return all(coefficient > 0 for coefficient in exponent.terms.values())
