"""Turn a flow's expressions, and their derivatives, into a tape for the integrator.

A tape is a list of instructions, each of four integers: an operation, the register for its result,
and the two registers that it reads. The compiled integrator interprets it. So nothing is compiled
for an equation, and none of the user's text or names becomes code.

Derivatives come from forward-mode automatic differentiation: for each instruction of a function,
the chain rule adds the instructions for its slopes in the states, the time and the learned
parameters. Repeated operations are written once, and unused slopes are dropped.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyder

from .._autodiff import Expression, Level, derivative, record, symbol
from .._autodiff.expression import Atom
from .._base.types import Array
from .._functions.basis import CUBICS, Basis
from .._operators.functions import COMPUTED
from .._operators.unknown_calls import unknown_in
from .emitter import Emitter
from .engine.records import FUNCTION_OPS, LAGS, SWITCH_REGISTERS, Op, Tape
from .flow import Flow
from .landmarks import Pace, Switch, has_stairs, paces_of, switches_of
from .ordering import in_batches
from .sparsity import with_best_solver

# An unknown function's basis, and the name of its first weight. The others follow that in order.
Spline = tuple[Basis, str]


def write_tape(
    flow: Flow,
    learned: Sequence[str],
    splines: Sequence[Spline],
    interpolated: set[str],
    has_clock: bool,
) -> Tape:
    """Write a flow's tape, with slopes in the `learned` parameters.

    `splines` holds the unknown functions in order, whose weights must all be learned.
    `interpolated` names the channels that move between their entries, and do not merely jump.
    Unless it `has_clock`, the equations' time is the integrator's own.
    """
    couplings = None if interpolated else _constant_couplings(flow)
    paces = paces_of(flow, {"input 0", *interpolated})
    writer = Writer(flow, learned, splines, switches_of(flow), paces, has_clock)
    writer.held = flow.channels.keys() - interpolated
    return with_best_solver(writer.tape(couplings), len(flow.states))


# The registers from which a flow with a clock of its own gets its time. See `Schedule.clocks`.
_CLOCK = "clock origin", "clock speed"
_SLOPES = {FUNCTION_OPS[name]: function.slope for name, function in COMPUTED.items()}
# A variable's number, and a register whose value is to be added to that, or 0 for none.
Variable = tuple[int, int]
# For one register: the register that holds its slope in each variable.
Slopes = dict[Variable, int]
# The nonzero entries of the rates' Jacobian, by row and column.
Couplings = dict[tuple[int, int], Expression]
Wanted = Expression | Switch | Pace
# A function's instructions, how many of them the values need, its results' registers and partials.
Written = tuple[Any, int, Any, Any]


class Writer(Emitter):
    """Writes a flow's `tape`, once. `per_state` is how many registers each of its states takes."""

    _code_columns = 4
    # The channels that are known to be level between their entries.
    held: Collection[str] = ()

    def __init__(
        self,
        flow: Flow,
        learned: Sequence[str],
        splines: Sequence[Spline],
        switches: list[Switch],
        paces: list[Pace],
        has_clock: bool,
        per_state: int = 1,
    ) -> None:
        super().__init__()
        self._flow, self._has_clock = flow, has_clock
        self._symbols = {name: self._new() for name in flow.states.values()}
        self._values.frombytes(bytes(8 * (per_state - 1) * len(flow.states)))
        self._symbols |= {name: self._new() for name in ("input 0", *flow.parameters, *_CLOCK)}
        self._static |= {self._symbols[name] for name in (*flow.parameters, *_CLOCK)}
        self._switches, self._paces = switches, paces
        self._first_channel = len(self._values)
        self._first_switch = self._first_channel + 3 * len(flow.channels)
        self._values.extend([0.0] * (3 * len(flow.channels) + SWITCH_REGISTERS * len(switches)))
        for switch in (each for each in switches if has_stairs(each.atom) and not each.edge):
            # A call starts on its stair, between the two edges, and is moved from there.
            self._values[self._side(switch)] = 1.0
        self._zero, self._one = self._constant(0.0), self._constant(1.0)
        variables = [*flow.states.values(), "input 0", *learned]
        self._seeds = {self._symbols[n]: {(i, 0): self._one} for i, n in enumerate(variables)}
        self._splines, self._variables = splines, variables

    def tape(self, couplings: Couplings | None = None) -> Tape:
        flow, self._couplings = self._flow, couplings
        no_kick = [Expression({})] * len(flow.states)
        kicks = [flow.kicks.get(name, no_kick) for name in (*flow.channels, *flow.doses)]
        # In the order of the functions in `records.py`, each with whether its switches are held.
        functions: list[tuple[Sequence[Wanted], bool]] = [
            ([channel.lag for channel in flow.channels.values()], False),
            (flow.initial, False),
            (flow.rates, True),
            (self._switches, True),
            (self._paces, True),
            ([kick for by_state in kicks for kick in by_state], False),
            (list((couplings or {}).values()), False),
            ([event.test for event in flow.events], True),
            ([value for event in flow.events for value in event.jumps.values()], False),
            *(([report], False) for report in flow.reports),
        ]
        written = [self._function(number, *each) for number, each in enumerate(functions, LAGS)]
        prologue = self._prologue_code()
        return self._assemble([(prologue, len(prologue), [], []), *written])

    def _prologue_code(self) -> Any:
        return [(op, target, a, b) for (op, a, b), target in self._prologue.items()]

    def _assemble(self, functions: list[Written]) -> Tape:
        """Join the functions into the arrays of one tape."""
        code, n_values, results, partials = zip(*functions, strict=True)
        lines, rows, entries = (np.cumsum([0, *map(len, e)]) for e in (code, results, partials))
        sections = [lines[:-1], lines[:-1] + n_values, lines[1:], rows[:-1], rows[1:]]
        sections += [entries[:-1], entries[1:]]
        states, n_live = list(self._flow.states.values()), len(self._values)
        events = enumerate(self._flow.events)
        assignments = [(number, states.index(s)) for number, event in events for s in event.jumps]
        for pointer, numbers in self._stored.values():
            self._values[pointer] = len(self._values)
            self._values.extend(numbers.tolist())
        # Unsigned indices spare the compiled code its checks for negative ones.
        return Tape(
            _stacked(code, self._code_columns),
            np.column_stack(sections).astype(np.int64),
            _stacked(results, 1).ravel(),
            _stacked(partials, 4),
            np.array(self._values),
            self._first_channel,
            self._first_switch,
            np.array([i - 1 for i, each in enumerate(self._switches) if each.edge], dtype=np.int64),
            np.array([pace[1:3] for pace in self._paces], dtype=float).reshape(-1, 2),
            self._couplings is not None,
            np.array(list(self._couplings or {}), dtype=np.uint32).reshape(-1, 2),
            np.array(assignments, dtype=np.int64).reshape(-1, 2),
            n_live,
        )

    def _function(self, number: int, wanted: Sequence[Wanted], switched: bool) -> Written:
        """Write one function, whose results are the `wanted` expressions or switches' guards.

        If `switched`, its jumps and kinks stay on the sides that the integrator sets.
        """
        self._begin(switched)
        results = [self._result(each) for each in wanted]
        n_values, slopes = len(self._body), dict(self._seeds)
        self._is_primal = False
        for (op, a, b), target in self._primal.items():
            if target not in slopes and (a in slopes or b in slopes):
                slopes[target] = self._chain(op, a, b, target, slopes)
        partials = [
            (row, variable, register, shift)
            for row, result in enumerate(results)
            for (variable, shift), register in sorted(slopes.get(result, {}).items())
        ]
        needed = {*results, *(register for _, _, register, _ in partials)}
        code = []
        for position, ((op, a, b), target) in reversed(list(enumerate(self._body.items()))):
            if target in needed or position < n_values:
                needed |= {a, b}
                code.append((op, target, a, b))
        code.reverse()
        return (
            in_batches(code[:n_values]) + in_batches(code[n_values:]),
            n_values,
            results,
            partials,
        )

    def _begin(self, switched: bool) -> None:
        self._body = {}
        self._atoms: dict[Atom, int] = {}
        self._primal.clear()
        self._switched, self._is_primal = switched, True

    def _result(self, wanted: Wanted) -> int:
        if isinstance(wanted, Switch):
            return self._guard(wanted)
        if not isinstance(wanted, Pace):
            return self._expression(wanted)
        value, index = self._expression(wanted.argument), wanted.in_cells_of
        return value if index is None else self._looked_up(self._splines[index][0].position, value)

    def _expression(self, expression: Expression) -> int:
        """The value of an expression, which is a sum of products of powers.

        Static factors are multiplied first, so that their product goes into the prologue. The sign
        comes last, so that a flow out of one state and into another is computed once.
        """
        total = self._zero
        for monomial, number in expression.terms.items():
            factors = [(self._atom(atom), power) for atom, power in monomial]
            term = self._constant(abs(number) if monomial else number)
            for register, power in sorted(factors, key=lambda f: f[0] not in self._static):
                op = Op.MULTIPLY if power > 0 else Op.DIVIDE
                term = self._emit(op, term, self._raised(register, abs(power)))
            total = self._emit(Op.SUBTRACT if number < 0 and monomial else Op.ADD, total, term)
        return total

    def _atom(self, atom: Atom) -> int:
        if atom not in self._atoms:
            self._atoms[atom] = self._call(atom) if atom.function else self._symbol(atom)
        return self._atoms[atom]

    def _symbol(self, name: str) -> int:
        """The value of a state, a parameter, the time, a channel, or a register given by number.

        A channel's value is level + slope × (time − lag − the time of that level).
        """
        if name == "input 0" and self._has_clock:
            origin, speed = (self._symbols[each] for each in _CLOCK)
            return self._emit(Op.ADD, origin, self._emit(Op.MULTIPLY, speed, self._symbols[name]))
        if name in self._symbols:
            return self._symbols[name]
        if name.startswith("register "):
            return int(name.split()[1])
        level = self._first_channel + 3 * list(self._flow.channels).index(name)
        channel = self._flow.channels[name]
        if channel.is_slope:
            return level + 1
        if name in self.held:
            return level
        then = self._emit(Op.SUBTRACT, self._symbols["input 0"], self._expression(channel.lag))
        rise = self._emit(Op.MULTIPLY, level + 1, self._emit(Op.SUBTRACT, then, level + 2))
        return self._emit(Op.ADD, level, rise)

    def _call(self, atom: Atom) -> int:
        """The value of a call of one of the equation language's functions.

        A power's base counts as zero if it is barely negative, so that the integrator's own error
        cannot make a fractional power undefined.
        """
        if use := unknown_in(atom):
            return self._spline(self._splines[use[0]], self._expression(atom.arguments[0]), use[1])
        name = atom.name
        first, *others = map(self._expression, atom.arguments)
        if name == "unexpanded":
            return first
        if name == "where":
            chosen = self._emit(Op.KEEP, first, others[0]), self._emit(Op.DROP, first, others[1])
            return self._emit(Op.ADD, *chosen)
        if self._switched and Switch(atom) in self._switches:
            return self._on_its_side(atom, first, *others)
        if atom.curve:
            return self._looked_up(atom.curve, first)
        if name == "power" and first not in self._static:
            first = self._emit(Op.FLOORED, first, self._new())
        return self._emit(FUNCTION_OPS.get(name) or Op[name.upper()], first, *others)

    def _spline(self, spline: Spline, x: int, order: int) -> int:
        """An unknown function's process at x, or its first or second derivative."""
        emit, (basis, first) = self._emit, spline
        place = self._looked_up(basis.position, x)
        cell = self._piece(f"{basis.size} splines", np.arange(1.0, basis.size - 3), place)
        within, weights = emit(Op.SUBTRACT, place, cell), []
        for k in range(len(CUBICS)):
            weights.append(emit(Op.FETCH, cell, self._constant(self._symbols[first] + k)))
            self._seeds[weights[-1]] = {(self._variables.index(first) + k, cell): self._one}

        def in_place(order: int) -> int:
            """The derivative of this order in the position."""
            total = self._zero
            for weight, coefficients in zip(weights, polyder(CUBICS, order, axis=1), strict=True):
                value = self._horner([*map(self._constant, coefficients)], within)
                total = emit(Op.ADD, total, emit(Op.MULTIPLY, weight, value))
            return total

        if not order:
            return in_place(0)
        speed = self._looked_up(basis.position.slope, x)
        if order == 1:
            return emit(Op.MULTIPLY, in_place(1), speed)
        bend = emit(Op.MULTIPLY, in_place(1), self._looked_up(basis.position.slope.slope, x))
        return emit(Op.ADD, emit(Op.MULTIPLY, in_place(2), self._raised(speed, 2)), bend)

    def _guard(self, switch: Switch) -> int:
        """A switch's guard: the quantity that is zero at its jump or kink."""
        first, *others = switch.atom.arguments
        if not has_stairs(switch.atom):
            return self._expression(first - others[0] if others else first)
        edge = self._emit(Op.ADD, self._stair(switch.atom), self._constant(switch.edge))
        place, curve = self._expression(first), switch.atom.curve
        place = self._looked_up(curve.position, place) if curve else place
        return self._emit(Op.SUBTRACT, place, edge)

    def _side(self, switch: Switch) -> int:
        return self._first_switch + SWITCH_REGISTERS * self._switches.index(switch)

    def _stair(self, floor: Atom) -> int:
        return self._side(Switch(floor)) + 2

    def _is_above(self, switch: Switch) -> int:
        """The side that a switch is held on: 0 or 1, or a value between while it slides."""
        return self._emit(Op.RAMP, self._guard(switch), self._side(switch))

    def _on_its_side(self, atom: Atom, first: int, second: int = 0) -> int:
        """A call that jumps or kinks, rewritten as a smooth function of its switch's side."""
        if atom.curve and not atom.curve.jumps:
            piece = self._emit(Op.ADD, self._stair(atom), self._one)
            return self._looked_up(atom.curve, first, piece)
        emit, above = self._emit, self._is_above(Switch(atom))
        below = emit(Op.SUBTRACT, self._one, above)
        if has_stairs(atom):
            beyond = emit(Op.SUBTRACT, self._is_above(Switch(atom, 1)), below)
            stair = emit(Op.ADD, self._stair(atom), beyond)
            if atom.curve:
                return self._looked_up(atom.curve, first, emit(Op.ADD, stair, self._one))
            return stair
        if atom.name == "larger":
            return emit(Op.ADD, emit(Op.MULTIPLY, above, first), emit(Op.MULTIPLY, below, second))
        if atom.name == "step":
            return above
        sign = emit(Op.SUBTRACT, above, below)
        return sign if atom.name == "sign" else emit(Op.MULTIPLY, sign, first)

    def _chain(self, op: int, a: int, b: int, target: int, slopes: dict[int, Slopes]) -> Slopes:
        """The slopes of an instruction's `target`, by the chain rule from those of its sources."""
        total: Slopes = {}
        if op in (Op.ADD, Op.SUBTRACT):
            total = dict(slopes.get(a, {}))
            for variable, slope in slopes.get(b, {}).items():
                total[variable] = self._emit(op, total.get(variable, self._zero), slope)
            return total
        for is_second, source in enumerate((a, b)):
            if slopes.get(source):
                local = self._local_slope(op, a, b, target, bool(is_second))
                for variable, slope in slopes[source].items():
                    term = self._emit(Op.MULTIPLY, local, slope)
                    total[variable] = self._emit(Op.ADD, total.get(variable, self._zero), term)
        return {variable: slope for variable, slope in total.items() if slope != self._zero}

    def _local_slope(self, op: int, a: int, b: int, result: int, in_b: bool) -> int:
        """The derivative of result = op(a, b) in a, or in b if `in_b`."""
        emit, one, minus = self._emit, self._one, self._constant(-1.0)

        def times(x: int, y: int) -> int:
            return emit(Op.MULTIPLY, x, y)

        match op:
            case Op.ADD | Op.FLOORED:
                return one
            case Op.SUBTRACT:
                return minus if in_b else one
            case Op.MULTIPLY:
                return a if in_b else b
            case Op.DIVIDE:
                return emit(Op.DIVIDE, times(minus, result) if in_b else one, b)
            case Op.POWER if in_b:
                return times(result, emit(Op.LOG_OR_ZERO, a))
            case Op.POWER:
                return times(b, emit(Op.POWER, a, emit(Op.SUBTRACT, b, one)))
            case Op.KEEP | Op.DROP if in_b:
                return emit(op, a, one)
            case Op.LARGER:
                first_wins = emit(FUNCTION_OPS["step"], emit(Op.SUBTRACT, a, b))
                return emit(Op.SUBTRACT, one, first_wins) if in_b else first_wins
            case Op.RAMP:
                return emit(Op.RAMP_SLOPE, result, b)
        if slope := _SLOPES.get(op):
            registers = (symbol(f"register {each}", Level.DATA) for each in (a, result))
            return self._expression(record(slope, *registers))
        return self._zero


def _stacked(parts: Sequence[Any], n_columns: int) -> Array:
    return np.vstack([np.array(each, dtype=np.uint32).reshape(-1, n_columns) for each in parts])


def _constant_couplings(flow: Flow) -> Couplings | None:
    """The rates' Jacobian if the system is linear with constant coefficients, or else None."""
    columns, couplings = {state: i for i, state in enumerate(flow.states.values())}, {}
    if switches_of(flow) or any("input 0" in rate.symbols for rate in flow.rates):
        return None
    for row, rate in enumerate(flow.rates):
        for state in sorted(rate.symbols & columns.keys(), key=columns.__getitem__):
            couplings[row, columns[state]] = slope = derivative(rate, state)
            if not columns.keys().isdisjoint(slope.symbols):
                return None
    return couplings
