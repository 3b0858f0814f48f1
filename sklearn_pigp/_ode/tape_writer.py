"""Turn a flow's expressions, and their derivatives, into instructions for the integrator.

An instruction is four integers: operation, target and two sources, the last three naming
registers. Nothing of the user's text or names is in it, and nothing is compiled for an equation.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._autodiff import Expression, Level, derivative, record, symbol
from .._autodiff.expression import Atom
from .._operators.functions import COMPUTED
from .engine.records import FUNCTION_OPS, SWITCH_REGISTERS, Op, Tape
from .flow import Flow
from .landmarks import Pace, Switch, paces_of, switches_of


def write_tape(flow: Flow, learned: Sequence[str], sliding: set[str]) -> Tape:
    """`sliding` names the channels that move between their entries, and do not merely jump."""
    couplings = None if sliding else _constant_couplings(flow)
    return _Writer(flow, learned, couplings, paces_of(flow, {"input 0", *sliding})).tape


_SLOPES = {FUNCTION_OPS[name]: function.slope for name, function in COMPUTED.items()}
Slopes = dict[int, int]
Couplings = dict[tuple[int, int], Expression]


class _Writer:
    """Emits each distinct operation once, and differentiates forwards as it goes."""

    def __init__(
        self, flow: Flow, learned: Sequence[str], couplings: Couplings | None, paces: list[Pace]
    ) -> None:
        self._flow, self._values, self._couplings = flow, list[float](), couplings
        self._constants: dict[float, int] = {}
        self._static: set[int] = set()
        self._prologue: dict[tuple[int, int, int], int] = {}
        self._primal: dict[tuple[int, int, int], int] = {}
        self._is_primal = True
        names = [*flow.states.values(), "input 0", *flow.parameters]
        self._symbols = {name: self._new() for name in names}
        self._static |= {self._symbols[name] for name in flow.parameters}
        self._switches, self._paces = switches_of(flow), paces
        self._first_channel, self._first_switch = len(names), len(names) + 3 * len(flow.channels)
        self._values += [0.0] * (3 * len(flow.channels) + SWITCH_REGISTERS * len(self._switches))
        self._zero, self._one = self._constant(0.0), self._constant(1.0)
        variables = [*flow.states.values(), "input 0", *learned]
        self._seeds = {self._symbols[name]: {i: self._one} for i, name in enumerate(variables)}

        no_kick = [Expression({})] * len(flow.states)
        functions: list[tuple[Sequence[Expression | Switch], bool]] = [
            ([channel.lag for channel in flow.channels.values()], False),
            (flow.initial, False),
            (flow.rates, True),
            (self._switches, True),
            ([pace.argument for pace in paces], True),
            ([kick for name in flow.channels for kick in flow.kicks.get(name, no_kick)], False),
            (list((couplings or {}).values()), False),
            *(([output], False) for output in flow.outputs),
        ]
        written = [self._function(*each) for each in functions]
        prologue = [(op, target, a, b) for (op, a, b), target in self._prologue.items()]
        self.tape = self._assemble([(prologue, len(prologue), [], []), *written])

    def _assemble(self, functions: list[tuple[list, int, list, list]]) -> Tape:
        code: list[tuple[int, ...]] = []
        results: list[int] = []
        partials: list[tuple[int, ...]] = []
        sections = []
        for own, n_values, outcomes, slopes in functions:
            starts = len(code), len(results), len(partials)
            code, results, partials = code + own, results + outcomes, partials + slopes
            spans = starts[1], len(results), starts[2], len(partials)
            sections.append((starts[0], starts[0] + n_values, len(code), *spans))
        # Unsigned indices spare the compiled code its checks for negative ones.
        return Tape(
            np.array(code, dtype=np.uint32).reshape(-1, 4),
            np.array(sections, dtype=np.int64),
            np.array(results, dtype=np.uint32),
            np.array(partials, dtype=np.uint32).reshape(-1, 3),
            np.array(self._values),
            self._first_channel,
            self._first_switch,
            np.array([i - 1 for i, each in enumerate(self._switches) if each.edge], dtype=np.int64),
            np.array([pace[1:] for pace in self._paces], dtype=float).reshape(-1, 2),
            self._couplings is not None,
            np.array(list(self._couplings or {}), dtype=np.uint32).reshape(-1, 2),
        )

    def _function(
        self, wanted: Sequence[Expression | Switch], switched: bool
    ) -> tuple[list, int, list, list]:
        """Its code, how much of that gives the values, its results, and its partials."""
        self._body: dict[tuple[int, int, int], int] = {}
        self._atoms: dict[Atom, int] = {}
        self._primal.clear()
        self._switched, self._is_primal = switched, True
        results = [self._guard(e) if isinstance(e, Switch) else self._expression(e) for e in wanted]
        n_values, slopes = len(self._body), dict(self._seeds)
        self._is_primal = False
        for (op, a, b), target in self._primal.items():
            if a in slopes or b in slopes:
                slopes[target] = self._chain(op, a, b, target, slopes)
        partials = [
            (row, variable, register)
            for row, result in enumerate(results)
            for variable, register in sorted(slopes.get(result, {}).items())
        ]
        needed = {*results, *(register for *_, register in partials)}
        code = []
        for position, ((op, a, b), target) in reversed(list(enumerate(self._body.items()))):
            if target in needed or position < n_values:
                needed |= {a, b}
                code.append((op, target, a, b))
        return code[::-1], n_values, results, partials

    def _new(self, value: float = 0.0) -> int:
        self._values.append(value)
        return len(self._values) - 1

    def _constant(self, value: float) -> int:
        if value not in self._constants:
            self._constants[value] = self._new(value)
            self._static.add(self._constants[value])
        return self._constants[value]

    def _emit(self, op: int, a: int, b: int | None = None) -> int:
        b = self._zero if b is None else b
        if op == Op.MULTIPLY and (self._zero in (a, b) or self._one in (a, b)):
            return self._zero if self._zero in (a, b) else a + b - self._one
        if op == Op.ADD and self._zero in (a, b):
            return a + b - self._zero
        # What only the parameters enter runs once for each integration.
        is_static = a in self._static and b in self._static
        emitted = self._prologue if is_static else self._body
        if (op, a, b) not in emitted:
            emitted[op, a, b] = self._new()
            self._static |= {emitted[op, a, b]} if is_static else set()
        if self._is_primal:
            self._primal[op, a, b] = emitted[op, a, b]
        return emitted[op, a, b]

    def _expression(self, expression: Expression) -> int:
        total = self._zero
        for monomial, number in expression.terms.items():
            factors = [(self._atom(atom), power) for atom, power in monomial]
            term = self._constant(number)
            for register, power in sorted(factors, key=lambda f: f[0] not in self._static):
                op = Op.MULTIPLY if power > 0 else Op.DIVIDE
                term = self._emit(op, term, self._raised(register, abs(power)))
            total = self._emit(Op.ADD, total, term)
        return total

    def _raised(self, register: int, power: int) -> int:
        if power == 1:
            return register
        half = self._raised(register, power // 2)
        square = self._emit(Op.MULTIPLY, half, half)
        return self._emit(Op.MULTIPLY, square, register) if power % 2 else square

    def _atom(self, atom: Atom) -> int:
        if atom not in self._atoms:
            self._atoms[atom] = self._call(atom) if atom.function else self._symbol(atom)
        return self._atoms[atom]

    def _symbol(self, name: str) -> int:
        if name in self._symbols:
            return self._symbols[name]
        if name.startswith("register "):
            return int(name.split()[1])
        level = self._first_channel + 3 * list(self._flow.channels).index(name)
        channel = self._flow.channels[name]
        if channel.is_slope:
            return level + 1
        then = self._emit(Op.SUBTRACT, self._symbols["input 0"], self._expression(channel.lag))
        rise = self._emit(Op.MULTIPLY, level + 1, self._emit(Op.SUBTRACT, then, level + 2))
        return self._emit(Op.ADD, level, rise)

    def _call(self, atom: Atom) -> int:
        name = atom.name
        first, *others = map(self._expression, atom.arguments)
        if name == "unexpanded":
            return first
        if name == "where":
            chosen = self._emit(Op.KEEP, first, others[0]), self._emit(Op.DROP, first, others[1])
            return self._emit(Op.ADD, *chosen)
        if self._switched and Switch(atom) in self._switches:
            return self._on_its_side(atom, first, *others)
        if name == "power" and first not in self._static:
            first = self._emit(Op.FLOORED, first, self._new())
        return self._emit(FUNCTION_OPS.get(name) or Op[name.upper()], first, *others)

    def _guard(self, switch: Switch) -> int:
        """What is zero at the jump or kink."""
        first, *others = switch.atom.arguments
        if switch.atom.name != "floor":
            return self._expression(first - others[0] if others else first)
        edge = self._emit(Op.ADD, self._stair(switch.atom), self._constant(switch.edge))
        return self._emit(Op.SUBTRACT, self._expression(first), edge)

    def _side(self, switch: Switch) -> int:
        return self._first_switch + SWITCH_REGISTERS * self._switches.index(switch)

    def _stair(self, floor: Atom) -> int:
        return self._side(Switch(floor)) + 2

    def _is_above(self, switch: Switch) -> int:
        return self._emit(Op.RAMP, self._guard(switch), self._side(switch))

    def _on_its_side(self, atom: Atom, first: int, second: int = 0) -> int:
        emit, above = self._emit, self._is_above(Switch(atom))
        below = emit(Op.SUBTRACT, self._one, above)
        if atom.name == "floor":
            beyond = emit(Op.SUBTRACT, self._is_above(Switch(atom, 1)), below)
            return emit(Op.ADD, self._stair(atom), beyond)
        if atom.name == "larger":
            return emit(Op.ADD, emit(Op.MULTIPLY, above, first), emit(Op.MULTIPLY, below, second))
        if atom.name == "step":
            return above
        sign = emit(Op.SUBTRACT, above, below)
        return sign if atom.name == "sign" else emit(Op.MULTIPLY, sign, first)

    def _chain(self, op: int, a: int, b: int, target: int, slopes: dict[int, Slopes]) -> Slopes:
        total: Slopes = {}
        for is_second, source in enumerate((a, b)):
            if slopes.get(source):
                local = self._local_slope(op, a, b, target, bool(is_second))
                for variable, slope in slopes[source].items():
                    term = self._emit(Op.MULTIPLY, local, slope)
                    total[variable] = self._emit(Op.ADD, total.get(variable, self._zero), term)
        return {variable: slope for variable, slope in total.items() if slope != self._zero}

    def _local_slope(self, op: int, a: int, b: int, result: int, in_b: bool) -> int:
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


def _constant_couplings(flow: Flow) -> Couplings | None:
    """The entries of the rates' Jacobian, if neither the states nor the time enter them."""
    states, couplings = list(flow.states.values()), {}
    if switches_of(flow) or any("input 0" in rate.symbols for rate in flow.rates):
        return None
    for row, rate in enumerate(flow.rates):
        for state in filter(rate.symbols.__contains__, states):
            couplings[row, states.index(state)] = slope = derivative(rate, state)
            if slope.symbols.intersection(states):
                return None
    return couplings
