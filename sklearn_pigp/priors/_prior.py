"""What every prior offers: a map from an unconstrained coordinate u, and truncation.

Optimisers and samplers work in u, where every real number is an allowed value. It is shifted and
scaled so that the prior sits near 0 with a width near 1, whatever the user's units. The density of
u includes the Jacobian of the map, and "map" estimates are modes of that density.

A value's score is the standard normal number that has as much probability below it. Unlike that
probability, it keeps its precision in both tails.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import astuple, dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._base.types import Array
from ._soft_bounds import SoftBounds
from ._truncated_scipy import TruncatedDistribution, score_between

# Standard normal scores and their probabilities: a table that is fine in the tails too.
_SCORES = np.linspace(-6, 6, 121)
_SHARES = special.ndtr(_SCORES)


class Tuning:
    # Random starts reach about 30 times a typical draw, or three decades in linear coordinates.
    positive_decades, signed_decades = math.log10(30), 3
    # Multiples of a typical draw that lie just beyond those reaches, to test for a vague prior.
    vague_factors = 31, 1 / 31, 1e-4
    # A value is plausible while its log-density is within a Gaussian's fall over three deviations.
    plausible_fall = 4.5
    # A prior with less probability than this above zero was not meant for a positive quantity.
    least_positive_share = 1e-9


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

    def truncated(self, low: float | None = None, high: float | None = None) -> Prior:
        """Return this prior restricted to the values between `low` and `high`.

        The density keeps its shape between the bounds, and is zero outside them.

        Parameters
        ----------
        low, high : float, optional
            The bounds, in the quantity's own units. None or an infinity leaves that end open.
        """
        call = f"{self!r}.truncated({low!r}, {high!r})"
        ends: list[Any] = [-math.inf if low is None else low, math.inf if high is None else high]
        if any(isinstance(end, bool) or not isinstance(end, Real) or end != end for end in ends):
            raise ValueError(f"{call} needs a number for each bound, or None for an open end.")
        if not ends[0] < ends[1]:
            raise ValueError(
                f"{call} has no support: low must be below high; to fix a value, give a number."
            )
        first, last = self._support()
        low, high = max(float(ends[0]), first), min(float(ends[1]), last)
        if not low < high:
            raise ValueError(
                f"{call} has no support: the prior allows only values from {first:g} to {last:g}. "
                "Give bounds that overlap those, or choose another prior."
            )
        return self if (low, high) == (first, last) else self._between(low, high)

    @abstractmethod
    def _quantile(self, probability: Array) -> Array:
        """The value below which the prior has this probability."""

    @abstractmethod
    def _coordinate(self, value: Array) -> Array:
        """The unconstrained coordinate u of a value: the inverse of `_map`."""

    @abstractmethod
    def _map(self, u: Array, *settings: Any) -> Mapped:
        """The value and the log-density at u, for a prior with these `_settings`.

        It depends on the prior only through its `_family`, so that all priors of one family can be
        mapped in one call on arrays of settings.
        """

    def _family(self) -> Hashable:
        """A key that is equal for priors with the same `_map`."""
        return type(self)

    def _settings(self) -> tuple[float, ...]:
        """The numbers that `_map` takes after u."""
        return astuple(self)

    def _support(self) -> tuple[float, float]:
        """The least and the greatest value that the prior allows, which may be infinite."""
        first, last = self._quantile(np.array([0.0, 1.0])).tolist()
        return first, last

    def _between(self, low: float, high: float) -> Prior:
        """The prior truncated to a proper part of its support."""
        first, last = self._support()
        return Truncated(self, low if low > first else None, high if high < last else None)

    def _score(self, value: Array) -> Array:
        """The score of a value."""
        frozen = self.to_scipy()
        return score_of_tails(frozen.cdf(value), frozen.sf(value))

    def _at_score(self, score: Array) -> Array:
        """The value that has a score: the inverse of `_score`."""
        frozen, tail = self.to_scipy(), special.ndtr(-np.abs(score))
        return np.where(score < 0, frozen.ppf(tail), frozen.isf(tail))

    def _log_pdf(self, value: Array) -> Array:
        """The logarithm of the normalised density of the value itself."""
        return self.to_scipy().logpdf(value)

    def _cut_at_zero(self) -> Prior:
        """The prior restricted to positive values, for a quantity that cannot be negative."""
        return self

    def _positive_part(self) -> Prior:
        """The prior truncated at zero, for a family that has no better way to `_cut_at_zero`."""
        if self._support()[0] >= 0:
            return self
        top = self._quantile(np.array(1 - Tuning.least_positive_share))
        self._require(bool(top > 0), "the quantity must be positive")
        return self.truncated(0, None)

    def _uncut(self) -> Prior:
        """A prior of a public class that `_cut_at_zero` turns into this prior."""
        return self

    def _edges(self) -> tuple[float | None, float | None]:
        """The lower and upper bounds at which the density stops short; None where it fades away."""
        return None, None

    def _edge_beside(self, value: float, upper: bool) -> float | None:
        """The edge that a value in the lower or `upper` tail comes up against, if there is one."""
        return self._edges()[upper]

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


@dataclass(frozen=True, repr=False)
class Truncated(Prior):
    """What `prior.truncated(low, high)` returns. An end that cuts nothing off is None.

    Its coordinate is the whole prior's, bent near each bound by `SoftBounds`. So it is as smooth as
    the whole prior's, and a bound far from the estimate changes nothing. Its quantiles are those of
    a truncated standard normal score, which hold far into a tail.
    """

    prior: Prior
    low: float | None
    high: float | None

    def __post_init__(self) -> None:
        self._check()

    def __repr__(self) -> str:
        return f"{self.prior!r}.truncated({self.low!r}, {self.high!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        # What is cached stays out of a pickle.
        return Truncated, (self.prior, self.low, self.high)

    def _check(self) -> None:
        with np.errstate(all="ignore"):
            values = self._quantile(np.array([_SHARES[0], 0.25, 0.75, _SHARES[-1]]))
            scores = self.prior._score(values)
        # Beyond a bound that is already far out, the probabilities may underflow.
        is_far = max(self._scores[0], -self._scores[1]) > _SCORES[-1]
        self._require(
            bool(values[1] < values[2] and (not is_far or np.isfinite(scores).all())),
            "too little of the prior lies between the bounds to compute with. Move them towards "
            "its bulk, or give a prior that is centred between them, such as Uniform",
        )

    def to_scipy(self) -> Any:
        return TruncatedDistribution(self)()

    def _support(self) -> tuple[float, float]:
        first, last = self.prior._support()
        return first if self.low is None else self.low, last if self.high is None else self.high

    def _between(self, low: float, high: float) -> Prior:
        return self.prior._between(low, high)

    def _quantile(self, probability: Array) -> Array:
        return self._at_score(special.ndtri(probability))

    def _at_score(self, score: Array) -> Array:
        first, last = self._support()
        inside = np.clip(self.prior._at_score(score_between(score, *self._scores)), first, last)
        return np.where(np.isinf(score), np.where(score < 0, first, last), inside)

    def _coordinate(self, value: Array) -> Array:
        first, last = self._support()
        u = self._bounds.coordinate(self.prior._coordinate(value))
        return np.where((first <= value) & (value <= last), u, np.nan)

    def _family(self) -> Hashable:
        return Truncated, self.prior._family()

    def _settings(self) -> tuple[float, ...]:
        return *self._support(), *self._bounds, *self.prior._settings()

    def _map(self, u: Array, *settings: Any) -> Mapped:
        first, last, low, high, centre, width, *others = settings
        inner, log_slope, bend = SoftBounds(low, high, centre, width).map(u)
        whole, slope = self.prior._map(inner, *others), np.exp(log_slope)
        return Mapped(
            np.clip(whole.value, first, last),
            whole.value_slope * slope,
            whole.log_density + log_slope,
            whole.log_density_slope * slope + bend,
        )

    def _cut_at_zero(self) -> Prior:
        return self._positive_part()

    def _edges(self) -> tuple[float | None, float | None]:
        low, high = self.prior._edges()
        return low if self.low is None else self.low, high if self.high is None else self.high

    def _edge_beside(self, value: float, upper: bool) -> float | None:
        if (bound := (self.low, self.high)[upper]) is None:
            return self.prior._edge_beside(value, upper)
        # A bound may lie so far out that a value is deep in the tail, and yet nowhere near it.
        gap = np.ptp(self.prior._coordinate(np.array([value, bound])))
        return bound if gap < self._bounds.width else None

    @cached_property
    def _scores(self) -> tuple[float, float]:
        """The bounds' scores under the whole prior."""
        low = -math.inf if self.low is None else float(self.prior._score(np.array(self.low)))
        high = math.inf if self.high is None else float(self.prior._score(np.array(self.high)))
        return low, high

    @cached_property
    def _bounds(self) -> SoftBounds:
        """The bounds in the whole prior's coordinate."""
        coordinate = self.prior._coordinate
        low = -math.inf if self.low is None else float(coordinate(np.array(self.low)))
        high = math.inf if self.high is None else float(coordinate(np.array(self.high)))
        with np.errstate(all="ignore"):
            quartiles = coordinate(self._quantile(np.array([0.25, 0.5, 0.75])))
        return SoftBounds.around(quartiles, low, high)


def score_of_tails(below: Array, above: Array) -> Array:
    """The score that has these probabilities on its two sides, taken from the smaller."""
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))
