"""Rewrite a set of equations in first-order form: d(state)/dt = rates, from an initial state.

The user may write laws of any order, with their terms on either side. The integrator needs each
state's rate explicitly. So each field and its lower derivatives become the states, the laws are
solved for the highest derivatives by symbolic Gaussian elimination, and the conditions are solved
for the initial state in the same way. Equations that cannot be put in this form are refused here.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._autodiff import Expression, Level, constant, evaluate, linear_in, substitute, symbol
from .._base.messages import listed
from .._operators import Equations
from .._operators.graph import Channel, Relation, channels_in, derivatives_in
from .._operators.syntax import quoted

# Each state has a sensitivity for each parameter, and an implicit step factorises a dense matrix.
MAX_STATES, MAX_PARAMETERS = 100, 200
_USE_A_GP = "PhysicsInformedGPRegressor takes such equations."


@dataclass(frozen=True)
class Flow:
    """An initial-value problem in first-order form, as symbolic expressions.

    Attributes
    ----------
    states
        Each state's name, such as "theta.t", with the symbol that stands for it in expressions.
    rates, initial
        Each state's time derivative between impulses, and its value at the start.
    kicks
        For each impulse channel, how far an impulse of unit area moves each state.
    outputs
        Each output, written in terms of the states.
    open_states
        The states that the conditions do not fix. Each starts at the parameter "initial.<state>".
    parameters
        The equations' parameters, followed by those initial values.
    channels
        The signals as the equations use them, perhaps delayed or differentiated, by symbol.
    start
        The time at which the conditions hold, or None if there are no conditions.
    """

    states: Mapping[str, str]
    rates: tuple[Expression, ...]
    kicks: Mapping[str, tuple[Expression, ...]]
    outputs: tuple[Expression, ...]
    initial: tuple[Expression, ...]
    open_states: tuple[str, ...]
    parameters: tuple[str, ...]
    channels: Mapping[str, Channel]
    start: float | None

    @classmethod
    def of(cls, equations: Equations) -> Flow:
        """Convert the equations, or raise a ValueError that says why they cannot be integrated."""
        if len(equations.inputs) != 1:
            raise ValueError(
                f"ODERegressor needs one input, but the operator has {listed(equations.inputs)}. "
                f"List known functions of time as `signals`. For a PDE: {_USE_A_GP}"
            )
        laws = [relation for relation in equations.relations if not relation.place]
        conditions = [relation for relation in equations.relations if relation.place]
        orders, start = _orders(equations, laws), _start(conditions)
        states = {
            ".".join([field, *equations.inputs * order]): f"field {index} {order}"
            for index, field in enumerate(equations.fields)
            for order in range(orders[index])
        }
        _check_size(len(states), len(equations.parameters))
        highest = _highest_derivatives(laws, [f"field {i} {n}" for i, n in enumerate(orders)])
        slopes = [
            highest.get(name, symbol(name, Level.DATA))
            for index, top in enumerate(orders)
            for name in (f"field {index} {order + 1}" for order in range(top))
        ]
        used = {n: i for e in equations.expressions for n, i in channels_in(e).items()}
        channels = {name: equations.channels[index] for name, index in sorted(used.items())}
        spikes = [n for n, c in channels.items() if equations.signals[c.signal] == "impulse"]
        rates, kicks = _without_spikes(slopes, spikes, channels)
        # Between spikes an impulse is zero, and a reading is never taken during one.
        known = dict.fromkeys(spikes, constant(0.0))
        known |= {name: substitute(value, known) for name, value in highest.items()}

        def in_states(text: str, expression: Expression) -> Expression:
            expression = substitute(expression, known)
            if not set(derivatives_in(expression)) <= set(states.values()):
                raise ValueError(
                    f"{quoted(text)} takes a higher derivative than the laws determine. Write it "
                    "through lower ones."
                )
            return expression

        for condition in conditions:
            if not condition.residual.symbols.isdisjoint(spikes):
                raise ValueError(
                    f"The condition {quoted(condition.text)} uses an impulse, which has an area "
                    'but no value. Add it in a law, or make the signal "hold".'
                )
        fixed = _start_values([(c.text, in_states(c.text, c.residual)) for c in conditions], states)
        free = {s: f"initial.{name}" for name, s in states.items() if s not in fixed}
        starts = {s: symbol(name, Level.PARAMETER) for s, name in free.items()}
        texts = equations.definitions
        outputs = tuple(in_states(texts.get(n, n), each) for n, each in equations.outputs.items())
        initial = starts | {s: substitute(value, starts) for s, value in fixed.items()}
        return cls(
            states=states,
            rates=rates,
            kicks=kicks,
            outputs=outputs,
            initial=tuple(initial[s] for s in states.values()),
            open_states=tuple(name for name, s in states.items() if s in free),
            parameters=(*equations.parameters, *free.values()),
            channels=channels,
            start=start,
        )

    def state_behind(self, output: int) -> int | None:
        """The position of the only state that an output depends on, if there is just one."""
        used = list(derivatives_in(self.outputs[output]))
        return list(self.states.values()).index(used[0]) if len(used) == 1 else None


def _orders(equations: Equations, laws: list[Relation]) -> list[int]:
    """The order of each field's highest derivative in the laws."""
    orders = [0] * len(equations.fields)
    for law in laws:
        for index, (order,) in derivatives_in(law.residual).values():
            orders[index] = max(orders[index], order)
    if len(laws) != len(orders):
        raise ValueError(
            f"ODERegressor needs one law for each field, but the fields are "
            f"{listed(equations.fields)} and the laws are {listed(law.text for law in laws)}. An "
            "equation whose left side is a new name defines an output, not a law; if that name is "
            f"something that you set, list it in `signals`. Otherwise: {_USE_A_GP}"
        )
    if flat := [field for field, order in zip(equations.fields, orders, strict=True) if not order]:
        raise ValueError(
            f"No law has a derivative of {listed(flat)}, and ODERegressor takes no algebraic "
            f"constraints. Define it as an output instead, as in '{flat[0]} = ...', and leave it "
            "out of `fields`."
        )
    return orders


def _check_size(n_states: int, n_parameters: int) -> None:
    if n_states > MAX_STATES or n_parameters > MAX_PARAMETERS:
        raise ValueError(
            f"The system has {n_states} states and {n_parameters} parameters, and the limits are "
            f"{MAX_STATES} and {MAX_PARAMETERS}. Simplify it, or use KennedyOHaganRegressor."
        )


def _highest_derivatives(laws: list[Relation], unknowns: list[str]) -> dict[str, Expression]:
    """Solve the laws for the `unknowns`, the symbols of the fields' highest derivatives."""
    for law in laws:
        if (split := linear_in(law.residual, unknowns)) is None:
            raise ValueError(
                f"{quoted(law.text)} cannot be solved for its highest derivative, because it is "
                "not linear in it. Solve it for that derivative yourself."
            )
        if not split[0]:
            raise ValueError(
                f"{quoted(law.text)} has no field's highest derivative in it, so it is an "
                "algebraic constraint, which ODERegressor does not take. Use it to eliminate a "
                "field, or differentiate it."
            )
    solved, left = _eliminate([(law.text, law.residual) for law in laws], unknowns)
    if left:
        raise ValueError(
            f"The laws cannot be solved for their highest derivatives: {quoted(left[0][0])} has "
            "only the combination of them that the others fix. Eliminate a field."
        )
    return solved


def _without_spikes(
    slopes: list[Expression], spikes: list[str], channels: Mapping[str, Channel]
) -> tuple[tuple[Expression, ...], dict[str, tuple[Expression, ...]]]:
    """Split the states' derivatives into `Flow.rates` and `Flow.kicks`.

    `spikes` names the impulse channels, in which the derivatives must be linear.
    """
    splits = [split for slope in slopes if (split := linear_in(slope, spikes)) is not None]
    if len(splits) < len(slopes):
        raise ValueError(
            f"The impulses {listed(dict.fromkeys(channels[n].signal for n in spikes))} must enter "
            "the laws linearly, as in 'diff(u, t) = F * dose - k * u'. For a rate that lasts, use "
            'the kind "hold".'
        )
    kicks = {name: tuple(by.get(name, constant(0.0)) for by, _ in splits) for name in spikes}
    return tuple(rest for _, rest in splits), kicks


def _start(conditions: list[Relation]) -> float | None:
    """The one time at which all the conditions hold, or None if there are no conditions."""
    times = sorted({time for condition in conditions for time in condition.place.values()})
    if len(times) > 1:
        raise ValueError(
            f"The conditions are at different times ({', '.join(f'{t:g}' for t in times)}), and "
            f"ODERegressor integrates from one. Give the later ones as readings. Or: {_USE_A_GP}"
        )
    return times[0] if times else None


def _start_values(
    conditions: list[tuple[str, Expression]], states: Mapping[str, str]
) -> dict[str, Expression]:
    """Solve the conditions for as many states as they fix, in terms of the states left open."""
    solved, left = _eliminate(conditions, list(states.values())[::-1])
    for text, residual in left:
        if derivatives_in(residual) and not _vanishes(residual):
            raise ValueError(
                f"The condition {quoted(text)} cannot be solved for a state. Write it as in "
                f"'{next(iter(states))} = ... at ...'."
            )
        if not _vanishes(residual):
            raise ValueError(f"The condition {quoted(text)} contradicts the others. Drop one.")
    return solved


def _eliminate(
    equations: Sequence[tuple[str, Expression]], unknowns: Sequence[str]
) -> tuple[dict[str, Expression], list[tuple[str, Expression]]]:
    """Solve equations, given as (text, residual), for unknowns by Gaussian elimination.

    Each round solves one equation for an unknown in which it is linear, and substitutes the result
    everywhere else. Returns the solved unknowns by symbol, and the equations that it could not use.
    """
    solved: dict[str, Expression] = {}
    left = list(equations)
    while pivot := _pivot(left, unknowns):
        position, name, value = pivot
        del left[position]

        def put(into: Expression, name: str = name, value: Expression = value) -> Expression:
            return substitute(into, {name: value.whole()}) if name in into.symbols else into

        solved = {other: put(each) for other, each in solved.items()} | {name: value}
        left = [(text, put(residual)) for text, residual in left]
    return solved, left


def _pivot(
    equations: list[tuple[str, Expression]], unknowns: Sequence[str]
) -> tuple[int, str, Expression] | None:
    """Choose the next equation to solve: its position, the unknown, and that unknown's value.

    An equation with a lone unknown comes first, and then a divisor that no state can make zero.
    """
    options = []
    for position, (_, residual) in enumerate(equations):
        present = [name for name in unknowns if name in residual.symbols]
        for rank, name in enumerate(present):
            by, rest = linear_in(residual, [name]) or ({}, residual)
            if name in by and not _vanishes(by[name]):
                value = -(rest.whole() / by[name].whole())
                if len(present) == 1:
                    return position, name, value
                risk = bool(derivatives_in(by[name])), len(present), position, rank
                options.append((risk, (position, name, value)))
    return min(options)[1] if options else None


def _vanishes(expression: Expression) -> bool:
    """Whether an expression is identically zero, judged by evaluating it at arbitrary values."""
    if len(expression.terms) == 1:
        ((monomial, _),) = expression.terms.items()
        sums = (a for a, n in monomial if n > 0 and a.name == "unexpanded" and a.function)
        return any(_vanishes(atom.arguments[0]) for atom in sums)
    names, arbitrary = sorted(expression.symbols), np.array([0.31, 0.83, 1.7])
    values = {name: arbitrary + 0.37 * (i * 0.618 % 1) for i, name in enumerate(names)}
    with np.errstate(all="ignore"):
        terms = [evaluate(Expression({m: c}), values) for m, c in expression.terms.items()]
        return bool(np.all(np.abs(sum(terms)) <= 1e-10 * sum(map(np.abs, terms))))
