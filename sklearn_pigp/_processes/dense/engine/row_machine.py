"""The interpreter that replays a tape over many rows.

Each register holds a few hundred rows, and each instruction is a loop over them. So the cost of
decoding an instruction is shared among the rows, and the loops vectorise.
"""

from ...._autodiff.row_tape import ROWS, Op
from ...._base.compiling import compiled, entry_point, inlined
from ...._base.types import Array
from .elementary import exp, sine_and_cosine


@inlined
def dot(first: Array, second: Array, count: int) -> float:
    """The inner product of the first `count` elements."""
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total


@inlined
def add_scaled(target: Array, factor: float, source: Array, count: int) -> None:
    """Add `factor` × `source` to the first `count` elements of `target`."""
    for i in range(count):
        target[i] += factor * source[i]


@inlined
def _copy(source: Array, target: Array, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@compiled
def replay_rows(
    code: Array,
    coefficients: Array,
    data: Array,
    first: int,
    registers: Array,
    rows: Array,
    moments: Array,
) -> None:
    """Fill `rows` with values; or, if there are `moments`, add to them with `rows` as weights.

    The rows' data start at column `first`.
    """
    for begin in range(0, len(rows), registers.shape[1]):
        count = min(len(rows) - begin, registers.shape[1])
        if len(moments):
            _copy(rows[begin:], registers[ROWS], count)
        for line in range(len(code)):
            op, index, a, b = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
            if op == Op.MOMENT.value:
                moments[index] += dot(registers[a], registers[b], count)
                continue
            target, second = registers[index], registers[b]
            if op == Op.LOAD.value:
                _copy(data[a, first + begin :], target, count)
            elif op == Op.ADD_SCALED.value:
                add_scaled(target, coefficients[a], second, count)
            elif op == Op.SCALE.value:
                factor = coefficients[a]
                for i in range(count):
                    target[i] = factor * second[i]
            elif op == Op.WAVE.value:
                _waves(target, registers[index + 1], registers[a], count)
            else:
                _elementwise(op, target, registers[a], second, count)
        if not len(moments):
            _copy(registers[ROWS], rows[begin:], count)


@inlined
def _elementwise(op: int, target: Array, first: Array, second: Array, count: int) -> None:
    if op == Op.MULTIPLY.value:
        for i in range(count):
            target[i] = first[i] * second[i]
    elif op == Op.ADD_PRODUCT.value:
        for i in range(count):
            target[i] += first[i] * second[i]
    elif op == Op.RECIPROCAL.value:
        for i in range(count):
            target[i] = 1 / first[i]
    else:
        _exponentials(target, first, count)


@compiled
def _exponentials(target: Array, source: Array, count: int) -> None:
    for i in range(count):
        target[i] = exp(source[i])


@compiled
def _waves(sines: Array, cosines: Array, source: Array, count: int) -> None:
    for i in range(count):
        sines[i], cosines[i] = sine_and_cosine(source[i])


@entry_point
def replay_block(
    code: Array, coefficients: Array, data: Array, registers: Array, block: Array, moments: Array
) -> None:
    """Replay on each line of a block of shape (batch, lines, rows), with moments for each."""
    for member in range(block.shape[0]):
        for line in range(block.shape[1]):
            first, rows = line * block.shape[2], block[member, line]
            replay_rows(
                code, coefficients[member], data, first, registers, rows, moments[member, line]
            )
