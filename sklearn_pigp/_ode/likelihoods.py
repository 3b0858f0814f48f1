"""How a reading scatters about the curve μ. All arguments broadcast together.

`noise` and `relative` are the output's parameters, already multiplied by the reading's scale.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from .._base.types import Array

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_DEGREES = 4
# A curve that should be zero may be a hair below it. Any count but 0 is then hopeless either way.
_TINY = 1e-200


class Terms(NamedTuple):
    """One array for the curve, and one for each parameter of the noise."""

    curve: Array
    noise: Array | float = 0.0
    relative: Array | float = 0.0


class Likelihood(ABC):
    """`settings` holds the endings of its parameters' names, after "noise.<output>"."""

    settings: ClassVar[tuple[str, ...]] = ("",)
    is_count: ClassVar[bool] = False
    demand: ClassVar[str] = ""

    def accepts(self, y: Array) -> Array:
        return np.ones(y.shape, dtype=bool)

    @abstractmethod
    def log_density(self, y: Array, mu: Array, noise: Any, relative: Any) -> tuple[Array, Terms]:
        """With its slopes."""

    @abstractmethod
    def information(self, mu: Array, noise: Any, relative: Any) -> Terms:
        """The diagonal of Fisher's information."""

    @abstractmethod
    def variance(self, mu: Array, noise: Any, relative: Any) -> Array: ...

    @abstractmethod
    def cdf(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array: ...

    @abstractmethod
    def sample(self, mu: Array, noise: Any, relative: Any, rng: np.random.Generator) -> Array: ...

    def scores(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array:
        """Residuals that are standard normal under the model."""
        return (y - mu) / np.sqrt(self.variance(mu, noise, relative))


class Normal(Likelihood):
    def log_density(self, y: Array, mu: Array, noise: Any, relative: Any) -> tuple[Array, Terms]:
        z = (y - mu) / noise
        return -0.5 * z * z - np.log(noise) - _LOG_ROOT_TWO_PI, Terms(
            z / noise, (z * z - 1) / noise
        )

    def information(self, mu: Array, noise: Any, relative: Any) -> Terms:
        return Terms(noise**-2, 2 * noise**-2)

    def variance(self, mu: Array, noise: Any, relative: Any) -> Array:
        return noise**2 + 0 * mu

    def cdf(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array:
        return special.ndtr(self.scores(y, mu, noise, relative))

    def sample(self, mu: Array, noise: Any, relative: Any, rng: np.random.Generator) -> Array:
        return rng.normal(mu, np.sqrt(self.variance(mu, noise, relative)))


class Combined(Normal):
    settings = ("", ".relative")

    def log_density(self, y: Array, mu: Array, noise: Any, relative: Any) -> tuple[Array, Terms]:
        sd = np.hypot(noise, relative * mu)
        value, slopes = super().log_density(y, mu, sd, 0.0)
        wider = slopes.noise / sd
        return value, Terms(
            slopes.curve + wider * relative**2 * mu, wider * noise, wider * relative * mu**2
        )

    def information(self, mu: Array, noise: Any, relative: Any) -> Terms:
        precision = 1 / self.variance(mu, noise, relative)
        shares = (relative**2 * mu, noise, relative * mu**2)
        curve, *others = (2 * (share * precision) ** 2 for share in shares)
        return Terms(precision + curve, *others)

    def variance(self, mu: Array, noise: Any, relative: Any) -> Array:
        return noise**2 + (relative * mu) ** 2


class LogNormal(Normal):
    demand = "positive"

    def accepts(self, y: Array) -> Array:
        return y > 0

    def log_density(self, y: Array, mu: Array, noise: Any, relative: Any) -> tuple[Array, Terms]:
        log_y = np.log(y)
        value, slopes = super().log_density(log_y, np.log(mu), noise, 0.0)
        return value - log_y, Terms(slopes.curve / mu, slopes.noise)

    def information(self, mu: Array, noise: Any, relative: Any) -> Terms:
        return Terms((noise * mu) ** -2, 2 * noise**-2)

    def variance(self, mu: Array, noise: Any, relative: Any) -> Array:
        return mu**2 * np.exp(noise**2) * np.expm1(noise**2)

    def scores(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array:
        return np.log(np.maximum(y, _TINY) / np.maximum(mu, _TINY)) / noise

    def sample(self, mu: Array, noise: Any, relative: Any, rng: np.random.Generator) -> Array:
        return mu * np.exp(noise * rng.standard_normal(mu.shape))


class Student(Likelihood):
    def log_density(self, y: Array, mu: Array, noise: Any, relative: Any) -> tuple[Array, Terms]:
        z, half = (y - mu) / noise, (_DEGREES + 1) / 2
        constant = math.lgamma(half) - math.lgamma(_DEGREES / 2) - math.log(_DEGREES * math.pi) / 2
        pull = 2 * half * z / (_DEGREES + z * z)
        value = constant - np.log(noise) - half * np.log1p(z * z / _DEGREES)
        return value, Terms(pull / noise, (pull * z - 1) / noise)

    def information(self, mu: Array, noise: Any, relative: Any) -> Terms:
        precision = noise**-2 / (_DEGREES + 3)
        return Terms((_DEGREES + 1) * precision, 2 * _DEGREES * precision)

    def variance(self, mu: Array, noise: Any, relative: Any) -> Array:
        return noise**2 * _DEGREES / (_DEGREES - 2) + 0 * mu

    def cdf(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array:
        return special.stdtr(_DEGREES, (y - mu) / noise)

    def scores(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array:
        return np.sign(mu - y) * special.ndtri(self.cdf(-np.abs(y - mu), 0 * mu, noise, relative))

    def sample(self, mu: Array, noise: Any, relative: Any, rng: np.random.Generator) -> Array:
        return mu + noise * rng.standard_t(_DEGREES, mu.shape)


class Poisson(Likelihood):
    settings: ClassVar[tuple[str, ...]] = ()
    is_count = True
    demand = "a whole number that is not negative"

    def accepts(self, y: Array) -> Array:
        return (y >= 0) & (y == np.round(y))

    def log_density(self, y: Array, mu: Array, noise: Any, relative: Any) -> tuple[Array, Terms]:
        rate = np.maximum(mu, _TINY)
        value = y * np.log(rate) - np.abs(mu) - special.gammaln(y + 1)
        return value, Terms(np.where(mu > _TINY, y / rate - 1, 1.0))

    def information(self, mu: Array, noise: Any, relative: Any) -> Terms:
        return Terms(1 / self.variance(np.maximum(mu, 1e-12), noise, relative))

    def variance(self, mu: Array, noise: Any, relative: Any) -> Array:
        return np.maximum(mu, 0)

    def cdf(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array:
        return np.where(y < 0, 0.0, special.gammaincc(np.floor(y) + 1, np.maximum(mu, _TINY)))

    def scores(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array:
        # Each count gets its own place within its step of the distribution function.
        share = np.random.default_rng(0).random(y.shape[-1])
        below, above = (self.cdf(count, mu, noise, relative) for count in (y - 1, y))
        exact = special.ndtri(below + share * (above - below))
        return np.where(
            np.abs(exact) < 6, exact, super().scores(y, np.maximum(mu, 1e-3), noise, relative)
        )

    def sample(self, mu: Array, noise: Any, relative: Any, rng: np.random.Generator) -> Array:
        return rng.poisson(np.maximum(mu, 0)).astype(float)


class NegativeBinomial(Poisson):
    """A Poisson count whose rate has a Gamma distribution of shape 1 / noise²."""

    settings = ("",)

    def log_density(self, y: Array, mu: Array, noise: Any, relative: Any) -> tuple[Array, Terms]:
        rate, shape = np.maximum(mu, _TINY), noise**-2
        widening = np.log1p(rate / shape)
        ways = -special.betaln(shape, y + 1) - np.log(shape + y)
        value = ways + y * np.log(rate / shape) - (shape + y) * widening + np.minimum(mu, 0)
        excess = (y - rate) / (shape + rate)
        by_shape = special.digamma(y + shape) - special.digamma(shape) - widening - excess
        by_curve = np.where(mu > _TINY, excess * shape / rate, 1.0)
        return value, Terms(by_curve, -2 * shape / noise * by_shape)

    def information(self, mu: Array, noise: Any, relative: Any) -> Terms:
        curve = super().information(mu, noise, relative).curve
        # That of a Gaussian with the same variance; the exact one is an infinite sum.
        return Terms(curve, 2 * (noise * mu**2 * curve) ** 2)

    def variance(self, mu: Array, noise: Any, relative: Any) -> Array:
        return np.maximum(mu, 0) + (noise * mu) ** 2

    def cdf(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array:
        success = 1 / (1 + np.maximum(mu, 0) * noise**2)
        return np.where(y < 0, 0.0, special.betainc(noise**-2, np.floor(y) + 1, success))

    def sample(self, mu: Array, noise: Any, relative: Any, rng: np.random.Generator) -> Array:
        return super().sample(rng.gamma(noise**-2, np.maximum(mu, 0) * noise**2), noise, 0.0, rng)


LIKELIHOODS: dict[str, Likelihood] = {
    "normal": Normal(),
    "lognormal": LogNormal(),
    "combined": Combined(),
    "student": Student(),
    "poisson": Poisson(),
    "negative-binomial": NegativeBinomial(),
}
