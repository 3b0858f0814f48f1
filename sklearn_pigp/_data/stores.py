"""Where a problem's readings live, for work that should go to them and not fetch them."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .readings import Readings


class Store(Protocol):
    """Readings in memory or on a cluster. `per_output` is as in `Readings.sample`."""

    def apply(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """function(readings, *arguments) for each partition, computed where it lives."""

    def on_sample(self, per_output: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """function(sample, *arguments), computed where the rows live."""

    def sample(self, per_output: int) -> Readings: ...


class LocalStore:
    """Readings in this process's memory."""

    def __init__(self, readings: Readings) -> None:
        self._readings = readings

    def apply(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [function(self._readings, *arguments)]

    def on_sample(self, per_output: int, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(self._readings.sample(per_output), *arguments)

    def sample(self, per_output: int) -> Readings:
        fits = np.bincount(self._readings.outputs).max() <= per_output
        return self._readings if fits else self._readings.sample(per_output)
