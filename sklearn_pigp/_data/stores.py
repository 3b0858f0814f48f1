"""Access to a problem's readings, whether they are in memory or on a cluster.

A store sends a function to the readings, so that a large table never has to be fetched.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .readings import Readings


class Store(Protocol):
    """Readings in one or more partitions. `per_output` is as in `Readings.sample`."""

    def apply(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return function(readings, *arguments) for each partition, computed where it lives."""

    def on_sample(self, per_output: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return function(sample, *arguments), computed where the readings live."""

    def sample(self, per_output: int) -> Readings:
        """Fetch a sample of the readings into this process."""


class LocalStore:
    """Readings in this process's memory."""

    def __init__(self, readings: Readings) -> None:
        self._readings = readings

    def apply(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [function(self._readings, *arguments)]

    def on_sample(self, per_output: int, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(self._readings.sample(per_output), *arguments)

    def sample(self, per_output: int) -> Readings:
        """Return a sample; or all the readings in their own order, if they are few enough."""
        fits = np.bincount(self._readings.outputs).max() <= per_output
        return self._readings if fits else self._readings.sample(per_output)
