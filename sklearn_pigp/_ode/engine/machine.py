"""The interpreter of a tape: it evaluates the tape's functions, with their sensitivities.

A tape holds several functions, such as RATES, each with one or more results. `call_function`
executes a function, after which `result` and `partial` read from the registers. `evaluate` does
both, and applies the chain rule. Because equations are data, the integrator is compiled only once.
"""

import inspect
import math
from collections.abc import Callable
from functools import reduce
from typing import cast

import numpy as np

from ..._base.compiling import compiled, in_order, unless_plain
from ..._base.types import Array
from ..._operators.functions import COMPUTED
from .records import (
    CODE,
    CODE_END,
    FUNCTION_OPS,
    PARTIALS,
    PARTIALS_END,
    RESULTS,
    RESULTS_END,
    SLOPE_CODE,
    Op,
    Tape,
)
from .sweeps import sweep_arithmetic

# The base of a power may dip below zero by this share of its peak, through the integrator's error.
_UNDERSHOOT = 1e-4
# The relative rounding error of one operation is less than this.
EPSILON = 2.0**-52


@in_order
def execute(tape: Tape, begin: int, end: int, registers: Array) -> None:
    """Carry out the instructions from `begin` to `end`."""
    code = tape.code
    if code.shape[1] > 4:
        _execute_sweeps(tape, begin, end, registers)
        return
    for line in range(begin, end):
        op, a = code[line, 0], registers[code[line, 2]]
        registers[code[line, 1]] = _operate(op, a, code[line, 3], registers)


@compiled
@unless_plain()
def _execute_sweeps(tape: Tape, begin: int, end: int, registers: Array) -> None:
    code = tape.code
    for line in range(begin, end):
        if not sweep_arithmetic(code, line, registers):
            op, target, a, b = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
            for _ in range(code[line, 4]):
                registers[target] = _operate(op, registers[a], b, registers)
                target, a, b = target + code[line, 5], a + code[line, 6], b + code[line, 7]


@in_order
def _operate(op: int, a: float, second: int, registers: Array) -> float:
    """One operation on a and the register `second`. The commonest operations come first."""
    b = registers[second]
    if op == Op.MULTIPLY.value:
        return a * b
    if op == Op.ADD.value:
        return a + b
    if op == Op.SUBTRACT.value:
        return a - b
    if op == Op.DIVIDE.value:
        return a / b
    if op == Op.FLOORED.value:
        registers[second] = max(b, min(a, 2 * b) if b else a)
        return 0.0 if -_UNDERSHOOT * b < a < 0 else a
    if op == Op.RAMP.value:
        return min(max(b + a * registers[second + np.uint32(1)], 0.0), 1.0)
    if op == Op.RAMP_SLOPE.value:
        return registers[second + np.uint32(1)] if 0 < a < 1 else 0.0
    if op == Op.FETCH.value:
        # An undefined argument must not become an address.
        place = b + a + 0.5
        return registers[int(place)] if b <= place < len(registers) else math.nan
    if op == Op.PIECE.value:
        return _piece(a, int(b), registers)
    return _function(op, a, b)


@compiled
def _piece(x: float, first: int, registers: Array) -> float:
    """How many knots lie at or below x, by bisection. The last knot counts only if below.

    The register `first` holds the number of knots, and they follow it.
    """
    count = int(registers[first])
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if registers[first + 1 + middle] <= x else (low, middle)
    return low - (x == registers[first + count])


@compiled
def bound_rounding(tape: Tape, function: int, n_inputs: int, registers: Array, into: Array) -> None:
    """Bound the rounding error in each register that the function has just computed.

    Each operation carries its sources' errors forward, and adds its own.
    """
    for index in range(n_inputs):
        into[index] = EPSILON * abs(registers[index])
    code = tape.code
    for line in range(tape.sections[function, CODE], tape.sections[function, SLOPE_CODE]):
        op, value = code[line, 0], registers[code[line, 1]]
        a, b = registers[code[line, 2]], registers[code[line, 3]]
        in_a, in_b = into[code[line, 2]], into[code[line, 3]]
        if op == Op.MULTIPLY.value:
            carried = in_a * abs(b) + in_b * abs(a)
        elif op == Op.ADD.value or op == Op.SUBTRACT.value or op == Op.FLOORED.value:
            carried = in_a + in_b
        elif op == Op.DIVIDE.value:
            carried = (in_a + in_b * abs(value)) / abs(b)
        elif op == Op.RAMP.value:
            carried = in_a * registers[code[line, 3] + 1]
        elif op == Op.KEEP.value or op == Op.DROP.value:
            carried = in_b if value else 0.0
        elif op == Op.PIECE.value or op == Op.FETCH.value:
            carried = 0.0
        else:
            carried = abs(_function(op, a + in_a, b + in_b) - value)
        into[code[line, 1]] = carried + EPSILON * abs(value)


@in_order
def _undefined(op: int, a: float) -> float:
    return math.nan


def _with_function(otherwise: Callable[[int, float], float], name: str) -> Callable[..., float]:
    """Add one function to a chain of tests on `op`, which the compiler turns into a jump table."""
    code, own = FUNCTION_OPS[name], cast(Callable[[float], float], COMPUTED[name].of_number)
    own = in_order(own) if inspect.isfunction(own) else own

    def either(op: int, a: float) -> float:
        return own(a) if op == code else otherwise(op, a)

    return in_order(either)


_from_table = reduce(_with_function, COMPUTED, _undefined)


@compiled
def _function(op: int, a: float, b: float) -> float:
    if op == Op.POWER.value:
        return a**b
    if op == Op.LOG_OR_ZERO.value:
        return math.log(a) if a else 0.0
    if op == Op.KEEP.value:
        return b if a else 0.0
    if op == Op.DROP.value:
        return 0.0 if a else b
    if op == Op.LARGER.value:
        return math.nan if math.isnan(a) or math.isnan(b) else max(a, b)
    return _from_table(op, a)


@in_order
def call_function(
    tape: Tape, function: int, registers: Array, time: float, state: Array, slopes: bool
) -> None:
    """Leave a function's results in the registers; with `slopes`, its partials too."""
    for row in range(len(state)):
        registers[row] = state.flat[row * state.shape[1]]
    registers[len(state)] = time
    end = tape.sections[function, CODE_END if slopes else SLOPE_CODE]
    execute(tape, tape.sections[function, CODE], end, registers)


@in_order
def result(tape: Tape, function: int, row: int, registers: Array) -> float:
    """The value of a function's result number `row`, after `call_function`."""
    return registers[tape.results[tape.sections[function, RESULTS] + row]]


@in_order
def count_results(tape: Tape, function: int) -> int:
    """How many results a function has. For GUARDS, this is the number of switches."""
    return tape.sections[function, RESULTS_END] - tape.sections[function, RESULTS]


@in_order
def partial(tape: Tape, entry: int, registers: Array) -> tuple[int, int, float]:
    """One partial derivative: the result's row, the variable's number, and the slope.

    A slope that is not finite, as of √x at 0, counts as zero.
    """
    return _partial(tape.partials, entry, registers)


@in_order
def _partial(partials: Array, entry: int, registers: Array) -> tuple[int, int, float]:
    fields, first = partials.flat, 4 * entry
    row, variable, slope = (
        np.int64(fields[first]),
        np.int64(fields[first + 1]),
        registers[fields[first + 2]],
    )
    if fields[first + 3]:
        variable += int(registers[fields[first + 3]])
    return row, variable, slope if math.isfinite(slope) else 0.0  # type: ignore[return-value]


@in_order
def entries(tape: Tape, function: int) -> range:
    """The positions of a function's partial derivatives, to pass to `partial`."""
    return range(tape.sections[function, PARTIALS], tape.sections[function, PARTIALS_END])


@in_order
def evaluate(
    tape: Tape, function: int, registers: Array, time: float, state: Array, into: Array
) -> None:
    """Write a function's results `into` a state array, with sensitivities by the chain rule."""
    call_function(tape, function, registers, time, state, state.shape[1] > 1)
    results = tape.results[tape.sections[function, RESULTS] : tape.sections[function, RESULTS_END]]
    first, end = tape.sections[function, PARTIALS], tape.sections[function, PARTIALS_END]
    _collect(results, tape.partials[first:end], registers, state, into)


@compiled
def _collect(results: Array, partials: Array, registers: Array, state: Array, into: Array) -> None:
    """Narrow state arrays are the commonest, and a constant width lets their loops unroll."""
    width = state.shape[1]
    if width == 1:
        _chain(results, partials[:0], registers, state, into, 1)
    elif width == 2:
        _chain(results, partials, registers, state, into, 2)
    elif width == 3:
        _chain(results, partials, registers, state, into, 3)
    elif width == 4:
        _chain(results, partials, registers, state, into, 4)
    else:
        _chain(results, partials, registers, state, into, width)


@in_order
def _chain(
    results: Array, partials: Array, registers: Array, state: Array, into: Array, width: int
) -> None:
    size, found, known = len(state), into.flat, state.flat
    for index in range(len(results) * width if width > 1 else 0):
        found[index] = 0.0
    for row in range(len(results)):
        found[row * width] = registers[results[row]]
    for entry in range(len(partials)):
        row, variable, slope = _partial(partials, entry, registers)
        if variable < size:
            for column in range(1, width):
                found[row * width + column] += slope * known[variable * width + column]
        elif variable > size:
            found[row * width + variable - size] += slope


@compiled
def drift(tape: Tape, function: int, wanted: int, registers: Array, rates: Array) -> float:
    """The time derivative of the result numbered `wanted`, as the states move at `rates`.

    The function's partials must be in the registers.
    """
    total = 0.0
    for entry in entries(tape, function):
        row, variable, slope = partial(tape, entry, registers)
        if row == wanted and variable <= len(rates):
            total += slope * (rates[variable, 0] if variable < len(rates) else 1.0)
    return total


@in_order
def copy(source: Array, into: Array) -> None:
    """Copy a state array into one of its width, by a plain loop, which allocates nothing."""
    for index in range(source.size):
        into.flat[index] = source.flat[index]
