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

from ..._base.compiling import compiled, in_order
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

# The base of a power may dip below zero by this share of its peak, through the integrator's error.
_UNDERSHOOT = 1e-4
# The relative rounding error of one operation is less than this.
_EPSILON = 2.0**-52


@compiled
def execute(code: Array, begin: int, end: int, registers: Array) -> None:
    """Carry out the instructions from `begin` to `end`. The commonest operations come first."""
    for line in range(begin, end):
        op, a, b = code[line, 0], registers[code[line, 2]], registers[code[line, 3]]
        if op == Op.MULTIPLY.value:
            value = a * b
        elif op == Op.ADD.value:
            value = a + b
        elif op == Op.SUBTRACT.value:
            value = a - b
        elif op == Op.DIVIDE.value:
            value = a / b
        elif op == Op.FLOORED.value:
            registers[code[line, 3]] = max(b, min(a, 2 * b) if b else a)
            value = 0.0 if -_UNDERSHOOT * b < a < 0 else a
        elif op == Op.RAMP.value:
            value = min(max(b + a * registers[code[line, 3] + 1], 0.0), 1.0)
        elif op == Op.RAMP_SLOPE.value:
            value = registers[code[line, 3] + 1] if 0 < a < 1 else 0.0
        elif op == Op.FETCH.value:
            # An undefined argument must not become an address.
            place = b + a + 0.5
            value = registers[int(place)] if b <= place < len(registers) else math.nan
        elif op == Op.PIECE.value:
            value = _piece(a, int(b), registers)
        else:
            value = _function(op, a, b)
        registers[code[line, 1]] = value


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
        into[index] = _EPSILON * abs(registers[index])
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
        into[code[line, 1]] = carried + _EPSILON * abs(value)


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
        registers[row] = state[row, 0]
    registers[len(state)] = time
    end = tape.sections[function, CODE_END if slopes else SLOPE_CODE]
    execute(tape.code, tape.sections[function, CODE], end, registers)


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
    slope = registers[tape.partials[entry, 2]]
    row, variable = int(tape.partials[entry, 0]), int(tape.partials[entry, 1])
    if tape.partials[entry, 3]:
        variable += int(registers[tape.partials[entry, 3]])
    return row, variable, slope if math.isfinite(slope) else 0.0


@in_order
def entries(tape: Tape, function: int) -> range:
    """The positions of a function's partial derivatives, to pass to `partial`."""
    return range(tape.sections[function, PARTIALS], tape.sections[function, PARTIALS_END])


@in_order
def evaluate(
    tape: Tape, function: int, registers: Array, time: float, state: Array, into: Array
) -> None:
    """Write a function's results `into` a state array, with sensitivities by the chain rule."""
    size, width = state.shape
    call_function(tape, function, registers, time, state, width > 1)
    for row in range(count_results(tape, function)):
        into[row, 0] = result(tape, function, row, registers)
        for column in range(1, width):
            into[row, column] = 0.0
    if width == 1:
        return
    for entry in entries(tape, function):
        row, variable, slope = partial(tape, entry, registers)
        if variable > size:
            into[row, variable - size] += slope
        elif variable < size:
            for column in range(1, width):
                into[row, column] += slope * state[variable, column]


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
    """Copy a state array by plain loops, which allocate nothing."""
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            into[row, column] = source[row, column]
