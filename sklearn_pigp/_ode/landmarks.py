"""Find what the integrator must watch in the rates: where they jump, and where they may spike.

Error control assumes that the rates are smooth, and it sees only the points at which they are
evaluated. So the expressions are searched beforehand for *switches*, the calls that jump or kink,
and for *paces*, the arguments that must not move too far in one step.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from .._autodiff import Expression, Level, calls_in, constant
from .._autodiff.expression import Atom, Monomial, call
from .._autodiff.primitives import where
from .._operators.functions import Trait, has_trait
from .._operators.unknown_calls import unknown_in
from .flow import Flow

# A step may take an argument only this share of the way to zero, where a pulse or a pole lies, so
# steps close in on that place and cannot leap over it.
_APPROACH = 0.7
_ONE = constant(1.0)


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
    for atom, power, gate in sorted(_calls_in_use(flow), key=lambda use: (use[0], use[2].key)):
        first, last = atom.arguments[0], atom.arguments[-1]
        if (use := unknown_in(atom)) and first.symbols & moving:
            # Error control watches only the values, and a flat function still has narrow splines.
            paces.append(Pace(first * gate, 1.0, 0.0, use[0]))
        elif has_trait(atom, Trait.LOCAL) and first.symbols & moving:
            paces.append(Pace(first * gate, _APPROACH, _APPROACH))
        elif has_trait(atom, Trait.PERIODIC) and first.symbols & clocks:
            paces.append(Pace(first * gate, 1.0, 0.0))
        elif atom.name == "power" and first.symbols & clocks and not _is_positive(last):
            paces.append(Pace(first * gate, 0.0, _APPROACH))
        if power < 0 and atom.symbols & clocks:
            paces.append(Pace(atom.raised() * gate, 0.0, _APPROACH))
    return list(dict.fromkeys(paces))


def _calls_in_use(flow: Flow) -> set[tuple[Atom, int, Expression]]:
    """Each call with its power, and a gate that is 0 while steps switch all its terms off."""
    found, pending = set[tuple[Atom, int, Expression]](), [(each, _ONE) for each in flow.watched]
    clocks = {"input 0", *flow.channels, *flow.parameters}
    while pending:
        expression, outer = pending.pop()
        # By call, and then by the other factors of its terms, the sum of their steps.
        sums: dict[tuple[Atom, int], dict[Monomial, dict[Monomial, float]]] = defaultdict(dict)
        for monomial, number in expression.terms.items():
            steps = tuple(factor for factor in monomial if _is_stepped(factor[0], clocks))
            rest = tuple(factor for factor in monomial if factor not in steps)
            for factor in (factor for factor in monomial if factor[0].function):
                sums[factor].setdefault(rest, {})[() if factor in steps else steps] = number
        for (atom, power), own in sums.items():
            if (use := (atom, power, _gate(own.values(), outer))) not in found:
                found.add(use)
                pending += [(argument, use[2]) for argument in atom.arguments]
    return found


def _is_stepped(atom: Atom, clocks: set[str]) -> bool:
    """Whether a call is made of steps in the `clocks` alone, which are the same in every cell."""
    if atom.function is None or not atom.symbols <= clocks:
        return False
    inner = (each for argument in atom.arguments for each in argument.atoms)
    return atom.name == "step" or all(_is_stepped(each, clocks) for each in inner)


def _gate(sums: Iterable[dict[Monomial, float]], outer: Expression) -> Expression:
    """The `outer` gate, but 0 where all of some sums are."""
    distinct = {Expression({m: c / abs(own[min(own)]) for m, c in own.items()}) for own in sums}
    if any(each.number for each in distinct):
        return outer
    gate = constant(0.0)
    for each in sorted(distinct, key=lambda each: each.key):
        gate = call(where, each, outer, gate)
    return gate


def _is_positive(exponent: Expression) -> bool:
    return all(coefficient > 0 for coefficient in exponent.terms.values())
