"""The families of priors, each with its map from an unconstrained coordinate u.

Optimisers and samplers work in u, where every real number is an allowed value. It is the logit of a
bounded quantity, the logarithm of a positive one, and otherwise the quantity itself. It is also
shifted and scaled so that the prior sits near 0 with a width near 1, whatever the user's units. The
density of u includes the Jacobian of the map, and "map" estimates are modes of that density.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass, fields
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from .._base.types import Array

# Standard normal scores and their probabilities: a table that is fine in the tails too.
_SCORES = np.linspace(-6, 6, 121)
_SHARES = special.ndtr(_SCORES)


class Tuning:
    # A wall's width in the logarithm: narrow enough to hold, and smooth enough to climb along.
    wall_width = 0.02
    # Random starts reach about 30 times a typical draw, or three decades in linear coordinates.
    positive_decades, signed_decades = math.log10(30), 3
    # Multiples of a typical draw that lie just beyond those reaches, to test for a vague prior.
    vague_factors = 31, 1 / 31, 1e-4
    # A value is plausible while its log-density is within a Gaussian's fall over three deviations.
    plausible_fall = 4.5


class Mapped(NamedTuple):
    """The result of mapping unconstrained coordinates u through a prior.

    It holds the value in the user's units, the log-density of u up to a constant, and the
    derivative of each in u.
    """

    value: Array
    value_slope: Array
    log_density: Array
    log_density_slope: Array


@dataclass(frozen=True)
class Prior(ABC):
    """Base class of the priors. A prior is immutable, and checks its settings when it is made."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            finite = isinstance(value, Real) and math.isfinite(value)
            self._require(finite, f"{field.name} must be a finite number")
        self._check()

    def _require(self, holds: bool, rule: str) -> None:
        if not holds:
            raise ValueError(f"{self!r} has no support: {rule}.")

    @abstractmethod
    def _check(self) -> None:
        """Raise ValueError if the settings describe no distribution."""

    @abstractmethod
    def to_scipy(self) -> Any:
        """Return the same distribution as a frozen `scipy.stats` one, for `pdf` or `rvs`."""

    @abstractmethod
    def _quantile(self, probability: Array) -> Array:
        """The value below which the prior has this probability."""

    @abstractmethod
    def _coordinate(self, value: Array) -> Array:
        """The unconstrained coordinate u of a value: the inverse of `_map`."""

    @staticmethod
    @abstractmethod
    def _map(u: Array, *settings: Any) -> Mapped:
        """The value and the log-density at u, for a prior with these `_settings`.

        It is static, so that all priors of one family can be mapped in one call on arrays of
        settings.
        """

    def _settings(self) -> tuple[float, ...]:
        """The numbers that `_map` takes after u."""
        return astuple(self)

    def _cut_at_zero(self) -> Prior:
        """The prior restricted to positive values, for a quantity that cannot be negative."""
        return self

    def _uncut(self) -> Prior:
        """A prior of a public class that `_cut_at_zero` turns into this prior."""
        return self

    def _edges(self) -> tuple[float | None, float | None]:
        """The lower and upper bounds at which the density stops short; None where it fades away."""
        return None, None

    def _share_below(self, value: float) -> float:
        """The probability below a value, accurate to a percent of the nearer tail.

        It is interpolated from the quantiles, since SciPy's distributions take far longer.
        """
        return float(special.ndtr(np.interp(value, self._quantile(_SHARES), _SCORES)))

    def _magnitude(self) -> float:
        """The size of a typical draw."""
        return float(np.median(np.abs(self._quantile(np.linspace(0.1, 0.9, 9))))) or 1e-300

    def _is_signed(self) -> bool:
        """Whether the prior gives negative values more than a negligible probability."""
        return bool(self._quantile(np.array(1e-9)) < 0)

    def _is_vague(self) -> bool:
        """Whether some plausible values lie where random starts would miss them."""
        return any(self._overlooks(self._magnitude() * factor) for factor in Tuning.vague_factors)

    def _overlooks(self, value: float) -> bool:
        """Whether a value is plausible, and yet so far from a typical draw that starts miss it.

        Plausible means that the density there, per unit or per decade, is not far below the density
        at the median. This is the package's own heuristic.
        """
        ratio = abs(value) / self._magnitude()
        reach = Tuning.signed_decades if self._is_signed() else Tuning.positive_decades
        if abs(math.log10(ratio)) < reach:
            return False
        with np.errstate(all="ignore"):
            u = self._coordinate(np.array([value, float(self._quantile(np.array(0.5)))]))
            mapped = self._map(u, *self._settings())
            densities = mapped.log_density - np.log(mapped.value_slope)
        # The last term turns densities per unit into densities per decade, where that helps.
        fall = densities[1] - densities[0] - max(math.log(ratio), 0)
        return bool(fall < Tuning.plausible_fall)


@dataclass(frozen=True)
class Uniform(Prior):
    """Every value between `low` and `high` is equally likely.

    If the bounds are positive and span several orders of magnitude, nearly all the probability lies
    in the highest one, and `LogUniform` is usually the better choice.
    """

    low: float
    high: float

    def _check(self) -> None:
        self._require(self.low < self.high, "low must be below high; to fix a value, give a number")

    def to_scipy(self) -> Any:
        return stats.uniform(self.low, self.high - self.low)

    def _quantile(self, probability: Array) -> Array:
        return self.low + (self.high - self.low) * probability

    def _coordinate(self, value: Array) -> Array:
        return special.logit((value - self.low) / (self.high - self.low))

    @staticmethod
    def _map(u: Array, *settings: Any) -> Mapped:
        low, high = settings
        up, down = special.expit(u), special.expit(-u)
        slope = up * down
        return Mapped(low * down + high * up, (high - low) * slope, np.log(slope), down - up)

    def _cut_at_zero(self) -> Prior:
        self._require(self.high > 0, "the quantity must be positive")
        return Uniform(max(self.low, 0), self.high)

    def _edges(self) -> tuple[float | None, float | None]:
        return self.low, self.high


@dataclass(frozen=True)
class LogUniform(Prior):
    """Every order of magnitude between `low` and `high` is equally likely.

    Both bounds must be positive. It suits a quantity whose size is known only roughly.
    """

    low: float
    high: float

    def _check(self) -> None:
        self._require(0 < self.low < self.high, "it needs 0 < low < high")

    def to_scipy(self) -> Any:
        return stats.loguniform(self.low, self.high)

    def _quantile(self, probability: Array) -> Array:
        return self.low * (self.high / self.low) ** probability

    def _coordinate(self, value: Array) -> Array:
        return special.logit(np.log(value / self.low) / math.log(self.high / self.low))

    @staticmethod
    def _map(u: Array, *settings: Any) -> Mapped:
        logarithm = Uniform._map(u, *np.log(settings))
        value = np.exp(logarithm.value)
        return logarithm._replace(value=value, value_slope=value * logarithm.value_slope)

    def _edges(self) -> tuple[float | None, float | None]:
        return self.low, self.high


@dataclass(frozen=True)
class Normal(Prior):
    """A Gaussian with mean `loc` and standard deviation `scale`.

    For a quantity that must be positive, such as a noise level, it is cut off at zero.
    """

    loc: float
    scale: float

    def _check(self) -> None:
        self._require(self.scale > 0, "scale must be positive; to fix a value, give a number")

    def to_scipy(self) -> Any:
        return stats.norm(self.loc, self.scale)

    def _quantile(self, probability: Array) -> Array:
        return self.loc + self.scale * special.ndtri(probability)

    def _coordinate(self, value: Array) -> Array:
        return (value - self.loc) / self.scale

    @staticmethod
    def _map(u: Array, *settings: Any) -> Mapped:
        loc, scale = settings
        return Mapped(loc + scale * u, scale, -0.5 * u * u, -u)

    def _cut_at_zero(self) -> Prior:
        self._require(self.loc > -6 * self.scale, "the quantity must be positive")
        return PositiveNormal(self.loc, self.scale)


@dataclass(frozen=True)
class PositiveNormal(Normal):
    """A Gaussian cut at zero: what `Normal` becomes for a quantity that must be positive."""

    def to_scipy(self) -> Any:
        return stats.truncnorm(-self.loc / self.scale, np.inf, self.loc, self.scale)

    def _quantile(self, probability: Array) -> Array:
        mass = special.ndtr(self.loc / self.scale)
        return self.loc - self.scale * special.ndtri((1 - probability) * mass)

    def _settings(self) -> tuple[float, ...]:
        median = float(self._quantile(np.array(0.5)))
        return self.loc, self.scale, median, min(1.0, self.scale / median)

    def _coordinate(self, value: Array) -> Array:
        _, _, median, width = self._settings()
        return np.log(value / median) / width

    @staticmethod
    def _map(u: Array, *settings: Any) -> Mapped:
        loc, scale, median, width = settings
        value = median * np.exp(width * u)
        score = (value - loc) / scale
        slope = width * (1 - score * value / scale)
        return Mapped(value, width * value, width * u - 0.5 * score * score, slope)

    def _uncut(self) -> Prior:
        return Normal(self.loc, self.scale)


@dataclass(frozen=True)
class HalfNormal(Prior):
    """The positive half of a Gaussian with mean 0 and standard deviation `scale`.

    It suits a quantity that may be as small as zero, but is unlikely to exceed twice `scale`.
    """

    scale: float

    def _check(self) -> None:
        self._require(self.scale > 0, "scale must be positive")

    def to_scipy(self) -> Any:
        return stats.halfnorm(scale=self.scale)

    def _quantile(self, probability: Array) -> Array:
        return self.scale * special.ndtri(0.5 + 0.5 * probability)

    def _coordinate(self, value: Array) -> Array:
        return np.log(value / self.scale)

    @staticmethod
    def _map(u: Array, *settings: Any) -> Mapped:
        ratio = np.exp(u)
        value, square = settings[0] * ratio, ratio * ratio
        return Mapped(value, value, u - 0.5 * square, 1 - square)

    def _edges(self) -> tuple[float | None, float | None]:
        return 0.0, None


@dataclass(frozen=True)
class LogNormal(Prior):
    """A positive quantity whose natural logarithm is Gaussian, with standard deviation `sigma`.

    About two thirds of the probability lies within a factor of exp(`sigma`) of the `median`.
    """

    median: float
    sigma: float

    def _check(self) -> None:
        self._require(self.median > 0 and self.sigma > 0, "median and sigma must be positive")

    def to_scipy(self) -> Any:
        return stats.lognorm(self.sigma, scale=self.median)

    def _quantile(self, probability: Array) -> Array:
        return self.median * np.exp(self.sigma * special.ndtri(probability))

    def _coordinate(self, value: Array) -> Array:
        return np.log(value / self.median) / self.sigma

    @staticmethod
    def _map(u: Array, *settings: Any) -> Mapped:
        median, sigma = settings
        value = median * np.exp(sigma * u)
        return Mapped(value, sigma * value, -0.5 * u * u, -u)


@dataclass(frozen=True)
class WalledLogNormal(LogNormal):
    """A log-normal whose density falls steeply below `low` and above `high`, to confine a search.

    Its coordinate is that of the plain log-normal, so a point means the same under both.
    """

    low: float
    high: float

    def _quantile(self, probability: Array) -> Array:
        walls = self._coordinate(np.array([self.low, self.high]))
        # Further out, a probability would round to 1, whose quantile is infinite.
        below, above = special.ndtr(np.clip(walls, -7, 7))
        return super()._quantile(below + (above - below) * probability)

    @staticmethod
    def _map(u: Array, *settings: Any) -> Mapped:
        median, sigma, low, high = settings
        value, slope, log_density, log_density_slope = LogNormal._map(u, median, sigma)
        inside = np.clip(sigma * u, np.log(low / median), np.log(high / median))
        depth = (sigma * u - inside) / Tuning.wall_width
        push = depth * sigma / Tuning.wall_width
        return Mapped(value, slope, log_density - depth**2 / 2, log_density_slope - push)


@dataclass(frozen=True)
class Gamma(Prior):
    """A positive quantity with mean `shape / rate` and variance `shape / rate²`."""

    shape: float
    rate: float

    def _check(self) -> None:
        self._require(self.shape > 0 and self.rate > 0, "shape and rate must be positive")

    def to_scipy(self) -> Any:
        return stats.gamma(self.shape, scale=1 / self.rate)

    def _quantile(self, probability: Array) -> Array:
        return special.gammaincinv(self.shape, probability) / self.rate

    def _settings(self) -> tuple[float, ...]:
        return self.shape, self.shape / self.rate, min(1.0, self.shape**-0.5)

    def _coordinate(self, value: Array) -> Array:
        _, mean, width = self._settings()
        return np.log(value / mean) / width

    @staticmethod
    def _map(u: Array, *settings: Any) -> Mapped:
        shape, mean, width = settings
        ratio = np.exp(width * u)
        value, log_density = mean * ratio, shape * (width * u - ratio)
        return Mapped(value, width * value, log_density, shape * width * (1 - ratio))

    def _edges(self) -> tuple[float | None, float | None]:
        return 0.0 if self.shape <= 1 else None, None
