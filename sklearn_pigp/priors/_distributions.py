"""The families of priors, each with its map from an unconstrained coordinate u.

Up to a shift and a scale, u is the logit of a bounded quantity, the logarithm of a positive one,
and otherwise the quantity's score.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from .._base.types import Array
from ._prior import Mapped, Prior, score_of_tails


class Tuning:
    # A wall's width in the logarithm: narrow enough to hold, and smooth enough to climb along.
    wall_width = 0.02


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

    def _support(self) -> tuple[float, float]:
        return self.low, self.high

    def _between(self, low: float, high: float) -> Prior:
        return Uniform(low, high)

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

    def _support(self) -> tuple[float, float]:
        return self.low, self.high

    def _between(self, low: float, high: float) -> Prior:
        return LogUniform(low, high)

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

    def _score(self, value: Array) -> Array:
        return (value - self.loc) / self.scale

    def _at_score(self, score: Array) -> Array:
        return self.loc + self.scale * score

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

    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _between(self, low: float, high: float) -> Prior:
        return self._uncut()._between(low, high)

    def _uncut(self) -> Prior:
        return Normal(self.loc, self.scale)


@dataclass(frozen=True)
class Laplace(Prior):
    """A density that falls exponentially on each side of `loc`, by a factor e over each `scale`.

    Its standard deviation is √2 × `scale`, and its tails are heavier than a Gaussian's. It suits a
    quantity that is probably close to `loc`, but may be far from it. Estimates are drawn towards
    `loc` but, unlike the lasso's, are not set exactly to it. For a quantity that must be positive,
    it is cut off at zero.
    """

    loc: float
    scale: float

    def _check(self) -> None:
        self._require(self.scale > 0, "scale must be positive; to fix a value, give a number")

    def to_scipy(self) -> Any:
        return stats.laplace(self.loc, self.scale)

    def _quantile(self, probability: Array) -> Array:
        return self._at_score(special.ndtri(probability))

    def _coordinate(self, value: Array) -> Array:
        # The density has a kink at its centre, where no climb would converge and no curvature
        # exists. That of the score is Gaussian, and the value's slope in the score is continuous.
        return self._score(value)

    @staticmethod
    def _map(u: Array, *settings: Any) -> Mapped:
        loc, scale = settings
        slope = scale * math.sqrt(2 / math.pi) / special.erfcx(np.abs(u) / math.sqrt(2))
        return Mapped(loc - scale * np.sign(u) * _log_beyond(np.abs(u)), slope, -0.5 * u * u, -u)

    def _score(self, value: Array) -> Array:
        return np.sign(value - self.loc) * _size_beyond(-np.abs(value - self.loc) / self.scale)

    def _at_score(self, score: Array) -> Array:
        return self.loc - self.scale * np.sign(score) * _log_beyond(np.abs(score))

    def _log_pdf(self, value: Array) -> Array:
        # SciPy takes the logarithm of the density, which underflows.
        return -np.abs(value - self.loc) / self.scale - math.log(2 * self.scale)

    def _cut_at_zero(self) -> Prior:
        return self._positive_part()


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

    def _score(self, value: Array) -> Array:
        return -special.ndtri_exp(_log_beyond(value / self.scale))

    def _at_score(self, score: Array) -> Array:
        return self.scale * _size_beyond(special.log_ndtr(-score))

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

    def _score(self, value: Array) -> Array:
        return self._coordinate(value)

    def _at_score(self, score: Array) -> Array:
        return self.median * np.exp(self.sigma * score)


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

    def _score(self, value: Array) -> Array:
        scaled = self.rate * value
        below, above = special.gammainc(self.shape, scaled), special.gammaincc(self.shape, scaled)
        return score_of_tails(below, above)

    def _at_score(self, score: Array) -> Array:
        tail = special.ndtr(-np.abs(score))
        upper = special.gammainccinv(self.shape, tail) / self.rate
        return np.where(score < 0, self._quantile(tail), upper)

    def _edges(self) -> tuple[float | None, float | None]:
        return 0.0 if self.shape <= 1 else None, None


@dataclass(frozen=True)
class Beta(Prior):
    """A fraction between 0 and 1, with mean `a / (a + b)`.

    The larger `a + b`, the narrower it is. `Beta(1, 1)` is uniform.
    """

    a: float
    b: float

    def _check(self) -> None:
        self._require(self.a > 0 and self.b > 0, "a and b must be positive")

    def to_scipy(self) -> Any:
        return stats.beta(self.a, self.b)

    def _quantile(self, probability: Array) -> Array:
        return special.betaincinv(self.a, self.b, probability)

    def _settings(self) -> tuple[float, ...]:
        width = min(1.0, math.sqrt(1 / self.a + 1 / self.b))
        return self.a, self.b, math.log(self.a / self.b), width

    def _coordinate(self, value: Array) -> Array:
        _, _, centre, width = self._settings()
        return (special.logit(value) - centre) / width

    @staticmethod
    def _map(u: Array, *settings: Any) -> Mapped:
        a, b, centre, width = settings
        logit = centre + width * u
        up, down = special.expit(logit), special.expit(-logit)
        log_density = a * special.log_expit(logit) + b * special.log_expit(-logit)
        return Mapped(up, width * up * down, log_density, width * (a * down - b * up))

    def _score(self, value: Array) -> Array:
        below = special.betainc(self.a, self.b, value)
        return score_of_tails(below, special.betaincc(self.a, self.b, value))

    def _at_score(self, score: Array) -> Array:
        tail = special.ndtr(-np.abs(score))
        return np.where(score < 0, self._quantile(tail), special.betainccinv(self.a, self.b, tail))

    def _edges(self) -> tuple[float | None, float | None]:
        return 0.0 if self.a <= 1 else None, 1.0 if self.b <= 1 else None


def _log_beyond(size: Array) -> Array:
    """log P(|z| > size) for a standard normal z, to full precision for small and large sizes."""
    near = np.log1p(-special.erf(np.minimum(size, 1) / math.sqrt(2)))
    return np.where(size < 1, near, math.log(2) + special.log_ndtr(-size))


def _size_beyond(log_share: Array) -> Array:
    """The inverse of `_log_beyond`."""
    near = math.sqrt(2) * special.erfinv(-np.expm1(log_share))
    return np.where(log_share > -1, near, -special.ndtri_exp(log_share - math.log(2)))
