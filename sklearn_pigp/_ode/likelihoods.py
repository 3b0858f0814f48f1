"""The distributions of a reading y about the curve's value μ: one class for each `likelihood`.

`noise` and `relative` are the output's noise parameters, already multiplied by the reading's
`noise_scale`. A distribution ignores any that it does not have. All arguments broadcast together.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from .._base.types import Array

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Student's degrees of freedom: tails heavy enough to discount outliers, with a finite variance.
_DEGREES = 4
# A curve that should be zero may be a hair below it. Any count but 0 is then hopeless either way.
_TINY = 1e-200
# The relative step of a central difference, at which its errors are about 1e-10.
_STEP = 1e-5


class Terms(NamedTuple):
    """Slopes or information, with one entry for μ and one for each parameter of the noise."""

    curve: Array
    noise: Array | float = 0.0
    relative: Array | float = 0.0


class Likelihood(ABC):
    """The distribution of one reading, given the curve.

    `settings` holds the endings of its parameters' names, after "noise.<output>". If it cannot
    produce every number, `demand` says what a reading must be, in words for an error message.
    """

    settings: ClassVar[tuple[str, ...]] = ("",)
    is_count: ClassVar[bool] = False
    demand: ClassVar[str] = ""

    def accepts(self, y: Array) -> Array:
        """Mark the readings that this distribution can produce."""
        return np.ones(y.shape, dtype=bool)

    @abstractmethod
    def log_density(self, y: Array, mu: Array, noise: Any, relative: Any) -> tuple[Array, Terms]:
        """The log-density of each reading, and its slopes."""

    @abstractmethod
    def log_tail(
        self, y: Array, marks: Array, mu: Array, noise: Any, relative: Any
    ) -> tuple[Array, Terms]:
        """The log-probability of a reading below y (mark 1) or above it (−1), and its slopes."""

    @abstractmethod
    def information(self, mu: Array, noise: Any, relative: Any) -> Terms:
        """The diagonal of Fisher's information: the log-density's expected downward curvature."""

    @abstractmethod
    def variance(self, mu: Array, noise: Any, relative: Any) -> Array: ...

    @abstractmethod
    def cdf(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array: ...

    @abstractmethod
    def sample(self, mu: Array, noise: Any, relative: Any, rng: np.random.Generator) -> Array: ...

    def as_gaussian(self, mu: Array, noise: Any, relative: Any) -> tuple[Array, Array]:
        """The mean and variance of a Gaussian that tells as much about μ as a reading does.

        The rows of `mu` are for nearby parameters. Where the scatter follows μ, the mean is on the
        scale on which it is constant.
        """
        return mu, self.variance(mu, noise, relative)

    def scores(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array:
        """Residuals transformed so that they are standard normal if the model is right.

        The checks for patterns and outliers can then treat all likelihoods alike.
        """
        return (y - mu) / np.sqrt(self.variance(mu, noise, relative))


class Normal(Likelihood):
    """Gaussian scatter, with the standard deviation `noise`."""

    def log_density(self, y: Array, mu: Array, noise: Any, relative: Any) -> tuple[Array, Terms]:
        z = (y - mu) / noise
        square = z * z
        value = -0.5 * square - np.log(noise) - LOG_ROOT_TWO_PI
        return value, Terms(z / noise, (square - 1) / noise)

    def log_tail(
        self, y: Array, marks: Array, mu: Array, noise: Any, relative: Any
    ) -> tuple[Array, Terms]:
        z = marks * (y - mu) / noise
        hazard = math.sqrt(2 / math.pi) / special.erfcx(-z / math.sqrt(2))
        return special.log_ndtr(z), Terms(-marks * hazard / noise, -z * hazard / noise)

    def information(self, mu: Array, noise: Any, relative: Any) -> Terms:
        return Terms(noise**-2, 2 * noise**-2)

    def variance(self, mu: Array, noise: Any, relative: Any) -> Array:
        return noise**2 + 0 * mu

    def cdf(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array:
        return special.ndtr(self.scores(y, mu, noise, relative))

    def sample(self, mu: Array, noise: Any, relative: Any, rng: np.random.Generator) -> Array:
        return rng.normal(mu, np.sqrt(self.variance(mu, noise, relative)))


class Combined(Normal):
    """Gaussian scatter that grows with the curve: its variance is noise² + (relative × μ)²."""

    settings = ("", ".relative")

    def log_density(self, y: Array, mu: Array, noise: Any, relative: Any) -> tuple[Array, Terms]:
        sd = np.hypot(noise, relative * mu)
        return self._through_sd(*super().log_density(y, mu, sd, 0.0), mu, noise, relative)

    def log_tail(
        self, y: Array, marks: Array, mu: Array, noise: Any, relative: Any
    ) -> tuple[Array, Terms]:
        sd = np.hypot(noise, relative * mu)
        return self._through_sd(*super().log_tail(y, marks, mu, sd, 0.0), mu, noise, relative)

    def _through_sd(
        self, value: Array, slopes: Terms, mu: Array, noise: Any, relative: Any
    ) -> tuple[Array, Terms]:
        """Carry the slopes at a fixed standard deviation on to what makes up that deviation."""
        sd = np.hypot(noise, relative * mu)
        wider = slopes.noise / sd
        by_curve = slopes.curve + wider * relative**2 * mu
        return value, Terms(by_curve, wider * noise, wider * relative * mu**2)

    def information(self, mu: Array, noise: Any, relative: Any) -> Terms:
        precision = 1 / self.variance(mu, noise, relative)
        shares = (relative**2 * mu, noise, relative * mu**2)
        curve, *others = (2 * (share * precision) ** 2 for share in shares)
        return Terms(precision + curve, *others)

    def variance(self, mu: Array, noise: Any, relative: Any) -> Array:
        return noise**2 + (relative * mu) ** 2


class LogNormal(Normal):
    """The log of a reading is Gaussian about log μ, with the standard deviation `noise`."""

    demand = "positive"

    def accepts(self, y: Array) -> Array:
        return y > 0

    def log_density(self, y: Array, mu: Array, noise: Any, relative: Any) -> tuple[Array, Terms]:
        log_y = np.log(y)
        value, slopes = super().log_density(log_y, np.log(mu), noise, 0.0)
        return value - log_y, Terms(slopes.curve / mu, slopes.noise)

    def log_tail(
        self, y: Array, marks: Array, mu: Array, noise: Any, relative: Any
    ) -> tuple[Array, Terms]:
        # A curve that is still zero, as before a dose, is surely below any limit.
        mu = np.maximum(mu, _TINY)
        value, slopes = super().log_tail(np.log(y), marks, np.log(mu), noise, 0.0)
        return value, Terms(slopes.curve / mu, slopes.noise)

    def information(self, mu: Array, noise: Any, relative: Any) -> Terms:
        return Terms((noise * np.maximum(mu, math.sqrt(_TINY))) ** -2, 2 * noise**-2)

    def variance(self, mu: Array, noise: Any, relative: Any) -> Array:
        return mu**2 * np.exp(noise**2) * np.expm1(noise**2)

    def as_gaussian(self, mu: Array, noise: Any, relative: Any) -> tuple[Array, Array]:
        return np.log(mu), noise**2 + 0 * mu

    def scores(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array:
        return np.log(np.maximum(y, _TINY) / np.maximum(mu, _TINY)) / noise

    def sample(self, mu: Array, noise: Any, relative: Any, rng: np.random.Generator) -> Array:
        return mu * np.exp(noise * rng.standard_normal(mu.shape))


class Student(Likelihood):
    """Student's t with the scale `noise`, whose heavy tails let a fit ignore outliers."""

    def log_density(self, y: Array, mu: Array, noise: Any, relative: Any) -> tuple[Array, Terms]:
        z, half = (y - mu) / noise, (_DEGREES + 1) / 2
        constant = math.lgamma(half) - math.lgamma(_DEGREES / 2) - math.log(_DEGREES * math.pi) / 2
        pull = 2 * half * z / (_DEGREES + z * z)
        value = constant - np.log(noise) - half * np.log1p(z * z / _DEGREES)
        return value, Terms(pull / noise, (pull * z - 1) / noise)

    def log_tail(
        self, y: Array, marks: Array, mu: Array, noise: Any, relative: Any
    ) -> tuple[Array, Terms]:
        value = np.log(special.stdtr(_DEGREES, marks * (y - mu) / noise))
        by_curve = -marks * np.exp(self.log_density(y, mu, noise, relative)[0] - value)
        return value, Terms(by_curve, by_curve * (y - mu) / noise)

    def information(self, mu: Array, noise: Any, relative: Any) -> Terms:
        precision = noise**-2 / (_DEGREES + 3)
        return Terms((_DEGREES + 1) * precision, 2 * _DEGREES * precision)

    def variance(self, mu: Array, noise: Any, relative: Any) -> Array:
        return noise**2 * _DEGREES / (_DEGREES - 2) + 0 * mu

    def as_gaussian(self, mu: Array, noise: Any, relative: Any) -> tuple[Array, Array]:
        return mu, 1 / self.information(mu, noise, relative).curve + 0 * mu

    def cdf(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array:
        return special.stdtr(_DEGREES, (y - mu) / noise)

    def scores(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array:
        return np.sign(mu - y) * special.ndtri(self.cdf(-np.abs(y - mu), 0 * mu, noise, relative))

    def sample(self, mu: Array, noise: Any, relative: Any, rng: np.random.Generator) -> Array:
        return mu + noise * rng.standard_t(_DEGREES, mu.shape)


class Poisson(Likelihood):
    """A count with the mean μ. A negative μ is penalised, so that a climb is led back to zero."""

    settings: ClassVar[tuple[str, ...]] = ()
    is_count = True
    demand = "a whole number that is not negative"

    def accepts(self, y: Array) -> Array:
        return (y >= 0) & (y == np.round(y))

    def log_density(self, y: Array, mu: Array, noise: Any, relative: Any) -> tuple[Array, Terms]:
        rate = np.maximum(mu, _TINY)
        value = y * np.log(rate) - np.abs(mu) - special.gammaln(y + 1)
        return value, Terms(np.where(mu > _TINY, y / rate - 1, 1.0))

    def log_tail(
        self, y: Array, marks: Array, mu: Array, noise: Any, relative: Any
    ) -> tuple[Array, Terms]:
        # The tail is the counts up to `last`, or else those beyond it.
        last, rate = np.where(marks > 0, np.ceil(y) - 1, np.floor(y)), np.maximum(mu, _TINY)
        value = np.log(self._tail(last, marks, rate, noise))
        shift = np.exp(self.log_density(last, rate, noise, 0.0)[0] - value)
        by_curve = -marks * shift * (1 + last * noise**2) / (1 + rate * noise**2)
        # The slope in a negative binomial's shape has no closed form.
        wider, narrower = (self._tail(last, marks, rate, noise * f) for f in (1 + _STEP, 1 - _STEP))
        by_noise = np.log(wider / narrower) / (2 * _STEP * np.where(noise, noise, 1))
        # A tail too thin to hold in a float is nearly all in its first count.
        first, slopes = self.log_density(last + (marks < 0), mu, noise, relative)
        is_thin = value < math.log(_TINY)
        pairs = (first, value), (slopes.curve, by_curve), (slopes.noise, by_noise)
        value, by_curve, by_noise = (np.where(is_thin, *pair) for pair in pairs)
        return value, Terms(by_curve, by_noise)

    def _tail(self, last: Array, marks: Array, mu: Array, noise: Any) -> Array:
        return np.where(marks > 0, special.gammaincc(last + 1, mu), special.gammainc(last + 1, mu))

    def information(self, mu: Array, noise: Any, relative: Any) -> Terms:
        return Terms(1 / self.variance(np.maximum(mu, 1e-12), noise, relative))

    def variance(self, mu: Array, noise: Any, relative: Any) -> Array:
        return np.maximum(mu, 0)

    def as_gaussian(self, mu: Array, noise: Any, relative: Any) -> tuple[Array, Array]:
        # The scale on which a count's variance is 1. With no extra scatter, it is 2√μ.
        extra = np.maximum(np.median(noise + 0 * mu, axis=0), _STEP)
        return 2 * np.arcsinh(extra * np.sqrt(np.maximum(mu, 0))) / extra, 1 + 0 * mu

    def cdf(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array:
        return np.where(y < 0, 0.0, special.gammaincc(np.floor(y) + 1, np.maximum(mu, _TINY)))

    def scores(self, y: Array, mu: Array, noise: Any, relative: Any) -> Array:
        # Each count gets its own place within its step of the distribution function, as in Dunn and
        # Smyth (1996), "Randomized Quantile Residuals".
        share = np.random.default_rng(0).random(y.shape[-1])
        below, above = (self.cdf(count, mu, noise, relative) for count in (y - 1, y))
        exact = special.ndtri(below + share * (above - below))
        # Far in the tails the distribution function rounds to 0 or 1.
        plain = super().scores(y, np.maximum(mu, 1e-3), noise, relative)
        return np.where(np.abs(exact) < 6, exact, plain)

    def sample(self, mu: Array, noise: Any, relative: Any, rng: np.random.Generator) -> Array:
        return rng.poisson(np.maximum(mu, 0)).astype(float)


class NegativeBinomial(Poisson):
    """A count that scatters more than a Poisson count: its variance is μ + (noise × μ)².

    It is a Poisson count whose rate has a Gamma distribution of shape 1 / noise².
    """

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

    def _tail(self, last: Array, marks: Array, mu: Array, noise: Any) -> Array:
        failure, shapes = mu * noise**2 / (1 + mu * noise**2), (last + 1, noise**-2)
        return np.where(
            marks > 0, special.betaincc(*shapes, failure), special.betainc(*shapes, failure)
        )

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
