"""Rewrite a set of equations in first-order form: d(state)/dt = rates, from an initial state.

The user may write laws of any order, with their terms on either side. The integrator needs each
state's rate explicitly. So each field and its lower derivatives become the states, the laws are
solved for the highest derivatives by symbolic Gaussian elimination, and the conditions are solved
for the initial state in the same way. Equations that cannot be put in this form are refused here.
"""

from collections.abc import Mapping
from dataclasses import replace

from .._autodiff import Expression, Level, constant, linear_in, substitute, symbol
from .._base.messages import listed
from .._operators import Equations
from .._operators.graph import (
    DOSE,
    Channel,
    Event,
    Relation,
    channels_in,
    derivatives_in,
    has_symbol,
    integral_name,
)
from .._operators.syntax import quoted
from .._operators.system import with_values
from .elimination import eliminate, vanishes
from .flow import Flow, infusion_name

# A fit integrates a sensitivity of each state to each parameter.
MAX_STATES, MAX_PARAMETERS = 1000, 2000
_USE_A_GP = "PhysicsInformedGPRegressor takes such equations."
_ZERO = constant(0.0)


def flow_of(equations: Equations) -> Flow:
    """Convert the equations, or raise a ValueError that says why they cannot be integrated."""
    if len(equations.inputs) != 1:
        raise ValueError(
            f"ODERegressor needs one input, but the operator has {listed(equations.inputs)}. "
            "List known functions of time as `signals`. For a PDE with initial and boundary "
            "conditions, use PDERegressor; without them, PhysicsInformedGPRegressor."
        )
    return first_order_form(equations, "ODERegressor")


def first_order_form(equations: Equations, estimator: str) -> Flow:
    """The flow of equations in one input. Errors name the `estimator`."""
    laws = [relation for relation in equations.relations if not relation.place]
    conditions = [relation for relation in equations.relations if relation.place]
    orders, start = _orders(equations, laws, estimator), _start(conditions, estimator)
    states = {
        ".".join([field, *equations.inputs * order]): f"field {index} {order}"
        for index, field in enumerate(equations.fields)
        for order in range(orders[index])
    }
    used = {n: i for e in equations.expressions for n, i in channels_in(e).items()}
    channels = {name: equations.channels[index] for name, index in sorted(used.items())}
    kinds = {name: equations.signals[channel.signal] for name, channel in channels.items()}
    spikes = [name for name, kind in kinds.items() if kind in ("impulse", DOSE)]
    doses = {name: channels[name] for name in spikes if kinds[name] == DOSE}
    integrals = [integral_name(index) for index in range(len(equations.integrands))]
    hidden = [*integrals, *map(infusion_name, doses)]
    _check_size(len(states) + len(hidden), len(equations.parameters))
    _refuse_taps(equations)

    tops = [f"field {index} {order}" for index, order in enumerate(orders)]
    highest = _highest_derivatives(laws, tops, estimator)
    # Between spikes an impulse is zero, and a dose arrives only by infusion.
    between = dict.fromkeys(spikes, _ZERO) | {
        n: symbol(infusion_name(n), Level.DATA) for n in doses
    }
    known = between | {name: substitute(value, between) for name, value in highest.items()}

    symbols = set(states.values())

    def in_states(text: str, value: Expression, by: Mapping[str, Expression] = known) -> Expression:
        value = substitute(value, by)
        if not derivatives_in(value).keys() <= symbols:
            raise ValueError(
                f"{quoted(text)} takes a higher derivative than the laws determine. Write it "
                "through lower ones."
            )
        return value

    slopes = [
        highest.get(name, symbol(name, Level.DATA))
        for index, top in enumerate(orders)
        for name in (f"field {index} {order + 1}" for order in range(top))
    ]
    slopes += [in_states("An integrand", each, highest) for each in equations.integrands]
    rates, kicks = _without_spikes([*slopes, *[_ZERO] * len(doses)], spikes, channels)
    for name in doses:
        pairs = zip(rates, kicks[name], strict=True)
        rates = tuple(rate + kick.whole() * between[name] for rate, kick in pairs)

    for condition in conditions:
        if not condition.residual.symbols.isdisjoint(spikes):
            raise ValueError(
                f"The condition {quoted(condition.text)} uses an impulse, which has an area "
                'but no value. Add it in a law, or make the signal "hold".'
            )
    at_start = dict.fromkeys(hidden, _ZERO)
    residuals = [(c.text, with_values(in_states(c.text, c.residual), at_start)) for c in conditions]
    fixed = _start_values(residuals, states)
    free = {s: f"initial.{name}" for name, s in states.items() if s not in fixed}
    starts = {s: symbol(name, Level.PARAMETER) for s, name in free.items()}
    initial = starts | {s: substitute(value, starts) for s, value in fixed.items()} | at_start

    def as_jumps(event: Event) -> Event:
        if not set(event.jumps) <= set(states.values()):
            raise ValueError(
                f"The event {quoted(event.text)} sets a derivative that the laws determine. The "
                f"states, which can jump, are {listed(states)}."
            )
        jumps = {state: in_states(event.text, value) for state, value in event.jumps.items()}
        return Event(event.text, in_states(event.text, event.test), jumps)

    texts, every_state = equations.definitions, states | {name: name for name in hidden}
    lookups = equations.lookups(equations.expressions) + equations.unknown_uses
    return Flow(
        states=every_state,
        rates=rates,
        kicks=kicks,
        outputs=tuple(in_states(texts.get(n, n), each) for n, each in equations.outputs.items()),
        initial=tuple(initial[s] for s in every_state.values()),
        open_states=tuple(name for name, s in states.items() if s in free),
        parameters=(*equations.parameters, *free.values()),
        channels={name: channel for name, channel in channels.items() if name not in doses},
        start=start,
        doses=doses,
        events=tuple(map(as_jumps, equations.events)),
        taps=tuple(replace(tap, limit=with_values(tap.limit, known)) for tap in equations.taps),
        lookups=tuple((name, in_states(name, argument)) for name, argument in lookups),
    )


def _refuse_taps(equations: Equations) -> None:
    """Refuse an integral between limits anywhere but in an output, since it needs the past."""
    uses = [(each.text, [each.residual]) for each in equations.relations]
    uses += [(each.text, [each.test, *each.jumps.values()]) for each in equations.events]
    for text, expressions in uses:
        if any(has_symbol(each, "tap") for each in expressions):
            raise ValueError(
                f"{quoted(text)} uses an integral between limits, which only an output can. Use "
                "an integral from the start; where() inside it can choose the times that count."
            )


def _orders(equations: Equations, laws: list[Relation], estimator: str) -> list[int]:
    """The order of each field's highest derivative in the laws."""
    orders = [0] * len(equations.fields)
    for law in laws:
        for index, (order,) in derivatives_in(law.residual).values():
            orders[index] = max(orders[index], order)
    if len(laws) != len(orders):
        raise ValueError(
            f"{estimator} needs one law for each field, but the fields are "
            f"{listed(equations.fields)} and the laws are {listed(law.text for law in laws)}. An "
            "equation whose left side is a new name defines an output, not a law; if that name is "
            f"something that you set, list it in `signals`. Otherwise: {_USE_A_GP}"
        )
    if flat := [field for field, order in zip(equations.fields, orders, strict=True) if not order]:
        raise ValueError(
            f"No law has a derivative of {listed(flat)}, and {estimator} takes no algebraic "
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


def _highest_derivatives(
    laws: list[Relation], unknowns: list[str], estimator: str
) -> dict[str, Expression]:
    """Solve the laws for the `unknowns`, the symbols of the fields' highest derivatives."""
    tops = frozenset(unknowns)
    for law in laws:
        if (split := linear_in(law.residual, tops)) is None:
            raise ValueError(
                f"{quoted(law.text)} cannot be solved for its highest derivative, because it is "
                "not linear in it. Solve it for that derivative yourself."
            )
        if not split[0]:
            raise ValueError(
                f"{quoted(law.text)} has no field's highest derivative in it, so it is an "
                f"algebraic constraint, which {estimator} does not take. Use it to eliminate a "
                "field, or differentiate it."
            )
    solved, left = eliminate([(law.text, law.residual) for law in laws], unknowns)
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


def _start(conditions: list[Relation], estimator: str) -> float | None:
    """The one time at which all the conditions hold, or None if there are no conditions."""
    times = sorted({time for condition in conditions for time in condition.place.values()})
    if len(times) > 1:
        raise ValueError(
            f"The conditions are at different times ({', '.join(f'{t:g}' for t in times)}), and "
            f"{estimator} integrates from one. Give the later ones as readings. Or: {_USE_A_GP}"
        )
    return times[0] if times else None


def _start_values(
    conditions: list[tuple[str, Expression]], states: Mapping[str, str]
) -> dict[str, Expression]:
    """Solve the conditions for as many states as they fix, in terms of the states left open."""
    solved, left = eliminate(conditions, list(states.values())[::-1])
    for text, residual in left:
        if derivatives_in(residual) and not vanishes(residual):
            raise ValueError(
                f"The condition {quoted(text)} cannot be solved for a state. Write it as in "
                f"'{next(iter(states))} = ... at ...'."
            )
        if not vanishes(residual):
            raise ValueError(f"The condition {quoted(text)} contradicts the others. Drop one.")
    return solved
