"""A stack of layers in one compiled call each way, by the formulas in `layers`.

A layer is its kind and its `numbers`, which lie end to end with the other layers'. `stages[i]` is
the input of layer i, and the last stage is the stack's output. On the way out, each layer leaves
`notes` for the way back.
"""

import math

from ..._base.compiling import compiled, entry_point
from ..._base.types import Array
from ..layers import BEND, LINEAR


@entry_point
def sweep(
    layers: Array, numbers: Array, stages: Array, notes: Array, log_volumes: Array, is_back: bool
) -> None:
    """Fill the later `stages` from the first, and add to `log_volumes`.

    If `is_back`, the last stage holds gradients, and these overwrite each earlier stage in turn.
    A row of `layers` holds a kind, and where its numbers begin.
    """
    for turn in range(len(layers)):
        layer = len(layers) - 1 - turn if is_back else turn
        kind, own = layers[layer, 0], numbers[layers[layer, 1] :]
        for point in range(len(log_volumes)):
            x, y, note = stages[layer, point], stages[layer + 1, point], notes[layer, point]
            if kind == LINEAR:
                _linear(own, x, y, is_back)
            elif kind == BEND:
                log_volumes[point] += _bend(own, x, y, note, is_back)
            else:
                log_volumes[point] += _untwist(own, x, y, note, is_back)


@compiled
def _linear(numbers: Array, x: Array, y: Array, is_back: bool) -> None:
    size = len(x)
    if is_back:
        _product(y, numbers[size + size * size :], x)
    else:
        _product(x, numbers[size:], y)
        for i in range(size):
            y[i] += numbers[i]


@compiled
def _bend(numbers: Array, x: Array, y: Array, note: Array, is_back: bool) -> float:
    """The note holds each dy/dx, and then the slope of its logarithm."""
    size, reach, log_volume = len(x), numbers[0], 0.0
    for i in range(size):
        if is_back:
            x[i] = y[i] * note[i] + note[size + i]
            continue
        offset, slope = numbers[1 + i], numbers[1 + size + i]
        skew, tails = numbers[1 + 2 * size + i], numbers[1 + 3 * size + i]
        near = reach if x[i] > reach else -reach if x[i] < -reach else x[i]
        root = math.sqrt(near * near + 4)
        ratio, chord = near / root, slope + skew * near + tails * root
        note[i] = first = chord + (skew + tails * ratio) * near
        note[size + i] = (2 * skew + tails * ratio * (3 - ratio * ratio)) / first * (near == x[i])
        y[i] = offset + chord * near + first * (x[i] - near)
        log_volume += math.log(first)
    return log_volume


@compiled
def _untwist(numbers: Array, x: Array, y: Array, note: Array, is_back: bool) -> float:
    """The note holds h, dh/dx, each coordinate's scale, and half the shifts' slopes in h."""
    size, reach, log_volume = len(x), numbers[0], 0.0
    h, h_slope, scale = note[:size], note[size : 2 * size], note[2 * size : 3 * size]
    halves = note[3 * size : (3 + size) * size]
    if is_back:
        for a in range(size):
            by_h = 0.0
            for i in range(size):
                by_h += (y[i] * scale[i] * x[i] + 1) * numbers[1 + a * size + i]
                by_h += 2 * halves[a * size + i] * y[i]
            h_slope[a] *= by_h
        for i in range(size):
            x[i] = y[i] * scale[i] + h_slope[i]
        return log_volume
    for i in range(size):
        shrink = reach / math.sqrt(x[i] * x[i] + reach * reach)
        h[i], h_slope[i] = x[i] * shrink, shrink * shrink * shrink
    _product(h, numbers[1:], scale)
    _product(h, numbers[1 + size * size :], halves)
    _product(h, halves, y)
    for i in range(size):
        log_volume += scale[i]
        scale[i] = math.exp(scale[i])
        y[i] += scale[i] * x[i]
    return log_volume


@compiled
def _product(vector: Array, matrix: Array, result: Array) -> None:
    """result = vector @ matrix, for a matrix whose rows lie end to end."""
    for i in range(len(result)):
        result[i] = 0.0
    for a in range(len(vector)):
        factor, row = vector[a], matrix[a * len(result) :]
        for i in range(len(result)):
            result[i] += factor * row[i]
