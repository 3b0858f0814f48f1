"""Plain layers fused into compiled calls, since NumPy's overhead is nearly all that they cost."""

from collections.abc import Sequence

import numpy as np

from .._base.types import Array
from .layers import UNTWIST, Layer, PlainLayer, Pullback


class Fused(Layer):
    """Some layers in turn, as one. Each pullback that it returns may be called only once."""

    def __init__(self, layers: Sequence[PlainLayer]) -> None:
        # Imported here, since it loads Numba.
        from .engine.layer_sweeps import sweep

        numbers, kinds = [layer.numbers() for layer in layers], [layer.kind for layer in layers]
        self._table = np.column_stack([kinds, np.cumsum([0, *map(len, numbers[:-1])])])
        self._layers, self._sweep, self._numbers = layers, sweep, np.concatenate(numbers)
        self._untwists = UNTWIST in kinds

    def forward(self, x: Array) -> tuple[Array, Array, Pullback]:
        count, size = len(self._layers), x.shape[1]
        stages, log_volumes = np.empty((count + 1, *x.shape)), np.zeros(len(x))
        notes = np.empty((count, len(x), size * (3 + size if self._untwists else 2)))
        stages[0] = x
        self._sweep(self._table, self._numbers, stages, notes, log_volumes, False)

        def pullback(gradients: Array) -> Array:
            stages[-1] = gradients
            self._sweep(self._table, self._numbers, stages, notes, log_volumes, True)
            return stages[0]

        return stages[-1].copy(), log_volumes, pullback

    def inverse(self, y: Array) -> Array:
        for layer in reversed(self._layers):
            y = layer.inverse(y)
        return y
