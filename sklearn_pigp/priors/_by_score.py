"""Priors whose coordinate is their score, so that it is standard normal whatever their tails."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from .._base.types import Array
from ._distributions import Laplace
from ._prior import Mapped, Prior


@dataclass(frozen=True)
class _ByScore(Prior):
    def _check(self) -> None:
        self._require(self._settings()[-1] > 0, "scale must be positive")

    def _quantile(self, probability: Array) -> Array:
        return self.to_scipy().ppf(probability)

    def _coordinate(self, value: Array) -> Array:
        return self._score(value)

    def _map(self, u: Array, *settings: Any) -> Mapped:
        return Mapped(*self._value_and_slope(u, *settings), -0.5 * u * u, -u)

    @staticmethod
    @abstractmethod
    def _value_and_slope(u: Array, *settings: Any) -> tuple[Array, Array]: ...


@dataclass(frozen=True)
class Cauchy(_ByScore):
    """A bell about `loc` with tails so heavy that it has no mean. Half lies within `scale` of it.

    For a quantity that must be positive, it is cut off at zero.
    """

    loc: float
    scale: float

    def to_scipy(self) -> Any:
        return stats.cauchy(self.loc, self.scale)

    @staticmethod
    def _value_and_slope(u: Array, *settings: Any) -> tuple[Array, Array]:
        (loc, scale), angle = settings, math.pi * special.ndtr(-np.abs(u))
        slope = scale * math.sqrt(math.pi / 2) * np.exp(-0.5 * u * u) / np.sin(angle) ** 2
        return loc + scale * np.sign(u) / np.tan(angle), slope

    def _cut_at_zero(self) -> Prior:
        return self._positive_part()


@dataclass(frozen=True)
class LogLaplace(_ByScore):
    """A positive quantity whose natural logarithm is `Laplace(log(median), scale)`."""

    median: float
    scale: float

    def _check(self) -> None:
        self._require(self.median > 0 and self.scale > 0, "median and scale must be positive")

    def to_scipy(self) -> Any:
        return stats.loglaplace(1 / self.scale, scale=self.median)

    @staticmethod
    def _value_and_slope(u: Array, *settings: Any) -> tuple[Array, Array]:
        logarithm = Laplace._map(u, np.log(settings[0]), settings[1])
        return np.exp(logarithm.value), np.exp(logarithm.value) * logarithm.value_slope


@dataclass(frozen=True)
class Rayleigh(_ByScore):
    """The length of a plane vector whose two parts are Gaussian, with the deviation `scale`."""

    scale: float

    def to_scipy(self) -> Any:
        return stats.rayleigh(scale=self.scale)

    @staticmethod
    def _value_and_slope(u: Array, *settings: Any) -> tuple[Array, Array]:
        length = np.sqrt(-2 * special.log_ndtr(-u))
        hazard = math.sqrt(2 / math.pi) / special.erfcx(u / math.sqrt(2))
        return settings[0] * length, settings[0] * hazard / length
